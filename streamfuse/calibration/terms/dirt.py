"""Dirt, which gathers with exposure at a rate that changes. A cleaning takes it all away."""

from collections.abc import Iterator
from dataclasses import dataclass

from streamfuse.calibration.response import GAIN
from streamfuse.calibration.terms.drift import Bend, Trend, Walk
from streamfuse.calibration.terms.term import Points, Prior, Term, Units
from streamfuse.readings import Floats

_RATE = 2.0  # units in a year's exposure
VARIES = 0.3  # of that: the size of the rate's changes, and of the walk about it


@dataclass(frozen=True)
class Use:
    """The exposure since the sensor was last new or clean, as a `Clock`."""

    yearly: float  # the main's exposure in a year

    def __call__(self, points: Points) -> tuple[Floats, Floats]:
        return (points.exposure - points.age) / self.yearly, points.exposure / self.yearly


def terms(family: tuple[int, ...], yearly: float, units: Units) -> Iterator[Term]:
    """The sensors of a family have one mean rate, and each has its own changes of it."""
    clock, main, rate = Use(yearly), family[0], _RATE * units.gain
    yield Term(f"dirt trend {main}", Trend(clock), GAIN, family, Prior(rate))
    yield Term(f"dirt bend {main}", Bend(clock), GAIN, family, Prior(VARIES * rate))
    yield Term(f"dirt walk {main}", Walk(clock), GAIN, family, Prior(VARIES**2 * rate))
