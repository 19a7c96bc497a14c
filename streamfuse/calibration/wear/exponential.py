"""The paper's Exp and ExpLin curves: equation (6.4)."""

import numpy as np

from streamfuse.calibration.wear.grid import DIMMEST, GRID, KNOTS, PAIRED, interpolation
from streamfuse.readings import Floats

_RATES = np.geomspace(0.01, 300, 30)  # per unit of the largest exposure: from a line to a step
_TIE = 3  # standard errors of the smooth fit, within which the data decide alone
_INSIDE = 1e-3  # keeps a starting value off its bound of 0, where the solver would stay


class Exponential:
    """Fits the log of the curve by least squares, each time from the last solution."""

    iterations = 0  # of OSQP, which these curves do not use
    duals = np.empty(0)

    def __init__(self, design: Floats, like: Floats, std: float, *, linear: bool) -> None:
        """`like` is a log curve near the answer, and `std` its standard error at the last pair.

        With an infinite `std`, as for curves that are only corrections, `like` is just a start.
        """
        # A drop before the first pair would leave all ratios as they are. A loose tie to `like`,
        # as one more row, keeps the fit from making one up.
        tie = 1 / (_TIE * std + 1e-9)
        self._design = np.vstack((design, tie * interpolation(np.ones(1))))
        self._tie = tie * like[PAIRED]
        self._count = 3 if linear else 2
        # The rate is the only nonlinear parameter: start from the one nearest to `like`.
        lost, knots = -np.expm1(like[KNOTS]), GRID[KNOTS]
        decays = -np.expm1(-_RATES[:, None] * knots)
        losses = decays @ lost / (decays**2).sum(1)
        best = np.square(losses[:, None] * decays - lost).sum(1).argmin()
        self._size = max(float(np.abs(lost).max()), 1e-9)  # brings the parameters near 1
        start = [max(losses[best] * _RATES[best] / self._size, _INSIDE), _RATES[best], _INSIDE]
        self._parameters = np.array(start[: self._count])

    def fit(self, target: Floats) -> Floats:
        """The log curve on the grid."""
        from scipy.optimize import least_squares  # takes longer to load than a short replay takes

        target = np.append(target, self._tie)
        self._parameters = least_squares(
            lambda parameters: self._design @ self._curve(parameters)[0] - target,
            self._parameters,
            lambda parameters: self._design @ self._curve(parameters)[1],
            bounds=(np.array([0, _RATES[0] / 10, 0])[: self._count], np.inf),
            xtol=1e-12,
            ftol=1e-12,
            max_nfev=100,
        ).x
        return self._curve(self._parameters)[0]

    def _curve(self, parameters: Floats) -> tuple[Floats, Floats]:
        """The log curve and its Jacobian, from the decay's first slope, its rate and the line."""
        onset, rate, slope = (*parameters, 0.0)[:3]
        decay = -np.expm1(-rate * GRID) / rate
        level = np.maximum(1 - self._size * (onset * decay + slope * GRID), np.exp(DIMMEST))
        changes = np.column_stack(
            (decay, onset * (GRID * np.exp(-rate * GRID) - decay) / rate, GRID)
        )
        return np.log(level), -self._size * changes[:, : self._count] / level[:, None]
