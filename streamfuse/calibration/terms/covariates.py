"""A gain and a zero that follow a covariate, such as the temperature, straight or in a curve."""

import math
from collections.abc import Iterator, Sequence

from streamfuse.calibration.response import GAIN, ZERO
from streamfuse.calibration.terms.shapes import Axis, Curved, Straight
from streamfuse.calibration.terms.term import NAMES, Prior, Term, Units, f_density

# Many covariates do nothing at all, and a few do far more than is typical.
_SPARSE = f_density(0.2, 2)
_STRAIGHT, _CURVED = {GAIN: 0.02, ZERO: 0.08}, 0.02  # in units, by the covariate's std
# In log gain. The gain is an exponential, so large effects on it must not stand in for the zero's.
_MOST_STRAIGHT, _MOST_CURVED = 0.05, 0.02


def terms(sensor: int, axis: Axis, effects: Sequence[int], units: Units) -> Iterator[Term]:
    """Each has a size of its own, so an effect that is not there is drawn to nothing."""
    for effect in effects:
        name, unit = f"covariate {axis.input} {NAMES[effect]} {sensor}", units.of(effect)
        room = 1 if effect == GAIN and ZERO in effects else math.inf
        prior = Prior(
            _STRAIGHT[effect] * unit / axis.std, _SPARSE, room * _MOST_STRAIGHT / axis.std
        )
        yield Term(name, Straight(axis), effect, (sensor,), prior)
        prior = Prior(_CURVED * unit, _SPARSE, room * _MOST_CURVED)
        yield Term(f"curved {name}", Curved(axis), effect, (sensor,), prior)
