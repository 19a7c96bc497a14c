"""The odds of a step in each gap between a sensor's bins: equations (7.1) and (7.2)."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streamfuse.arrays import starts
from streamfuse.calibration.inference.fit import Fit
from streamfuse.calibration.inference.trust import OUTLIERS
from streamfuse.calibration.model import Model
from streamfuse.calibration.record.periods import Boundary
from streamfuse.calibration.record.points import began
from streamfuse.calibration.response import GAIN
from streamfuse.calibration.steps.odds import odds_of, shown
from streamfuse.calibration.terms.term import YEAR
from streamfuse.readings import Floats, Rows

_KNOCKS, _RAINS = 0.5, 12  # steps a year, until a sensor's own record says otherwise
_FAULT = 16  # windows for which a fault of a reference usually lasts
_SLIGHT = 0.005  # odds below which a step would change nothing


class Candidate(NamedTuple):
    """One step that may have happened."""

    step: Boundary  # its `size` is of the gain, or of the zero over the signal's level
    effect: int
    log_odds: float  # against no step, if all errors were Gaussian
    log_prior: float  # the share of those odds that is not from the bins
    log_null: float  # the odds of no step once heavy tails and outliers may explain the bins too
    mean: float  # of its size, if it happened
    variance: float
    column: Floats  # how it moves the equations


def candidates(fit: Fit, model: Model, scatter: float, most: int) -> list[Candidate]:
    """The likeliest first. The residuals are `scatter` times as large as the fit expects."""
    compared = [each for each in model.fallible if model.calibration.sensors[each].compared]
    found = [c for each in compared for c in _of_sensor(fit, model, each, max(scatter, 1), most)]
    return sorted(found, key=lambda each: -each.log_odds)[:most]


def _of_sensor(
    fit: Fit, model: Model, sensor: int, scatter: float, most: int
) -> Iterator[Candidate]:
    bins, equations, window = model.comparisons.bins, fit.design.equations, model.setup.window
    sides, units = bins["sensor"] == sensor, model.units(sensor)
    rows = (sides[:, 0] != sides[:, 1]).nonzero()[0]
    times, trust = bins["time"][rows], fit.background.trust[rows]
    if not len(places := (new := starts(times // window)).nonzero()[0][1:]):
        return
    # A few windows that are off may as well be outliers, on either side of the step.
    wrong, before = trust < 0.1, places - 1
    counted = (bins["windows"][rows] * (new > wrong)).cumsum(dtype=float)
    few = np.maximum(np.minimum(counted[before], counted[-1] - counted[before]), 1)
    outliers = few * math.log(max(OUTLIERS, np.count_nonzero(wrong) / len(wrong)))
    lengths = np.log((times[places] - times[before]) / len(model.effects))
    rising, falling = map(math.log, _rates(model, sensor))
    if model.setup.reference[bins["sensor"][rows[-1], 1]]:
        # A reference goes wrong as often as a sensor is knocked, but not for long.
        lasted = (times[-1] - times[before]) / (_FAULT * window)
        outliers = np.logaddexp(outliers, lengths + math.log(_KNOCKS / YEAR) - lasted)
    entries, jumps = 2 * rows + sides[rows, 1], model.calibration.sensors[sensor].jumps

    for effect in model.effects:
        vector = equations.loadings[effect].take(entries)
        found = shown(vector, fit.alpha, fit.precision, rows, places)
        if trust[last := slice(places[-1], None)].min() < 0.5:  # as if it had been trusted
            residuals, variances = (column[rows[last]] for column in fit.left_out)
            found[:, -1] = np.mean(vector[last] * [residuals, vector[last]] / variances, 1)
        found /= scatter**2
        factors, nulls, means, variances = odds_of(found[0], found[1], outliers, units.of(effect))
        prior = lengths + (np.where(means > 0, rising, falling) if effect == GAIN else falling)
        odds = prior + factors
        gaps = (odds - nulls > math.log(_SLIGHT)).nonzero()[0]

        for gap in gaps[(-odds[gaps]).argsort()][:most].tolist():
            place, column = places.item(gap), np.zeros(fit.design.size)
            column[rows[place:]] = vector[place:]
            size = means.item(gap) / units.level(effect)
            jumped, spans = jumps.evidence(times.item(place - 1), times.item(place), size, window)
            start, end = _between(bins, rows.item(place - 1), rows.item(place))
            step = Boundary("step", sensor, start, end, confirmed=False, size=size, places=spans)
            logs = odds.item(gap) + jumped, prior.item(gap) + jumped, nulls.item(gap)
            yield Candidate(step, effect, *logs, means.item(gap), variances.item(gap), column)


def _rates(model: Model, sensor: int) -> tuple[float, float]:
    """Of rises and of falls, in a microsecond. Each prior counts as one step seen."""
    calibration, found = model.calibration, []
    watched = calibration.sensors[sensor].times[-1] - began(calibration)
    steps = [b.size for b in calibration.boundaries if b.kind == "step" and b.sensor == sensor]
    if model.setup.soils[sensor]:
        rises = sum(size > 0 for size in steps)
        found = [(rises, _RAINS), (len(steps) - rises, _KNOCKS)]
    rising, falling = found or [(len(steps), _KNOCKS)] * 2
    up, down = (
        (1 + count) / (YEAR / usual + max(watched, 0)) for count, usual in (rising, falling)
    )
    return up, down


def _between(bins: Rows, before: int, after: int) -> tuple[int, int]:
    """From the end of one bin to the start of the next, unless they overlap."""
    times, ended, begins = bins["time"], bins["end"].item(before), bins["start"].item(after)
    start = ended if ended < times.item(after) else times.item(before)
    return start, begins if begins > start else times.item(after)
