"""Tells the nights of sensors that read only by day from outages.

An outage is bridged with estimates. But the signal by day says nothing of the signal by night, so a
gap at a time of day at which there never are readings gets none.
"""

from itertools import groupby

import msgspec
import numpy as np

from streamfuse.arrays import median
from streamfuse.compiled import Int
from streamfuse.readings import DAY, Ints

_SLOTS: Int = 48
_SLOT: Int = DAY // _SLOTS
_SHORTEST = 8  # slots that a night lasts, at least: four hours
_SPARSE = 3  # times the usual spacing of the readings, up to which a gap is just that spacing

OUTAGE, UNFAMILIAR, NIGHT = range(3)  # the kinds of gap; the second may prove to be either


class Schedule(msgspec.Struct):
    """By half hour of the day, how many gaps in a row have covered it."""

    # A reading sets it to -1, since two outages may well cover the same hours. A time of day at
    # which there has never been a reading starts as if it had been missed twice.
    misses: list[int] = msgspec.field(default_factory=lambda: [1] * _SLOTS)

    def update(self, windows: list[int], width: Int) -> None:
        """Take the last window with readings that it has seen, and those after it."""
        if windows[-1] - windows[0] < len(windows) and max(self.misses) < 0:
            return  # as for any sensor that reads round the clock
        reached: Int = windows[0] * width // _SLOT - 1
        misses = self.misses
        for window in windows:
            first: Int = window * width // _SLOT
            last: Int = ((window + 1) * width - 1) // _SLOT
            for slot in range(reached + 1, min(first, reached + 1 + _SLOTS)):
                misses[slot % _SLOTS] = min(misses[slot % _SLOTS] + 1, NIGHT + 1)
            for slot in range(first, min(last + 1, first + _SLOTS) if last != reached else first):
                misses[slot % _SLOTS] = -1
            reached = last

    def gaps(self, windows: Ints, width: Int, wanted: slice) -> Ints:
        """The kind of the gap after each of some windows. The others show the usual spacing."""
        kinds = np.zeros(wanted.stop - wanted.start, np.int64)
        missing = windows.item(wanted.stop) - windows.item(wanted.start) - len(kinds)
        if missing * width < _SHORTEST * _SLOT or max(self.misses) <= UNFAMILIAR:
            return kinds
        spans = np.diff(windows)
        for place in np.flatnonzero((spans[wanted] - 1) * width >= _SHORTEST * _SLOT).tolist():
            index = wanted.start + place
            others = np.delete(spans, index)
            if len(others) and spans[index] > _SPARSE * median(others):
                start, stop = (windows[index : index + 2] * width // _SLOT).tolist()
                slots = [self.misses[slot % _SLOTS] for slot in range(start, stop)[: 2 * _SLOTS]]
                kinds[place] = sum(self._is_night(slots, least) for least in (UNFAMILIAR, NIGHT))
        return kinds

    def is_night(self, time: Int) -> bool:
        """Whether readings are not to be expected at this time."""
        now = time // _SLOT
        missed = max(self.misses[slot % _SLOTS] for slot in (now, now + 1)) > UNFAMILIAR
        return missed and self._is_night(2 * self.misses, UNFAMILIAR)

    def _is_night(self, slots: list[int], kind: int) -> bool:
        """Whether they hold a long run of missed ones. Several runs a day are a duty cycle."""
        runs = (len(list(run)) for missed, run in groupby(each > kind for each in slots) if missed)
        longest = max(runs, default=0)
        return longest >= _SHORTEST and 2 * longest > sum(each > kind for each in self.misses)
