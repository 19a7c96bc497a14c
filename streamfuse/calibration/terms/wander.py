"""Wander: an error that lasts for hours and then is gone, as the weather causes: equation (4.4)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar

import numpy as np

from streamfuse.calibration.terms.term import NAMES, Points, Prior, Process, Term, Units
from streamfuse.readings import DAY, Floats

MEMORIES = (1, 5, 25, 125, 625)  # in windows; sums of these fill in between
_YOUNG = 64  # bins, up to which a fleet's units often have the same spans, and share their kernels
_LONGEST = 7 * DAY
_SIZE = 0.01  # units, in one window's mean, for each memory. It cannot far exceed the spread


@dataclass(frozen=True)
class Wander(Process):
    """An Ornstein-Uhlenbeck process, averaged over each bin. One window's has a variance of 1."""

    memory: int
    fleeting: ClassVar[bool] = True

    def covariance(self, one: Points, other: Points) -> Floats:
        """As if the bins filled their spans."""
        return self._between(one.spans, other.spans)

    def _between(self, one: Floats, other: Floats) -> Floats:
        start, end, other_start, other_end = (
            each[..., edge] / self.memory for each in (one, other) for edge in range(2)
        )
        # Spans that do not overlap, which is nearly all, decay with the gap alone.
        gaps = np.maximum(start - other_end, other_start - end)
        found = np.exp(-gaps.clip(0, 40))  # beyond that it is below rounding, and slow
        found *= np.expm1(start - end)
        found *= np.expm1(other_start - other_end)
        near = np.nonzero(gaps < 0)
        own, others = (
            np.broadcast_to(each[..., :2], (*gaps.shape, 2))[near] for each in (one, other)
        )
        twice = _integral((own[:, :, None] - others[:, None]) / self.memory)
        found[near] = twice.reshape(-1, 4) @ np.array([-1.0, 1, 1, -1])
        found /= (end - start) * 2 * self.memory**2 * _integral(np.array(1 / self.memory))
        found /= other_end - other_start
        return np.asarray(found)

    def matrix(self, rows: Points, columns: Points) -> Floats:
        """Among the same bins. Windows that fill only a part of a span average less of it away.

        Bins of different links that have the same span are taken to hold the same windows.
        """
        if len(rows.spans) <= _YOUNG:
            return _among_few(self, rows.spans.tobytes())
        return self.among(rows.spans)

    def among(self, spans: Floats) -> Floats:
        """`matrix`, from the bins' spans."""
        start, end, windows, bursts = spans.T
        found = self._between(spans[:, None], spans)
        run = np.minimum(windows / np.maximum(bursts, 1e-9), 2 * self.memory)
        within = np.maximum(1 - found.diagonal(), 0)  # the variance about the span's own mean
        unfilled = np.maximum(1 - windows / (end - start), 0)
        left = np.sqrt(within * unfilled * np.minimum(run / windows, 1))
        one, other = np.nonzero((start[:, None] == start) & (end[:, None] == end))
        found[one, other] += left[one] * left[other]
        return found


@lru_cache(2 * len(MEMORIES))
def _among_few(wander: Wander, spans: bytes) -> Floats:
    return wander.among(np.frombuffer(spans).reshape(-1, 4))


def _integral(lags: Floats) -> Floats:
    """The correlation, integrated twice from a lag of 0."""
    return np.asarray(np.abs(lags) + np.expm1(-np.abs(lags)))


def averaging(length: Floats | float, memory: float) -> Floats:
    """The variance of the wander's mean over so many windows, over that of one window's."""
    spans = np.array([np.ones_like(length), length]) / memory
    single, found = _integral(spans) / spans**2
    return np.asarray(found / single)


def memories(window: int, span: float) -> list[int]:
    """Slower is drift, unless it is five windows or fewer. The bins must `span` as many windows."""
    longest = min(max(_LONGEST / window, MEMORIES[1]), span)
    return [each for each in MEMORIES if each <= max(longest, 1)]


def terms(
    sensors: tuple[int, ...],
    effects: Sequence[int],
    units: Units,
    memories: Sequence[int],
    *,
    shared: bool = False,
) -> Iterator[Term]:
    """Wander of one size for these sensors: one for them all if `shared`, or else one each."""
    owner = "shared" if shared else sensors[0]
    for effect in effects:
        prior = Prior(_SIZE * units.of(effect), most=2 * units.of(effect))
        for memory in memories:
            name = f"wander {memory} {NAMES[effect]} {owner}"
            yield Term(name, Wander(memory), effect, sensors, prior, shared)
