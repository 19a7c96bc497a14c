"""Corrects the readings of many sensors at once, each by its own fit."""

import math
from collections.abc import Callable
from typing import NamedTuple

import msgspec
import numpy as np

from streamfuse.arrays import Segments
from streamfuse.calibration.effects import Effects
from streamfuse.calibration.response import Line, steepness
from streamfuse.calibration.wear.curve import Curve
from streamfuse.readings import Floats, Ints

_LARGEST = 80.0  # log gain: keeps a value finite, however wild its covariate


class Trajectory(msgspec.Struct):
    """One sensor's fitted response over time, tabulated at knots.

    The rows are the log gain, and the offset if there is one, with all inputs at their centres.
    The curve is not in the means, but its error is in the covariances. After `time`, the knots
    suppose that exposure goes on at `rate`.
    """

    time: int  # of the refit
    age: float  # then
    rate: float  # of exposure, in a microsecond; 0 for a sensor that does not wear
    knots: Floats  # microseconds after `time`
    means: Floats  # by row and knot
    covariances: Floats  # by row, row and knot
    has_zero: bool
    effects: Effects | None = None

    @property
    def now(self) -> int:
        """The knot at `time`."""
        return int(self.knots.searchsorted(0.0))

    def straight(self, stated: float) -> tuple[float, float]:
        """The gain and the offset at `time`, without wear and any bend. `stated` is the offset."""
        gain = math.exp(min(self.means.item(0, now := self.now), 700))
        if not self.has_zero:
            return gain, stated
        if not self.effects:
            return gain, self.means.item(1, now)
        centre, turn = (
            self.effects.usual.item(0),
            steepness(self.effects.weights.item(1, 0, 0)).item(),
        )
        return gain / turn, centre + (self.means.item(1, now) - centre) / turn


class SensorFit(NamedTuple):
    """All that corrects one sensor."""

    trajectory: Trajectory
    curve: Curve | None
    age: Callable[[Ints, Floats], Floats]  # from times and exposures
    offset: float  # as stated


class Correction(NamedTuple):
    """What some readings become."""

    values: Floats
    gain: Floats  # the log of what they were divided by
    zero: Floats
    steepness: Floats  # by which the slope and the bend have scaled a change of the reading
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
    table = [(t.time, t.age, t.rate, offset) for t, _, _, offset in fits]
    refitted, then, rate, zero = segments.columns(table)
    gain, slope, age = np.zeros((3, len(time)))
    for fit, own in zip(fits, segments.slices, strict=True):
        age[own] = fit.age(time[own], exposure[own])
    place = time - refitted
    # Dirt and wear go by the exposure, and the error by whichever is further.
    elapsed, ahead = place.copy(), (place > 0) & (rate > 0)
    np.divide(np.maximum(age - then, 0), rate, out=place, where=ahead)
    np.maximum(place, elapsed, out=elapsed)

    covariances, inputs = np.zeros((3, len(time))), []  # of the gain, of both, and of the zero
    for fit, own in zip(fits, segments.slices, strict=True):
        trajectory, knots = fit.trajectory, fit.trajectory.knots
        gain[own] = np.interp(place[own], knots, trajectory.means[0])
        covariances[0, own] = np.interp(elapsed[own], knots, trajectory.covariances[0, 0])
        if fit.curve:
            gain[own] += fit.curve.at(age[own])
        if trajectory.has_zero:
            zero[own] = np.interp(place[own], knots, trajectory.means[1])
            for row in range(2):
                covariances[1 + row, own] = np.interp(
                    elapsed[own], knots, trajectory.covariances[row, 1]
                )
        if effects := trajectory.effects:
            found = effects.at(values[own], covariates[order[own]])
            gain[own] += found.means[0]
            zero[own] += found.means[1]
            covariances[::2, own] += found.variances
            slope[own] = found.slope
            inputs.append(
                (own, effects, found, np.interp(elapsed[own], knots, np.arange(len(knots))))
            )

    gain = np.minimum(np.maximum(gain, -_LARGEST), _LARGEST)
    corrected, inverse = Line(gain, zero).signal(values), np.exp(-gain)
    variance = (covariances[0] * corrected + 2 * covariances[1] * inverse) * corrected
    variance += covariances[2] * inverse * inverse
    for own, effects, found, between in inputs:
        variance[own] += effects.variance(found.columns, between, corrected[own], inverse[own])
    back = np.empty_like(order)
    back[order] = np.arange(len(order))
    columns = corrected, gain, zero, steepness(slope), np.maximum(variance, 0), age
    return Correction._make([each[back] for each in columns])
