"""The monotone curves: one quadratic program, set up once and re-solved by OSQP."""

import signal
from functools import cache

import numpy as np
import osqp
from scipy.linalg import solve_triangular
from scipy.sparse import csc_matrix, identity

from streamfuse.calibration.inference.gaussian import inverse_root
from streamfuse.calibration.wear.grid import GRID, KNOTS
from streamfuse.readings import Floats

# The problem is whitened, so these are in standard errors of the fit, whatever the sensor.
_TOLERANCE = 1e-4  # well below that of the loop around it
_VIOLATION = 0.1  # of a constraint or of stationarity, past which an answer is refused
_SETTINGS = {
    "eps_abs": _TOLERANCE,
    "eps_rel": 1e-10,
    "eps_prim_inf": 1e-14,  # a flat curve is always feasible
    "max_iter": 20_000,  # a cold start takes some hundreds
    "scaling": 0,  # whitening has done it
    "check_termination": 5,  # a warm start often needs no more
    "check_dualgap": False,  # the residuals bound the error of a whitened problem
    "adaptive_rho_interval": 50,  # by iterations: by time, results would vary from run to run
    "verbose": False,
}


class FitError(Exception):
    """No usable curve came out."""


class SolveInterrupted(Exception):
    """OSQP caught a SIGINT. The signal has been passed on; the fit should start over."""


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
        self._projection, self.iterations = (design @ self._root).T, 0
        self._rows, self._bounds = _constraints(features[KNOTS] @ self._root, rise, convex_like)
        self.duals = np.zeros(len(self._rows))
        self._solver = osqp.OSQP(algebra="builtin")
        self._solver.setup(
            _identity(len(self._root)),
            np.zeros(len(self._root)),
            _sparse(self._rows),
            np.full(len(self._rows), -np.inf),
            self._bounds,
            **_SETTINGS,
        )

    def warm_start(self, weights: Floats, duals: Floats) -> None:
        """Begin at an earlier refit's solution."""
        variables = solve_triangular(self._root, weights, check_finite=False)
        self._solver.warm_start(x=variables, y=duals if len(duals) == len(self.duals) else None)

    def fit(self, target: Floats) -> Floats:
        """The weights. Only the linear term changes between calls."""
        linear = self._projection @ target
        self._solver.update(q=-linear)
        result = self._solver.solve(raise_error=False)
        if result.info.status_val == osqp.SolverStatus.OSQP_SIGINT:
            signal.raise_signal(signal.SIGINT)
            raise SolveInterrupted
        self.iterations += result.info.iter
        weights = np.asarray(result.x, float)
        # The status alone is not to be trusted either way, so the answer itself is checked.
        gradient = weights - linear + self._rows.T @ result.y
        worst = np.concatenate((self._rows @ weights - self._bounds, np.abs(gradient))).max()
        if not worst < _VIOLATION + 1e-6 * np.abs(weights).max():
            raise FitError(f"OSQP ended as {result.info.status!r} with an error of {worst:.2g}")
        self.duals = np.array(result.y)
        return np.asarray(self._root @ weights)


@cache
def _identity(size: int) -> csc_matrix:
    return identity(size, format="csc")


def _sparse(matrix: Floats) -> csc_matrix:
    """With every entry stored, which spares the search for zeros."""
    rows, columns = matrix.shape
    indices = np.arange(matrix.size, dtype=np.int32) % rows
    edges = np.arange(0, matrix.size + 1, rows, dtype=np.int32)
    return csc_matrix((matrix.ravel("F"), indices, edges), (rows, columns))


def _constraints(features: Floats, rise: float, like: Floats | None) -> tuple[Floats, Floats]:
    """Unit rows and bounds such that `rows @ weights <= bounds`, from the features at the knots."""
    knots = GRID[KNOTS]
    widths, free = np.diff(knots), knots[:-1] < rise
    rows = np.diff(features, axis=0) / widths[:, None]
    bounds = np.where(free, np.inf, 0)
    if like is not None:  # exp(g) is convex where g'' >= -g'^2
        slopes = np.diff(like[KNOTS]) / widths
        slack = np.abs(slopes[1:] * slopes[:-1]) * (widths[1:] + widths[:-1]) / 2
        rows = np.vstack((rows, -np.diff(rows, axis=0)))
        bounds = np.concatenate((bounds, np.where(free[:-1], np.inf, slack)))
    norms = np.maximum(np.linalg.norm(rows, axis=1), 1e-100)
    return rows / norms[:, None], bounds / norms
