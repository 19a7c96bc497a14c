"""Combines the sensors' corrected means into one observation for each window."""

from typing import NamedTuple

import numpy as np

from streamfuse.compiled import (
    INFINITY,
    Bools,
    Int,
    Longs,
    Matrix,
    OutLongMatrix,
    OutMatrix,
    Singles,
    Vector,
    Words,
    local,
    sqrt,
)
from streamfuse.readings import Floats, Ints, Mask, Rows


class SensorMeans(NamedTuple):
    """Window summaries, corrected with the latest calibration. All is on the fused scale."""

    rows: Rows  # of SUMMARY
    means: Floats
    amplification: Floats  # of the noise variance, by the correction
    correction_std: Floats
    wander: Floats  # the variance of the sensor's own slow error
    shared: Floats  # that of the slow error that all but the references have in common
    reference: Mask

    def take(self, which: slice | Ints) -> "SensorMeans":
        """Some of the rows."""
        return SensorMeans._make(column[which] for column in self)


class Observations(NamedTuple):
    """One observation of the signal for each window that holds readings."""

    windows: Ints
    means: Floats
    variances: Floats  # of the error that smoothing can reduce
    wander: Floats  # the variance of the error that it cannot
    counts: Ints
    correction_std: Floats
    sampling_variance: Floats  # due to the signal's movement while no sensor read
    owners: Ints  # each row's observation
    weights: Floats  # each row's precision
    errors: Floats  # each row's standard error, its correction's apart

    def latest(self, count: int) -> "Observations":
        """Of the last windows. What is by row stays whole."""
        *by_window, owners, weights, errors = self
        return Observations._make([*(c[-count:] for c in by_window), owners, weights, errors])

    def for_rows(self, which: slice) -> "Observations":
        """The same, with only some of the rows."""
        *by_window, owners, weights, errors = self
        return Observations._make([*by_window, owners[which], weights[which], errors[which]])


@local
def _fullest(errors: Vector, counts: Words, first: Int, stop: Int) -> Int:
    """Among a window's rows, that with the most readings, or one that is its mean already.

    What is estimated is the mean that this sensor would give, were none of its readings missing.
    """
    best = first
    for row in range(first + 1, stop):
        if (errors[row] > 0) != (errors[best] > 0):
            best = best if errors[row] > 0 else row
        elif counts[row] > counts[best] or (
            counts[row] == counts[best] and errors[row] < errors[best]
        ):
            best = row
    return best


@local
def _window_end(windows: Longs, first: Int) -> Int:
    stop = first
    while stop < len(windows) and windows[stop] == windows[first]:
        stop += 1
    return stop


def successive_errors(rows: Rows) -> list[float]:
    """The sampling error of the fullest row in each window that follows on another."""
    windows: Longs = rows["window"]
    errors: Vector = rows["sampling_error"]
    counts: Words = rows["count"]
    found, first = [], 0
    while first < len(windows):
        stop = _window_end(windows, first)
        if first and windows[first] == windows[first - 1] + 1:
            found.append(float(errors[_fullest(errors, counts, first, stop)]))
        first = stop
    return found


def combine(
    sensor_means: SensorMeans,
    noises: Matrix,
    floor: float,
    slope: float,
    complete: float,
    fleeting: float,
) -> Observations:
    """Equations (9.1) and (9.2).

    By sensor, `noises` has the floor and the slope of one raw reading's variance. `floor` and
    `slope` are the process variance's. `complete` is the sampling error of a window that lacks no
    reading, and `fleeting` the share of the wander that smoothing can reduce.
    """
    rows = sensor_means.rows
    windows: Longs = rows["window"]
    raw: Vector = rows["mean"]
    errors: Vector = rows["sampling_error"]
    phases: Singles = rows["phase"]
    counts: Words = rows["count"]
    sensors: Words = rows["sensor"]
    means: Vector = sensor_means.means
    amplification: Vector = sensor_means.amplification
    stds: Vector = sensor_means.correction_std
    own_wander: Vector = sensor_means.wander
    shared: Vector = sensor_means.shared
    reference: Bools = sensor_means.reference
    numbers, integers = np.zeros((8, len(rows))), np.zeros((3, len(rows)), np.int64)
    table: OutMatrix = numbers
    whole: OutLongMatrix = integers
    mean, variance, wander, correction, sampling = table[0], table[1], table[2], table[3], table[4]
    weights, row_errors, noise = table[5], table[6], table[7]

    first, count = 0, 0
    while first < len(windows):
        stop = _window_end(windows, first)
        best, least, references = _fullest(errors, counts, first, stop), INFINITY, 0
        for row in range(first, stop):
            least, references = min(least, stds[row]), references + reference[row]
        total, fallible = 0.0, stop - first - references if references else 0
        for row in range(first, stop):
            white = noises[sensors[row], 0] + noises[sensors[row], 1] * raw[row] ** 2
            apart = max(abs(errors[row] - errors[best]), (phases[row] - phases[best]) ** 2)
            noise[row] = white * amplification[row] / counts[row]
            noise[row] += (floor + slope * means[row] ** 2) * apart
            # Errors that the sensors have in common do not bear on their weights; the excess does.
            own = noise[row] + own_wander[row]
            weights[row] = 1 / (own + (stds[row] - least) ** 2 + shared[row] * fallible)
            row_errors[row], whole[2, row] = sqrt(own + shared[row]), count
            total += weights[row]
        slow, together, movement = 0.0, 0.0, 0.0
        for row in range(first, stop):
            share = weights[row] / total
            mean[count] += share * means[row]
            variance[count] += share**2 * noise[row]
            correction[count] += share * stds[row]  # ratios tie these together, so they add in full
            slow += share**2 * own_wander[row]
            together += share * sqrt(shared[row])
            movement += share * (floor + slope * means[row] ** 2)
            whole[1, count] += counts[row]
        slow += together**2
        variance[count] += fleeting * slow
        wander[count], whole[0, count] = (1 - fleeting) * slow, windows[first]
        sampling[count] = movement * max(errors[best] - complete, 0)
        first, count = stop, count + 1
    kept = numbers[:, :count]
    return Observations(
        integers[0, :count], kept[0], kept[1], kept[2], integers[1, :count], kept[3], kept[4],
        integers[2], numbers[5], numbers[6],
    )  # fmt: skip
