"""Properties that hold for any input."""

import json
import math
import random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamfuse.formats import Decoder
from streamfuse.formats.limits import EARLIEST, LATEST
from streamfuse.formats.rules import Rules
from streamfuse.readings import LARGEST_VALUE
from tests.formats.sources import KAFKA_TIME, decode, instrument, wire

T = 1_600_000_000
SOURCES = [
    {},
    {"sensors": "ab", "missing": [-99], "fields": {"quality": "q"}},
    {"sensors": [{"name": "a", "where": {"q": 0}}, {"name": "b", "fields": {"value": "x.y"}}]},
    {"keyed": True, "zone": "Europe/Zurich", "decimal": ","},
    {"time_format": "ms", "fields": {"time": ["time"], "value": 2}},
    {"time_format": "%d/%m/%Y", "fields": {"time": ["time", "q"]}},
    {"format": "influx", "sensors": "ab"},
]
ODD = [
    *(
        None,
        True,
        0,
        1,
        -99,
        -1,
        2**63,
        10**30,
        1e61,
        0.1,
        math.nan,
        math.inf,
        T,
        T * 1000,
        T + 0.5,
    ),
    *("", "a", "B", "1,5", "1.361", "nan", "0x10", "\ud800", "13/01/2020", "01/02/2020", str(T)),
    *("2020-02-30T00:00:00Z", "2020-10-25 02:30:00", "2020-01-01", "2020-01-01T00:00:00.1234567Z"),
    *([], [1, 2], {}, {"y": 3}, [{"time": T, "value": 1}], json.loads("[" * 40 + "]" * 40)),
]
KEYS = [
    "time",
    "value",
    "sensor",
    "exposure",
    "q",
    "a",
    "b",
    "x",
    "x.y",
    "2",
    "Time",
    "Exposure",
    "fields",
]


def outcome(source, values, keys, sizes):
    decoder = Decoder(instrument(**source), "t")
    rows, rejected, missing, start = [], [], 0, 0
    while start < len(values):
        end = start + sizes()
        decoded = decoder.decode(values[start:end], keys[start:end], lambda _: KAFKA_TIME)
        for row in decoded.readings.rows:
            assert EARLIEST <= row["time"] <= LATEST and abs(row["value"]) <= LARGEST_VALUE
            assert not row["exposure"] < 0
            unit, position = decoded.readings.units[row["unit"]], start + row["position"]
            columns = {name: repr(row[name]) for name in row.dtype.names}
            rows.append(columns | {"unit": unit, "position": position})
        rejected += [(start + index, *rest) for index, *rest in decoded.rejected]
        missing, start = missing + decoded.missing, end
        decoder = (
            Decoder(instrument(**source), "t", settled=decoder.settled) if sizes() == 7 else decoder
        )
    return rows, rejected, missing, decoder.settled


@pytest.mark.parametrize("seed", range(60))
def test_batching_changes_no_result(seed):
    """Large batches go by the column, and single messages through the general rules."""
    rng = random.Random(seed)
    source = SOURCES[seed % 6]
    time = rng.choice(
        [T, T + 0.25, T * 1000, "2020-01-01T00:00:00Z", "2020-07-01 00:00:00", str(T)]
    )
    usual = {"time": time, "value": rng.choice([1.5, 7, "2,5"]), "sensor": "a", "2": 4.5}
    usual |= {key: rng.choice([0, 3.5]) for key in rng.sample(KEYS[3:9], 2)}
    values = []
    for _ in range(200):
        message = usual | {"sensor": rng.choice("aab")}
        while rng.random() < 0.3:
            message[rng.choice(KEYS)] = rng.choice(ODD)
        if rng.random() < 0.05:
            del message[rng.choice(list(message))]
        values.append(wire(message))
        if seed % 2 and rng.random() < 0.05:
            values[-1] = rng.choice([None, values[-1][:-3], values[-1][:-1] + b',"z":"\xff"}'])
    keys = rng.choices([b"u", b"v", None], [9, 9, 1], k=200)
    singly = outcome(source, values, keys, lambda: 1)
    assert outcome(source, values, keys, lambda: 200) == singly
    assert outcome(source, values, keys, lambda: rng.choice([7, 40, 90])) == singly


@pytest.mark.parametrize("time", [T, "2020-01-01T00:00:00Z"])
def test_plain_messages_are_not_read_one_at_a_time(time, monkeypatch):
    singly, read = [], Rules.read
    monkeypatch.setattr(Rules, "read", lambda *arguments: singly.append(read(*arguments)))
    values = np.random.default_rng(0).normal(size=500).tolist()
    decoded = decode([None] + [{"time": time, "value": v, "note": "x"} for v in values])
    assert decoded.readings.rows["value"].tolist() == values
    assert len(singly) < 10


_PIECES = [
    *'{}[]",:= \\\n\0i',
    "time",
    '"time"',
    '"value"',
    "value=",
    "1",
    str(T),
    "e999",
    "null",
    "m ",
]
_BYTES = st.binary() | st.lists(st.sampled_from(_PIECES)).map(lambda each: "".join(each).encode())
_NAMES = st.sampled_from(
    [*KEYS, "schema", "payload", "tags", "timestamp", "name", "field", "items"]
)
_JSON = st.recursive(
    st.sampled_from(ODD) | st.text(max_size=8),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(_NAMES, inner, max_size=4),
    max_leaves=10,
)
_MESSAGES = (
    _BYTES | _JSON.map(wire) | st.fixed_dictionaries({"schema": _JSON, "payload": _JSON}).map(wire)
)


@settings(max_examples=300)
@given(_MESSAGES)
def test_any_bytes_yield_a_reading_or_a_rejection(value):
    for source in SOURCES:
        rows, rejected, missing, _ = outcome(source, [value], [b"u"], lambda: 1)
        assert rows or rejected or missing
