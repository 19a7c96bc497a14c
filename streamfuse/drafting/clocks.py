"""Finds the columns that hold a source's time, and how it is written."""

import re
from collections.abc import Callable, Collection, Sequence
from datetime import date, datetime, time, timedelta
from typing import Any

from streamfuse.config.source import Field
from streamfuse.drafting.epochs import check_unix, stated_count
from streamfuse.drafting.preview import Preview, Setting, Settings, Told, listed
from streamfuse.drafting.zones import find_zone, is_named_utc
from streamfuse.errors import StreamfuseError
from streamfuse.files.dialect import is_number
from streamfuse.files.survey import loosely
from streamfuse.formats.dates import read_date
from streamfuse.formats.limits import Unusable
from streamfuse.formats.numbers import as_text, parse_number
from streamfuse.formats.times import Clock

_NAMED = re.compile(
    r"(?i)time|(?<![a-z])(date|datum|zeit|fecha|epoch|when|year|ts|at|m?jdn?|utc)(?![a-z])"
)
_PARTS = {"year": "%Y", "month": "%m", "day": "%d", "hour": "%H", "minute": "%M", "second": "%S"}
_OF_DAY = re.compile(r"(?i)\d\d?(:\d\d(:\d\d([.,]\d+)?)?|\.\d\d\.\d\d)( ?[ap]m)?")
_ZONED = re.compile(r"(?i)(z|utc|gmt|:\d\d(\.\d+)? ?[+-]\d\d(:?\d\d)?)$")
_TRIAL = 40  # cells


def is_named_time(name: object) -> bool:
    """Whether a column's name speaks of time."""
    return bool(_NAMED.search(str(name)))


def find_time(preview: Preview, told: Told) -> tuple[list[Field], Settings]:
    """The columns, and their settings. No columns where the Kafka timestamp serves."""
    samples = {k: _sample(cells) for k, cells in preview.columns.items() if k not in preview.unused}
    fields = [found for name in told.time if (found := preview.find(name))]
    numeric = [name for name, cells in samples.items() if _mostly(cells, _is_numeric)]
    counts = {name: count for name in numeric if (count := stated_count(preview, name))}
    format, why = None, ""
    if not fields:
        fields, format = _guess(samples, counts)
        why = "guess" + (": the one that is in UTC" if is_named_utc(fields) else "")
    if not fields:
        if preview.keys is not None and not any(map(is_named_time, filter(samples.get, samples))):
            return [], {"fields.time": Setting("time", "guess: none, so the Kafka timestamp")}
        raise StreamfuseError(
            f"which column holds the time? Add --time COLUMN, once for each part of it, and "
            f"--time-format if it is unusual. It has {listed(preview.columns)}"
        )
    settings = {"fields.time": Setting(fields if fields[1:] else fields[0], why)}
    cells = samples[fields[0]]
    is_unix = not fields[1:] and _mostly(cells, lambda c: _is_numeric(c) and _number(c) >= 1e8)
    written = Setting(told.time_format) if told.time_format else None
    if not written and not fields[1:]:
        written = counts.get(fields[0])
        format = _count(fields[0], cells)
    if not written and format:
        written = Setting(format, "guess")
    if not written and is_unix:
        written = check_unix(preview, fields[0], _number(next(filter(_is_numeric, cells))))
    if written:
        settings["time_format"] = written
    format = written.value if written else ""
    is_zoned = _mostly(samples[fields[-1]], lambda cell: _ZONED.search(as_text(cell)))
    is_unix &= "%" not in format and ("since" not in format or "1970" in format)
    if not (is_unix or is_zoned or format in ("julian", "decimal_year")):
        pattern = format if "%" in format else ""
        settings["zone"] = find_zone(preview, fields, pattern, may_ask=not told.time)
    return fields, settings


def _guess(
    samples: dict[Field, list[Any]], counts: Collection[Field]
) -> tuple[list[Field], str | None]:
    names = list(samples)
    by_part = {loosely(str(name)): name for name in names}
    if by_part.keys() >= {"year", "month", "day"}:
        parts = [part for part in _PARTS if part in by_part]
        return [by_part[part] for part in parts], " ".join(map(_PARTS.__getitem__, parts))
    found = []
    for at, (name, cells) in enumerate(samples.items()):
        may_count = is_named_time(name) or not at or isinstance(name, int)
        if name in counts or _mostly(cells, _is_date) or (may_count and _is_count(name, cells)):
            fields = [name]
            if _mostly(cells, _is_day):  # its time of day is likeliest to come next
                after = (*names[at + 1 :], *names[:at])
                fields += [each for each in after if _mostly(samples[each], _is_of_day)][:1]
            varies = len(set(map(as_text, cells))) > 1 or bool(fields[1:])
            rank = varies, is_named_utc(name), bool(fields[1:]) or not _is_day(cells[0])
            found.append((rank, -at, fields))
    return (max(found)[2] if found else []), None


def _count(name: Field, cells: Sequence[Any]) -> str | None:
    """The `time_format` of numbers that `auto` does not read."""
    if not _mostly(cells, _is_numeric):
        return None
    numbers = sorted(_number(cell) for cell in cells if _is_numeric(cell))
    middle = numbers[len(numbers) // 2]
    if 2.3e6 < middle < 2.6e6:
        return "julian"
    if "mjd" in str(name).lower():
        return "days since 1858-11-17"
    may_be_year = (name == 1 or is_named_time(name)) and numbers[0] < numbers[-1]
    fractions = {round(number % 1, 6) for number in numbers}
    if len(fractions) > 3 and max(fractions) < 0.367 and int(numbers[0]) < int(numbers[-1]):
        return None  # a month or a day of the year follows the point, as in 2020.12
    return "decimal_year" if may_be_year and 1900 < middle < 2100 else None


def _is_count(name: Field, cells: Sequence[Any]) -> bool:
    def is_read(cell: Any) -> bool:
        try:
            return _is_numeric(cell) and bool(Clock("auto", "UTC").read(cell))
        except Unusable:
            return False

    return bool(_count(name, cells)) or _mostly(cells, is_read)


def _is_date(cell: Any) -> bool:
    if isinstance(cell, str):
        return not is_number(cell) and bool(read_date(cell[:100]))
    return isinstance(cell, date)


def _is_day(cell: Any) -> bool:
    if isinstance(cell, datetime):
        return cell.time() == time()
    days = read_date(as_text(cell)[:100]).values()
    return bool(days) and all(each.time() == time() for each in days)


def _is_of_day(cell: Any) -> bool:
    return isinstance(cell, time | timedelta) or bool(_OF_DAY.fullmatch(as_text(cell)))


def _is_numeric(cell: Any) -> bool:
    return is_number(as_text(cell))


def _number(cell: Any) -> float:
    return parse_number(as_text(cell), ".")


def _sample(cells: Sequence[Any]) -> list[Any]:
    filled = [cell for cell in cells if cell is not None and cell != ""]
    return filled[:: len(filled) // _TRIAL | 1]


def _mostly(cells: Sequence[Any], test: Callable[[Any], object]) -> bool:
    return sum(bool(test(cell)) for cell in cells) > 0.7 * len(cells)
