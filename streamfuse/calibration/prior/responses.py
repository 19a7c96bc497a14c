"""Pools what the lenders' sensors read when they were new: equations (12.1) and (12.2)."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace

from streamfuse.calibration.correction import SensorFit, correct
from streamfuse.calibration.effects import Effects
from streamfuse.calibration.prior.polynomial import Polynomial
from streamfuse.calibration.prior.pooling import pooled, rounded
from streamfuse.calibration.refit import Refitted
from streamfuse.calibration.response import line_of
from streamfuse.calibration.tables import following
from streamfuse.calibration.terms.shapes import Follows
from streamfuse.calibration.terms.term import YEAR
from streamfuse.readings import Floats

_SLIGHT = 0.2  # of the signal's spread: the size of a term other than the level and the slope


class Shown(NamedTuple):
    """One lender's response."""

    fit: SensorFit
    left: Floats  # by fitted weight of its effects, the share of the prior variance that is left


def when_new(refitted: Refitted, sensor: int, new: int) -> Shown | None:
    """Its mean response over its first year's comparisons, without wear, dirt and trend.

    That of its first day alone would have that day's weather in it.
    """
    model, fit = refitted.model, refitted.fit
    points, stated = fit.design.equations.points, refitted.calibration.fit_of(model.setup, sensor)
    own = np.flatnonzero(
        ((points.sensor == sensor) & (points.time >= new))[: 2 * fit.design.equations.bins]
    )
    if not len(own):
        return None
    own = own[points.time[own] <= points.time[own].min() + YEAR]
    weights = model.comparisons.bins["windows"][own // 2]
    lasting = [
        t for t in fit.all_terms if not t.name.startswith(("wear", "dirt", "trend", "creep"))
    ]
    effects = fit.fitted([t for t in lasting if not isinstance(t.shape, Follows)])
    frame, trajectory = model.frames.of(sensor), stated.trajectory
    line = line_of(np.average(effects[:, own], 1, weights), frame, frame.centre)
    knot = int(trajectory.covariances[0, 0].argmin())
    one = slice(knot, knot + 1)
    trajectory = replace(
        trajectory,
        knots=np.zeros(1),
        means=np.array(line)[: len(trajectory.means), None],
        covariances=trajectory.covariances[..., one],
        effects=trajectory.effects
        and replace(trajectory.effects, ties=trajectory.effects.ties[:, one]),
    )
    left = [np.square(fit.root[fit.slices[t.name]]).sum(1) for t in following(fit, sensor)]
    # The first weight is the slope, whose prior hardly binds.
    return Shown(stated._replace(trajectory=trajectory, curve=None), np.concatenate(([0], *left)))


def pooled_response(
    lenders: Sequence[Shown], inputs: Floats, polynomial: Polynomial, zero: float | None
) -> dict[str, Any]:
    """The fields of a `Response`. By lender, `inputs` has their means and standard deviations."""
    means, stds = inputs.swapaxes(0, 1)
    centres = np.median(means, 0)
    steps = np.hypot(np.median(stds, 0), np.median(np.abs(means - centres), 0))
    if zero is not None:  # the points must lie on one side of it
        steps[0] = min(steps[0], 0.8 * abs(centres[0] - zero))
    centres = np.array(list(map(rounded, centres)))
    steps = np.array([rounded(step, 3) or 1.0 for step in steps])
    places, names = centres + steps * polynomial.points, polynomial.names
    found = np.array([_coefficients(each, polynomial, places) for each in lenders])
    values, errors, shown = found.swapaxes(0, 1)
    # A fit draws what it could not show towards 0. The other lenders have a better guess.
    values += (1 - shown) * [_usual(*each) for each in zip(values.T, shown.T, strict=True)]
    spread = abs(np.median(values[:, 1] if "reading" in names else values[:, 0]))
    if "reading" not in names:
        spread *= steps[0] / abs(centres[0] - (zero or 0))
    sizes = spread * np.where(np.isin(names, ("1", "reading")), 1, _SLIGHT)
    axes = [{"centre": c, "step": s} for c, s in zip(centres.tolist(), steps.tolist(), strict=True)]
    distribution = pooled(values, errors, sizes, np.eye(len(names)))
    return {"reading": axes[0], "covariates": axes[1:], "terms": names, **distribution}


def _coefficients(lender: Shown, polynomial: Polynomial, places: Floats) -> Floats:
    """From its response at these inputs. The next rows are their errors, and how far each is shown.

    That is the share of its prior variance that the lender's comparisons have taken away.
    """
    zeros, trajectory = np.zeros(len(places), np.int64), lender.fit.trajectory

    def at(effects: Effects | None) -> tuple[Floats, float]:
        moved = lender.fit._replace(trajectory=replace(trajectory, effects=effects))
        found = correct(
            lambda _: moved, zeros, zeros, zeros.astype(float), places[:, 0], places[:, 1:]
        )
        values = np.asarray(np.linalg.solve(polynomial.matrix, found.values), float)
        return values, found.variance.item(0)

    values, level = at(effects := trajectory.effects)
    variances, shown = np.zeros(len(values)), np.ones(len(values))
    if effects:
        root, changes = effects.root.astype(float), []
        for place, std in zip(effects.fitted, np.linalg.norm(root, axis=1), strict=True):
            weights = effects.weights.copy()
            weights.flat[place] += std
            changes.append((at(replace(effects, weights=weights))[0] - values) / (std or 1))
        variances = np.square(root.T @ changes).sum(0)
        priors = np.square(root).sum(1) / np.maximum(lender.left, 1e-12) @ np.square(changes)
        shown = np.clip(1 - variances / (priors + 1e-300), 1e-6, 1)
    variances[0], shown[0] = level, 1
    return np.array([values, np.sqrt(variances), shown])


def _usual(values: Floats, shown: Floats) -> float:
    """The median of one coefficient as it was shown. A lender that has shown 0 is counted in."""
    estimates, weights = np.append(values / shown, 0), np.append(shown, 1)
    order = estimates.argsort()
    reached = weights[order].cumsum()
    return float(np.interp(reached[-1] / 2, reached - weights[order] / 2, estimates[order]))
