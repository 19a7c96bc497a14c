"""Puts one instrument's readings in the order of time, except those whose times are wrong."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from streamfuse.arrays import join
from streamfuse.files.spool import Spool
from streamfuse.readings import READING, Rows
from streamfuse.windows.bursts import Timing, screen, with_late

_SLAB = 200_000  # readings that are screened together, and
_CARRIED = 50_000  # how many of them again with the next, lest a burst be cut in two


class Ordering:
    """Sorting would hide a clock's faults, so each file is first screened in its own order."""

    def __init__(
        self, path: Path, covariates: int, timing: Timing, reject: Callable[[Rows], None]
    ) -> None:
        self._spool, self._timing, self._reject = Spool(path, covariates), timing, reject
        self._slab: list[Rows] = []
        self._late, self._places = np.empty(0, READING), np.empty(0, np.int64)

    @property
    def count(self) -> int:
        """How many readings `readings` gives."""
        return self._spool.count + len(self._late)

    def add(self, rows: Rows) -> None:
        """Take a file's next readings."""
        self._slab.append(rows)
        if sum(map(len, self._slab)) >= _SLAB:
            rows = self._screened()
            self._spool.add(rows[:-_CARRIED])
            self._slab = [rows[-_CARRIED:].copy()]

    def end_file(self) -> None:
        """The next readings are of another file."""
        if self._slab:
            self._spool.add(self._screened())
        self._slab = []

    def readings(self) -> Iterator[Rows]:
        """Those that a stream would have found late stand where they came, for it to judge."""
        order = self._places.argsort(kind="stable")
        late, places = self._late.take(order), self._places[order]
        for rows in self._spool.sorted():
            due = int(places.searchsorted(rows["time"][-1], "right"))
            yield with_late(rows, late[:due], places[:due])
            late, places = late[due:], places[due:]

    def _screened(self) -> Rows:
        rows = join(*self._slab)
        wild, late, places = screen(rows, self._timing)
        if not (wrong := wild | late).any():
            return rows
        self._reject(rows.compress(wild))
        self._late = join(self._late, rows.compress(late))
        self._places = np.append(self._places, places)
        return rows.compress(~wrong)
