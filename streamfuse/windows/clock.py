"""The event time of one unit on one source, and how far it may be believed.

A step that breaks the source's rhythm, or goes past what other sources vouch for, may be a small
error of the clock, so for a while windows wait that much longer. A clock may also lead the time at
which its readings arrive.
"""

from collections.abc import Callable

import msgspec
import numpy as np

from streamfuse.readings import END, SECOND, Ints
from streamfuse.windows.bursts import BURST, Timing

_MINUTE = 60 * SECOND


def tolerance(timing: Timing) -> int:
    """How far a reading's time may be from that of its arrival, and still be the present."""
    return max(timing.free_step, _MINUTE)


def outruns(first: tuple[int, int], last: tuple[int, int], timing: Timing) -> bool:
    """Whether two readings, each a time and its arrival, show fast time, as in a simulation."""
    return last[0] - first[0] > 2 * (last[1] - first[1]) + tolerance(timing)


class Clock(msgspec.Struct):
    """Times are those of accepted readings."""

    time: int | None = None  # the latest
    strides: list[int] = []  # its last two steps
    discount: int = 0  # the largest irregular step of late
    steady: int = 0  # steps since the last irregular one
    doubt: int = 0  # how far it got past what vouched for its last jump, and
    doubted: int = 0  # for how many more steps that counts
    lead: int = 0  # of `time` over its arrival, if that is more than the grace
    ahead_since: tuple[int, int] | None = None  # the time and the arrival at which that began

    def running(self, times: Ints) -> Ints:
        """The time before the first of these readings, and after each."""
        start = times[0] if self.time is None else self.time
        return np.maximum.accumulate(np.concatenate(([start], times)))

    def history(self, steps: Ints) -> tuple[Ints, Ints, Ints]:
        """Which of these steps move the clock, and the two strides before each; 0 if unknown."""
        moved = np.flatnonzero(steps)
        strides = np.concatenate(([0, 0, *self.strides][-2:], steps[moved]))
        return moved, strides[1:-1], strides[:-2]

    def follow(self, times: list[int], timing: Timing) -> bool:
        """The cheap path of `advance`, for a few readings in order and in rhythm."""
        if (time := self.time) is None:
            return False
        before, last = [END, END, *self.strides][-2:]
        free, grace, steps = timing.free_step, timing.grace, 0
        for following in times:
            if step := following - time:
                if not 0 < step <= free or (step > grace and 2 * step > 3 * min(before, last)):
                    return False
                time, before, last, steps = following, last, step, steps + 1
        self._outlast(steps)
        self.time, self.strides = time, [each for each in (before, last) if each < END]
        self.steady = min(self.steady + steps, BURST + 1)
        self.discount *= self.steady <= BURST
        return True

    def advance(self, clocks: Ints, timing: Timing) -> Ints:
        """Move on as `running` gave it. Returns the discount after each reading."""
        steps = np.diff(clocks)
        moved, last, before = self.history(steps)
        own, usual = steps[moved], np.where(before, np.minimum(last, before), last)
        # A shift that is just too small to be contradicted comes on top of a few strides.
        largest = timing.free_step + np.minimum(4 * usual, timing.free_step)
        uneven = (own > timing.grace) & (own <= largest) & (2 * own > 3 * usual)
        irregular = np.flatnonzero(uneven & (usual > 0))
        # Index 0 stands for the steps so far. A discount lasts as long as irregular steps recur.
        marks = np.append(-self.steady, irregular + 1)
        sizes, discounts = np.append(self.discount, own[irregular]), np.zeros(len(own) + 1, int)
        discounts[np.maximum(marks, 0)] = sizes
        for run in np.split(marks, np.flatnonzero(np.diff(marks) > BURST + 1) + 1):
            span = slice(max(run[0], 0), run[-1] + BURST + 1)
            discounts[span] = np.maximum.accumulate(discounts[span])
        self._outlast(len(own))
        self.time, self.strides = int(clocks[-1]), (self.strides + own[-2:].tolist())[-2:]
        self.discount, self.steady = int(discounts[-1]), min(len(own) - int(marks[-1]), BURST + 1)
        return np.asarray(discounts[np.cumsum(steps > 0)])

    def distrust(self, excess: int, timing: Timing) -> None:
        """Note how far a jump got past what vouched for it. Its last reading may be a step old."""
        self.doubt = excess + min(max([self.discount, *self.strides]), timing.free_step)
        self.doubted = BURST

    def arrived(self, arrival: int, first: Callable[[], tuple[int, int]], timing: Timing) -> None:
        """Note when the latest reading arrived. `first` gives the same for its batch's first."""
        lead = (self.time or 0) - arrival
        if lead <= timing.grace:
            self.lead, self.ahead_since = 0, None
            return
        if self.ahead_since is None:
            time, then = first()
            self.ahead_since = max(time, then), then
        self.lead = lead

    def is_fast(self, timing: Timing) -> bool:
        """Whether it is ahead because it runs fast, and not because it was set wrong."""
        time = self.time or 0
        return bool(
            self.ahead_since and outruns(self.ahead_since, (time, time - self.lead), timing)
        )

    def _outlast(self, steps: int) -> None:
        self.doubted = max(self.doubted - steps, 0)
        self.doubt *= self.doubted > 0
