"""All comparisons between sensors so far, as a bounded number of weighted means."""

from collections import Counter
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from streamfuse.arrays import join, means_of_given, starts
from streamfuse.calibration.comparisons.kind import Sides
from streamfuse.calibration.response import Line, steepness
from streamfuse.calibration.setup import Setup, White
from streamfuse.calibration.wear.grid import warp
from streamfuse.readings import LARGEST_SINGLE, Floats, Ints, Mask, Rows


@cache
def bin_dtype(covariates: int) -> "np.dtype[Any]":
    """A bin compares two sensors, its link. Columns of two have an entry for each.

    Values are raw, so that no refit outdates them. A table of bins is in the order of `time`.
    """
    return np.dtype(
        [
            ("time", "<i8"),
            ("start", "<i8"),  # of the readings that it rests on
            ("end", "<i8"),
            ("value", "<f8", 2),
            ("exposure", "<f8", 2),
            ("weight", "<f8"),  # in simultaneous pairs of single readings
            ("windows", "<f4"),  # the effective number of windows
            ("bursts", "<f4"),  # how many of those did not follow on another
            ("coincidence", "<f4"),  # the share of its variance that is noise, not interpolation
            ("trust", "<f4"),  # equation (5.7), at the last refit
            ("gain", "<f4", 2),  # the log correction then,
            ("zero", "<f4", 2),  # the zero and
            ("slope", "<f4", 2),  # the slope: the point that the model is linearised about
            ("overfitted", "<f4"),  # how far that fit followed this bin's own residual
            ("spread", "<f4", 2),  # the standard deviation of the values that it merges
            ("covariates", "<f4", (2, covariates)),
            ("covariate_spreads", "<f4", (2, covariates)),  # NaN until it is merged
            ("sensor", "<i2", 2),
            ("side", "<i4"),  # whose runs were paired; 2 if summaries were compared
        ]
    )


LIVE, HINDSIGHT = 288, 1024  # bins of a unit: a refit's cost grows with their cube
_FILL = 0.8  # of the allowed bins after a merge, which leaves room to grow before the next
_LATEST = 1 / 8  # of a link's bins stay unmerged, since steps are sought among them
_RECENT = 8  # windows back, beyond which resolution in time falls off with age
_BY_EXPOSURE = 0.3  # of the cells, where gains also move with time
_CODES = np.array([1 << 16, 1])  # make one number of a link


def no_bins(covariates: int = 0) -> Rows:
    """An empty table."""
    return np.empty(0, bin_dtype(covariates))


def new_bins(link: Sequence[int] | Ints, count: int, covariates: int = 0) -> Rows:
    """Bins of one window each, to be filled in."""
    bins = _blank(covariates).repeat(count)
    bins["sensor"] = link
    return bins


@cache
def _blank(covariates: int) -> Rows:
    blank = np.zeros(1, bin_dtype(covariates))
    blank[["windows", "bursts", "coincidence", "trust"]] = 1, 1, 1, 1
    blank["covariates"] = blank["covariate_spreads"] = np.nan
    return blank


def in_order(*tables: Rows) -> Rows:
    """One table of them all."""
    bins = join(*tables)
    return bins.take(bins["time"].argsort(kind="stable"))


def by_link(bins: Rows) -> dict[tuple[int, int], Ints]:
    """The indices of each link's bins."""
    codes = bins["sensor"] @ _CODES
    return {
        divmod(code, 1 << 16): (codes == code).nonzero()[0] for code in sorted(set(codes.tolist()))
    }


def occasions(bins: Rows, window: int) -> Ints:
    """Numbers the bins' sides, alike where they are of one sensor and span the same windows."""
    merged, numbers = bins["windows"] > 1, dict[tuple[int, ...], int]()
    spans = (np.where(merged, bins[name], bins["time"]) // window for name in ("start", "end"))
    rows = zip(bins["sensor"].tolist(), *(each.tolist() for each in spans), strict=True)
    keys = ((sensor, start, end) for link, start, end in rows for sensor in link)
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys], int).reshape(-1, 2)


def between_sensors(bins: Rows) -> Mask:
    """All but those that compare a sensor with itself, across a note."""
    return np.asarray(bins["sensor"][:, 0] != bins["sensor"][:, 1])


def side_times(bins: Rows) -> Ints:
    """By side. A sensor that is compared with itself has the later side first."""
    apart = np.array((bins["end"], bins["start"])).T
    return np.where(between_sensors(bins)[:, None], bins["time"][:, None], apart)


def too_many(bins: Rows) -> bool:
    """Whether some link has more than it may keep live."""
    counts = Counter((bins["sensor"][between_sensors(bins)] @ _CODES).tolist())
    return bool(counts) and max(counts.values()) > allowance(len(counts), LIVE)


def lines(bins: Rows) -> Line:
    """By side, the response as it was last fitted."""
    return Line(bins["gain"].astype(float), bins["zero"].astype(float))


def factors(bins: Rows) -> Floats:
    """By side, what that response divides a change of the reading by."""
    return np.asarray(np.exp(bins["gain"].astype(float)) / steepness(bins["slope"].astype(float)))


def sides(bins: Rows, setup: Setup, white: White) -> Sides:
    """The bins as a kind of comparison takes them."""
    return Sides(
        bins["value"] - setup.offsets[bins["sensor"]],
        factors(bins),
        white(bins["sensor"], bins["value"]) / bins["weight"][:, None],
    )


def variances(bins: Rows, setup: Setup, white: White) -> Floats:
    """Of each bin's residual, from the white noise."""
    return setup.comparison.variances(sides(bins, setup, white))


def usable(bins: Rows, setup: Setup, white: White) -> Mask:
    """The bins that have a residual."""
    return setup.comparison.usable(sides(bins, setup, white))


def merge(bins: Rows, keys: Ints, setup: Setup, white: White) -> Rows:
    """One bin for each key, of one link's usable bins: equation (3.3)."""
    order = np.argsort(keys, kind="stable")
    bins, first = bins.take(order), np.flatnonzero(starts(keys[order]))
    precision = bins["trust"] / variances(bins, setup, white)
    total = np.add.reduceat(precision, first)
    shares = precision / np.repeat(total, np.diff(first, append=len(bins)))

    def mean(column: Floats) -> Floats:
        return np.add.reduceat((column.T * shares).T, first)

    merged = bins.take(first)
    merged["time"] = bins["time"][0] + np.round(mean(bins["time"] - bins["time"][0])).astype(int)
    merged["start"] = np.minimum.reduceat(bins["start"], first)
    merged["end"] = np.maximum.reduceat(bins["end"], first)
    for name in ("exposure", "coincidence", "gain", "zero", "slope", "overfitted"):
        merged[name] = mean(bins[name])
    offsets = setup.offsets[bins["sensor"][0]]
    merged["value"] = setup.comparison.merged(bins["value"] - offsets, mean) + offsets
    owners = np.repeat(np.arange(len(first)), np.diff(first, append=len(bins)))
    off = bins["value"] - merged["value"][owners]
    spread = np.sqrt(mean(np.square(off) + np.square(bins["spread"].astype(float))))
    merged["spread"] = np.minimum(spread, LARGEST_SINGLE)
    given, weights = bins["covariates"].astype(float), shares[:, None, None]
    merged["covariates"] = means = means_of_given(given, weights, first)
    within = np.square(np.nan_to_num(bins["covariate_spreads"].astype(float)))
    squares = np.square(given - means[owners]) + within
    merged["covariate_spreads"] = np.sqrt(means_of_given(squares, weights, first))
    merged["windows"] = 1 / mean(shares / bins["windows"])
    merged["bursts"] = merged["windows"] * mean(bins["bursts"] / bins["windows"])
    merged["trust"] = np.maximum.reduceat(bins["trust"], first)
    merged["weight"] *= total * variances(merged, setup, white) / merged["trust"]
    return merged


def allowance(links: int, most: int) -> int:
    """How many bins each link may have. One alone needs no more than half."""
    return max(most // max(links, 2), 4)


def thinned(
    bins: Rows,
    ages: Floats,
    periods: Ints,
    recency: Floats | None,
    setup: Setup,
    white: White,
    most: int,
) -> Rows:
    """At most `most` of one link's bins, unless its service periods need more.

    They merge least at low `ages`, where the backup's exposure lies. With `recency`, which runs
    from 0 to 1, they also keep their resolution in time.
    """
    old = np.flatnonzero(usable(bins, setup, white)[: -(kept := int(_LATEST * most) or 1)])
    if not len(old):
        return bins[-kept:]
    some, ages = bins.take(old), ages[old] - ages[old].min()
    places = warp(ages / (ages.max() or 1))
    if recency is not None:
        places = _BY_EXPOSURE * places + (1 - _BY_EXPOSURE) * recency[old]
    cells, room = float(most), _FILL * most - kept
    while True:
        keys = periods[old] * (most + 1) + (places * cells).astype(np.int64)
        strata = _strata(some, keys, setup)
        keys = np.unique(keys, return_inverse=True)[1] * (strata.max() + 1) + strata
        if (count := len(np.unique(keys))) <= room or cells < 1:
            return in_order(merge(some, keys, setup, white), bins[-kept:])
        cells *= min(room / count, 0.95)


def recency(bins: Rows, window: int, *, evenly: bool) -> Floats:
    """From 0 for the oldest to 1 for the latest: evenly in time, or in the log of the age."""
    back = (bins["time"][-1] - bins["time"]) / (_RECENT * window)
    back = back if evenly else np.log1p(back)
    return np.asarray(1 - back / (back[0] or 1))


def _strata(bins: Rows, keys: Ints, setup: Setup) -> Ints:
    """Splits each cell by the regressor that is farthest from the cell's mean, and by its side.

    Means over time alone would lose the variation that shows an offset or a coefficient.
    """
    level = (bins["value"] - setup.offsets[bins["sensor"]]).sum(1)
    regressors = bins["covariates"][:, :, : setup.covariates].reshape(len(bins), -1).astype(float)
    missing = np.isnan(regressors).sum(1)
    marks = (missing > missing.min()) + 2 * (level < 0) * (not setup.comparison.fits_zeros)
    if setup.comparison.fits_zeros:
        # By a reference alone, so that all its links merge the same windows.
        shares = [not setup.reference[bins["sensor"][0, 1]], 1]
        regressors = np.column_stack((lines(bins).signal(bins["value"]) @ shares, regressors))
    if not regressors.shape[1]:
        return np.asarray(marks)
    order = np.argsort(keys, kind="stable")
    new = starts(keys[order])
    centres = means_of_given(regressors[order], 1.0, np.flatnonzero(new))
    off = np.empty_like(regressors)
    off[order] = np.nan_to_num(regressors[order] - centres[np.cumsum(new) - 1])
    off /= np.maximum(np.abs(off).mean(0), 1e-300)
    return np.asarray(marks + 4 * np.hstack((off, -off)).argmax(1))
