"""The whole history of a pair of sensors, as a bounded number of weighted means."""

import numpy as np
from scipy.ndimage import median_filter

from streamfuse.arrays import starts
from streamfuse.calibration.grid import warp
from streamfuse.readings import Floats, Ints, Rows

BIN = np.dtype(
    [
        ("weight", "<f8"),  # in simultaneous pairs of single readings; the rest are means by it
        ("main", "<f8"),
        ("partner", "<f8"),
        ("main_exposure", "<f8"),
        ("partner_exposure", "<f8"),
    ]
)
_FILL = 0.8  # of the allowed bins after a merge, which leaves room to grow before the next
_SHARPEST = 1e14  # the precision of a ratio, beyond which the fit would run out of digits
_NEIGHBOURS = 7  # bins in the running median, which withstands three bad ones in a row
_DOUBTFUL = 5  # standard errors off that median, past which a bin loses weight
_MAD = 1.5  # a Gaussian's standard deviation over its median absolute value, rounded


def no_bins() -> Rows:
    """An empty table."""
    return np.empty(0, BIN)


def from_pairs(pairs: Rows, weight: Floats, *, main_is_own: bool) -> Rows:
    """One bin for each window's pairs."""
    bins = np.empty(len(pairs), BIN)
    own, other = ("main", "partner") if main_is_own else ("partner", "main")
    bins["weight"], bins[own], bins[other] = weight, pairs["own"], pairs["other"]
    bins[f"{own}_exposure"] = pairs["own_exposure"]
    bins[f"{other}_exposure"] = pairs["other_exposure"]
    return merge(bins, pairs["window"])


def merge(bins: Rows, keys: Ints) -> Rows:
    """One bin for each run of equal keys: equation (3.3)."""
    first = np.flatnonzero(starts(keys))
    weights = np.add.reduceat(bins["weight"], first)
    columns = bins.view("<f8").reshape(len(bins), -1)
    means = np.add.reduceat(columns * bins["weight"][:, None], first) / weights[:, None]
    merged: Rows = means.view(BIN).ravel()
    merged["weight"] = weights
    return merged


def thinned(bins: Rows, most: int) -> Rows:
    """At most `most` bins, merged least where exposure is low: the backup's own lies there."""
    if len(bins) <= most:
        return bins
    age = bins["main_exposure"] + bins["partner_exposure"]
    order = np.argsort(age, kind="stable")
    age = age[order] - age[order[0]]
    cells = warp(age / (age[-1] or 1)) * (_FILL * most)
    return merge(bins.take(order), cells.astype(np.int64))


def log_ratios(bins: Rows, noise: float | Floats) -> tuple[Floats, Floats]:
    """Each bin's log of main over partner, and its precision: equation (3.4).

    `noise` is the sum of the two sensors' noise variances. Means of unlike sign get no precision.
    """
    product = bins["main"] * bins["partner"]
    ratio = np.divide(bins["main"], bins["partner"], out=np.ones(len(bins)), where=product > 0)
    return np.log(ratio), np.clip(bins["weight"] * product / noise, 0, _SHARPEST)


def robust_precision(ratio: Floats, precision: Floats) -> Floats:
    """The precisions, lowered for bins far off their neighbours: equation (3.5)."""
    if len(ratio) < _NEIGHBOURS + 2:
        return precision
    errors = np.abs(ratio - median_filter(ratio, _NEIGHBOURS, mode="nearest")) * np.sqrt(precision)
    limit = _DOUBTFUL * max(1.0, _MAD * float(np.median(errors)))
    return np.asarray(precision * (limit / np.maximum(errors, limit)) ** 4)
