"""Combines the sensors' corrected means into one observation for each window."""

from typing import NamedTuple

import numpy as np

from streamfuse.arrays import starts
from streamfuse.readings import Floats, Ints, Rows


class SensorMeans(NamedTuple):
    """Window summaries, corrected with the latest curves and gains."""

    rows: Rows  # of SUMMARY
    means: Floats
    amplification: Floats  # of the noise variance, by the correction
    relative_std: Floats  # the correction's standard error, relative to the mean

    def take(self, which: slice | Ints) -> "SensorMeans":
        """Some of the rows."""
        return SensorMeans(*(column[which] for column in self))


class Observations(NamedTuple):
    """One observation of the signal for each window that holds readings."""

    windows: Ints
    means: Floats
    variances: Floats
    counts: Ints
    relative_std: Floats
    sampling_variance: Floats  # the variance due to the signal's movement between readings
    owners: Ints  # each row's observation
    weights: Floats  # each row's precision


def combine(sensor_means: SensorMeans, noises: Floats, process_variance: float) -> Observations:
    """Weigh each row by its sensor's noise variance, and by how evenly it covers the window.

    Equation (8.1).
    """
    rows = sensor_means.rows
    new = starts(rows["window"])
    first, index = np.flatnonzero(new), np.cumsum(new) - 1
    best = np.minimum.reduceat(rows["sampling_error"], first)
    weights = 1 / (
        noises[rows["sensor"]] * sensor_means.amplification / rows["count"]
        + process_variance * (rows["sampling_error"] - best[index])
    )
    variances = 1 / np.add.reduceat(weights, first)
    shares = weights * variances[index]
    return Observations(
        windows=rows["window"][first],
        means=np.add.reduceat(shares * sensor_means.means, first),
        variances=variances,
        counts=np.add.reduceat(rows["count"], first).astype(np.int64),
        # The ratio ties the sensors' corrections together, so their errors add in full.
        relative_std=np.add.reduceat(shares * sensor_means.relative_std, first),
        sampling_variance=process_variance * best,
        owners=index,
        weights=weights,
    )
