"""The paper's two loops, in logs. `a` is whichever sensor of a pair is the more exposed."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.sparse import csr_array

from streamfuse.readings import Floats

_TRIAL = 8  # passes in which the change must halve

Fit = Callable[[Floats], Floats]  # log ratios at a's exposures -> the log curve on the grid


def correct_one(
    fit: Fit, a: csr_array, b: csr_array, ratio: Floats, curve: Floats
) -> Iterator[Floats]:
    """Fit the ratio of the raw `a` to the corrected `b`, again and again."""
    while True:
        curve = fit(ratio + b @ curve)
        yield curve


def correct_both(
    fit: Fit, a: csr_array, b: csr_array, ratio: Floats, curve: Floats
) -> Iterator[Floats]:
    """Fit what is left of the ratio once both are corrected, and correct both by that.

    The constraints and the smoothing bind the product of all corrections, not each one: what is
    left of a ratio need not be monotone, and a correction could otherwise never be taken back.
    """
    left = ratio - a @ curve + b @ curve
    while True:
        correction = fit(a @ curve + left) - curve
        left = left - a @ correction + b @ correction
        curve = curve + correction
        yield curve


def converge(
    passes: Iterator[Floats], start: Floats, within: slice, tolerance: float, most: int
) -> tuple[Floats, list[float]] | None:
    """The limit of a loop and the change in each pass, or None if it does not settle."""
    changes: list[float] = []
    for curve, _ in zip(passes, range(most), strict=False):
        changes.append(float(np.abs(curve - start)[within].max()))
        if changes[-1] <= tolerance:
            return curve, changes
        if len(changes) > _TRIAL and changes[-1] > changes[-1 - _TRIAL] / 2:
            break
        start = curve
    return None
