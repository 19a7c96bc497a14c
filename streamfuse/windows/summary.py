"""Reduces each sensor's readings in a window to the few numbers that fusion needs.

Every sum runs over one window in stream order, so it is the same to the last bit in any batch.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamfuse.compiled import (
    NAN,
    Bools,
    Int,
    Longs,
    Matrix,
    OutLongs,
    OutSingleMatrix,
    OutSingles,
    OutVector,
    OutWords,
    Shorts,
    Vector,
    isnan,
    local,
)
from streamfuse.readings import COVARIATES, Floats, Ints, Mask, Rows

_FEWEST_FOR_LEAP: Int = 8  # readings in a window, whose moves show what is usual there


@cache
def summary_dtype(covariates: Int) -> "np.dtype[Any]":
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


class Judged(NamedTuple):
    """Whole windows of a unit's readings, in the order of time."""

    sensor: NDArray[np.int16]
    time: Ints
    value: Floats
    exposure: Floats
    covariates: Floats  # a column for each one that is configured
    outlier: Mask  # these are left out


def covariates_of(readings: Rows, count: Int) -> Floats:
    """The first `count` covariates, as columns."""
    columns = np.empty((len(readings), count))
    for index, name in enumerate(COVARIATES[:count]):
        columns[:, index] = readings[name] if name in (readings.dtype.names or ()) else np.nan
    return columns


def summarise(readings: Judged, window: Int, *, leaps: bool = False) -> Rows:
    """A summary for each window and sensor, in that order: equations (2.1) to (2.3).

    Without `leaps`, that column is 0.
    """
    sensors: Shorts = readings.sensor
    times: Longs = readings.time
    values: Vector = readings.value
    exposures: Vector = readings.exposure
    covariates: Matrix = readings.covariates
    order: OutLongs = np.empty(len(times), np.int64)
    edges: OutLongs = np.empty(len(times) + 1, np.int64)
    total = _group(sensors, times, readings.outlier, window, order, edges)

    rows = np.zeros(total, summary_dtype(covariates.shape[1]))
    windows: OutLongs = rows["window"]
    mean_times: OutLongs = rows["time"]
    means: OutVector = rows["mean"]
    mean_exposures: OutVector = rows["exposure"]
    scatters: OutVector = rows["scatter"]
    noise_squares: OutVector = rows["noise_squares"]
    sampling_errors: OutVector = rows["sampling_error"]
    phases: OutSingles = rows["phase"]
    largest_leaps: OutSingleMatrix = rows["leap"]
    mean_covariates: OutSingleMatrix = rows["covariates"]
    counts: OutWords = rows["count"]
    owners: OutWords = rows["sensor"]
    for row in range(total):
        own: Longs = order[edges[row] : edges[row + 1]]
        count = len(own)
        windows[row], owners[row], counts[row] = times[own[0]] // window, sensors[own[0]], count
        start, mean, exposure, elapsed = windows[row] * window, 0.0, 0.0, 0.0
        for index in range(count):
            mean += values[own[index]]
            exposure += exposures[own[index]]
            elapsed += times[own[index]] - start
        mean, elapsed = mean / count, elapsed / count
        means[row], mean_exposures[row], phases[row] = mean, exposure / count, elapsed / window
        whole: Int = int(elapsed)
        mean_times[row] = start + whole

        scatter, products, uneven = 0.0, 0.0, 0.0
        for index in range(count):
            scatter += (values[own[index]] - mean) ** 2
            # The Cramer-von Mises distance of the readings' times from an even spread.
            uneven += ((times[own[index]] - start) / window - (index + 0.5) / count) ** 2
            # Successive steps share one reading's noise, but no part of a random walk. A trend
            # cancels.
            if index >= 3:
                first = values[own[index - 2]] - values[own[index - 3]]
                second = values[own[index - 1]] - values[own[index - 2]]
                products += first * (values[own[index]] - values[own[index - 1]] - second)
        scatters[row], noise_squares[row] = scatter, products
        sampling_errors[row] = (uneven + 1 / (12 * count)) / count
        for column in range(covariates.shape[1]):
            mean_covariates[row, column] = _mean_of_given(covariates[:, column], own)
        if leaps and count >= _FEWEST_FOR_LEAP:
            after = _leap(values, own, largest_leaps[row])
            middle = (times[own[after - 1]] - start + times[own[after]] - start) / 2
            largest_leaps[row, 2] = middle / window
    return rows


@local
def _group(
    sensors: Shorts, times: Longs, outlier: Bools, window: Int, order: OutLongs, edges: OutLongs
) -> Int:
    """Lists the usable readings by window and sensor, and where each group begins. Counts those."""
    first, done, groups = 0, 0, 0
    while first < len(times):
        stop, end = first, (times[first] // window + 1) * window
        while stop < len(times) and times[stop] < end:
            stop += 1
        sensor = 0
        while sensor >= 0:
            edges[groups], following = done, -1
            for row in range(first, stop):
                if sensors[row] == sensor and not outlier[row]:
                    order[done] = row
                    done += 1
                elif sensors[row] > sensor and (following < 0 or sensors[row] < following):
                    following = sensors[row]
            groups += 1 if done > edges[groups] else 0
            sensor = following
        first = stop
    edges[groups] = done
    return groups


@local
def _mean_of_given(values: Vector, own: Longs) -> float:
    total, count = 0.0, 0
    for index in range(len(own)):
        if not isnan(values[own[index]]):
            total, count = total + values[own[index]], count + 1
    return total / count if count else NAN


@local
def _move(values: Vector, own: Longs, index: Int) -> float:
    """The relative move to one of a window's readings from the one before."""
    before, after = values[own[index - 1]], values[own[index]]
    return float(2 * (after - before) / max(abs(after) + abs(before), 1e-300))


@local
def _leap(values: Vector, own: Longs, leap: OutSingles) -> Int:
    """The move that stands out most, and the others' scatter: equation (2.4). Returns its place."""
    count, total, top, farthest = len(own) - 1, 0.0, 1, -1.0
    for index in range(1, len(own)):
        total += _move(values, own, index)
    for index in range(1, len(own)):
        off = abs(_move(values, own, index) - total / count)
        if off > farthest:
            top, farthest = index, off
    usual = (total - _move(values, own, top)) / (count - 1)
    scatter: float = 0.0
    for index in range(1, len(own)):
        scatter += abs(_move(values, own, index) - usual) if index != top else 0
    leap[0] = _move(values, own, top) - usual
    leap[1] = scatter / (count - 2) * (np.pi / 2) ** 0.5
    return top
