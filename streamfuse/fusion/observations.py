"""Combines the sensors' corrected means into one observation for each window."""

from typing import NamedTuple

import numpy as np

from streamfuse.arrays import starts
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


def fullest(rows: Rows) -> Ints:
    """In each window, the row with the most readings, or one that is the window's mean already.

    What is estimated is the mean that this sensor would give, were none of its readings missing.
    """
    errors = rows["sampling_error"]
    return np.lexsort((errors, -rows["count"], errors > 0, rows["window"]))[starts(rows["window"])]


def combine(
    sensor_means: SensorMeans, white: Floats, movement: Floats, complete: float, fleeting: float
) -> Observations:
    """Equations (9.1) and (9.2).

    By row, `white` is the raw noise variance of one reading and `movement` the process variance.
    `complete` is the sampling error of a window that lacks no reading, and `fleeting` the
    share of the wander that smoothing can reduce.
    """
    rows, stds = sensor_means.rows, sensor_means.correction_std
    new = starts(rows["window"])
    first, index = np.flatnonzero(new), np.cumsum(new) - 1

    def total(column: Floats) -> Floats:
        return np.add.reduceat(column, first)

    errors, best = rows["sampling_error"], fullest(rows)
    shifts = rows["phase"] - rows["phase"][best][index]
    noise = white * sensor_means.amplification / rows["count"]
    noise += movement * np.maximum(np.abs(errors - errors[best][index]), np.square(shifts))
    # Errors that the sensors have in common do not bear on their weights, so only the excess does.
    variances = noise + sensor_means.wander + (stds - np.minimum.reduceat(stds, first)[index]) ** 2
    if sensor_means.reference.any():
        references = total(sensor_means.reference.astype(float))
        others = np.diff(first, append=len(rows)) - references
        variances += sensor_means.shared * (others * (references > 0))[index]
    weights = 1 / variances
    shares = weights / total(weights)[index]
    wander = total(shares**2 * sensor_means.wander) + total(shares * sensor_means.shared**0.5) ** 2
    return Observations(
        windows=rows["window"][first],
        means=total(shares * sensor_means.means),
        variances=total(shares**2 * noise) + fleeting * wander,
        wander=(1 - fleeting) * wander,
        counts=np.add.reduceat(rows["count"], first).astype(np.int64),
        # The ratios tie the sensors' corrections together, so their errors add in full.
        correction_std=total(shares * stds),
        sampling_variance=total(shares * movement) * np.maximum(errors[best] - complete, 0),
        owners=index,
        weights=weights,
        errors=np.sqrt(noise + sensor_means.wander + sensor_means.shared),
    )
