"""Files that could be read wrongly without a word."""

import json
import uuid
from datetime import date, datetime, time
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from streamfuse.errors import StreamfuseError
from streamfuse.files import documents, read_notes
from tests.files.reading import read
from tests.files.test_record import parquet
from tests.files.test_workbook import workbook
from tests.formats.sources import at, decode, instrument

T = 1_600_000_000


def units(found):
    return [found.first.units[unit] for unit in found.first.rows["unit"]]


@pytest.mark.parametrize(
    ("text", "settings"),
    [
        (f"time;fw;value\n{T};2.1;12,345\n", {}),
        (f"time;kind;value\n{T};x;12,345\n{T};fw;2.1\n", {"where": {"kind": "x"}}),
        (f"time;value\n{T};12,345\n{T + 1};-99.0\n", {"missing": -99}),
        (f"time;value;heat\n{T};12,345;2.1\n{T + 1};1,5;2.2\n", {"covariates": ["heat"]}),
        (f"time;value;head\n{T};12,345;2.1\n", {"fields": {"serial": "head"}}),
        (f"time;remark;value\n{T};2,5;12.345\n", {}),
    ],
    ids=["unused column", "unused row", "fill value", "own values first", "label", "unused comma"],
)
def test_only_numbers_in_use_show_the_decimal_mark(tmp_path, text, settings):
    assert read(tmp_path, text, **settings).values[0] == 12.345


def test_a_column_with_both_marks_leaves_a_doubtful_number_unread(tmp_path):
    found = read(tmp_path, f"time;value\n{T};2.1\n{T + 1};2,5\n{T + 2};12,345\n")
    assert (found.values, found.faults) == ([2.1, 2.5], [(4, "bad_value")])
    with pytest.raises(StreamfuseError, match="set `decimal`"):
        read(tmp_path, f'time,fw,value\n{T},2.1,"12,345"\n')


NAME = uuid.UUID("12345678-1234-5678-1234-567812345699")


@pytest.mark.parametrize(
    ("columns", "settings", "unit"),
    [
        ({"value": [Decimal("1.361")]}, {"decimal": ","}, "x"),
        ({"value": pa.array([Decimal("1.361")], pa.decimal128(38, 18))}, {}, "x"),
        ({"time": [date(2020, 3, 1)]}, {"time_format": "%d/%m/%Y"}, "x"),
        ({"time": [date(2020, 3, 1)]}, {"time_format": "s"}, "x"),
        ({"time": pa.array([date(2020, 3, 1)], pa.date64())}, {"time_format": "%Y%d%m"}, "x"),
        ({"time": [Decimal("1583020800.000")]}, {"decimal": ","}, "x"),
        (
            {"time": [date(2020, 3, 1)], "hour": [time(1)]},
            {"fields": {"time": ["time", "hour"]}, "time_format": "%d.%m.%Y", "zone": "+01:00"},
            "x",
        ),
        ({"y": [2020.0], "m": [3], "d": [1]}, {"fields": {"time": ["y", "m", "d"]}}, "x"),
        ({"unit": pa.array([NAME.bytes], pa.uuid())}, {}, str(NAME)),
        ({"unit": pa.array([NAME.bytes], pa.binary(16))}, {}, str(NAME)),
        ({"unit": [7.0]}, {}, "7"),
        ({"unit": [Decimal("7.00")]}, {}, "7"),
        ({"q": pa.array([Decimal(0)], pa.decimal128(20, 10))}, {"fields": {"quality": "q"}}, "x"),
    ],
)
def test_typed_values_mean_what_their_types_say(tmp_path, columns, settings, unit):
    plain = {"time": [datetime(2020, 3, 1)], "value": [1.361], "unit": ["x"]}
    found = read(tmp_path, parquet(plain | columns), keyed=True, **settings)
    assert (found.rows, units(found)) == ([(at("2020-03-01"), 0, 1.361)], [unit])
    assert not found.first.rows["bad"].any()


def test_nanoseconds_with_a_zone_pass_the_repeated_hour(tmp_path):
    times = [at("2024-10-27 00:30") * 1000 + 1, at("2024-10-27 01:30") * 1000 + 1]
    column = pa.array(times, pa.timestamp("ns", "Europe/Zurich"))
    found = read(tmp_path, parquet({"time": column, "value": [1, 2]}))
    assert [row[0] for row in found.rows] == [each // 1000 for each in times]


@pytest.mark.parametrize("place", [0, 5, 9])
@pytest.mark.parametrize("fields", [{}, {"time": "data.time", "value": "data.value"}])
@pytest.mark.parametrize(
    "bad",
    ['{"time": [1, 2], "value": [1.0]}', '{"time": oops}', "null", "7", "[" * 40 + "]" * 40],
    ids=["arrays differ", "not JSON", "null", "number", "too deep"],
)
def test_a_bad_item_of_a_wrapped_array_costs_that_item(tmp_path, bad, place, fields):
    items = [json.dumps({"time": T + n, "value": n}) for n in range(10)]
    items[place] = bad
    found = read(tmp_path, '{"id": [1], "data": [\n' + ",\n".join(items) + "\n]}", fields=fields)
    assert (found.values, len(found.rejected)) == ([n for n in range(10) if n != place], 1)
    if "oops" in bad and not fields:
        assert (found.faults, found.rejected[0].original) == (
            [(place + 2, "malformed")],
            bad.encode(),
        )


@pytest.mark.parametrize("cut", [2, 6])
def test_a_wrapped_array_that_is_cut_short_keeps_its_whole_items(tmp_path, cut):
    text = json.dumps({"sensor": "b", "data": [{"time": T + n, "value": n} for n in range(4)]})
    found = read(tmp_path, text[:-cut], sensors="ab")
    assert (found.values, found.faults) == ([0, 1, 2, 3][: 3 + (cut == 2)], [(1, "malformed")])


@pytest.mark.parametrize("names", [["north", "#7"], ["#7", "7"], ["#7", "*8"], ["%x", ";y"]])
@pytest.mark.parametrize("delimiter", [",", " ", "\t"])
def test_a_row_that_fits_the_table_is_no_comment(tmp_path, names, delimiter):
    rows = [f"{name},{T + n},1.5\n" for n, name in enumerate(names * 2)]
    text = "".join(["# a note\nunit,time,value\n", *rows[:2], "# another,with,commas\n", *rows[2:]])
    found = read(tmp_path, text.replace(",", delimiter), keyed=True)
    assert (units(found), found.rejected) == (names * 2, [])


def test_an_unused_first_column_may_begin_with_a_mark_unless_it_holds_numbers(tmp_path):
    assert read(tmp_path, f"site,time,value\n#7,{T},1\nnorth,{T + 1},2\n").values == [1, 2]
    assert read(tmp_path, f"record,time,value\n#7,{T},1\n8,{T + 1},2\n").values == [2]


@pytest.mark.parametrize(
    "text",
    [
        f'note,time,value\n"a\nb",{T},1\nc,{T + 1},2\n',
        f'note,time,value\n"a,\nb\n""c""",{T},1\n"d\ne",{T + 1},2\n',
        f'time,note,value\n{T},"a\nb",1\n{T + 1},"c\nd",2\n',
        f'time,"value\n[W/m2]"\n{T},1\n{T + 1},2\n',
        f'time,value,note\n{T},1,"\n{T + 1},2,"\n',
    ],
    ids=["first column", "every row", "middle column", "header", "ditto marks"],
)
def test_a_quoted_cell_may_hold_line_breaks(tmp_path, text):
    found = read(tmp_path, text)
    assert (found.values, found.rejected) == ([1, 2], [])


@pytest.mark.parametrize(
    ("last", "is_read"),
    [("13", False), ("1361.", False), ("13\n", True), ("1361.5", True), ("999.5", True)],
)
def test_a_last_line_that_ends_in_too_short_a_number_is_rejected(tmp_path, last, is_read):
    text = "time,value\n" + "".join(f"{T + n},1361.2\n" for n in range(3)) + f"{T + 3},{last}"
    found = read(tmp_path, text)
    assert (len(found.rows), found.faults) == ((4, []) if is_read else (3, [(5, "malformed")]))


def test_a_blank_time_of_day_is_not_midnight(tmp_path):
    text = "day,hour,value\n2020-03-01,10:00,1\n2020-03-01,,2\n"
    found = read(tmp_path, text, fields={"time": ["day", "hour"]})
    assert (found.values, found.faults) == ([1], [(3, "bad_time")])


def test_a_unit_is_the_same_however_its_accents_are_saved(tmp_path):
    found = read(tmp_path, f"time,unit,value\n{T},S\xfcd,1\n{T + 1},Su\u0308d,2\n", keyed=True)
    assert units(found) == ["S\xfcd"] * 2


def test_a_units_name_in_a_guessed_code_page_gets_a_warning(tmp_path, caplog):
    text = f"time,unit,value\n{T},S\xfcd,1\n"
    assert units(read(tmp_path, text, keyed=True)) == ["S\xfcd"] and not caplog.text
    assert units(read(tmp_path, text.encode("cp1252"), keyed=True)) == ["S\xfcd"]
    assert "read as cp1252" in caplog.text


@pytest.mark.parametrize(
    ("settings", "values"),
    [
        ({"where": {"depth": 2.1}}, [0, 2]),
        ({"where": {"depth": "2.1"}}, [0, 2]),
        ({"where": {"depth": 2.0999999046325684}}, [0, 2]),
        ({"fields": {"sensor": "depth"}, "sensors": ["2.1", "2.2"]}, [0, 1, 2]),
        ({"fields": {"quality": "depth"}, "good": [2.2]}, [1]),
    ],
)
def test_a_label_matches_in_single_precision(tmp_path, settings, values):
    depths = pa.array([2.1, 2.2, 2.1], pa.float32())
    table = pa.table({"time": [T, T + 1, T + 2], "depth": depths, "value": [0.0, 1.0, 2.0]})
    pq.write_table(table, tmp_path / "made")
    from_file = read(tmp_path, (tmp_path / "made").read_bytes(), **settings).first
    # Protobuf and Avro hand over a float as this table does, widened to a double.
    from_topic = decode(table.to_pylist(), **settings).readings
    for rows in (from_file.rows, from_topic.rows):
        assert rows["value"][~rows["bad"]].tolist() == values


def with_long_line(place, megabytes):
    rows = [{"time": T + n, "value": n} for n in range(9)]
    rows[place]["remark"] = "x" * int(megabytes * 2**20)
    return list(map(json.dumps, rows))


@pytest.mark.parametrize("place", [0, 4, 8])
@pytest.mark.parametrize("megabytes", [4.3, 6])
def test_a_json_value_in_a_file_may_be_longer_than_a_message(tmp_path, place, megabytes):
    items = with_long_line(place, megabytes)
    for text in ("\n".join(items) + "\n", f"[{','.join(items)}]"):
        found = read(tmp_path, text)
        assert (found.values, found.faults) == ([*range(9)], [])


@pytest.mark.parametrize("megabytes", [2.3, 5])
def test_a_line_of_json_lines_past_its_limit_is_rejected(tmp_path, monkeypatch, megabytes):
    monkeypatch.setattr(documents, "LARGEST_DOCUMENT", 2 << 20)
    found = read(tmp_path, "\n".join(with_long_line(4, megabytes)))
    assert (found.values, found.faults) == ([0, 1, 2, 3, 5, 6, 7, 8], [(5, "limit")])
    with pytest.raises(StreamfuseError, match="line 1 is over 2 MB"):
        read(tmp_path, "\n".join(with_long_line(0, 5)))


def test_a_quoted_line_past_the_limit_costs_no_row_after_it(tmp_path):
    remarks = ["", "", '"' + "x" * (6 << 20) + '"', "", ""]
    rows = [f"{T + n},{n},{remark}\n" for n, remark in enumerate(remarks)]
    found = read(tmp_path, "".join(["time,value,remark\n", *rows]))
    assert (found.values, found.faults) == ([0, 1, 3, 4], [(4, "limit")])


@pytest.mark.parametrize(
    "second",
    [
        f"time,battery,load\n{T + 1},12.1,3",
        f"Timestamp,battery,value\nUTC,V,ppb\n{T + 1},12.1,2",
        "\nDaily extremes\ndate,max,min\n2020-09-13,300,1",
        f'\ufeff"time","battery","value"\n{T + 1},12.1,2',
        f"#time,battery,value,load\n{T + 1},12.1,2,",
    ],
    ids=["no value", "time renamed", "summary", "byte-order mark", "commented"],
)
def test_a_second_table_of_other_columns_is_refused(tmp_path, second):
    with pytest.raises(StreamfuseError, match="starts a table of other columns"):
        read(tmp_path, f"time,value,battery\n{T},1,12.2\n{second}\n")


@pytest.mark.parametrize(
    "between",
    ["Timestamp,value", "time,value\nDate,ppb", "ERROR,timeout", "Time,UTC\ntime,value"],
)
def test_words_between_rows_are_no_other_table(tmp_path, between):
    assert read(tmp_path, f"time,value\n{T},1\n{between}\n{T + 1},2\n").values == [1, 2]


def on_one_day(clocks):
    return "day,hour,value\n" + "".join(f"2020-03-01,{clock},1\n" for clock in clocks)


@pytest.mark.parametrize(
    ("clocks", "cause"),
    [
        ([f"{hour:02}:00-{hour + 1:02}:00" for hour in range(24)], "is a period"),
        ([0, 10, 20, 30, 40, 50, 100, 110], "hour and minute in one number"),
        ([f"{quarter / 4:.2f}" for quarter in range(8)], "fraction of an hour"),
        ([f"{half / 2:.2f}" for half in range(48)], "fraction of an hour"),
        ([0, 0.25, 0.5, 0.75], "fraction of an hour or a day"),
    ],
)
def test_what_only_looks_like_a_time_of_day_is_refused(tmp_path, clocks, cause):
    with pytest.raises(StreamfuseError, match=cause):
        read(tmp_path, on_one_day(clocks), fields={"time": ["day", "hour"]})


@pytest.mark.parametrize(
    "clocks",
    [["01:00-05:00", "02:00-06:00", "09:00-07:00"], [0, 10, 20], ["12.00", "12.25", "12.50"]],
)
def test_offsets_whole_hours_and_dotted_minutes_are_read(tmp_path, clocks):
    assert len(read(tmp_path, on_one_day(clocks), fields={"time": ["day", "hour"]}).rows) == 3


@pytest.mark.parametrize("fields", ["since", ["day", "since"]])
def test_a_typed_duration_is_no_time(tmp_path, fields):
    since = pa.array([1800 * 10**9], pa.duration("ns"))
    content = parquet({"day": [date(2020, 3, 1)], "since": since, "value": [1.0]})
    with pytest.raises(StreamfuseError, match="holds duration"):
        read(tmp_path, content, fields={"time": fields})


def test_a_day_with_a_zone_keeps_its_date_beside_a_time_of_day(tmp_path):
    day = pa.array([at("2020-02-29 23:00")], pa.timestamp("us", "Europe/Zurich"))
    content = parquet({"day": day, "hour": [time(12)], "value": [1.0]})
    found = read(tmp_path, content, fields={"time": ["day", "hour"]}, zone="Europe/Zurich")
    assert found.rows == [(at("2020-03-01 11:00"), 0, 1)]


@pytest.mark.parametrize(
    ("row", "is_read"),
    [("13", False), ("1,361.5,", False), ("1361.5", True), ("1361.5,dust,", True)],
)
def test_a_number_that_is_cut_or_parted_among_whole_rows_is_rejected(tmp_path, row, is_read):
    rows = [f"{T + n},{row if n == 25 else '1361.2,'}\n" for n in range(30)]
    found = read(tmp_path, "time,value,remark\n" + "".join(rows))
    assert (len(found.rows), found.faults) == ((30, []) if is_read else (29, [(27, "malformed")]))


@pytest.mark.parametrize("is_workbook", [False, True])
@pytest.mark.parametrize(
    ("first", "cause"),
    [
        ("2024-03-01 09:00-10:30,a,cleaned,,", "seems to be a period"),
        ("2024-03-01 09:00,a,checked,7,-999", "listed in `missing`"),
        ("1 March,a,wiped,,", "the action 'wiped'"),
        ("1 March,a,cleaned,,", "is not a time"),
        ("2024-03-01 04:00-05:00,a,cleaned,,", ""),
        ("2024-03-01T09:00-10:00,a,checked,0,0", ""),
    ],
)
def test_a_doubtful_note_is_rejected_with_its_cause(tmp_path, first, cause, is_workbook):
    lines = ["time,sensor,action,standard,reading", first, "2024-04-01 09:00,a,cleaned,,"]
    content = (
        workbook(S=[line.split(",") for line in lines])
        if is_workbook
        else "\n".join(lines).encode()
    )
    (tmp_path / "log").write_bytes(content)
    chosen, rejected = instrument(missing=[-999, 0], zone="America/New_York"), []
    notes = read_notes([chosen], tmp_path / "log", rejected.append)["i"]
    assert [cause in each.message for each in rejected] == [True] * bool(cause)
    assert len(notes) + len(rejected) == 2


def test_a_delimiter_may_end_each_value_of_a_ragged_row(tmp_path):
    assert read(tmp_path, f"time,a,b\n{T},1,\n{T + 1},2,3,\n", sensors="ab").values == [1, 2, 3]


@pytest.mark.parametrize("kind", ["table", "workbook"])
def test_a_repeated_header_with_another_unit_is_refused(tmp_path, kind):
    def joined(*later):
        rows = [["time", "value (°C)", "load (V)"], [T, 1, 0], list(later), [T + 1, 2, 0]]
        text = "".join(",".join(map(str, row)) + "\n" for row in rows)
        return read(tmp_path, workbook(Sheet=rows) if kind == "workbook" else text)

    with pytest.raises(StreamfuseError, match=r"3.* has 'value \(°F\)' where .* 'value \(°C\)'"):
        joined("time", "value (°F)", "load (V)")
    assert joined("time", "Value [°C]", "load (mV)").values == [1, 2]
    assert joined("time", "value", "load").values == [1, 2]


def test_a_fill_value_in_half_precision_is_missing(tmp_path):
    def values(kind):
        columns = {"time": [T, T + 1, T + 2], "value": np.array([1, -10_000, np.nan], kind)}
        return read(tmp_path, parquet(columns), missing=[-9999, 1e20]).values

    assert values(np.float16) == [1]
    assert values(np.float32) == [1, -10_000]
