"""The nearest point that meets some linear constraints, found by OSQP."""

import signal
from functools import cache

import numpy as np
import osqp
from scipy.sparse import csc_matrix, identity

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
    """No usable fit came out."""


class SolveInterrupted(Exception):
    """OSQP caught a SIGINT. The signal has been passed on; the fit should start over."""


class Program:
    """For `rows @ point <= bounds`. It is set up once, and a solve begins where the last ended."""

    def __init__(self, rows: Floats, bounds: Floats) -> None:
        self._norms = np.maximum(np.linalg.norm(rows, axis=1), 1e-100)
        self._rows, self._bounds = rows / self._norms[:, None], bounds / self._norms
        self.duals, self.iterations = np.zeros(len(rows)), 0  # the duals are of the unit rows
        self._solver, size = osqp.OSQP(algebra="builtin"), rows.shape[1]
        lower = np.full(len(rows), -np.inf)
        self._solver.setup(
            _identity(size), np.zeros(size), _sparse(self._rows), lower, self._bounds, **_SETTINGS
        )

    @property
    def multipliers(self) -> Floats:
        """The duals of the rows as they were given."""
        return np.asarray(self.duals / self._norms)

    def warm_start(self, point: Floats, duals: Floats) -> None:
        """Begin at an earlier solution."""
        self._solver.warm_start(x=point, y=duals if len(duals) == len(self.duals) else None)

    def nearest(self, wanted: Floats) -> Floats:
        """Raises FitError if OSQP's answer is none."""
        self._solver.update(q=-wanted)
        result = self._solver.solve(raise_error=False)
        if result.info.status_val == osqp.SolverStatus.OSQP_SIGINT:
            signal.raise_signal(signal.SIGINT)
            raise SolveInterrupted
        self.iterations += result.info.iter
        point = np.asarray(result.x, float)
        # The status alone is not to be trusted either way, so the answer itself is checked.
        gradient = point - wanted + self._rows.T @ result.y
        worst = np.concatenate((self._rows @ point - self._bounds, np.abs(gradient))).max()
        if not worst < _VIOLATION + 1e-6 * np.abs(point).max():
            raise FitError(f"OSQP ended as {result.info.status!r} with an error of {worst:.2g}")
        self.duals = np.array(result.y)
        return point


@cache
def _identity(size: int) -> csc_matrix:
    return identity(size, format="csc")


def _sparse(matrix: Floats) -> csc_matrix:
    """With every entry stored, which spares the search for zeros."""
    rows, columns = matrix.shape
    indices = np.arange(matrix.size, dtype=np.int32) % rows
    edges = np.arange(0, matrix.size + 1, rows, dtype=np.int32)
    return csc_matrix((matrix.ravel("F"), indices, edges), (rows, columns))
