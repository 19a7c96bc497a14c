"""Turns batches of one topic's messages into readings."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from streamfuse.config.instrument import Instrument
from streamfuse.decode.documents import parse_json, records
from streamfuse.decode.influx import parse_lines
from streamfuse.decode.limits import LARGEST_MESSAGE, MOST_READINGS, Unusable
from streamfuse.decode.rules import Harvest, Rule, Rules, unit_index
from streamfuse.errors import ConfigError
from streamfuse.readings import READING, Readings
from streamfuse.results import Reason


@dataclass(frozen=True)
class Decoded:
    """What a batch held. A message with several readings may be rejected and yield some too."""

    readings: Readings  # in message order; `position` is the message's index in the batch
    rejected: list[tuple[int, Reason, str]]  # index, reason and explanation, in order
    missing: int


class Decoder:
    """Decodes one topic for one instrument. How messages are batched changes no result."""

    def __init__(
        self,
        instrument: Instrument,
        topic: str,
        registry: Mapping[str, Any] = {},
        settled: Mapping[str, Any] | None = None,
    ) -> None:
        rules = [
            Rule(instrument, sensor, index)
            for index, sensor in enumerate(instrument.sensors)
            if instrument.topic_of(sensor) == topic
        ]
        self._rules = Rules(rules, [sensor.name for sensor in instrument.sensors])
        formats = {rule.source.format for rule in rules}
        if len(formats) != 1:
            raise ConfigError(f"the sensors on the topic {topic} must have one `format`")
        self._keyed = instrument.keyed
        self._parse = parse_lines if "influx" in formats else parse_json
        for key, clock in self._rules.clocks.items():
            clock.settled = copy.deepcopy((settled or {}).get(key, {}))

    @property
    def settled(self) -> dict[str, Any]:
        """What `time_format: auto` has learnt, as JSON values, for a later Decoder to resume."""
        clocks = self._rules.clocks.items()
        return {key: copy.deepcopy(clock.settled) for key, clock in clocks if clock.settled}

    def decode(
        self,
        values: Sequence[bytes | None],
        keys: Sequence[bytes | None] | None,
        timestamp: Callable[[int], int | None],
    ) -> Decoded:
        """`timestamp(index)` gives a message's Kafka time in ms. Raises only RegistryUnavailable."""
        harvest = Harvest()
        units: dict[str, int] = {} if self._keyed else {"": 0}
        for index, value in enumerate(values):
            try:
                if not value:
                    raise Unusable("empty", "the message is empty")
                if len(value) > LARGEST_MESSAGE:
                    raise Unusable("limit", f"the message is over {LARGEST_MESSAGE >> 20} MB")
                unit = _unit(units, keys[index] if keys else None) if self._keyed else 0
                found = list(islice(records(self._parse(value), self._rules), MOST_READINGS + 1))
                for record in found:
                    self._rules.read(record, index, harvest, unit, timestamp)
            except Unusable as error:
                harvest.reject(index, error)
        rows = np.array(harvest.rows, READING)
        return Decoded(Readings(rows, list(units)), harvest.rejected, harvest.missing)


def _unit(units: dict[str, int], key: bytes | None) -> int:
    try:
        return unit_index(units, (key or b"").decode())
    except UnicodeDecodeError:
        raise Unusable("bad_key", "the key, which names the unit, is not UTF-8 text") from None
