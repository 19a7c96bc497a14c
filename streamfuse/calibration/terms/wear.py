"""Wear: one curve of the log gain over exposure, for all the sensors of a family.

This is the curve as a term of the linear model. `wear/` chooses its prior, and keeps it monotone.
A backup's own gain is a part of the term, since comparisons hardly tell it from early wear.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamfuse.calibration.response import GAIN
from streamfuse.calibration.terms.term import Basis, Points, Prior, Term, Units
from streamfuse.calibration.wear.grid import interpolated
from streamfuse.readings import Floats

_RATE = 0.5  # units a year, of a main that has no twin


def rate(units: Units) -> float:
    """The amplitude to be expected of a lone main's curve, for each year of use."""
    return _RATE * units.gain


class Family(NamedTuple):
    """Sensors that wear along one curve, of which the bins can tell something."""

    main: int
    sensors: tuple[int, ...]
    unequal: tuple[int, ...]  # the backups whose gains are not stated
    span: float  # the largest age in the bins
    rise: float  # the share of it up to which sensitivity may grow
    typical: float | None  # without a twin, the amplitude to be expected of the curve by now

    @property
    def name(self) -> str:
        """Of its term."""
        return f"wear {self.main}"

    def term(self, curves: Floats, gains: Floats) -> Term:
        """With a weight for each column of `curves` on the grid, and of the backups' `gains`."""
        shape = Wear(self, curves, gains)
        return Term(self.name, shape, GAIN, self.sensors, Prior(1.0, None))


@dataclass(frozen=True, eq=False)
class Wear(Basis):
    """A recalibration makes up for the wear until then, and the curve goes on from there."""

    family: Family
    curves: Floats
    gains: Floats

    def columns(self, points: Points) -> Floats:
        found = interpolated(self.curves, points.age / self.family.span)
        if points.compensated.any():
            found -= interpolated(self.curves, points.compensated / self.family.span)
        own = points.sensor[:, None] == np.array(self.family.unequal, int)
        return np.concatenate((found, own @ self.gains), 1)
