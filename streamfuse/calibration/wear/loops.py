"""The paper's two loops, in logs. `a` is whichever sensor of a comparison is the more exposed.

A curve is a vector of weights. The matrices `a` and `b` take it to each sensor's exposures, and
`ratio` is the log of the raw a over the raw b. Their errors are standard normal.
"""

import math
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from streamfuse.readings import Floats

_MOST_PASSES = 60  # enough for four digits at the slowest rate that is tried
_TRIAL = 16  # passes in which the error must halve

Fit = Callable[[Floats], Floats]  # FitCurveTo: log ratios -> the curve
Pass = Callable[[Floats], Floats]  # one curve -> the next
Iterates = Iterator[tuple[Floats, Floats]]  # the curve that each pass began with, and its result


def correct_one(fit: Fit, b: Floats, ratio: Floats) -> Pass:
    """Fit the ratio of the raw a to the corrected b: equation (6.6)."""
    return lambda curve: fit(ratio + b @ curve)


def correct_one_with_backup(fit: Fit, a: Floats, b: Floats, ratio: Floats) -> Pass:
    """The same, and in one fit with it the ratio of the raw b to the corrected a: (6.7).

    The backup crosses low exposures slowly, and so sees them best. The paper's pass only takes
    corrections from there. With this one the evidence flows back, and the limit is the best fit.
    """
    return lambda curve: fit(np.concatenate((ratio + b @ curve, a @ curve - ratio)))


def repeated(step: Pass, curve: Floats) -> Iterates:
    """Each pass begins with the result of the last."""
    while True:
        yield curve, (curve := step(curve))


def accelerated(step: Pass, curve: Floats, norm: Floats) -> Iterates:
    """Each pass begins with the mix of earlier results whose changes cancel best: Anderson's."""
    results, changes = [], []
    while True:
        results.append(step(curve))
        yield curve, results[-1]
        changes.append(norm @ (results[-1] - curve))
        curve = results[-1]
        sizes = [each @ each for each in changes[-2:]]
        if len(results) > 2 and math.isclose(*sizes, rel_tol=0.01):
            del results[:-1], changes[:-1]  # it is stuck, since other constraints bind now
        if len(results) > 1:
            earlier, moves = changes[-1] - np.array(changes[:-1]), curve - np.array(results[:-1])
            curve = curve - np.linalg.lstsq(earlier.T, changes[-1], rcond=1e-10)[0] @ moves


def correct_both(fit: Fit, a: Floats, b: Floats, ratio: Floats) -> Pass:
    """Fit the ratio of the corrected sensors, and correct both by that: equation (6.8).

    Its curves are the sum of the corrections so far. The wear curve is one `correct_one` more.
    """
    return lambda total: total + fit(ratio - (a - b) @ total)


class Limit(NamedTuple):
    """Where a loop ended."""

    curve: Floats
    changes: list[Floats]  # of the curve, in each pass
    converged: bool  # if not, it stalled or ran out of passes


def converge(passes: Iterates, error: Callable[[Floats], float]) -> Limit:
    """Run a loop until a pass changes so little that its `error` is at most 1."""
    changes, errors = [], []
    for before, curve in islice(passes, _MOST_PASSES):
        changes.append(curve - before)
        errors.append(error(changes[-1]))
        if errors[-1] <= 1 or (len(errors) > _TRIAL and errors[-1] > errors[-1 - _TRIAL] / 2):
            break
    return Limit(curve, changes, errors[-1] <= 1)
