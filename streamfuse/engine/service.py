"""A unit's service log: the notes that wait for their time, the pauses, and the serial numbers."""

from bisect import insort
from itertools import filterfalse

import msgspec
import numpy as np

from streamfuse.readings import Action, Mask, Origin, Rows

MOST_WAITING = 1_000  # notes whose time has not come
_MOST_PAUSES = 64  # `paused` and `resumed` notes that are kept, for any that come out of order


class Entry(msgspec.Struct, order=True, frozen=True):
    """A note, with its sensor numbered as in the unit."""

    time: int
    sensor: int
    action: Action
    origin: Origin = ("", b"")


class ServiceLog(msgspec.Struct):
    """Lists are in the order of time."""

    waiting: list[Entry] = []
    pauses: list[Entry] = []
    serials: dict[int, int] = {}  # by sensor, the last one seen

    def add(self, entry: Entry) -> bool:
        """Take a note. False if too many wait already."""
        if len(self.waiting) >= MOST_WAITING:
            return False
        insort(self.waiting, entry)
        return True

    def paused(self, stream: Rows) -> Mask:
        """Which readings fall in a pause."""
        paused = np.zeros(len(stream), bool)
        for sensor, start, stop in self.spans():
            paused |= (
                (stream["sensor"] == sensor) & (start <= stream["time"]) & (stream["time"] < stop)
            )
        return paused

    def superseded(self, stream: Rows, window: int) -> Mask:
        """The readings before a note in its window: a summary must lie in one service period."""
        found = np.zeros(len(stream), bool)
        for note in filterfalse(_is_pause, self.waiting):
            earlier = slice(*stream["time"].searchsorted([note.time // window * window, note.time]))
            found[earlier] |= stream["sensor"][earlier] == note.sensor
        return found

    def spans(self) -> list[tuple[int, int, int]]:
        """The sensor, start and end of each pause."""
        notes = sorted(self.pauses + [each for each in self.waiting if _is_pause(each)])
        spans, since = [], dict[int, int]()
        for note in notes:
            if note.action == "paused":
                since.setdefault(note.sensor, note.time)
            elif note.sensor in since:
                spans.append((note.sensor, since.pop(note.sensor), note.time))
        return spans + [(sensor, start, np.iinfo(np.int64).max) for sensor, start in since.items()]

    def note_serials(self, stream: Rows) -> None:
        """A change of serial number is a replacement."""
        if not np.count_nonzero(stream["serial"]):
            return
        numbered = stream.compress(stream["serial"] != 0)
        for sensor in set(numbered["sensor"].tolist()):
            own = numbered.compress(numbered["sensor"] == sensor)
            serials = np.append(self.serials.get(sensor, own["serial"][0]), own["serial"])
            for time in own["time"][serials[1:] != serials[:-1]].tolist():
                insort(self.waiting, Entry(time, sensor, "replaced"))
            self.serials[sensor] = int(serials[-1])

    def due(self, before: int) -> list[Entry]:
        """Hand over the notes before a time."""
        if not (due := [each for each in self.waiting if each.time < before]):
            return due
        del self.waiting[: len(due)]
        for entry in filter(_is_pause, due):
            insort(self.pauses, Entry(entry.time, entry.sensor, entry.action))
        if len(self.pauses) > _MOST_PAUSES:  # each sensor's last says whether it is paused now
            last = {each.sensor: each for each in self.pauses}.values()
            self.pauses = sorted({*self.pauses[-_MOST_PAUSES:], *last})
        return due


def _is_pause(entry: Entry) -> bool:
    return entry.action in ("paused", "resumed")
