"""Learns the Matern-1/2 kernel and each sensor's noise as the stream goes by.

Rows come in disjoint epochs, so none counts twice. On each, the fixed-point updates that maximise
the ELBO (MacKay's) are run a few times, with earlier epochs, slowly forgotten, as the prior. Where
a window holds several readings of a sensor, they give its noise directly.
"""

import math
from collections.abc import Mapping
from statistics import fmean

import msgspec
import numpy as np

from streamfuse.arrays import median
from streamfuse.calibration.terms.wander import MEMORIES
from streamfuse.fusion import kalman
from streamfuse.fusion.lattice import Kernel, Lattice, Posterior, lattice_of
from streamfuse.fusion.noise import Noise, least_variance, movement, telling
from streamfuse.fusion.observations import Observations, SensorMeans, combine, successive_errors
from streamfuse.fusion.variance import Levels, LevelVariance, Variance, winsorize
from streamfuse.readings import Floats, Ints, Rows
from streamfuse.windows.summary import SUMMARY

_MEMORY = 2_000  # windows behind the signal's mean and variance
_PASSES = 4  # of the fixed-point updates on an epoch; twice as many while the prior is young
_YOUNG = 100  # windows
_SETTLED = 500  # degrees of freedom, at which a noise is known to a tenth
_DARK = 1e6 * least_variance(0)
_LEAST_INCREMENT = 0.1  # of the noise variance: a first guess from which the updates can grow
_SPANS = 1, 4, 16  # observations over which a slope is taken: noise hides it over too few
_CLEAR = 3  # standard errors by which slopes must go on
_COMPLETE = 0.1  # the quantile of the sampling error that is taken for a complete window's


def _blended(mean: float, variance: float, new: Floats, share: float) -> tuple[float, float]:
    centre = fmean(new.tolist())
    shift, spread = centre - mean, fmean(np.square(new - centre).tolist())
    return mean + share * shift, variance + share * (spread - variance + (1 - share) * shift**2)


class Hyperparameters(msgspec.Struct):
    """The parameters of the fusion model."""

    noises: dict[int, Noise] = {}
    increment_variance: Variance = Variance()
    # The signal's movement within windows, in the same units; a daily cycle makes it larger.
    inner_variance: LevelVariance = LevelVariance()
    # That of the part of an increment that the next ones repeat, which the kernel lacks.
    slope_variance: Variance = Variance(0, 1e-6)
    mean: float = 0.0
    variance: float = 0.0
    complete: float = 0.0  # the sampling error of a window that lacks no reading
    windows: int = 0  # learnt from so far
    # These two come from the pairs.
    noise_shares: dict[int, float] = {}  # by sensor, of `noises`; the rest was the signal
    memories: list[float] = []  # the share of each of MEMORIES in the wander
    # Lenders tell how large the wander is, but hardly how long it lasts, so none is smoothed away.
    borrowed: bool = False

    @property
    def kernel(self) -> Kernel:
        """The kernel."""
        return Kernel(self.mean, self.variance, self.increment_variance.value)

    @property
    def fleeting(self) -> float:
        """The share of the wander that is as good as independent from one window to the next."""
        shares = zip([] if self.borrowed else self.memories, MEMORIES, strict=False)
        return sum([share * math.tanh(0.5 / memory) for share, memory in shares])

    @property
    def process_terms(self) -> tuple[float, float]:
        """The floor and the slope of the variance that builds up over one window: (10.6)."""
        inner, increments = self.inner_variance, self.increment_variance
        increment = increments.value if increments.freedom else 0.0
        if not inner.slope:
            return max(inner.floor, increment), 0.0
        factor = max(1, increment / inner.typical)
        return factor * inner.floor, factor * inner.slope

    def noise_terms(self, sensor: int, *, as_learnt: bool = False) -> tuple[float, float]:
        """The floor and the slope of one raw reading's variance; NaN if it has shown none yet.

        Unless `as_learnt`, less the share that pairs have shown to be the signal's roughness,
        which grows with the level if the noise does.
        """
        if (noise := self.noises.get(sensor)) is None:
            return math.nan, math.nan
        white, share = noise.white, 1.0 if as_learnt else self.noise_shares.get(sensor, 1.0)
        return white.floor * (1.0 if white.slope else share), white.slope * share

    def white(self, sensors: Ints, levels: Floats, *, as_learnt: bool = False) -> Floats:
        """The variance of single raw readings."""
        everyone = range(int(sensors.max(initial=0)) + 1)
        floors, slopes = np.array([self.noise_terms(s, as_learnt=as_learnt) for s in everyone]).T
        return np.asarray(floors[sensors] + slopes[sensors] * np.square(levels))

    def typical_noise(self, sensor: int) -> float:
        """The standard deviation of one raw reading, over the levels that were seen."""
        octaves = self.noises[sensor].white.octaves
        return math.sqrt(LevelVariance(*self.noise_terms(sensor), octaves).typical)

    def confirm_noise(self, scale: float, sensors: Ints, values: Floats, factors: Floats) -> None:
        """Pairs of these sensors show `scale` times the noise expected: equation (10.7).

        Successive readings mistake a rough signal for noise. What is left is split evenly, except
        that neither gets more than its own readings allow. Arrays have a column for each side.
        """
        self.noise_shares = {}
        if scale >= 1:
            return
        expected = self.white(sensors, values, as_learnt=True) / np.square(factors)
        expected = np.where(np.isnan(expected), 1e-9 * expected[:, ::-1], expected)  # a standard
        total = scale * expected.sum(1, keepdims=True)
        least = np.minimum(expected.min(1, keepdims=True), total / 2)
        shares = np.minimum(total - least, expected) / expected
        shares = np.where(expected > expected[:, ::-1], shares, least / expected)
        for sensor in set(sensors.ravel().tolist()):
            self.noise_shares[sensor] = median(shares[sensors == sensor])

    def limit_noise(self, sensor: int, std: float, *, confirmed: bool) -> None:
        """Where only the residuals show a sensor's noise, what exceeds this is the signal's.

        If pairs have `confirmed` less, that stays.
        """
        if (noise := self.noises.get(sensor)) and not noise.direct:
            most = self.noise_shares.get(sensor, 1.0) if confirmed else 1.0
            self.noise_shares = self.noise_shares | {
                sensor: min(std**2 / noise.white.typical, most)
            }

    def of_sensors(self) -> "Hyperparameters":
        """Only what has been learnt of the sensors, for another pass over the same record."""
        return Hyperparameters(
            dict(self.noises),
            noise_shares=self.noise_shares,
            memories=self.memories,
            borrowed=self.borrowed,
        )

    def guess_noise(self, rows: Rows, lent: Mapping[int, float] | None = None) -> bool:
        """Make a first guess at the noise of sensors not seen before, and say if there were any.

        One that has read nothing but 0, as through a first night, is as good as unseen. By sensor,
        `lent` has the standard deviations that a prior gives.
        """
        seen = {sensor for sensor, noise in self.noises.items() if noise.white.typical > _DARK}
        if not (new := set(rows["sensor"].tolist()) - seen):
            return False
        counts = np.bincount(rows["sensor"], rows["count"])
        for sensor in sorted(new, key=lambda sensor: -counts[sensor]):
            relative = min((self.noises[each].white.relative for each in seen), default=None)
            own = rows.compress(rows["sensor"] == sensor)
            self.noises[sensor] = Noise.guessed(own, relative, (lent or {}).get(sensor))
            seen.add(sensor)
        return True

    def forget_noise(self, sensor: int, level: float) -> None:
        """Guess it anew for a reading of this size; if that is 0, again at the next reading."""
        rows = np.zeros(1, SUMMARY)
        rows["sensor"], rows["count"], rows["mean"] = sensor, 1, level
        self.noises.pop(sensor, None)
        self.noise_shares = {}
        self.guess_noise(rows)

    def outgrown(self, rows: Rows) -> bool:
        """Whether these rows tell more of a young sensor's noise than all earlier ones did."""
        known = ((sensor, noise.within.freedom) for sensor, noise in self.noises.items())
        return any(
            freedom < np.maximum(rows["count"][rows["sensor"] == sensor] - 3, 0).sum()
            for sensor, freedom in known
            if 0 < freedom < _SETTLED
        )

    def trust(self, references: list[int]) -> None:
        """A reference whose noise cannot be seen directly is no noisier than any other sensor."""
        if not references:
            return
        others = [
            noise.white.relative
            for sensor, noise in self.noises.items()
            if sensor not in references
        ]
        for sensor in self.noises.keys() & references if others else ():
            white = (noise := self.noises[sensor]).between
            if (share := min(others) / white.relative) < 1:
                capped = LevelVariance(white.floor * share, white.slope * share, white.octaves)
                self.noises[sensor] = Noise(capped, noise.within)

    def guess_kernel(self, sensor_means: SensorMeans) -> None:
        """Make a first guess at the kernel, unless one has been learnt."""
        if self.windows:
            return
        self.increment_variance = Variance(0, 1)
        windows, means, variances, *_ = observe(self, sensor_means)
        self.mean, self.variance = _blended(0, 0, means, 1)
        moves = np.square(means[1:] - means[:-1]) / (windows[1:] - windows[:-1])
        noise = fmean(variances.tolist())
        move = fmean(moves.tolist()) if len(moves) else noise
        least = max(_LEAST_INCREMENT * noise, least_variance(self.mean))
        self.increment_variance = Variance(max(move - 2 * noise, least), 1)

    def learn_noise(self, rows: Rows) -> None:
        """Take an epoch's successive readings, which need no calibration."""
        rows = rows.take(telling(rows))
        for sensor in set(rows["sensor"].tolist()):
            own = rows.compress(rows["sensor"] == sensor)
            self.noises[sensor] = self.noises[sensor].with_readings(own)

    def learn(self, sensor_means: SensorMeans) -> None:
        """Take the rest of an epoch."""
        self.guess_kernel(sensor_means)
        self._learn_movement(sensor_means)
        found, rows = observe(self, sensor_means), sensor_means.rows
        count = len(found.means)
        share = count / (count + min(self.windows, _MEMORY))
        self.mean, self.variance = _blended(self.mean, self.variance, found.means, share)
        self._learn_slopes(found)

        # Where windows hold too few readings to show it, the noise comes from the residuals.
        indirect = {
            sensor: Levels.of(rows["mean"], (rows["sensor"] == sensor).nonzero()[0])
            for sensor in set(rows["sensor"].tolist())
            if not self.noises[sensor].direct
        }
        increment_variance, noises = self.increment_variance, dict(self.noises)
        per_reading = sensor_means.amplification / rows["count"]
        for done in range(_PASSES if self.windows >= _YOUNG else 2 * _PASSES):
            found = observe(self, sensor_means) if done else found
            lattice, plain = lattice_of(*found[:3], self.kernel)
            posterior = kalman.posterior_of(*lattice[:3])
            self._update_increments(increment_variance, lattice, plain, posterior)
            if indirect:
                errors, free = _residuals(sensor_means.means, found, lattice, posterior)
                moves = self.increment_variance.value / per_reading
            for sensor, levels in indirect.items():
                floor, slope = self.noise_terms(sensor)
                white = floor + slope * np.square(rows["mean"])
                # A residual tells of the noise only as far as the noise is what causes it.
                own = white * per_reading * found.weights
                self.noises[sensor] = noises[sensor].with_residuals(
                    levels, own * errors * white, own * free, moves
                )
        self.windows += count

    def rescale(self, factor: float, shift: float) -> None:
        """Follow a change of the fused scale and zero."""
        self.increment_variance = self.increment_variance.rescaled(factor)
        self.slope_variance = self.slope_variance.rescaled(factor)
        self.inner_variance = self.inner_variance.rescaled(factor)
        self.mean = self.mean * factor + shift
        self.variance *= factor**2

    def _learn_slopes(self, found: Observations) -> None:
        """Equation (10.8)."""
        windows, means, largest = found.windows, found.means, 0.0
        for span in _SPANS:
            slopes = (means[span:] - means[:-span]) / (windows[span:] - windows[:-span])
            products = (slopes[span + 1 :] * slopes[: -span - 1]).tolist()
            if (total := math.fsum(products)) > _CLEAR * span**0.5 * math.hypot(*products):
                largest = max(largest, total / len(products))
        self.slope_variance = self.slope_variance.updated(largest * len(means), len(means))

    def _learn_movement(self, sensor_means: SensorMeans) -> None:
        rows = sensor_means.rows
        # Readings in windows that stand alone are spot samples.
        if best := sorted(filter(None, successive_errors(rows))):
            self.complete = best[int(_COMPLETE * len(best))]
        if len(own := telling(rows)):
            some = rows.take(own)
            white = self.white(some["sensor"], some["mean"])
            epoch = movement(some, sensor_means.means[own], white, sensor_means.amplification[own])
            self.inner_variance = self.inner_variance.updated(epoch)

    def _update_increments(
        self, prior: Variance, lattice: Lattice, plain: Floats, posterior: Posterior
    ) -> None:
        """Equation (10.4), for the first terms of (10.5)."""
        (means, variances, covariances), keep = posterior, np.exp(-lattice.distances)
        moves = np.square(means[1:] - keep * means[:-1]) / -np.expm1(-2 * plain)
        unexplained = variances[1:] + keep * (keep * variances[:-1] - 2 * covariances)
        shares = 1 + unexplained / np.expm1(-2 * lattice.distances)
        freedom = math.fsum(np.minimum(np.maximum(shares, 0), 1).tolist())
        squares = self.increment_variance.value * math.fsum(winsorize(moves, 1).tolist())
        least = least_variance(self.mean) * (freedom + 1)
        self.increment_variance = prior.updated(max(squares, least), freedom)


def _residuals(
    means: Floats, found: Observations, lattice: Lattice, posterior: Posterior
) -> tuple[Floats, Floats]:
    """Each row's squared residual over its variance, and its degrees of freedom: (10.5)."""
    residuals = means - (lattice.mean + lattice.scale * posterior.means)[found.owners]
    explained = lattice.scale**2 * posterior.variances[found.owners] * found.weights
    free = np.maximum(1 - explained, 1e-9)
    return free * winsorize(np.square(residuals) * found.weights / free, 1), free


def observe(learnt: Hyperparameters, sensor_means: SensorMeans) -> Observations:
    """Some rows combined. There must be some, and every sensor among them must have a noise."""
    noises = np.array([learnt.noise_terms(sensor) for sensor in range(max(learnt.noises) + 1)])
    return combine(sensor_means, noises, *learnt.process_terms, learnt.complete, learnt.fleeting)
