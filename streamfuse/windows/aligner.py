"""Merges one unit's sources into a single stream of whole windows.

The stream is ordered by time, sensor and value, holds no redelivery, and is the same however the
sources were interleaved, as long as a source with unread messages is named as behind.
"""

from collections import Counter
from collections.abc import Callable, Mapping

import msgspec
import numpy as np

from streamfuse.arrays import join, starts
from streamfuse.readings import READING, Rows
from streamfuse.results import Reason
from streamfuse.windows.gate import MAX_PER_WINDOW, Gate, Origin, Timing, Verdicts
from streamfuse.windows.redelivery import Memory

Behind = Mapping[str, int]  # sources with unread messages, and a time that each is known to be past
LATE = -1  # the position of a stream row that stands in for a late reading's exposure
_MAX_LATE = 1_000  # late readings that count for exposure, of those that come in one window
_MAX_SPAN = 100_000  # windows in one release: gaps become rows, and those take memory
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

    gates: dict[str, Gate] = {}
    buffers: dict[str, bytearray] = {}  # READING rows by source, as bytes for cheap appends
    late: list[_Late] = []
    discards: Discards = msgspec.field(default_factory=Discards)
    closed: int = -END  # the stream is complete before this time


class Aligner:
    """Turns pushes from any number of sources into releases of closed windows."""

    def __init__(
        self, state: OpenWindows, memories: list[Memory], window: int, grace: int, max_gap: int
    ) -> None:
        self.state, self._memories = state, memories
        self._window, self._grace, self._max_gap = window, grace, max_gap
        self._pages = max(1, _PAGES // len(memories))
        self.more = False  # whether the last release stopped short, to bound its size

    def push(self, rows: Rows, source: str, origin: Callable[[np.void], Origin]) -> None:
        """Take a source's next readings."""
        gate = self.state.gates.get(source) or self.state.gates.setdefault(source, Gate())
        self._file(source, gate.admit(rows, origin, self._timing()))

    def clock(self) -> int | None:
        """The latest time that any source has reached."""
        clocks = [gate.clock for gate in self.state.gates.values() if gate.clock is not None]
        return max(clocks, default=None)

    def size(self) -> int:
        """How many readings wait for their windows to close."""
        return sum(map(len, self.state.buffers.values())) // READING.itemsize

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
            self._overtake(clock + max(clock - began, 1_000 * self._window))
        for gate in self.state.gates.values():
            self.state.discards.refused += [
                ("wild_time", _WHY["wild_time"], o) for o in gate.origins
            ]
            gate.quarantine, gate.origins = gate.quarantine[:0], []
        return self._close(END)

    def peek(self) -> Rows:
        """The readings of the open windows, in order, leaving them in place."""
        parts = [np.frombuffer(bytes(buffer), READING) for buffer in self.state.buffers.values()]
        if self.clock() is None:
            parts = [gate.quarantine[:1] for gate in self.state.gates.values()]
        return _in_order(join(np.empty(0, READING), *parts))

    def _frontier(self, behind: Behind) -> int:
        clocks = map(self._clock_of, self.state.gates)
        return min([max(clocks, default=-END), *(time for time, _ in self._reached(behind))])

    def _reached(self, behind: Behind) -> list[tuple[int, str]]:
        return [(max(self._clock_of(source), past), source) for source, past in behind.items()]

    def _closed_by(self, frontier: int) -> int:
        return (frontier - self._grace) // self._window * self._window

    def _timing(self) -> Timing:
        return Timing(self._window, self._grace, self.state.closed)

    def _clock_of(self, source: str) -> int:
        gate = self.state.gates.get(source)
        return -END if gate is None or gate.clock is None else gate.clock

    def _overtake(self, frontier: int) -> None:
        for source, gate in self.state.gates.items():
            if gate.origins:
                self._file(source, gate.overtaken(frontier, self._timing()))

    def _file(self, source: str, verdicts: Verdicts) -> None:
        buffer = self.state.buffers.setdefault(source, bytearray())
        for rows in verdicts.on_time:
            buffer += rows.tobytes()
        for reason, origin in verdicts.refused:
            self.state.discards.refused.append((reason, _WHY[reason], origin))
        if not verdicts.late:
            return
        kept = Counter(late.place // self._window for late in self.state.late)
        for row, place, origin in verdicts.late:
            kept[place // self._window] += 1
            late = _Late(place, int(row["sensor"]), int(row["time"]), float(row["value"]), origin)
            if kept[place // self._window] <= _MAX_LATE:
                self.state.late.append(late)
            else:
                self.state.discards.refused.append(("late", _WHY["late"], origin))

    def _close(self, closed: int) -> Rows:
        buffers = {
            source: np.frombuffer(buffer, READING) for source, buffer in self.state.buffers.items()
        }
        due = [rows.compress(rows["time"] < closed) for rows in buffers.values()]
        stream = _in_order(join(np.empty(0, READING), *due))
        if (cut := self._bound(stream)) < len(stream):
            closed, self.more = int(stream["time"][cut]) // self._window * self._window, True
            stream = stream[:cut]
        for source, rows in buffers.items():
            self.state.buffers[source] = bytearray(rows.compress(rows["time"] >= closed).data)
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
            start, memory = stop, self._memories[late.sensor]
            if memory.covers(late.time) and memory.holds(late.time, late.value):
                self.state.discards.duplicates += 1
                continue
            self.state.discards.refused.append(("late", _WHY["late"], late.origin))
            if memory.covers(late.time):
                row = (late.place, late.value, np.nan, LATE, 0, late.sensor, True)
                parts.append(rows := np.array([row], READING))
                memory.add(np.array([late.time]), rows["value"], rows["time"], self._pages)
        return join(*parts, self._remember(stream[start:]))

    def _remember(self, rows: Rows) -> Rows:
        for sensor, memory in enumerate(self._memories):
            if len(times := rows["time"][own := rows["sensor"] == sensor]):
                memory.add(times, rows["value"][own], times, self._pages)
        return rows


def _in_order(rows: Rows) -> Rows:
    rows = rows.take(np.lexsort((rows["sensor"], rows["time"])))
    if (starts(rows["time"]) | starts(rows["sensor"])).all():
        return rows
    keys = [rows[name] for name in ("exposure", "bad", "value", "sensor", "time")]
    return rows.take(np.lexsort(keys))
