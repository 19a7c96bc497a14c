"""Reduces each sensor's readings in a window to the few numbers that fusion needs.

Every sum runs over one window in stream order, so it is the same to the last bit in any batch.
"""

from typing import NamedTuple

import numpy as np

from streamfuse.arrays import starts
from streamfuse.readings import Floats, Ints, Rows

SUMMARY = np.dtype(
    [
        ("window", "<i8"),
        ("mean", "<f8"),
        ("exposure", "<f8"),  # the mean exposure
        ("scatter", "<f8"),  # the sum of squares about the mean
        (
            "noise_squares",
            "<f8",
        ),  # estimates the noise variance times (count - 3), whatever the signal
        ("sampling_error", "<f8"),  # the mean's error variance, were the signal a unit random walk
        ("count", "<i4"),
        ("sensor", "<i4"),
    ]
)


class Series(NamedTuple):
    """One sensor's usable readings."""

    time: Ints
    value: Floats
    exposure: Floats


def summarise(series: dict[int, Series], window: int) -> Rows:
    """One SUMMARY row for each window and sensor, in that order: equations (2.1) to (2.3)."""
    if not series:
        return np.empty(0, SUMMARY)
    time, value, exposure = (
        np.concatenate(column) for column in zip(*series.values(), strict=True)
    )
    sensor = np.repeat(list(series), [len(own.time) for own in series.values()])
    windows, offset = np.divmod(time, window)
    new = starts(windows) | starts(sensor)
    first, row = np.flatnonzero(new), np.cumsum(new) - 1
    count = np.bincount(row)

    rows = np.empty(len(first), SUMMARY)
    rows["window"], rows["sensor"], rows["count"] = windows[first], sensor[first], count
    rows["mean"] = mean = np.bincount(row, value) / count
    rows["exposure"] = np.bincount(row, exposure) / count
    rows["scatter"] = np.bincount(row, np.square(value - mean[row]))
    # Successive steps share one reading's noise, but no part of a random walk; a trend cancels.
    steps = value[1:] - value[:-1]
    products = steps[:-2] * (steps[2:] - steps[1:-1]) * (row[3:] == row[:-3])
    rows["noise_squares"] = np.bincount(row[3:], products, len(first))
    # The Cramer-von Mises distance of the readings' times from an even spread.
    even = (np.arange(len(row)) - first[row] + 0.5) / count[row]
    uneven = np.bincount(row, np.square(offset / window - even))
    rows["sampling_error"] = (uneven + 1 / (12 * count)) / count
    return rows.take(np.lexsort((rows["sensor"], rows["window"])))
