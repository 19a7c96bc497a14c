"""Follows the event time of one unit on one source, and sorts out late and wild readings.

A verdict depends on the source's own order, never on how it was batched. One wild time moves
nothing: a jump waits in quarantine until the readings after it, or other sources, agree.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import msgspec
import numpy as np

from streamfuse.arrays import join
from streamfuse.readings import READING, SECOND, Ints, Rows
from streamfuse.results import Reason

Origin = tuple[str, bytes]  # where a reading came from, and its original bytes

MAX_PER_WINDOW = 1_000_000  # on one source: 40 MB of buffer, or 277 Hz in one-hour windows
_VOTERS = 5  # the readings after a jump that vote on it
_MAJORITY = 3  # so up to three wild times in a row are caught
_DECADE = 3650 * 86_400 * SECOND  # a time this far before its neighbours is in a wrong unit
_MANY_WINDOWS = 100  # likewise, where windows are months long
_CHUNK = 8192  # bounds the work that each wild time causes to be redone
_FEW = 32  # below this many readings, a Python loop beats numpy's overhead


class Timing(NamedTuple):
    """What the watermark needs to know of its unit."""

    window: int
    grace: int
    closed: int  # windows before this time have been released

    @property
    def free_step(self) -> int:
        """The longest step of the clock that needs no corroboration."""
        return 2 * self.window + self.grace

    @property
    def absurd(self) -> int:
        """The distance between neighbouring times at which one must be in a wrong unit."""
        return max(_DECADE, _MANY_WINDOWS * self.window)

    def contradicts(self, time: int, jump: int, clock: int | None) -> bool:
        """Whether a later reading carries on from `clock` as if the jump had not happened."""
        returns = time < jump - self.free_step
        if clock is None:
            return returns or time > jump + self.absurd
        return returns and time >= clock - self.free_step


@dataclass
class Admitted:
    """What the watermark made of some readings."""

    on_time: list[Rows] = field(default_factory=list)
    late: list[tuple[np.void, int, Origin]] = field(default_factory=list)  # with the clock then
    refused: list[tuple[Reason, Origin]] = field(default_factory=list)


class Watermark(msgspec.Struct):
    """The state of one source."""

    clock: int | None = None  # the latest time accepted
    strides: list[int] = []  # the clock's last two steps
    count: int = 0  # readings since the clock entered its window
    quarantine: Rows = msgspec.field(default_factory=lambda: np.empty(0, READING))
    origins: list[Origin] = []  # of the quarantined readings

    def admit(self, rows: Rows, origin: Callable[[np.void], Origin], timing: Timing) -> Admitted:
        """Judge the source's next readings."""
        if len(rows) < _FEW and self._continues(rows["time"].tolist(), timing):
            return Admitted([rows])
        admitted = Admitted()
        for start in range(0, len(rows), _CHUNK):
            self._judge(rows[start : start + _CHUNK], origin, timing, admitted)
        return admitted

    def overtaken(self, frontier: int, timing: Timing) -> Admitted:
        """Empty the quarantine as far as `frontier`, a time that other sources vouch for."""
        admitted = Admitted()
        while self.origins:
            head, *rest = self.quarantine["time"].tolist()
            passed = (time for time in rest if time <= frontier)
            if head > frontier and not any(timing.contradicts(t, head, self.clock) for t in passed):
                break
            self._judge(self.quarantine[:0], None, timing, admitted, trust_head=head <= frontier)
        return admitted

    def _continues(self, times: list[int], timing: Timing) -> bool:
        """The cheap path of a live stream: readings in order, with no jump."""
        clock, strides, count = self.clock, self.strides, self.count
        if clock is None or self.origins or count + len(times) > MAX_PER_WINDOW:
            return False
        for time in times:
            if not 0 <= time - clock <= timing.free_step or time < timing.closed:
                return False
            count = count + 1 if time // timing.window == clock // timing.window else 1
            if time > clock:
                clock, strides = time, [*strides[-1:], time - clock]
        self.clock, self.strides, self.count = clock, strides, count
        return True

    def _judge(
        self,
        rows: Rows,
        origin: Callable[[np.void], Origin] | None,
        timing: Timing,
        admitted: Admitted,
        trust_head: bool | None = None,
    ) -> None:
        rows, known, start = join(self.quarantine, rows), self.origins, 0

        def locate(offset: int) -> Origin:
            if start + offset < len(known):
                return known[start + offset]
            assert origin is not None
            return origin(rows[start + offset])

        while start < len(rows):
            count, wild = self._scan(rows["time"][start:], timing, trust_head)
            if count:
                self._accept(rows[start : start + count], locate, timing, admitted)
            start, trust_head = start + count, None
            if not wild:
                break
            admitted.refused.append(("wild_time", locate(0)))
            start += 1
        self.origins = [locate(offset) for offset in range(len(rows) - start)]
        self.quarantine = rows[start:].copy()

    def _clocks(self, times: Ints) -> Ints:
        """The clock before the first reading, and after each."""
        start = times[0] if self.clock is None else self.clock
        return np.maximum.accumulate(np.concatenate(([start], times)))

    def _scan(self, times: Ints, timing: Timing, trust_head: bool | None) -> tuple[int, bool]:
        """How many readings come before the first wild or undecided jump, and if it is wild."""
        if trust_head is False:
            return 0, True
        clocks = self._clocks(times)
        steps = np.diff(clocks)
        jumps = steps > timing.free_step
        jumps[0] = (jumps[0] or self.clock is None) and not trust_head
        if not jumps.any():
            return len(times), False
        moved = np.flatnonzero(steps)
        strides = self.strides + steps[moved].tolist()
        for index in np.flatnonzero(jumps).tolist():
            before = len(self.strides) + int(moved.searchsorted(index))
            if before >= 2 and steps[index] <= 2 * min(strides[before - 2 : before]):
                continue  # this source is simply slow
            jump, *voters = times[index : index + 1 + _VOTERS].tolist()
            clock = int(clocks[index]) if index else self.clock
            agree = against = 0
            for time in voters:
                if timing.contradicts(time, jump, clock):
                    against += 1
                elif time >= jump - timing.free_step:
                    agree += 1
                if _MAJORITY in (agree, against):
                    break
            else:
                if len(voters) < _VOTERS:
                    return index, False
            if against > agree:
                return index, True
        return len(times), False

    def _accept(
        self, rows: Rows, locate: Callable[[int], Origin], timing: Timing, admitted: Admitted
    ) -> None:
        times, (window, grace, closed) = rows["time"], timing
        clocks = self._clocks(times)
        steps, windows = np.diff(clocks), clocks // window
        late = drop = (times // window < (clocks[1:] - grace) // window) | (times < closed)
        if self.count + len(rows) > MAX_PER_WINDOW:
            full = self.count + np.arange(len(rows)) >= MAX_PER_WINDOW
            excess = full & (windows[1:] == windows[0]) & ~late
            admitted.refused += [("limit", locate(i)) for i in np.flatnonzero(excess).tolist()]
            drop = late | excess
        for index in np.flatnonzero(late).tolist():
            if clocks[index] - times[index] > timing.absurd:
                admitted.refused.append(("wild_time", locate(index)))
            else:
                admitted.late.append((rows[index], max(int(clocks[index]), closed), locate(index)))
        admitted.on_time.append(rows.compress(~drop) if drop.any() else rows)
        carried = self.count if windows[-1] == windows[0] else 0
        self.count = carried + len(rows) - int(windows[1:].searchsorted(windows[-1]))
        self.clock = int(clocks[-1])
        self.strides = (self.strides + steps[steps > 0][-2:].tolist())[-2:]
