"""The results of a unit whose whole record is one reading, as from a key that came once.

It shows neither noise nor movement, so the estimate is the corrected reading, with its wide error.
No model is set up, which in a fleet of such keys would be nearly all of the work.
"""

import numpy as np

from streamfuse.engine.context import Context
from streamfuse.engine.corrector import CorrectedReadings
from streamfuse.engine.forecast import Z95
from streamfuse.engine.state import State
from streamfuse.readings import SECOND, Rows
from streamfuse.results import Corrected, Fused


def single_reading(state: State) -> Rows | None:
    """The reading, if the unit has had just one, which is good, and no note."""
    held = [each.quarantine.rows for each in state.open.watermarks.values()]
    accepted = any(each.clock.time is not None for each in state.open.watermarks.values())
    if accepted or len(held) != 1 or len(held[0]) != 1 or state.recent.service.waiting:
        return None
    return None if held[0]["bad"][0] else held[0]


def publish_single(context: Context, row: Rows, corrected: CorrectedReadings) -> None:
    """Its `corrected` row, and a final estimate on each timescale."""
    name, time = context.instrument.name, row["time"]
    value, std, age = corrected
    none = np.zeros(1, np.int64)
    context.results.corrected.append(
        Corrected(
            name, context.unit, time, context.names[row["sensor"]], row["value"], value, age,
            row["bad"], none, std,
        )
    )  # fmt: skip
    for width in sorted({context.window, *context.instrument.fusion.timescales}):
        context.results.fused.append(
            Fused(
                name, context.unit, width / SECOND, "final", time // width * width, value, std,
                value - Z95 * std, value + Z95 * std, 0 * std, none + 1,
            )
        )  # fmt: skip
