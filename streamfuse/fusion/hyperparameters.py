"""Learns the kernel and each sensor's noise as the stream goes by.

Rows come in disjoint epochs, so none counts twice. On each, the fixed-point updates that maximise
the marginal likelihood (MacKay's) are run a few times, with earlier epochs, slowly forgotten, as
the prior. Where a window holds several readings of a sensor, they give its noise directly.
"""

import msgspec
import numpy as np

from streamfuse.fusion import kalman
from streamfuse.fusion.lattice import JUMP, Kernel, lattice_of
from streamfuse.fusion.observations import Observations, SensorMeans, combine
from streamfuse.readings import Floats, Rows

_FADE = 0.8  # the weight that earlier epochs keep at each new one
_MEMORY = 2_000  # windows behind the signal's mean and variance
_DIRECT = 20  # degrees of freedom within windows, from which they are trusted for the noise
_LOYALTY = 10  # degrees of freedom with which that noise resists disagreement between sensors
_PASSES = 4  # of the fixed-point updates on an epoch; twice as many while the prior is young
_YOUNG = 100  # windows
_GUESS = 0.01  # of the level: the noise of a sensor that has shown none yet
_LEAST_STEP = 0.1  # of the noise variance: a first step variance from which the updates can grow
_USUAL = 0.8  # the quantile that shows whether large squares are common
_FINEST = 1e-20  # variance over the squared level: below it, only rounding is left
_SMALLEST = 1e-100  # keeps products of precisions finite when every reading is zero


class Variance(msgspec.Struct, frozen=True):
    """An estimate as a sum of squares and its degrees of freedom."""

    squares: float = 0.0
    freedom: float = 0.0

    @property
    def value(self) -> float:
        """The estimate."""
        return self.squares / self.freedom

    def updated(self, squares: float, freedom: float) -> "Variance":
        """With one more epoch: equation (9.1)."""
        return Variance(_FADE * self.squares + squares, _FADE * self.freedom + max(freedom, 1e-6))


class Noise(msgspec.Struct, frozen=True):
    """What is known of the variance of one sensor's raw readings."""

    between: Variance  # from how its window means sit against the other evidence
    within: Variance = Variance()  # from successive readings

    @property
    def direct(self) -> bool:
        """Whether successive readings have told enough."""
        return self.within.freedom >= _DIRECT

    @property
    def white(self) -> float:
        """The variance of one reading."""
        return (self.within if self.direct else self.between).value

    @property
    def effective(self) -> float:
        """The variance to weigh by: more than `white` if its errors do not average out."""
        if not self.direct:
            return self.between.value
        pooled = self.between.squares + _LOYALTY * self.white
        return max(self.white, pooled / (self.between.freedom + _LOYALTY))


class Hyperparameters(msgspec.Struct):
    """The parameters of the fusion model."""

    noises: dict[int, Noise] = {}
    increment_variance: Variance = Variance()
    # The signal's movement within windows, in the same units; a daily cycle makes it larger.
    inner_variance: float = 0.0
    mean: float = 0.0
    variance: float = 0.0
    windows: int = 0  # learnt from so far

    @property
    def kernel(self) -> Kernel:
        """The kernel."""
        return Kernel(self.mean, self.variance, self.increment_variance.value)

    @property
    def process_variance(self) -> float:
        """The variance that the signal's movement builds up over one window: equation (9.5)."""
        return max(self.increment_variance.value, self.inner_variance)

    def observations(self, sensor_means: SensorMeans) -> Observations:
        """The rows combined. Every sensor among them must have a noise."""
        noises = np.zeros(max(self.noises) + 1)
        for sensor, noise in self.noises.items():
            noises[sensor] = noise.effective
        return combine(sensor_means, noises, self.process_variance)

    def guess_noise(self, rows: Rows) -> bool:
        """Make a first guess at the noise of sensors not seen before, and say if there were any."""
        new = set(rows["sensor"].tolist()) - self.noises.keys()
        for sensor in sorted(new):
            own = rows.compress(rows["sensor"] == sensor)
            level, inner = float(np.abs(own["mean"]).max()), int(own["count"].sum()) - len(own)
            if inner >= 3:
                guess = float(own["scatter"].sum()) / inner
            elif len(own) >= 3:
                guess = float(np.mean(np.diff(own["mean"], 2) ** 2)) / 6  # 1 + 4 + 1 variances
            else:  # next to nothing is known: a percent, or what the others have
                known = [noise.white for noise in self.noises.values()]
                guess = max(known, default=(_GUESS * level) ** 2)
            self.noises[sensor] = Noise(Variance(max(guess, _floor(level)), 1))
        return bool(new)

    def guess_kernel(self, sensor_means: SensorMeans) -> None:
        """Make a first guess at the kernel, unless one has been learnt."""
        if self.windows:
            return
        self.increment_variance = Variance(0, 1)
        observations = self.observations(sensor_means)
        self.mean, self.variance = float(observations.means.mean()), float(observations.means.var())
        moves = np.square(np.diff(observations.means)) / np.diff(observations.windows)
        noise = float(observations.variances.mean())
        move = float(moves.mean()) if len(moves) else noise
        self.increment_variance = Variance(
            max(move - 2 * noise, _LEAST_STEP * noise, _floor(self.mean)), 1
        )

    def learn(self, sensor_means: SensorMeans) -> None:
        """Take one epoch."""
        self.guess_kernel(sensor_means)
        floor = _floor(float(np.abs(sensor_means.rows["mean"]).max()))
        self._learn_within(sensor_means, floor)
        observations = self.observations(sensor_means)
        count, before = len(observations.means), min(self.windows, _MEMORY)
        share, shift = count / (count + before), float(observations.means.mean()) - self.mean
        self.variance += share * (
            float(observations.means.var()) - self.variance + (1 - share) * shift**2
        )
        self.mean += share * shift

        increment_variance, noises = self.increment_variance, dict(self.noises)
        for _ in range(_PASSES if self.windows >= _YOUNG else 2 * _PASSES):
            self._iterate(sensor_means, increment_variance, noises, floor)
        self.windows += count

    def rescale(self, factor: float) -> None:
        """Follow a change of the fused scale."""
        self.increment_variance = Variance(
            self.increment_variance.squares * factor**2, self.increment_variance.freedom
        )
        self.mean *= factor
        self.variance *= factor**2
        self.inner_variance *= factor**2

    def _learn_within(self, sensor_means: SensorMeans, floor: float) -> None:
        """Equation (9.2)."""
        rows = sensor_means.rows
        moved = spans = error = 0.0
        # A window of equal readings shows a clamp or a coarse last digit, not a lack of noise.
        telling = (rows["count"] > 3) & (rows["scatter"] > floor * rows["count"])
        for sensor, noise in self.noises.items():
            own = np.flatnonzero((rows["sensor"] == sensor) & telling)
            if not len(own):
                continue
            counts, noise_squares = rows["count"][own], rows["noise_squares"][own]
            noise_squares = (
                np.sign(noise_squares)
                * counts
                * winsorize(np.abs(noise_squares) / counts, noise.white)
            )
            scatter = counts * winsorize(rows["scatter"][own] / counts, noise.white)
            freedom = float((counts - 3).sum())
            # When the signal's steps swamp the noise, the estimate is only an upper bound.
            squares = max(
                float(noise_squares.sum()),
                float(np.linalg.norm(noise_squares)) / 2,
                floor * freedom,
            )
            within = noise.within.updated(squares, freedom)
            between = noise.between
            if not noise.direct and within.freedom >= _DIRECT:
                between = Variance(within.value, 1)
            self.noises[sensor] = Noise(between, within)
            gain = sensor_means.amplification[own]
            moved += float(gain @ (scatter - (counts - 1) * squares / freedom))
            spans += float((counts + 1).sum()) / 6  # a unit random walk's expected scatter
            error += float(gain**2 @ counts) * (2 * squares / freedom) ** 2
        if spans:
            inner_variance = max(moved - 2 * error**0.5, 0) / spans
            self.inner_variance = (
                (self.inner_variance + inner_variance) / 2 if self.windows else inner_variance
            )

    def _iterate(
        self,
        sensor_means: SensorMeans,
        increment_variance: Variance,
        noises: dict[int, Noise],
        floor: float,
    ) -> None:
        """One update of every variance, from these priors: equations (9.3) and (9.4)."""
        observations = self.observations(sensor_means)
        lattice, plain = lattice_of(
            observations.windows, observations.means, observations.variances, self.kernel
        )
        ((means, variances, covariances),) = kalman.smooth([lattice])

        keep = np.exp(-lattice.steps)
        moves = np.square(means[1:] - keep * means[:-1]) / -np.expm1(-2 * plain)
        unexplained = variances[1:] + keep * (keep * variances[:-1] - 2 * covariances)
        freedom = float(np.clip(1 + unexplained / np.expm1(-2 * lattice.steps), 0, 1).sum())
        squares = self.increment_variance.value * float(winsorize(moves, 1).sum())
        self.increment_variance = increment_variance.updated(
            max(squares, _floor(self.mean) * (freedom + 1)), freedom
        )

        # A sensor whose noise is known directly is judged against the other sensors only:
        # against the smoothed signal, fast changes of the signal would pass for its noise.
        sensors = sensor_means.rows["sensor"]
        direct = np.isin(sensors, [sensor for sensor, noise in noises.items() if noise.direct])
        smoothed = lattice.mean + lattice.scale * means, lattice.scale**2 * variances
        fitted, fitted_variances = (
            np.where(direct, alone[observations.owners], together[observations.owners])
            for alone, together in zip(
                (observations.means, observations.variances), smoothed, strict=True
            )
        )
        free = np.maximum(1 - fitted_variances * observations.weights, 1e-9)
        errors = free * winsorize(
            np.square(sensor_means.means - fitted) * observations.weights / free, 1
        )
        totals, freedoms = (np.bincount(sensors, each).tolist() for each in (errors, free))
        for sensor in set(sensors.tolist()):
            squares = self.noises[sensor].effective * totals[sensor]
            between = noises[sensor].between.updated(
                max(squares, floor * (freedoms[sensor] + 1)), freedoms[sensor]
            )
            self.noises[sensor] = Noise(between, noises[sensor].within)


def winsorize(squares: Floats, expected: float) -> Floats:
    """Capped, so that a few wild ones cannot outweigh the rest; but not if many are large."""
    place = int(_USUAL * len(squares)) - 1
    usual = np.partition(squares, place)[place] if place > 0 else 0
    return np.minimum(squares, JUMP * max(expected, usual / 2))


def _floor(level: float) -> float:
    return max(_FINEST * level**2, _SMALLEST)
