"""What a unit keeps of its windows for as long as `revise`.

It is cut into stretches, each stored as a part of its own. So a commit writes the latest one, and
an earlier one only when that is revised.
"""

from collections.abc import Iterator
from typing import Any, Literal, get_args

import msgspec
import numpy as np

from streamfuse.arrays import copied, join, recast, starts
from streamfuse.readings import END, Ints, Rows
from streamfuse.windows.samples import SAMPLE
from streamfuse.windows.summary import SUMMARY, summary_dtype

STRETCH = 128  # windows
PUBLISHED: "np.dtype[Any]" = np.dtype(
    [
        ("time", "<i8"),
        ("mean", "<f8"),
        ("std", "<f8"),
        ("width", "<i4"),  # in windows
        ("revision", "<i4"),
        ("count", "<i8"),
    ]
)
Table = Literal["rows", "unused", "samples", "published"]


class Stretch(msgspec.Struct):
    """Tables are in the order of time, at least to the window."""

    rows: Rows = msgspec.field(default_factory=lambda: np.empty(0, SUMMARY))
    unused: Rows = msgspec.field(default_factory=lambda: np.empty(0, SUMMARY))  # in a late pause
    samples: Rows = msgspec.field(default_factory=lambda: np.empty(0, SAMPLE))
    published: Rows = msgspec.field(default_factory=lambda: np.empty(0, PUBLISHED))


_EMPTY = Stretch()


def part_of(number: int) -> str:
    """The name under which a stretch is stored."""
    return f"past {number}"


class Past:
    """Reads and changes a unit's stretches, and adds the names of those it changes to `changed`."""

    def __init__(
        self, stretches: dict[int, Stretch], window: int, covariates: int, changed: set[str]
    ) -> None:
        self._stretches, self._window, self._changed = stretches, window, changed
        self._length = STRETCH * window
        for each in stretches.values():
            each.rows = recast(each.rows, summary_dtype(covariates))
            each.unused = recast(each.unused, summary_dtype(covariates))

    def read(self, table: Table, start: int = -END, stop: int = END) -> Rows:
        """A copy of its rows in the windows from that of `start`, and before `stop`."""
        start = start // self._window * self._window
        parts = [getattr(self._stretches[n], table) for n in self._between(start, stop)]
        rows = join(getattr(_EMPTY, table), *parts)
        return rows.compress((start <= rows["time"]) & (rows["time"] < stop))

    def add(self, table: Table, rows: Rows) -> None:
        """Beside those that it has."""
        for number, own in self._by_stretch(rows):
            stretch = self._stretches.setdefault(number, Stretch())
            both = join(getattr(stretch, table), own)
            order = both["window" if table in ("rows", "unused") else "time"]
            setattr(stretch, table, both.take(order.argsort(kind="stable")))
            self._changed.add(part_of(number))

    def replace(self, table: Table, rows: Rows, start: int, stop: int = END) -> None:
        """Put these in the place of those that `read` gives."""
        start, given = start // self._window * self._window, dict(self._by_stretch(rows))
        for number in self._between(start, stop):
            old = getattr(stretch := self._stretches[number], table)
            within = (start <= old["time"]) & (old["time"] < stop)
            if old.compress(within).tobytes() == given.get(number, old[:0]).tobytes():
                given.pop(number, None)
            else:
                setattr(stretch, table, copied(old.compress(~within)))
                self._changed.add(part_of(number))
        self.add(table, join(rows[:0], *given.values()))

    def discard(self, rows: Rows) -> None:
        """Take out the summaries of these windows and sensors."""
        start, key = rows["time"].item(0), ["window", "sensor"]
        stored, gone = self.read("rows", start), set(rows[key].tolist())
        self.replace(
            "rows", stored.compress([each not in gone for each in stored[key].tolist()]), start
        )

    def cut(self, time: int) -> None:
        """Forget the windows from this time on."""
        for table in get_args(Table):
            self.replace(table, getattr(_EMPTY, table), time)
        self.keep(-END, time)

    def keep(self, start: int, stop: int = END) -> None:
        """Drop the stretches that lie wholly outside these times."""
        for number in self._stretches.keys() - set(self._between(start, stop)):
            del self._stretches[number]
            self._changed.add(part_of(number))

    def _between(self, start: int, stop: int) -> list[int]:
        first, last = start // self._length, (stop - 1) // self._length
        return sorted(number for number in self._stretches if first <= number <= last)

    def _by_stretch(self, rows: Rows) -> Iterator[tuple[int, Rows]]:
        numbers: Ints = rows["time"] // self._length
        for number in dict.fromkeys(numbers[starts(numbers)].tolist()):
            yield number, rows.compress(numbers == number)
