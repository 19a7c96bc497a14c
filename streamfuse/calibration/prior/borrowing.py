"""Applies a prior to one unit: as more equations, and as the typical sizes of some terms.

The equations say what a new sensor gives at a few inputs, and how far it has worn at a few ages:
equation (12.3). Their errors have one factor that is learnt, so a unit that contradicts them goes
by its own comparisons.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from streamfuse.calibration.prior.polynomial import Polynomial
from streamfuse.calibration.record.history import Calibration
from streamfuse.calibration.record.points import points_at
from streamfuse.calibration.response import EFFECTS, GAIN, SLOPE, ZERO, Frame
from streamfuse.calibration.setup import Setup
from streamfuse.calibration.terms.term import RATIOS, Points, Prior, Term, f_density
from streamfuse.config.prior import Response, SensorPrior, Spread, Wear
from streamfuse.readings import Floats, Rows

ANOTHER_MAKE = 0.05  # the share of the units that are of another kind altogether
# The prior of that factor, which is 1 for the rest.
_TAIL = np.where(RATIOS > 1.01, ANOTHER_MAKE * 0.05 / RATIOS, 0)
MISMATCH = np.log(np.where(np.abs(RATIOS - 1) < 0.01, 1 - ANOTHER_MAKE, _TAIL) + 1e-300)
_POOLED = (
    "trend",
    "bend",
    "walk",
    "wander",
    "dirt",
    "creep",
    "cleaned",
    "recalibrated",
    "standard",
)
_MANY = 12  # lenders, beyond which a unit is no less likely to differ from them
# The equations take the place of these terms' own priors, which are made so many times wider.
_REPLACED, _WIDER = ("slope", "covariate", "curved", "response"), 10


class Borrowed(NamedTuple):
    """Equations with standard normal errors."""

    points: Points
    loadings: Floats  # by equation, effect and point
    observed: Floats


def shared_name(term: Term) -> str | None:
    """That under which its size is pooled: its own, without the number of its sensor."""
    if not term.name.startswith(_POOLED) or term.prior.density is None:
        return None
    return term.name.removesuffix(f" {term.sensors[0]}")


def sized(term: Term, calibration: Calibration, setup: Setup) -> Term:
    """With the typical size that the lenders have shown, if they have; a trend, with their rate."""
    if not (lent := setup.priors.get(term.sensors[0])):
        return term
    typical = lent.sizes.get(shared_name(term) or "")
    if typical and calibration.lent_until is None:
        count = min(lent.lenders, _MANY)  # the more there are, the lighter are the tails
        prior = Prior(typical, f_density(1 + count / 4, 2 + count / 2), term.prior.most)
        if term.name.startswith("trend") and term.name.endswith("each"):
            effect = term.name.split()[1]
            rates = [setup.priors[n].rates if n in setup.priors else {} for n in term.sensors]
            term = replace(term, mean=np.array([each.get(effect, 0.0) for each in rates]))
        return replace(term, prior=prior)
    if term.name.startswith(_REPLACED) and lent.response and calibration.lent_until is None:
        return replace(term, prior=Prior(min(_WIDER * term.prior.typical, term.prior.most), None))
    if term.name.startswith("replaced") and (response := lent.response):
        # The next sensor differs from the last as much as two units do.
        index = int(term.moves == GAIN and "reading" in response.terms)
        unit = abs(response.means[index]) if term.moves == GAIN else 1
        typical = max(2**0.5 * response.stds[index] / unit, term.prior.typical)
        return replace(term, prior=replace(term.prior, typical=typical))
    return term


def wear_rate(main: int, calibration: Calibration, setup: Setup) -> float | None:
    """The lent rates have the lenders' wear in them, so only a unit's own share is left."""
    lent = setup.priors.get(main) if calibration.lent_until is None else None
    return lent.sizes.get("trend gain each") if lent and lent.rates else None


def nominal(response: Response, offset: float) -> list[tuple[float, float]]:
    """The size of a usual reading beside that of the signal; then their spreads, if known."""
    sizes = [
        (
            math.hypot(response.reading.centre - offset, response.reading.step),
            abs(response.means[0]),
        )
    ]
    return sizes + [
        (response.reading.step, abs(each))
        for each in response.means[1:2]
        if "reading" in response.terms
    ]


def equations(
    calibration: Calibration, setup: Setup, frames: Frame, bins: Rows
) -> Iterator[Borrowed]:
    """For each sensor when it was new, and at each replacement."""
    lent, past = calibration.lent_until, calibration.past
    # What a folded past holds is in it already, and so is what a lender has lent.
    first = lent is None and not (past and len(past.points))
    for sensor, history in calibration.sensors.items():
        prior: SensorPrior | None = setup.priors.get(sensor)
        if prior and prior.wear and lent is None:
            yield _wear(prior.wear, calibration, setup, sensor)
        if not (prior and prior.response):
            continue
        swaps = (
            b.time for b in calibration.boundaries if (b.kind, b.sensor) == ("replaced", sensor)
        )
        for time in [*history.times[:1] * first, *(t for t in swaps if lent is None or t > lent)]:
            gains = bins["gain"][(bins["sensor"] == sensor) & (bins["time"] >= time)[:, None]]
            gain = float(gains[0] - frames.nominal[sensor]) if len(gains) else 0.0
            yield _response(prior.response, calibration, setup, frames, (sensor, time, gain))


def _whitened(
    spread: Spread, matrix: Floats, points: Points, loadings: Floats, observed: Floats
) -> Borrowed:
    """From one equation at each point. `matrix` takes the first of the quantities to those."""
    count = matrix.shape[1]
    stds, correlations = (
        np.array(spread.stds[:count]),
        np.array(spread.correlations)[:count, :count],
    )
    root = np.linalg.cholesky(matrix @ (correlations * np.outer(stds, stds)) @ matrix.T)
    whitening = solve_triangular(root, np.eye(len(root)), lower=True)
    return Borrowed(points, whitening[:, None] * loadings, whitening @ observed)


def _points(calibration: Calibration, setup: Setup, sensor: int, time: int, count: int) -> Points:
    zeros = np.zeros(count)
    points = points_at(calibration, setup, np.full(count, sensor), np.full(count, time), zeros)
    return points._replace(age=zeros, spans=np.tile([0.0, 1, 1, 1], (count, 1)))


def _response(
    response: Response,
    calibration: Calibration,
    setup: Setup,
    frames: Frame,
    at: tuple[int, int, float],
) -> Borrowed:
    """`at` has the sensor, the time, and about its log gain then.

    A replacement has the covariates' effects and the bend of the sensor before it.
    """
    sensor, time, gain = at
    turns, names = setup.settings.offset, [""] * setup.covariates
    polynomial = Polynomial.of(names, offset=turns, bends=setup.bends)
    count = len(response.means) if time == calibration.sensors[sensor].times[0] else 1 + turns
    matrix, frame = polynomial.matrix[:count, :count], frames.of(sensor)
    centres, steps = np.array(
        [(e.centre, e.step) for e in (response.reading, *response.covariates)]
    ).T
    places, signals = centres + steps * polynomial.points[:count], matrix @ response.means[:count]
    own = [frame.centre, *(each.centre for each in calibration.covariates[: setup.covariates])]
    points = _points(calibration, setup, sensor, time, count)._replace(inputs=places - own)

    # Equation (1.1) is linear in all but the gain. Unless the slope is free, these values tell it.
    plain = (places[:, 0] - frame.offset) * np.exp(-frame.nominal)
    gains = np.full(count, gain) if setup.free_zeros[sensor] else np.log(np.abs(plain / signals))
    loadings = np.empty((len(EFFECTS), count))
    loadings[GAIN], loadings[ZERO] = signals, np.exp(-gains)
    loadings[SLOPE] = loadings[ZERO] * points.inputs[:, 0] * np.exp(-frame.nominal)
    observed = signals * (gains - 1) + plain * loadings[ZERO]
    return _whitened(response, matrix, points, loadings, observed)


def _wear(wear: Wear, calibration: Calibration, setup: Setup, sensor: int) -> Borrowed:
    """Each age is compared with the age of 0, so that no other term is concerned."""
    count, time = len(wear.exposures), calibration.sensors[sensor].times[0]
    points = _points(calibration, setup, sensor, time, count + 1)
    points = points._replace(age=np.array([*wear.exposures, 0.0]))
    gains = np.outer(np.array(EFFECTS) == GAIN, np.ones(count))
    _, loadings, observed = _whitened(wear, np.eye(count), points, gains, np.array(wear.means))
    return Borrowed(
        points, np.concatenate((loadings, -loadings.sum(2, keepdims=True)), 2), observed
    )
