"""A main sensor and its partners: collects their ratios, and decides when to refit."""

from collections.abc import Sequence

import msgspec
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from streamfuse.arrays import join
from streamfuse.calibration import bins
from streamfuse.calibration.bins import no_bins
from streamfuse.calibration.curve import Curve
from streamfuse.calibration.pairs import Pairing
from streamfuse.readings import Floats, Ints, Rows
from streamfuse.windows.summary import Series

_BINS = 256  # shared by a family's partners
_FEWEST_BINS = 48  # of one partner: about as many as a curve has features
_ENOUGH = 6  # windows with pairs, before the first fit
_GROWTH = 1.15  # of exposure, after which new pairs always cause a refit
_PERIOD = 64  # blocks, likewise
_WORTHWHILE = 1.0  # a refit is due sooner if it would move the curve by this many standard errors
_FAULTY = np.log(1.5)  # off the curve by this factor, a pair shows a fault and not wear
_MOST_STEPS = 16  # that are remembered one by one
_SIDE = 4  # windows with pairs on each side of a step in the ratio
_STEP = 6  # standard errors: noise does not get there in a lifetime of windows
_MAD = 1.5  # a Gaussian's standard deviation over its median absolute value, rounded
_OFF = 3  # standard errors of the curve, by which pairs contradict it
_SHARPER = 8  # the precision of new pairs over the extrapolation's, which cuts its error threefold


class Pairer(msgspec.Struct):
    """The pairs of one partner in the current block, in both directions."""

    pairings: tuple[Pairing, Pairing] = msgspec.field(
        default_factory=lambda: (Pairing(), Pairing())
    )
    fresh: list[Rows] = msgspec.field(default_factory=lambda: [no_bins(), no_bins()])

    def pair(self, main: Series, partner: Series, window: int) -> tuple[Rows, Rows]:
        """From the main's runs between the partner's readings, and the other way round."""
        first, second = self.pairings
        return first.pairs(main, partner, window), second.pairs(partner, main, window)

    def add(
        self, pairs: Sequence[Rows], noises: tuple[float, float], process_variance: float
    ) -> None:
        """Weigh the pairs of whole windows by the two noise variances: equation (3.2)."""
        for side, own in enumerate(pairs):
            if len(own):
                variance = (
                    noises[side] / own["count"]
                    + noises[1 - side]
                    + process_variance * own["interpolation_error"]
                )
                weight = sum(noises) / variance
                new = bins.from_pairs(own, weight, main_is_own=not side)
                self.fresh[side] = join(self.fresh[side], new)

    def take(self) -> Rows:
        """End the block: its bins, from the direction that tells more."""
        better = max(self.fresh, key=lambda table: table["weight"].sum())
        self.fresh = [no_bins(), no_bins()]
        return better


class History(msgspec.Struct):
    """All that one partner has told about the curve."""

    bins: Rows = msgspec.field(default_factory=no_bins)
    noise: float = 1.0  # the sum of its noise variance and the main's, as last learnt
    latest: Rows = msgspec.field(default_factory=no_bins)  # not merged, for finding steps


class Family(msgspec.Struct):
    """What has been learnt about one curve."""

    histories: dict[int, History] = {}  # by partner, in the order of the curve's gains
    curve: Curve | None = None
    exposure: float = 0.0  # the most that one of its sensors has had, paired or not
    steps: list[tuple[int, float]] = []  # in the ratio: the window, and their sum up to it
    warning_sent: bool = False  # an event has said that the curve cannot be known
    blocks: int = 0  # since the last refit
    pending_precision: float = 0.0  # the precision of the pairs since then
    weighted_residual: float = 0.0  # their residuals, times their precision
    pending_exposure: float = 0.0  # their largest exposure

    def row(self, sensor: int) -> int:
        """A sensor's row in the curve's uncertainty: 0 for the main."""
        return list(self.histories).index(sensor) + 1 if sensor in self.histories else 0

    def log_gain(self, sensor: int) -> float:
        """A partner's fitted gain over the main's."""
        row, fitted = self.row(sensor), self.curve.log_gains if self.curve else []
        return fitted[row - 1] if 0 < row <= len(fitted) else 0.0

    def stepped(self, windows: Ints) -> Floats:
        """The sum of the steps in the ratio up to each window."""
        places, sums = zip(*self.steps, strict=True)
        return np.array([0, *sums])[np.searchsorted(places, windows, "right")]

    def add(self, sensor: int, new: Rows, noise: float, window: int, *, twin: bool) -> float | None:
        """Take the bins of a block that ends at `window`. Returns the size of a step in them."""
        history = self.histories.setdefault(sensor, History())
        history.noise, recent = noise, join(history.latest, new)
        (residual, precision), relative_std = bins.log_ratios(recent, noise), np.zeros(len(recent))
        if (curve := self.curve) and self.row(sensor) <= len(curve.log_gains):
            residual += self.log_gain(sensor) - curve.at(recent["main_exposure"])
            residual += curve.at(recent["partner_exposure"]) * twin
            precision /= max(curve.reduced_chi2, 1e-6)
            relative_std = curve.std(recent["main_exposure"])
            sound = (np.abs(residual) < _FAULTY + _OFF * relative_std) & (precision > 0)
            new = new[sound[len(history.latest) :]]
            recent, residual, precision = recent[sound], residual[sound], precision[sound]
        if not len(new):
            return None
        most = max(_FEWEST_BINS, _BINS // len(self.histories))
        history.bins = bins.thinned(join(history.bins, new), most)
        self.pending_precision += float(precision[-len(new) :].sum())
        self.weighted_residual += float(precision[-len(new) :] @ residual[-len(new) :])
        furthest = np.maximum(new["main_exposure"], new["partner_exposure"]).max()
        self.pending_exposure = max(self.pending_exposure, float(furthest))
        step = (
            _step(residual, precision, float(np.ptp(relative_std))) if relative_std.any() else None
        )
        history.latest = no_bins() if step else recent[-3 * _SIDE :]
        if step:
            total = step + (self.steps[-1][1] if self.steps else 0)
            self.steps = [*self.steps[: _MOST_STEPS - 1], (window - 2 * _SIDE, total)]
        return step

    def due(self) -> bool:
        """Called once a block: whether to refit now. See equation (6.8)."""
        self.blocks += 1
        if not self.pending_precision:
            return False
        if self.curve is None:
            return sum(len(history.bins) for history in self.histories.values()) >= _ENOUGH
        if self.blocks >= _PERIOD or len(self.histories) > len(self.curve.log_gains):
            return True
        std, settled = self.curve.std(np.array([self.pending_exposure, self.curve.span])).tolist()
        shift = (
            std * abs(self.weighted_residual) / (1 + std**2 * self.pending_precision)
        )  # in standard errors
        return (
            self.pending_exposure > _GROWTH * self.curve.span
            or shift > _WORTHWHILE
            or self.weighted_residual**2 > _OFF**2 * self.pending_precision
            or (std**2 - settled**2) * self.pending_precision > _SHARPER
        )

    def refitted(self, curve: Curve | None) -> None:
        """Start the next period with a new curve, or with the last good one."""
        self.curve = curve or self.curve
        self.blocks, self.pending_precision, self.weighted_residual = 0, 0.0, 0.0


def _step(residual: Floats, precision: Floats, relative_std: float) -> float | None:
    """A shift that lasts, and that dwarfs both the noise and the drift around it."""
    if len(residual) < 3 * _SIDE or np.ptp(residual) ** 2 * precision.max() < _STEP**2:
        return None
    levels = np.median(sliding_window_view(residual, _SIDE), axis=1)
    shifts = levels[_SIDE:] - levels[:-_SIDE]
    weakest = sliding_window_view(precision, 2 * _SIDE).min(axis=1)
    drift = _MAD * np.median(np.abs(np.diff(residual))) + relative_std
    found = (shifts**2 * weakest > _STEP**2) & (np.abs(shifts) > _STEP * drift)
    return float(np.expm1(max(shifts[found], key=abs))) if found.any() else None
