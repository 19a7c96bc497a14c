"""The exact smoother: a Kalman filter in information form, run in both directions.

It finds the maximum of the ELBO, equation (9.5), directly.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg.lapack import dpttrf, dpttrs

from streamfuse.arrays import Segments
from streamfuse.columnar import columnar
from streamfuse.fusion.lattice import Lattice, Posterior

_APART, _PADDING = np.full(1, np.inf), np.zeros(1)


def smooth(lattices: Sequence[Lattice]) -> list[Posterior]:
    """The posterior on each lattice. They are joined into one, an infinite distance apart."""
    if not lattices:
        return []
    distances = np.concatenate([part for each in lattices for part in (each.distances, _APART)])
    precisions = np.concatenate([*(each.precisions for each in lattices), _PADDING])
    values = np.concatenate([*(each.values for each in lattices), _PADDING])
    keep = np.exp(-distances)
    information, coupling = precisions + 1, keep / np.expm1(-2 * distances)
    information[1:] -= keep * coupling
    information[:-1] -= keep * coupling
    # The pivots of a tridiagonal precision matrix are the filter's recursion, run by LAPACK.
    forward, gains, failed = dpttrf(information, coupling)
    backward, _, also_failed = dpttrf(information[::-1], coupling[::-1])
    variances = 1 / (forward + backward[::-1] - information)
    means, covariances = dpttrs(forward, gains, precisions * values)[0], -gains * variances[1:]
    if len(lattices) > 1 and (failed or also_failed or not np.isfinite(means + variances).all()):
        return [smooth([each])[0] for each in lattices]  # lest one spoil its neighbours
    return [
        Posterior(means[own], variances[own], covariances[own.start : own.stop - 1])
        for own in Segments.of(each.values for each in lattices).slices
    ]


@columnar
def posterior_of(calls: Sequence[tuple[Lattice]]) -> list[Posterior]:
    """`smooth`, for work that awaits it."""
    return smooth([lattice for (lattice,) in calls])
