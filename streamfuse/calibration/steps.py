"""Finds the likeliest step that nobody logged."""

import math
from typing import NamedTuple

import numpy as np

from streamfuse.calibration import robust
from streamfuse.calibration.attribution import attributed
from streamfuse.calibration.fit import DOUBTED, Fit
from streamfuse.calibration.periods import Boundary, Place
from streamfuse.calibration.step_scan import LATEST, Scan, scan_bins
from streamfuse.readings import Floats, Ints

_NEARLY = 5.0  # the log odds that a step may fall short by, and still be a sign of wander
_BEFORE = 2  # trusted windows that a step must follow: a lone first one may be an outlier
_ASIDE = 8  # bins on either side of a step, in which a sensor's own jump may still show it
_REPEATING = 0.3  # the share of bins equal to the one before, from which rounding hides the noise
_DIGITS = 2  # last digits by which two such sensors' ratio moves with no step at all


class Candidate(NamedTuple):
    """The fit with one more step, and by how much its log odds exceed those required."""

    stepped: Fit
    margin: float
    required: float


def likeliest(fit: Fit, *, everywhere: bool) -> Candidate | None:
    """Among all bins, or the latest ones. None if no step comes near."""
    comparisons, setup = fit.model.comparisons, fit.model.setup
    residual, variance = fit.left_out
    scale, after = max(robust.scatter(residual / np.sqrt(variance)), 1), robust.run_length(fit)
    times, best, least = comparisons.bins["time"], None, None
    fallible = [sensor for sensor in comparisons.compared if not setup.reference[sensor]]
    scans = {sensor: scan_bins(fit, sensor, scale, everywhere) for sensor in fallible}
    for sensor, scan in scans.items():
        if not np.count_nonzero(possible := scan.odds > -_NEARLY):
            continue
        least = _DIGITS * _last_digit(fit) if least is None else least
        following = _following(fit, scan.rows)
        possible &= np.diff(times[scan.rows], prepend=times[scan.rows[:1]]) > 0
        possible &= (following >= after) & (following[:1] - following >= _BEFORE)
        possible &= np.abs(scan.sizes) >= least
        if possible.any():
            place = int(np.where(possible, scan.odds, -np.inf).argmax())
            if best is None or scan.odds[place] > best[0]:
                best = float(scan.odds[place]), sensor, place
    if best is None:
        return None
    margin, sensor, place = best
    rows, required = scans[sensor].rows, float(scans[sensor].required[place])
    stepped = _with_step(fit, scans, sensor, place)
    near = np.arange(len(rows))[max(place - 2 * after, 0) : place + 2 * after]
    if margin < 0 or fit.trust[rows[near]].min() > DOUBTED:
        return Candidate(stepped, margin, required)

    # A large step makes outliers of the bins on both sides of it, and only they show where it is.
    trust = fit.trust.copy()
    trust[rows[near]] = 1
    trusting, near = fit.given(trust=trust), near[1:][np.diff(times[rows[near]]) > 0]
    scans = {each: scan_bins(trusting, each, scale, everywhere) for each in scans}
    place = int(near[scans[sensor].odds[near].argmax()])
    moved = robust.reweighed(_with_step(trusting, scans, sensor, place))
    if moved.evidence <= robust.reweighed(stepped).evidence:
        return Candidate(stepped, margin, required)
    return Candidate(moved, margin, required) if _following(moved, rows)[place] >= after else None


def _with_step(fit: Fit, scans: dict[int, Scan], sensor: int, place: int) -> Fit:
    """The fit with a step before one of the bins of a sensor's scan."""
    scan, bins = scans[sensor], fit.model.comparisons.bins
    before, first = bins[scan.rows[place - 1 : place + 1]]
    start = int(before["end"] if before["end"] < first["time"] else before["time"])
    end = int(first["start"] if first["start"] > start else first["time"])
    # A bin may hold the step itself, and a small step's place is in doubt by some bins.
    times, odds = bins["time"][scan.rows].tolist(), scan.odds - scan.odds[place]
    near = range(max(place - _ASIDE, 1), min(place + _ASIDE + 1, len(times)))
    spans = [
        Place(times[each - 1], times[each], math.exp(min(odds[each], 0)))
        for each in sorted(near, key=lambda each: each != place)
        if odds[each] > -_NEARLY
    ]
    step = attributed(fit, scans, start, end, spans)
    return fit.given(boundaries=tuple(sorted((*fit.boundaries, step), key=lambda each: each.time)))


def is_confirmed(fit: Fit, step: Boundary) -> bool:
    """Whether more bins follow it than it took to find it."""
    comparisons = fit.model.comparisons
    rows = np.flatnonzero(
        (comparisons.sensors == step.sensor).any(1) & (comparisons.bins["time"] >= step.time)
    )
    return bool(len(rows)) and bool(_following(fit, rows)[0] > robust.run_length(fit))


def _last_digit(fit: Fit) -> float:
    """The coarsest one, over the level, among sensors whose window means move in stairs."""
    bins, found = fit.model.comparisons.bins[-LATEST:], 0.0
    for sensor in np.unique(bins["sensor"]).tolist():
        values = bins["value"][bins["sensor"] == sensor]
        repeated = values[1:][np.isclose(values[1:], values[:-1], rtol=1e-9, atol=0)]
        if len(repeated) > _REPEATING * len(values) and np.ptp(repeated):
            level = np.abs(repeated).max()
            digits = 10.0 ** np.arange(-9, 1)  # whole numbers may be round by chance
            counts = repeated[:, None] / digits
            whole = (np.abs(counts - counts.round()) < 1e-6).all(0)
            found = max(found, float(digits[whole].max(initial=0) / level))
    return found


def _following(fit: Fit, rows: Ints) -> Floats:
    """The trusted windows from each of these bins on. Several links may share a window."""
    bins = fit.model.comparisons.bins[rows]
    trusted = fit.trust[rows] > DOUBTED
    windows = np.where(trusted, bins["time"] // fit.model.setup.window, np.iinfo(np.int64).max)
    new = windows != np.append(
        np.minimum.accumulate(windows[::-1])[::-1][1:], np.iinfo(np.int64).max
    )
    return np.asarray(np.cumsum((bins["windows"] * (trusted & new))[::-1])[::-1])
