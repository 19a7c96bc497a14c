import json

import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamfuse.errors import ConfigError
from streamfuse.formats import Decoder
from streamfuse.formats.limits import Unusable
from streamfuse.formats.time_columns import UNREAD, read_times
from streamfuse.formats.times import Clock
from tests.formats.sources import at, decode, instrument, readings, reasons, wire

T = 1_600_000_000


@pytest.mark.parametrize(
    ("time_format", "raw", "expected"),
    [
        ("auto", "2020-03-01T12:00:00+01:00", "2020-03-01 11:00"),
        ("auto", "2020-03-01 12:00:00.123456789-0130", "2020-03-01 13:30:00.123456"),
        ("auto", "2020-03-01t12:00:00,5z", "2020-03-01 12:00:00.5"),
        ("auto", "2020-03-01 12:00:00 +0000 UTC", "2020-03-01 12:00"),
        ("auto", "20200301T120000Z", "2020-03-01 12:00"),
        ("auto", "2020-061T12:00", "2020-03-01 12:00"),
        ("auto", "2020-W09-7", "2020-03-01"),
        ("auto", "2020-02-29T24:00:00", "2020-03-01"),
        ("auto", "2016-12-31T23:59:60Z", "2017-01-01"),
        ("auto", "2020/3/1 12:05 AM", "2020-03-01 00:05"),
        ("auto", "2020 03 01 12 05", "2020-03-01 12:05"),
        ("auto", "Sun, 01 Mar 2020 12:00:00 GMT", "2020-03-01 12:00"),
        ("auto", "March 1, 2020 1:00 pm", "2020-03-01 13:00"),
        ("auto", "13.03.2020", "2020-03-13"),
        ("auto", 20200301, "2020-03-01"),
        ("auto", 20200301120000, "2020-03-01 12:00"),
        ("auto", T + 0.25, "2020-09-13 12:26:40.25"),
        ("auto", str(T * 1000), "2020-09-13 12:26:40"),
        ("auto", T * 10**6 + 1, "2020-09-13 12:26:40.000001"),
        ("auto", T * 10**9 + 1999, "2020-09-13 12:26:40.000001"),
        ("auto", -T, "1919-04-20 11:33:20"),
        ("s", -1.5, "1969-12-31 23:59:58.5"),
        ("ms", 0, "1970-01-01"),
        ("julian", 2451545.25, "2000-01-01 18:00"),
        ("decimal_year", "2000,5", "2000-07-02"),
        ("decimal_year", 2001.5, "2001-07-02 12:00"),
        ("days since 1858-11-17", 51544.5, "2000-01-01 12:00"),
        ("days since 1899-12-30", "43891", "2020-03-01"),
        ("%d/%m/%Y %H.%M", "01/03/2020 18.00", "2020-03-01 18:00"),
        ("%d/%m/%Y %H:%M", "29/02/2020 24:00", "2020-03-01"),
        ("%Y %j %H%M", "2020 61 130", "2020-03-01 01:30"),
        ("%Y-%m-%d_%H%M", "2020-03-01_130", "2020-03-01 01:30"),
        ("%d%m%y %H%M%S.%f", "10320 13000.5", "2020-03-01 01:30:00.5"),
        ("%Y %j %H%M", "2020 60 2400", "2020-03-01"),
        ("%Y-%m-%d %H:%M %p", "2020-03-01 01:30 PM", "2020-03-01 13:30"),
        ("%Y-%m-%d %H:%M %p", "2020-03-01 12:30 am", "2020-03-01 00:30"),
        ("%Y-%m-%d %H:%M %p", "2020-03-01 12:30 PM", "2020-03-01 12:30"),
        ("%Y-%m-%d %H:%M %p", "2020-03-01 13:30 PM", "2020-03-01 13:30"),
        ("%Y-%m-%d %I:%M%p", "2020-03-01 1:30pm", "2020-03-01 13:30"),
        ("%x %X %p", "03/01/20 01:30:00 PM", "2020-03-01 13:30"),
        ("%Y %W %a", "2020 08 Sun", "2020-03-01"),
        ("auto", "2020年3月1日 13:30", "2020-03-01 13:30"),
        ("%y%m%d", 10301, "2001-03-01"),
        ("%Y%m%d", 20200301.0, "2020-03-01"),
        ("julian", "2020-03-01T00:00:00Z", "2020-03-01"),
    ],
)
def test_times_are_read(time_format, raw, expected):
    assert Clock(time_format, "UTC").read(raw) == at(expected)


@pytest.mark.parametrize(
    ("time_format", "raw", "cause"),
    [
        ("auto", "01/02/2020", "day and month swapped: set `time_format`"),
        ("auto", 2451545.0, "does not show its unit"),
        ("auto", 202003011200, "may be a date or a Unix time"),
        ("auto", "2020-02-30T00:00:00Z", "is not a time"),
        ("auto", "2020-03-01 12:00 CET", "is not a time"),
        ("auto", "2020-03-01T12:30.5Z", "is not a time"),
        ("auto", "2020-03-01 12:30.50", "is not a time"),
        ("auto", "2020-03-01T12.25", "is not a time"),
        ("auto", "2020 03 01 12.25", "is not a time"),
        ("auto", "20200301-1200", "is not a time"),
        ("auto", "2020-03-01 12-15", "is not a time"),
        ("auto", True, "is not a time"),
        ("auto", "0001-01-01T00:00:00+01:00", "outside the years"),
        ("s", T * 1000, "outside the years"),
        ("s", float("nan"), "is not a time"),
        ("%Y-%m-%d %H:%M %p", "2020-03-01 13:30 AM", "`time_format`"),
        ("%Y%m%d", "2020111", "'%Y%m%d'"),
    ],
)
def test_a_refusal_names_its_cause(time_format, raw, cause):
    with pytest.raises(Unusable, match=cause):
        Clock(time_format, "UTC").read(raw)


def test_a_zone_applies_only_to_times_that_state_none():
    clock = Clock("auto", "Europe/Zurich")
    assert (
        clock.read("2020-07-01 12:00") == clock.read("2020-07-01T10:00Z") == at("2020-07-01 10:00")
    )
    assert clock.read(T) == T * 10**6
    assert Clock("auto", "-05:30").read("2020-07-01") == at("2020-07-01 05:30")
    for changeover in ("2020-03-29 02:30", "2020-10-25 02:30"):
        with pytest.raises(Unusable, match=r"(skip|repeat) 2020"):
            clock.read(changeover)


@pytest.mark.parametrize(
    ("time_format", "raw"),
    [
        ("%Y-%m-%d %H:%MZ", "2020-07-01 10:00Z"),
        ("%Y-%m-%d %H:%M %Z", "2020-07-01 10:00 UTC"),
        ("%Y-%m-%d %H:%M utc", "2020-07-01 10:00 UTC"),
        ("%Y-%m-%d %H:%M GMT-05:00", "2020-07-01 05:00 GMT-05:00"),
        ("%Y-%m-%d %H:%M (UTC+1)", "2020-07-01 11:00 (UTC+1)"),
        ("%Y-%m-%d %H:%M %Z+0530", "2020-07-01 15:30 GMT+0530"),
        ("%Y-%m-%dT%H:%M-03:00", "2020-07-01T07:00-03:00"),
        ("%Y-%m-%d %H:%M GMT%z", "2020-07-01 05:00 GMT-0500"),
        ("%Y-%m-%d %H:%M MESZ", "2020-07-01 12:00 MESZ"),
        ("%Y-%m-%d Zeit %H-%M-00", "2020-07-01 Zeit 12-00-00"),
        ("days since 1899-12-30", 44013.5),
        ("hours since 2020-07-01T00:00Z", 10),
    ],
)
def test_patterns_and_counts_follow_the_zone_unless_they_state_one(time_format, raw):
    clock = Clock(time_format, "Europe/Amsterdam")
    assert clock.read(raw) == at("2020-07-01 10:00")
    assert read_times(clock, pa.array([raw]))[0] in (UNREAD, clock.read(raw))


@pytest.mark.parametrize("name", ["NZST", "EST", "CET", "AEDT"])
def test_a_zone_that_a_pattern_names_needs_its_offset(name):
    pattern = f"%Y-%m-%d %H:%M{name}"
    assert Clock(pattern, "+12:00").read(f"2020-07-01 22:00{name}") == at("2020-07-01 10:00")
    with pytest.raises(ConfigError, match=f"`time_format` .* names the zone {name}.* set `zone`"):
        Clock(pattern, "UTC")


@pytest.mark.parametrize(
    "pattern",
    ["%Y %W", "%Y-%U %H:%M", "%Y-%M-%d", "%Y-%m-%d %I:%M", "%Y-%m-%d %H:%S", "%Y%m%d %H:%M.%f"],
)
def test_a_pattern_that_would_lose_a_part_of_the_time_is_refused(pattern):
    with pytest.raises(ValueError, match=r"(?s)time_format.*this pattern would read"):
        instrument(time_format=pattern)


def stream(times):
    return [{"time": time, "value": 1} for time in times]


def test_a_time_in_another_unit_is_rejected_and_unsettles_nothing():
    decoded = decode(stream([T, T, T, T * 1000, T // 1000, T * 1000, T * 1000, T * 1000, T]))
    assert [index for index, _ in reasons(decoded)] == [3, 4, 5, 6, 7]


def test_a_first_time_in_another_unit_does_not_settle_the_source():
    decoded = decode(stream([T * 1000, T // 1000, T, T, T, T * 1000]))
    assert readings(decoded, "time") == [(T * 10**6,)] * 4
    assert reasons(decoded) == [(1, "bad_time"), (5, "bad_time")]


def test_what_was_settled_survives_a_restart():
    first = Decoder(instrument(), "t")
    first.decode(list(map(wire, stream(["13/01/2020", T] * 3))), None, print)
    second = Decoder(instrument(), "t", settled=json.loads(json.dumps(first.settled)))
    decoded = second.decode(
        list(map(wire, stream(["01/02/2020", "01/13/2020", T * 1000]))), None, print
    )
    assert readings(decoded, "time") == [(at("2020-02-01"),)]


_DIGITS = st.sampled_from(["00", "01", "02", "10", "12", "24", "25", "29", "30", "60", "1"])
_TEXTS = st.builds(
    str.format,
    st.sampled_from(
        ["{}-{}-{}T{}:{}:{}", "{}-{}-{} {}:{}", "{}-{}-{}", "{}-{}-{}T{}", "{2}/{1}/{0} {3}:{4}"]
    ),
    st.sampled_from(["2020", "1893", "0000", "9999"]),
    *[_DIGITS] * 5,
).flatmap(
    lambda text: st.sampled_from(["", "", "Z", ".5", ".1234567Z", "+01", "-0130", "+24:00"]).map(
        text.__add__
    )
)
_NUMBERS = st.sampled_from([1, 10**3, 10**6, 10**9]).flatmap(
    lambda scale: st.integers(-2 * T * scale, 2 * T * scale)
)
_FRACTIONS = st.floats(-1e10, 1e10) | st.floats(2e6, 3e6) | st.floats(0, 11_000) | st.floats()


@settings(max_examples=400)
@given(
    st.sampled_from(
        [
            "auto",
            "auto",
            "s",
            "ms",
            "ns",
            "julian",
            "decimal_year",
            "hours since 1900-01-01",
            "%d/%m/%Y %H:%M",
        ]
    ),
    st.sampled_from(["UTC", "Europe/Zurich"]),
    st.one_of(st.lists(each, min_size=1, max_size=4) for each in (_TEXTS, _NUMBERS, _FRACTIONS)),
    st.booleans(),
)
def test_a_column_gives_the_times_that_its_cells_give(time_format, zone, cells, as_text):
    clock = Clock(time_format, zone)
    clock.settled = {"unit": ["s", 3], "order": ["mdy", 3]}
    cells = list(map(str, cells)) if as_text else cells
    for cell, time in zip(cells, read_times(clock, pa.array(cells)), strict=True):
        assert time == UNREAD or time == clock.read(cell)


@pytest.mark.parametrize("time_format", ["auto", "%Y-%m-%d %H:%M:%S"])
def test_a_column_leaves_only_its_odd_times_unread(time_format):
    cells = ["2020-10-25 01:59:59", "2020-10-25 02:30:00", "2020-10-25 03:00:00", "soon"]
    times = read_times(Clock(time_format, "Europe/Zurich"), pa.array(cells))
    assert times.tolist() == [at("2020-10-24 23:59:59"), UNREAD, at("2020-10-25 02:00"), UNREAD]
