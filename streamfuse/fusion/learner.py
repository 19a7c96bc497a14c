"""Learns the kernel and each sensor's noise as the stream goes by.

Rows come in disjoint epochs, so none counts twice. On each, the fixed-point updates that maximise
the marginal likelihood (MacKay's) are run a few times, with earlier epochs, slowly forgotten, as
the prior. Where a window holds several readings of a sensor, they give its noise directly.
"""

import msgspec
import numpy as np

from streamfuse.fusion import kalman
from streamfuse.fusion.lattice import LEAP, Kernel, lay
from streamfuse.fusion.nodes import Nodes, Observed, combine
from streamfuse.readings import Floats, Rows

_FADE = 0.8  # the weight that earlier epochs keep at each new one
_MEMORY = 2_000  # windows behind the signal's mean and variance
_DIRECT = 20  # degrees of freedom within windows, from which they are trusted for the noise
_LOYALTY = 10  # degrees of freedom with which that noise resists disagreement between sensors
_FINEST = 1e-20  # variance over the squared level: below it, only rounding is left
_SMALLEST = 1e-100  # keeps products of precisions finite when every reading is zero


class Variance(msgspec.Struct, frozen=True, array_like=True):
    """An estimate as a sum of squares and its degrees of freedom."""

    squares: float = 0.0
    freedom: float = 0.0

    @property
    def value(self) -> float:
        """The estimate."""
        return self.squares / self.freedom

    def updated(self, squares: float, freedom: float) -> "Variance":
        """With one more epoch."""
        return Variance(_FADE * self.squares + squares, _FADE * self.freedom + max(freedom, 1e-6))


class Noise(msgspec.Struct, frozen=True, array_like=True):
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


class Learner(msgspec.Struct):
    """The parameters of the fusion model."""

    noises: dict[int, Noise] = {}
    drift: Variance = Variance()
    excess: float = 0.0  # movement within windows, as a drift; a daily cycle can exceed the drift
    mean: float = 0.0
    variance: float = 0.0
    windows: int = 0  # learnt from so far

    @property
    def kernel(self) -> Kernel:
        """The kernel."""
        return Kernel(self.mean, self.variance, self.drift.value)

    @property
    def swing(self) -> float:
        """The variance that the signal's movement builds up over one window."""
        return max(self.drift.value, self.excess)

    def nodes(self, observed: Observed) -> Nodes:
        """The rows combined. Every sensor among them must have been met."""
        noises = np.zeros(max(self.noises) + 1)
        for sensor, noise in self.noises.items():
            noises[sensor] = noise.effective
        return combine(observed, noises, self.swing)

    def meet(self, rows: Rows) -> bool:
        """Make a first guess at the noise of sensors not met before, and say if there were any."""
        new = set(rows["sensor"].tolist()) - self.noises.keys()
        for sensor in sorted(new):
            own = rows.compress(rows["sensor"] == sensor)
            level, inner = float(np.abs(own["mean"]).max()), int(own["count"].sum()) - len(own)
            if inner >= 3:
                guess = float(own["scatter"].sum()) / inner
            elif len(own) >= 3:
                guess = float(np.mean(np.diff(own["mean"], 2) ** 2)) / 6
            else:  # next to nothing is known: a percent, or what the others have
                known = [noise.white for noise in self.noises.values()]
                guess = max(known, default=(0.01 * level) ** 2)
            self.noises[sensor] = Noise(Variance(max(guess, _floor(level)), 1))
        return bool(new)

    def begin(self, observed: Observed) -> None:
        """Make a first guess at the kernel, unless one has been learnt."""
        if self.windows:
            return
        self.drift = Variance(0, 1)
        nodes = self.nodes(observed)
        self.mean, self.variance = float(nodes.means.mean()), float(nodes.means.var())
        moves = np.square(np.diff(nodes.means)) / np.diff(nodes.windows)
        noise = float(nodes.variances.mean())
        move = float(moves.mean()) if len(moves) else noise
        self.drift = Variance(max(move - 2 * noise, noise / 10, _floor(self.mean)), 1)

    def learn(self, observed: Observed) -> None:
        """Take one epoch."""
        self.begin(observed)
        floor = _floor(float(np.abs(observed.rows["mean"]).max()))
        self._learn_within(observed, floor)
        nodes = self.nodes(observed)
        count, before = len(nodes.means), min(self.windows, _MEMORY)
        share, shift = count / (count + before), float(nodes.means.mean()) - self.mean
        self.variance += share * (float(nodes.means.var()) - self.variance + (1 - share) * shift**2)
        self.mean += share * shift

        drift, noises = self.drift, dict(self.noises)
        for _ in range(4 if self.windows >= 100 else 8):
            self._iterate(observed, drift, noises, floor)
        self.windows += count

    def rescale(self, factor: float) -> None:
        """Follow a change of the fused scale."""
        self.drift = Variance(self.drift.squares * factor**2, self.drift.freedom)
        self.mean *= factor
        self.variance *= factor**2
        self.excess *= factor**2

    def _learn_within(self, observed: Observed, floor: float) -> None:
        rows = observed.rows
        moved = spans = error = 0.0
        # A window of equal readings shows a clamp or a coarse last digit, not a lack of noise.
        telling = (rows["count"] > 3) & (rows["scatter"] > floor * rows["count"])
        for sensor, noise in self.noises.items():
            own = np.flatnonzero((rows["sensor"] == sensor) & telling)
            if not len(own):
                continue
            counts, jitter = rows["count"][own], rows["jitter"][own]
            jitter = np.sign(jitter) * counts * _tamed(np.abs(jitter) / counts, noise.white)
            scatter = counts * _tamed(rows["scatter"][own] / counts, noise.white)
            freedom = float((counts - 3).sum())
            # When the signal's steps swamp the noise, the estimate is only an upper bound.
            squares = max(float(jitter.sum()), float(np.linalg.norm(jitter)) / 2, floor * freedom)
            within = noise.within.updated(squares, freedom)
            between = noise.between
            if not noise.direct and within.freedom >= _DIRECT:
                between = Variance(within.value, 1)
            self.noises[sensor] = Noise(between, within)
            gain = observed.amplification[own]
            moved += float(gain @ (scatter - (counts - 1) * squares / freedom))
            spans += float((counts + 1).sum()) / 6  # a unit random walk's expected scatter
            error += float(gain**2 @ counts) * (2 * squares / freedom) ** 2
        if spans:
            excess = max(moved - 2 * error**0.5, 0) / spans
            self.excess = (self.excess + excess) / 2 if self.windows else excess

    def _iterate(
        self, observed: Observed, drift: Variance, noises: dict[int, Noise], floor: float
    ) -> None:
        """One update of every variance, from the priors `drift` and `noises`."""
        nodes = self.nodes(observed)
        lattice, plain = lay(nodes.windows, nodes.means, nodes.variances, self.kernel)
        ((means, variances, covariances),) = kalman.smooth([lattice])

        keep = np.exp(-lattice.steps)
        moves = np.square(means[1:] - keep * means[:-1]) / -np.expm1(-2 * plain)
        open_ = variances[1:] + keep * (keep * variances[:-1] - 2 * covariances)
        freedom = float(np.clip(1 + open_ / np.expm1(-2 * lattice.steps), 0, 1).sum())
        squares = self.drift.value * float(_tamed(moves, 1).sum())
        self.drift = drift.updated(max(squares, _floor(self.mean) * (freedom + 1)), freedom)

        # A sensor whose noise is known directly is judged against the other sensors only:
        # against the smoothed signal, fast changes of the signal would pass for its noise.
        sensors = observed.rows["sensor"]
        direct = np.isin(sensors, [sensor for sensor, noise in noises.items() if noise.direct])
        smoothed = lattice.mean + lattice.scale * means, lattice.scale**2 * variances
        fitted, doubts = (
            np.where(direct, alone[nodes.owners], together[nodes.owners])
            for alone, together in zip((nodes.means, nodes.variances), smoothed, strict=True)
        )
        free = np.maximum(1 - doubts * nodes.weights, 1e-9)
        errors = free * _tamed(np.square(observed.means - fitted) * nodes.weights / free, 1)
        totals, freedoms = (np.bincount(sensors, each).tolist() for each in (errors, free))
        for sensor in set(sensors.tolist()):
            squares = self.noises[sensor].effective * totals[sensor]
            between = noises[sensor].between.updated(
                max(squares, floor * (freedoms[sensor] + 1)), freedoms[sensor]
            )
            self.noises[sensor] = Noise(between, noises[sensor].within)


def _tamed(squares: Floats, expected: float) -> Floats:
    """Capped, so that a few wild ones cannot outweigh the rest; but not if many are large."""
    usual = np.partition(squares, place)[place] if (place := 4 * len(squares) // 5 - 1) > 0 else 0
    return np.minimum(squares, LEAP * max(expected, usual / 2))


def _floor(level: float) -> float:
    return max(_FINEST * level**2, _SMALLEST)
