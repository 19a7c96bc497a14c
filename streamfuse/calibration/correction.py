"""Corrects the readings of many sensors at once, each by its own fit."""

from collections import defaultdict
from collections.abc import Callable
from functools import cache, partial
from itertools import combinations_with_replacement
from typing import NamedTuple

import msgspec
import numpy as np

from streamfuse.arrays import Segments
from streamfuse.calibration.record.moments import Moments, centred
from streamfuse.calibration.response import Line
from streamfuse.calibration.wear.curve import Curve
from streamfuse.readings import Floats, Ints

_LARGEST = 80.0  # log gain: keeps a value finite, however wild its covariate


class Trajectory(msgspec.Struct):
    """One sensor's fitted response over time, tabulated at knots.

    The rows are the log gain, the offset if there is one, and the coefficients. The curve is not in
    the means, but its error is in the covariances. After `time`, the knots suppose that exposure
    goes on at `rate`.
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


class SensorFit(NamedTuple):
    """All that corrects one sensor."""

    trajectory: Trajectory
    curve: Curve | None
    age: Callable[[Ints, Floats], Floats]  # from times and exposures
    offset: float  # as stated
    covariates: list[Moments]


class Correction(NamedTuple):
    """What some readings become."""

    values: Floats
    gain: Floats  # the log of what they were divided by
    zero: Floats
    variance: Floats  # of the values, from the correction alone
    age: Floats


def correct(
    fit_of: Callable[[int], SensorFit],
    series: Ints,
    time: Ints,
    exposure: Floats,
    values: Floats,
    covariates: Floats,
) -> Correction:
    """Equations (1.4) and (8.3). `series` numbers each reading's sensor, as `fit_of` takes it."""
    order = series.argsort(kind="stable")
    segments, numbers = Segments.by(series[order])
    time, exposure, values = time[order], exposure[order], values[order]
    fits = list(map(fit_of, numbers))
    table = [(t.time, t.exposure, t.rate, offset) for t, _, _, offset, _ in fits]
    refitted, then, rate, zero = segments.columns(table)
    place = time - refitted
    # Dirt and wear go by the exposure, and the error by whichever is further.
    elapsed, ahead = place.copy(), (place > 0) & (rate > 0)
    np.divide(np.maximum(exposure - then, 0), rate, out=place, where=ahead)
    np.maximum(place, elapsed, out=elapsed)

    # The quantities are numbered 0 for the gain, 1 for the zero, and from 2 for the coefficients.
    blank = partial(np.zeros, len(time))
    covariances: dict[tuple[int, int], Floats] = defaultdict(blank)
    regressors: dict[int, Floats] = defaultdict(blank)
    gain, age = blank(), blank()
    for fit, own in zip(fits, segments.slices, strict=True):
        trajectory, knots = fit.trajectory, fit.trajectory.knots
        age[own] = fit.age(time[own], exposure[own])
        found = np.interp(place[own], knots, trajectory.means[0])
        gain[own] = fit.curve.at(age[own]) + found if fit.curve else found
        if trajectory.has_zero:
            zero[own] = np.interp(place[own], knots, trajectory.means[1])
        for terms, rows in _entries(trajectory.has_zero, count := trajectory.covariates):
            covariances[terms][own] = np.interp(elapsed[own], knots, trajectory.covariances[rows])
        if count:
            given = covariates[order[own], :count]
            if dropped := count - given.shape[1]:  # from the configuration
                given = np.hstack((given, np.full((len(given), dropped), np.nan)))
            columns, unknown = centred(fit.covariates, given)
            for index, row in enumerate(range(-count, 0)):
                coefficient, variance = (
                    trajectory.means[row, 0],
                    trajectory.covariances[row, row, 0],
                )
                regressors[2 + index][own] = columns[:, index]
                gain[own] += coefficient * columns[:, index]
                covariances[0, 0][own] += (coefficient**2 + variance) * unknown[:, index]

    gain = np.minimum(np.maximum(gain, -_LARGEST), _LARGEST)
    corrected = Line(gain, zero).signal(values)
    slopes = {0: corrected, 1: np.exp(-gain)} | {t: corrected * x for t, x in regressors.items()}
    variance = blank()
    for (one, other), covariance in sorted(covariances.items()):
        variance += (covariance if one == other else 2 * covariance) * slopes[one] * slopes[other]
    back, variance = np.empty_like(order), np.maximum(variance, 0)
    back[order] = np.arange(len(order))
    return Correction(corrected[back], gain[back], zero[back], variance[back], age[back])


@cache
def _entries(has_zero: bool, covariates: int) -> list[tuple[tuple[int, int], tuple[int, int]]]:
    """For each entry of a trajectory's covariance, its two terms and its two rows."""
    terms = [0, *[1] * has_zero, *range(2, 2 + covariates)]
    pairs = combinations_with_replacement(range(len(terms)), 2)
    return [((terms[one], terms[other]), (other, one)) for one, other in pairs]
