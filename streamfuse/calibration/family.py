"""A main sensor and its partners: collects their ratios, and decides when to refit."""

from collections.abc import Sequence

import msgspec
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from streamfuse.calibration import bins
from streamfuse.calibration.bins import MAIN_EXPOSURE, PARTNER_EXPOSURE, WEIGHT, no_bins
from streamfuse.calibration.curve import Curve
from streamfuse.calibration.pairs import Pairing
from streamfuse.readings import Floats, Ints, Rows
from streamfuse.windows.summary import Series

_BINS = 256  # shared by a family's partners
_ENOUGH = 6  # windows with pairs, before the first fit
_GROWTH = 1.15  # of exposure, after which new pairs always cause a refit
_PERIOD = 64  # blocks, likewise
_WORTHWHILE = 1.0  # a refit is due sooner if it would move the curve by this many standard errors
_BLUR = 4  # the stretch of a run of 16 windows: longer ones blur the curve, and lose weight
_FAULTY = np.log(1.5)  # off the curve by this factor, a pair shows a fault and not wear
_MOST_STEPS = 16
_SIDE = 4  # windows with pairs on each side of a step in the ratio
_STEP = 6  # standard errors


class Link(msgspec.Struct):
    """The pairs of one partner in the current block, in both directions."""

    pairings: tuple[Pairing, Pairing] = msgspec.field(
        default_factory=lambda: (Pairing(), Pairing())
    )
    fresh: list[Floats] = msgspec.field(default_factory=lambda: [no_bins(), no_bins()])

    def pair(self, main: Series, partner: Series, window: int) -> tuple[Rows, Rows]:
        """The main's runs between the partner's readings, and the partner's between the main's."""
        first, second = self.pairings
        return first.runs(main, partner, window), second.runs(partner, main, window)

    def add(self, runs: Sequence[Rows], noises: tuple[float, float], swing: float) -> None:
        """Weigh runs of whole windows by the two noise variances and the signal's movement."""
        for side, own in enumerate(runs):
            if len(own):
                variance = noises[side] / own["count"] + noises[1 - side] + swing * own["stretch"]
                weight = 1 / (variance / sum(noises) + np.square(own["stretch"] / _BLUR))
                new = bins.from_runs(own, weight, main_is_own=not side)
                self.fresh[side] = np.concatenate((self.fresh[side], new))

    def take(self) -> Floats:
        """End the block: its bins, from the direction that tells more."""
        better = max(self.fresh, key=lambda table: table[:, WEIGHT].sum())
        self.fresh = [no_bins(), no_bins()]
        return better


class History(msgspec.Struct):
    """All that one partner has told about the curve."""

    bins: Floats = msgspec.field(default_factory=no_bins)
    noise: float = 1.0  # the sum of its noise variance and the main's, as last learnt
    latest: Floats = msgspec.field(default_factory=no_bins)  # not merged, for finding steps


class Family(msgspec.Struct):
    """What has been learnt about one curve."""

    histories: dict[int, History] = {}  # by partner, in the order of the curve's gains
    curve: Curve | None = None
    exposure: float = 0.0  # the most that one of its sensors has had, paired or not
    steps: list[tuple[int, float]] = []  # in the ratio: the window, and their sum up to it
    excused: bool = False  # an event has said that the curve cannot be known
    blocks: int = 0  # since the last refit
    news: float = 0.0  # the precision of the pairs since then
    surprise: float = 0.0  # their residuals, times their precision
    reach: float = 0.0  # their largest exposure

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

    def add(
        self, sensor: int, new: Floats, noise: float, window: int, *, twin: bool
    ) -> float | None:
        """Take the bins of a block that ends at `window`. Returns the size of a step in them."""
        history = self.histories.setdefault(sensor, History())
        history.noise, recent = noise, np.concatenate((history.latest, new))
        (residual, precision), doubt = bins.log_ratios(recent, noise), np.zeros(len(recent))
        if (curve := self.curve) and self.row(sensor) <= len(curve.log_gains):
            residual += self.log_gain(sensor) - curve.at(recent[:, MAIN_EXPOSURE])
            residual += curve.at(recent[:, PARTNER_EXPOSURE]) * twin
            precision /= max(curve.misfit, 1e-6)
            doubt = curve.std(recent[:, MAIN_EXPOSURE])
            sound = (np.abs(residual) < _FAULTY + 3 * doubt) & (precision > 0)
            new = new[sound[len(history.latest) :]]
            recent, residual, precision = recent[sound], residual[sound], precision[sound]
        if not len(new):
            return None
        most = max(48, _BINS // len(self.histories))
        history.bins = bins.thinned(np.concatenate((history.bins, new)), most)
        self.news += float(precision[-len(new) :].sum())
        self.surprise += float(precision[-len(new) :] @ residual[-len(new) :])
        self.reach = max(self.reach, float(new[:, MAIN_EXPOSURE:].max()))
        step = _step(residual, precision, float(np.ptp(doubt))) if doubt.any() else None
        history.latest = no_bins() if step else recent[-3 * _SIDE :]
        if step:
            total = step + (self.steps[-1][1] if self.steps else 0)
            self.steps = [*self.steps[: _MOST_STEPS - 1], (window - 2 * _SIDE, total)]
        return step

    def due(self) -> bool:
        """Called once a block: whether to refit now."""
        self.blocks += 1
        if not self.news:
            return False
        if self.curve is None:
            return sum(len(history.bins) for history in self.histories.values()) >= _ENOUGH
        if self.blocks >= _PERIOD or len(self.histories) > len(self.curve.log_gains):
            return True
        std, settled = self.curve.std(np.array([self.reach, self.curve.span])).tolist()
        shift = std * abs(self.surprise) / (1 + std**2 * self.news)  # in standard errors
        return (
            self.reach > _GROWTH * self.curve.span
            or shift > _WORTHWHILE
            or self.surprise**2 > 9 * self.news  # three standard errors off the curve
            or (std**2 - settled**2) * self.news > 8  # they beat the extrapolation
        )

    def refitted(self, curve: Curve | None) -> None:
        """Start the next period with a new curve, or with the last good one."""
        self.curve = curve or self.curve
        self.blocks, self.news, self.surprise = 0, 0.0, 0.0


def _step(residual: Floats, precision: Floats, doubt: float) -> float | None:
    """A shift that lasts, and that dwarfs both the noise and the drift around it."""
    if len(residual) < 3 * _SIDE or np.ptp(residual) ** 2 * precision.max() < _STEP**2:
        return None
    levels = np.median(sliding_window_view(residual, _SIDE), axis=1)
    shifts = levels[_SIDE:] - levels[:-_SIDE]
    weakest = sliding_window_view(precision, 2 * _SIDE).min(axis=1)
    drift = 1.5 * np.median(np.abs(np.diff(residual))) + doubt
    found = (shifts**2 * weakest > _STEP**2) & (np.abs(shifts) > _STEP * drift)
    return float(np.expm1(max(shifts[found], key=abs))) if found.any() else None
