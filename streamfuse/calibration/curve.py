"""A fitted curve: a table of log sensitivity, with the partners' gains and the uncertainty."""

import msgspec
import numpy as np
from numpy.typing import NDArray

from streamfuse.calibration.grid import GRID
from streamfuse.readings import Floats


class Anchor(msgspec.Struct):
    """The backup's log correction at one exposure, as it was when it was settled."""

    exposure: float
    level: float
    variance: float
    weight: float  # of all pairs at the time
    checked: float  # their weight when they last were fitted without it


class Curve(msgspec.Struct):
    """Exposures are `span` times the grid; past its end the curve stays level."""

    span: float  # the largest exposure among the pairs
    table: Floats
    log_gains: list[float]  # by partner
    stds: NDArray[np.float32]  # of the table plus the log gain: the main's row, then the partners'
    reduced_chi2: float  # the ratios' variance over what their noise explains
    known: bool  # False if the exposures are too alike to tell wear from a change in the signal
    anchor: Anchor | None
    duals: Floats  # OSQP's, for the next warm start
    changes: list[float]  # the largest change of the table in each pass of the loop
    iterations: int  # of OSQP

    def at(self, exposure: Floats) -> Floats:
        """The log sensitivity."""
        return np.interp(exposure / self.span, GRID, self.table)

    def std(self, exposure: Floats, row: int = 0) -> Floats:
        """The standard error of the log of one sensor's correction."""
        stds = self.stds[min(row, len(self.stds) - 1)]
        return np.asarray(np.interp(exposure / self.span, GRID, stds))
