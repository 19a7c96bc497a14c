"""Merges one unit's sources into a single stream of whole windows.

The stream is ordered by time, sensor and value, holds no redelivery, and is the same however the
sources were interleaved, as long as a source with unread messages is named as behind.
"""

from collections import Counter
from collections.abc import Callable, Mapping

import msgspec
import numpy as np

from streamfuse.arrays import RowBuffer, join, starts
from streamfuse.readings import READING, Rows, new_readings
from streamfuse.results import Reason
from streamfuse.windows.duplicates import Fingerprints
from streamfuse.windows.watermark import MAX_PER_WINDOW, Admitted, Origin, Timing, Watermark

Behind = Mapping[str, int]  # sources with unread messages, and a time that each is known to be past
LATE = -1  # the position of a stream row that stands in for a late reading's exposure
_MAX_LATE = 1_000  # late readings that count for exposure, of those that come in one window
_MAX_SPAN = 100_000  # windows in one release: gaps become rows, and those take memory
_LAST_JUMP = 1_000  # windows that a record may skip just before its end, however short it is
_PAGES = 8  # of redelivery memory, shared by a unit's sensors: 1 kB each
END = 2**62  # later than any reading

_WHY: dict[Reason, str] = {
    "wild_time": "its time jumps away from the readings around it, and none of them follows",
    "limit": f"its window already holds {MAX_PER_WINDOW:,} readings: use a shorter window",
    "late": "its window had closed: raise `grace` if readings often arrive this far out of order",
}


class Discards(msgspec.Struct):
    """Readings that did not join the stream, until they are reported."""

    refused: list[tuple[Reason, str, Origin]] = []
    duplicates: int = 0

    def __bool__(self) -> bool:
        return bool(self.refused or self.duplicates)


class _Late(msgspec.Struct, order=True):
    place: int  # the time in the stream at which its exposure counts
    sensor: int
    time: int
    value: float
    origin: Origin


class OpenWindows(msgspec.Struct):
    """Readings whose windows have not closed."""

    watermarks: dict[str, Watermark] = {}
    buffers: dict[str, RowBuffer] = {}  # of READING, by source
    late: list[_Late] = []
    discards: Discards = msgspec.field(default_factory=Discards)
    closed: int = -END  # the stream is complete before this time


class Aligner:
    """Turns pushes from any number of sources into releases of closed windows."""

    def __init__(
        self,
        state: OpenWindows,
        fingerprints: list[Fingerprints],
        window: int,
        grace: int,
        max_gap: int,
    ) -> None:
        self.state, self._fingerprints = state, fingerprints
        self._window, self._grace, self._max_gap = window, grace, max_gap
        self._pages = max(1, _PAGES // len(fingerprints))
        self.more = False  # whether the last release stopped short, to bound its size

    def push(self, rows: Rows, source: str, origin: Callable[[np.void], Origin]) -> None:
        """Take a source's next readings."""
        watermark = self.state.watermarks.get(source) or self.state.watermarks.setdefault(
            source, Watermark()
        )
        self._file(source, watermark.admit(rows, origin, self._timing()))

    def clock(self) -> int | None:
        """The latest time that any source has reached."""
        clocks = [
            watermark.clock
            for watermark in self.state.watermarks.values()
            if watermark.clock is not None
        ]
        return max(clocks, default=None)

    def size(self) -> int:
        """How many readings wait for their windows to close."""
        return sum(map(len, self.state.buffers.values()))

    def blocker(self, behind: Behind) -> str | None:
        """The source that holds the watermark back, if one does."""
        clock = self.clock()
        if not behind or clock is None:
            return None
        reached, slowest = min(self._reached(behind))
        return slowest if reached < clock else None

    def release(self, behind: Behind) -> Rows | None:
        """The readings of the windows that have just closed, or None if none has."""
        self.more = False
        frontier = self._frontier(behind)
        self._overtake(frontier)
        closed = self._closed_by(frontier)
        return self._close(closed) if closed > self.state.closed else None

    def closable(self, behind: Behind) -> int:
        """The time before which `release` would close the windows."""
        return self._closed_by(self._frontier(behind))

    def flush(self, began: int | None) -> Rows:
        """At the end of input, release everything. `began` is the time of the first window."""
        clock = self.clock()
        if clock is None or began is None:
            self._overtake(END)
        else:  # nothing can corroborate a last jump: trust one that the record's length allows
            self._overtake(clock + max(clock - began, _LAST_JUMP * self._window))
        for watermark in self.state.watermarks.values():
            self.state.discards.refused += [
                ("wild_time", _WHY["wild_time"], o) for o in watermark.origins
            ]
            watermark.quarantine, watermark.origins = watermark.quarantine[:0], []
        return self._close(END)

    def peek(self) -> Rows:
        """The readings of the open windows, in order, leaving them in place."""
        parts = [buffer.rows().copy() for buffer in self.state.buffers.values()]
        if self.clock() is None:
            parts = [watermark.quarantine[:1] for watermark in self.state.watermarks.values()]
        return _in_order(join(np.empty(0, READING), *parts))

    def _frontier(self, behind: Behind) -> int:
        clocks = map(self._clock_of, self.state.watermarks)
        return min([max(clocks, default=-END), *(time for time, _ in self._reached(behind))])

    def _reached(self, behind: Behind) -> list[tuple[int, str]]:
        return [(max(self._clock_of(source), past), source) for source, past in behind.items()]

    def _closed_by(self, frontier: int) -> int:
        return (frontier - self._grace) // self._window * self._window

    def _timing(self) -> Timing:
        return Timing(self._window, self._grace, self.state.closed)

    def _clock_of(self, source: str) -> int:
        watermark = self.state.watermarks.get(source)
        return -END if watermark is None or watermark.clock is None else watermark.clock

    def _overtake(self, frontier: int) -> None:
        for source, watermark in self.state.watermarks.items():
            if watermark.origins:
                self._file(source, watermark.overtaken(frontier, self._timing()))

    def _file(self, source: str, admitted: Admitted) -> None:
        if source not in self.state.buffers:
            self.state.buffers[source] = RowBuffer(np.empty(0, READING))
        for rows in admitted.on_time:
            self.state.buffers[source].append(rows)
        for reason, origin in admitted.refused:
            self.state.discards.refused.append((reason, _WHY[reason], origin))
        if not admitted.late:
            return
        kept = Counter(late.place // self._window for late in self.state.late)
        for row, place, origin in admitted.late:
            kept[place // self._window] += 1
            late = _Late(
                place=place,
                sensor=int(row["sensor"]),
                time=int(row["time"]),
                value=float(row["value"]),
                origin=origin,
            )
            if kept[place // self._window] <= _MAX_LATE:
                self.state.late.append(late)
            else:
                self.state.discards.refused.append(("late", _WHY["late"], origin))

    def _close(self, closed: int) -> Rows:
        buffers = {source: buffer.rows() for source, buffer in self.state.buffers.items()}
        due = [rows.compress(rows["time"] < closed) for rows in buffers.values()]
        stream = _in_order(join(np.empty(0, READING), *due))
        if (cut := self._bound(stream)) < len(stream):
            closed, self.more = int(stream["time"][cut]) // self._window * self._window, True
            stream = stream[:cut]
        for source, rows in buffers.items():
            self.state.buffers[source] = RowBuffer(rows.compress(rows["time"] >= closed))
        self.state.closed = closed
        return self._with_late(self._distinct(stream), closed)

    def _bound(self, stream: Rows) -> int:
        if not len(stream) or stream["time"][-1] - stream["time"][0] < _MAX_SPAN * self._window:
            return len(stream)
        gaps = np.diff(stream["time"] // self._window)
        rows = np.cumsum(np.where(gaps > self._max_gap + 1, 1, gaps))
        return 1 + int(rows.searchsorted(_MAX_SPAN, "right"))

    def _distinct(self, stream: Rows) -> Rows:
        new = starts(stream["time"]) | starts(stream["sensor"]) | starts(stream["value"])
        if new.all():
            return stream
        self.state.discards.duplicates += len(stream) - int(new.sum())
        return stream.compress(new)

    def _with_late(self, stream: Rows, closed: int) -> Rows:
        """Remember the stream's readings, and add a row for each late one that is new."""
        due = sorted(late for late in self.state.late if late.place < closed)
        self.state.late = [late for late in self.state.late if late.place >= closed]
        parts, start = [], 0
        for late in due:
            stop = int(stream["time"].searchsorted(late.place, "right"))
            parts.append(self._remember(stream[start:stop]))
            start, memory = stop, self._fingerprints[late.sensor]
            if memory.covers(late.time) and memory.holds(late.time, late.value):
                self.state.discards.duplicates += 1
                continue
            self.state.discards.refused.append(("late", _WHY["late"], late.origin))
            if memory.covers(late.time):
                rows = new_readings(
                    1,
                    time=late.place,
                    value=late.value,
                    position=LATE,
                    sensor=late.sensor,
                    bad=True,
                )
                parts.append(rows)
                memory.add(np.array([late.time]), rows["value"], rows["time"], self._pages)
        return join(*parts, self._remember(stream[start:]))

    def _remember(self, rows: Rows) -> Rows:
        for sensor, memory in enumerate(self._fingerprints):
            if len(times := rows["time"][own := rows["sensor"] == sensor]):
                memory.add(times, rows["value"][own], times, self._pages)
        return rows


def _in_order(rows: Rows) -> Rows:
    rows = rows.take(np.lexsort((rows["sensor"], rows["time"])))
    if (starts(rows["time"]) | starts(rows["sensor"])).all():
        return rows
    keys = [rows[name] for name in ("exposure", "bad", "value", "sensor", "time")]
    return rows.take(np.lexsort(keys))
