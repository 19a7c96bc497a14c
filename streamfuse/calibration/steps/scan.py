"""The odds of a step in each gap between a sensor's bins: equations (7.1) and (7.2)."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtrmv

from streamfuse.arrays import starts
from streamfuse.calibration.inference.fit import Fit
from streamfuse.calibration.inference.trust import OUTLIERS
from streamfuse.calibration.model import Model
from streamfuse.calibration.record.jumps import TAILS
from streamfuse.calibration.record.periods import Boundary
from streamfuse.calibration.record.points import began
from streamfuse.calibration.response import GAIN
from streamfuse.calibration.terms.term import YEAR
from streamfuse.readings import Floats

# A step's standard deviation in units is one of these, with these probabilities.
_SIZES, _SHARES = np.array([[0.1, 0.5, 2.5, 12], [0.3, 0.4, 0.2, 0.1]])[:, :, None]
_KNOCKS, _RAINS = 0.5, 12  # steps a year, until a sensor's own record says otherwise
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
    rows = np.not_equal(*sides.T).nonzero()[0]
    times, trust = bins["time"][rows], fit.background.trust[rows]
    if not len(places := starts(times // window).nonzero()[0][1:]):
        return
    # A few windows that are off may as well be outliers, on either side of the step.
    wrong = trust < 0.1
    counted = np.cumsum(bins["windows"][rows] * starts(times // window) * ~wrong)
    few = np.maximum(np.minimum(counted[places - 1], counted[-1] - counted[places - 1]), 1)
    outliers = few * math.log(max(OUTLIERS, float(wrong.mean())))
    rates = np.log(np.array(_rates(model, sensor)) * np.diff(times)[places - 1, None]).T
    precision = fit.precision if len(rows) == fit.design.size else fit.precision[rows][:, rows]
    diagonal = precision.diagonal()

    for effect in model.effects:
        loadings = equations.loadings[effect, : sides.size].reshape(-1, 2)
        vector = (loadings * sides).sum(1)[rows]
        pulls = (vector * fit.alpha[rows])[::-1].cumsum()[::-1][places]
        each = vector * (2 * dtrmv(precision.T, vector, lower=1, trans=1) - diagonal * vector)
        information = np.maximum(each[::-1].cumsum()[::-1][places], 0)
        if trust[last := slice(places[-1], None)].min() < 0.5:  # as if it had been trusted
            residuals, variances = (column[rows[last]] for column in fit.left_out)
            pulls[-1] = np.mean(vector[last] * residuals / variances)
            information[-1] = np.mean(np.square(vector[last]) / variances)

        # From here on, arrays are by prior size and gap.
        priors = np.square(_SIZES * units.of(effect))
        variances = priors / (1 + priors * information / scatter**2)
        means = variances * pulls / scatter**2
        squares, costs = np.square(means) / variances, np.log(_SHARES**2 * variances / priors)
        factors = np.logaddexp.reduce(logs := (squares + costs) / 2)
        tailed = np.logaddexp.reduce(((TAILS + 1) * np.log1p(squares / TAILS) + costs) / 2)
        nulls = np.logaddexp(np.maximum(factors - tailed, 0), outliers + factors)
        shares = np.exp(logs - factors)
        mean = (shares * means).sum(0)
        variance = (shares * (variances + np.square(means - mean))).sum(0)
        prior = np.where((mean > 0) & (effect == GAIN), *rates) - math.log(len(model.effects))
        odds = prior + factors
        gaps = (odds - nulls > math.log(_SLIGHT)).nonzero()[0]

        level = units.level(effect)
        for gap in gaps[np.argsort(-odds[gaps])][:most].tolist():
            place, column = places[gap], np.zeros(fit.design.size)
            column[rows[place:]] = vector[place:]
            start, end, size = int(times[place - 1]), int(times[place]), float(mean[gap] / level)
            jumped, spans = model.calibration.sensors[sensor].jumps.evidence(
                start, end, size, window
            )
            start, end = _between(bins[rows[place - 1]], bins[rows[place]])
            step = Boundary("step", sensor, start, end, confirmed=False, size=size, places=spans)
            logs = odds[gap] + jumped, prior[gap] + jumped, nulls[gap]
            yield Candidate(step, effect, *logs, mean[gap], variance[gap], column)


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


def _between(before: np.void, after: np.void) -> tuple[int, int]:
    """From the end of one bin to the start of the next, unless they overlap."""
    start = int(before["end"] if before["end"] < after["time"] else before["time"])
    return start, int(after["start"] if after["start"] > start else after["time"])
