"""Combines the sensors' corrected means into one observation for each window."""

from typing import NamedTuple

import numpy as np

from streamfuse.arrays import starts
from streamfuse.readings import Floats, Ints, Rows


class Observed(NamedTuple):
    """Window summaries, corrected with the latest curves and gains."""

    rows: Rows  # of SUMMARY
    means: Floats
    amplification: Floats  # of the noise variance, by the correction
    doubt: Floats  # the correction's standard error, relative to the mean

    def take(self, which: slice | Ints) -> "Observed":
        """Some of the rows."""
        return Observed(*(column[which] for column in self))


class Nodes(NamedTuple):
    """One observation of the signal for each window that holds readings."""

    windows: Ints
    means: Floats
    variances: Floats
    counts: Ints
    doubt: Floats
    unseen: Floats  # the variance due to the signal's movement between readings
    owners: Ints  # each row's node
    weights: Floats  # each row's precision


def combine(observed: Observed, noises: Floats, swing: float) -> Nodes:
    """Weigh each row by its sensor's noise variance, and by how evenly it covers the window."""
    rows = observed.rows
    new = starts(rows["window"])
    first, index = np.flatnonzero(new), np.cumsum(new) - 1
    best = np.minimum.reduceat(rows["patchiness"], first)
    weights = 1 / (
        noises[rows["sensor"]] * observed.amplification / rows["count"]
        + swing * (rows["patchiness"] - best[index])
    )
    variances = 1 / np.add.reduceat(weights, first)
    shares = weights * variances[index]
    return Nodes(
        rows["window"][first],
        np.add.reduceat(shares * observed.means, first),
        variances,
        np.add.reduceat(rows["count"], first).astype(np.int64),
        # The ratio ties the sensors' corrections together, so their errors add in full.
        np.add.reduceat(shares * observed.doubt, first),
        swing * best,
        index,
        weights,
    )
