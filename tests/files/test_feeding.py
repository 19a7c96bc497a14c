import math

import pytest

from streamfuse.errors import StreamfuseError
from streamfuse.files import encode_readings
from streamfuse.formats import Decoder
from streamfuse.readings import Readings, new_readings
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
    [({"format": "avro"}, "takes Avro"), ({"fields": {"value": "time"}}, "would not read")],
)
def test_what_could_not_be_decoded_is_not_fed(settings, cause):
    with pytest.raises(StreamfuseError, match=cause):
        next(encode_readings(instrument("ab", **settings), READINGS))
