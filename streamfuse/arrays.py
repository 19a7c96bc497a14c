"""Operations on structured arrays and on short arrays, where numpy's own are slow."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from streamfuse.readings import Floats, Ints, Mask, Rows

_Columns = TypeVar("_Columns", bound=NamedTuple)

MAD = 1.4826  # a Gaussian's standard deviation over its median absolute deviation
_SHORT = 1 << 14  # bytes


def join(*parts: Rows) -> Rows:
    """Concatenate as bytes: numpy would compare and copy the records field by field."""
    filled = [part for part in parts if len(part)]
    if len(filled) < 2:
        return filled[0] if filled else parts[0]
    return copied(*filled)


def copied(*parts: Rows) -> Rows:
    """As `join`, but never a view, which would keep a larger array in memory."""
    dtype = parts[0].dtype
    for part in parts:
        if part.dtype is not dtype:
            dtype = max(dtype, part.dtype, key=lambda each: (each.itemsize, len(each.names or ())))
    return np.frombuffer(bytearray().join([_raw(recast(each, dtype)) for each in parts]), dtype)


def _raw(rows: Rows) -> bytes | memoryview:
    """A short table is copied sooner than it is viewed."""
    if rows.nbytes < _SHORT or not rows.flags.c_contiguous:
        return rows.tobytes()
    return rows.view(np.uint8).data


def recast(rows: Rows, dtype: "np.dtype[Any]") -> Rows:
    """The same rows in a table with another number of covariates. Any new ones are missing."""
    if rows.dtype is dtype or rows.dtype == dtype:
        return rows
    found = np.zeros(len(rows), dtype)
    for name in dtype.names or ():
        if name.startswith("covariate"):
            found[name] = np.nan
        if name in (rows.dtype.names or ()):
            shared = min(found[name].shape[-1], rows[name].shape[-1])
            found[name][..., :shared] = rows[name][..., :shared]
    return found


def join_columns(parts: Sequence[_Columns]) -> _Columns:
    """Named tuples of columns, one after the other."""
    if len(parts) == 1:
        return parts[0]
    return parts[0]._make(
        join(*column) if column[0].dtype.names else np.concatenate(column)
        for column in zip(*parts, strict=True)
    )


class RowBuffer:
    """Rows that are appended to often, in time that does not grow with their number."""

    def __init__(self, rows: Rows) -> None:
        self.dtype, self.data = rows.dtype, bytearray(_raw(rows))

    def __len__(self) -> int:
        return len(self.data) // int(self.dtype.itemsize)

    def append(self, rows: Rows) -> None:
        """Add rows with as many covariates, or fewer."""
        self.data += _raw(recast(rows, self.dtype))

    def rows(self) -> Rows:
        """A view, which must be let go before the next `append`."""
        return np.frombuffer(self.data, self.dtype)


def median(values: Floats) -> float:
    """Of some numbers, at a tenth of the cost of numpy's own on a few."""
    ranked = values.flatten()
    ranked.sort()
    return float(ranked.item((len(ranked) - 1) // 2) + ranked.item(len(ranked) // 2)) / 2


def starts(keys: Ints | Floats) -> Mask:
    """Where each run of equal keys begins."""
    first = np.empty(len(keys), bool)
    first[:1] = True
    np.not_equal(keys[1:], keys[:-1], out=first[1:])
    return first
