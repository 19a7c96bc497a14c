"""One sensor's fitted gain, zero and coefficients over time, with their covariance."""

from typing import NamedTuple

import msgspec
import numpy as np

from streamfuse.readings import Floats, Ints

_LARGEST = 80.0  # log gain: keeps a value finite, however wild its covariate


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

    def stds(self) -> Floats:
        """Their standard deviations; 1 for any that has not varied."""
        stds = np.sqrt(np.divide(self.squares, np.maximum(self.counts, 1)))
        return np.where(stds > 0, stds, 1.0)

    def centred(self, values: Floats) -> tuple[Floats, Floats]:
        """The values less their centres, and their variance: a missing one counts as the mean."""
        count = values.shape[1]
        missing = np.isnan(values)
        filled = np.where(missing, self.means[:count], values) - self.centres[:count]
        return filled, missing * np.square(self.stds()[:count])


class Correction(NamedTuple):
    """What a sensor's readings at some times become."""

    values: Floats
    gain: Floats  # the log of what they were divided by
    zero: Floats
    variance: Floats  # of the values, from the correction alone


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

    def correct(
        self,
        time: Ints,
        exposure: Floats,
        values: Floats,
        wear: Floats | float,
        offset: float,
        covariates: tuple[Floats, Floats],
    ) -> Correction:
        """Equations (1.4) and (8.3). `covariates` are as `Covariates.centred` gives them."""
        place = elapsed = (time - self.time).astype(float)
        if self.rate:  # dirt and wear go by the exposure, and the error by whichever is further
            place = np.where(
                elapsed > 0, np.maximum(exposure - self.exposure, 0) / self.rate, elapsed
            )
            elapsed = np.maximum(place, elapsed)
        gain = wear + np.interp(place, self.knots, self.means[0])
        zero = (
            np.interp(place, self.knots, self.means[1])
            if self.has_zero
            else np.full(len(time), offset)
        )
        centred, missing = (each[:, : self.covariates].T for each in covariates)
        coefficients = self.means[1 + self.has_zero :, 0]
        for coefficient, column in zip(coefficients, centred, strict=True):
            gain = gain + coefficient * column
        gain = np.clip(gain, -_LARGEST, _LARGEST)
        inverse = np.exp(-gain)
        corrected = (values - zero) * inverse

        slopes = [corrected, *[inverse] * self.has_zero, *(corrected * centred)]
        variance = np.zeros(len(time))
        for row, one in enumerate(slopes):
            for column, other in enumerate(slopes[: row + 1]):
                covariance = np.interp(elapsed, self.knots, self.covariances[row, column])
                variance += (1 + (row != column)) * covariance * one * other
        for row, unknown in enumerate(missing, 1 + self.has_zero):
            square = self.means[row, 0] ** 2 + self.covariances[row, row, 0]
            variance += square * unknown * np.square(corrected)
        return Correction(corrected, gain, zero, np.maximum(variance, 0))
