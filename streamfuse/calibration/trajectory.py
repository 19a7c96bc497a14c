"""One sensor's fitted gain, zero and coefficients over time, with their covariance."""

import math

import msgspec
import numpy as np

from streamfuse.readings import Floats


class Covariates(msgspec.Struct):
    """The spread of the covariates so far. A column that has not been seen has a count of 0."""

    counts: list[float] = []
    means: list[float] = []
    squares: list[float] = []  # about the means
    centres: list[float] = []  # the first block's means, at which gains are stated

    def add(self, values: Floats) -> None:
        """Take rows of them, with NaN for missing."""
        for column in (self.counts, self.means, self.squares, self.centres):
            column += [0.0] * (values.shape[1] - len(column))
        for index, column in enumerate(values.T):
            if len(given := column[~np.isnan(column)]):
                before, shift = self.counts[index], float(given.mean()) - self.means[index]
                self.counts[index] += len(given)
                share = len(given) / self.counts[index]
                self.means[index] += share * shift
                self.squares[index] += len(given) * float(given.var()) + before * share * shift**2
                if not before:
                    self.centres[index] = self.means[index]

    def stds(self) -> list[float]:
        """Their standard deviations; 1 for any that has not varied."""
        both = zip(self.squares, self.counts, strict=True)
        return [math.sqrt(squares / max(count, 1)) or 1.0 for squares, count in both]

    def centred(self, values: Floats) -> tuple[Floats, Floats]:
        """The values less their centres, and their variance: a missing one counts as the mean."""
        if not (count := values.shape[1]):
            return values, values
        missing = np.isnan(values)
        filled = np.where(missing, self.means[:count], values) - self.centres[:count]
        return filled, missing * np.square(self.stds()[:count])


class Trajectory(msgspec.Struct):
    """Tabulated at knots in time. The rows are the log gain, the zero if any, and the coefficients.

    The curve is not in the means, but its error is in the covariances. After `time`, the knots
    suppose that exposure goes on at `rate`.
    """

    time: int  # of the refit
    exposure: float  # then
    rate: float  # of exposure, in a microsecond; 0 for a sensor that does not wear
    knots: Floats  # microseconds after `time`
    means: Floats  # by row and knot
    covariances: Floats  # by row, row and knot
    has_zero: bool

    @property
    def covariates(self) -> int:
        """How many coefficients it has."""
        return len(self.means) - 1 - self.has_zero
