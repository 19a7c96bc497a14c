"""The odds of a step in each gap, from what the bins after it pull for: equation (7.2)."""

from typing import NamedTuple

import numpy as np

from streamfuse.calibration.record.jumps import TAILS
from streamfuse.compiled import INFINITY, Longs, Matrix, OutMatrix, Vector, exp, local, log, log1p
from streamfuse.readings import Floats

# A step's standard deviation in units is one of these, with these probabilities.
SIZES = np.array([[0.1, 0.5, 2.5, 12], [0.3, 0.4, 0.2, 0.1]])


class Odds(NamedTuple):
    """By gap. The first two are logs."""

    factors: Floats  # the evidence for a step over that for none, if all errors were Gaussian
    nulls: Floats  # the odds of no step once heavy tails and outliers may explain the bins too
    means: Floats  # of its size, if it happened
    variances: Floats


def shown(vector: Vector, alpha: Vector, precision: Matrix, rows: Longs, places: Longs) -> Floats:
    """The pull and the information of a step before each of these `places` among some rows: (7.1).

    `vector` is how it would move each of the rows.
    """
    result = np.empty((2, len(places)))
    found: OutMatrix = result
    pull, gap = 0.0, len(places) - 1
    information: float = 0.0
    for one in range(len(rows) - 1, places[0] - 1, -1):
        row = rows[one]
        later: float = 0.0
        for other in range(one + 1, len(rows)):
            later += precision[row, rows[other]] * vector[other]
        pull += vector[one] * alpha[row]
        information += vector[one] * (2 * later + precision[row, row] * vector[one])
        if one == places[gap]:
            found[0, gap], found[1, gap] = pull, max(information, 0)
            gap -= 1
    return result


def odds_of(pulls: Vector, information: Vector, outliers: Vector, unit: float) -> Odds:
    """`outliers` has the log odds that the bins on one side of each gap are all wrong."""
    sizes: Matrix = SIZES
    tails: float = TAILS
    result = np.empty((4, len(pulls)))
    found: OutMatrix = result
    for gap in range(len(pulls)):
        # The sums are over the sizes. They are scaled by the largest term so far.
        top: float = -INFINITY
        first: float = 0.0
        second: float = 0.0
        total, tailed = 0.0, -INFINITY
        for size in range(sizes.shape[1]):
            prior = (sizes[0, size] * unit) ** 2
            left = 1 / (1 + prior * information[gap])
            mean, square = prior * left * pulls[gap], prior * left * pulls[gap] ** 2
            cost = log(sizes[1, size] ** 2 * left)
            own = (square + cost) / 2
            apart = exp(-abs(own - top))
            kept, share = apart if own > top else 1.0, 1.0 if own > top else apart
            top, total, first = max(top, own), kept * total + share, kept * first + share * mean
            second = kept * second + share * (prior * left + mean**2)
            tailed = _log_sum(tailed, ((tails + 1) * log1p(square / tails) + cost) / 2)
        factor, mean = top + log(total), first / total
        found[0, gap], found[2, gap] = factor, mean
        found[1, gap] = _log_sum(max(factor - tailed, 0), outliers[gap] + factor)
        found[3, gap] = max(second / total - mean**2, 0)
    return Odds(result[0], result[1], result[2], result[3])


@local
def _log_sum(one: float, other: float) -> float:
    return max(one, other) + log1p(exp(-abs(one - other)))
