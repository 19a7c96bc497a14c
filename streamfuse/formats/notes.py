"""Notes of the service log, from rows and messages, and to messages.

A note is read as a reading is, with its action for a value. So it may come in any shape or file
that a reading may.
"""

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from typing import Any, get_args

import msgspec

from streamfuse.config.instrument import Instrument, Sensor
from streamfuse.config.source import Field, Fields
from streamfuse.formats.batch import message_rows
from streamfuse.formats.documents import parse_json
from streamfuse.formats.encode import iso
from streamfuse.formats.keys import Keys, has_units_in_payload
from streamfuse.formats.limits import Unusable, quote
from streamfuse.formats.lookalikes import PERIOD
from streamfuse.formats.numbers import label
from streamfuse.formats.registry import KEY_HEADER, Headers, with_header
from streamfuse.formats.rules import DecodedBatch, Row, Rule, Rules, fill_values
from streamfuse.formats.times import Clock
from streamfuse.readings import Action, Check, Note, Origin

ACTIONS: tuple[Action, ...] = get_args(Action)
_ISO_DATE = re.compile(r"\s*\d{4}-\d\d-\d\d(?!\d)")
_LONGEST_ORIGINAL = 1_000  # bytes that a note keeps of its message, in its unit's state
_LISTED = 10  # sensors that an explanation names


def parse_action(raw: object) -> Action:
    """In any case. Raises Unusable."""
    for action in ACTIONS:
        if label(raw) == action:
            return action
    raise Unusable("bad_value", f"the action {quote(raw)} is not one of {', '.join(ACTIONS)}")


def parse_check(numbers: Sequence[float]) -> Check:
    """From the fields of a Check, with NaN for those that are absent. Raises Unusable."""
    standard, reading, std = numbers
    for name, number in (("standard", standard), ("reading", reading)):
        if not math.isfinite(number):
            raise Unusable(
                "bad_value",
                f"this `checked` note has no `{name}`: it needs the value of the `standard`, and "
                "the sensor's `reading` in it",
            )
    if std < 0 or math.isinf(std):
        raise Unusable("bad_value", f"the std {std} is no standard error")
    return Check(standard, reading, 0.0 if math.isnan(std) else std)


class _Clock(Clock):
    """People write notes, so ISO 8601 serves whatever the instrument's `time_format` is."""

    def __init__(self, time_format: str, zone: str) -> None:
        super().__init__(time_format, zone)
        self._iso = Clock("auto", zone)

    def read(self, raw: object) -> int:
        if isinstance(raw, str) and self._is_period(raw):
            raise Unusable(
                "bad_time",
                f"the time {quote(raw)} seems to be a period: give one time, or if it ends in an "
                "offset, put a T before its hour",
            )
        if isinstance(raw, str) and _ISO_DATE.match(raw):
            with suppress(Unusable):
                return self._iso.read(raw)
        return super().read(raw)

    def _is_period(self, text: str) -> bool:
        """Whether it ends as a visit's 09:00-10:30 does, and that is not the offset of `zone`."""
        if not (found := PERIOD.search(text.strip())) or found[0].count(":") > 2:
            return False
        hour, minute, *end = map(int, found.groups())
        seasons = (datetime(2020, month, 1) for month in (1, 7))
        is_own = -timedelta(hours=end[0], minutes=end[1]) in map(self.zone.utcoffset, seasons)
        return [hour, minute] < end and not is_own


class _Rule(Rule):
    words = ACTIONS

    def __init__(self, instrument: Instrument, sensor: Sensor, index: int) -> None:
        plain = {"fields": Fields(value="action"), "where": {}, "missing": [], "covariates": []}
        bare = Sensor(name=sensor.name, role=sensor.role, shared=sensor.shared)
        super().__init__(instrument.model_copy(update=plain), bare, index)
        self.clock = _Clock(instrument.time_format, instrument.zone)
        self.names = [sensor.name, f"{instrument.name}.{sensor.name}"]
        self.optional = {name: name for name in Check._fields}
        self.where = {"instrument": label(instrument.name)}
        self.place = instrument.sensors.index(sensor)
        self._fills = fill_values(sensor.inheriting(instrument)) - {0}  # as it may read in zero gas

    def number(self, raw: object) -> float:
        return ACTIONS.index(parse_action(raw))

    def optional_number(self, column: str, raw: object) -> float:
        """Only a `checked` note has any use for them."""
        return math.nan

    def check(self, row: Row) -> Check:
        """Raises Unusable."""
        numbers = []
        for name in Check._fields:
            try:
                numbers.append(math.nan if row.get(name) is None else Rule.number(self, row[name]))
            except Unusable as error:
                raise Unusable("bad_value", f"the {name} {error}") from None
        check = parse_check(numbers)
        if check.reading in self._fills:
            raise Unusable("bad_value", f"the reading {check.reading:g} is listed in `missing`")
        return check


class NoteRules(Rules):
    """The rules of the instruments that share a service log."""

    def __init__(self, instruments: Sequence[Instrument], registry: Mapping[str, Any] = {}) -> None:
        """`registry` has the Schema Registry's settings, for keys that need it."""
        self._registry, self._keys = registry, dict[str, Keys]()
        # Where keys may be a gateway's, or hard to write, a note's own unit comes before its key.
        self._named_first = {
            each.name
            for each in instruments
            if each.key_format != "text" or has_units_in_payload(each)
        }
        sensors = [(each, sensor) for each in instruments for sensor in each.sensors]
        self._all = [_Rule(*each, index) for index, each in enumerate(sensors)]
        self._units: dict[str, int] = {}
        for rule in self._all:
            rule.units = self._units if rule.has_unit else None
        super().__init__(self._all)

    def split_by_instrument(self) -> None:
        """Each note names its instrument or not, as it needs to."""

    def read(self, row: Row, position: int, decoded: DecodedBatch, stamp: Any = None) -> None:
        """A check has its reading for a value, and its std in the column of the exposure."""
        count = len(decoded.singles)
        super().read(row, position, decoded, stamp)
        if len(decoded.singles) == count:
            return
        note = decoded.singles.pop()
        del note["reading"], note["std"]
        if ACTIONS[int(note["value"])] == "checked":
            try:
                check = self._all[int(note["sensor"])].check(row)
            except Unusable as error:
                decoded.reject(position, error)
                return
            note |= {"standard": check.standard, "value": check.reading, "exposure": check.std}
        decoded.singles.append(note)

    def _select(self, row: Row) -> list[tuple[Rule, Field]]:
        for name in ("sensor", "action"):
            if name not in row:
                raise Unusable("malformed", f"it has no field {name!r}")
        wanted = label(row.get("instrument"))
        known = [rule for rule in self.rules if wanted in ("", rule.where["instrument"])]
        if not known:
            raise Unusable("unknown_sensor", f"no instrument is {quote(row['instrument'])}")
        found = [rule for rule in self.naming(row["sensor"]) or () if rule in known]
        sensor = f"the sensor {quote(row['sensor'])}"
        if not found:
            names = ", ".join(list(dict.fromkeys(rule.name for rule in known))[:_LISTED])
            raise Unusable("unknown_sensor", f"{sensor} is not one of {names}")
        if len(found) > 1:
            owners = " and ".join(rule.instrument.name for rule in found[:_LISTED])
            raise Unusable("unknown_sensor", f"{sensor} is in {owners}: name its instrument")
        return [(found[0], "action")]

    def notes(
        self, decoded: DecodedBatch, describe: Callable[[int], Origin]
    ) -> Iterator[tuple[str, Note]]:
        """Each note of a batch that these rules have read, with its instrument's name."""
        units, rows = list(self._units), decoded.readings()
        columns = ["time", "sensor", "unit", "position", "standard", "value", "exposure"]
        for time, index, unit, position, *numbers in rows[columns].tolist():
            rule, (where, original) = self._all[index], describe(position)
            name = units[unit] if rule.has_unit else ""
            origin = where, original[:_LONGEST_ORIGINAL]
            check = None if math.isnan(numbers[0]) else Check(*numbers)
            action = "checked" if check else ACTIONS[int(numbers[1])]
            yield rule.instrument.name, Note(time, rule.place, action, name, origin, check)

    def decode(
        self,
        origin: Origin,
        key: bytes | None = None,
        timestamp: int | None = None,
        headers: Headers = None,
    ) -> tuple[list[tuple[str, Note]], Unusable | None]:
        """The notes of one message, and what is wrong with any. No message affects another.

        Raises only RegistryUnavailable.
        """
        decoded = DecodedBatch()
        self._units.clear()
        try:
            for row in message_rows(self, parse_json, origin[1]):
                if isinstance(row, Unusable):
                    raise row
                for clock in self.clocks.values():
                    clock.settled = {}
                try:
                    row = {**row, "unit": self._unit(row, key, headers)}
                except Unusable as error:
                    decoded.reject(0, error)
                else:
                    self.read(row, 0, decoded, lambda _: timestamp)
        except Unusable as error:
            decoded.reject(0, error)
        problem = Unusable(*decoded.rejected[0][1:]) if decoded.rejected else None
        sent, notes = timestamp and 1000 * timestamp, self.notes(decoded, lambda _: origin)
        return [(name, note._replace(sent=sent)) for name, note in notes], problem

    def _unit(self, row: Row, key: bytes | None, headers: Headers) -> object:
        [(rule, _)], named = self.select(row), row.get("unit")
        instrument = rule.instrument
        if not (rule.has_unit and key) or (
            named is not None and instrument.name in self._named_first
        ):
            return named
        if instrument.key_format not in self._keys:
            topic = instrument.service or ""
            self._keys[instrument.key_format] = Keys(instrument.key_format, self._registry, topic)
        if instrument.key_format == "registry":
            key = with_header(key, headers, KEY_HEADER)
        unit = self._keys[instrument.key_format].unit(key)
        return key if instrument.key_format == "text" else unit  # as bytes, it is not normalised


def encode_note(instrument: Instrument, note: Note) -> tuple[bytes | None, bytes]:
    """A note's key and value. The unit is in the value where keys are not plain text."""
    sensor = instrument.sensors[note.sensor].name
    fields: dict[str, Any] = {"time": iso(note.time), "sensor": sensor, "action": note.action}
    fields |= {"instrument": instrument.name} | (note.check._asdict() if note.check else {})
    if note.unit and instrument.key_format != "text":
        return None, msgspec.json.encode(fields | {"unit": note.unit})
    return note.unit.encode() or None, msgspec.json.encode(fields)
