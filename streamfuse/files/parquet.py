"""Reads Parquet files. A row's number stands in for its line."""

from collections.abc import Iterator
from pathlib import Path
from uuid import UUID

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from streamfuse.errors import StreamfuseError
from streamfuse.files.chunk import Chunk
from streamfuse.files.survey import lacking, match_names, one_each, served
from streamfuse.files.typed import BATCH, read_typed
from streamfuse.formats.rules import Rules


def read_parquet(path: Path, rules: Rules) -> Iterator[Chunk]:
    """Reads only the columns that the rules name."""
    try:
        with pyarrow.parquet.ParquetFile(
            path, buffer_size=1 << 20, pre_buffer=False, page_checksum_verification=True
        ) as file:
            yield from _chunks(file, rules)
    except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
        raise StreamfuseError(f"it is not readable Parquet ({error})") from None


def _chunks(file: pyarrow.parquet.ParquetFile, rules: Rules) -> Iterator[Chunk]:
    schema = flat(file.schema_arrow.empty_table()).schema
    names = schema.names
    places = one_each(match_names(rules.fields, names))
    wanted = {field: names[at] for field, at in places.items() if at < len(names)}
    for field in rules.harmless_fields & wanted.keys():
        if pa.types.is_nested(schema.field(wanted[field]).type):
            del wanted[field]
    if not served(rules, wanted):
        raise lacking(rules, names)
    for rule in served(rules, wanted):
        for field in rule.time if rule.time[1:] or rule.clock.format == "auto" else ():
            if pa.types.is_duration(kind := schema.field(wanted[field]).type):
                raise StreamfuseError(
                    f"the column {wanted[field]!r} holds {kind}, which is no time: add it to its "
                    "date or its start, and save that"
                )
    days = {rule.time[0] for rule in rules.rules if rule.time[1:]}
    first = 1
    for batch in file.iter_batches(BATCH, columns=list({*wanted.values()}), use_threads=False):
        table = flat(pa.table(batch))
        columns = {
            field: plain(name, _local(table[name]) if field in days else table[name])
            for field, name in wanted.items()
        }
        for field in rules.number_fields & wanted.keys():
            if pa.types.is_float16(table[wanted[field]].type):
                columns[field] = _without_half_fills(columns[field], rules)
        yield read_typed(rules, columns, range(first, first + len(table)), first == 1)
        first += len(table)


def _without_half_fills(column: pa.Array, rules: Rules) -> pa.Array:
    """Half precision rounds a fill value to another number, as -9999 to -10000."""
    with np.errstate(over="ignore"):
        fills = np.array([fill for rule in rules.rules for fill in rule.fills], np.float16)
    return pc.if_else(pc.is_in(column, pa.array(fills.astype(float))), None, column)


def _local(days: pa.ChunkedArray) -> pa.ChunkedArray:
    """Midnight in a zone east of Greenwich falls on the day before in UTC."""
    return pc.local_timestamp(days) if pa.types.is_timestamp(days.type) and days.type.tz else days


def flat(table: pa.Table) -> pa.Table:
    """With a column for each dotted path."""
    while any(pa.types.is_struct(kind) for kind in table.schema.types):
        table = table.flatten()
    return table


def plain(name: str, chunks: pa.ChunkedArray) -> pa.Array:
    """In one of the few types that the rules know. Only text becomes text."""
    column = chunks.combine_chunks()
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if isinstance(column.type, pa.BaseExtensionType):
        if column.type == pa.uuid():
            encoded = column.storage.dictionary_encode()
            names = [str(UUID(bytes=each)) for each in encoded.dictionary.to_pylist()]
            return pa.array(names, pa.string()).take(encoded.indices)
        column = column.storage
    kind, types = column.type, pa.types
    if types.is_nested(kind):
        raise StreamfuseError(f"the column {name!r} holds {kind}: give each reading its own row")
    if types.is_timestamp(kind):
        if kind.unit == "ns":  # floored in UTC, where no hour comes twice
            column = pc.floor_temporal(column.cast(pa.timestamp("ns")), unit="microsecond")
        return column.cast(pa.timestamp("us", kind.tz and "UTC"))
    if types.is_time(kind):
        return column.cast(pa.time64("us"), safe=False)
    if types.is_decimal(kind):
        return column.cast(pa.decimal256(kind.precision, kind.scale))
    if types.is_floating(kind):
        return column.cast(pa.float64())
    if types.is_duration(kind):
        return column.cast(pa.int64())
    if types.is_integer(kind) or types.is_boolean(kind) or types.is_date32(kind):
        return column
    try:
        return column.cast(pa.string())
    except pa.ArrowInvalid:  # bytes that are not text
        return column.cast(pa.binary())
