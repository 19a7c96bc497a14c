"""The paper's two loops, in logs. `a` is whichever sensor of a pair is the more exposed.

The matrices `a` and `b` take a log curve on the grid to each sensor's exposures, and `ratio` is
the log of the raw a over the raw b.
"""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from streamfuse.calibration.grid import KNOTS
from streamfuse.readings import Floats

_MOST_PASSES = 60  # enough for four digits at the slowest rate that is tried
_TRIAL = 8  # passes in which the change must halve

Fit = Callable[[Floats], Floats]  # FitCurveTo: log ratios at a's exposures -> the log curve


def correct_one(fit: Fit, a: Floats, b: Floats, ratio: Floats, curve: Floats) -> Iterator[Floats]:
    """Fit the ratio of the raw a to the corrected b, again and again: equation (6.2).

    The paper begins with a flat `curve`. An earlier refit's gets to the same limit sooner.
    """
    while True:
        curve = fit(ratio + b @ curve)
        yield curve


def correct_both(fit: Fit, a: Floats, b: Floats, ratio: Floats) -> Iterator[Floats]:
    """Fit the ratio of the corrected sensors, and correct both by that: equation (6.4).

    Yields the sum of the corrections so far. The curve is one more fit, equation (6.5).
    """
    total = np.zeros(a.shape[1])
    while True:
        correction = fit(ratio)
        ratio = ratio - a @ correction + b @ correction
        total = total + correction
        yield total


class Limit(NamedTuple):
    """Where a loop ended."""

    curve: Floats
    changes: list[float]  # the largest change at a knot, in each pass
    converged: bool  # if not, it stalled or ran out of passes


def converge(passes: Iterator[Floats], start: Floats, tolerance: float) -> Limit:
    """Run a loop until a pass changes the curve by no more than `tolerance`."""
    changes: list[float] = []
    for curve in islice(passes, _MOST_PASSES):
        changes.append(float(np.abs(curve - start)[KNOTS].max()))
        start = curve
        stalled = len(changes) > _TRIAL and changes[-1] > changes[-1 - _TRIAL] / 2
        if changes[-1] <= tolerance or stalled:
            break
    return Limit(start, changes, changes[-1] <= tolerance)
