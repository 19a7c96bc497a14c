"""What must hold of each parser, whatever its input. `benchmarks/fuzz.py` searches for exceptions.

A target takes bytes, of which the first chooses the settings. It raises only if it finds a fault.
"""

import base64
import copy
import csv
import io
import json
import logging
import math
import struct
import tempfile
import zlib
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import cache
from pathlib import Path
from unittest import mock

import fastavro
import numpy as np
import pyarrow as pa
from confluent_kafka.schema_registry.serde import SchemaId

from streamfuse.errors import StateError, StreamfuseError
from streamfuse.files import table
from streamfuse.files.formats import read_chunks
from streamfuse.formats import avro, columns, influx, numbers, protobuf
from streamfuse.formats.batch import read_batch
from streamfuse.formats.documents import parse_json
from streamfuse.formats.encode import iso
from streamfuse.formats.keys import Keys, encode_key, suggest_key_format
from streamfuse.formats.limits import EARLIEST, LATEST, Unusable
from streamfuse.formats.notes import NoteRules, encode_note
from streamfuse.formats.registry import prefix_of
from streamfuse.formats.rules import REPEATED, Rule, Rules, unit_index
from streamfuse.formats.time_columns import UNREAD, read_times
from streamfuse.formats.times import Clock
from streamfuse.readings import LARGEST_VALUE
from streamfuse.state.archive import read_archive
from tests.formats.sources import instrument
from tests.formats.test_protobuf import kind

T = 1_600_000_000
# What the fuzzer swaps in: it cannot see what regular expressions and libraries look for.
NUMBERS = "0 00 1 02 7 12 13 24 29 30 31 59 60 99 361 366 0000 1361 2020 9999 1e999 0.0 1.5"
NUMBERS = [*NUMBERS.split(), str(T), f"{T}000", "20200301", "9" * 17, "9" * 20]
NAMES = "time Time value VALUE sensor exposure unit q Q x x.y y a A b s 1 2 name fields payload"
NAMES = [f'"{each}"' for each in (*NAMES.split(), "", "1,5", "nan", "\\ud800", "2020-10-25 02:30")]
NAMES += ["null", "true", "NaN", "{}", "[]", "[1,2]", '{"y":1}', "-0.0", "7"]
MARKS = [*".,;:-+/ \t\n\r\"'#TZe\0\xa0\ufeff", "", '""']
TARGETS = {}  # by name: the function, and inputs to start from
SOURCES = [
    instrument(),
    instrument("ab", missing=[-99], fields={"quality": "q", "serial": "s"}, covariates=["x.y"]),
    instrument([{"name": "a", "where": {"q": 0}}, {"name": "b", "fields": {"value": "x.y"}}]),
    instrument(keyed=True, zone="Europe/Zurich", decimal=",", fields={"quality": "q"}),
    instrument(time_format="s", fields={"time": 1, "value": 2}),
    instrument(fields={"time": ["time", "q"], "sensor": "name"}),
]


def target(*seeds):
    def register(function):
        texts = [each.encode() if isinstance(each, str) else each for each in seeds]
        starts = [bytes([choice]) + text for choice in range(12) for text in texts]
        TARGETS[function.__name__] = lambda data: data and function(data[0], data[1:]), starts
        return function

    return register


@cache
def _scratch():
    return tempfile.TemporaryDirectory(prefix="streamfuse-fuzz-")


def _file(data):
    path = Path(_scratch().name) / "input"
    path.write_bytes(data)
    return path


@cache
def _unused_rules(choice):
    chosen = SOURCES[choice]
    return [Rule(chosen, sensor, index) for index, sensor in enumerate(chosen.sensors)]


def _rules(choice):
    rules = list(map(copy.copy, _unused_rules(choice % len(SOURCES))))
    for rule in rules:
        rule.clock = Clock(rule.source.time_format, rule.source.zone)
        rule.units = {} if rule.instrument.keyed else None
    return Rules(rules)


def _outcome(rules, decoded):
    """Checks the readings, and gives all that a caller sees."""
    rows, units = decoded.readings(), list(rules.rules[0].units or [""])
    times = rows["time"] - REPEATED * (rows["time"] > REPEATED // 2)
    assert ((times >= EARLIEST) & (times <= LATEST)).all()
    assert (np.abs(rows["value"]) <= LARGEST_VALUE).all() and not (rows["exposure"] < 0).any()
    "".join(units).encode()  # they become keys and cells
    others = [name for name in rows.dtype.names if name != "unit"]
    for name in {"value", "exposure", "covariate_0"}.intersection(others):
        rows[name] += 0  # the integer -0 has no sign
    named = [units[unit] for unit in rows["unit"]]
    return repr(rows[others].tolist()), named, decoded.rejected, decoded.missing


_PATTERNS = ["auto", "auto", "s", "ns", "julian", "decimal_year", "days since 1899-12-30"]
_PATTERNS += ["%d/%m/%Y %H:%M", "%Y %j %H%M", "%Y%m%d"]


@target(
    *("2020-03-01T12:30:05.25+01:00", "2020-10-25 02:30", "13/03/2020 12:00", "1600000000.5"),
    *("20200301T1200Z", "Sun, 1 Mar 2020 1:00 pm", "2020 61 130", "2020-W09-7", "20200301", "2e3"),
)
def times(choice, data):
    """A column gives what its cells give, and ISO 8601 what the standard library gives."""
    text = data.decode(errors="replace")
    clock = Clock(_PATTERNS[choice % 10], ["UTC", "Europe/Zurich"][choice // 10 % 2])
    clock.settled = {"unit": ["s", 3], "order": ["dmy", 3]}
    cells = [text]
    with suppress(ValueError):
        cells.append(float(text))
        cells += [int(text)] * (abs(int(text)) < 2**63)
    for cell in cells:
        try:
            time = clock.read(cell)
        except Unusable:
            time = UNREAD
        assert read_times(clock, pa.array([cell]))[0] in (UNREAD, time)
        if time != UNREAD:
            assert clock.read(iso(time)) == time
        if time != UNREAD and clock.format == "auto" and cell is text and text[10:11] == "T":
            with suppress(ValueError, OverflowError):
                moment = datetime.fromisoformat(text)
                moment = moment if moment.tzinfo else moment.replace(tzinfo=clock.zone)
                expected = (moment - datetime.fromtimestamp(0, UTC)) // timedelta(microseconds=1)
                # It takes "12.30.05" and "12:30.5" for fractions of a second.
                assert time == expected or text[13:17].count(":") < 2


@target("1361.25", "1.361,25", "1,361", "-1.5D+03", "1 361", "nan", "-99", "1e400", "1.361")
def number(choice, data):
    """A column gives what its cells give, and a plain number what `float` gives."""
    text, rule = data.decode(errors="replace"), copy.copy(_unused_rules(choice % 2)[0])
    rule.mark = ["auto", ".", ",", "seen,"][choice // 2 % 4]
    found = columns._numbers(rule, pa.array([text]))[0]
    numbers.shown_mark(text), numbers.serial_hash(text)
    try:
        value = rule.number(text)
    except Unusable:
        assert abs(found) > LARGEST_VALUE
        return
    assert found == value or (math.isnan(found) and math.isnan(value))
    if "," not in rule.mark and not math.isnan(value):
        with suppress(ValueError):
            assert value == float(text)


def _line(point):
    def name(text, marks=",= "):
        return "".join("\\" * (each in marks) + each for each in text)

    def value(each):
        if isinstance(each, str):
            return '"' + each.replace("\\", "\\\\").replace('"', '\\"') + '"'
        return f"{each}{'i' if each < 0 else 'u'}" if type(each) is int else repr(each)

    head = [name(point["name"], ", "), *(f"{name(k)}={name(v)}" for k, v in point["tags"].items())]
    fields = ",".join(f"{name(key)}={value(each)}" for key, each in point["fields"].items())
    return f"{','.join(head)} {fields} {point.get('timestamp', '')}".replace("=inf", "=1e999")


@target(f'm,sensor=a,a\\ b=c value=1.5,q=0i,s="x\\"y",b=t {T}000000000\nm,unit=x value=2u\n# c\n')
def influx_lines(choice, data):
    """A point that is written out again reads the same, and no message goes unaccounted for."""
    for point in influx.parse_lines(data):
        if isinstance(point, dict) and not any(x in repr(point) for x in ("\\\\", "inf", "feff")):
            assert influx.parse_lines(_line(point).encode()) == [point]
    rules = _rules(choice)
    decoded = read_batch(rules, influx.parse_lines, [data], lambda _: T)
    _outcome(rules, decoded)
    assert len(decoded.readings()) or decoded.rejected or decoded.missing


_ROW = {"time": T, "value": 1.5, "sensor": "a", "unit": "x", "q": 0}
_CONNECT = [
    {"field": "time", "name": "io.debezium.time.MicroTimestamp"},
    {"field": "value", "name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": 1}},
    {"field": "unit", "name": "io.debezium.data.VariableScaleDecimal"},
]
_TYPED = {"time": T * 10**6, "value": "Dw==", "unit": {"scale": 0, "value": "Dw=="}}
_DOCUMENTS = [
    _ROW,
    {"Time": "2020-03-01 12:00:00", "Value": "1,5", "Q": "bad", "exposure": 3, "s": 7.0},
    {"sensor": "b", "data": [_ROW, {"time": [T, T], "value": [1, 2], "x": {"y": [3, 4]}}]},
    {"name": "m", "tags": {"name": "a"}, "fields": {"value": 1, "q": "12:00"}, "timestamp": T},
    {"schema": {"fields": _CONNECT}, "payload": _TYPED},
    [[T, 1], [T, 2]],
]


@target(*map(json.dumps, _DOCUMENTS))
def json_documents(choice, data):
    """The parser agrees with the standard library, and no message goes unaccounted for."""
    with suppress(Unusable, ValueError, RecursionError):
        found, expected = parse_json(data or b"0"), json.loads(data.decode())
        assert repr(found) == repr(expected) or found == expected
    rules = _rules(choice)
    decoded = read_batch(rules, parse_json, [data], lambda _: T)
    _outcome(rules, decoded)
    assert len(decoded.readings()) or decoded.rejected or decoded.missing


@target(*(f"{json.dumps(_ROW)}\n{json.dumps(each)}" for each in _DOCUMENTS[:4]))
def flat_json(choice, data):
    """Messages that are read by the column give what they give one at a time."""
    values, outcomes = (data.split(b"\n")[:4] * 8)[:8], []
    for parse in (parse_json, lambda value: parse_json(value)):  # only the first has a fast path
        rules = _rules(choice)
        with mock.patch.multiple("streamfuse.formats.batch", _WORTH_COLUMNS=4, _OPENING=3):
            outcomes.append(_outcome(rules, read_batch(rules, parse, values, lambda _: T)))
    assert outcomes[0] == outcomes[1]


def _read_file(choice, data):
    rules = _rules(choice)
    logging.disable(logging.WARNING)
    try:
        chunks = list(read_chunks(_file(data), rules))
    except StreamfuseError as error:
        return str(error)
    finally:
        logging.disable(logging.NOTSET)
    for chunk in chunks:
        places = [*chunk.decoded.readings()["position"], *(x[0] for x in chunk.decoded.rejected)]
        assert all(0 <= place < len(chunk.lines) for place in places)
    return [(_outcome(rules, chunk.decoded), list(chunk.lines)) for chunk in chunks]


@target(
    f"time,value,sensor,q\n{T},1.5,a,0\n{T},2,b,1\n",
    f'Title\nunit;time;value;note\n#7;2020-10-25 02:30:00;1,5;"a\nb"\nx;{T};1.361,5;\n',
    f"# time value\n{T}  1.5\n{T} 12.5 *\n{T}  2.5\n{T}  3.5\n{T} 1",
    f"time\tvalue\r\n{T}\t1\r\n".encode("utf-16"),
)
def tables(choice, data):
    """Arrow's splitting gives what Python's does, and a written table reads back."""
    fast = _read_file(choice, data)
    with mock.patch.object(table._Rows, "_by_arrow", lambda _: {}):
        assert _read_file(choice, data) == fast
    note, written = data[:12].decode("ascii", "ignore").replace("\r", "\n"), io.StringIO()
    if note.replace("\n", "").isprintable() and choice >= 128:
        rows = [["note", "time", "value"], [note, T, 1], ["x", T, 2], [note, T, 3]]
        csv.writer(written, quoting=csv.QUOTE_NONNUMERIC).writerows(rows)
        chunks = read_chunks(_file(written.getvalue().encode()), _rules(0))
        assert [v for chunk in chunks for v in chunk.decoded.readings()["value"]] == [1, 2, 3]


@target(
    *(json.dumps(each, indent=1) for each in ([_ROW, _ROW], _DOCUMENTS[2])),
    "\n".join(map(json.dumps, _DOCUMENTS[:2])),
    json.dumps({"data": [_ROW, _ROW]})[:-9],
    f"m value=1 {T}\n",
    b"\x1f\x8b\x08\0\0\0\0\0\0\3" + zlib.compress(json.dumps(_ROW).encode(), wbits=-15),
)
def document_files(choice, data):
    """A file gives sound readings or a clear error, and a JSON array what its items give."""
    found = _read_file(choice, data)
    with suppress(ValueError, RecursionError):
        items = json.loads(data.decode())
        if isinstance(items, list) and len(items) > 1 and all(type(x) is dict and x for x in items):
            lined = _read_file(choice, "\n".join(map(json.dumps, items)).encode())
            if isinstance(found, list) and isinstance(lined, list):
                assert sum(len(x[0][1]) for x in found) == sum(len(x[0][1]) for x in lined)


_AVRO = {
    "type": "record",
    "name": "R",
    "fields": [
        {"name": "time", "type": ["string", {"type": "long", "logicalType": "timestamp-micros"}]},
        {"name": "value", "type": ["null", "double", {"type": "array", "items": "float"}]},
        {"name": "unit", "type": {"type": "bytes", "logicalType": "decimal", "precision": 999}},
        {"name": "x", "type": {"type": "map", "values": {"type": "int", "logicalType": "date"}}},
    ],
}
_AVRO_READER, _AVRO_PARSED = avro.reader({"": json.dumps(_AVRO)}), fastavro.parse_schema(_AVRO)
_DATUM = b"\2\2\2" + struct.pack("<d", 1.5) + b"\2\7\2\2y\2\0"


@target(b"\0\0\0\0\1" + _DATUM, b"\1" + bytes(16) + _DATUM)
def avro_messages(choice, data):
    """Logical types are what fastavro makes of them, and no message goes unaccounted for."""
    body = data[len(prefix_of(data)) :]
    with suppress(Unusable):
        found = _AVRO_READER(body)
        with suppress(OverflowError, ValueError):
            expected = fastavro.schemaless_reader(io.BytesIO(body), _AVRO_PARSED)
            assert repr(found) == repr(expected) or len(body) > 400
    rules = _rules(choice)
    decoded = read_batch(rules, _AVRO_READER, [body], lambda _: T)
    _outcome(rules, decoded)
    assert len(decoded.readings()) or decoded.rejected or decoded.missing


_SAMPLE = kind("Sample")(time={"seconds": T}, value=1.5, wrapped={}, exact={"value": b"\7"})
_SAMPLE.extra.update({"x": [1, {"y": None}]})
_FILES = {"site/sample.proto": kind("Sample"), "": kind("Outer")}
_PROTOBUF_READER = protobuf.reader(
    {name: base64.b64encode(each.DESCRIPTOR.file.serialized_pb) for name, each in _FILES.items()}
)


@target(
    b"\4\2\2"
    + kind("Outer.Upload")(samples=[{"value": 1}], sensor="a").SerializeToString()
    + b"\n"
    + bytes([_SAMPLE.ByteSize()])
    + _SAMPLE.SerializeToString(),
    b"\0",
)
def protobuf_messages(choice, data):
    """The indexes are what Confluent's client reads, and no message goes unaccounted for."""
    with suppress(IndexError):
        indexes, start = protobuf._indexes(data)
        theirs = SchemaId("PROTOBUF")
        rest = theirs.from_bytes(io.BytesIO(bytes(5) + data)).read()
        assert (theirs.message_indexes, rest) == (list(indexes), data[start:])
    rules = _rules(choice)
    decoded = read_batch(rules, _PROTOBUF_READER, [data], lambda _: T)
    _outcome(rules, decoded)
    assert len(decoded.readings()) or decoded.rejected or decoded.missing


@target("north", b"\0\0\0\7", bytes(7) + b"\7", '{"a": 1.0, "b": "x"}', json.dumps(_DOCUMENTS[4]))
def message_keys(choice, data):
    """A key reads in the format that is suggested for it, and a unit's key names that unit."""
    key_format = ["text", "int32", "int64", "json"][choice % 4]
    try:
        unit = Keys(key_format).unit(data)
    except Unusable:
        assert suggest_key_format([data]) != key_format
        return
    with suppress(Unusable):
        unit_index({}, unit)
        assert Keys(key_format).unit(encode_key(key_format, unit)) == unit


_note_rules = cache(lambda choice: NoteRules([SOURCES[choice]]))
_NOTE = {"time": "2020-03-01 12:00", "sensor": "a", "action": "Cleaned", "instrument": "i"}


@target(f"x\n{json.dumps(_NOTE)}", f"\n{json.dumps({'unit': 'y', 'notes': [_NOTE, _NOTE]})}")
def service_notes(choice, data):
    """A message gives notes or a problem, and a note that is published again reads the same."""
    key, _, value = data.partition(b"\n")
    chosen = SOURCES[choice % len(SOURCES)]
    rules = _note_rules(choice % len(SOURCES))
    notes, problem = rules.decode(("", value), key, T)
    assert notes or problem
    for _, note in notes:
        key, value = encode_note(chosen, note)
        [(_, again)], problem = rules.decode(("", value), key)
        assert (again[:4], problem) == (note[:4], None)


@target(b"\x81\xa1i\x81\xa1u\x81\xa1p\xc4\x01x")
def state_archive(choice, data):
    """Any bytes open or raise StateError, with a true checksum too; a changed byte never opens."""
    sealed = b"streamfuse state\1" + zlib.crc32(data).to_bytes(4) + data
    for each in (data, sealed):
        with suppress(StateError):
            assert isinstance(read_archive(_file(each)), dict)
    changed = bytearray(sealed)
    changed[choice % len(sealed)] ^= 1 << choice % 8
    try:
        read_archive(_file(changed))
    except StateError:
        return
    raise AssertionError("a damaged archive opened")
