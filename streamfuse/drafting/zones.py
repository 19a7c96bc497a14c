"""Finds the zone that a source states for its times: in a column, a column's name, or a title."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime, timedelta, timezone
from functools import cache
from typing import Any
from zoneinfo import ZoneInfo

from streamfuse.config.source import Field, parse_zone
from streamfuse.drafting import names
from streamfuse.drafting.preview import Preview, Setting, listed
from streamfuse.errors import StreamfuseError
from streamfuse.formats.numbers import as_text
from streamfuse.formats.patterns import ZONE_NAME, literal

_UTC = re.compile(r"(?i)utc|gmt")
_OFFSET = re.compile(  # Etc/GMT+5 is a zone's name, and lies five hours to the west
    r"(?i)(?<!Etc/)(?:UTC|GMT)[ _]?([+\u2212\u2013-]|plus|minus)[ _]?"
    r"(0?\d|1[0-4])(?::?([0-5]\d)|(\.5|\.75))?(?!\d|-\d)"
)
_PLACE = re.compile(r"\b(?:Africa|America|Asia|Atlantic|Australia|Etc|Europe|Pacific|US)/[\w/+-]+")
_HOURS = re.compile(r"[+-]?(0?\d|1[0-4])(\.\d+)?")
_LABELLED = re.compile(
    r"(?i)(?:time.?zone|(?:utc|gmt).?offset)[\"']? *[:=,;\t][ \"']*([\w/+:-]+(?:\.\d+)?)"
)
_SPOKEN = re.compile(r"(?i:\btimes\b).{1,60}?" + ZONE_NAME.pattern)
_ANY_ZONE = re.compile(r"(UTC|GMT)?[\d:.+-]*|\w+/[\w/]+|" + ZONE_NAME.pattern)
_STRAY = 0.05  # the largest share of a column that other text may have, and be passed over
_UNSTATED = Setting("UTC", "guess: if the times are local, name their zone")
_IN_LOWER_CASE = re.compile(r"(?<![A-Za-z])(ces?t|(ae|nz|[cmp])[sd]t|edt)(?![A-Za-z])")
_LOCAL = re.compile(r"(?i)local|(?<![a-z])l[sd]?t(?![a-z])")
# Whose abbreviations are known. Where two share one, the earlier has it.
_PLACES = (
    *(f"America/{city}" for city in ("New_York", "Chicago", "Denver", "Los_Angeles", "Anchorage")),
    *("America/Halifax", "America/St_Johns", "Pacific/Honolulu", "Pacific/Auckland", "Asia/Tokyo"),
    *(f"Europe/{city}" for city in ("London", "Lisbon", "Berlin", "Athens")),
    *(f"Australia/{city}" for city in ("Sydney", "Adelaide", "Perth")),
)


def is_named_utc(name: object) -> bool:
    """Whether a column's name says that it is in UTC, with no offset."""
    return bool(_UTC.search(str(name))) and not (
        _OFFSET.search(str(name)) or _PLACE.search(str(name))
    )


def find_zone(preview: Preview, fields: Sequence[Field], pattern: str, may_ask: bool) -> Setting:
    """The rows count for more than the columns' names, and those for more than the text above."""
    written = " ".join(map(str, fields))
    if is_named_utc(written):
        return Setting("UTC")
    columns = {
        name: stated
        for name, cells in preview.columns.items()
        if names.ZONE.search(str(name)) and (stated := _stated(cells))
    }
    if columns and columns.keys().isdisjoint(fields):
        name = max(columns, key=lambda each: "/" in columns[each][0])  # as in Europe/Zurich
        return _of_column(preview, name, columns[name], may_ask)
    if found := _PLACE.search(written):
        return _of_one(preview, found[0], "the file")
    if found := _OFFSET.search(written) or ZONE_NAME.search(f"{written} {literal(pattern)}"):
        return _of_one(preview, found[0], "the file")
    if found := _OFFSET.search(preview.prose):
        return _of_one(preview, found[0], "the file")
    if found := _LABELLED.search(preview.prose) or _SPOKEN.search(preview.prose):
        return _of_one(preview, found[1], "the file")
    if found := _IN_LOWER_CASE.search(written):
        return _of_one(preview, found[0], "the file")
    if _LOCAL.search(written):
        preview.cautions.append(f"{listed(fields)} seems to be local time: set the draft's `zone`")
    return _UNSTATED


def _stated(cells: Sequence[Any]) -> list[str]:
    """The zones in a column, without stray text such as a row of units."""
    counts = Counter(text if "/" in text else text.upper() for text in map(as_text, cells) if text)
    return sorted(
        text
        for text, count in counts.items()
        if count > _STRAY * counts.total() or _ANY_ZONE.fullmatch(text)
    )


def _of_column(preview: Preview, name: Field, stated: Sequence[str], may_ask: bool) -> Setting:
    """Several zones must be the winter and the summer time of one place."""
    if len(stated) == 1:
        return _of_one(preview, stated[0], f"the column {name!r}")
    for place in _PLACES:
        if set(stated) <= _offsets(place).keys():
            return Setting(place, f"guess: the column {name!r} says {listed(stated)}")
    problem = f"the column {name!r} has several zones: {listed(stated, 6)}"
    if may_ask:
        raise StreamfuseError(
            f"{problem}. If they are offsets such as -05:00, add --time for the time and then "
            f"--time '{name}'. Otherwise take one place's rows with --where, or name a column of "
            "times in UTC with --time"
        )
    preview.cautions.append(f"{problem}. They are not used, and the times are taken for UTC")
    return _UNSTATED


def _of_one(preview: Preview, text: str, where: str) -> Setting:
    why = f"guess: {where} says {text}"
    if offset := _OFFSET.search(text):
        sign = "+" if offset[1].lower() in ("+", "plus") else "-"
        minutes = int(offset[3] or 60 * float(offset[4] or 0))
        return Setting(f"{sign}{int(offset[2]):02}:{minutes:02}", why)
    if _HOURS.fullmatch(text):
        return Setting(_written(timedelta(hours=float(text))), why)
    for place in _PLACES:
        if text.upper() in _offsets(place).keys() - {"GMT"}:
            zone = _written(_offsets(place)[text.upper()])
            preview.cautions.append(
                f"{where} says {text}, which was taken for {zone} all year. If it means another "
                "zone, or the clocks change in summer, set the draft's `zone`"
            )
            return Setting(zone, why)
    if not re.fullmatch(r"[+-]\d{3}", text):  # which may be minutes
        with suppress(ValueError):
            parse_zone(text)
            return Setting(text, why)
    preview.cautions.append(f"{where} says {text}, which is no known zone: set the draft's `zone`")
    return Setting("+00:00", f"{why}: write that zone's name or offset here")


@cache
def _offsets(place: str) -> dict[str, timedelta]:
    """Of its winter and its summer time, by their abbreviations."""
    days = (datetime(2020, month, 1, tzinfo=ZoneInfo(place)) for month in (1, 7))
    return {day.tzname() or "": day.utcoffset() or timedelta() for day in days}


def _written(offset: timedelta) -> str:
    return timezone(offset).tzname(None).removeprefix("UTC") or "+00:00"
