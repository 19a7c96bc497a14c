"""The error of a last digit that is coarser than the noise. It stays until the signal moves on."""

import math
from collections.abc import Iterator

from streamfuse.calibration.response import ZERO
from streamfuse.calibration.terms.term import Prior, Term
from streamfuse.calibration.terms.wander import Wander


def terms(sensor: int, digit: float, noise: float) -> Iterator[Term]:
    """`digit` and the standard deviation `noise` are on the fused scale.

    The error is a sawtooth, which jumps at once and then stays for long, so it has two memories.
    """
    if digit > 2 * noise:  # more noise than that dithers it, and it averages out with the noise
        for memory in (1, 125):
            prior = Prior(digit / math.sqrt(12), None)
            yield Term(f"rounding {memory} {sensor}", Wander(memory), ZERO, (sensor,), prior)
