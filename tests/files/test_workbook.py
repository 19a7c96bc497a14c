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
    ],
    ids=range(5),
)
def test_a_workbook_that_cannot_be_read_says_why(tmp_path, content, cause):
    with pytest.raises(StreamfuseError, match=cause):
        read(tmp_path, content)


def test_without_the_extra_the_error_names_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(StreamfuseError, match=r"streamfuse\[excel\]"):
        read(tmp_path, PLAIN)
