"""Keeps the number of service periods bounded, by marginalising the oldest: equation (5.8)."""

from contextlib import suppress

import numpy as np
from msgspec.structs import replace

from streamfuse.calibration.inference.folding import Gaussian, equivalent
from streamfuse.calibration.inference.prediction import Predictor
from streamfuse.calibration.inference.program import FitError
from streamfuse.calibration.model import Model
from streamfuse.calibration.record.history import Calibration, Past
from streamfuse.calibration.record.points import points_at, points_in
from streamfuse.calibration.refit import checked, current_fit
from streamfuse.calibration.response import EFFECTS
from streamfuse.calibration.setup import Setup, White
from streamfuse.calibration.terms.term import Points
from streamfuse.readings import Floats

KEPT, MOST = 32, 48  # boundaries: each parts a link's bins, and has weights of its own
_AGES = np.linspace(0, 1, 7) ** 2  # shares of a curve's span, at which it is kept


def folded(calibration: Calibration, setup: Setup, white: White) -> Calibration:
    """With only the last KEPT boundaries, and the bins after the others."""
    time = calibration.boundaries[-KEPT - 1].time
    earlier = calibration.bins["start"] < time
    old = replace(
        calibration,
        bins=calibration.bins.compress(earlier),
        boundaries=[each for each in calibration.boundaries if each.time <= time],
    )
    sensors = {}
    for sensor, history in calibration.sensors.items():
        origins = (b.origin for b in old.boundaries[::-1] if b.sensor == sensor)
        origin = next((each for each in origins if each is not None), history.origin)
        sensors[sensor] = replace(history, origin=origin)

    model = Model(old, setup, white)
    table = np.array([row for each in model.fallible for row in _places(old, setup, each, time)])
    table = table.reshape(-1, 2 + setup.covariates)
    # A sensor needs a level if anything that is folded may have moved it. None moves further.
    moved = {sensor for each in old.boundaries for sensor in each.shares()}
    moved |= {*(calibration.past.levels if calibration.past else ())}
    fits_zeros = setup.comparison.fits_zeros
    steady = ~(setup.drifts | setup.soils | fits_zeros)
    wide = {
        each: ((0.0, 1.0), (0.0, 10 * model.units(each).zero * fits_zeros))
        for each in model.fallible
        if each in moved or not steady[each]
    }
    past = Past(time, wide, table, np.empty((0, len(EFFECTS), len(table))), np.empty(0))
    later = [each for each in calibration.boundaries if each.time > time]
    new = replace(calibration, sensors=sensors, past=past, boundaries=later)
    # If the old bins cannot be fitted, the wide prior is all that is known of them.
    with suppress(FitError), checked():
        if len(table):
            after = points_in(past, new, setup)
            before = points_at(old, setup, after.sensor, after.time, after.exposure)
            before = before._replace(age=after.age, inputs=after.inputs)
            prior = _at(replace(new, bins=calibration.bins), setup, white, after, prior=True)
            loadings, past.observed = equivalent(prior, _at(old, setup, white, before))
            past.loadings = loadings.reshape(len(loadings), len(EFFECTS), len(table))
    return replace(new, bins=calibration.bins.compress(~earlier))


def _places(calibration: Calibration, setup: Setup, sensor: int, time: int) -> list[Floats]:
    """The sensor as it was at that time; then at other ages, and with each covariate moved."""
    history, at = calibration.sensors[sensor], np.array([time])
    now = np.zeros(2 + setup.covariates)
    now[:2] = sensor, calibration.age(sensor, at, history.exposure_at(at))[0] * setup.wears[sensor]
    stds = [each.std for each in calibration.covariates[: setup.covariates]]
    found = [now, *(now + np.diag([0, 0, *stds])[2:])]
    if setup.wears[sensor]:
        oldest = calibration.ages(calibration.bins, setup)[calibration.bins["sensor"] == sensor]
        found += [np.array([sensor, age, *now[2:]]) for age in _AGES * oldest.max(initial=now[1])]
    return found


def _at(
    calibration: Calibration, setup: Setup, white: White, points: Points, *, prior: bool = False
) -> Gaussian:
    """The effects at these points. For their `prior`, the bins only give the terms their units."""
    fit = current_fit(calibration, setup, white)
    if prior:
        fit = fit.of(fit.design, fit.all_terms, fit.sizes, np.full(fit.design.size, 1e-30))
    predictor = Predictor(fit.background, points)
    posterior = predictor.of(fit)
    return Gaussian(posterior.effects.ravel(), predictor.joint(posterior))
