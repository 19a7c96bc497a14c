"""A bounded sample of the windows in which a reference read beside other sensors."""

import numpy as np

from streamfuse.readings import Floats, Ints, Mask

_MOST = 600  # windows; more dots only hide each other
_GOLDEN = 40_503  # 2**16 over the golden ratio: its multiples fall in step with no cycle


class Comparisons:
    """Each row of `table` is a window, with the means of the readings that were not outliers."""

    __slots__ = ("_ranks", "_references", "table")

    def __init__(self, references: Mask) -> None:
        """`references` is by sensor."""
        self._references = references
        self._ranks = np.empty(0, np.uint16)
        self.table: Floats = np.empty((0, len(references), 2))  # by sensor: raw and corrected

    def add(self, windows: Ints, counts: Floats, sums: Floats, points: int) -> None:
        """Take whole windows. `counts` and `sums` are by window and sensor."""
        read = counts > 0
        both = (read & self._references).any(1) & (read & ~self._references).any(1)
        if not np.count_nonzero(both):
            return
        means = sums[both] / np.where(read, counts, np.nan)[both, :, None]
        ranks = np.append(self._ranks, (windows[both] % 2**16 * _GOLDEN).astype(np.uint16))
        kept = ranks.argsort(kind="stable")[: min(points, _MOST)]
        self._ranks, self.table = ranks[kept], np.concatenate((self.table, means))[kept]

    def of(self, sensor: int) -> Floats:
        """The references' mean, and the sensor's raw and corrected ones, ordered by the first."""
        rows = self.table[~np.isnan(self.table[:, sensor, 0])]
        reference = np.nanmean(rows[:, self._references, 1], 1)
        return np.vstack((reference, rows[:, sensor].T))[:, reference.argsort()]
