"""Finds the constrained curve: by one of the paper's loops, or else by one joint program."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streamfuse.calibration.inference.gaussian import inverse_root
from streamfuse.calibration.wear import loops, priors
from streamfuse.calibration.wear.exponential import Exponential
from streamfuse.calibration.wear.grid import DIMMEST, GRID, KNOTS, PAIRED
from streamfuse.calibration.wear.monotone import Monotone
from streamfuse.config.instrument import Degradation
from streamfuse.readings import Floats

_SLOWEST = 0.85  # a plain loop that keeps more of its error in each pass would not end in time
_TOLERANCE = 0.05  # standard errors from its limit, at which a loop ends


class Problem(NamedTuple):
    """The bins, with all terms but the curve marginalised. Their errors are standard normal."""

    seen: Callable[[Floats], tuple[Floats, Floats]]  # curves on the grid -> `a` and `b` of a loop
    ratio: Floats
    rise: float  # the share of the exposure up to which sensitivity may grow
    features: Floats  # on the grid, scaled so that their weights have a standard normal prior
    like: Floats  # a log curve without constraints, which scales the other models and `convex`
    std: float  # its standard error at the last bin


class Solution(NamedTuple):
    """A log curve, and how it was reached."""

    table: Floats
    changes: list[float]  # the largest at a knot, in each pass; one alone if the loop stalled
    iterations: int  # of OSQP
    duals: Floats


def solve(problem: Problem, settings: Degradation, start: Floats, duals: Floats | None) -> Solution:
    """`start` and `duals` are the last refit's. With no `duals`, OSQP starts cold."""
    ratio, monotone = problem.ratio, settings.model in ("smooth_monotonic", "isotonic")
    features = priors.ramps(problem.like) if settings.model == "isotonic" else problem.features
    features = features if monotone else np.eye(len(GRID))
    (a, b), models = problem.seen(features), list[Monotone | Exponential]()
    first = start
    if monotone:  # the weights that the bins would give, had they shown just the last curve
        root, first = inverse_root((a - b).T @ (a - b)), np.zeros(a.shape[1])
        if start.any():
            first = root.T @ (root @ ((a - b).T @ np.subtract(*problem.seen(start[:, None]))[:, 0]))

    def fitter(design: Floats, std: float = problem.std) -> loops.Fit:
        if not monotone:
            linear = settings.model == "exp_lin"
            models.append(Exponential(design, problem.like, std, linear=linear))
            return models[-1].fit
        model = Monotone(features, design, problem.rise, problem.like if settings.convex else None)
        if duals is not None:
            model.warm_start(first, duals)
        models.append(model)
        return model.fit

    def largest(change: Floats) -> float:
        return float(np.abs(features[KNOTS] @ change).max())

    def moved(change: Floats) -> float:
        """A plain loop is about as far from its limit as ten more such passes would take it."""
        return 10 * largest(change) / (_TOLERANCE * problem.std + 1e-12)

    limit = None
    if settings.method == "correct_both":
        if not monotone or _contracts(a, b):
            step = loops.correct_both(fit := fitter(a, np.inf), a, b, ratio)
            total, changes, _ = loops.converge(loops.repeated(step, 0 * first), moved)
            limit = loops.Limit(loops.correct_one(fit, b, ratio)(total), changes, True)
    elif monotone:
        step = loops.correct_one_with_backup(fitter(np.vstack((a, b))), a, b, ratio)
        # This takes a pass's change to the curve's distance from the limit, in standard errors.
        norm = root @ (a.T @ a + b.T @ b + np.eye(len(root))) / _TOLERANCE
        passes = loops.accelerated(step, first, norm)
        limit = loops.converge(passes, lambda change: float(np.linalg.norm(norm @ change)))
    else:
        step = loops.correct_one(fitter(a), b, ratio)
        limit = loops.converge(loops.repeated(step, first), moved)
    if not (limit and limit.converged):  # b's exposures are near a's: equation (6.9)
        curve = fitter(a - b)(ratio)
        limit = loops.Limit(curve, [curve - first], True)
    return Solution(
        _enforce(features @ limit.curve, problem.rise, convex=settings.convex),
        list(map(largest, limit.changes)),
        sum(model.iterations for model in models),
        models[-1].duals,
    )


def _contracts(a: Floats, b: Floats) -> bool:
    """Whether a plain pass shrinks every error, by the spectral radius of its linear map."""
    passed = np.linalg.solve(a.T @ a + np.eye(a.shape[1]), a.T @ b)
    return bool(np.abs(np.linalg.eigvals(passed)).max() < _SLOWEST)


def _enforce(table: Floats, rise: float, *, convex: bool) -> Floats:
    """Makes the constraints exact, also between the knots and in the extrapolation."""
    first = min(int(GRID.searchsorted(rise)), PAIRED)
    table = table.clip(DIMMEST, -DIMMEST)
    table[first:] = np.minimum.accumulate(table[first:])
    if convex and first < PAIRED:
        from scipy.optimize import isotonic_regression  # slow to load, and seldom needed

        level, widths = np.exp(table[first:]), np.diff(GRID[first:])
        slopes = np.diff(level) / widths
        paired = slice(0, PAIRED - first)
        slopes[paired] = isotonic_regression(slopes[paired], weights=widths[paired]).x
        level[1:] = level[0] + np.cumsum(np.maximum.accumulate(slopes) * widths)
        table[first:] = np.log(np.maximum(level, np.exp(DIMMEST)))
    return table
