"""Decides which terms the bins support: outliers, steps, wander and drift, by their evidence."""

import numpy as np
from scipy.special import chdtri

from streamfuse.calibration import robust, steps
from streamfuse.calibration.evidence import select_priors
from streamfuse.calibration.fit import Fit

_SURE = 0.98  # the confidence with which the errors are known to differ from those expected
_LEAST_SCALE = 1e-4  # of what was expected of them
_MOVING_ODDS = 5.0  # the log odds by which wander and drift must beat their absence
_STILL_ODDS = 1.0  # and below which they are dropped again
_REVIEW_EVERY = 8  # refits
_SUSPECT = 3.0  # standard errors of a statistic, from which they are worth a trial
_STEPS = 3, 64  # that one refit may add, live and in hindsight
_UPDATES = 2, 12, 30  # of the variances, at most: in a refit, in a trial, and in hindsight
_SETTLED = 0.1  # the gain in log likelihood from an update, below which no more are made
_GONE = 2.0  # standard errors, below which a step is dropped: a late note has explained it


def learn(fit: Fit, *, hindsight: bool) -> Fit:
    """The likeliest hypothesis that a few changes to this one reach."""
    fit = robust.reweighed(fit)
    if not fit.variances.refits % _REVIEW_EVERY:
        fit = _reviewed(fit)
    candidate = None
    for _ in range(_STEPS[hindsight]):
        candidate = steps.likeliest(fit, everywhere=hindsight)
        if candidate is None or candidate.margin < 0:
            break
        # The scan held the curve's prior and the variances. Either may be the better explanation.
        rival = fit if fit.variances.moving else _trial(fit)
        if candidate.stepped.evidence - candidate.required < rival.evidence:
            fit, candidate = rival, None
            break
        fit = robust.reweighed(candidate.stepped)
    if not fit.variances.moving and (_suspect(fit) or candidate):
        fit = _trial(fit)
    fit = _settled(fit, _UPDATES[2 if hindsight else 0])
    return _without_spent_steps(robust.reweighed(fit) if hindsight else fit)


def _reviewed(fit: Fit) -> Fit:
    """Without wander and drift, if the bins no longer show them."""
    if not fit.variances.moving:
        return fit
    trends = {
        name: size
        for name, size in fit.variances.terms.items()
        if name.startswith(("line", "bend"))
    }
    still = _settled(fit.with_variances(moving=False, terms=trends), _UPDATES[0])
    return still if still.evidence > fit.evidence - _STILL_ODDS else fit


def _suspect(fit: Fit) -> bool:
    """Whether the residuals are too large for the noise, or follow one another."""
    residual, variance = fit.left_out
    z = (residual * np.sqrt(fit.trust / variance)).clip(-2 * _SUSPECT, 2 * _SUSPECT)
    lagged = sum(float(z[own[1:]] @ z[own[:-1]]) for own in fit.model.comparisons.links.values())
    count, squares = len(z), float(z @ z)
    return (
        bool(count)
        and max((squares - count) / 2**0.5, lagged * count / (squares or 1)) > _SUSPECT * count**0.5
    )


def _trial(fit: Fit) -> Fit:
    """The fit with wander and drift, if they are likelier than without."""
    if fit.model.curves.families:  # a curve that has changed its shape must not pass for them
        found = select_priors(fit.design, fit.gaussian.gram, len(fit.trust), fit.priors)
        fit = fit.given(priors=found.priors)
    fit = _settled(fit, _UPDATES[1])
    moving = _settled(fit.with_variances(moving=True), _UPDATES[1])
    return moving if moving.evidence > fit.evidence + _MOVING_ODDS else fit


def _settled(fit: Fit, most: int) -> Fit:
    """Equation (5.7), until it gains little."""
    for update in range(most):
        found, moved = _updated(fit)
        if moved < _SETTLED and (update or not any(found.variances.terms.values())):
            break
        fit = found
    return fit


def _updated(fit: Fit) -> tuple[Fit, float]:
    """After one update, and the log likelihood that it may have gained."""
    variances, gaussian = fit.variances, fit.gaussian
    terms, moved = fit.model.processes.updated(variances, gaussian)
    scales: list[float] = []  # the noise is known not to be larger; the interpolation may be
    for part, scale in zip(
        fit.independent, (variances.noise, variances.interpolation), strict=True
    ):
        squares, freedom = scale * part @ np.square(gaussian.alpha), part @ gaussian.precisions
        # Few bins prove little, so the scale is the nearest to 1 of those that they allow.
        least, most = squares / chdtri(freedom, [1 - _SURE, _SURE]) if freedom > 1 else (1, 1)
        found = max(min(max(1.0, float(least) if scales else 1.0), float(most)), _LEAST_SCALE)
        moved += float(freedom * np.log(found / scale) ** 2) / 4
        scales.append(found)
    return fit.with_variances(terms=terms, noise=scales[0], interpolation=scales[1]), moved


def _without_spent_steps(fit: Fit) -> Fit:
    (mean, root), kept = fit.gaussian.weights, []
    for boundary, columns in zip(fit.boundaries, fit.design.changes, strict=True):
        clear = any(
            abs(mean[c]) > _GONE * np.linalg.norm(root[c]) for c in columns if c is not None
        )
        kept += [boundary] if clear or boundary.kind != "step" else []
    return fit if len(kept) == len(fit.boundaries) else fit.given(boundaries=tuple(kept))
