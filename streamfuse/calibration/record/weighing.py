"""Weighs the comparisons of single windows, by the noise and by the signal's movement."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamfuse.calibration.record.bins import new_bins
from streamfuse.compiled import (
    NAN,
    Cube,
    Int,
    LongMatrix,
    Longs,
    Matrix,
    OutLongs,
    OutMatrix,
    OutShortMatrix,
    OutSingleCube,
    OutSingles,
    OutVector,
    OutWords,
    ShortMatrix,
    Vector,
    Words,
    isnan,
    local,
    sqrt,
)
from streamfuse.readings import Floats, Ints, Rows

BY_MEANS = 2  # the `side` of a bin that compares summaries
_BLIND: float = 100.0  # the process variance over the noise's, until that is known

# The columns of `Errors.table`.
_FLOOR: Int = 0  # of the noise's variance, or NaN for a sensor that has shown none yet
_SLOPE: Int = 1
_PROCESS_FLOOR: Int = 2  # the same for the signal's process variance
_PROCESS_SLOPE: Int = 3
_FACTOR: Int = 4  # roughly what its readings are divided by
_ZERO: Int = 5


class Errors(NamedTuple):
    """What makes two sensors' values differ, beside their calibration."""

    table: Floats  # with a row for each sensor

    def white(self, sensors: Ints, values: Floats) -> Floats:
        """The variance of single raw readings."""
        terms = self.table.take(sensors, 0)
        return np.asarray(terms[..., _FLOOR] + terms[..., _SLOPE] * values * values)

    def with_guesses(self, rows: Rows, sensors: Sequence[int]) -> "Errors":
        """With factors for these sensors that bring them to the size of the others' summaries."""
        if not sensors:
            return self
        table, index = self.table.copy(), rows["sensor"]
        sizes = np.abs(rows["mean"] - table[index, _ZERO]) / table[index, _FACTOR]
        known = sizes[~np.isin(index, sensors)]
        for sensor in sensors if known.any() else ():
            if (own := sizes[index == sensor]).any():
                table[sensor, _FACTOR] *= own.mean() / known.mean()
        return Errors(table)


@local
def _level(errors: Matrix, sensor: Int, value: float) -> float:
    return float((value - errors[sensor, _ZERO]) / errors[sensor, _FACTOR])


@local
def _noise(errors: Matrix, sensor: Int, value: float) -> float:
    """The variance of one reading on the fused scale."""
    raw = errors[sensor, _FLOOR] + errors[sensor, _SLOPE] * value**2
    return float(raw / max(errors[sensor, _FACTOR] ** 2, 1e-300))


@local
def _movement(errors: Matrix, sensor: Int, level: float) -> float:
    """The process variance of the signal that this sensor watches."""
    return float(errors[sensor, _PROCESS_FLOOR] + errors[sensor, _PROCESS_SLOPE] * level**2)


@local
def _weigh(
    errors: Matrix,
    a: Int,
    b: Int,
    value_a: float,
    value_b: float,
    count_a: float,
    count_b: float,
    gap: float,
) -> tuple[float, float]:
    """The weight and the coincidence of one comparison: equation (3.2).

    `gap` is the variance that its times' mismatch would cause in a unit random walk.
    """
    noise_a, noise_b = _noise(errors, a, value_a), _noise(errors, b, value_b)
    movement = _movement(errors, a, (_level(errors, a, value_a) + _level(errors, b, value_b)) / 2)
    if isnan(noise_a) and isnan(noise_b):  # simultaneous pairs win
        noise_a, noise_b, movement = 1.0, 1.0, _BLIND
    elif isnan(noise_a) or isnan(noise_b):
        noise_a = noise_b = noise_b if isnan(noise_a) else noise_a
    averaged = noise_a / count_a + noise_b / count_b
    total = averaged + movement * gap
    return (noise_a + noise_b) / total, averaged / total


def from_pairs(pairs: Rows, errors: Errors, window: Int) -> Rows:
    """A bin for each window and direction of some pairs, which must be in that order."""
    table: Matrix = errors.table
    starts: Longs = pairs["start"]
    times: Longs = pairs["time"]
    ends: Longs = pairs["end"]
    gaps: Vector = pairs["interpolation_error"]
    counts: Matrix = pairs["readings"]
    columns: Cube = pairs["columns"]
    sensors: ShortMatrix = pairs["sensor"]
    sides: Words = pairs["side"]
    edges: OutLongs = np.empty(len(pairs) + 1, np.int64)
    total, width = 0, columns.shape[2]
    for row in range(len(pairs)):
        if not row or (
            ends[row] // window != ends[row - 1] // window
            or sides[row] != sides[row - 1]
            or sensors[row, 0] != sensors[row - 1, 0]
            or sensors[row, 1] != sensors[row - 1, 1]
        ):
            edges[total] = row
            total += 1
    edges[total] = len(pairs)

    bins = new_bins(total, width - 2)
    bin_starts: OutLongs = bins["start"]
    bin_times: OutLongs = bins["time"]
    bin_ends: OutLongs = bins["end"]
    values: OutMatrix = bins["value"]
    exposures: OutMatrix = bins["exposure"]
    covariates: OutSingleCube = bins["covariates"]
    weights: OutVector = bins["weight"]
    coincidences: OutSingles = bins["coincidence"]
    links: OutShortMatrix = bins["sensor"]
    bin_sides: OutWords = bins["side"]
    sums: OutMatrix = np.empty((4, width))  # by side, of the given columns and of their weights
    for index in range(total):
        first, last = edges[index], edges[index + 1] - 1
        a, b, edge = sensors[first, 0], sensors[first, 1], ends[first] // window * window
        sums[:, :] = 0
        since, coincidence = 0.0, 0.0
        for row in range(first, last + 1):
            weight, share = _weigh(
                table,
                a,
                b,
                columns[row, 0, 0],
                columns[row, 1, 0],
                counts[row, 0],
                counts[row, 1],
                gaps[row],
            )
            since, coincidence = since + weight * (times[row] - edge), coincidence + weight * share
            for side in range(2):
                for column in range(width):
                    if not isnan(columns[row, side, column]):
                        sums[side, column] += weight * columns[row, side, column]
                        sums[2 + side, column] += weight
        for side in range(2):
            values[index, side] = sums[side, 0] / sums[2 + side, 0]
            exposures[index, side] = sums[side, 1] / sums[2 + side, 1]
            for column in range(2, width):
                given = sums[2 + side, column]
                covariates[index, side, column - 2] = sums[side, column] / given if given else NAN
        weights[index], coincidences[index] = sums[2, 0], coincidence / sums[2, 0]
        whole: Int = int(since / sums[2, 0])
        bin_starts[index], bin_ends[index] = starts[first], ends[last]
        bin_times[index] = min(max(edge + whole, starts[first]), ends[last])
        links[index, 0], links[index, 1], bin_sides[index] = a, b, sides[first]
    return bins


def from_summaries(
    rows: Rows, couples: Sequence[tuple[int, int]], errors: Errors, window: Int
) -> Rows:
    """A bin for each couple of rows, which may lie in different windows."""
    table: Matrix = errors.table
    both = rows.take(np.array(couples))
    bins = new_bins(len(both), rows["covariates"].shape[1])
    for name in ("sensor", "exposure", "covariates"):
        bins[name] = both[name]
    bins["value"], bins["side"] = both["mean"], BY_MEANS
    times: LongMatrix = both["time"]
    means: Matrix = both["mean"]
    sampling: Matrix = both["sampling_error"]
    counts: LongMatrix = both["count"].astype(np.int64)
    sensors: ShortMatrix = bins["sensor"]
    starts: OutLongs = bins["start"]
    middles: OutLongs = bins["time"]
    ends: OutLongs = bins["end"]
    weights: OutVector = bins["weight"]
    coincidences: OutSingles = bins["coincidence"]
    for row in range(len(bins)):
        start, end = min(times[row, 0], times[row, 1]), max(times[row, 0], times[row, 1])
        starts[row], middles[row], ends[row] = start, start + (end - start) // 2, end
        gap: float = (end - start) / window
        # Readings that spread over one window overlap, so a shift counts for much less than a gap.
        if start // window == end // window and max(counts[row, 0], counts[row, 1]) > 1:
            gap = max(abs(sampling[row, 0] - sampling[row, 1]), gap**2)
        weights[row], coincidences[row] = _weigh(
            table,
            sensors[row, 0],
            sensors[row, 1],
            means[row, 0],
            means[row, 1],
            counts[row, 0],
            counts[row, 1],
            gap,
        )
    return bins


def moves(rows: Rows, errors: Errors, window: Int) -> tuple[list[float], list[float]]:
    """The relative move from each summary to the next, and its standard deviation.

    They mean something where both are of one sensor.
    """
    table: Matrix = errors.table
    sensors: Words = rows["sensor"]
    times: Longs = rows["time"]
    counts: Words = rows["count"]
    means: Vector = rows["mean"]
    found, stds, before, noise_before = [], [], 0.0, 0.0
    for row in range(len(times)):
        level = _level(table, sensors[row], means[row])
        noise = _noise(table, sensors[row], means[row]) / counts[row]
        if row:
            middle = (level + before) / 2
            # Two windows' means are nearer than two instants a window apart: by a third, if full.
            apart = max(
                (times[row] - times[row - 1]) / window - (1 / 3 if counts[row] > 1 else 0), 0
            )
            variance = noise + noise_before + _movement(table, sensors[row], middle) * apart
            middle = middle if abs(middle) > 1e-100 else 1e-100
            found.append(float((level - before) / middle))
            stds.append(float(sqrt(variance) / abs(middle)))
        before, noise_before = level, noise
    return found, stds
