"""Reads delimited and whitespace tables. Arrow splits regular chunks, and Python the others."""

import re
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.csv

from streamfuse.charsets import STRAY_BYTES
from streamfuse.errors import StreamfuseError
from streamfuse.files.chunk import Chunk
from streamfuse.files.dialect import Dialect, find_dialect, header_cells, join_quoted, split
from streamfuse.files.survey import (
    heads_other_values,
    match_names,
    refuse_other_units,
    sample_of,
    served,
    survey,
)
from streamfuse.formats.columns import Columns, read_columns
from streamfuse.formats.limits import LARGEST_MESSAGE, Unusable
from streamfuse.formats.rules import DecodedBatch, Rules

_LONGEST_HEADER = 100_000  # characters; the search for the dialect looks no further along a line
_TAIL = 4_000  # bytes of the rows before the last, which show how long its last cell should be
_LEAST_TAIL = 3  # rows
_FULL_ROWS = 20  # above a short one, which show that this table leaves no cells off
_NEAR = 3  # lines from a header to its first row, since units may come between
_NUMERIC = re.compile(r"[+-]?\d")


def read_table(chunks: Iterator[bytes], rules: Rules) -> Iterator[Chunk]:
    """`chunks` are whole lines of UTF-8."""
    head = next(chunks, b"") + next(chunks, b"")
    lines = [line[:_LONGEST_HEADER] for line in _lines(head)]
    dialect = find_dialect(lines, rules)
    join_quoted(lines, dialect.delimiter, dialect.width)
    body = [line for line in sample_of(lines[dialect.start :]) if dialect.is_data(line)]
    rows = [split(line, dialect.delimiter) for line in body]
    survey(rules, list(map(dialect.row, rows or [dialect.header])), dialect.delimiter == ";")
    yield Chunk(DecodedBatch(), range(1, dialect.start + 1), b"", dialect.start)
    line = dialect.start + 1
    head = b"".join(head.split(b"\n", dialect.start)[dialect.start :])
    del lines
    tail = b""
    for text in filter(None, chain([head], chunks)):
        tail, cut = (tail + text[-_TAIL:])[-_TAIL:], b""
        if not text.endswith(b"\n") and _is_cut_short(_lines(tail), dialect, rules):
            text, end, cut = text.rpartition(b"\n")
            text += end
        if text:
            chunk = _Rows(text, line, dialect, rules).read()
            line += len(chunk.lines)
            yield chunk
        if cut:
            problem = "the last line looks cut short: if it is whole, end it with a line break"
            yield Chunk(DecodedBatch(rejected=[(0, "malformed", problem)]), [line], cut)


def _is_cut_short(lines: list[str], dialect: Dialect, rules: Rules) -> bool:
    """Whether the last line ends in a number or a time that is shorter than all those above it."""
    in_use = (dialect.columns.get(name) for name in rules.number_fields | rules.time_fields)
    *rows, row = (split(line, dialect.delimiter) for line in lines)
    if (at := len(row) - 1) not in in_use or len(row) > dialect.width:
        return False
    try:
        has_time = any(r.clock.resembles(r.raw_time(dialect.row(row))) for r in rules.rules)
    except KeyError:
        has_time = True
    if not has_time:  # it is rejected for that
        return False
    last, above = row[at].strip(), [each[at].strip() for each in rows if len(each) == dialect.width]
    above = [cell for cell in above if _NUMERIC.match(cell)]
    if len(above) < _LEAST_TAIL or not _NUMERIC.match(last) or not dialect.is_data(lines[-1]):
        return False
    places, *usual = (len(cell.replace(",", ".").partition(".")[2]) for cell in (last, *above))
    return len(last) < min(map(len, above)) and (places < min(usual) or not max(usual))


def _lines(text: bytes) -> list[str]:
    return text.decode(errors=STRAY_BYTES).removesuffix("\n").split("\n")


class _Rows:
    """One chunk of a table."""

    def __init__(self, text: bytes, first: int, dialect: Dialect, rules: Rules) -> None:
        self._text, self._layout, self._rules = text, dialect, rules
        count = text.count(b"\n") + (not text.endswith(b"\n"))
        self._chunk = Chunk(DecodedBatch(), range(first, first + count), text)
        self._header_end = -1  # the line after a repeated header, which may hold its units

    @cached_property
    def _lines(self) -> list[str]:
        return _lines(self._text)

    def read(self) -> Chunk:
        chunk, decoded = self._chunk, self._chunk.decoded
        odd: list[int] = []
        if columns := self._by_arrow():
            positions = np.arange(len(chunk.lines))
        else:
            columns, regular, odd = self._by_python()
            positions = np.array(regular, np.int64)
        if len(positions):
            odd += positions[read_columns(self._rules, columns, positions, decoded)].tolist()
        for index in sorted(odd):
            self._read_one(index)
        return chunk

    def _by_arrow(self) -> Columns:
        """Nothing, unless every line is one row of the usual width, and none is a comment."""
        text, dialect = self._text, self._layout
        marks = [mark.encode() for mark in dialect.comments if mark[0].encode() in text]
        if (
            dialect.delimiter.startswith(" ")
            or len(text) > LARGEST_MESSAGE
            or (b'"' in text and b' "' in text)
            or any(text.startswith(m) or b"\n" + m in text or b" " + m in text for m in marks)
        ):
            return {}
        wanted = [str(at) for at in set(dialect.columns.values())]
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(text),
                pyarrow.csv.ReadOptions(
                    use_threads=False,
                    block_size=len(text) + 1,
                    column_names=[str(at) for at in range(dialect.width)],
                ),
                pyarrow.csv.ParseOptions(delimiter=dialect.delimiter, ignore_empty_lines=False),
                pyarrow.csv.ConvertOptions(
                    include_columns=wanted, column_types=dict.fromkeys(wanted, pa.string())
                ),
            )
        except pa.ArrowException:
            return {}
        if len(table) != len(self._chunk.lines):
            return {}
        return {name: table[str(at)].combine_chunks() for name, at in dialect.columns.items()}

    def _by_python(self) -> tuple[Columns, list[int], list[int]]:
        """The columns of the regular rows, their indices, and those of the other lines."""
        dialect, lines = self._layout, self._lines
        if b'"' in self._text:
            join_quoted(lines, dialect.delimiter, dialect.width)
        present = {name: at for name, at in dialect.columns.items() if at < dialect.width}
        cells: list[str] = []
        regular, odd = [], []
        for index, line in enumerate(lines):
            row = split(line, dialect.delimiter) if len(line) <= LARGEST_MESSAGE else ()
            is_marked = line.lstrip().startswith(dialect.comments)
            if len(row) == dialect.width and (not is_marked or dialect.is_data(line)):
                cells += row
                regular.append(index)
            else:
                odd.append(index)
        columns = {
            k: pa.array(cells[at :: dialect.width], pa.string()) for k, at in present.items()
        }
        return columns, regular, odd

    def _read_one(self, index: int) -> None:
        dialect, line, decoded = self._layout, self._lines[index], self._chunk.decoded
        if len(line) > LARGEST_MESSAGE:
            too_long = Unusable("limit", f"the line is over {LARGEST_MESSAGE >> 20} MB")
            return decoded.reject(index, too_long)
        if not dialect.is_data(line):
            self._check_header(index)
            self._chunk.skipped += 1
            return None
        cells, before = split(line, dialect.delimiter), len(decoded.rejected)
        if self._is_whole(cells, index):
            self._rules.read(dialect.row(cells), index, decoded)
        else:
            problem = f"the row has {len(cells)} cells where the table has {dialect.width}"
            decoded.reject(index, Unusable("malformed", problem))
        if len(decoded.rejected) > before and self._check_header(index):
            decoded.rejected.pop()
            self._chunk.skipped += 1
        return None

    def _is_whole(self, cells: Sequence[str], index: int) -> bool:
        """Whether the cells that matter can be trusted to be in their columns, and complete."""
        dialect = self._layout
        spaced, extra = dialect.delimiter.startswith(" "), cells[dialect.width :]
        if spaced and dialect.is_aligned(self._lines[index]):
            return True
        if len(cells) >= dialect.width:
            if spaced:  # a flag or remark may follow, but a number may be half of a value
                return not extra or not extra[0][:1].isdigit()
            return not "".join(extra).strip(" ,;") and not self._is_pushed_on(cells)
        is_cut_off = index == len(self._lines) - 1 and not self._text.endswith(b"\n")
        last_matters = len(cells) - 1 in dialect.columns.values()
        if last_matters and not spaced and self._is_broken_off(index):
            return False
        has_values = served(self._rules, dialect.row(cells))
        return bool(has_values) and not spaced and not (is_cut_off and last_matters)

    def _is_pushed_on(self, cells: Sequence[str]) -> bool:
        """Whether a stray delimiter, as in 1,001.5, has moved a number to an empty last column."""
        dialect, last = self._layout, self._layout.width - 1
        is_spare = last not in dialect.columns.values()
        if len(cells) == dialect.width or not is_spare or not _NUMERIC.match(cells[last]):
            return False
        usual = split(dialect.example, dialect.delimiter)
        return len(usual) == dialect.width and not usual[last].strip()

    def _is_broken_off(self, index: int) -> bool:
        """Whether a short row among full ones ends in a cut number, as after a loss of power."""
        dialect, lines = self._layout, self._lines[max(index - _FULL_ROWS, 0) : index + 1]
        are_full = (len(split(line, dialect.delimiter)) == dialect.width for line in lines[-2::-1])
        return index >= _FULL_ROWS and all(are_full) and _is_cut_short(lines, dialect, self._rules)

    def _check_header(self, index: int) -> bool:
        """Whether a line is a header, as where files were joined. Refuses other columns."""
        dialect, line = self._layout, self._lines[index]
        if not dialect.header or line[:1].isdigit():
            return False
        header = header_cells(line, dialect.delimiter)
        found = {name: at[0] for name, at in match_names(self._rules.fields, header).items()}
        is_header = bool(served(self._rules, found)) and any(isinstance(k, str) for k in found)
        if is_header:
            is_other = found != dialect.columns and (
                dialect.is_data(line) or len(header) == dialect.width or self._heads(header, index)
            )
        else:
            is_other = (
                dialect.is_data(line)
                and heads_other_values(header, dialect.columns, self._rules)
                and self._heads(header, index)
            )
        place = f"line {self._chunk.lines[index]}"
        if is_other and (is_header or self._header_end != index):
            raise StreamfuseError(f"{place} starts a table of other columns: split the file")
        if is_header and found == dialect.columns:
            refuse_other_units(dialect.header, header, found, place)
        if is_header or self._header_end == index:
            self._header_end = index + 1
        return is_header

    def _heads(self, header: Sequence[str], index: int) -> bool:
        """Whether a row of this header's width follows, and would be taken for a reading."""
        dialect, rules = self._layout, self._rules
        for at in range(index + 1, min(index + 1 + _NEAR, len(self._lines))):
            cells = split(self._lines[at], dialect.delimiter)
            if dialect.has_reading(self._lines[at], rules):
                return len(cells) == len(header) and self._is_whole(cells, at)
            if served(rules, match_names(rules.fields, cells)):  # so this one was a title
                break
        return False
