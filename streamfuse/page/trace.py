"""Sums over time in bounded memory: the latest windows one by one, and older ones in groups.

Only sums are kept, so merging loses resolution and nothing else. Empty windows take no room.
"""

import numpy as np

from streamfuse.arrays import starts
from streamfuse.readings import Floats, Ints


def _merge(windows: Ints, sums: Floats, width: int = 1) -> tuple[Ints, Floats]:
    """Add up the rows of each `width` windows, under the number of the first of them."""
    groups = windows // width * width
    order = groups.argsort(kind="stable")
    groups = groups[order]
    firsts = starts(groups).nonzero()[0]
    return groups[firsts], np.add.reduceat(sums[order], firsts)


class Trace:
    """Columns of sums by window number."""

    __slots__ = ("_recent", "_sums", "_width", "_windows")

    def __init__(self, columns: int) -> None:
        self._windows: Ints = np.empty(0, np.int64)
        self._sums: Floats = np.empty((0, columns))
        self._recent = 0  # rows before this one are groups of `_width` windows
        self._width = 1

    def add(self, windows: Ints, sums: Floats, points: int) -> None:
        """Add rows, and keep at most about 3 * `points` of them."""
        self._windows = np.concatenate((self._windows, windows))
        self._sums = np.concatenate((self._sums, sums))
        if len(self._windows) > 3 * points:
            self._shrink(points)

    def recent(self, points: int) -> tuple[Ints, Floats]:
        """The latest windows, one to a row."""
        windows, sums = _merge(self._windows[self._recent :], self._sums[self._recent :])
        if self._recent:  # a late row for a window already in a group is only part of its sum
            whole = windows >= self._windows[self._recent - 1] + self._width
            windows, sums = windows[whole], sums[whole]
        return windows[-points:], sums[-points:]

    def whole(self, points: int) -> tuple[Ints, Floats, int]:
        """Everything in at most `points` rows, and the number of windows to a row."""
        width = self._width_for(np.sort(self._windows), points)
        return *_merge(self._windows, self._sums, width), width

    def _shrink(self, points: int) -> None:
        windows, sums = _merge(self._windows, self._sums)
        if len(windows) > 2 * points:
            self._width = self._width_for(windows[:-points], points)
            groups, totals = _merge(windows[:-points], sums[:-points], self._width)
            windows = np.concatenate((groups, windows[-points:]))
            sums = np.concatenate((totals, sums[-points:]))
            self._recent = len(groups)
        self._windows, self._sums = windows, sums

    def _width_for(self, windows: Ints, points: int) -> int:
        width = self._width
        while len(windows := windows[starts(windows // width)]) > points:
            width *= 2
        return width
