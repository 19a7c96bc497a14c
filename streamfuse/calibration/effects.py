"""What the covariates and the reading itself do to a sensor's gain and zero, as tables: (8.4)."""

from functools import reduce
from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from streamfuse.calibration.record.moments import WILD
from streamfuse.calibration.terms.shapes import BEYOND
from streamfuse.readings import Floats, Ints

_STRAIGHTENS = 4  # standard deviations beyond the knots, after which a bend is no longer feared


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
    root: NDArray[np.float32]  # of their covariance
    ties: NDArray[
        np.float32
    ]  # by row and knot of the trajectory, its share in each of those errors

    def at(self, readings: Floats, covariates: Floats) -> Found:
        """A covariate that is missing or wild, or that is no longer configured, is at its mean."""
        (centres, means, stds), (count, last, _) = self.usual[..., None], self.bases.shape
        given = np.full((count, len(readings)), np.nan)
        given[0], given[1 : 1 + covariates.shape[1]] = readings, covariates.T[: count - 1]
        missing = ~(np.abs(given - means) <= WILD * stds)
        missing[0], variances = False, np.zeros((2, len(readings)))
        if missing.any():
            variances += self._doubt(0, missing * np.where(np.isnan(given), 1, WILD))
            given = np.where(missing, means, given)
        firsts, widths = self.knots[:, :1], self.knots[:, 1:2] - self.knots[:, :1]
        places = (given - (centres + firsts)) / widths
        within = np.minimum(np.maximum(places, 0), last - 1)
        margins = (np.arange(count) > 0)[:, None] * (last - 1) * BEYOND / (1 + 2 * BEYOND)
        beyond = np.maximum(np.maximum(margins - places, places - (last - 1 - margins)), 0)
        beyond *= widths / stds
        if beyond.any():
            bend = beyond * beyond / (2 + 2 * beyond / _STRAIGHTENS)
            variances += self._doubt(1, beyond) + self._doubt(2, bend)

        cells = np.minimum(within.astype(np.int64), last - 2)
        parts, cells = places - cells, cells + last * np.arange(count)[:, None]
        sums = (self.bases * self.weights[:, :, None]).sum(3).reshape(2, -1)
        bases = self.bases.reshape(count * last, -1)
        left, columns = sums.take(cells, 1), bases.take(cells.T, 0)
        rises = sums.take(cells + 1, 1) - left
        columns += parts.T[..., None] * (bases.take(cells.T + 1, 0) - columns)
        return Found(_total(left + parts * rises), variances, columns, rises[1, 0] / widths[0])

    def variance(self, columns: Floats, places: Floats, by_gain: Floats, by_zero: Floats) -> Floats:
        """What the weights add to the variance of values that have these derivatives.

        `places` count the knots of the trajectory.
        """
        on_zero, own = np.divmod(self.fitted, self.weights[0].size)
        derivatives = np.array((by_gain, by_zero)).T
        loadings = columns.reshape(len(columns), -1).take(own, 1) * derivatives.take(on_zero, 1)
        # One product for each row, so that a row's result does not depend on the other rows.
        errors = loadings[:, None] @ self.root.astype(float)
        tied, left = errors[:, 0].copy(), places.astype(np.int64)
        for ties, each in zip(self.ties.astype(float), 2 * derivatives.T, strict=False):
            tied += ties.take(left, 0) * (each * (1 + left - places))[:, None]
            tied += ties.take(left + 1, 0, mode="clip") * (each * (places - left))[:, None]
        return np.asarray((errors @ tied[..., None]).ravel())

    def _doubt(self, kind: int, factors: Floats) -> Floats:
        return _total(np.square(self.doubts[:, kind, :, None] * factors))


def _total(parts: Floats) -> Floats:
    """Over the inputs, in their order. `sum` would take another order if there is only one row."""
    return np.asarray(reduce(np.add, parts.swapaxes(0, 1)))
