"""What a fusion engine is asked, and what it answers.

The signal is a Gaussian process with a Matern-1/2 kernel. A lattice has one inducing point for
each window that holds readings, so a gap of any length is just a longer distance. The process is
Markov: whatever lies beyond either end of a lattice folds, exactly, into its end point.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from streamfuse.arrays import Segments
from streamfuse.columnar import columnar
from streamfuse.readings import Floats, Ints

_LONGEST = 1e7  # lengthscale, in windows: longer ones cost digits and change nothing
_SHORTEST = 2.0  # lengthscale: with a shorter one, gaps would fall back to the mean at once
_SHARPEST = 1e11  # precision of a point over the prior's, likewise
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

    def fold(self, first: int, last: int) -> "Lattice":
        """The points `first` to `last`, with all the others' evidence in the two ends: (9.6)."""
        kept = slice(first, last + 1)
        precisions, values = self.precisions[kept].copy(), self.values[kept].copy()
        for end, outer, distances in (
            (0, slice(0, first), self.distances[:first]),
            (-1, slice(None, last, -1), self.distances[last:][::-1]),
        ):
            if not len(distances):
                continue
            precision = information_vector = 0.0
            points = self.precisions[outer].tolist(), self.values[outer].tolist()
            for own, value, keep in zip(*points, np.exp(-distances).tolist(), strict=True):
                precision, information_vector = precision + own, information_vector + own * value
                share = keep / (1 + precision * (1 - keep * keep))
                precision, information_vector = precision * share * keep, information_vector * share
            own = precisions.item(end)
            values[end] = (own * values.item(end) + information_vector) / (own + precision)
            precisions[end] = own + precision
        return Lattice(self.distances[first:last], values, precisions, self.mean, self.scale)


class Posterior(NamedTuple):
    """Of the process at a lattice's points."""

    means: Floats
    variances: Floats
    covariances: Floats  # of each point with the next


Smoother = Callable[[Sequence[Lattice]], list[Posterior]]


@columnar
def lattice_of(
    calls: Sequence[tuple[Ints, Floats, Floats, Kernel]],
) -> list[tuple[Lattice, Floats]]:
    """The lattice of some windows' means and variances, and its distances without jumps.

    Equations (9.3) and (9.4): a jump that the kernel cannot explain gets a longer distance, so that
    it is not smeared.
    """
    *columns, kernels = zip(*calls, strict=True)
    units, (windows, means, variances) = Segments.of(columns[0]), map(np.concatenate, columns)
    mean, variance, increment = np.array([[*kernel] for kernel in kernels]).T
    centred = means - units.spread(mean)
    variance = np.maximum(variance, np.maximum.reduceat(np.square(centred), units.firsts))
    variance = np.maximum(variance, increment * _SHORTEST / 2)
    rate, scale = np.maximum(increment / (2 * variance), 1 / _LONGEST), np.sqrt(variance)
    plain = (windows[1:] - windows[:-1]) * units.spread(rate)[1:]
    values = centred / units.spread(scale)
    noise = np.maximum(variances / units.spread(variance), 1 / _SHARPEST)
    moves, precisions = np.square(values[1:] - values[:-1]), 1 / noise
    distances = np.where(moves > JUMP * (2 * plain + noise[1:] + noise[:-1]), moves / 2, plain)
    found = []
    for own, *scaling in zip(units.slices, mean.tolist(), scale.tolist(), strict=True):
        between = slice(own.start, own.stop - 1)
        lattice = Lattice(distances[between], values[own], precisions[own], *scaling)
        found.append((lattice, plain[between]))
    return found
