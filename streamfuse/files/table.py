"""Reads delimited and whitespace tables. Arrow splits regular blocks, and Python the others."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.csv

from streamfuse.errors import StreamfuseError
from streamfuse.files.block import Block, match_names, sample_of, served, survey
from streamfuse.files.content import MOST_ROW_LINES
from streamfuse.files.layout import Layout, find_layout, header_cells, split
from streamfuse.formats.charsets import STRAY_BYTES
from streamfuse.formats.columns import Columns, read_columns
from streamfuse.formats.limits import LARGEST_MESSAGE, Unusable
from streamfuse.formats.rules import Harvest, Rules


def read_table(blocks: Iterator[bytes], rules: Rules) -> Iterator[Block]:
    """`blocks` are whole lines of UTF-8."""
    head = next(blocks, b"") + next(blocks, b"")
    lines = [line[:100_000] for line in _lines(head)]  # a longer line is no header
    layout = find_layout(lines, rules)
    body = [line for line in sample_of(lines[layout.start :]) if layout.is_data(line)]
    rows = [split(line, layout.delimiter) for line in body]
    cells = [cell for row in rows[:50] for cell in row[:50]]
    survey(rules, list(map(layout.record, rows or [layout.header])), cells, layout.delimiter == ";")
    yield Block(Harvest(), range(1, layout.start + 1), b"", layout.start)
    line = layout.start + 1
    head = b"".join(head.split(b"\n", layout.start)[layout.start :])
    del lines
    for text in filter(None, chain([head], blocks)):
        block = _Rows(text, line, layout, rules).read()
        line += len(block.lines)
        yield block


def _lines(text: bytes) -> list[str]:
    return text.decode(errors=STRAY_BYTES).removesuffix("\n").split("\n")


class _Rows:
    """One block of a table."""

    def __init__(self, text: bytes, first: int, layout: Layout, rules: Rules) -> None:
        self._text, self._layout, self._rules = text, layout, rules
        count = text.count(b"\n") + (not text.endswith(b"\n"))
        self._block = Block(Harvest(), range(first, first + count), text)

    @cached_property
    def _lines(self) -> list[str]:
        return _lines(self._text)

    def read(self) -> Block:
        block, harvest = self._block, self._block.harvest
        odd: list[int] = []
        if columns := self._by_arrow():
            positions = np.arange(len(block.lines))
        else:
            columns, regular, odd = self._by_python()
            positions = np.array(regular, np.int64)
        if len(positions):
            odd += positions[read_columns(self._rules, columns, positions, harvest)].tolist()
        for index in sorted(odd):
            self._read_one(index)
        return block

    def _by_arrow(self) -> Columns:
        """Nothing, unless every line is one row of the usual width, and none is a comment."""
        text, layout = self._text, self._layout
        marks = [mark.encode() for mark in layout.comments if mark[0].encode() in text]
        if (
            layout.delimiter.startswith(" ")
            or len(text) > LARGEST_MESSAGE
            or (b'"' in text and b' "' in text)
            or any(text.startswith(m) or b"\n" + m in text or b" " + m in text for m in marks)
        ):
            return {}
        wanted = [str(at) for at in set(layout.columns.values())]
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(text),
                pyarrow.csv.ReadOptions(
                    use_threads=False,
                    block_size=len(text) + 1,
                    column_names=[str(at) for at in range(layout.width)],
                ),
                pyarrow.csv.ParseOptions(delimiter=layout.delimiter, ignore_empty_lines=False),
                pyarrow.csv.ConvertOptions(
                    include_columns=wanted, column_types=dict.fromkeys(wanted, pa.string())
                ),
            )
        except pa.ArrowException:
            return {}
        if len(table) != len(self._block.lines):
            return {}
        return {name: table[str(at)].combine_chunks() for name, at in layout.columns.items()}

    def _by_python(self) -> tuple[Columns, list[int], list[int]]:
        """The columns of the regular rows, their indices, and those of the other lines."""
        layout, lines = self._layout, self._lines
        if b'"' in self._text:
            _join_quoted(lines, layout)
        present = {name: at for name, at in layout.columns.items() if at < layout.width}
        cells: list[str] = []
        regular, odd = [], []
        for index, line in enumerate(lines):
            row = split(line, layout.delimiter) if len(line) <= LARGEST_MESSAGE else ()
            if len(row) == layout.width and not line.lstrip().startswith(layout.comments):
                cells += row
                regular.append(index)
            else:
                odd.append(index)
        columns = {k: pa.array(cells[at :: layout.width], pa.string()) for k, at in present.items()}
        return columns, regular, odd

    def _read_one(self, index: int) -> None:
        layout, line, harvest = self._layout, self._lines[index], self._block.harvest
        if len(line) > LARGEST_MESSAGE:
            too_long = Unusable("limit", f"the line is over {LARGEST_MESSAGE >> 20} MB")
            return harvest.reject(index, too_long)
        if not layout.is_data(line):
            self._check_header(index)
            self._block.skipped += 1
            return None
        cells, before = split(line, layout.delimiter), len(harvest.rejected)
        if self._is_whole(cells, index):
            self._rules.read(layout.record(cells), index, harvest)
        else:
            problem = f"the row has {len(cells)} cells where the table has {layout.width}"
            harvest.reject(index, Unusable("malformed", problem))
        if len(harvest.rejected) > before and self._check_header(index):
            harvest.rejected.pop()
            self._block.skipped += 1
        return None

    def _is_whole(self, cells: Sequence[str], index: int) -> bool:
        """Whether the cells that matter can be trusted to be in their columns, and complete."""
        layout = self._layout
        spaced, extra = layout.delimiter.startswith(" "), cells[layout.width :]
        if spaced and layout.is_aligned(self._lines[index]):
            return True
        if len(cells) >= layout.width:
            if spaced:  # a flag or remark may follow, but a number may be half of a value
                return not extra or not extra[0][:1].isdigit()
            return not "".join(extra).strip(" ,;")
        is_cut_off = index == len(self._lines) - 1 and not self._text.endswith(b"\n")
        last_matters = len(cells) - 1 in layout.columns.values()
        has_values = served(self._rules, layout.record(cells))
        return bool(has_values) and not spaced and not (is_cut_off and last_matters)

    def _check_header(self, index: int) -> bool:
        """Whether a line is a header, as where files were joined. Refuses other columns."""
        layout, line = self._layout, self._lines[index]
        if not layout.header or line[:1].isdigit():
            return False
        header = header_cells(line, layout.delimiter)
        found = {name: at[0] for name, at in match_names(self._rules.fields, header).items()}
        if not served(self._rules, found) or not any(isinstance(name, str) for name in found):
            return False
        if found != layout.columns and (layout.is_data(line) or len(header) == layout.width):
            number = self._block.lines[index]
            raise StreamfuseError(f"line {number} starts a table of other columns: split the file")
        return True


def _join_quoted(lines: list[str], layout: Layout) -> None:
    """Move each row that has line breaks in a quoted cell onto its first line."""
    for index, line in enumerate(lines):
        if line.count('"') % 2 and layout.is_data(line):
            for end in range(index + 1, min(index + MOST_ROW_LINES, len(lines))):
                if lines[end].count('"') % 2:
                    row = " ".join(lines[index : end + 1])
                    # Two stray quotes must not swallow the rows between them.
                    widths = [len(split(each, layout.delimiter)) for each in (row, lines[end])]
                    if widths[0] == layout.width != widths[1]:
                        lines[index : end + 1] = [row] + [""] * (end - index)
                    break
