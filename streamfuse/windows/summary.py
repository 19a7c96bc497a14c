"""Reduces each sensor's readings in a window to the few numbers that fusion needs.

Every sum runs over one window in stream order, so it is the same to the last bit in any batch.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from streamfuse.arrays import means_of_given, starts
from streamfuse.readings import COVARIATES, Floats, Ints, Rows

_FEWEST_FOR_LEAP = 8  # readings in a window, whose moves show what is usual there


@cache
def summary_dtype(covariates: int) -> "np.dtype[Any]":
    """One sensor in one window."""
    return np.dtype(
        [
            ("window", "<i8"),
            ("time", "<i8"),  # the mean time
            ("mean", "<f8"),
            ("exposure", "<f8"),  # the mean exposure
            ("scatter", "<f8"),  # the sum of squares about the mean
            ("noise_squares", "<f8"),  # the noise variance times (count - 3), whatever the signal
            (
                "sampling_error",
                "<f8",
            ),  # the mean's error variance, were the signal a unit random walk
            ("phase", "<f4"),  # the mean time, as a share of the window
            ("leap", "<f4", 3),  # equation (2.4): its size, the other moves' scatter, and its phase
            ("covariates", "<f4", (covariates,)),  # the means of those that are given, or NaN
            ("count", "<i4"),
            ("sensor", "<i4"),
        ]
    )


SUMMARY = summary_dtype(0)


class Series(NamedTuple):
    """Usable readings, in the order of their unit, their sensor and their time."""

    unit: Ints
    sensor: Ints
    rank: Ints  # orders them by unit and time, and is equal for simultaneous ones
    time: Ints
    value: Floats
    exposure: Floats
    covariates: Floats  # a column for each one that is configured

    def of_sensor(self, sensor: int) -> "Series":
        """In all the units."""
        own = (self.sensor == sensor).nonzero()[0]
        return Series._make(column[own] for column in self)


def covariates_of(readings: Rows, count: int) -> Floats:
    """The first `count` covariates, as columns."""
    columns = np.full((len(readings), count), np.nan)
    for index, name in enumerate(COVARIATES[:count]):
        if name in (readings.dtype.names or ()):
            columns[:, index] = readings[name]
    return columns


def summarise(series: Series, window: int, *, leaps: bool = False) -> tuple[Rows, Ints]:
    """A summary for each unit, window and sensor, in that order: equations (2.1) to (2.3).

    Also returns each one's unit. Without `leaps`, that column is 0.
    """
    unit, sensor, _, time, value, exposure, covariates = series
    if not len(time):
        return np.empty(0, summary_dtype(covariates.shape[1])), unit
    windows, offset = np.divmod(time, window)
    new = starts(windows) | starts(sensor) | starts(unit)
    first, row = np.flatnonzero(new), np.cumsum(new) - 1
    count = np.bincount(row)

    rows = np.empty(len(first), summary_dtype(covariates.shape[1]))
    rows["window"], rows["sensor"], rows["count"] = windows[first], sensor[first], count
    rows["mean"] = mean = np.bincount(row, value) / count
    rows["exposure"] = np.bincount(row, exposure) / count
    rows["phase"] = (elapsed := np.bincount(row, offset) / count) / window
    rows["time"] = rows["window"] * window + elapsed.astype(np.int64)
    if covariates.shape[1]:
        rows["covariates"] = means_of_given(covariates, 1.0, first)
    rows["scatter"] = np.bincount(row, np.square(value - mean[row]))
    # Successive steps share one reading's noise, but no part of a random walk; a trend cancels.
    steps = value[1:] - value[:-1]
    products = steps[:-2] * (steps[2:] - steps[1:-1]) * (row[3:] == row[:-3])
    rows["noise_squares"] = np.bincount(row[3:], products, len(first))
    # The Cramer-von Mises distance of the readings' times from an even spread.
    even = (np.arange(len(row)) - first[row] + 0.5) / count[row]
    uneven = np.bincount(row, np.square(offset / window - even))
    rows["sampling_error"] = (uneven + 1 / (12 * count)) / count
    rows["leap"] = _leaps(value, offset / window, row) if leaps else 0
    order = np.lexsort((rows["window"], unit[first]))
    return rows.take(order), unit[first[order]]


def _leaps(value: Floats, phase: Floats, row: Ints) -> Floats:
    """By row, the relative move between two readings that stands out most: equation (2.4)."""
    found, long = np.zeros((row[-1] + 1, 3)), np.bincount(row) >= _FEWEST_FOR_LEAP
    if not len(at := np.flatnonzero((row[1:] == row[:-1]) & long[row[1:]])):
        return found
    before, after, new = value[at], value[at + 1], starts(row[at])
    moves = 2 * (after - before) / np.maximum(np.abs(after) + np.abs(before), 1e-300)
    first, own = np.flatnonzero(new), np.cumsum(new) - 1
    others = np.bincount(own) - 1
    off = np.abs(moves - (np.bincount(own, moves) / (others + 1))[own])
    tops = np.flatnonzero(off == np.maximum.reduceat(off, first)[own])
    tops = tops[starts(own[tops])]
    moves -= ((np.bincount(own, moves) - moves[tops]) / others)[own]
    scatter = (np.bincount(own, np.abs(moves)) - np.abs(moves[tops])) / (others - 1)
    middle = (phase[at[tops]] + phase[at[tops] + 1]) / 2
    found[long] = np.column_stack((moves[tops], scatter * (np.pi / 2) ** 0.5, middle))
    return found
