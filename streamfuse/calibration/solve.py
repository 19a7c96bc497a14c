"""Finds the constrained curve: by one of the paper's loops, or else by one joint program."""

from typing import NamedTuple

import numpy as np

from streamfuse.calibration import loops, priors
from streamfuse.calibration.exponential import Exponential
from streamfuse.calibration.grid import GRID, KNOTS, PAIRED
from streamfuse.calibration.monotone import Monotone
from streamfuse.config.instrument import Degradation
from streamfuse.readings import Floats

_SLOWEST = 0.85  # a loop that keeps more of its error in each pass would not converge in time
_TOLERANCE = 0.003  # of the curve's standard error: a change that nobody could notice
_DIMMEST = np.log(1e-3)  # no reading is amplified more than a thousandfold


class Problem(NamedTuple):
    """The bins, with everything but the curve taken out of their ratios."""

    a: Floats  # takes a table on the grid to the more exposed sensor of each bin
    b: Floats
    ratio: Floats
    precision: Floats
    rise: float  # the share of the exposure up to which sensitivity may grow
    features: Floats  # on the grid, scaled so that their weights have a standard normal prior
    free: Floats  # the log curve without constraints
    std: float  # its standard error at the last bin


class Solution(NamedTuple):
    """A log curve, and how it was reached."""

    table: Floats
    changes: list[float]
    iterations: int  # of OSQP
    duals: Floats


def solve(
    problem: Problem,
    settings: Degradation,
    start: Floats,
    duals: Floats | None,
) -> Solution:
    """`start` and `duals` are the last refit's; with no `duals`, OSQP starts cold."""
    a, b, ratio, precision, rise = problem[:5]
    std = problem.std
    tolerance = _TOLERANCE * std + 1e-12

    def build(design: Floats, std: float = std) -> Monotone | Exponential:
        if settings.model in ("exp", "exp_lin"):
            linear = settings.model == "exp_lin"
            return Exponential(design, precision, problem.free, std, linear=linear)
        isotonic = settings.model == "isotonic"
        features = priors.ramps(problem.free) if isotonic else problem.features
        convex_like = problem.free if settings.convex else None
        model = Monotone(features, design, precision, rise, convex_like)
        if duals is not None:
            model.warm_start(start, duals)
        return model

    def solution(table: Floats, changes: list[float]) -> Solution:
        table = _enforce(table, rise, convex=settings.convex)
        return Solution(table, changes, model.iterations, model.duals)

    model = build(a, np.inf if settings.method == "correct_both" else std)
    if not isinstance(model, Monotone) or _contracts(model, b):
        if settings.method == "correct_both":
            limit = loops.converge(loops.correct_both(model.fit, a, b, ratio), 0 * start, tolerance)
            return solution(model.fit(ratio + b @ limit.curve), limit.changes)
        if isinstance(model, Monotone) and settings.model == "smooth_monotonic":
            # Equation (6.3). The backup crosses low exposures slowly, and so sees them best. The
            # paper's loop only takes corrections from there; this lets the evidence flow back.
            residual = ratio - (a - b) @ problem.free
            model.backup_term = -(b @ model.features).T @ (precision * residual)
        limit = loops.converge(loops.correct_one(model.fit, a, b, ratio, start), start, tolerance)
        if limit.converged:
            return solution(limit.curve, limit.changes)
    # The loop stalls when b's exposures are near a's or outside their range: equation (6.6).
    model = build(a - b)
    table = model.fit(ratio)
    return solution(table, [float(np.abs(table - start)[KNOTS].max())])


def _contracts(model: Monotone, b: Floats) -> bool:
    """Whether a pass shrinks every error, by the spectral radius of its unconstrained map."""
    passed = model.projection @ (b @ model.features)
    return bool(np.abs(np.linalg.eigvals(passed)).max() < _SLOWEST)


def _enforce(table: Floats, rise: float, *, convex: bool) -> Floats:
    """Makes the constraints exact, also between the knots and in the extrapolation."""
    first = min(int(GRID.searchsorted(rise)), PAIRED)
    table = table.clip(_DIMMEST, -_DIMMEST)
    table[first:] = np.minimum.accumulate(table[first:])
    if convex and first < PAIRED:
        from scipy.optimize import isotonic_regression  # slow to load, and seldom needed

        level, widths = np.exp(table[first:]), np.diff(GRID[first:])
        slopes = np.diff(level) / widths
        paired = slice(0, PAIRED - first)
        slopes[paired] = isotonic_regression(slopes[paired], weights=widths[paired]).x
        level[1:] = level[0] + np.cumsum(np.maximum.accumulate(slopes) * widths)
        table[first:] = np.log(np.maximum(level, np.exp(_DIMMEST)))
    return table
