"""A sensor's sudden moves. The ratio says that one of two stepped; these say which, and when."""

import math
from operator import attrgetter
from statistics import median

import msgspec
import numpy as np

from streamfuse.calibration.record.periods import Place
from streamfuse.compiled import INFINITY, Bool, Int, erfc
from streamfuse.readings import Rows

_NOTABLE: float = 2.2  # standard deviations; a smaller move is no evidence for a step worth finding
_LARGEST = 1e60  # keeps the squares of moves from a level of 0 finite
_GRADUAL = 0.005  # the share of steps that take several windows, and so leave no jump
_STALE = 256  # windows of silence, after which no step is sought among a sensor's moves
_GAP = 4  # times the usual standard deviation of a move
_MOST = 24  # that are kept: by chance alone, those of about 400 windows
_PLACES: Int = 5  # in a window, evenly from its start to its end, at which a step is tried
_SHARPEST = 0.05  # of a leap: its scatter at least, since the step is only estimated
_LIKELY = 0.02  # the probability from which a move is kept as a place of the step
_BLIND = 0.5  # the scatter of relative moves, as in the dark, at which they show no step
TAILS = 20  # degrees of freedom: real signals, wander and drift have fits that pass for steps


class Jump(msgspec.Struct, frozen=True):
    """The relative moves into one window and out of it, or a leap between two readings."""

    time: int
    into: float
    out: float
    std: float  # of one such move
    windows: float = 1.0  # that it stands for: less for a leap, more for a gap or a night

    @property
    def is_leap(self) -> bool:
        """Whether it lies between two readings."""
        return self.windows < 1

    @property
    def size(self) -> float:
        """The largest step that it may show."""
        into: float = self.into
        out: float = self.out
        larger = into if abs(into) >= abs(out) else out
        return larger if abs(larger) >= abs(into + out) else into + out


class Jumps(msgspec.Struct):
    """The latest notable moves of one sensor."""

    latest: list[Jump] = []
    since: int | None = None  # from when the list is complete
    std: float = math.inf  # of a move over two windows, lately

    def add_leaps(self, rows: Rows, window: int) -> None:
        """Take the sensor's new summaries, before `add` takes their moves."""
        size, std, phase = rows["leap"].T.astype(float)
        std = np.maximum(std, _SHARPEST * np.abs(size))
        times = rows["window"] * window + (phase * window).astype(np.int64)
        notable = np.abs(size) > (np.sqrt(2 * np.log(rows["count"])) + _NOTABLE) * std
        self.latest += [
            Jump(int(times[i]), float(size[i]), 0.0, float(std[i]), 1 / int(rows["count"][i]))
            for i in np.flatnonzero(notable).tolist()
        ]

    def add(self, times: list[int], moves: list[float], stds: list[float], window: int) -> None:
        """Take successive windows. `moves` and `stds` lead from each to the next."""
        if len(times) < 3:
            return
        if max(*stds, *map(abs, moves)) > _LARGEST:
            moves, stds = np.clip([moves, stds], -_LARGEST, _LARGEST).tolist()
        # Across a gap, a move may hide a step however ordinary it looks.
        gap: float = _GAP * min(self.std, median(stds))
        for i in range(len(moves) - 1):
            into: float = moves[i] / stds[i]
            out: float = moves[i + 1] / stds[i + 1]
            std: float = max(stds[i], stds[i + 1])
            if std <= gap and max(abs(into), abs(out), abs(into + out) / 2**0.5) <= _NOTABLE:
                continue
            windows = max((times[i + 2] - times[i]) / (2 * window), 1)
            jump = Jump(times[i + 1], moves[i], moves[i + 1], std, windows)
            if std > _BLIND:  # one entry for a whole night, which would crowd out the others
                dark = [each for each in self.latest if each.time == times[i] and each.std > _BLIND]
                self.latest = [each for each in self.latest if each not in dark]
                jump = Jump(jump.time, 0.0, 0.0, std, windows + sum(each.windows for each in dark))
            self.latest.append(jump)
        self.since = times[0] if self.since is None else self.since
        self.latest.sort(key=attrgetter("time"))
        if len(self.latest) > _MOST:
            self.since, self.latest = self.latest[-_MOST - 1].time, self.latest[-_MOST:]
        self.std = math.hypot(*stds) * (2 / len(stds)) ** 0.5

    def forget(self, now: int, window: int) -> None:
        """For a sensor that has not read in the last block."""
        if self.latest and self.latest[-1].time < now - _STALE * window:
            self.since, self.latest = self.latest[-1].time, []

    def evidence(self, start: Int, end: Int, size: float, window: Int) -> tuple[float, list[Place]]:
        """The log odds that a step of this size lies between two times, and where: (7.4)."""
        if self.since is None or start < self.since:
            return 0.0, []
        places, total = [], _GRADUAL + erfc((abs(size) / self.std - _NOTABLE) / 2**0.5) / 2
        tails: float = TAILS
        for jump in self.latest:
            time: Int = jump.time
            if not start - 2 * window <= time <= end + 2 * window:
                continue
            into: float = jump.into
            out: float = jump.out
            leap: Bool = jump.is_leap
            spread: float = tails * jump.std**2
            tried, ratios, after, least = 1 if leap else _PLACES, 0.0, 0.0, INFINITY
            for place in range(tried):
                share = 1 - place / (_PLACES - 1)  # of the window, that follows the step
                left = (into - share * size) ** 2 + (out - (1 - share) * size) ** 2
                ratio = ((spread + into**2 + out**2) / (spread + left)) ** (tails / 2 + 1)
                ratios, after, least = ratios + ratio, after + share * ratio, min(least, left)
            begins = time - int((0.5 if leap else after / ratios) * window)
            if not start - window <= begins <= end:  # the bins on either side rule it out
                continue
            odds = ratios / tried * min(jump.windows / ((end - start) / window + 1), 1)
            # Clouds make such moves too, so one that spans no gap counts only if they are rare.
            density = (1 + least / spread) ** (-(tails + 1) / 2) / (math.tau**0.5 * jump.std)
            if jump.std < _GAP * self.std and (rate := self._rate(jump, window)):
                odds = min(odds, density / (rate * (end - start + window)))
            total += odds
            if jump.std <= _BLIND:
                places.append((begins, begins + window, odds))
        likely = [
            Place(a, b, float(odds / total)) for a, b, odds in places if odds > _LIKELY * total
        ]
        return math.log(max(total, 1e-300)), likely if total > 1 else []

    def _rate(self, jump: Jump, window: int) -> float:
        """Of such moves at other times, for each microsecond and unit of size."""
        size: float = jump.size
        leap: Bool = jump.is_leap
        time: Int = jump.time
        sign, size, alike = -1.0 if size < 0 else 1.0, abs(size), 0
        # Leaps come in all sizes. Ordinary moves thin out too fast for smaller ones to count.
        least: float = size / 2 if leap else max(size / 2, size - jump.std)
        for each in self.latest:
            if (each.windows < 1) == leap and abs(each.time - time) > 2 * window:
                alike += 1 if least < sign * each.size < 2 * size else 0
        if not alike:
            return 0.0
        return float(alike / ((2 * size - least) * (self.latest[-1].time - (self.since or 0))))
