"""Pairs two sensors that need not read at the same instants.

The readings that one sensor takes between two of the other's form a run. Its mean is paired with
the other sensor interpolated to the run's mean time, so a trend in the signal cancels. Both
directions are formed; which serves better depends on who reads more often, and on the noise.
"""

import msgspec
import numpy as np

from streamfuse.readings import Rows
from streamfuse.windows.summary import Series

PAIR = np.dtype(
    [
        ("window", "<i8"),  # of the reading that ended it
        ("count", "<f8"),  # of readings in the run
        ("interpolation_error", "<f8"),  # its variance, were the signal a unit random walk
        ("own", "<f8"),
        ("other", "<f8"),
        ("own_exposure", "<f8"),
        ("other_exposure", "<f8"),
    ]
)


class Pairing(msgspec.Struct):
    """One direction of pairing. The unfinished run is kept as sums, however long it grows."""

    previous: tuple[int, float, float] | None = None  # the other's last time, value and exposure
    sums: list[float] = msgspec.field(default_factory=lambda: [0.0] * 4)  # as `terms`, below

    def pairs(self, own: Series, other: Series, window: int) -> Rows:
        """The pairs that `other`'s new readings complete: equation (3.1).

        Both series cover the same windows.
        """
        if self.previous is None:
            if not len(other.time):
                return np.empty(0, PAIR)
            # A stand-in just before the first reading lets a simultaneous one be paired.
            self.previous = (
                int(other.time[0]) - 1,
                float(other.value[0]),
                float(other.exposure[0]),
            )
            own = Series._make(column[own.time.searchsorted(other.time[0]) :] for column in own)
        time, value, exposure = (
            np.concatenate(([first], rest))
            for first, rest in zip(self.previous, other, strict=True)
        )
        bracket = other.time.searchsorted(own.time)
        index = np.concatenate(([0], bracket))
        terms = (np.ones(len(bracket)), own.time - time[bracket], own.value, own.exposure)
        sums = np.array(
            [
                np.bincount(index, np.concatenate(([carried], term)), len(time))
                for carried, term in zip(self.sums, terms, strict=True)
            ]
        )
        self.previous = (int(time[-1]), float(value[-1]), float(exposure[-1]))
        self.sums = sums[:, -1].tolist()

        count, span = sums[0, :-1], time[1:] - time[:-1]
        left = np.flatnonzero(count)
        right, span, means = left + 1, span[left], sums[1:, left] / count[left]
        share = means[0] / span
        pairs = np.empty(len(left), PAIR)
        pairs["window"], pairs["count"] = time[right] // window, count[left]
        pairs["interpolation_error"] = share * (1 - share) * span / window
        pairs["own"], pairs["own_exposure"] = means[1:]
        pairs["other"] = value[right] + (1 - share) * (value[left] - value[right])
        pairs["other_exposure"] = exposure[right] + (1 - share) * (exposure[left] - exposure[right])
        return pairs
