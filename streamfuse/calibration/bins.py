"""The whole history of a pair of sensors, as a bounded number of weighted means."""

import numpy as np
from scipy.ndimage import median_filter

from streamfuse.arrays import starts
from streamfuse.calibration.basis import warp
from streamfuse.readings import Floats, Ints, Rows

# The columns of a table of bins. The weight counts simultaneous pairs of single readings.
WEIGHT, MAIN, PARTNER, MAIN_EXPOSURE, PARTNER_EXPOSURE = range(5)
_SHARPEST = 1e14  # the precision of a ratio, beyond which the fit would run out of digits
_DOUBTFUL = 5  # standard errors off its neighbours, past which a bin loses weight


def no_bins() -> Floats:
    """An empty table."""
    return np.empty((0, 5))


def from_runs(runs: Rows, weight: Floats, *, main_is_own: bool) -> Floats:
    """One bin for each window's runs."""
    names = ["own", "other"] if main_is_own else ["other", "own"]
    names += [f"{name}_exposure" for name in names]
    return _merge(np.array([weight, *(runs[name] for name in names)]).T, runs["window"])


def thinned(bins: Floats, most: int) -> Floats:
    """At most `most` bins, merged least where exposure is low: the backup's own lies there."""
    if len(bins) <= most:
        return bins
    age = bins[:, MAIN_EXPOSURE] + bins[:, PARTNER_EXPOSURE]
    order = np.argsort(age, kind="stable")
    age = age[order] - age[order[0]]
    cells = warp(age / (age[-1] or 1)) * (0.8 * most)  # leaves room to grow before the next merge
    return _merge(bins[order], cells.astype(np.int64))


def log_ratios(bins: Floats, noise: float | Floats) -> tuple[Floats, Floats]:
    """Each bin's log of main over partner, and its precision: 0 where they differ in sign.

    `noise` is the sum of the two sensors' noise variances.
    """
    product = bins[:, MAIN] * bins[:, PARTNER]
    ratio = np.divide(bins[:, MAIN], bins[:, PARTNER], out=np.ones(len(bins)), where=product > 0)
    return np.log(ratio), np.clip(bins[:, WEIGHT] * product / noise, 0, _SHARPEST)


def trusted(ratio: Floats, precision: Floats) -> Floats:
    """The precisions, lowered for bins far off their neighbours: faults that the screen missed."""
    if len(ratio) < 9:
        return precision
    errors = np.abs(ratio - median_filter(ratio, 7, mode="nearest")) * np.sqrt(precision)
    limit = _DOUBTFUL * max(1.0, 1.5 * float(np.median(errors)))
    return np.asarray(precision * (limit / np.maximum(errors, limit)) ** 4)


def _merge(bins: Floats, keys: Ints) -> Floats:
    weighted = bins * bins[:, :1]
    weighted[:, WEIGHT] = bins[:, WEIGHT]
    merged = np.add.reduceat(weighted, np.flatnonzero(starts(keys)))
    merged[:, 1:] /= merged[:, :1]
    return merged
