"""Accumulates each sensor's exposure."""

from collections.abc import Sequence

import msgspec
import numpy as np

from streamfuse.compiled import Bool, Bools, OutMatrix, OutVector, Shorts, Vector, isnan
from streamfuse.readings import Floats, Rows


class Exposure(msgspec.Struct, frozen=True):
    """How much a sensor has been exposed so far."""

    total: float
    last_good: float = 0.0  # stands in for a spoiled value when values are summed


def expose(
    before: Sequence[Exposure], stream: Rows, spoiled: Bools, summed: Bool
) -> tuple[Floats, list[Exposure]]:
    """The exposure at each reading, itself included, and each sensor's after them: equation (1.2).

    Readings are counted, unless their values are `summed`. A stated exposure wins.
    """
    sensors: Shorts = stream["sensor"]
    values: Vector = stream["value"]
    stated: Vector = stream["exposure"]
    result, after = np.empty(len(stream)), np.array([(e.total, e.last_good) for e in before], float)
    exposures: OutVector = result
    state: OutMatrix = after
    for row in range(len(sensors)):
        sensor = sensors[row]
        if summed and not spoiled[row]:
            state[sensor, 1] = max(values[row], 0)
        total = state[sensor, 0] + (state[sensor, 1] if summed else 1)
        state[sensor, 0] = exposures[row] = total if isnan(stated[row]) else stated[row]
    return result, [Exposure(*each) for each in after.tolist()]
