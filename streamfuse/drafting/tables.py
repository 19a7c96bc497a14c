"""Finds the header and the rows of a table whose columns are not known yet."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from datetime import date
from itertools import chain, islice
from typing import Any, NamedTuple

from streamfuse.config.source import Field
from streamfuse.drafting.clocks import is_named_time
from streamfuse.drafting.preview import thinned
from streamfuse.errors import StreamfuseError
from streamfuse.files.dialect import (
    COMMENT_MARKS,
    LONGEST_PREAMBLE,
    SPACES_BUT_IN_TIMES,
    Dialect,
    header_cells,
    is_number,
    join_quoted,
    split,
)
from streamfuse.formats.dates import read_date
from streamfuse.formats.numbers import as_text

_DELIMITERS = ("\t", ";", "|", ",", SPACES_BUT_IN_TIMES)  # the earlier wins
_TRIAL = 50  # the last rows of the head, which show the table's width
_NEAR = 5  # rows from a header to the data, at most: units and the like may come between
_DATED = re.compile(r"\d+[-/.]\w+[-/.]\d+")
_DATE_OR_TIME = re.compile("(?i)date|time")
Cells = Sequence[Any]


class Table(NamedTuple):
    """Columns go by number where they have no name of their own."""

    columns: dict[Field, list[Any]]
    prose: str


def text_table(lines: Iterator[str]) -> Table:
    """Raises StreamfuseError if the lines are no table."""
    head = list(islice(lines, LONGEST_PREAMBLE))
    is_data = Dialect(",", COMMENT_MARKS, {}, []).is_data
    trial = list(filter(is_data, head))[-_TRIAL:]
    for delimiter in _DELIMITERS:
        rows = [split(line, delimiter) for line in trial]
        if sum(len(row) > 1 and _is_row(row) for row in rows) >= max(1, len(rows) / 3):
            break
    else:
        raise StreamfuseError("it has no table of times and numbers")
    join_quoted(head, delimiter)
    head = [line for line in head if line.strip()]
    cells = [split(line, delimiter) if is_data(line) else [] for line in head]
    names = [header_cells(line, delimiter) for line in head]
    start, header = _header(cells, names, is_spaced=delimiter == SPACES_BUT_IN_TIMES)
    body = (split(line, delimiter) for line in thinned(chain(head[start:], lines)) if is_data(line))
    return Table(_columns(header, body), "\n".join(head[:start]))


def sheet_table(rows: Iterator[Cells]) -> Table:
    """It has no columns if the sheet has no table."""
    head = list(islice(rows, LONGEST_PREAMBLE))
    start, header = _header(head, [list(map(as_text, row)) for row in head], is_spaced=False)
    prose = " ".join(as_text(cell) for row in head[:start] for cell in row)
    return Table(_columns(header, thinned(chain(head[start:], rows))), prose)


def _is_row(cells: Cells) -> bool:
    """Whether it has a date, or mostly numbers."""
    texts = [text for cell in cells if (text := as_text(cell))]
    if any(isinstance(cell, date) for cell in cells) or any(map(_DATED.match, texts)):
        return True
    numbers = sum(map(is_number, texts))
    if any(map(is_named_time, texts[:1])) or not numbers:
        return False
    return is_number(texts[0]) or 2 * numbers >= len(texts) or any(map(read_date, texts))


def _header(
    rows: Sequence[Cells], names: Sequence[list[str]], is_spaced: bool
) -> tuple[int, Cells]:
    """The index of the first row of data, and the names; empty ones if there is no header."""
    data = [at for at, row in enumerate(rows) if _is_row(row)]
    if not data:
        return len(rows), []
    filled = {at: {i for i, cell in enumerate(rows[at]) if as_text(cell)} for at in data}
    width = Counter(len(rows[at]) for at in data[-_TRIAL:]).most_common(1)[0][0]
    used = set().union(*(filled[at] for at in data[-_TRIAL:] if len(rows[at]) == width))
    ranked = []
    for at, own in enumerate(names[: data[-1]]):
        named = {own[index] for index in used if index < len(own)} - {""}
        fits = len(own) == width if is_spaced else len(named) >= max(2, len(used) / 2)
        below = [i for i in range(at + 1, at + 1 + _NEAR) if i in filled and len(filled[i]) > 1]
        if fits and below and not _is_row(own) and "=" not in own:  # as in start_time = ...
            has_time = any(map(is_named_time, named))
            if has_time or not is_spaced or len(rows[at]) == width:
                # A comment that speaks of time may have as many commas as the header below it.
                is_plain = bool(rows[at]) and any(map(_DATE_OR_TIME.search, named))
                rank = has_time, len(named), len(own) == width, is_plain, -at
                ranked.append((rank, below[0], own))
    if ranked:
        return max(ranked)[1:]
    return next(at for at in data if len(rows[at]) == width), [""] * width


def _columns(header: Cells, rows: Iterable[Cells]) -> dict[Field, list[Any]]:
    body = [row for row in rows if row != header]
    columns: dict[Field, list[Any]] = {}
    for at, name in enumerate(header):
        cells = [row[at] if at < len(row) else None for row in body]
        columns[name if name and header.count(name) == 1 else at + 1] = cells
    return columns
