"""A gain that follows a covariate, such as the temperature."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from streamfuse.calibration.response import GAIN
from streamfuse.calibration.terms.term import Basis, Points, Prior, Term, Units
from streamfuse.readings import Floats

_EFFECT = 0.05  # units, for each standard deviation of the covariate


@dataclass(frozen=True)
class Straight(Basis):
    """In proportion to one covariate."""

    covariate: int

    def columns(self, points: Points) -> Floats:
        return points.covariates[:, self.covariate, None]


def name(sensor: int, covariate: int) -> str:
    """Of the term whose one weight is this coefficient."""
    return f"covariate {covariate} gain {sensor}"


def terms(sensor: int, stds: Sequence[float], units: Units) -> Iterator[Term]:
    """Each has a size of its own, so a covariate that does nothing is drawn to no effect."""
    for index, std in enumerate(stds):
        prior = Prior(_EFFECT * units.gain / std)
        yield Term(name(sensor, index), Straight(index), GAIN, (sensor,), prior)
