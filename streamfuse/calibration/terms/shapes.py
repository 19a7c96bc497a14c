"""The shapes of an effect that follows an input, such as a covariate: equation (4.5)."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from streamfuse.calibration.terms.term import Basis, Points
from streamfuse.compiled import Int, Matrix, OutMatrix, Vector
from streamfuse.readings import Floats

CURVES = 3  # functions of a curved effect: a parabola, and waves by which its curvature may change
KNOTS = 25
BEYOND = 0.5  # of a covariate's compared range: how far its curves go on past each end of that


@cache
def _curves(beyond: float) -> tuple[Floats, Floats]:
    """The knots as shares of the range that has been compared, and the functions at them."""
    shares, waves = np.linspace(-beyond, 1 + beyond, KNOTS), np.pi * np.arange(1, CURVES)
    return shares, np.column_stack(
        (shares**2 / 2, 0.4 * np.cos(shares[:, None] * waves) / waves**2)
    )


class Axis(NamedTuple):
    """One input of one sensor, over the range in which it has been compared."""

    input: int
    std: float  # of the input, lately
    knots: Floats
    curves: Floats  # by knot. They are 0 at the centre, and have no slope over what was compared

    @classmethod
    def of(cls, index: int, std: float, compared: Points, beyond: float) -> "Axis":
        """A curve goes on `beyond` these points' range by that share of it, and then straight."""
        values, spreads = compared.inputs[:, index], compared.spreads[:, index]
        if not len(values):
            values = spreads = np.zeros(1)
        low, high = float((values - spreads).min()), float((values + spreads).max())
        width = max(high - low, std / 4)
        shares, curves = _curves(beyond)
        knots = (low + high - width) / 2 + width * shares
        curves, off = curves * (width / std) ** 2, values - values.sum() / len(values)
        slopes = (
            off @ interpolated(knots, curves, values, 0 * values) / (off @ off + 1e-6 * width**2)
        )
        curves -= knots[:, None] * slopes
        return cls(index, std, knots, curves - interpolated(knots, curves, *np.zeros((2, 1))))


class Follows(Basis):
    """A shape that depends on one input alone, and is 0 at its centre."""

    axis: Axis

    @property
    @abstractmethod
    def functions(self) -> slice:
        """Its own, among the input itself and then the axis's curves."""


@dataclass(frozen=True, eq=False)
class Straight(Follows):
    """In proportion to the input."""

    axis: Axis
    functions = slice(0, 1)

    def columns(self, points: Points) -> Floats:
        return points.inputs[:, self.axis.input, None]


@dataclass(frozen=True, eq=False)
class Curved(Follows):
    """Any smooth departure from a straight line. Its size is the curvature, by the input's std."""

    axis: Axis
    functions = slice(1, None)

    def columns(self, points: Points) -> Floats:
        """A mean hides a curve, so each bin is taken at two values that have its spread."""
        index, _, knots, curves = self.axis
        return interpolated(knots, curves, points.inputs[:, index], points.spreads[:, index])


def interpolated(knots: Vector, table: Matrix, values: Vector, spreads: Vector) -> Floats:
    """Between even knots, and straight on beyond them. Each is the mean at value +/- spread."""
    result = np.zeros((len(values), table.shape[1]))
    found: OutMatrix = result
    for row in range(len(values)):
        for sign in range(-1, 2, 2):
            place = (values[row] + sign * spreads[row] - knots[0]) / (knots[1] - knots[0])
            cell: Int = int(min(max(place, 0), len(knots) - 2))
            for column in range(table.shape[1]):
                rise = table[cell + 1, column] - table[cell, column]
                found[row, column] += (table[cell, column] + (place - cell) * rise) / 2
    return result
