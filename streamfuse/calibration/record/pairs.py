"""Pairs two sensors that need not read at the same instants.

The readings that one sensor takes between two of the other's form a run. Its mean is paired with
the other sensor interpolated to the run's mean time, so a trend in the signal cancels. Both
directions are formed; which serves better depends on who reads more often, and on the noise.
"""

from functools import cache
from typing import Any

import msgspec
import numpy as np

from streamfuse.compiled import (
    Bool,
    Bools,
    Int,
    Longs,
    Matrix,
    OutCube,
    OutLongs,
    OutMatrix,
    OutVector,
    Shorts,
    Vector,
)
from streamfuse.readings import Rows
from streamfuse.windows.summary import Judged


class Pairing(msgspec.Struct, frozen=True):
    """One direction of a link. The unfinished run is kept as sums, however long it grows."""

    link: tuple[int, int]
    side: int  # whose readings form the runs
    time: int | None = None  # of the other's last reading
    previous: list[float] = []  # that reading's columns
    sums: list[float] = []  # of 1, of the time since then, and of the run's columns


@cache
def pair_dtype(covariates: Int) -> "np.dtype[Any]":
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


def pair(before: Pairing, readings: Judged, window: Int) -> tuple[Rows, Pairing]:
    """The pairs that the other sensor's readings complete, and the pairing after them: (3.1)."""
    sensors: Shorts = readings.sensor
    times: Longs = readings.time
    values: Vector = readings.value
    exposures: Vector = readings.exposure
    covariates: Matrix = readings.covariates
    outlier: Bools = readings.outlier
    side: Int = before.side
    own: Int = before.link[side]
    other: Int = before.link[1 - side]
    width, runs, closing = 2 + covariates.shape[1], 1, 0
    for row in range(len(times)):
        runs += 1 if sensors[row] == own else 0
        closing += 1 if sensors[row] == other else 0

    pairs = np.empty(min(runs, closing), pair_dtype(width - 2))
    starts: OutLongs = pairs["start"]
    middles: OutLongs = pairs["time"]
    ends: OutLongs = pairs["end"]
    errors: OutVector = pairs["interpolation_error"]
    counts: OutMatrix = pairs["readings"]
    columns: OutCube = pairs["columns"]
    unknown = [np.nan] * width  # for covariates that have been added to the configuration
    state = np.array(
        [
            [0.0, 0.0, *before.previous, *unknown][: 2 + width],
            (before.sums + unknown)[: 2 + width] if before.sums else [0.0] * (2 + width),
            [0.0] * (2 + width),
        ]
    )
    table: OutMatrix = state
    previous, sums, present = table[0, 2:], table[1], table[2, 2:]
    begun: Bool = before.time is not None
    last: Int = before.time or 0

    taken, count = 0, 0  # the rows that have been looked at for a run, and the pairs
    for row in range(len(times) + 1):
        closes: Bool = row < len(times)
        if closes and (sensors[row] != other or outlier[row]):
            continue
        if closes:
            present[0], present[1] = values[row], exposures[row]
            for column in range(2, width):
                present[column] = covariates[row, column - 2]
            if not begun:  # a stand-in just before it lets a simultaneous reading be paired
                begun, last = True, times[row] - 1
                previous[:] = present
        while begun and taken < len(times) and (not closes or times[taken] <= times[row]):
            if sensors[taken] == own and not outlier[taken] and times[taken] > last:
                sums[0] += 1
                sums[1] += times[taken] - last
                sums[2] += values[taken]
                sums[3] += exposures[taken]
                for column in range(2, width):
                    sums[2 + column] += covariates[taken, column - 2]
            taken += 1
        if closes and sums[0]:
            span, since = times[row] - last, sums[1] / sums[0]
            share = since / span
            whole: Int = int(since)
            starts[count] = last if share < 1 else times[row]
            middles[count], ends[count] = last + whole, times[row]
            errors[count] = share * (1 - share) * span / window
            counts[count, side], counts[count, 1 - side] = sums[0], 1
            for column in range(width):
                moved = (1 - share) * (previous[column] - present[column]) if share < 1 else 0
                columns[count, side, column] = sums[2 + column] / sums[0]
                columns[count, 1 - side, column] = present[column] + moved
            count += 1
        if closes:
            last, sums[0], sums[1] = times[row], 0, 0
            for column in range(width):
                previous[column], sums[2 + column] = present[column], 0

    pairs = pairs[:count]
    pairs["sensor"], pairs["side"] = before.link, side
    if not begun:
        return pairs, before
    return pairs, Pairing(before.link, side, int(last), state[0, 2:].tolist(), state[1].tolist())
