"""What the reader of each file format learns from a file's first rows."""

import logging
import math
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import chain
from typing import TypeVar

from streamfuse.charsets import fold
from streamfuse.config.source import Field
from streamfuse.errors import StreamfuseError
from streamfuse.formats.limits import Unusable
from streamfuse.formats.numbers import label, shown_mark
from streamfuse.formats.rules import Row, Rule, Rules

_log = logging.getLogger(__name__)
_SAMPLE = 300  # rows from the start of the first chunk, and as many again from all over it
_USUAL_TIMES = ("time", "date", "datetime", "timestamp")
_UNIT = re.compile(r"[(\[]([^)\]]+)")
T = TypeVar("T")


def sample_of(rows: Sequence[T]) -> list[T]:
    """Enough rows to settle how a file is written."""
    return [*rows[:_SAMPLE], *rows[_SAMPLE :: len(rows) // _SAMPLE + 1]]


def match_names(wanted: Iterable[Field], header: Sequence[str]) -> dict[Field, list[int]]:
    """The columns that each field may mean: as spelt, else loosely, else without a (unit)."""
    folded = [loosely(cell) for cell in header]
    bare = [cell.replace("[", "(").partition("(")[0] for cell in folded]
    found: dict[Field, list[int]] = {}
    for name in wanted:
        if isinstance(name, int):
            found[name] = [name - 1]
            continue
        key = loosely(name)
        for cells, spelling in ((header, name), (folded, key), (bare, key)):
            if spelling in cells:
                found[name] = [at for at, cell in enumerate(cells) if cell == spelling]
                break
    return found


def loosely(name: str) -> str:
    """A column's name without its case, and without what parts its words."""
    return fold(name).replace(" ", "").replace("_", "").replace("-", "")


def one_each(matches: dict[Field, list[int]]) -> dict[Field, int]:
    """Refuses a name that several columns have."""
    for name, (first, *others) in matches.items():
        if others:
            raise StreamfuseError(
                f"columns {first + 1} and {others[0] + 1} are both called {name!r}: "
                "give the column's number in `fields`"
            )
    return {name: found[0] for name, found in matches.items()}


def heads_other_values(header: Sequence[str], columns: Mapping[Field, int], rules: Rules) -> bool:
    """Whether these cells are the header of a table that has no values where `columns` has."""
    names = [name for name in header if name]
    if len(names) < 2 or not all(name[0].isalpha() for name in names):
        return False
    values = [name for name in rules.value_fields & columns.keys() if isinstance(name, str)]
    times = [name for name in rules.time_fields if isinstance(name, str)]
    found = match_names([*values, *times, *_USUAL_TIMES], header)
    return bool(found) and any(columns[name] not in found.get(name, ()) for name in values)


def refuse_other_units(
    first: Sequence[str], later: Sequence[str], columns: Mapping[Field, int], place: str
) -> None:
    """A repeated header must not state another unit, or another zone, for a column in use."""
    for at in columns.values():
        if at < min(len(first), len(later)):
            units = [_UNIT.search(loosely(header[at])) for header in (first, later)]
            if units[0] and units[1] and units[0][1] != units[1][1]:
                raise StreamfuseError(
                    f"{place} has {later[at]!r} where the first header has {first[at]!r}: "
                    "convert the rows of one of them"
                )


def served(rules: Rules, present: Collection[Field]) -> list[Rule]:
    """The sensors that these fields give a time and a value."""
    return [
        rule
        for rule in rules.rules
        if all(name in present for name in rule.time)
        and any(name in present for name in (rule.fields.value, rule.name, *rule.names))
    ]


def lacking(rules: Rules, names: Sequence[str]) -> StreamfuseError:
    """Says which column was not found among a file's."""
    rule = rules.rules[0]
    found = match_names(rule.time, names)
    absent = [name for name in rule.time if name not in found]
    name, setting = (absent[0], "time") if absent else (rule.fields.value, "value")
    has = f"It has {', '.join(map(repr, names[:30]))[:500]}"
    if rule.words:  # a service log's columns cannot be configured
        return StreamfuseError(f"it has no column {name!r}. {has}")
    return StreamfuseError(
        f"it has no column {name!r} (`fields.{setting}`). {has}: give a name, or a column's number"
    )


def survey(rules: Rules, sample: Sequence[Row], semicolons: bool = False) -> None:
    """Settle the times, the decimal mark and the role of the sensor column, once for the file."""
    present = {name for row in sample for name in row}
    if "instrument" in present and len({rule.instrument.name for rule in rules.rules}) > 1:
        rules.split_by_instrument()
    active = served(rules, present)
    for clock, rule in {rule.clock: rule for rule in active}.items():
        times = []
        for row in sample:
            with suppress(KeyError):
                times.append(rule.raw_time(row))
        try:
            clock.survey(times)
        except Unusable as error:
            raise StreamfuseError(str(error)) from None
    for rule in active:
        names = {label(row.get(rule.fields.sensor)) for row in sample}
        if len(names) > 1 or any(rules.naming(name) is not None for name in names):
            rule.checks_name = not rule.source.where
    for rule in active:
        lacks_unit = rule.units is not None and rule.fields.unit not in present and not rule.words
        if lacks_unit and not _is_all_shared(rules, sample):
            raise StreamfuseError(
                f"{rule.instrument.name} is keyed, but there is no column {rule.fields.unit!r} "
                "to name each reading's unit: see `fields.unit`"
            )
        # A field that keeps its default name may well be absent.
        asked = {name for column, name in rule.optional.items() if name != column}
        if rule.is_reference:  # which is not corrected for anything
            asked -= {*rule.instrument.covariates}
        for name in {*asked, rule.fields.quality, *rule.hashed.values()} - present - {None}:
            _log.warning(
                "sensor %s: its file has no column %r, so it goes without", rule.name, name
            )
    _settle_marks(rules, sample, semicolons)


def _is_all_shared(rules: Rules, sample: Sequence[Row]) -> bool:
    """Whether these rows are of shared references alone, which need no unit."""
    found: set[Rule] = set()
    for row in sample:
        with suppress(Unusable):
            found.update(rule for rule, _ in rules.select(row))
    return bool(found) and all(rule.instrument.keyed and not rule.has_unit for rule in found)


def _settle_marks(rules: Rules, sample: Sequence[Row], semicolons: bool) -> None:
    """A sensor's own values show its mark, and failing them the other numbers that are in use."""
    values: dict[Rule, list[str]] = defaultdict(list)
    others: list[str] = []
    for row in sample:
        with suppress(Unusable):
            for rule, name in rules.select(row):
                values[rule] += _written_numbers(rule, [row[name]])
                others += _written_numbers(rule, map(row.get, rule.optional.values()))
    in_use = [*chain(*values.values()), *others]
    common = _mark(in_use)
    if not common and semicolons and any("," in cell for cell in in_use):
        common = "seen,"  # semicolons separate cells where the comma is taken
    unsettled = [rule for rule in rules.rules if rule.mark == "auto"]
    for rule in unsettled:
        rule.mark = _mark(values[rule]) or common or "auto"
    doubtful = [cell for rule in unsettled for cell in values[rule] if "." in cell]
    if semicolons and doubtful and not common:
        _log.warning(
            "read %s as a decimal: if its point parts thousands, set `decimal`", doubtful[0]
        )


def _written_numbers(rule: Rule, cells: Iterable[object]) -> Iterator[str]:
    """Less the fill values, which programs write in their own way."""
    for cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell):
            with suppress(Unusable):
                if math.isnan(rule.number(cell)):
                    continue
            yield cell


def _mark(cells: Iterable[str]) -> str | None:
    """As `parse_number` takes it. "auto" if the cells disagree."""
    shown = [(shown_mark(cell), cell) for cell in cells]
    marks = Counter(mark for mark, _ in shown if mark)
    if not marks[","]:
        return "." if marks else None
    if marks["."] >= marks[","]:  # a stray comma, or two kinds: 1,361 could be of either
        return "auto"
    return "," if any(mark == "," and "." in cell for mark, cell in shown) else "seen,"
