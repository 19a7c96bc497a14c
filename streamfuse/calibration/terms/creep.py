"""The zeros of twins, which creep with exposure."""

from collections.abc import Iterator

from streamfuse.calibration.response import ZERO
from streamfuse.calibration.terms.dirt import VARIES, Use
from streamfuse.calibration.terms.drift import Bend, Trend
from streamfuse.calibration.terms.term import Each, Prior, Term, Units

_RATE = 0.5  # units in a year's exposure
_ALIKE = 0.7  # the correlation between twins' rates


def terms(family: tuple[int, ...], yearly: float, units: Units) -> Iterator[Term]:
    """Twins creep at much the same rate, and each has its own changes of it."""
    clock, main, rate = Use(yearly), family[0], _RATE * units.zero
    yield Term(f"creep trend {main}", Each(Trend(clock), family, _ALIKE), ZERO, family, Prior(rate))
    yield Term(f"creep bend {main}", Bend(clock), ZERO, family, Prior(VARIES * rate))
