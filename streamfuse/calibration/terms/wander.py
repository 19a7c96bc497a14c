"""Wander: an error that lasts for hours and then is gone, as the weather causes: equation (4.4)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from streamfuse.calibration.terms.term import NAMES, Points, Prior, Process, Term, Units
from streamfuse.compiled import Int, Matrix, OutMatrix, exp, expm1, local, sqrt
from streamfuse.readings import DAY, Floats

MEMORIES = (1, 5, 25, 125, 625)  # in windows; sums of these fill in between
_FORGOTTEN: float = 40  # memories, after which the correlation is below rounding
_LONGEST = 7 * DAY
_SIZE = 0.01  # units, in one window's mean, for each memory. It cannot far exceed the spread


@dataclass(frozen=True)
class Wander(Process):
    """An Ornstein-Uhlenbeck process, averaged over each bin. One window's has a variance of 1."""

    memory: int
    fleeting: ClassVar[bool] = True

    def covariance(self, one: Points, other: Points) -> Floats:
        """As if the bins filled their spans."""
        spans = np.broadcast_arrays(one.spans, other.spans)
        both: Matrix = np.concatenate(spans, -1).reshape(-1, 8) / self.memory
        found = [_between(both[n, 0], both[n, 1], both[n, 4], both[n, 5]) for n in range(len(both))]
        return np.reshape(found, spans[0].shape[:-1]) / _of_one_window(self.memory)

    def matrix(self, rows: Points, columns: Points) -> Floats:
        """Among the same bins. Windows that fill only a part of a span average less of it away.

        Bins of different links that have the same span are taken to hold the same windows.
        """
        spans: Matrix = rows.spans
        memory: float = self.memory
        result, single = np.zeros((len(spans), len(spans))), _of_one_window(memory)
        found: OutMatrix = result
        own: OutMatrix = np.empty((len(spans), 4))
        for one in range(len(spans)):
            start, end, windows = spans[one, 0] / memory, spans[one, 1] / memory, spans[one, 2]
            run = min(windows / max(spans[one, 3], 1e-9), 2 * memory)
            within = max(1 - _between(start, end, start, end) / single, 0)  # about the span's mean
            unfilled = max(1 - windows / (spans[one, 1] - spans[one, 0]), 0)
            left, tail = sqrt(within * unfilled * min(run / windows, 1)), _tail(end - start)
            own[one, 0], own[one, 1], own[one, 2], own[one, 3] = start, end, tail, left
            for other in range(one + 1):
                gap = max(start - own[other, 1], own[other, 0] - end)
                if gap > _FORGOTTEN:
                    continue
                if gap >= 0:  # which is `_between` with its factors worked out once
                    value = exp(-gap) * tail * own[other, 2] / single
                else:
                    value = _between(start, end, own[other, 0], own[other, 1]) / single
                    if start == own[other, 0] and end == own[other, 1]:
                        value += left * own[other, 3]
                found[one, other] = found[other, one] = value
        return result


@local
def _integral(lag: float) -> float:
    """The correlation, integrated twice from a lag of 0. All spans are in memories from here on."""
    return abs(lag) + expm1(-abs(lag))


@local
def _tail(length: float) -> float:
    """The mean correlation of a span with its own end."""
    return -expm1(-length) / length


@local
def _between(start: float, end: float, other_start: float, other_end: float) -> float:
    """The mean correlation between two spans."""
    gap = max(start - other_end, other_start - end)
    if gap >= 0:
        return exp(-gap) * _tail(end - start) * _tail(other_end - other_start)
    across = _integral(start - other_end) + _integral(end - other_start)
    across -= _integral(start - other_start) + _integral(end - other_end)
    return across / ((end - start) * (other_end - other_start))


@local
def _of_one_window(memory: float) -> float:
    return _between(0, 1 / memory, 0, 1 / memory)


def averaging(length: float, memory: float) -> float:
    """The variance of the wander's mean over so many windows, over that of one window's."""
    return _between(0, length / memory, 0, length / memory) / _of_one_window(memory)


def memories(window: Int, span: float) -> list[int]:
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
