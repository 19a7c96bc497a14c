"""Corrects the readings of a unit's sensors, each by its own fit."""

import math
from collections.abc import Callable
from typing import NamedTuple

import msgspec
import numpy as np

from streamfuse.calibration.effects import Effects
from streamfuse.calibration.response import FLATTEST, steepness
from streamfuse.calibration.wear.curve import Curve
from streamfuse.calibration.wear.grid import GRID
from streamfuse.compiled import (
    Bool,
    Cube,
    Int,
    Longs,
    Matrix,
    OutMatrix,
    Vector,
    copysign,
    exp,
    local,
)
from streamfuse.readings import Floats, Ints

_LARGEST: float = 80.0  # log gain: keeps a value finite, however wild its covariate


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
    sensors: Ints,
    time: Ints,
    exposure: Floats,
    values: Floats,
    covariates: Floats,
) -> Correction:
    """Equations (1.4) and (8.3)."""
    found = np.empty((6, len(time)))
    for sensor in np.bincount(sensors).nonzero()[0].tolist():
        fit, own = fit_of(sensor), (sensors == sensor).nonzero()[0]
        _correct(fit, own, time, fit.age(time, exposure), values, covariates, found)
    return Correction(found[0], found[1], found[2], found[3], found[4], found[5])


@local
def _correct(
    fit: SensorFit,
    own: Ints,
    times: Longs,
    ages: Vector,
    readings: Floats,
    covariates: Floats,
    found: OutMatrix,
) -> None:
    """Fills in one sensor's columns of `found`, whose rows are those of a Correction."""
    trajectory, effects = fit.trajectory, fit.trajectory.effects
    rows: Longs = own
    values: Vector = readings
    knots: Vector = trajectory.knots
    means: Matrix = trajectory.means
    covariances: Cube = trajectory.covariances
    refitted: Int = trajectory.time
    then: float = trajectory.age
    rate: float = trajectory.rate
    has_zero: Bool = trajectory.has_zero
    stated: float = fit.offset
    flattest: float = FLATTEST
    span: float = fit.curve.span if fit.curve else 0.0
    if span:
        wear: Vector = fit.curve.table  # type: ignore[union-attr]
        grid: Vector = GRID
    if effects:
        by_inputs = effects.at(readings.take(own), covariates.take(own, 0))
        added: Matrix = by_inputs.means
        doubts: Matrix = by_inputs.variances
        slopes: Vector = by_inputs.slope
        derivatives: OutMatrix = np.empty((3, len(rows)))
    has_effects: Bool = effects is not None

    cell, error_cell, wear_cell, last = 0, 0, 0, len(knots) - 1
    for index in range(len(rows)):
        row = rows[index]
        # Dirt and wear go by the exposure, and the error by whichever is further.
        place = elapsed = 1.0 * (times[row] - refitted)
        if elapsed > 0 and rate > 0:
            place = max(ages[row] - then, 0) / rate
            elapsed = max(place, elapsed)
        cell, error_cell = _cell(knots, place, cell), _cell(knots, elapsed, error_cell)
        share, error_share = _share(knots, cell, place), _share(knots, error_cell, elapsed)
        after, error_after = min(cell + 1, last), min(error_cell + 1, last)

        gain: float = _mixed(means[0, cell], means[0, after], share)
        zero, slope = stated, 0.0
        of_gain = _mixed(covariances[0, 0, error_cell], covariances[0, 0, error_after], error_share)
        of_both = of_zero = 0.0
        if span:
            worn = ages[row] / span
            wear_cell = _cell(grid, worn, wear_cell)
            part = _share(grid, wear_cell, worn)
            gain += _mixed(wear[wear_cell], wear[min(wear_cell + 1, len(grid) - 1)], part)
        if has_zero:
            zero = _mixed(means[1, cell], means[1, after], share)
            of_both = _mixed(
                covariances[0, 1, error_cell], covariances[0, 1, error_after], error_share
            )
            of_zero = _mixed(
                covariances[1, 1, error_cell], covariances[1, 1, error_after], error_share
            )
        if has_effects:
            gain, zero, slope = gain + added[0, index], zero + added[1, index], slopes[index]
            of_gain, of_zero = of_gain + doubts[0, index], of_zero + doubts[1, index]

        gain = min(max(gain, -_LARGEST), _LARGEST)
        inverse = exp(-gain)
        corrected = (values[row] - zero) * inverse
        found[0, row], found[1, row], found[2, row] = corrected, gain, zero
        found[3, row] = copysign(max(abs(1 - slope), flattest), 1 - slope)
        variance = (of_gain * corrected + 2 * of_both * inverse) * corrected + of_zero * inverse**2
        found[4, row], found[5, row] = variance, ages[row]
        if has_effects:
            derivatives[0, index], derivatives[1, index] = corrected, inverse
            derivatives[2, index] = error_cell + error_share

    if effects:
        more: Vector = effects.variance(by_inputs.columns, derivatives[2], derivatives[:2])
    for index in range(len(rows)):
        found[4, rows[index]] = max(found[4, rows[index]] + (more[index] if has_effects else 0), 0)


@local
def _cell(knots: Vector, place: float, likely: Int) -> Int:
    """The last knot at or before a place, or else the first knot."""
    if knots[likely] <= place and (likely + 1 == len(knots) or place < knots[likely + 1]):
        return likely
    cell, width = 0, len(knots)
    while width > 1:
        half = width >> 1
        cell += half if knots[cell + half] <= place else 0
        width -= half
    return cell


@local
def _share(knots: Vector, cell: Int, place: float) -> float:
    """Of the way to the next knot; 0 beyond the ends."""
    if cell + 1 == len(knots) or place <= knots[cell]:
        return 0.0
    return float((place - knots[cell]) / (knots[cell + 1] - knots[cell]))


@local
def _mixed(first: float, second: float, share: float) -> float:
    return first + share * (second - first)
