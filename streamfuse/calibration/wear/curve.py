"""A fitted curve: a table of log sensitivity, with its uncertainty."""

import msgspec
import numpy as np
from numpy.typing import NDArray

from streamfuse.calibration.wear.grid import GRID
from streamfuse.readings import Floats


class Hypothesis(msgspec.Struct, frozen=True, order=True):
    """Indices into the priors' shapes, their amplitudes, and the spreads of a twin's gain."""

    shape: int = 0
    amplitude: int = 0
    gains: int = 0


class Curve(msgspec.Struct):
    """Exposures are `span` times the grid; past its end the curve stays level."""

    span: float  # the largest exposure among the bins
    table: Floats
    stds: NDArray[np.float32]
    known: bool  # False if the exposures are too alike to tell wear from a change in the signal
    prior: Hypothesis
    duals: Floats  # OSQP's, for the next warm start
    changes: list[float]  # the largest change of the table in each pass of the loop
    iterations: int  # of OSQP

    def at(self, age: Floats) -> Floats:
        """The log sensitivity."""
        return np.interp(age / self.span, GRID, self.table)
