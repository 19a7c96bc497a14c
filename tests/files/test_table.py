import re

import pytest

from streamfuse.errors import StreamfuseError
from streamfuse.files import content
from tests.files.reading import read
from tests.formats.sources import at

ROWS = [
    (f"2020-03-{day} 06:30:00", "Süd" if day % 3 else "b", 1361.25 + day) for day in range(10, 16)
]
EXPECTED = [(at(time), int(name == "b"), value) for time, name, value in ROWS]
CLEAN = "time,sensor,value\n" + "".join(f"{t},{s},{v}\n" for t, s, v in ROWS)
HEADER, BODY = CLEAN.split("\n", 1)
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
RESAVED = {
    "clean": CLEAN,
    "no last line end": CLEAN.rstrip(),
    **{f"line end {end!r}": CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n")},
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    **{name: CLEAN.encode(name) for name in ("cp1252", "cp850", "mac_roman")},
    "stray byte": CLEAN.encode().replace("ü".encode(), b"\xfc", 1),
    "decomposed accents": CLEAN.replace("ü", "u\u0308"),
    "semicolons": "sep=;\n" + SEMICOLONS,
    "thousands": re.sub(r";1(\d\d\d)", r";1.\1", SEMICOLONS),
    "quoted decimal commas": re.sub(r"(\d+)\.(\d+)", r'"\1,\2"', CLEAN),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "spaces": CLEAN.replace(",", "   "),
    "spaces and units": "# time sensor value (W/m2)\n" + BODY.replace(",", " "),
    "padding": CLEAN.replace(",", " , "),
    "all quoted": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "header in capitals": " TIME ,Sensor,Value [W/m2]\n" + BODY,
    "prose": "Readings of 2020, by time, sensor, value\nSee 12,5 of the manual\n,,\n" + CLEAN,
    "units row": f"{HEADER}\nUTC,,W/m2\n---,---,---\n{BODY}",
    "comments": CLEAN.replace("\n2020-03-12", "\n# 2020-03-11 07:00:00,b,5\n,,\n2020-03-12")
    + "\x1a",
    "repeated header": CLEAN.replace("\n2020-03-12", f"\n\ufeff{HEADER}\n2020-03-12"),
    "trailing delimiters": CLEAN.replace("\n", ",,\n"),
    "short rows": f"{HEADER},note\n{BODY}",
    "notes": f"{HEADER},note\n" + BODY.replace("\n", ',"a ""b"",\nc"\n'),
    "stray quotes": f"{HEADER},note\n" + BODY.replace("\n", ',"5 inch\n'),
    "other order": "value,x,sensor,time\n" + "".join(f"{v},,{s},{t}\n" for t, s, v in ROWS),
    "day first": re.sub(r"(\d{4})-(\d\d)-(\d\d)", r"\3/\2/\1", CLEAN),
    "month first": re.sub(r"(\d{4})-(\d\d)-(\d\d)", r"\2/\3/\1", CLEAN),
    "wide": "time,b,Süd\n" + BODY.replace("b,", "").replace("Süd", ""),
}


@pytest.mark.parametrize("name", RESAVED)
def test_a_resaved_table_gives_the_result_of_the_clean_one(tmp_path, name):
    found = read(tmp_path, RESAVED[name], sensors=["Süd", "b"])
    assert (found.rows, found.rejected) == (EXPECTED, [])


@pytest.mark.parametrize("name", ["line end '\\r\\r\\n'", "utf-16", "notes", "comments"])
def test_where_a_file_is_cut_into_pieces_does_not_matter(tmp_path, monkeypatch, name):
    text = RESAVED[name] * 3 if name != "utf-16" else (CLEAN * 3).encode(name)
    text = text.replace("\x1a", "") if name == "comments" else text
    whole = read(tmp_path, text, sensors=["Süd", "b"])
    assert len(whole.rows) == 18
    for size in range(101, 112):
        monkeypatch.setattr(content, "PIECE", size)
        found = read(tmp_path, text, sensors=["Süd", "b"])
        assert (found.rows, found.described, found.rejected) == (whole.rows, whole.described, [])


def test_the_code_page_is_the_one_that_spells_the_configured_names(tmp_path):
    text = "время;датчик\n2020-03-01;1,5\n".encode("cp1251")
    assert read(tmp_path, text, fields={"time": "Время", "value": "датчик"}).values == [1.5]


@pytest.mark.parametrize(
    ("text", "settings"),
    [
        (
            "#YY  MM DD hh mm WSPD PRES\n#yr  mo dy hr mn m/s hPa\n"
            "2020 03 01 01 30  5.0 1.5\n2020 03 01 01 40   MM  MM\n",
            {"fields": {"time": ["YY", "MM", "DD", "hh", "mm"], "value": "PRES"}, "missing": "MM"},
        ),
        (
            '"TOA5","Station","CR1000"\n"TIMESTAMP","RECORD","Rad_Avg"\n"TS","RN","W/m^2"\n'
            '"","","Avg"\n"2020-03-01 01:30:00",0,1.5\n"2020-03-01 01:31:00",1,"NAN"\n',
            {"fields": {"time": "timestamp", "value": "Rad_Avg"}},
        ),
        (
            "101,2020,61,130,1.5\n101,2020,61,140,-6999\n",
            {
                "fields": {"time": [2, 3, 4], "value": 5},
                "time_format": "%Y %j %H%M",
                "missing": -6999,
            },
        ),
        (
            " 3 ;lines of header\nFrom 2020 on\n2 1001\n58909.0625 0 0.15D+01\n58910.0 0 NaN\n",
            {"fields": {"time": 1, "value": 3}, "time_format": "days since 1858-11-17"},
        ),
        (
            "Date;Time;T;;,,\n01/03/2020;02.30.00;1,5;;\n01/03/2020;03.30.00;-200,0;;,\n;;;;,,\n",
            {"fields": {"time": ["Date", "Time"], "value": "T"}, "zone": "Europe/Rome"}
            | {"time_format": "%d/%m/%Y %H.%M.%S", "missing": [-200]},
        ),
        (
            "Year and value\n   1       2\n2020.1641051912568 1.5\n2020.2 -1e30\n",
            {"fields": {"time": 1, "value": 2}, "time_format": "decimal_year", "missing": -1e30},
        ),
    ],
    ids=["buoy", "logger", "array logger", "Fortran", "spreadsheet", "numbered columns"],
)
def test_archives_are_read_as_they_are_published(tmp_path, text, settings):
    found = read(tmp_path, text, **settings)
    assert found.rows == [(at("2020-03-01 01:30"), 0, 1.5)]
    assert (found.record.missing, found.rejected) == (1, [])


def test_each_bad_row_is_rejected_with_its_line_and_bytes(tmp_path):
    lines = [b"# x", b"time,value,note", b"soon,1,", b"1600000000,2,", b"1600000001,x,"]
    lines += [
        b"1600000002,3,5,x",
        b"1600000003000,4,",
        b"1600000004",
        b"1600000005,5,",
        b"1600000006,6",
    ]
    found = read(tmp_path, b"\n".join(lines))
    assert found.values == [2, 5]
    expected = {
        3: "bad_time",
        5: "bad_value",
        6: "malformed",
        7: "bad_time",
        8: "malformed",
        10: "malformed",
    }
    assert found.faults == list(expected.items())
    assert [each.original for each in found.rejected] == [lines[line - 1] for line in expected]
    assert (found.record.read, found.record.rejected, found.record.skipped) == (2, 6, 2)


def test_a_spaced_row_that_lacks_a_cell_is_not_read_from_the_wrong_column(tmp_path):
    text = "20200301  1.5 100\n20200302      100\n20200303  2.5\n"
    text += "20200304  3.5 100 *\n20200305  4.5 100\n"
    found = read(tmp_path, text, fields={"time": 1, "value": 2})
    assert (found.values, found.faults) == ([1.5, 2.5, 3.5, 4.5], [(2, "malformed")])


def test_the_majority_settles_a_file_whose_first_time_is_in_another_unit(tmp_path):
    found = read(tmp_path, "time,value\n1600000000000,1\n1600000001,2\n1600000002,3\n")
    assert (found.values, found.faults) == ([2, 3], [(2, "bad_time")])


def test_a_point_that_may_part_thousands_is_not_guessed_silently(tmp_path, caplog):
    assert read(tmp_path, "time;value\n2020-03-01;1.361\n").values == [1.361]
    assert "set `decimal`" in caplog.text
    assert read(tmp_path, "time;value\n2020-03-01;1.361\n", decimal=",").values == [1361]
    found = read(tmp_path, "time;value\n2020-03-01;1.361\n2020-03-02;987,5\n")
    assert found.faults == [(2, "bad_value")]


@pytest.mark.parametrize(
    ("text", "settings", "cause"),
    [
        ("", {}, "it has no rows"),
        ("time,value\n", {}, "it has no rows"),
        (
            "time,tsi\n2020-03-01,1\n",
            {},
            r"no column 'value' \(`fields.value`\). It has 'time', 'tsi'",
        ),
        ("date,value\n2020-03-01,1\n", {}, "no column 'time'"),
        ("time,value,Value\n2020-03-01,1,2\n", {"fields": {"value": "VALUE"}}, "columns 2 and 3"),
        ("time,value\n2020-03-01,\n", {}, "every value is missing"),
        ("time,value\n2020-03-01,high\n", {}, "line 2: 'high' is not a number"),
        ("time,value\n01/02/2020,1\n02/02/2020,1\n", {}, "swapped: set `time_format`"),
        ("time,value\n13/02/2020,1\n02/13/2020,1\n01/02/2020,1\n", {}, "swapped"),
        ("time,value\n2020030100,1\n2020030101,1\n", {}, "may be a date or a Unix time"),
        ("2451545 1\n", {"fields": {"time": 1, "value": 2}}, "does not show its unit"),
        ("2020-03-01 1\n", {"fields": {"time": 1, "value": 3}}, "a number in column 3"),
        ("time value air temp\n2020-03-01 1 2\n", {}, "has 4 names, but line 2 has 3 cells"),
        ("time,value\n2020-03-01,1\nvalue,time\n2,2020-03-02\n", {}, "line 3 starts a table"),
        ("time,value\n2020-03-01,1\n", {"keyed": True}, "no column 'unit'"),
        ("time,value\n2020-03-01,1\n", {"sensors": "ab"}, "'sensor' is absent"),
    ],
)
def test_a_file_that_yields_nothing_fails_with_the_cause(tmp_path, text, settings, cause):
    with pytest.raises(StreamfuseError, match=f"file0.*{cause}"):
        read(tmp_path, text, **settings)
