"""Pairs two sensors that need not read at the same instants.

The readings that one sensor takes between two of the other's form a run. Its mean is paired with
the other sensor interpolated to the run's mean time, so a trend in the signal cancels. Both
directions are formed; which serves better depends on who reads more often, and on the noise.
"""

from typing import NamedTuple

import msgspec
import numpy as np

from streamfuse.readings import Floats, Ints
from streamfuse.windows.summary import Series


class Pairs(NamedTuple):
    """`own` and `other` have the columns value, exposure, and then the covariates."""

    start: Ints  # of the readings that a pair rests on
    time: Ints
    end: Ints
    readings: Floats  # in the run
    interpolation_error: Floats  # its variance, were the signal a unit random walk
    own: Floats
    other: Floats

    def between(self, start: int, stop: int) -> "Pairs":
        """Those that were completed from `start` to just before `stop`."""
        part = slice(*self.end.searchsorted([start, stop]))
        return Pairs._make(column[part] for column in self)


class Pairing(msgspec.Struct):
    """One direction of pairing. The unfinished run is kept as sums, however long it grows."""

    time: int | None = None  # of the other's last reading
    previous: list[float] = []  # that reading's columns
    sums: list[float] = []  # of 1, of the time since then, and of the run's columns

    def pairs(self, own: Series, other: Series, window: int) -> Pairs | None:
        """The pairs that `other`'s new readings complete: equation (3.1).

        Both series cover the same windows.
        """
        columns = np.column_stack(other[1:])
        width = columns.shape[1]
        if self.time is None:
            if not len(other.time):
                return None
            # A stand-in just before the first reading lets a simultaneous one be paired.
            self.time, self.previous = int(other.time[0]) - 1, columns[0].tolist()
            self.sums = [0.0] * (2 + width)
            own = Series._make(column[own.time.searchsorted(other.time[0]) :] for column in own)
        unknown = [np.nan] * width  # for covariates that have been added to the configuration
        time = np.concatenate(([self.time], other.time))
        columns = np.vstack(([(self.previous + unknown)[:width]], columns))
        bracket = other.time.searchsorted(own.time)
        index = np.concatenate(([0], bracket))
        terms = np.ones(len(bracket)), own.time - time[bracket], *own[1:3], *own.covariates.T
        sums = np.array(
            [
                np.bincount(index, np.concatenate(([carried], term)), len(time))
                for carried, term in zip(self.sums + unknown, terms, strict=False)
            ]
        )
        self.time = int(time[-1])
        self.previous = columns[-1].tolist()
        self.sums = sums[:, -1].tolist()

        left = np.flatnonzero(sums[0, :-1])
        if not len(left):
            return None
        count, right = sums[0, left], left + 1
        span, means = time[right] - time[left], sums[1:, left] / count
        share = means[0] / span
        moved = (1 - share)[:, None] * (columns[left] - columns[right])
        return Pairs(
            start=np.where(share < 1, time[left], time[right]),
            time=time[left] + means[0].astype(np.int64),
            end=time[right],
            readings=count,
            interpolation_error=share * (1 - share) * span / window,
            own=means[1:].T,
            other=columns[right] + np.where(share[:, None] < 1, moved, 0),
        )
