"""Arrays as they are stored.

A plain array is its dtype as numpy spells it, its shape, and its bytes, or one element's if all are
equal. A table is its name in schema.TABLES, its length, and the bytes of each column by
`NAME:DTYPE`. A column that holds only its default is left out, and so a table costs nothing for the
features that it does not use.
"""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamfuse.arrays import RowBuffer
from streamfuse.compiled import Bytes, Int, OutBytes, local
from streamfuse.readings import COVARIATES
from streamfuse.state.schema import TABLES

_NUMBERS = ("<f8", "<f4", "<i8", "<i4", "<i2", "<u4", "|b1")  # so no stored dtype can hold objects


def encode(value: Any) -> object:
    """A numpy array, scalar or RowBuffer as what MessagePack can hold."""
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, RowBuffer):
        return _table(value.dtype, value.data)
    data = value.tobytes()
    if value.dtype.names is not None:
        return _table(value.dtype, data)
    first = data[: value.itemsize]
    return value.dtype.str, value.shape, first if data == first * value.size else data


@local
def _table(dtype: "np.dtype[Any]", data: Bytes) -> object:
    """From the bytes of its rows."""
    table, columns = _columns(dtype)
    width: Int = dtype.itemsize
    count, stored, gathered = len(data) // width, {}, bytearray(len(data))
    column: OutBytes = gathered
    for key, first, default in columns if count else ():
        offset: Int = first
        size: Int = len(default)
        for row in range(count):
            for byte in range(size):
                column[row * size + byte] = data[row * width + offset + byte]
        if (own := bytes(gathered[: count * size])) != default * int(count):
            stored[key] = own
    return table, count, stored


def decode(kind: object, stored: Any) -> object:
    """What `encode` stored. A table gets today's columns. Raises ValueError or KeyError."""
    spelling, shape, data = stored
    if spelling not in TABLES:
        numbers = _numbers(spelling, data)
        return np.full(shape, numbers[0]) if len(numbers) == 1 else numbers.reshape(shape).copy()
    rows = _blank(spelling, _covariates(spelling, shape, data)).repeat(shape)
    for key, column in data.items():
        name, _, dtype = key.partition(":")
        if name in (rows.dtype.names or ()):
            rows[name] = _numbers(dtype, column).reshape(rows[name].shape)
    return RowBuffer(rows) if kind is RowBuffer else rows


def _covariates(table: str, count: int, columns: dict[str, bytes]) -> int:
    """How many a stored table has, up to the last one that it holds any values of."""
    names = {key.partition(":")[0]: len(data) for key, data in columns.items()}
    if "covariates" in names:
        return names["covariates"] // (_blank(table, 1)["covariates"].nbytes * max(count, 1))
    return max((index + 1 for index, name in enumerate(COVARIATES) if name in names), default=0)


def _numbers(dtype: str, data: bytes) -> NDArray[Any]:
    if dtype not in _NUMBERS:
        raise ValueError(f"unknown dtype {dtype!r}")
    return np.frombuffer(data, dtype)


@cache
def _blank(table: str, covariates: int) -> NDArray[Any]:
    """One row of defaults."""
    row = np.zeros(1, TABLES[table].dtype(covariates))
    for name in {*TABLES[table].unknown} & {*(row.dtype.names or ())}:
        row[name] = np.nan
    return row


@cache
def _columns(dtype: "np.dtype[Any]") -> tuple[str, list[tuple[str, int, bytes]]]:
    """A table's name, and each column's stored key, place in a row, and default."""
    kinds = ((name, count) for count in range(len(COVARIATES) + 1) for name in TABLES)
    table, covariates = next(each for each in kinds if TABLES[each[0]].dtype(each[1]) == dtype)
    blank = _blank(table, covariates)
    places = {name: field[1] for name, field in (dtype.fields or {}).items()}
    return table, [
        (f"{n}:{blank[n].dtype.str}", at, blank[n].tobytes()) for n, at in places.items()
    ]
