"""Turns readings in standards into bins. Their second side is the standard's value."""

from collections.abc import Sequence

import numpy as np

from streamfuse.arrays import median, starts
from streamfuse.calibration.record.bins import new_bins
from streamfuse.readings import Check, Floats, Mask, Rows
from streamfuse.windows.summary import Judged

_EFFICIENCY = 2 / np.pi  # of a median, beside a mean


def from_note(sensor: int, time: int, check: Check, exposure: float, covariates: Floats) -> Rows:
    """The bin of one check. The standards' number is left to be filled in."""
    bins = new_bins(1, len(covariates))
    bins["time"] = bins["start"] = bins["end"] = time
    bins["value"], bins["weight"], bins["stated"] = (check.reading, check.standard), 1, check.std**2
    bins["sensor"][:, 0], bins["exposure"][:, 0] = sensor, exposure
    bins["covariates"][:, 0] = covariates
    return bins


def from_stream(readings: Judged, values: Floats, window: int, notes: Sequence[int]) -> list[Rows]:
    """A bin for each run of a sensor's readings in one standard. `values` is NaN for the others.

    A run ends with its window, and at the time of any of the `notes`. Its median is taken, since
    its first readings may not have settled.
    """
    found = []
    for sensor in np.unique(readings.sensor[~np.isnan(values)]).tolist():
        own = np.flatnonzero(readings.sensor == sensor)
        times, levels = readings.time[own], values[own]
        new = (
            starts(levels)
            | starts(times // window)
            | starts(np.searchsorted(notes, times, "right"))
        )
        edges = np.append(new.nonzero()[0], len(own))
        for run in np.flatnonzero(~np.isnan(levels[new])).tolist():
            rows = own[edges[run] : edges[run + 1]]
            middle = rows.item(len(rows) // 2)
            check = Check(values.item(middle), median(readings.value[rows]))
            where = readings.exposure.item(middle), readings.covariates[middle]
            found.append(bins := from_note(sensor, readings.time.item(middle), check, *where))
            bins["start"], bins["end"] = readings.time[rows[[0, -1]]]
            bins["weight"] = max(_EFFICIENCY * len(rows), min(len(rows), 2))
    return sorted(found, key=lambda bins: bins["time"].item())


def unsettled(bins: Rows, new: Rows, window: int, notes: Sequence[int]) -> Mask:
    """The bins of runs that a window's end cut off too soon for a median, and that went on."""
    found, times = np.zeros(len(bins), bool), np.sort(np.array(notes, np.int64))
    short = np.flatnonzero((bins["weight"] <= 2) & (bins["end"] > new["start"].min() - window))
    for place in short.tolist():
        start, end = bins["start"].item(place), bins["end"].item(place)
        same = (new["sensor"] == bins["sensor"][place]).all(1) & (new["start"] > end)
        following = new.compress(same)[:1]
        found[place] = np.any(
            (following["value"][:, 1] == bins["value"][place, 1])
            & (following["start"] - end < window)
            & (following["start"] // window > end // window)
            & (times.searchsorted(following["start"], "right") == times.searchsorted(start))
        )
    return found
