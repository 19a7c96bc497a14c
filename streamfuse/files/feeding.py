"""Writes readings as the messages that the same configuration decodes."""

import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

import msgspec
import numpy as np

from streamfuse.config.instrument import Instrument
from streamfuse.errors import StreamfuseError
from streamfuse.formats import Decoder
from streamfuse.formats.encode import iso
from streamfuse.formats.rules import Rule
from streamfuse.formats.times import PER_SECOND, PLAUSIBLE
from streamfuse.readings import COVARIATES, OPTIONAL_NUMBERS, SECOND, Readings, Rows

_CARRIED = ("time", "value", "sensor", "bad", "serial", *OPTIONAL_NUMBERS)  # by a message
_LAST_NANOSECOND = 9 * 10**9  # in Unix seconds, about where Influx's 64-bit times end


def encode_readings(
    instrument: Instrument, readings: Readings, serials: Mapping[int, str] = {}
) -> Iterator[tuple[str, bytes | None, bytes]]:
    """The topic, key and value of a message for each reading, in order.

    `serials` has the serial numbers, by their hashes.
    """
    rows = readings.rows
    writers = {}
    for index in np.unique(rows["sensor"]).tolist():
        writers[index] = writer = _Writer(instrument, index, serials)
        own = rows[rows["sensor"] == index]
        flags = [
            own["bad"],
            own["serial"] > 0,
            *(np.isnan(own[column]) for column in OPTIONAL_NUMBERS),
        ]
        shapes = np.ravel_multi_index(flags, [2] * len(flags))  # which fields a message has
        writer.check(own[np.unique(shapes, return_index=True)[1]])
    keys = [unit.encode() if instrument.keyed else None for unit in readings.units]
    for reading in _by_name(rows):
        writer = writers[reading["sensor"]]
        yield writer.topic, keys[reading["unit"]], writer.message(reading)


def _by_name(rows: Rows) -> Iterator[dict[str, Any]]:
    return (dict(zip(rows.dtype.names or (), row, strict=True)) for row in rows.tolist())


class _Writer:
    """A dotted field is written as one key, and a time in ISO 8601, which every setting reads."""

    def __init__(self, instrument: Instrument, index: int, serials: Mapping[int, str]) -> None:
        self._serials = serials
        sensor = instrument.sensors[index]
        self._rule = rule = Rule(instrument, sensor, index)
        self.topic = instrument.topic_of(sensor)
        if rule.source.format == "avro":
            raise StreamfuseError(
                f"sensor {sensor.name!r} takes Avro, whose schema belongs to its producer: "
                "to feed it from files, set `format: json`"
            )
        is_shared = sum(instrument.topic_of(each) == self.topic for each in instrument.sensors) > 1
        labels = ({rule.fields.sensor: sensor.name} if is_shared else {}) | rule.source.where
        self._labels: dict[str, Any] = {str(name): each for name, each in labels.items()}
        self._bad = next(
            flag for flag in ("bad", "_".join(rule.good) + "_") if flag not in rule.good
        )

    def message(self, reading: dict[str, Any]) -> bytes:
        rule, fields, time = self._rule, self._rule.fields, reading["time"]
        row: dict[str, Any] = {str(rule.time[0]): iso(time), str(fields.value): reading["value"]}
        for name in rule.time[1:]:
            row[str(name)] = ""
        for column, name in rule.optional.items():
            if not math.isnan(reading[column]):
                number = reading[column]
                # Single precision has a shorter form that comes back the same.
                row[str(name)] = float(str(np.float32(number))) if column in COVARIATES else number
        if reading["serial"]:
            row[str(fields.serial)] = self._serials[reading["serial"]]
        if reading["bad"]:
            row[str(fields.quality)] = self._bad
        if rule.source.format == "influx":
            return self._line(row, time).encode()
        return msgspec.json.encode(row | self._labels)

    def _line(self, fields: dict[str, Any], time: int) -> str:
        rule, stamp = self._rule, ""
        is_auto = rule.clock.format == "auto" and PLAUSIBLE[0] <= time // SECOND < _LAST_NANOSECOND
        scale = PER_SECOND.get("ns" if is_auto else rule.clock.format, 0)
        if rule.time in (["time"], ["timestamp"]) and scale and not time * scale % SECOND:
            del fields[str(rule.time[0])]
            stamp = f" {time * scale // SECOND}"
        tags = dict(self._labels)
        name = tags.pop("measurement", None) or tags.pop("name", None) or rule.instrument.name
        head = [re.sub("[, ]", r"\\\g<0>", str(name))]
        head += [f"{_escape(key)}={_escape(str(each), False)}" for key, each in tags.items()]
        body = [f"{_escape(k)}={msgspec.json.encode(each).decode()}" for k, each in fields.items()]
        return f"{','.join(head)} {','.join(body)}{stamp}"

    def check(self, rows: Rows) -> None:
        """Refuse settings under which these readings would not come back as they are."""
        instrument = self._rule.instrument
        values = list(map(self.message, _by_name(rows)))
        decoded = Decoder(instrument, self.topic).decode(values, [b"u"] * len(rows), lambda _: None)
        back = decoded.readings.rows
        if not all(np.array_equal(back[name], rows[name], equal_nan=True) for name in _CARRIED):
            why = f" ({decoded.rejected[0][2]})" if decoded.rejected else ""
            raise StreamfuseError(
                f"sensor {self._rule.name!r}: its settings would not read {values[0].decode()} "
                f"back as it was{why}: check that its `fields` differ, and see `time_format`"
            )


def _escape(text: str, is_key: bool = True) -> str:
    return re.sub("[,= ]", r"\\\g<0>", re.sub(r"^(tags|fields)\.", "", text) if is_key else text)
