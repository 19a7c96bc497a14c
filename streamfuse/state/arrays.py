"""Arrays as they are stored: a spelling of the dtype, the shape, and the bytes.

A plain dtype is spelt as numpy does, like `<f8`. A table's is its name in schema.TABLES, the size
of a row, and `NAME:DTYPE:OFFSET` for each column.
"""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamfuse.arrays import RowBuffer
from streamfuse.state.schema import TABLES

_PLAIN = ("<f8", "<f4", "<u4", "<i8")  # numbers only, so that no stored dtype can hold objects
_COLUMNS = (*_PLAIN, "<i4", "<i2", "|b1")


def encode(value: Any) -> object:
    """A numpy array, scalar or RowBuffer as what MessagePack can hold."""
    if isinstance(value, np.generic):
        return value.item()
    array = value.rows() if isinstance(value, RowBuffer) else value
    return _spell(array.dtype), array.shape, array.tobytes()


def decode(kind: type, stored: Any) -> object:
    """What `encode` stored. A table gets today's columns. Raises ValueError or KeyError."""
    spelling, shape, data = stored
    array = np.frombuffer(bytearray(data), _parse(spelling)).reshape(shape)
    table = TABLES.get(spelling.partition(" ")[0])
    if table is None or table.dtype == array.dtype:
        found: NDArray[Any] = array
    else:
        found = np.zeros(shape, table.dtype)
        for name in table.dtype.names or ():
            if name in (array.dtype.names or ()):
                found[name] = array[name]
            elif name in table.unknown:
                found[name] = np.nan
    return RowBuffer(found) if kind is RowBuffer else found


@cache
def _spell(dtype: "np.dtype[Any]") -> str:
    if dtype.fields is None:
        return dtype.str
    (name,) = (name for name, table in TABLES.items() if table.dtype == dtype)
    columns = (f"{key}:{kind.str}:{offset}" for key, (kind, offset, *_) in dtype.fields.items())
    return " ".join((name, str(dtype.itemsize), *columns))


@cache
def _parse(spelling: str) -> "np.dtype[Any]":
    if spelling in _PLAIN:
        return np.dtype(spelling)
    table, size, *columns = spelling.split()
    names, formats, offsets = zip(*(column.split(":") for column in columns), strict=True)
    if table not in TABLES or not set(formats) <= set(_COLUMNS):
        raise ValueError(f"unknown dtype {spelling!r}")
    return np.dtype(
        {"names": names, "formats": formats, "offsets": [*map(int, offsets)], "itemsize": int(size)}
    )
