"""What a fusion engine is asked, and what it answers.

The signal is a Gaussian process with a Matern-1/2 kernel. A lattice has one inducing point for
each window that holds readings, so a gap of any length is just a longer distance. The process is
Markov: whatever lies beyond either end of a lattice folds, exactly, into its end point.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from streamfuse.compiled import Int, Longs, OutMatrix, Vector, exp, local, sqrt
from streamfuse.readings import Floats

_LONGEST: float = 1e7  # lengthscale, in windows: longer ones cost digits and change nothing
_SHORTEST: float = 2.0  # lengthscale: with a shorter one, gaps would fall back to the mean at once
_SHARPEST: float = 1e11  # precision of a point over the prior's, likewise
LONGEST_DENSE = 128  # points for the SVGP; only provisional estimates under a long grace have more
JUMP = 20.0  # a squared increment, in variances, past which the signal has jumped


class Kernel(NamedTuple):
    """The process as learnt so far."""

    mean: float
    variance: float
    increment_variance: float  # the variance of the signal's increment over one window


class Lattice(NamedTuple):
    """Observations of a process of mean 0, variance 1 and lengthscale 1."""

    distances: Floats  # between successive points
    values: Floats
    precisions: Floats
    mean: float  # the signal is `mean + scale * process`
    scale: float

    def fold(self, first: Int, last: Int) -> "Lattice":
        """The points `first` to `last`, with all the others' evidence in the two ends: (9.6)."""
        kept = np.array((self.values[first : last + 1], self.precisions[first : last + 1]))
        if first > 0 or last + 1 < len(self.values):
            _fold(self.distances, self.values, self.precisions, first, last, kept)
        return Lattice(self.distances[first:last], kept[0], kept[1], self.mean, self.scale)


class Posterior(NamedTuple):
    """Of the process at a lattice's points."""

    means: Floats
    variances: Floats
    covariances: Floats  # of each point with the next


Smoother = Callable[[Sequence[Lattice]], list[Posterior]]


@local
def _fold(
    distances: Vector, values: Vector, precisions: Vector, first: Int, last: Int, kept: OutMatrix
) -> None:
    """`kept` has the values and the precisions of the points that stay."""
    for end in range(2):
        precision = information = 0.0
        for step in range(len(values) - 1 - last if end else first):
            point = len(values) - 1 - step if end else step
            keep = exp(-distances[point - end])
            precision += precisions[point]
            information += precisions[point] * values[point]
            share = keep / (1 + precision * (1 - keep * keep))
            precision, information = precision * share * keep, information * share
        if precision or information:
            place = (last - first) * end
            own = kept[1, place]
            kept[0, place] = (own * kept[0, place] + information) / (own + precision)
            kept[1, place] = own + precision


def lattice_of(
    windows: Longs, means: Vector, variances: Vector, kernel: Kernel
) -> tuple[Lattice, Floats]:
    """The lattice of some windows' means and variances, and its distances without jumps.

    Equations (9.3) and (9.4): a jump that the kernel cannot explain gets a longer distance, so that
    it is not smeared.
    """
    mean: float = kernel.mean
    increment: float = kernel.increment_variance
    variance: float = max(kernel.variance, increment * _SHORTEST / 2)
    jump: float = JUMP
    for point in range(len(means)):
        variance = max(variance, (means[point] - mean) ** 2)
    rate, scale = max(increment / (2 * variance), 1 / _LONGEST), sqrt(variance)
    result, before = np.empty((4, len(means))), 0.0
    found: OutMatrix = result  # the distances, values and precisions, and the plain distances
    for point in range(len(means)):
        noise = max(variances[point] / variance, 1 / _SHARPEST)
        found[1, point], found[2, point] = (means[point] - mean) / scale, 1 / noise
        if point:
            plain = (windows[point] - windows[point - 1]) * rate
            move = (found[1, point] - found[1, point - 1]) ** 2
            found[0, point] = move / 2 if move > jump * (2 * plain + noise + before) else plain
            found[3, point] = plain
        before = noise
    return Lattice(result[0, 1:], result[1], result[2], mean, float(scale)), result[3, 1:]
