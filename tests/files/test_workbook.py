import gzip
import io
import re
import sys
import zipfile
from datetime import datetime, timedelta

import openpyxl
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904

from streamfuse.errors import StreamfuseError
from tests.files.reading import read

TIMES = [datetime(2020, 3, 12, 20) + timedelta(minutes=20 * step) for step in range(30)]
ROWS = [(time, 1361 + at / 7, None if at % 3 else 1360 + at / 9) for at, time in enumerate(TIMES)]
ROWS = [(time, round(a, 9), b and round(b, 9)) for time, a, b in ROWS]
TRANSITIONAL = b"schemas.openxmlformats.org/spreadsheetml/2006/main"
HEADER = ("Time", "A [W/m²]", "B [W/m²]")
CSV = "time,a,b\n" + "".join(f"{time},{a},{b or ''}\n" for time, a, b in ROWS)


def workbook(epoch=None, **sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    book.epoch = epoch or book.epoch
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def edited(content, pattern, replacement):
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(file, "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(pattern, replacement, old.read(name)))
    return file.getvalue()


def in_two(day, clock):
    rows = [(day(time), clock(time), a, b) for time, a, b in ROWS]
    return workbook(S=[("Date", "Hour", "a", "b"), *rows]), {"fields": {"time": ["date", "hour"]}}


def day_before(time):
    return datetime(*(time - timedelta(seconds=1)).timetuple()[:3])


def merged(content, *ranges):
    listed = "".join(f'<mergeCell ref="{each}"/>' for each in ranges)
    return edited(
        content, b"</sheetData>", f"</sheetData><mergeCells>{listed}</mergeCells>".encode()
    )


def to_midnight(day, epoch=None):
    """Clock cells in the format h:mm:ss, which run from 00:20 to 24:00."""
    rows = [(day(day_before(t)), t - day_before(t), a, b) for t, a, b in ROWS]
    content = workbook(epoch, S=[("Date", "Hour", "a", "b"), *rows])
    return edited(content, rb"\[hh\]:mm:ss", b"h:mm:ss"), {"fields": {"time": ["date", "hour"]}}


PLAIN = workbook(S=[HEADER, *ROWS])
TITLE = [("Roof radiometers",), ("Exported", TIMES[0]), (), HEADER, ("UTC", "W/m2", "W/m2")]
LONG = {"a": [(t, a) for t, a, _ in ROWS], "b": [(t, b) for t, _, b in ROWS]}
SAVED = {
    "plain": (PLAIN, {}),
    "compressed": (gzip.compress(PLAIN), {}),
    "1904": (workbook(CALENDAR_MAC_1904, S=[HEADER, *ROWS]), {}),
    "title and margin": (workbook(S=[(None, *row) for row in TITLE + ROWS]), {}),
    "text": (workbook(S=[HEADER, *[(f"{t:%d.%m.%Y %H:%M}", str(a), b) for t, a, b in ROWS]]), {}),
    "cells and text": (workbook(S=[HEADER, *ROWS[:9], *[(str(t), *r) for t, *r in ROWS[9:]]]), {}),
    "date and time": in_two(datetime.date, datetime.time),
    "date and text": in_two(datetime.date, lambda time: f"{time:%H:%M}"),
    "24:00": in_two(day_before, lambda time: time - day_before(time)),
    "24:00 as a time": to_midnight(datetime.date),
    "24:00 in 1904": to_midnight(datetime.date, CALENDAR_MAC_1904),
    "24:00 after text": to_midnight(lambda day: f"{day:%Y-%m-%d}"),
    **{
        f"built-in format {n}": (edited(PLAIN, b'<xf numFmtId="164"', b'<xf numFmtId="%d"' % n), {})
        for n in (27, 31, 55, 58, 77)
    },
    "merged title and header": (
        merged(
            workbook(S=[("Roof",), ("Time", "Irradiance"), (None, "a", "b"), *ROWS]),
            *("A1:C1", "A2:A3", "B2:C2"),
        ),
        {},
    ),
    "merged names": (
        merged(
            workbook(
                S=[
                    ("sensor", "time", "value"),
                    *((None if at else n, *row) for n in LONG for at, row in enumerate(LONG[n])),
                ]
            ),
            *("A2:A31", "A32:A61"),
        ),
        {},
    ),
    "sheet a month": (workbook(N=TITLE[:2], X=[HEADER, *ROWS[:9]], Y=TITLE + ROWS[9:]), {}),
    "chosen sheet": (workbook(X=[HEADER, *ROWS], Y=[HEADER, *ROWS]), {"where": {"sheet": "y"}}),
    "sheet a sensor": (
        workbook(**{name: [("time", "value"), *rows] for name, rows in LONG.items()}),
        {"fields": {"sensor": "sheet"}},
    ),
    "joined": (workbook(S=[HEADER, *ROWS[:9], ("# moved",), (), HEADER, *ROWS[9:]]), {}),
    "wrong size": (edited(PLAIN, rb'dimension ref="[^"]*"', b'dimension ref="A1:B2"'), {}),
    "formulas": (edited(PLAIN, rb'(r="B\d+" t="n">)', rb"\1<f>Z1*2</f>"), {}),
    "no header": (
        workbook(S=TITLE[:1] + ROWS),
        {"sensors": [{"name": n, "fields": {"time": 1, "value": 2 + (n == "b")}} for n in "ab"]},
    ),
}


@pytest.mark.parametrize("kind", SAVED)
def test_a_workbook_gives_the_readings_of_the_same_csv(tmp_path, kind):
    content, settings = SAVED[kind]
    found = read(tmp_path, content, **{"sensors": "ab", "zone": "Asia/Tokyo"} | settings)
    assert sorted(found.rows) == read(tmp_path, CSV, sensors="ab", zone="Asia/Tokyo").rows
    assert not found.rejected


@pytest.mark.parametrize("saved", [b"<v/>", b"<v>0</v>"])
def test_errors_and_formulas_that_were_never_calculated_are_rejected(tmp_path, saved):
    rows = [HEADER, ("soon", 1), (TIMES[1], "=1+1"), (TIMES[2], "#DIV/0!"), (TIMES[3], 0)]
    found = read(tmp_path, edited(workbook(S=rows), rb"<v ?/>|<v></v>", saved))
    assert found.faults == [(2, "bad_time"), (3, "bad_value"), (4, "bad_value")]
    assert found.values == [0]
    assert b'"sheet":"S"' in found.rejected[1].original


def test_a_merged_flag_holds_for_every_cell_that_it_spans(tmp_path):
    rows = [(time, 1, 2, "bad" if at == 1 else None) for at, time in enumerate(TIMES[:5])]
    content = merged(workbook(S=[("time", "a", "b", "qa", "qb"), *rows]), "D3:E5")
    sensors = [{"name": name, "fields": {"quality": f"q{name}"}} for name in "ab"]
    found = read(tmp_path, content, sensors=sensors).first.rows
    for sensor in (0, 1):
        assert found["bad"][found["sensor"] == sensor].tolist() == [False, True, True, True, False]


def calculated(results, asks):
    """Formulas with these results, in a workbook that asks to be calculated again, or does not."""
    content = workbook(S=[HEADER, *((TIMES[n], f"={n}") for n in range(len(results)))])
    for n, result in enumerate(results):
        kind = b' t="str"' * (result == b"<v></v>")
        cell = b"%b><f>%d</f>%b" % (kind, n, result)
        content = edited(content, rb"><f>%d</f><v ?(/>|></v>)" % n, cell)
    return content if asks else edited(content, b'fullCalcOnLoad="1"', b"")


@pytest.mark.parametrize(
    "results, asks, values, faults",
    [
        ([b"<v>0</v>", b"<v>0.5</v>", b"<v></v>"], True, [0, 0.5], []),
        ([b"<v>0</v>", b"<v>0</v>"], False, [0, 0], []),
        ([b"<v>0</v>", b"<v>2</v>", b"<v/>"], True, [0, 2], [(4, "bad_value")]),
        ([b"<v>0</v>", b""], False, [0], [(3, "bad_value")]),
    ],
)
def test_a_saved_result_of_zero_is_a_reading(tmp_path, results, asks, values, faults):
    found = read(tmp_path, calculated(results, asks))
    assert (found.values, found.faults) == (values, faults)


def test_a_flag_that_was_never_calculated_is_not_taken_for_a_bad_one(tmp_path):
    rows = [("time", "a", "qc"), (TIMES[0], 1, 0), (TIMES[1], 2, "=IF(B3>9,4,0)")]
    found = read(tmp_path, workbook(S=rows), fields={"quality": "qc"})
    assert found.values == [1] and "have a spreadsheet calculate" in found.rejected[0].message


def test_a_time_that_was_never_calculated_says_so(tmp_path):
    found = read(tmp_path, workbook(S=[HEADER, (TIMES[1], 1), ("=A2+1", 2)]))
    assert "have a spreadsheet calculate" in found.rejected[0].message


def test_a_warning_says_which_sheets_were_read(tmp_path, caplog):
    read(tmp_path, SAVED["sheet a month"][0])
    assert "'X', 'Y' as one table, and not 'N'" in caplog.text


@pytest.mark.parametrize(
    "content, cause",
    [
        (workbook(S=[("Title",), ("when", "a"), ROWS[0]]), "no column 'time'.*'when', 'a'"),
        (workbook(S=[]), "no rows"),
        (workbook(S=[HEADER, *ROWS, ("a", "time")]), "row 32 of the sheet 'S' starts a table"),
        (PLAIN[:-200], "damaged or cut short"),
        (edited(PLAIN, b"</sheetData>", b""), "not a readable .xlsx"),
        (edited(PLAIN, TRANSITIONAL, b"purl.oclc.org/ooxml/spreadsheetml/main"), "Strict Open XML"),
    ],
    ids=range(6),
)
def test_a_workbook_that_cannot_be_read_says_why(tmp_path, content, cause):
    with pytest.raises(StreamfuseError, match=cause):
        read(tmp_path, content)


def test_without_the_extra_the_error_names_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(StreamfuseError, match=r"streamfuse\[excel\]"):
        read(tmp_path, PLAIN)


def test_a_summary_below_the_readings_is_not_read_as_more_of_them(tmp_path):
    content = workbook(S=[HEADER, *ROWS, (), ("Date", "Max", "Min"), (TIMES[0].date(), 1400, 1300)])
    with pytest.raises(StreamfuseError, match="row 33 of the sheet 'S' starts a table of other"):
        read(tmp_path, content, sensors="ab")


@pytest.mark.parametrize("size", [28, 366])
def test_dates_that_a_spreadsheet_has_swapped_are_refused(tmp_path, size):
    def opened(typed):
        days = (datetime(2020, 1, 1) + timedelta(step) for step in range(size))
        cells = (typed(day) if day.day <= 12 else f"{day:%d/%m/%Y}" for day in days)
        return workbook(S=[("time", "value"), *((cell, 1) for cell in cells)])

    assert len(read(tmp_path, opened(lambda day: day)).rows) == size
    with pytest.raises(StreamfuseError, match="day and month swapped"):
        read(tmp_path, opened(lambda day: datetime(2020, day.day, day.month)))


def test_a_header_alone_is_not_said_to_lack_its_columns(tmp_path):
    with pytest.raises(StreamfuseError, match="it has no rows"):
        read(tmp_path, workbook(S=[("time", "value")]))
