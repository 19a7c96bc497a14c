"""The protocol of a term: what it moves, the shape of that movement, and the prior of its size.

A term is a Gaussian process over `Points`. Its shape is either a `Basis`, whose weights are
standard normal, or a `Process`, which gives a covariance. The term is that shape times one size,
which is learnt under its `Prior`.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import numpy as np

from streamfuse.calibration.response import GAIN, ZERO
from streamfuse.readings import DAY, Floats, Ints

YEAR = 365.25 * DAY
RATIOS = np.exp(np.arange(-12, 7, 0.05))  # the sizes that are averaged over, in typical sizes
NAMES = {GAIN: "gain", ZERO: "zero"}  # of the effects, as they appear in the names of terms


def f_density(lower: float, upper: float) -> Floats:
    """The log density on RATIOS if the squared ratio has an F distribution: equation (4.1).

    Fewer degrees of freedom give a heavier tail on their side.
    """
    tail = (lower + upper) / 2 * np.log1p(lower / upper * RATIOS**2)
    return np.asarray(lower * np.log(RATIOS) - tail)


HEAVY = f_density(1, 2)  # half of Student's t: a size may be nothing, or many times the typical one


@dataclass(frozen=True, eq=False)
class Prior:
    """Of a term's size, which is a standard deviation. Without a density, the size is known."""

    typical: float
    density: Floats | None = field(default_factory=lambda: HEAVY)
    most: float = math.inf

    def of(self, effect: int, units: "Units") -> "Prior":
        """For an effect, from a typical size in units and a largest one in shares of the level."""
        return Prior(self.typical * units.of(effect), self.density, self.most * units.level(effect))

    def logs(self) -> Floats:
        """The log density on RATIOS."""
        assert self.density is not None
        logs = self.density.copy()
        logs[RATIOS.searchsorted(max(self.most / self.typical, 1), "right") :] = -np.inf
        return logs


class Points(NamedTuple):
    """Sensors at times: the sides of bins, or the places at which a fit is asked for its answer."""

    sensor: Ints
    time: Ints
    since: Ints  # the time at which the sensor was last new or recalibrated
    installed: Ints  # the time at which it was last new
    exposure: Floats
    age: Floats  # the exposure since it was last new or clean
    compensated: Floats  # its age at its last recalibration, which made up for the wear until then
    inputs: Floats  # the reading and then the covariates, each less its centre
    spreads: Floats  # the standard deviations of those within a bin
    spans: Floats  # for a bin: its start and end in windows, and how many windows and bursts it has

    def take(self, which: Ints) -> "Points":
        """Some of them."""
        return Points._make([column.take(which, 0) for column in self])


class Basis(ABC):
    """A shape that is a weighted sum of a few functions."""

    @abstractmethod
    def columns(self, points: Points) -> Floats:
        """The functions, with a row for each point."""

    def doubt(self, points: Points) -> Floats | None:
        """Where the functions are themselves uncertain: by source of doubt, their errors."""
        return None

    def limits(self) -> tuple[Floats, Floats] | None:
        """Any constraints on the weights, as `rows @ weights <= bounds`."""
        return None


@dataclass(frozen=True)
class Each(Basis):
    """A basis with separate weights for each of some sensors."""

    basis: Basis
    sensors: tuple[int, ...]
    alike: float = 0.0  # the correlation between two sensors' weights

    def columns(self, points: Points) -> Floats:
        common = self.basis.columns(points)
        own = [common * (points.sensor == each)[:, None] for each in self.sensors]
        if not self.alike:
            return np.hstack(own)
        return np.hstack((self.alike**0.5 * common, (1 - self.alike) ** 0.5 * np.hstack(own)))


class Process(ABC):
    """A shape that is given by its covariance. Equal processes must compare and hash as equal."""

    # A fleeting process is an error. It weighs the bins and widens the interval, but it is not
    # corrected. It depends on the bins' times alone.
    fleeting: ClassVar[bool] = False

    @abstractmethod
    def covariance(self, one: Points, other: Points) -> Floats:
        """Between points, whose arrays broadcast against each other."""

    def matrix(self, rows: Points, columns: Points) -> Floats:
        """Between each of some points and each of some others."""
        return self.covariance(Points._make([each[:, None] for each in rows]), columns)


@dataclass(frozen=True, eq=False)
class Term:
    """One part of the model."""

    name: str  # under which its size is stored
    shape: Basis | Process
    moves: int | tuple[int, ...]  # an effect of response.py; a basis may name one for each column
    sensors: tuple[int, ...]
    prior: Prior
    # A shared term moves its sensors as the signal would, so it cancels between two of them.
    # Otherwise each sensor has a draw of the process for itself, and all have the basis's weights.
    shared: bool = False
    mean: Floats | float = 0.0  # of a basis's weights, in the effect's own units


class Units(NamedTuple):
    """What priors are stated in. A change of one unit moves a reading by about its usual spread."""

    gain: float  # the signal's spread over its level
    zero: float  # the signal's spread

    def of(self, effect: int) -> float:
        """The unit of the gain or of the zero."""
        return self.zero if effect == ZERO else self.gain

    def level(self, effect: int) -> float:
        """The change of that effect which moves a reading by about its whole size."""
        return self.of(effect) / self.gain
