import base64

import pytest

from tests.formats.sources import KAFKA_TIME, decode, readings, reasons

T, US = 1_600_000_000, 1_600_000_000_000_000
METRIC = {"fields": {"tsi": 1.5, "n": 4}, "name": "sun", "tags": {"host": "x"}, "timestamp": T}
CONNECT = "org.apache.kafka.connect.data."


@pytest.mark.parametrize(
    ("message", "fields"),
    [
        ({"time": "2020-09-13T12:26:40Z", "value": 1.5, "other": [1]}, {}),
        ({"Time": T, " VALUE ": "1.5"}, {}),
        (b'\xef\xbb\xbf{"time": 1600000000, "value": 1.5, "other": NaN}\n', {}),
        ({"at": {"s": T}, "x": {"y": {"z": 1.5}}}, {"time": "at.s", "value": "x.y.z"}),
        ({"time": T, "pm2.5": 1.5}, {"value": "pm2.5"}),
        ({"time": T, "channels": [9, 1.5]}, {"value": "channels.2"}),
        ([T, 9, 1.5], {"time": 1, "value": 3}),
        ({"day": "2020-09-13", "hour": "12:26:40", "value": 1.5}, {"time": ["day", "hour"]}),
        (METRIC, {"value": "tsi"}),
        (METRIC, {"time": "timestamp", "value": "fields.tsi"}),
        ({"schema": None, "payload": {"time": T, "value": 1.5}}, {}),
        (
            {"schema": {}, "payload": {"time": T, "value": 1.5}},
            {"value": "payload.value", "time": "payload.time"},
        ),
    ],
)
def test_fields_are_found_by_name_path_or_number(message, fields):
    assert readings(decode([message], fields=fields)) == [(US, 1.5)]


@pytest.mark.parametrize(
    ("message", "fields"),
    [
        ([{"time": T, "value": 1}, {"time": T + 1, "value": 2}], {}),
        ({"id": 7, "data": [{"time": T, "value": 1}, {"time": T + 1, "value": 2}]}, {}),
        (
            {"r": [{"t": T, "v": 1}, {"t": T + 1, "v": 2}], "x": [{}]},
            {"time": "r.t", "value": "r.v"},
        ),
        ({"time": [T, T + 1], "value": [1, 2]}, {}),
        ({"rows": [[T, 1], [T + 1, 2]]}, {"time": "rows.1", "value": "rows.2"}),
        ({"rows": [[T, 1], [T + 1, 2]]}, {"time": 1, "value": 2}),
        (b'{"time":1600000000,"value":1}\n{"time":1600000001,"value":2}\n', {}),
        (
            {"metrics": [METRIC | {"fields": {"v": n + 1}, "timestamp": T + n} for n in (0, 1)]},
            {"value": "fields.v"},
        ),
    ],
)
def test_one_message_may_hold_many_readings(message, fields):
    assert readings(decode([message], fields=fields)) == [(US, 1), (US + 10**6, 2)]


def test_fields_outside_an_array_apply_to_all_of_it():
    message = {"sensor": "b", "time": T, "data": [{"value": 1}, {"value": 2, "sensor": "a"}]}
    assert readings(decode([message], sensors="ab"), "sensor", "value") == [(1, 1), (0, 2)]


def test_connect_logical_types_are_decoded():
    fields = [
        {"field": "time", "type": "int64", "name": CONNECT + "Timestamp"},
        {
            "field": "value",
            "type": "bytes",
            "name": CONNECT + "Decimal",
            "parameters": {"scale": "2"},
        },
    ]
    payload = {"time": 5, "value": base64.b64encode((-136125).to_bytes(3, signed=True)).decode()}
    message = {"schema": {"type": "struct", "fields": fields}, "payload": payload}
    assert readings(decode([message])) == [(5000, -1361.25)]


def test_the_kafka_time_serves_only_where_no_time_field_was_named():
    assert readings(decode([{"value": 1}, b"2.5"])) == [(KAFKA_TIME * 1000, v) for v in (1, 2.5)]
    assert reasons(decode([{"value": 1}], fields={"time": "at"})) == [(0, "bad_time")]


def test_a_bad_reading_in_an_array_spares_the_others():
    decoded = decode([[{"time": T, "value": "x"}, {"time": T, "value": 2}]])
    assert (readings(decoded), reasons(decoded)) == ([(US, 2)], [(0, "bad_value")])


def test_arrays_of_unequal_length_are_not_paired():
    assert reasons(decode([{"time": [T, T + 1], "value": [1]}])) == [(0, "malformed")]
