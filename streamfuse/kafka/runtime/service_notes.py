"""A shard's share of the service topic.

Technicians' tools do not partition as the sensors do, so every shard reads every note. A unit's
shard is known only once it reports, so each shard holds the notes of the units that none has yet.
Those are not stored: the topic has them, and a restore reads them again.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence

from confluent_kafka import Message

from streamfuse.config.instrument import Instrument
from streamfuse.engine.engine import Engine
from streamfuse.formats.limits import LONGEST_UNIT
from streamfuse.formats.notes import NoteRules
from streamfuse.kafka.client.cluster import timestamp_of, where
from streamfuse.readings import Note
from streamfuse.results import Rejection

MOST_HELD = 100_000  # notes of units that have not reported: some 50 MB


class ServiceNotes:
    """Makes no broker calls."""

    def __init__(
        self,
        engine: Engine,
        index: int,
        instruments: Sequence[Instrument],
        claims: Callable[[], Mapping[str, int]],
    ) -> None:
        """`index` is the shard's, and `claims` gives the shard of each unit, as far as is known."""
        self._engine, self._index, self._claims = engine, index, claims
        self._instrument = instrument = engine.instrument
        sharers = [each for each in instruments if each.service == instrument.service]
        self._rules = NoteRules(sharers)
        # All the shards that read the topic find the same faults, and one reports them.
        self._reports = index == 0 and sharers[0].name == instrument.name
        self._held: dict[str, list[Note]] = defaultdict(list)
        self._count = 0

    def take(self, messages: Iterable[Message]) -> list[Rejection]:
        """Give the engine the notes of its units, and hold those that may come to be."""
        rejected, name = [], self._instrument.name
        for message in messages:
            notes, problems = self._decode(message)
            rejected += problems if self._reports else []
            for note in notes:
                if not self._instrument.keyed or note.unit in self._engine.units:
                    self._engine.note([note])
                elif not self._hold(note) and self._index == 0:
                    why = f"{MOST_HELD:,} notes already wait for units that have not reported"
                    origin, original = note.origin
                    rejected.append(Rejection(name, note.unit, origin, "limit", why, original))
        return rejected

    def recall(self, messages: Iterable[Message]) -> None:
        """Hold again what was held of these messages, which were taken before the restore."""
        for message in messages:
            unit = (message.key() or b"").decode(errors="replace").strip()
            if unit not in self._engine.units and not self._is_elsewhere(unit):
                for note in self._decode(message)[0]:
                    if note.unit not in self._engine.units:
                        self._hold(note)

    def release(self, units: Iterable[str]) -> None:
        """Give the engine the notes of those of these units that it now has."""
        for unit in units if self._held else ():
            if unit in self._held and unit in self._engine.units:
                self._count -= len(self._held[unit])
                self._engine.note(self._held.pop(unit))

    def _decode(self, message: Message) -> tuple[list[Note], list[Rejection]]:
        name, key = self._instrument.name, message.key()
        origin, original = "{}@{}".format(*where(message)), message.value() or b""
        found, problem = self._rules.decode((origin, original), key, timestamp_of(message))
        notes = [note for instrument, note in found if instrument == name]
        if not problem:
            return notes, []
        unit = key[:LONGEST_UNIT].decode(errors="replace") if key and self._instrument.keyed else ""
        return notes, [Rejection(name, unit, origin, problem.reason, str(problem), original)]

    def _is_elsewhere(self, unit: str) -> bool:
        return self._claims().get(unit, self._index) != self._index

    def _hold(self, note: Note) -> bool:
        """False if there is no room."""
        if self._is_elsewhere(note.unit):
            return True
        if self._count >= MOST_HELD:
            for unit in list(filter(self._is_elsewhere, self._held)):
                self._count -= len(self._held.pop(unit))
            if self._count >= MOST_HELD:
                return False
        self._held[note.unit].append(note)
        self._count += 1
        return True
