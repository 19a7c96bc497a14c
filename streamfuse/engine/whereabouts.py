"""Where a unit has stood, and the readings that the shared references took there meanwhile."""

from itertools import pairwise

import msgspec
import numpy as np

from streamfuse.arrays import starts
from streamfuse.readings import END, Ints, Mask, Rows

_LATEST = 64  # stays that are kept, however long ago they ended
_MIXED = -1  # the site of a window in which the unit was at several, or at none that is known


class Whereabouts(msgspec.Struct):
    """One unit's."""

    stays: list[tuple[int, int, int]] = []  # the first window, the last, and the site
    seen: int = 0  # how many of the shared references' missed readings it has looked at
    joined: int = -END  # the time up to which it has been given their others

    def follow(self, stream: Rows, window: int, *, sited: bool) -> Ints:
        """Take whole windows, and return those in which it read."""
        windows, sites = stream["time"] // window, stream["site"].astype(np.int64)
        if not len(first := starts(windows).nonzero()[0]):
            return windows
        low, high = np.minimum.reduceat(sites, first), np.maximum.reduceat(sites, first)
        windows, sites = (
            windows[first],
            np.where((low == high) & ((low > 0) | (not sited)), low, _MIXED),
        )
        edges = [*starts(sites).nonzero()[0].tolist(), len(sites)]
        for start, stop in pairwise(edges):
            begun, site = windows.item(start), sites.item(start)
            if self.stays and self.stays[-1][2] == site:
                begun = self.stays.pop()[0]
            self.stays.append((begun, windows.item(stop - 1), site))
        return windows

    def forget(self, before: int) -> None:
        """The stays that ended before a window, if there are many."""
        if len(self.stays) > _LATEST:
            self.stays = [s for s in self.stays[:-_LATEST] if s[1] >= before] + self.stays[
                -_LATEST:
            ]

    def sites(self, since: int) -> list[int]:
        """Those at which it has been from a window on."""
        return sorted({site for _, last, site in self.stays if last >= since} - {_MIXED})

    def met(self, rows: Rows, window: int) -> Mask:
        """The readings that were taken where it stood."""
        first, last, sites = np.array([(-END, -END, _MIXED), *self.stays]).T
        places = first.searchsorted(windows := rows["time"] // window, "right") - 1
        return np.asarray((windows <= last[places]) & (rows["site"] == sites[places]))

    def moves(self, since: int) -> list[tuple[int, int]]:
        """Those that end after a window: its last window at one site, and its first at the next."""
        return [(end, arrival) for _, end, arrival in self._moves() if arrival > since]

    def departures(self, first: int, last: int, most: int) -> list[tuple[int, int]]:
        """For the moves that end in these windows, the first and last window of a stay's end.

        That is a quarter of the stay, and at `most` so many windows.
        """
        left = (each for each in self._moves() if first <= each[2] <= last)
        return [(end + 1 - min((end + 1 - start) // 4, most), end) for start, end, _ in left]

    def _moves(self) -> list[tuple[int, int, int]]:
        """The first and last window at each site that it has left, and its first at the next."""
        known = [each for each in self.stays if each[2] != _MIXED] if len(self.stays) > 1 else []
        return [(a[0], a[1], b[0]) for a, b in pairwise(known) if a[2] != b[2]]
