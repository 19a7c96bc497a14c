"""The standard errors of a sensor's gain, offset and effects, by the delta method.

All are stated for `reading = gain * signal + offset`. The model's slope scales both the gain and
the zero, so its error is a part of each.
"""

import math
from typing import NamedTuple

import numpy as np

from streamfuse.calibration.correction import Trajectory
from streamfuse.calibration.effects import Effects
from streamfuse.calibration.response import steepness
from streamfuse.readings import Floats, Mask
from streamfuse.results import EffectCurves

_CLEAR = 3  # standard errors from 0. Among 32 effects that are not there, one seldom gets so far


class Coefficients(NamedTuple):
    """The straight effects on the log gain and on the offset, by covariate."""

    values: Floats
    stds: Floats  # NaN for a covariate that has not varied


def line_variances(trajectory: Trajectory) -> tuple[float, float]:
    """Of the log gain and of the offset at the refit. The first includes the wear's."""
    now, effects = trajectory.now, trajectory.effects
    variances = trajectory.covariances[:, :, now].diagonal()
    if not trajectory.has_zero:
        return variances.item(0), 0.0
    turn = 1.0
    if effects:
        turn = float(steepness(effects.weights[1, 0, 0]))
        slope = effects.root[effects.fitted == effects.weights[0].size].sum(0, float)
        levers = np.array([1, trajectory.means[1, now] - effects.usual[0, 0]]) / turn
        variances = variances + levers * (
            2 * effects.ties[:, now] @ slope + levers * (slope @ slope)
        )
    return max(variances.item(0), 0), max(variances.item(1), 0) / turn**2


def described(effects: Effects) -> tuple[Coefficients, EffectCurves]:
    """Each input's effects, as straight lines and as curves."""
    weights, covariances = _conventional(effects)
    stds = np.sqrt(covariances[:, 1:, 0, 0])
    coefficients = Coefficients(weights[:, 1:, 0], np.where(stds > 0, stds, math.nan))

    # A covariate's curves are 0 at its mean, and the bend is 0 at the reading's centre.
    bases = effects.bases - effects.at(effects.usual[0, :1], np.empty((1, 0))).columns[0, :, None]
    means, stds, clear = _curves(bases, weights, covariances)
    curved = _curves(bases[..., 1:], weights[..., 1:], covariances[..., 1:, 1:])[2]
    inputs = effects.knots + effects.usual[0, :, None]
    return coefficients, EffectCurves(inputs, means, stds, clear, clear & curved)


def _conventional(effects: Effects) -> tuple[Floats, Floats]:
    """The weights with the slope divided out, and their covariances within each effect."""
    weights, roots = effects.weights.copy(), np.zeros((effects.weights.size, effects.root.shape[1]))
    roots[effects.fitted] = effects.root
    roots = roots.reshape(*weights.shape, -1)
    turn, slope = steepness(weights[1, 0, 0]), roots[1, 0, 0].copy()
    weights[1, 0, 0] = roots[1, 0, 0] = 0
    weights[1] /= turn
    roots[1] = (roots[1] + weights[1, ..., None] * slope) / turn
    return weights, roots @ roots.swapaxes(2, 3)


def _curves(bases: Floats, weights: Floats, covariances: Floats) -> tuple[Floats, Floats, Mask]:
    """Means and standard errors at the knots, and whether each curve clearly leaves 0."""
    means = (bases * weights[:, :, None]).sum(3)
    stds = np.sqrt(np.abs((bases @ covariances * bases).sum(3)))
    return means, stds, (np.abs(means) > _CLEAR * stds).any(2)
