"""Merges the buffers of a unit's sources into one stream."""

from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from streamfuse.arrays import RowBuffer, Segments, starts
from streamfuse.columnar import columnar
from streamfuse.readings import READING, Rows
from streamfuse.windows.duplicates import distinct


class Taken(NamedTuple):
    """The readings before a time."""

    stream: Rows  # in the order of time, sensor and value
    repeats: int  # that have been left out of it
    rest: list[Rows]  # by buffer, the later readings


@columnar
def take(calls: Sequence[tuple[list[RowBuffer], int, int]]) -> list[Taken]:
    """A call has a unit's buffers, the start of a window, and the window."""
    by_unit, edges, (window, *_) = zip(*calls, strict=True)
    buffers = [buffer for own in by_unit for buffer in own]
    dtype = buffers[0].dtype if buffers else READING
    rows = np.frombuffer(b"".join([buffer.data for buffer in buffers]), dtype)
    units, sources = Segments.of(by_unit), Segments.of(buffers)
    owners = sources.spread(units.owners())
    due = rows["time"] < np.array(edges)[owners]
    rest = iter(sources.among(sources.owners()[~due]).split(rows.compress(~due)))
    taken, owners = due.nonzero()[0], owners[due]
    stream = rows.take(taken[np.lexsort((rows["sensor"][taken], rows["time"][taken], owners))])
    found = [
        Taken(part, 0, list(islice(rest, len(own))))
        for part, own in zip(units.among(owners).split(stream), by_unit, strict=True)
    ]
    again = ~(starts(stream["time"]) | starts(stream["sensor"]) | starts(owners))
    for unit in set(owners[again].tolist()):
        part = found[unit].stream
        keys = [part[name] for name in ("exposure", "bad", "value", "sensor", "time")]
        kept = distinct(part.take(np.lexsort(keys)), window)
        found[unit] = Taken(kept, len(part) - len(kept), found[unit].rest)
    return found
