import math

import numpy as np
import pytest

from streamfuse.errors import StreamfuseError
from streamfuse.files import encode_readings
from streamfuse.formats import Decoder
from streamfuse.readings import READING, Readings
from tests.formats.sources import instrument

T = 1_600_000_000_000_000
ROWS = [
    (-5, 0.1, math.nan, 0, 0, 0, False),
    (T, 1e-300, 7.5, 1, 1, 1, True),
    (T + 1, -3, 0, 2, 0, 1, False),
]
READINGS = Readings(np.array(ROWS, READING), ["x", "y z"])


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
