"""Pairs two sensors that need not read at the same instants.

The readings that one sensor takes between two of the other's form a run. Its mean is paired with
the other sensor interpolated to the run's mean time, so a trend in the signal cancels. Both
directions are formed; which serves better depends on who reads more often, and on the noise.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any

import msgspec
import numpy as np

from streamfuse.readings import END, Ints, Rows
from streamfuse.windows.summary import Series


class Pairing(msgspec.Struct, frozen=True):
    """One direction of a link. The unfinished run is kept as sums, however long it grows."""

    link: tuple[int, int]
    side: int  # whose readings form the runs
    time: int | None = None  # of the other's last reading
    previous: list[float] = []  # that reading's columns
    sums: list[float] = []  # of 1, of the time since then, and of the run's columns


@cache
def pair_dtype(covariates: int) -> "np.dtype[Any]":
    """Columns of two have an entry for each sensor of the link."""
    return np.dtype(
        [
            ("start", "<i8"),  # of the readings that a pair rests on
            ("time", "<i8"),
            ("end", "<i8"),
            ("interpolation_error", "<f8"),  # its variance, were the signal a unit random walk
            ("readings", "<f8", 2),
            ("columns", "<f8", (2, 2 + covariates)),  # the value, the exposure, the covariates
            ("sensor", "<i2", 2),
            ("side", "<i4"),
        ]
    )


def pair(
    before: Sequence[Pairing], own: Series, other: Series, window: int
) -> tuple[Rows, Ints, list[Pairing]]:
    """The pairs that `other`'s readings complete, their units, and the pairings after them.

    Equation (3.1). `before` has one direction of one link for each unit. Both series cover the
    same windows.
    """
    link, side, width = before[0].link, before[0].side, 2 + own.covariates.shape[1]
    unknown = [np.nan] * width  # for covariates that have been added to the configuration
    # The other's readings, with each unit's last earlier one in front of its new ones.
    counts = np.bincount(other.unit, minlength=len(before))
    lasts = (counts + 1).cumsum() - 1
    carried, new = lasts - counts, np.arange(len(other.time)) + other.unit + 1
    time, columns = np.empty(lasts[-1] + 1, np.int64), np.empty((lasts[-1] + 1, width))
    time[carried] = [END if each.time is None else each.time for each in before]
    columns[carried] = [(each.previous + unknown)[:width] for each in before]
    time[new], columns[new] = other.time, np.column_stack(other[4:])
    # A stand-in just before the very first reading lets a simultaneous one be paired.
    firsts = carried[(time[carried] == END) & (counts > 0)]
    time[firsts], columns[firsts] = time[firsts + 1] - 1, columns[firsts + 1]

    bracket = other.rank.searchsorted(own.rank) + own.unit
    kept = (own.time > time[bracket]).nonzero()[0]
    bracket, none = bracket[kept], [0.0] * (2 + width)
    earlier = np.array([((each.sums or none) + unknown)[: 2 + width] for each in before])
    terms = [np.ones(len(kept)), own.time[kept] - time[bracket], own.value[kept]]
    terms += [own.exposure[kept], *own.covariates[kept].T]
    index = np.concatenate((carried, bracket))
    sums = np.array(
        [
            np.bincount(index, np.concatenate(both), len(time))
            for both in zip(earlier.T, terms, strict=True)
        ]
    )
    states = time[lasts].tolist(), columns[lasts].tolist(), sums[:, lasts].T.tolist()
    after = [
        Pairing(link, side) if state[0] == END else Pairing(link, side, *state)
        for state in zip(*states, strict=True)
    ]

    sums[0, lasts] = 0
    left = sums[0].nonzero()[0]
    count, right = sums[0, left], left + 1
    span, means = time[right] - time[left], sums[1:, left] / count
    share = means[0] / span
    moved = (1 - share)[:, None] * (columns[left] - columns[right])
    pairs = np.empty(len(left), pair_dtype(width - 2))
    pairs["start"], pairs["end"] = np.where(share < 1, time[left], time[right]), time[right]
    pairs["time"] = time[left] + means[0].astype(np.int64)
    pairs["interpolation_error"] = share * (1 - share) * span / window
    pairs["readings"][:, side], pairs["readings"][:, 1 - side] = count, 1
    pairs["columns"][:, side] = means[1:].T
    pairs["columns"][:, 1 - side] = columns[right] + np.where(share[:, None] < 1, moved, 0)
    pairs["sensor"], pairs["side"] = link, side
    return pairs, lasts.searchsorted(left), after
