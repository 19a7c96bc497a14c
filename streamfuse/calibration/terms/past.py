"""What all the service periods that have been folded come to: one level for each sensor.

Its prior is wide. What is known of it is in the equations that `inference/folding.py` leaves.
"""

from collections.abc import Iterator, Sequence

from streamfuse.calibration.record.history import Past
from streamfuse.calibration.response import GAIN
from streamfuse.calibration.terms.scale import Constant
from streamfuse.calibration.terms.term import NAMES, Prior, Term


def terms(past: Past, effects: Sequence[int]) -> Iterator[Term]:
    """The priors are stored, since the equations were made for them."""
    for sensor, (gain, zero) in past.levels.items():
        for effect in effects:
            mean, std = gain if effect == GAIN else zero
            name, prior = f"past {NAMES[effect]} {sensor}", Prior(std, None)
            yield Term(name, Constant(), effect, (sensor,), prior, mean=mean)
