"""Finds the likeliest step that nobody logged, and says which sensor made it."""

import math
from typing import NamedTuple

import numpy as np

from streamfuse.calibration import robust
from streamfuse.calibration.fit import DOUBTED, Fit
from streamfuse.calibration.periods import Boundary, Place
from streamfuse.readings import Floats, Ints

_SIZE = 0.1  # the prior standard deviation of a step, in log gain or in largest readings
_ODDS = 10.0  # the log odds that a step must reach, which noise does not in a lifetime of bins
_RAIN_ODDS = 3.0  # the same for a recovery where the loss is dirt, and such steps are common
_NEARLY = 5.0  # the log odds that a step may fall short by, and still be a sign of wander
_BEFORE = 2  # trusted windows that a step must follow: a lone first one may be an outlier
_LATEST = 64  # bins of a sensor, among which a refit looks,
_AGAIN = 32  # and in any case, those that no refit has seen and so many before them
_ASIDE = 8  # bins on either side of a step, in which a sensor's own jump may still show it
_TAILS = 10  # degrees of freedom of real wander and drift, which have fits that pass for steps
_REPEATING = 0.3  # the share of bins equal to the one before, from which rounding hides the noise
_DIGITS = 2  # last digits by which two such sensors' ratio moves with no step at all
_CERTAIN = 0.99  # the probability from which a step is put down to one sensor alone


class Candidate(NamedTuple):
    """The fit with one more step, and by how much its log odds exceed those required."""

    stepped: Fit
    margin: float
    required: float


class _Scan(NamedTuple):
    """For a step of one sensor just before each of some bins."""

    rows: Ints
    odds: Floats  # less those required
    plain: Floats  # the same, if drift had no heavy tails
    required: Floats
    sizes: Floats


def likeliest(fit: Fit, *, everywhere: bool) -> Candidate | None:
    """Equation (7.2) at every bin, or at the latest ones. None if no step comes near."""
    comparisons, setup = fit.model.comparisons, fit.model.setup
    residual, variance = fit.left_out
    scale, after = max(robust.scatter(residual / np.sqrt(variance)), 1), robust.run_length(fit)
    times, best, least = comparisons.bins["time"], None, None
    fallible = [sensor for sensor in comparisons.compared if not setup.reference[sensor]]
    scans = {sensor: _scan(fit, sensor, scale, everywhere) for sensor in fallible}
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
    scans = {each: _scan(trusting, each, scale, everywhere) for each in scans}
    place = int(near[scans[sensor].odds[near].argmax()])
    moved = robust.reweighed(_with_step(trusting, scans, sensor, place))
    if moved.evidence <= robust.reweighed(stepped).evidence:
        return Candidate(stepped, margin, required)
    return Candidate(moved, margin, required) if _following(moved, rows)[place] >= after else None


def _with_step(fit: Fit, scans: dict[int, _Scan], sensor: int, place: int) -> Fit:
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
    step = _attributed(fit, scans, start, end, spans)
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
    bins, found = fit.model.comparisons.bins[-_LATEST:], 0.0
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


def _required(fit: Fit, sensor: int, sizes: Floats) -> Floats:
    setup = fit.model.setup
    return np.where((sizes > 0) & setup.wears[sensor] & setup.settings.recovers, _RAIN_ODDS, _ODDS)


def _scan(fit: Fit, sensor: int, scale: float, everywhere: bool) -> _Scan:
    comparisons, calibration = fit.model.comparisons, fit.model.calibration
    own = comparisons.sensors == sensor
    rows = np.not_equal(*own.T).nonzero()[0]
    if (folded := calibration.folded_until) is not None:
        rows = rows[comparisons.bins["time"][rows] >= folded]
    if not everywhere and (until := calibration.fitted_until) is not None:
        seen = int(np.count_nonzero(comparisons.bins["end"][rows] < until))
        rows = rows[max(min(len(rows) - _LATEST, seen - _AGAIN), 0) :]
    inverse, alpha = fit.gaussian.precision(rows) / scale**2, fit.gaussian.alpha[rows] / scale**2
    kinds = [(comparisons.on_gain, _SIZE)]
    if fit.model.setup.settings.offset:
        kinds.append((comparisons.on_zero, _SIZE * np.abs(comparisons.bins["value"][own]).max()))
    odds = plain = np.full(len(rows), -np.inf)
    sizes = np.zeros(len(rows))
    for slopes, size in kinds:
        vector = np.add(*(slopes * own).T)[rows]
        pull = (vector * alpha)[::-1].cumsum()[::-1]
        weighted = inverse * vector * vector[:, None]
        upper = weighted[:, ::-1].cumsum(1)[:, ::-1].diagonal()
        information = (2 * upper - weighted.diagonal())[::-1].cumsum()[::-1]
        variance = size**2 / (1 + size**2 * np.maximum(information, 0))
        squares, cost = pull**2 * variance, np.log(variance / (size**2 or 1) + 1e-300)
        plain = np.maximum(plain, (squares + cost) / 2)
        if fit.variances.moving and fit.model.setup.drifts[sensor]:
            squares = (_TAILS + 1) * np.log1p(squares / _TAILS)
        found = (squares + cost) / 2
        sizes = np.where(found > odds, pull * variance * _SIZE / (size or 1), sizes)
        odds = np.maximum(odds, found)
    # A step is the likelier, the longer the sensor went unchecked.
    times, lapse = comparisons.bins["time"][rows], np.zeros(len(rows))
    if len(apart := np.maximum(times[1:] - times[:-1], fit.model.setup.window)):
        lapse[1:] = np.log(np.maximum(apart / (apart.sum() / len(apart)), 1))
    required = _required(fit, sensor, sizes) - lapse
    return _Scan(rows, odds - required, plain - required, required, sizes)


def _attributed(
    fit: Fit, scans: dict[int, _Scan], start: int, end: int, spans: list[Place]
) -> Boundary:
    """Weighs each sensor by the comparisons, and by whether its own readings jumped.

    `spans` lie between the bins that the step may part, the likeliest first.
    """
    model, window, time = fit.model, fit.model.setup.window, spans[0].end
    bins, found = model.comparisons.bins, []
    sharpest = min(model.calibration.sensors[sensor].jumps.std for sensor in scans)

    def jumped(sensor: int, size: float) -> tuple[float, list[Place]]:
        jumps = model.calibration.sensors[sensor].jumps
        each = [jumps.evidence(span.start, span.end, size, window) for span in spans]
        odds = np.average(np.exp([log for log, _ in each]), weights=[s.probability for s in spans])
        # Where its moves scatter more than another's, that is mostly a signal that the other saw.
        weight = (sharpest / jumps.std) ** 2 if jumps.std > sharpest else 1
        return weight * math.log(odds), each[0][1]

    # The allowance for heavy tails must not favour the sensors that do not get it.
    alike = model.setup.drifts[list(scans)].all()
    for sensor, scan in scans.items():
        place = int(bins["time"][scan.rows].searchsorted(time))
        if 0 < place < len(scan.rows):
            odds, places = jumped(sensor, size := float(scan.sizes[place]))
            odds += float((scan.odds if alike else scan.plain)[place])
            found.append((odds, sensor, size, places))
    (odds, sensor, size, places), *others = sorted(found, key=lambda each: -each[0])
    rivals = [(each[0] - odds, [each[1]]) for each in others[:1]]
    checked = model.comparisons.checked
    if fit.variances.moving and checked.any() and bins["time"][checked].max() < time and others:
        # Sensors that erred together beside the reference may as well have stepped together.
        together = [each[1] for each in others]
        jumps = np.mean([jumped(each, -size)[0] for each in together]) - jumped(sensor, size)[0]
        rivals.append((min(float(jumps), 0), together))
    step = Boundary("step", sensor, start, end, confirmed=False, size=size, places=places)
    if rivals and (share := 1 / (1 + math.exp(max(rivals)[0]))) < _CERTAIN:
        step.partners, step.share = max(rivals)[1], share
    return step
