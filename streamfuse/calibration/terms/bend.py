"""A response that bends, as when a sensor saturates: a zero that follows the reading itself."""

from dataclasses import dataclass

import numpy as np

from streamfuse.calibration.response import ZERO
from streamfuse.calibration.terms.shapes import Axis, Curved
from streamfuse.calibration.terms.term import Prior, Term, Units
from streamfuse.readings import Floats

FLATTENS = 0.9  # the share of the response's slope that a bend may take away
_CURVATURE = 0.1  # units, for each squared standard deviation of the reading


@dataclass(frozen=True, eq=False)
class Bend(Curved):
    """It may flatten the response, but not turn it back."""

    steepness: float  # the signal's change for each unit of the reading, without the bend

    def limits(self) -> tuple[Floats, Floats]:
        slopes = np.diff(self.axis.curves, axis=0) / np.diff(self.axis.knots)[:, None]
        return slopes / self.steepness, np.full(len(slopes), FLATTENS)


def term(sensor: int, axis: Axis, steepness: float, units: Units) -> Term:
    """`axis` is that of the sensor's reading."""
    prior = Prior(_CURVATURE * units.zero)
    return Term(f"response {sensor}", Bend(axis, steepness), ZERO, (sensor,), prior)
