"""The cases follow InfluxData's line protocol reference."""

import pytest

from streamfuse.formats.influx import parse_lines
from tests.formats.sources import KAFKA_TIME, decode, readings, reasons


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1", 1.0),
        ("-1.234456e+78", -1.234456e78),
        ("-9223372036854775808i", -(2**63)),
        ("18446744073709551615u", 2**64 - 1),
        ("t", True),
        ("FALSE", False),
        (r'"say \"a, b=c\" \\ \d"', r'say "a, b=c" \ \d'),
    ],
)
def test_every_type_of_field_is_read(text, value):
    [point] = parse_lines(f"m f={text},g=1 5".encode())
    assert point["fields"] == {"f": value, "g": 1}
    assert type(point["fields"]["f"]) is type(value)


def test_names_are_unescaped_and_quotes_in_them_are_literal():
    [point] = parse_lines(r'my\ m\,x=y,a\=b=c\ d\,e,"q"=C:\tmp f\ 🍭=1 -5'.encode())
    tags = {"a=b": "c d,e", '"q"': r"C:\tmp"}
    assert point == {"name": "my m,x=y", "tags": tags, "fields": {"f 🍭": 1}, "timestamp": -5}


@pytest.mark.parametrize(
    "line",
    [
        "m",
        "m,t=1",
        "m,t= f=1",
        "m f=",
        "m f=1,",
        "m f=1.5i",
        "m f=-1u",
        "m f=NaN",
        'm f="x',
        "m f=1 2.5",
        'm f=1 "2"',
    ],
)
def test_a_malformed_line_spares_its_neighbours(line):
    decoded = decode([f"m value=1\n{line}\nm value=2".encode()], format="influx")
    assert (readings(decoded, "value"), reasons(decoded)) == ([(1,), (2,)], [(0, "malformed")])


def test_timestamps_are_nanoseconds_unless_their_size_shows_otherwise():
    message = b"# comment\n\nm value=1 5000\r\nm value=2 1600000000\nm value=3\n"
    expected = [(5, 1), (1_600_000_000 * 10**6, 2), (KAFKA_TIME * 1000, 3)]
    assert readings(decode([message], format="influx")) == expected


def test_a_tag_names_the_sensor_and_where_picks_the_measurement():
    decoded = decode(
        [b"sun,head=b tsi=1\ncpu,head=a tsi=2\nsun,head=a tsi=3i"],
        format="influx",
        sensors="ab",
        fields={"value": "tsi", "sensor": "head"},
        where={"measurement": "sun"},
    )
    assert (readings(decoded, "sensor", "value"), decoded.missing) == ([(1, 1), (0, 3)], 1)
