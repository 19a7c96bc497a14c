import math

import pytest
from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroDeserializer
from confluent_kafka.schema_registry.json_schema import JSONDeserializer
from confluent_kafka.serialization import SerializationContext

from streamfuse.arrays import recast
from streamfuse.errors import StreamfuseError
from streamfuse.files import Encoder, encode_readings
from streamfuse.formats import Decoder
from streamfuse.formats.numbers import serial_hash
from streamfuse.readings import Readings, new_readings, reading_dtype
from tests.formats.registry import schema_registry
from tests.formats.sources import instrument

T = 1_600_000_000_000_000
ROWS = new_readings(
    3,
    time=[-5, T, T + 1],
    value=[0.1, 1e-300, -3],
    exposure=[math.nan, 7.5, 0],
    position=[0, 1, 2],
    unit=[0, 1, 0],
    sensor=[0, 1, 1],
    bad=[False, True, False],
)
READINGS = Readings(ROWS, ["x", "y z"])


@pytest.fixture
def registry():
    with schema_registry() as server:
        yield server


@pytest.mark.parametrize("format", ["json", "influx"])
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"time_format": "s", "good": ["bad"]},
        {"time_format": "julian", "fields": {"time": 2, "value": 5}},
        {"time_format": "%d/%m/%Y %H", "zone": "Asia/Tokyo", "fields": {"time": ["Date", "Time"]}},
        {"fields": {"time": "timestamp", "value": "fields.a b", "sensor": "tags.head"}},
        {
            "sensors": [
                {"name": "a", "where": {"n": 1}},
                {"name": "b,c", "fields": {"value": "v.w"}},
            ]
        },
        {"where": {"measurement": "sun light"}},
    ],
)
def test_the_same_configuration_decodes_what_is_fed(settings, format):
    fields = {"quality": "q"} | settings.get("fields", {})
    chosen = instrument(
        **{"sensors": "ab", **settings, "fields": fields}, format=format, keyed=True
    )
    topics, keys, values = zip(*encode_readings(chosen, READINGS), strict=True)
    decoded = Decoder(chosen, "t").decode(values, keys, print)
    assert set(topics) == {"t"}
    assert (repr(decoded.readings.rows.tolist()), decoded.readings.units) == (
        repr(READINGS.rows.tolist()),
        READINGS.units,
    )


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"format": "avro", "fields": {"value": "a b"}}, "no avro record can have the field 'a b'"),
        ({"fields": {"value": "time"}}, "would not read"),
        ({"keyed": True, "key_format": "int32"}, "the unit 'x' is not a number"),
    ],
)
def test_what_could_not_be_decoded_is_not_fed(settings, cause, registry):
    with pytest.raises(StreamfuseError, match=cause):
        next(encode_readings(instrument("ab", **settings), READINGS, {}, registry.settings))


@pytest.mark.parametrize("format", ["json", "influx", "avro", "protobuf", "json_schema"])
@pytest.mark.parametrize(
    "settings",
    [
        *({"key_format": each} for each in ("int32", "int64", "json", "registry")),
        {"fields": {"unit": "tags.site"}, "where": {"fields.kind": 3, "live": True}},
    ],
    ids=str,
)
def test_every_format_and_kind_of_key_carries_all_of_a_reading(registry, format, settings):
    fields = {"value": "fields.tsi", "quality": "q", "serial": "head"} | settings.get("fields", {})
    settings = settings | {"fields": fields, "covariates": ["fields.heat"], "format": format}
    chosen, rows = instrument("ab", keyed=True, **settings), recast(ROWS, reading_dtype(1))
    rows["covariate_0"], rows["serial"] = [0, math.nan, 21.3], [serial_hash("A1"), 0, 0]
    encoder = Encoder(chosen, {serial_hash("A1"): "A1"}, registry.settings)
    _, keys, values = zip(*encoder.encode(Readings(rows, ["7", "-8"])), strict=True)
    keys = None if "unit" in fields else keys
    back = Decoder(chosen, "t", registry.settings).decode(values, keys, print).readings
    assert [back.units[unit] for unit in back.rows["unit"]] == ["7", "-8", "7"]
    assert repr(back.rows.tolist()) == repr(rows.tolist())
    registered = len(registry.schemas)
    list(encoder.encode(Readings(rows, ["1", "2"])))
    assert len(registry.schemas) == registered and "t-value" not in registry.schemas


@pytest.mark.parametrize("kind", [AvroDeserializer, JSONDeserializer])
def test_confluents_deserializers_read_what_is_fed(registry, kind):
    chosen = instrument("ab", format="avro" if kind is AvroDeserializer else "json_schema")
    [(_, _, value)] = encode_readings(chosen, Readings(ROWS[2:]), {}, registry.settings)
    client = SchemaRegistryClient(registry.settings)
    read = kind(schema_registry_client=client, schema_str=None)
    assert read(value, SerializationContext("t", "value")) == {
        "time": "2020-09-13T12:26:40.000001Z",
        "value": -3,
        "exposure": 0,
        "sensor": "b",
    }


def test_a_registry_that_refuses_the_schema_stops_the_feed(registry):
    registry.status = 403
    with pytest.raises(StreamfuseError, match="answered 403 when asked to register"):
        next(encode_readings(instrument("ab", format="avro"), READINGS, {}, registry.settings))
