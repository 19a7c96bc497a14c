import json
import struct
from datetime import UTC, date, datetime
from decimal import Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamfuse.errors import ConfigError
from streamfuse.formats import Decoder, RegistryUnavailable
from tests.formats.registry import READING, schema_registry, serializer
from tests.formats.sources import at, decode, instrument, readings, reasons

# By the specification: the header, a zigzag long of 1, the union's second branch, a double.
BY_HAND = b"\0\0\0\0\1" + b"\2" + b"\2" + struct.pack("<d", 1.5)


@pytest.fixture
def registry():
    with schema_registry() as server:
        server.schemas[1] = {"schema": json.dumps(READING)}
        yield server


def record(**types):
    fields = [{"name": name, "type": kind} for name, kind in types.items()]
    return {"type": "record", "name": "Outer", "fields": fields}


def test_a_message_built_by_hand_is_read_with_one_request(registry):
    decoded = decode([BY_HAND] * 3, format="avro", registry=registry.settings)
    assert (readings(decoded), registry.requests) == ([(1, 1.5)] * 3, 1)


def test_what_confluents_serializer_writes_is_read_through_changes_of_schema(registry):
    decimal = {"type": "bytes", "logicalType": "decimal", "precision": 6, "scale": 2}
    day = {"type": "int", "logicalType": "date"}
    noon = datetime(2020, 3, 1, 12, tzinfo=UTC)
    messages = [
        serializer(registry, READING)({"time": noon, "value": None}),
        serializer(registry, record(time=day, value=decimal))(
            {"time": date(2020, 3, 1), "value": Decimal("1361.25")}
        ),
        serializer(registry, record(all={"type": "array", "items": READING}))(
            {"all": [{"time": noon, "value": 2.0}]}
        ),
        serializer(registry, record(time="string", value="float"))(
            {"time": "2020-03-01", "value": -99.9}
        ),
    ]
    decoded = decode(messages, format="avro", registry=registry.settings, missing=[-99.9])
    assert readings(decoded) == [(at("2020-03-01"), 1361.25), (at("2020-03-01 12:00"), 2)]
    assert decoded.missing == 2


def test_references_to_other_subjects_are_followed(registry):
    registry.schemas["inner"] = registry.schemas[1] | {"subject": "inner", "id": 9, "version": 1}
    references = [{"name": "Reading", "subject": "inner", "version": 1}]
    registry.schemas[1] = {"schema": json.dumps(record(r="Reading")), "references": references}
    fields = {"time": "r.time", "value": "r.value"}
    decoded = decode([BY_HAND], format="avro", registry=registry.settings, fields=fields)
    assert readings(decoded) == [(1, 1.5)]


def test_bad_framing_and_unknown_schemas_are_rejected(registry):
    registry.schemas[2] = {"schema": "message M {}", "schemaType": "PROTOBUF"}
    messages = [b"{}", BY_HAND[:-1], BY_HAND + b"x", b"\0\0\0\0\2x", b"\0\0\0\0\7x", BY_HAND]
    decoded = decode(messages, format="avro", registry=registry.settings)
    assert reasons(decoded) == [(index, "malformed") for index in range(5)]
    assert len(decoded.readings) == 1


@pytest.mark.parametrize("kind", [{"type": "array", "items": "null"}, ["null", "Outer"]])
def test_a_schema_that_could_expand_without_end_is_refused(registry, kind):
    registry.schemas[1] = {"schema": json.dumps(record(x=kind))}
    decoded = decode(
        [b"\0\0\0\0\1" + b"\xfe" * 8 + b"\1"], format="avro", registry=registry.settings
    )
    assert reasons(decoded) == [(0, "limit")]


@pytest.mark.parametrize("status", [401, 404, 500])
def test_an_outage_rejects_nothing(registry, status):
    decoder = Decoder(instrument(format="avro"), "t", registry.settings)
    registry.status = status
    with pytest.raises(RegistryUnavailable, match=str(status)):
        decoder.decode([BY_HAND], None, print)
    registry.status = 200
    assert readings(decoder.decode([BY_HAND], None, print)) == [(1, 1.5)]


def test_a_registry_that_is_down_is_reported_without_its_password():
    with schema_registry() as server:
        url = server.settings["url"].replace("//", "//user:hunter2@")
    with pytest.raises(RegistryUnavailable) as caught:
        decode([BY_HAND], format="avro", registry={"url": url})
    assert "hunter2" not in str(caught.value)


def test_avro_needs_a_registry():
    with pytest.raises(ConfigError, match="schema_registry"):
        decode([], format="avro")


def test_any_bytes_yield_a_reading_or_a_rejection(registry):
    registry.schemas[2] = {
        "schema": json.dumps(record(time="string", value={"type": "array", "items": "float"}))
    }
    decoder = Decoder(instrument(format="avro"), "t", registry.settings)

    @given(st.sampled_from([b"", BY_HAND[:5], BY_HAND[:7], b"\0\0\0\0\2"]), st.binary(max_size=12))
    def check(header, body):
        decoded = decoder.decode([header + body], None, print)
        assert len(decoded.readings) or decoded.rejected or decoded.missing

    check()
