"""Many sensors' new values, each behind its own past, so that one running median serves all."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.ndimage import median_filter

from streamfuse.arrays import Segments
from streamfuse.readings import Floats, Ints, Mask

_PADDING = np.tile([-np.inf, np.inf], 64)  # by turns, which leaves a median where it is


class Trailing:
    """Arrays have an entry for each chosen reading, in the order of its series."""

    def __init__(
        self, column: Floats, series: Ints, chosen: Mask, pasts: Sequence[Floats], context: int
    ) -> None:
        """`series` gives each reading's index in `pasts`, which hold up to `context` values."""
        rows = chosen.nonzero()[0]
        self.rows = rows[series[rows].argsort(kind="stable")]  # where each stands in the column
        self.segments, self.numbers = Segments.by(series[self.rows])
        self.owners, self._context, self._size = self.segments.owners(), context, len(column)
        parts, padding = [np.empty(0)], _PADDING[-context:]
        for number, new in zip(self.numbers, self.segments.split(column[self.rows]), strict=True):
            parts += padding[len(pasts[number]) :], pasts[number], new
        self.padded = np.concatenate(parts)
        index = np.arange(len(rows))
        self.places = index + context * (self.owners + 1)  # where each stands in `padded`
        known = np.array([len(pasts[number]) for number in self.numbers], np.int64)
        self.earlier = index + (known - self.segments.firsts)[self.owners]  # values before each

    def following(self, which: Ints, stops: Ints) -> Ints:
        """How many of its series follow each of some readings, before a row of the column."""
        keys = self.owners * self._size + self.rows
        return keys.searchsorted(self.owners[which] * self._size + stops) - which - 1

    def latest(self, taken: Mask) -> Iterator[tuple[int, Floats, int]]:
        """For each series that has `taken` rows, which must be its first ones: its number, its
        past after them, and the index of the last of them."""
        counts = np.bincount(self.owners[taken[self.rows]], minlength=len(self.numbers))
        moved = counts.nonzero()[0]
        lasts = (self.segments.firsts + counts - 1)[moved]
        stops, sizes = self.places[lasts] + 1, np.minimum(self.earlier[lasts] + 1, self._context)
        columns = moved, stops - sizes, stops, lasts
        for owner, start, stop, last in zip(*(each.tolist() for each in columns), strict=True):
            yield self.numbers[owner], self.padded[start:stop].copy(), last


def trailing_medians(padded: Floats, size: int) -> Floats:
    """For each value, the median of up to `size` before it. A series' first has only itself."""
    medians, shift = padded.copy(), size // 2 + 1
    if len(padded):
        medians[shift:] = median_filter(padded, size)[:-shift]
    return np.where(np.isinf(medians), padded, medians)
