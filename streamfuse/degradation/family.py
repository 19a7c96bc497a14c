"""A main sensor and its partners: collects their ratios, and decides when to refit."""

from collections.abc import Sequence

import msgspec
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from streamfuse.degradation import bins
from streamfuse.degradation.bins import MAIN_EXPOSURE, PARTNER_EXPOSURE, WEIGHT, no_bins
from streamfuse.degradation.curve import Curve
from streamfuse.degradation.pairs import Pairing
from streamfuse.readings import Floats, Rows
from streamfuse.windows.summary import Series

_BINS = 256  # shared by a family's partners
_ENOUGH = 6  # windows with pairs, before the first fit
_GROWTH = 1.15  # of exposure, after which new pairs always cause a refit
_PERIOD = 64  # blocks, likewise
_WORTHWHILE = 0.6  # a refit is due sooner if it would move the curve by this many standard errors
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
                new = bins.from_runs(own, 1 / variance, main_is_own=not side)
                self.fresh[side] = np.concatenate((self.fresh[side], new))

    def take(self) -> Floats:
        """End the block: its bins, from the direction that tells more."""
        better = max(self.fresh, key=lambda table: table[:, WEIGHT].sum())
        self.fresh = [no_bins(), no_bins()]
        return better


class History(msgspec.Struct):
    """All that one partner has told about the curve."""

    bins: Floats = msgspec.field(default_factory=no_bins)
    latest: Floats = msgspec.field(default_factory=no_bins)  # not merged, for finding steps


class Family(msgspec.Struct):
    """What has been learnt about one curve."""

    histories: dict[int, History] = {}  # by partner, in the order of the curve's gains
    curve: Curve | None = None
    exposure: float = 0.0  # the most that one of its sensors has had, paired or not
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

    def add(self, sensor: int, new: Floats, *, twin: bool) -> float | None:
        """Take a block's bins. Returns the relative size of a sudden step in them, if any."""
        history = self.histories.setdefault(sensor, History())
        history.bins = bins.thinned(
            np.concatenate((history.bins, new)), max(48, _BINS // len(self.histories))
        )
        recent = np.concatenate((history.latest, new))
        residual, precision = bins.log_ratios(recent)
        doubt = 0.0
        if self.curve:
            residual += self.log_gain(sensor) - self.curve.at(recent[:, MAIN_EXPOSURE])
            residual += self.curve.at(recent[:, PARTNER_EXPOSURE]) * twin
            precision /= max(self.curve.misfit, 1e-6)
            doubt = float(np.ptp(self.curve.std(recent[:, MAIN_EXPOSURE])))
        self.news += float(precision[-len(new) :].sum())
        self.surprise += float(precision[-len(new) :] @ residual[-len(new) :])
        self.reach = max(self.reach, float(new[:, MAIN_EXPOSURE:].max()))
        step = _step(residual, precision, doubt)
        history.latest = no_bins() if step else recent[-3 * _SIDE :]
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
            or (std**2 - settled**2) * self.news > 3  # they beat the extrapolation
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
