"""What the covariates and the reading itself do to a sensor's gain and zero, as tables: (8.4)."""

from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from streamfuse.calibration.record.moments import WILD
from streamfuse.calibration.terms.shapes import BEYOND
from streamfuse.compiled import (
    NAN,
    Cube,
    Int,
    Longs,
    Matrix,
    OutCube,
    OutMatrix,
    OutVector,
    SingleCube,
    SingleMatrix,
    Vector,
    isnan,
)
from streamfuse.readings import Floats, Ints

_STRAIGHTENS: float = 4  # standard deviations beyond the knots, after which no bend is feared


class Found(NamedTuple):
    """At some inputs. `means` and `variances` are of the log gain and of the zero, by row."""

    means: Floats
    variances: Floats  # that no weight accounts for
    columns: Floats  # by row, input and function
    slope: Floats  # of the zero, by the reading


class Effects(msgspec.Struct):
    """The inputs are the reading and then the covariates, each less its centre.

    An input's effect is a weighted sum of a few functions. They are straight between the knots,
    which span what has been compared, and go on straight beyond. The first is the input itself.
    """

    usual: Floats  # the centre, the mean and the standard deviation, by input
    knots: Floats  # by input, evenly spaced
    bases: Floats  # by input, knot and function
    weights: Floats  # on the log gain and on the zero in the sensor's units, by input and function
    # Errors of those two, by input: if it is missing; and beyond the knots, of the slope and of
    # the curvature, for each standard deviation.
    doubts: Floats
    fitted: Ints  # the weights that have an error, as places in the flattened `weights`
    root: NDArray[np.float32]  # of their covariance, as a lower triangle
    ties: NDArray[
        np.float32
    ]  # by row and knot of the trajectory, its share in each of those errors

    def at(self, readings: Vector, covariates: Matrix) -> Found:
        """A covariate that is missing or wild, or that is no longer configured, is at its mean."""
        usual: Matrix = self.usual
        knots: Matrix = self.knots
        bases: Cube = self.bases
        weights: Cube = self.weights
        doubts: Cube = self.doubts
        count, last, functions = bases.shape[0], bases.shape[1] - 1, bases.shape[2]
        wild: float = WILD
        margin: float = last * BEYOND / (1 + 2 * BEYOND)  # the knots outside what was compared
        totals, result = np.zeros((5, len(readings))), np.empty((len(readings), count, functions))
        found: OutMatrix = totals  # the two means, the two variances, and the slope
        columns: OutCube = result
        for row in range(len(readings)):
            gain: float = 0.0
            zero: float = 0.0
            slope: float = 0.0
            for index in range(count):
                given, missing, std = readings[row], 0.0, usual[2, index]
                if index:
                    given = covariates[row, index - 1] if index <= covariates.shape[1] else NAN
                    if not abs(given - usual[1, index]) <= wild * std:
                        given, missing = usual[1, index], 1.0 if isnan(given) else wild
                width, inset = knots[index, 1] - knots[index, 0], margin if index else 0.0
                place = (given - (usual[0, index] + knots[index, 0])) / width
                beyond = max(inset - place, place - (last - inset), 0) * width / std
                bend = beyond * beyond / (2 + 2 * beyond / _STRAIGHTENS)
                cell: Int = int(min(max(place, 0), last - 1))
                for function in range(functions):
                    base = bases[index, cell, function]
                    rise = bases[index, cell + 1, function] - base
                    column = base + (place - cell) * rise
                    columns[row, index, function] = column
                    gain += column * weights[0, index, function]
                    zero += column * weights[1, index, function]
                    if not index:
                        slope += rise * weights[1, 0, function]
                if not index:
                    found[4, row] = slope / width
                for effect in range(2 if missing or beyond else 0):
                    found[2 + effect, row] += (
                        (doubts[effect, 0, index] * missing) ** 2
                        + (doubts[effect, 1, index] * beyond) ** 2
                        + (doubts[effect, 2, index] * bend) ** 2
                    )
            found[0, row], found[1, row] = gain, zero
        return Found(totals[:2], totals[2:4], result, totals[4])

    def variance(self, columns: Floats, places: Vector, derivatives: Matrix) -> Floats:
        """What the weights add to the variance of values that have these derivatives.

        Those are by the gain and by the zero. `places` count the knots of the trajectory.
        """
        flat: Matrix = columns.reshape(len(columns), -1)
        fitted: Longs = self.fitted
        root: SingleMatrix = self.root
        ties: SingleCube = self.ties
        loadings: OutVector = np.empty(len(fitted))
        result = np.zeros(len(places))
        variances: OutVector = result
        for row in range(len(places)):
            for weight in range(len(fitted)):
                effect = 1 if fitted[weight] >= flat.shape[1] else 0
                loadings[weight] = (
                    flat[row, fitted[weight] - effect * flat.shape[1]] * derivatives[effect, row]
                )
            cell: Int = int(places[row])
            after, share = min(cell + 1, ties.shape[1] - 1), places[row] - cell
            for source in range(root.shape[1]):
                error: float = 0.0
                for weight in range(source, len(fitted)):  # the root is a lower triangle
                    error += loadings[weight] * root[weight, source]
                tied: float = error
                for effect in range(ties.shape[0]):
                    tie = (1 - share) * ties[effect, cell, source] + share * ties[
                        effect, after, source
                    ]
                    tied += 2 * derivatives[effect, row] * tie
                variances[row] += error * tied
        return result
