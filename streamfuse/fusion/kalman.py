"""The exact smoother: a Kalman filter in information form, run in both directions.

It finds the maximum of the ELBO, equation (9.5), directly.
"""

from collections.abc import Sequence

import numpy as np

from streamfuse.compiled import OutMatrix, Vector, exp, expm1
from streamfuse.fusion.lattice import Lattice, Posterior


def smooth(lattices: Sequence[Lattice]) -> list[Posterior]:
    """The posterior on each lattice."""
    return [posterior_of(each.distances, each.values, each.precisions) for each in lattices]


def posterior_of(distances: Vector, values: Vector, precisions: Vector) -> Posterior:
    """Of one lattice. The pivots of its tridiagonal precision matrix are the filter's recursion."""
    count = len(values)
    result = np.empty((4, count))
    found: OutMatrix = result  # the means, variances and covariances; and the forward pivots
    pivot, mean = 1.0, 0.0
    for point in range(count):
        pivot += precisions[point]
        mean += precisions[point] * values[point]
        if point + 1 < count:
            keep, fresh = exp(-distances[point]), -expm1(-2 * distances[point])
            whole = pivot * fresh + keep * keep
            found[0, point], found[2, point] = mean * fresh / whole, keep / whole
            found[3, point] = fresh / whole
            pivot, mean = pivot / whole, mean * keep / whole
    found[0, count - 1], found[1, count - 1] = mean / pivot, 1 / pivot
    for point in range(count - 2, -1, -1):
        gain = found[2, point]
        found[0, point] += gain * found[0, point + 1]
        found[2, point] = gain * found[1, point + 1]
        found[1, point] = found[3, point] + gain * found[2, point]
    return Posterior(result[0], result[1], result[2, :-1])
