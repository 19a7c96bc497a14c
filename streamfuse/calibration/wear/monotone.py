"""The monotone curves: one quadratic program, set up once and re-solved by OSQP."""

import numpy as np
from scipy.linalg import solve_triangular

from streamfuse.calibration.inference.gaussian import inverse_root
from streamfuse.calibration.inference.program import Program
from streamfuse.calibration.wear.grid import GRID, KNOTS
from streamfuse.readings import Floats


class Monotone:
    """Equation (6.5): minimises `|design @ w - target|^2 + |w|^2`. The curve is `features @ w`.

    The curve may not rise beyond the exposure share `rise`. With `convex_like`, a log curve near
    the answer, the sensitivity must also be convex there.
    """

    def __init__(
        self,
        features: Floats,
        design: Floats,
        rise: float,
        convex_like: Floats | None = None,
    ) -> None:
        # OSQP works on variables in which the Hessian is the identity.
        self.features, self._root = features, inverse_root(design.T @ design).T
        self._projection = (design @ self._root).T
        self._program = Program(*_constraints(features[KNOTS] @ self._root, rise, convex_like))

    @property
    def duals(self) -> Floats:
        """Of the last solve."""
        return self._program.duals

    @property
    def iterations(self) -> int:
        """Of OSQP, so far."""
        return self._program.iterations

    def warm_start(self, weights: Floats, duals: Floats) -> None:
        """Begin at an earlier refit's solution."""
        self._program.warm_start(solve_triangular(self._root, weights, check_finite=False), duals)

    def fit(self, target: Floats) -> Floats:
        """The weights. Only the linear term changes between calls."""
        return np.asarray(self._root @ self._program.nearest(self._projection @ target))


def _constraints(features: Floats, rise: float, like: Floats | None) -> tuple[Floats, Floats]:
    """Rows and bounds such that `rows @ weights <= bounds`, from the features at the knots."""
    knots = GRID[KNOTS]
    widths, free = np.diff(knots), knots[:-1] < rise
    rows = np.diff(features, axis=0) / widths[:, None]
    bounds = np.where(free, np.inf, 0)
    if like is not None:  # exp(g) is convex where g'' >= -g'^2
        slopes = np.diff(like[KNOTS]) / widths
        slack = np.abs(slopes[1:] * slopes[:-1]) * (widths[1:] + widths[:-1]) / 2
        rows = np.vstack((rows, -np.diff(rows, axis=0)))
        bounds = np.concatenate((bounds, np.where(free[:-1], np.inf, slack)))
    return rows, bounds
