"""Reads Excel workbooks: each sheet that has the columns. Cells keep their types."""

import logging
from collections.abc import Iterator, Sequence
from datetime import date, datetime, time, timedelta
from itertools import chain, dropwhile, islice, pairwise
from pathlib import Path
from typing import Any

from streamfuse.config.source import Field
from streamfuse.errors import StreamfuseError
from streamfuse.files.chunk import Chunk
from streamfuse.files.dialect import COMMENT_MARKS, LONGEST_PREAMBLE, is_number
from streamfuse.files.documents import as_json
from streamfuse.files.sheets import BATCH, Cells, Formula, Sheet, open_sheets
from streamfuse.files.survey import (
    heads_other_values,
    lacking,
    match_names,
    one_each,
    refuse_other_units,
    sample_of,
    served,
    survey,
)
from streamfuse.formats.dates import read_date
from streamfuse.formats.limits import Unusable, quote
from streamfuse.formats.numbers import as_text
from streamfuse.formats.rules import DecodedBatch, Row, Rules

_log = logging.getLogger(__name__)
SHEET = "sheet"  # the field that holds the name of a row's sheet
# A time of 24:00 is the number 1, and so the first date of the 1900 or the 1904 system.
_DAY_ONE = datetime(1900, 1, 1), datetime(1904, 1, 2)


def read_workbook(path: Path, rules: Rules, name: str) -> Iterator[Chunk]:
    """`name` is the file's, for warnings."""
    read: list[str] = []
    passed, header = [], [""]
    with open_sheets(path) as sheets:
        for title, rows in sheets.items():
            head = list(islice(rows, LONGEST_PREAMBLE))
            if found := _find_columns(head, rules):
                start, columns, names = found
                yield Chunk(DecodedBatch(), [], b"", start)
                body = chain(head[start:], rows)
                yield from _chunks(body, columns, names, title, rules, not read)
                read.append(title)
            elif head:
                passed.append(title)
                header = max([header, *(_names(cells) for _, cells in head[:20])], key=_filled)
    if not read:
        if passed and not served(rules, match_names(rules.fields, header)):
            raise lacking(rules, header)
        raise StreamfuseError("it has no rows" + " with a time and a value" * bool(passed))
    if SHEET not in rules.fields and len(read + passed) > 1:
        _log.warning(
            "%s: read %s%s. To choose, set `where: {sheet: NAME}`",
            name,
            f"the sheets {_listed(read)} as one table" if read[1:] else f"the sheet {read[0]!r}",
            f", and not {_listed(passed)}, where the columns were not found" if passed else "",
        )


def _find_columns(
    head: Sequence[tuple[int, Cells]], rules: Rules
) -> tuple[int, dict[Field, int], list[str]] | None:
    """The index of the first row of data, where the fields are, and the header."""
    numbered: dict[Field, int] = {n: n - 1 for n in rules.fields if isinstance(n, int)}
    best: dict[Field, list[int]] = {}
    start = 0
    for index, (_, cells) in enumerate(head):
        if best and _has_time(rules, _row(cells, {k: at[0] for k, at in best.items()})):
            break
        found = match_names(rules.fields, _names(cells))
        if len(found) > max(len(best), len(numbered)) and served(rules, found):
            best, start = found, index + 1
    columns = one_each(best) or numbered
    if not served(rules, columns):
        return None

    def is_preamble(index: int) -> bool:
        row = _row(head[index][1], columns)
        has_value = any(_is_numeric(row.get(name)) for name in rules.value_fields)
        has_value |= bool(rules.rules[0].words and rules.naming(row.get("sensor")))  # a note
        has_time = _has_time(rules, row)
        # Under a header, a first row that is faulty is still a row, to be rejected.
        return not (has_time or has_value if best else has_time and has_value)

    first = next(dropwhile(is_preamble, range(start, len(head))), None)
    return None if first is None else (first, columns, _names(head[start - 1][1]) if best else [])


def _chunks(
    rows: Sheet,
    columns: dict[Field, int],
    header: list[str],
    title: str,
    rules: Rules,
    is_first: bool,
) -> Iterator[Chunk]:
    shared: dict[Field, str] = {SHEET: title} if SHEET in rules.fields - columns.keys() else {}
    pairs = {tuple(rule.time) for rule in rules.rules if len(rule.time) == 2}
    # In these, a formula's text would pass for a name or a flag.
    deciding = [name for name in columns if name in rules.label_fields - rules.harmless_fields]
    while batch := list(islice(rows, BATCH)):
        found = {}
        _refuse_other_table(batch, columns, title, rules)
        for number, cells in batch:
            row = shared | _row(cells, columns)
            for pair in pairs:
                if all(name in row for name in pair):
                    row |= zip(pair, _date_and_time(*(row[name] for name in pair)), strict=True)
            if _is_data(cells, row, columns, header, rules, f"row {number} of the sheet {title!r}"):
                found[number] = row
        for name in {rule.time[0] for rule in rules.rules} & columns.keys():
            _refuse_swapped([row[name] for row in found.values()], title)
        if is_first:
            survey(rules, sample_of(list(found.values())))
            is_first = False
        decoded = DecodedBatch()
        for index, row in enumerate(found.values()):
            if formulas := [row[k] for k in deciding if isinstance(row[k], Formula)]:
                problem = "is a formula: have a spreadsheet calculate and save it"
                decoded.reject(index, Unusable("bad_value", f"{quote(formulas[0])} {problem}"))
            else:
                rules.read(row, index, decoded)
        text = b"\n".join(as_json({SHEET: title, **row}) for row in found.values())
        yield Chunk(decoded, list(found), text, len(batch) - len(found))


def _refuse_other_table(
    rows: Sequence[tuple[int, Cells]], columns: dict[Field, int], title: str, rules: Rules
) -> None:
    """A table below the readings, such as one of daily maxima, must not pass for more of them."""
    for (_, above), (number, cells), (_, below) in zip(rows, rows[1:], rows[2:], strict=False):
        if (
            all(cell is None or isinstance(cell, str) for cell in cells)
            and heads_other_values(_names(cells), columns, rules)
            and not served(rules, match_names(rules.fields, _names(above)))  # or these are units
            and _has_time(rules, row := _row(below, columns))
            and any(_is_numeric(row.get(name)) for name in rules.value_fields)
        ):
            raise StreamfuseError(
                f"row {number} of the sheet {title!r} starts a table of other columns: "
                "split the sheet"
            )


def _refuse_swapped(cells: Sequence[Any], title: str) -> None:
    """A spreadsheet that expects the other order swaps dates, and leaves as text what it cannot."""
    typed = [cell for cell in cells if isinstance(cell, date)]
    if not typed or any(each.day > 12 for each in typed):
        return
    days: list[tuple[date, date]] = []  # as each stands, and as it may have been written
    for cell in cells:
        if isinstance(cell, date):
            days.append((cell, date(cell.year, cell.day, cell.month)))
        elif isinstance(cell, str):
            days += [(day, day) for order, day in read_date(cell[:100]).items() if order]
    if len(days) == len(typed):
        return
    standing, written = (
        sum(abs(later.toordinal() - earlier.toordinal()) for earlier, later in pairwise(series))
        for series in zip(*days, strict=True)
    )
    if written < standing / 2:
        raise StreamfuseError(
            f"in the sheet {title!r}, only the dates after the 12th are text, and the others seem "
            "to have had their day and month swapped: use the file that was opened in the "
            "spreadsheet, or import its dates as text"
        )


def _is_data(
    cells: Cells, row: Row, columns: dict[Field, int], header: list[str], rules: Rules, place: str
) -> bool:
    """False for a comment or a repeated header. Refuses a header of other columns."""
    if any(_is_numeric(row.get(name)) for name in rules.value_fields):
        is_marked = isinstance(cells[0], str) and cells[0].startswith(COMMENT_MARKS)
        return not is_marked or _has_time(rules, row)
    if _has_time(rules, row):
        return True
    found = {name: at[0] for name, at in match_names(rules.fields, _names(cells)).items()}
    if served(rules, found) and any(isinstance(name, str) for name in found):
        if found != columns:
            raise StreamfuseError(f"{place} starts a table of other columns: split the sheet")
        refuse_other_units(header, _names(cells), columns, place)
        return False
    return not as_text(cells[0]).startswith(COMMENT_MARKS)


def _date_and_time(day: Any, clock: Any) -> tuple[Any, Any]:
    """Excel has no plain dates, and keeps a time of day such as 24:00 as a duration or a date."""
    is_midnight = clock in (timedelta(1), *_DAY_ONE)
    if not isinstance(day, datetime) or day.time() != time():
        return day, "24:00" if is_midnight else clock
    if is_midnight:
        clock = timedelta(1)
    if isinstance(clock, timedelta) and timedelta() <= clock <= timedelta(1):
        return (day + clock).date(), (day + clock).time()
    return day.date(), clock


def _row(cells: Cells, columns: dict[Field, int]) -> dict[Field, Any]:
    return {name: cells[at] if at < len(cells) else None for name, at in columns.items()}


def _has_time(rules: Rules, row: Row) -> bool:
    for rule in rules.rules:
        if all(name in row for name in rule.time):
            first = row[rule.time[0]]
            if isinstance(first, date) or rule.clock.resembles(rule.raw_time(row)):
                return True
    return False


def _is_numeric(cell: object) -> bool:
    return type(cell) in (int, float) or (isinstance(cell, str) and is_number(cell))


def _names(cells: Cells) -> list[str]:
    return list(map(as_text, cells))


def _filled(names: Sequence[str]) -> int:
    return sum(name[:1].isalpha() for name in names)


def _listed(titles: Sequence[str]) -> str:
    return ", ".join(map(repr, titles))
