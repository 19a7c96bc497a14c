"""Accumulates each sensor's exposure."""

from collections.abc import Sequence

import msgspec
import numpy as np

from streamfuse.arrays import Segments
from streamfuse.readings import Floats, Mask


class Exposure(msgspec.Struct, frozen=True):
    """How much a sensor has been exposed so far."""

    total: float
    last_good: float = 0.0  # stands in for a spoiled value when values are summed


def expose(
    before: Sequence[Exposure],
    series: Segments,
    values: Floats | None,
    stated: Floats,
    spoiled: Mask,
) -> tuple[Floats, list[Exposure]]:
    """The exposure at each reading, itself included, and after each series: equation (1.2).

    Without `values`, readings are counted. A stated exposure wins.
    """
    firsts, lasts = series.firsts, series.firsts + series.counts - 1
    steps, last_good = np.ones(len(stated)), [each.last_good for each in before]
    if values is not None:
        doses, latest = np.maximum(values, 0), np.where(spoiled, 0, np.arange(len(values)))
        doses[firsts], latest[firsts] = np.where(spoiled[firsts], last_good, doses[firsts]), firsts
        steps = doses[np.maximum.accumulate(latest)]
        last_good = steps[lasts].tolist()
    steps[firsts] += [each.total for each in before]
    anew = ~np.isnan(stated)
    exposure, anew[firsts] = np.where(anew, stated, steps), True
    edges = np.append(anew.nonzero()[0], len(anew))
    longer = (edges[1:] - edges[:-1] > 1).nonzero()[0]
    for own in map(slice, edges[longer].tolist(), edges[longer + 1].tolist()):
        exposure[own] = exposure[own].cumsum()
    return exposure, list(map(Exposure, exposure[lasts].tolist(), last_good))
