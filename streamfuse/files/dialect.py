"""Finds a text table's delimiter, header and first row, by which choice yields readings."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, pairwise

from streamfuse.config.source import Field
from streamfuse.errors import StreamfuseError
from streamfuse.files.content import MOST_ROW_LINES
from streamfuse.files.survey import lacking, loosely, match_names, one_each, served
from streamfuse.formats.limits import Unusable, quote
from streamfuse.formats.numbers import label, parse_number
from streamfuse.formats.rules import Row, Rule, Rules

SPACES, SPACES_BUT_IN_TIMES = " ", "  "
_DELIMITERS = ("\t", ";", "|", SPACES, SPACES_BUT_IN_TIMES, ",")  # the earlier wins a tie
_WORD = {
    SPACES: re.compile(r'"([^"]*)"|(\S+)'),
    SPACES_BUT_IN_TIMES: re.compile(r'"([^"]*)"|(\d+[-/.]\w+[-/.]\d+ \d\d?:\S+(?: [AP]M)?|\S+)'),
}
COMMENT_MARKS = ("#", "%", "//", "/*", "!", "*", ";", "```")
_HEADER_PREFIX = re.compile(r"^\s*(?:[#%!*;]|//)+\s*(?:\w+:\s+)?")
_BLANK = ' \t,;|"-=_\0\x1a\x0c\xa0\ufeff'  # an empty row, a rule, or a DOS end-of-file mark
LONGEST_PREAMBLE = 3_000  # lines that are not comments
_MOST_HEADERS = 10  # lines that are tried as the header; a preamble may mention the names too
_JUDGING_SENSORS = 8  # enough to tell data from prose
_TRIAL = 60  # rows on which a dialect is judged, so that a few faulty ones do not decide


def split(line: str, delimiter: str) -> list[str]:
    """A line's cells."""
    if delimiter in _WORD:
        if delimiter == SPACES and '"' not in line:
            return line.split()
        return [quoted or word for quoted, word in _WORD[delimiter].findall(line)]
    if '"' in line:
        try:
            return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            pass
    return line.split(delimiter)


def join_quoted(lines: list[str], delimiter: str, width: int = 0) -> None:
    """Move each row that has line breaks in a quoted cell onto its first line."""
    edge = re.escape(delimiter[0])
    opens = re.compile(rf'(?:^|{edge}) *+"(?:[^"]|"")*+$')
    closes = re.compile(rf'(?:[^"]|"")*+" *(?:{edge}|$)')
    odd = [at for at, line in enumerate(lines) if '"' in line and line.count('"') % 2]
    for start, end in pairwise(odd):
        if end - start < MOST_ROW_LINES and opens.search(lines[start]) and closes.match(lines[end]):
            row = " ".join(lines[start : end + 1])
            size = len(split(row, delimiter))
            # Two stray quotes must not swallow the rows from one to the other.
            ends = {len(split(lines[at].replace('"', "'"), delimiter)) for at in (start, end)}
            is_first = lines[start][0] == '"' and lines[start].count('"') == 1
            is_first &= not lines[start].startswith(f'"{delimiter}')  # as a ditto mark does
            if (is_first or ends != {size}) and width in (0, size):
                lines[start : end + 1] = [row] + [""] * (end - start)


def header_cells(line: str, delimiter: str) -> list[str]:
    """A header's names. It may be commented out, and may set units apart with a space."""
    line = line.removeprefix("\ufeff")  # where files were joined, each keeps its mark
    if line[:1] != delimiter:
        line = _HEADER_PREFIX.sub("", line)
    cells = [cell.strip().strip("'") for cell in split(line, delimiter)]
    return [cell for cell in cells if delimiter not in _WORD or not cell.startswith(("(", "["))]


@dataclass
class Dialect:
    """How to get rows from a table's lines."""

    delimiter: str
    comments: tuple[str, ...]
    columns: dict[Field, int]
    header: list[str]  # empty if there is none
    start: int = 0  # the index of the first line that may be data
    width: int = 0  # cells in a row
    example: str = ""  # a good row
    judges: Sequence[Rule] = ()  # given where a row may begin as a comment does, as with unit #7

    def is_data(self, line: str) -> bool:
        """False for comments and empty rows."""
        if not line.lstrip().startswith(self.comments):
            return bool(line.strip(_BLANK))
        if not self.judges:
            return False
        cells, is_spaced = split(line, self.delimiter), self.delimiter in _WORD
        if self.width not in (0, len(cells)) or not _HEADER_PREFIX.sub("", cells[0]):
            return False
        return max(_likeness(rule, self.row(cells)) for rule in self.judges) > is_spaced

    def is_aligned(self, line: str) -> bool:
        """Whether a spaced row's cells end where the example's do, as far as they matter."""
        needed = max(self.columns.values()) + 1
        ours, theirs = (
            [word.end() for word in islice(_WORD[self.delimiter].finditer(row), needed)]
            for row in (line, self.example)
        )
        return ours == theirs

    def has_reading(self, line: str, rules: Rules) -> bool:
        """Whether a line has a time and a value in these columns."""
        row = self.row(split(line, self.delimiter))
        return any(_likeness(rule, row) == 2 for rule in rules.rules)

    def row(self, cells: Sequence[str]) -> Row:
        """The fields that a row has."""
        return {name: cells[at] for name, at in self.columns.items() if at < len(cells)}


def find_dialect(lines: Sequence[str], rules: Rules) -> Dialect:
    """Raises StreamfuseError, naming what it looked for and what is there."""
    trials = [trial for delimiter in _DELIMITERS for trial in _trials(lines, rules, delimiter)]
    if not trials:
        raise _no_dialect(lines, rules)
    _, dialect = max(trials, key=lambda trial: trial[0])
    if dialect.header:
        dialect.columns = one_each(match_names(rules.fields, dialect.header))
    return dialect


def _trials(
    lines: Sequence[str], rules: Rules, delimiter: str
) -> Iterator[tuple[tuple[int, ...], Dialect]]:
    """Each dialect that has the columns, with its rank."""
    if any('"' in line for line in lines[: 2 * LONGEST_PREAMBLE]):
        join_quoted(lines := list(lines[: 2 * LONGEST_PREAMBLE]), delimiter)
    names = tuple(name for rule in rules.rules for name in rule.names)
    comments = tuple(
        mark
        for mark in COMMENT_MARKS
        if mark != delimiter and not any(name.startswith(mark) for name in names)
    )
    numbered: dict[Field, int] = {n: n - 1 for n in rules.fields if isinstance(n, int)}
    if served(rules, numbered):
        dialect = Dialect(delimiter, comments, numbered, [])
        if (score := _judge(dialect, lines, rules)) > 0:
            yield (score, -dialect.start, 0, 0), dialect
    for index, header in islice(_headers(lines, rules, delimiter), _MOST_HEADERS):
        columns = {name: at[0] for name, at in match_names(rules.fields, header).items()}
        dialect = Dialect(delimiter, comments, columns, header, index + 1, len(header))
        score = _judge(dialect, lines, rules)
        if score >= 0:  # with no good row, each will be rejected with its own reason
            yield (score, -dialect.start, 1 + dialect.is_data(lines[index]), index), dialect


def _headers(lines: Sequence[str], rules: Rules, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    # A header names the time, unless that goes by number.
    by_time = all(isinstance(rule.time[0], str) for rule in rules.rules)
    wanted = rules.time_fields if by_time else rules.fields
    names = [loosely(name) for name in wanted if isinstance(name, str)]
    mentions = re.compile("|".join(map(re.escape, names)))
    for index, line in enumerate(lines[: 2 * LONGEST_PREAMBLE]):
        if mentions.search(loosely(line)):
            header = header_cells(line, delimiter)
            found = match_names(rules.fields, header)
            is_named = any(isinstance(name, str) for name in found)
            if is_named and served(rules, found) and not any(map(is_number, header[:1])):
                yield index, header


def _judge(dialect: Dialect, lines: Sequence[str], rules: Rules) -> int:
    """How many of the first rows hold readings. Sets the dialect's start and width."""
    active = served(rules, dialect.columns)[:_JUDGING_SENSORS]
    start = dialect.start
    score = _count_rows(dialect, lines, active)
    first = {name for name, at in dialect.columns.items() if at == 0}
    if first & {*rules.number_fields, *rules.time_fields, *rules.sensor_fields}:
        return score
    # In a first column of numbers, a mark shows a row that was commented out.
    is_unit = any(rule.units is not None and rule.fields.unit in first for rule in active)
    if is_unit or not dialect.example.lstrip(' "')[:1].isdigit():
        dialect.judges, dialect.start = active, start
        score = _count_rows(dialect, lines, active)
    return score


def _count_rows(dialect: Dialect, lines: Sequence[str], active: Sequence[Rule]) -> int:
    rows: list[tuple[int, int, int]] = []  # index, width, and how many of time and value it has
    good = 0
    body = (at for at in range(dialect.start, len(lines)) if dialect.is_data(lines[at]))
    for index in islice(body, LONGEST_PREAMBLE):
        cells = split(lines[index], dialect.delimiter)
        if not good and [cell.strip() for cell in cells] == [*map(str, range(1, len(cells) + 1))]:
            continue  # the columns' numbers
        rows.append((index, len(cells), max(_likeness(r, dialect.row(cells)) for r in active)))
        good += bool(good) or rows[-1][2] == 2
        if good > _TRIAL:
            break
    widths = Counter(width for _, width, likeness in rows if likeness == 2)
    if not widths:
        return 0
    usual = widths.most_common(1)[0][0]
    if dialect.header and dialect.delimiter in _WORD and usual != dialect.width:
        return -1  # names with spaces, or without a column: which is which cannot be told
    dialect.width = dialect.width or usual
    # A first row that is faulty is still a row, to be rejected and not passed over.
    first = next(at for at, row in enumerate(rows) if row[1:] == (usual, 2))
    dialect.example = lines[rows[first][0]]
    if dialect.header:
        first = next(at for at, row in enumerate(rows) if row[2])
    while first and rows[first - 1][2] and rows[first - 1][1] == usual:
        first -= 1
    dialect.start = rows[first][0]
    return widths[usual]


def _likeness(rule: Rule, row: Row) -> int:
    try:
        has_time = rule.clock.resembles(rule.raw_time(row))
    except KeyError:
        has_time = False
    cells = [row[name] for name in (rule.fields.value, rule.name, *rule.names) if name in row]
    if has_time and any(not cell.strip() or _is_value(rule, cell) for cell in cells):
        return 2
    if rule.words and label(row.get(rule.fields.sensor)) == label(rule.name):
        return 1
    return int(has_time or any(is_number(cell) or label(cell) in rule.words for cell in cells))


def _is_value(rule: Rule, cell: str) -> bool:
    try:
        rule.number(cell)
    except Unusable:
        return is_number(cell)
    return True


def is_number(cell: str) -> bool:
    """Whether a cell holds a number, with either decimal mark."""
    try:
        return parse_number(cell, ".") == parse_number(cell, ".")  # false for NaN, a blank
    except Unusable:
        return False


def _no_dialect(lines: Sequence[str], rules: Rules) -> StreamfuseError:
    plain = Dialect(",", COMMENT_MARKS, {}, [])
    body = [(at, line) for at, line in enumerate(lines) if plain.is_data(line)]
    if not body:
        return StreamfuseError("it has no rows")
    at, example = body[len(body) // 2]
    rule = rules.rules[0]
    for index, header in _headers(lines, rules, SPACES):
        return StreamfuseError(
            f"the header on line {index + 1} has {len(header)} names, but line {at + 1} has "
            f"{len(example.split())} cells: give the columns' numbers in `fields`"
        )
    if served(rules, [name for name in rules.fields if isinstance(name, int)]):
        return StreamfuseError(
            f"no line has a time in column {', '.join(map(str, rule.time))} (`time_format` is "
            f"{rule.clock.format!r}) and a number in column {rule.fields.value}. "
            f"Line {at + 1} is {quote(example)}"
        )
    delimiter = next((each for each in "\t;|," if each in example), SPACES)
    width = len(split(example, delimiter))
    headers = (header_cells(line, delimiter) for line in lines[: at + 1])
    return lacking(rules, next((each for each in headers if len(each) == width), [example]))
