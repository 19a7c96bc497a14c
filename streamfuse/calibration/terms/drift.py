"""Drift, which goes either way: a steady trend, a trend that changes, and a walk: equation (4.2).

It begins when a sensor is new, and again when it is recalibrated. The three are always there
together, so a short record that shows no drift does not rule out drift in a long one.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, Protocol

import numpy as np

from streamfuse.calibration.terms.term import (
    NAMES,
    YEAR,
    Basis,
    Each,
    Points,
    Prior,
    Process,
    Term,
    Units,
    f_density,
)
from streamfuse.readings import Floats

# The longer a kind of drift goes on, the more evidence it takes to believe in a large one. A sensor
# whose readings move faster than the last number, as a share of their level, is not working.
_TREND = Prior(0.35, f_density(1, 8), 10)  # units a year
_BEND = Prior(0.25, f_density(1, 4), 10)  # units a year, of the part of the rate that changes
_WALK = Prior(0.1, f_density(1, 2), 1.5)  # units after a year
_PRIORS = {"trend": _TREND, "bend": _BEND, "walk": _WALK}
_SLOW_WANDER = 0.17  # units after a year: the walk that moves as a usual wander of some days does
_ALONE = 0.1  # of those sizes: what one sensor typically drifts beyond its peers
BEND_MEMORY = 0.25  # years after which that part of the rate is forgotten


class Clock(Protocol):
    """What a drift goes by."""

    def __call__(self, points: Points) -> tuple[Floats, Floats]:
        """When the drift began, and the present, in years."""


@dataclass(frozen=True)
class Calendar:
    """The time since `began`, or since the column of the points that `restarts` names."""

    began: int
    restarts: Literal["since", "installed"] | None = "since"

    def __call__(self, points: Points) -> tuple[Floats, Floats]:
        since = getattr(points, self.restarts) - self.began if self.restarts else 0 * points.time
        start = since / YEAR
        return start, np.maximum((points.time - self.began) / YEAR, start)


@dataclass(frozen=True)
class Trend(Basis):
    """One rate, which goes on for ever."""

    clock: Clock

    def columns(self, points: Points) -> Floats:
        start, now = self.clock(points)
        return (now - start)[:, None]


@dataclass(frozen=True)
class Bend(Process):
    """The integral of a rate that is an Ornstein-Uhlenbeck process."""

    clock: Clock

    def covariance(self, one: Points, other: Points) -> Floats:
        (start, now), (other_start, other_now) = self.clock(one), self.clock(other)
        if not np.ptp(start) and not np.ptp(other_start):  # which spares three whole matrices
            start, other_start = start[:1], other_start[:1]
        across = _twice_integrated(now - other_start) + _twice_integrated(start - other_now)
        return across - _twice_integrated(start - other_start) - _twice_integrated(now - other_now)


def _twice_integrated(lags: Floats) -> Floats:
    memories = np.abs(lags) / BEND_MEMORY
    return np.asarray(BEND_MEMORY**2 * (memories + np.expm1(-memories)))


@dataclass(frozen=True)
class Walk(Process):
    """A random walk."""

    clock: Clock

    def covariance(self, one: Points, other: Points) -> Floats:
        (start, now), (other_start, other_now) = self.clock(one), self.clock(other)
        overlap: Floats = np.minimum(now, other_now) - np.maximum(start, other_start)
        return np.maximum(overlap, 0)


def is_drift(term: Term) -> bool:
    """Whether it is one of `terms`."""
    return term.name.startswith(("trend", "bend", "walk"))


def terms(
    sensors: tuple[int, ...],
    effects: Sequence[int],
    units: Units,
    began: int,
    wander: float,
    *,
    sampled: bool,
) -> Iterator[Term]:
    """A drift for each of these sensors, all of one size.

    `wander` is their error from hour to hour, in units. The weather that causes it also changes
    from week to week, so the more a sensor wanders, the more it is expected to walk.
    If they are only `sampled`, the walk also stands for the wander that outlasts the gaps.
    """
    clock = Calendar(began)
    shapes: Sequence[Basis | Process] = Each(Trend(clock), sensors), Bend(clock), Walk(clock)
    typical = math.hypot(_WALK.typical, 2 * wander, _SLOW_WANDER * sampled)
    priors = _PRIORS | {"walk": replace(_WALK, typical=typical)}
    for effect in effects:
        for (kind, usual), shape in zip(priors.items(), shapes, strict=True):
            yield Term(_name(kind, effect, "each"), shape, effect, sensors, usual.of(effect, units))


def in_common(
    sensors: tuple[int, ...],
    effects: Sequence[int],
    units: Units,
    began: int,
    sizes: Mapping[str, float],
) -> Iterator[Term]:
    """One drift for them all. If they drift apart more than is usual, they also drift together."""
    clock = Calendar(began, restarts=None)
    shapes: Sequence[Basis | Process] = Trend(clock), Bend(clock), Walk(clock)
    for effect in effects:
        for (kind, usual), shape in zip(_PRIORS.items(), shapes, strict=True):
            apart = max(sizes.get(_name(kind, effect, "each"), 1.0), 1.0)
            prior = replace(usual, typical=apart * usual.typical).of(effect, units)
            yield Term(_name(kind, effect, "shared"), shape, effect, sensors, prior, shared=True)


def beyond_peers(sensor: int, effects: Sequence[int], units: Units, began: int) -> Iterator[Term]:
    """One sensor of several may drift far more than the others do."""
    clock = Calendar(began)
    for effect in effects:
        for kind, usual, shape in (("trend", _TREND, Trend(clock)), ("walk", _WALK, Walk(clock))):
            prior = Prior(_ALONE * usual.typical, most=usual.most).of(effect, units)
            yield Term(_name(kind, effect, sensor), shape, effect, (sensor,), prior)


def despite_recalibration(
    sensor: int, effects: Sequence[int], units: Units, began: int
) -> Iterator[Term]:
    """A recalibration may set only the span, or only the zero. The other then drifts on."""
    clock = Calendar(began, "installed")
    for effect in effects if len(effects) > 1 else ():
        for kind, usual, shape in (("trend", _TREND, Trend(clock)), ("walk", _WALK, Walk(clock))):
            prior = Prior(usual.typical / 2, most=usual.most).of(effect, units)
            yield Term(_name(kind, effect, f"lasting {sensor}"), shape, effect, (sensor,), prior)


def _name(kind: str, effect: int, owner: int | str) -> str:
    return f"{kind} {NAMES[effect]} {owner}"
