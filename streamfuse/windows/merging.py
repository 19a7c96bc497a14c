"""Merges the buffers of a unit's sources into one stream."""

from collections.abc import Sequence

import numpy as np

from streamfuse.arrays import RowBuffer
from streamfuse.compiled import Bool, Int, Longs, Shorts, local
from streamfuse.readings import READING, Rows
from streamfuse.windows.duplicates import distinct


def merged(buffers: Sequence[RowBuffer], before: Int, window: Int) -> tuple[Rows, int]:
    """The readings before the start of a window, in the order of time, sensor and value.

    Also returns how many repeats have been left out.
    """
    dtype = buffers[0].dtype if buffers else READING
    rows = np.frombuffer(b"".join([buffer.data for buffer in buffers]), dtype)
    rows = rows.compress(rows["time"] < before)
    stream = rows.take(np.lexsort((rows["sensor"], rows["time"])))
    if not _coincide(stream["time"], stream["sensor"]):
        return stream, 0
    keys = [stream[name] for name in ("exposure", "bad", "value", "sensor", "time")]
    kept = distinct(stream.take(np.lexsort(keys)), window)
    return kept, len(stream) - len(kept)


@local
def _coincide(times: Longs, sensors: Shorts) -> Bool:
    """Whether a sensor has two readings at one time."""
    for row in range(1, len(times)):
        if times[row] == times[row - 1] and sensors[row] == sensors[row - 1]:
            return True
    return False
