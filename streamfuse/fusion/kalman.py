"""The exact smoother: a Kalman filter in information form, run in both directions.

It finds the maximum of the ELBO, equation (9.5), directly.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg.lapack import dpttrf, dpttrs

from streamfuse.fusion.lattice import Lattice, Posterior


def smooth(lattices: Sequence[Lattice]) -> list[Posterior]:
    """The posterior on each lattice."""
    return [_smooth(lattice) for lattice in lattices]


def _smooth(lattice: Lattice) -> Posterior:
    information_vector = lattice.precisions * lattice.values
    information = lattice.precisions + 1
    if not len(lattice.distances):
        return Posterior(information_vector / information, 1 / information, lattice.distances)
    keep = np.exp(-lattice.distances)
    coupling = keep / np.expm1(-2 * lattice.distances)
    information[1:] -= keep * coupling
    information[:-1] -= keep * coupling
    # The pivots of a tridiagonal precision matrix are the filter's recursion, run by LAPACK.
    forward, gains, _ = dpttrf(information, coupling)
    backward = dpttrf(information[::-1], coupling[::-1])[0][::-1]
    variances = 1 / (forward + backward - information)
    return Posterior(
        dpttrs(forward, gains, information_vector)[0], variances, -gains * variances[1:]
    )
