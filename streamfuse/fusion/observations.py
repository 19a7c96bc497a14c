"""Combines the sensors' corrected means into one observation for each window."""

from typing import NamedTuple

import numpy as np

from streamfuse.arrays import Segments, starts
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


def fullest(rows: Rows, new: Mask) -> Ints:
    """In each window, the row with the most readings, or one that is the window's mean already.

    What is estimated is the mean that this sensor would give, were none of its readings missing.
    `new` says where the windows begin.
    """
    errors = rows["sampling_error"]
    return np.lexsort((errors, -rows["count"], errors > 0, new.cumsum()))[new]


def combine(
    sensor_means: SensorMeans,
    units: Segments,
    white: Floats,
    movement: Floats,
    complete: Floats,
    fleeting: Floats,
) -> list[Observations]:
    """Each unit's observations: equations (9.1) and (9.2).

    By row, `white` is the raw noise variance of one reading, `movement` the process variance,
    `complete` the sampling error of a window that lacks no reading, and `fleeting` the share of
    the wander that smoothing can reduce.
    """
    rows, means, amplification, stds, own_wander, shared, reference = sensor_means
    new = starts(rows["window"])
    new[units.firsts] = True
    first, index = new.nonzero()[0], new.cumsum() - 1

    def total(column: Floats) -> Floats:
        return np.asarray(np.bincount(index, column), float)

    errors, counts, best = rows["sampling_error"], rows["count"], fullest(rows, new)
    shifts = rows["phase"] - rows["phase"][best[index]]
    noise = white * amplification / counts
    noise += movement * np.maximum(np.abs(errors - errors[best[index]]), np.square(shifts))
    # Errors that the sensors have in common do not bear on their weights, so only the excess does.
    variances = noise + own_wander + np.square(stds - np.minimum.reduceat(stds, first)[index])
    if reference.any():
        references = total(reference.astype(float))
        variances += shared * ((np.bincount(index) - references) * (references > 0))[index]
    weights = 1 / variances
    shares = weights / total(weights)[index]
    squares, fleeting = np.square(shares), fleeting[first]
    wander = total(squares * own_wander) + np.square(total(shares * np.sqrt(shared)))
    by_window = (
        rows["window"][first],
        total(shares * means),
        total(squares * noise) + fleeting * wander,
        (1 - fleeting) * wander,
        total(counts).astype(np.int64),
        total(shares * stds),  # ratios tie the corrections together, so their errors add in full
        total(shares * movement) * np.maximum(errors[best] - complete[first], 0),
    )
    offsets = index[units.firsts]
    by_row = index - units.spread(offsets), weights, np.sqrt(noise + own_wander + shared)
    edges = [*offsets.tolist(), len(first)]
    windows = list(map(slice, edges, edges[1:]))
    columns = [map(column.__getitem__, windows) for column in by_window]
    return list(map(Observations, *columns, *map(units.split, by_row)))
