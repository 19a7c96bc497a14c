"""A sensor's sudden moves. The ratio says that one of two stepped; these say which, and when."""

import math

import msgspec
import numpy as np
from scipy.special import ndtr

from streamfuse.readings import Floats, Ints

_NOTABLE = 2.2  # standard deviations; a smaller move is no evidence for a step worth finding
_LARGEST = 1e60  # keeps the squares of moves from a level of 0 finite
_STALE = 256  # windows of silence, after which no step is sought among a sensor's moves
_GAP = 4  # times the usual standard deviation of a move
_MOST = 24  # that are kept: by chance alone, those of about 400 windows
_PLACES = np.array([0, 0.25, 0.5, 0.75, 1])  # the share of a window that follows a step in it
_SURE = 0.9  # the probability from which a step is placed at one move
_TAILS = 8  # degrees of freedom of the signal's increments, which are seldom Gaussian


class Jump(msgspec.Struct, frozen=True):
    """The relative moves into one window and out of it."""

    time: int
    into: float
    out: float
    std: float  # of one such move


class Jumps(msgspec.Struct):
    """The latest notable moves of one sensor."""

    latest: list[Jump] = []
    since: int | None = None  # from when the list is complete
    std: float = math.inf  # of a move over two windows, lately

    def add(self, times: Ints, moves: Floats, stds: Floats) -> None:
        """Take successive windows. `moves` and `stds` lead from each to the next."""
        if len(times) < 3:
            return
        moves, stds = np.clip([moves, stds], -_LARGEST, _LARGEST)
        z = moves / stds
        largest = np.max(np.abs([z[:-1], z[1:], (z[:-1] + z[1:]) / 2**0.5]), axis=0)
        # Across a gap, a move may hide a step however ordinary it looks.
        largest[np.maximum(stds[:-1], stds[1:]) > _GAP * min(self.std, np.median(stds))] = np.inf
        self.latest += [
            Jump(
                int(times[i + 1]),
                float(moves[i]),
                float(moves[i + 1]),
                float(stds[i : i + 2].max()),
            )
            for i in np.flatnonzero(largest > _NOTABLE).tolist()
        ]
        self.since = int(times[0]) if self.since is None else self.since
        if len(self.latest) > _MOST:
            self.since, self.latest = self.latest[-_MOST - 1].time, self.latest[-_MOST:]
        self.std = 2**0.5 * float(np.sqrt(np.mean(np.square(stds))))

    def forget(self, now: int, window: int) -> None:
        """For a sensor that has not read in the last block."""
        if self.latest and self.latest[-1].time < now - _STALE * window:
            self.since, self.latest = self.latest[-1].time, []

    def evidence(self, start: int, end: int, size: float, window: int) -> tuple[float, int | None]:
        """The log odds that a step of this size lies between two times: equation (7.3).

        If one move accounts for them, also the start of the window's length in which it lies.
        """
        if self.since is None or start < self.since:
            return 0.0, None
        odds = {}
        for jump in self.latest:
            if start - window <= jump.time <= end + window:
                left = (jump.into - _PLACES * size) ** 2 + (jump.out - (1 - _PLACES) * size) ** 2
                spread = _TAILS * jump.std**2
                ratios = ((spread + jump.into**2 + jump.out**2) / (spread + left)) ** (
                    _TAILS / 2 + 1
                )
                begins = jump.time - int(_PLACES @ ratios / ratios.sum() * window)
                odds[begins] = float(ratios.mean()) / ((end - start) / window + 1)
        total = sum(odds.values()) + float(ndtr(_NOTABLE - abs(size) / self.std))
        best = max(odds, key=odds.__getitem__, default=None)
        near = sum(each for time, each in odds.items() if best and abs(time - best) <= window)
        return math.log(max(total, 1e-300)), best if total > 1 and near > _SURE * total else None
