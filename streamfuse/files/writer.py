"""Writes results as one file of each kind, with the columns of the messages."""

from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from datetime import datetime
from pathlib import Path
from typing import Any, Literal, Self

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from streamfuse.config.instrument import Instrument
from streamfuse.fleet import UNIT_COLUMNS, worst_first
from streamfuse.formats.encode import rejected_row
from streamfuse.formats.messages import result_columns
from streamfuse.health import Condition
from streamfuse.kinds import result_kinds
from streamfuse.outputs import writing
from streamfuse.results import Refit, Results

UNITS = "units.csv"  # in either format, since people read it
_BUFFER = 50_000  # rows of one kind: a few MB, and a fair size for a row group of Parquet
_ROW_BYTES = 100  # about; an original or a calibration counts as a row more for each so many bytes
_MOST_TABLES = 2_000  # in a buffer; a rejection's table is one row, but may be large
_TIME = pa.timestamp("us", "UTC")
_TYPES = {datetime: _TIME, str: pa.string(), float: pa.float64(), int: pa.int64(), bool: pa.bool_()}
_CURVE_COLUMNS = [name for name, cell in result_columns("curve").items() if cell is not dict]
Table = dict[str, Any]  # by column, an array or one value for all rows


class ResultWriter:
    """Every KIND.csv or KIND.parquet, and units.csv, is complete on leaving."""

    def __init__(
        self,
        folder: Path,
        instruments: Sequence[Instrument],
        format: Literal["csv", "parquet"] = "csv",
    ) -> None:
        self._folder, self._format = Path(folder), format
        self._kinds = result_kinds(revise=any(each.revise for each in instruments))
        sensors = [(s.name, each.covariates) for each in instruments for s in each.sensors]
        # By field of the curve that is a mapping: its columns, and the keys that lead to each.
        self._spread: dict[str, dict[str, tuple[str, ...]]] = {
            field: {f"{field}.{name}": (name,) for name, _ in sensors}
            for field, cell in result_columns("curve").items()
            if cell is dict
        }
        for field in [field for field in self._spread if "coefficient" in field]:
            self._spread[field] = {
                f"{field}.{name}.{each}": (name, each) for name, own in sensors for each in own
            }
        self._calibrations = self._spread.pop("calibration")
        self._conditions: list[Condition] = []

    def __enter__(self) -> Self:
        self._folder.mkdir(parents=True, exist_ok=True)
        with ExitStack() as stack:
            self._files = {
                kind: _File(self._folder / f"{kind}.{self._format}", self._schema(kind), stack)
                for kind in self._kinds
            }
            columns = pa.schema([(name, _TYPES[cell]) for name, cell in UNIT_COLUMNS.items()])
            stack.callback(self._add_units, _File(self._folder / UNITS, columns, stack))
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def write(self, results: Results) -> None:
        """Append one step's results."""
        for corrected in results.corrected:
            self._files["corrected"].add(vars(corrected), len(corrected.time))
        for fused in results.fused:
            self._files["fused"].add(vars(fused), len(fused.time))
        for revised in results.revised:
            self._files["revised"].add(vars(revised), len(revised.time))
        for refit in results.curves:
            self._add_curve(refit)
        for event in results.events:
            self._files["events"].add(vars(event), 1)
        for rejection in results.rejected:
            row = rejected_row(rejection)
            self._files["rejected"].add(row, 1, len(row["original"]))
        self._conditions += results.conditions

    def _add_units(self, file: "_File") -> None:
        for verdict in worst_first(self._conditions):
            file.add(verdict.row(), 1)

    def _schema(self, kind: str) -> pa.Schema:
        columns = []
        for name, cell in result_columns(kind).items():
            if name == "calibration":
                columns += [(column, pa.string()) for column in self._calibrations]
            elif cell is dict:
                columns += [(column, pa.float64()) for column in self._spread[name]]
            else:
                columns.append((name, _TYPES[cell]))
        return pa.schema(columns)

    def _add_curve(self, refit: Refit) -> None:
        """A row for each knot. Only the first has the calibrations, as JSON."""
        size, text = len(refit.exposure) or 1, 0
        cells: Table = {
            column: _entry(getattr(refit, field), keys)
            for field, columns in self._spread.items()
            for column, keys in columns.items()
        }
        for column, (name,) in self._calibrations.items():
            cells[column] = np.full(size, None)
            if name in refit.calibration:
                cells[column][0] = msgspec.json.encode(refit.calibration[name]).decode()
                text += len(cells[column][0])
        # With no curve, one row still carries what is known of the sensors.
        blank = () if len(refit.exposure) else ("exposure", "sensitivity", "std")
        cells |= dict.fromkeys(blank, np.array([np.nan]))
        # The buffer keeps only what it will write.
        plain = {name: getattr(refit, name) for name in _CURVE_COLUMNS}
        self._files["curve"].add(plain | cells, size, text)


def holds_result(path: Path, kind: str) -> bool:
    """Whether this is a file with the columns of that kind of result."""
    columns = list(result_columns(kind))
    with suppress(OSError, pa.ArrowException):
        if path.is_file():
            with path.open("rb") as file:
                if path.suffix == ".csv":
                    return file.readline(1_000).strip() == ",".join(columns).encode()
                return bool(pyarrow.parquet.read_schema(file).names == columns)
    return False


def _entry(mapping: dict[str, Any], keys: tuple[str, ...]) -> float:
    for key in keys[:-1]:
        mapping = mapping.get(key, {})
    return float(mapping.get(keys[-1], np.nan))


class _File:
    """Gathers small tables, since each write has a fixed cost.

    Arrow lets go of the interpreter, so a thread writes one buffer while the next is filled.
    """

    def __init__(self, path: Path, schema: pa.Schema, stack: ExitStack) -> None:
        self._path, self._schema, self._is_csv = path, schema, path.suffix == ".csv"
        self._tables: list[Table] = []
        self._sizes: list[int] = []
        self._count = 0
        stack.enter_context(writing(path))  # closing a file writes too
        self._out = stack.enter_context(path.open("wb"))  # Arrow takes only paths that are UTF-8
        if self._is_csv:
            self._out.write(",".join(map(_cell, schema.names)).encode() + b"\n")
        else:
            self._out = stack.enter_context(pyarrow.parquet.ParquetWriter(self._out, schema))
        self._thread = stack.enter_context(ThreadPoolExecutor(1))
        self._writing: Future[None] | None = None
        stack.callback(self._wait)
        stack.callback(self._flush)

    def add(self, table: Table, size: int, text: int = 0) -> None:
        """`size` counts its rows, and `text` the characters of any long cells."""
        self._tables.append(table)
        self._sizes.append(size)
        self._count += size + text // _ROW_BYTES
        if self._count >= _BUFFER or len(self._tables) >= _MOST_TABLES:
            self._flush()

    def _flush(self) -> None:
        if sum(self._sizes):
            self._wait()
            self._writing = self._thread.submit(self._write, self._tables, self._sizes)
        self._tables, self._sizes, self._count = [], [], 0

    def _wait(self) -> None:
        """Raises what the last write raised."""
        last, self._writing = self._writing, None
        if last:
            with writing(self._path):
                last.result()

    def _write(self, tables: list[Table], sizes: list[int]) -> None:
        columns = [_column(f.type, [t[f.name] for t in tables], sizes) for f in self._schema]
        if self._is_csv:
            self._out.write(_csv(columns))
        else:
            self._out.write_table(pa.table(columns, self._schema.names).cast(self._schema))  # type: ignore[attr-defined]


def _column(kind: pa.DataType, parts: list[Any], sizes: list[int]) -> pa.Array:
    """From each table's part. Text and values that hold for a whole table come as a dictionary."""
    if not isinstance(parts[0], np.ndarray):
        values = pa.array(parts, kind, from_pandas=True)
        return pa.DictionaryArray.from_arrays(np.arange(len(parts)).repeat(sizes), values)
    cells = np.concatenate(parts)
    if kind != pa.string():
        return pa.array(cells, kind, from_pandas=True)
    if len(cells) and cells[0] == "" and 2 * len(given := cells.nonzero()[0]) < len(cells):
        # Nearly all flags are empty, and text is slow to convert.
        few = pa.array(np.append(cells[:1], cells[given]), kind).dictionary_encode()
        indices = np.zeros(len(cells), np.int32)
        indices[given] = few.indices.to_numpy()[1:]
        return pa.DictionaryArray.from_arrays(indices, few.dictionary)
    return pa.array(cells, kind, from_pandas=True).dictionary_encode()


def _csv(columns: Sequence[pa.Array]) -> pa.Buffer:
    cells = list(map(_texts, columns))
    cells[-1] = pc.binary_join_element_wise(cells[-1], "\n", "")
    lines = pc.binary_join_element_wise(*cells, ",")
    _, offsets, text = lines.buffers()
    return text[: np.frombuffer(offsets, np.int32)[len(lines)]]


def _texts(column: pa.Array) -> pa.Array:
    if pa.types.is_dictionary(column.type):
        texts = _texts(column.dictionary).take(column.indices)
        return texts.fill_null("") if texts.null_count else texts
    if column.type == pa.string():
        return pa.array(list(map(_cell, column.to_pylist())), pa.string())
    if column.type != _TIME:
        return column.cast(pa.string()).fill_null("")
    time = column.cast(pa.int64()).fill_null(0).to_numpy()
    text = pa.array(time // 10**6, pa.timestamp("s")).cast(pa.string())
    if (fraction := time % 10**6).any():
        text = pc.if_else(fraction != 0, pa.array(time, pa.timestamp("us")).cast(pa.string()), text)
    text = pc.binary_replace_slice(text, 10, 11, "T")
    text = pc.binary_join_element_wise(text, "Z", "")
    return pc.if_else(column.is_null(), "", text) if column.null_count else text


def _cell(text: str) -> str:
    """Text that a spreadsheet would run as a formula gets a leading ', as does a leading '."""
    if text.startswith(("\t", "\r", "\n", "'")) or text.lstrip().startswith(("=", "+", "-", "@")):
        text = "'" + text
    if any(mark in text for mark in ',;"\t\r\n'):
        return '"' + text.replace('"', '""') + '"'
    return text
