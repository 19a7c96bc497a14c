"""All comparisons between sensors so far, as a bounded number of weighted means."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from streamfuse.arrays import join, means_of_given, starts
from streamfuse.calibration.grid import warp
from streamfuse.calibration.setup import Setup, White
from streamfuse.readings import COVARIATES, Floats, Ints, Mask, Rows

# A bin compares two sensors, its link. Columns of two have an entry for each. Values are raw, so
# that nothing here is outdated by a refit. A table of bins is in the order of `time`.
BIN = np.dtype(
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
        ("trust", "<f4"),  # equation (7.1), at the last refit
        ("gain", "<f4", 2),  # the log correction then, and
        ("zero", "<f4", 2),  # the zero: the point that the model is linearised about
        ("covariates", "<f4", (2, len(COVARIATES))),
        ("sensor", "<i2", 2),
        ("side", "<i4"),  # whose runs were paired; 2 if summaries were compared
    ]
)
_BLANK = np.zeros(1, BIN)
_BLANK[["windows", "bursts", "coincidence", "trust", "covariates"]] = 1, 1, 1, 1, np.nan
LIVE, HINDSIGHT = 256, 1024  # bins of a unit: a refit's cost grows with their cube
_MANY_LINKS = 1.25  # times as many, if links would otherwise get fewer than an eighth each
_FEWEST = 4  # bins of one link
_FILL = 0.8  # of the allowed bins after a merge, which leaves room to grow before the next
_LATEST = 1 / 8  # of a link's bins stay unmerged, since steps are sought among them
_RECENT = 8  # windows back, beyond which resolution in time falls off with age
_BY_EXPOSURE = 0.3  # of the cells, where gains also move with time
_STRATA = 4 * 2 * (1 + 2 * len(COVARIATES))  # of a cell, at most
_SHARPEST = 1e14  # the precision of a log ratio, beyond which the fit would run out of digits
_CODES = np.array([1 << 16, 1])  # make one number of a link
_CLEAR = 3  # standard errors by which values must stand off zero to be divided


def no_bins() -> Rows:
    """An empty table."""
    return np.empty(0, BIN)


def new_bins(link: Sequence[int] | Ints, count: int) -> Rows:
    """Bins of one window each, to be filled in."""
    bins = _BLANK.repeat(count)
    bins["sensor"] = link
    return bins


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


def too_many(bins: Rows) -> bool:
    """Whether some link has more than it may keep live."""
    counts = Counter((bins["sensor"] @ _CODES).tolist())
    return bool(counts) and max(counts.values()) > allowance(len(counts), LIVE)


def sensitivities(bins: Rows, setup: Setup) -> Floats:
    """By side, how far a bin's comparison moves with a raw value: equations (3.4) and (3.5)."""
    if setup.settings.offset:
        return np.asarray(np.exp(-bins["gain"].astype(float)))
    values = bins["value"] - setup.offsets[bins["sensor"]]
    return np.asarray(1 / np.where(np.abs(values) > 1e-100, values, 1e-100))


def variances(bins: Rows, setup: Setup, white: White) -> Floats:
    """Of each bin's comparison, from the white noise."""
    sides = white(bins["sensor"], bins["value"]) * np.square(sensitivities(bins, setup))
    found = sides.sum(1) / bins["weight"]
    return np.asarray(found if setup.settings.offset else np.maximum(found, 1 / _SHARPEST))


def usable(bins: Rows, setup: Setup, white: White) -> Mask:
    """A ratio needs both values clear of zero, on the same side. A difference needs nothing."""
    if setup.settings.offset:
        return np.ones(len(bins), bool)
    first, second = np.sign(bins["value"] - setup.offsets[bins["sensor"]]).T
    return np.asarray((first * second > 0) & (variances(bins, setup, white) < _CLEAR**-2))


def significant(bins: Rows, setup: Setup, white: White) -> Mask:
    """Where anything could be learnt: two sensors in the dark tell nothing of their ratio."""
    values = bins["value"] - setup.offsets[bins["sensor"]]
    clear = np.square(values) * bins["weight"][:, None] > _CLEAR**2 * white(
        bins["sensor"], bins["value"]
    )
    return np.asarray(clear.any(1) | setup.settings.offset)


def merge(bins: Rows, keys: Ints, setup: Setup, white: White) -> Rows:
    """One bin for each key: equation (3.3). They must be usable."""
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
    for name in ("value", "exposure", "coincidence", "gain", "zero"):
        merged[name] = mean(bins[name])
    if not setup.settings.offset:  # the mean of the log ratios, which is what the model fits
        values = 1 / sensitivities(bins, setup)
        sizes = np.sign(values[first]) * np.exp(mean(np.log(np.abs(values))))
        merged["value"] = sizes + setup.offsets[merged["sensor"]]
    merged["covariates"] = means_of_given(bins["covariates"], shares[:, None, None], first)
    merged["windows"] = 1 / mean(shares / bins["windows"])
    merged["bursts"] = merged["windows"] * mean(bins["bursts"] / bins["windows"])
    merged["trust"] = np.maximum.reduceat(bins["trust"], first)
    merged["weight"] *= total * variances(merged, setup, white) / merged["trust"]
    return merged


def allowance(links: int, most: int) -> int:
    """How many bins each link may have."""
    return max(most // links, min(most // 8, int(_MANY_LINKS * most) // links), _FEWEST)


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
        keys = np.unique(keys, return_inverse=True)[1] * _STRATA + _strata(some, keys, setup)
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
    marks = (missing > missing.min()) + 2 * (level < 0) * (not setup.settings.offset)
    if setup.settings.offset:
        corrected = (bins["value"] - bins["zero"]) * sensitivities(bins, setup)
        regressors = np.column_stack((corrected.sum(1), regressors))
    if not regressors.shape[1]:
        return np.asarray(marks)
    order = np.argsort(keys, kind="stable")
    new = starts(keys[order])
    centres = means_of_given(regressors[order], 1.0, np.flatnonzero(new))
    off = np.empty_like(regressors)
    off[order] = np.nan_to_num(regressors[order] - centres[np.cumsum(new) - 1])
    off /= np.maximum(np.abs(off).mean(0), 1e-300)
    return np.asarray(marks + 4 * np.hstack((off, -off)).argmax(1))
