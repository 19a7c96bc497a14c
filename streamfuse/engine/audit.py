"""Lists each check with what the sensor read, and what the calibration had expected."""

import numpy as np

from streamfuse.calibration.record.bins import factors, lines
from streamfuse.engine.context import Context
from streamfuse.engine.corrector import Corrector
from streamfuse.readings import Rows
from streamfuse.results import Checked


def audit(
    bins: Rows, context: Context, corrector: Corrector, version: int, *, used: bool = True
) -> list[Checked]:
    """Of new bins, before any refit: those of standards, and the first of each visit."""
    setup, seconds = context.setup, bins["sensor"][:, 1]
    visits = setup.reference[seconds] & (bins["bursts"] > 0)
    if not len(bins := bins.compress(visits | (seconds == setup.standards))):
        return []
    readings, stds = bins["value"][:, 0], corrector.compared(bins).stds
    (corrected, values), factor = lines(bins).signal(bins["value"]).T, factors(bins)[:, 0]
    stds = np.sqrt(np.square(stds) + bins["stated"] / bins["weight"]) * np.abs(factor)
    numbers = np.array((values, readings, readings + (values - corrected) * factor, stds))
    owner = context.instrument.name, context.unit
    names = [each.name for each in context.sensors]
    return [
        Checked(*owner, time, names[a], names[b], w, x, y, z, version, used)
        for time, (a, b), (w, x, y, z) in zip(
            bins["time"].tolist(), bins["sensor"].tolist(), numbers.T.tolist(), strict=True
        )
    ]
