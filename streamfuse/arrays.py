"""Operations on structured arrays and on segments of arrays, where numpy's own are slow."""

from collections.abc import Iterable, Sequence, Sized
from itertools import accumulate
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from streamfuse.readings import Floats, Ints, Mask, Rows

_Columns = TypeVar("_Columns", bound=NamedTuple)

MAD = 1.4826  # a Gaussian's standard deviation over its median absolute deviation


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
    return np.frombuffer(bytearray().join([recast(each, dtype).tobytes() for each in parts]), dtype)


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


class Segments:
    """The rows of several owners, such as units, one owner's after the other's."""

    def __init__(self, counts: list[int]) -> None:
        edges = [0, *accumulate(counts)]
        self.slices = list(map(slice, edges, edges[1:]))
        self.counts, self.firsts = np.array(counts, np.int64), np.array(edges[:-1], np.int64)

    @classmethod
    def of(cls, parts: Iterable[Sized]) -> Self:
        """For these parts, once they are joined."""
        return cls(list(map(len, parts)))

    @classmethod
    def by(cls, keys: Ints) -> tuple[Self, list[int]]:
        """One for each of the sorted keys, which are small numbers; and those keys."""
        counts = np.bincount(keys)
        present = counts.nonzero()[0]
        return cls(counts[present].tolist()), present.tolist()

    def among(self, owners: Ints) -> "Segments":
        """The same owners' segments in other rows, given each row's owner."""
        return Segments(np.bincount(owners, minlength=len(self.slices)).tolist())

    def owners(self) -> Ints:
        """Each row's."""
        return np.arange(len(self.slices)).repeat(self.counts)

    def spread(self, values: Sequence[Any] | Rows) -> Rows:
        """For each row, its owner's value."""
        return np.asarray(values).repeat(self.counts, 0)

    def columns(self, table: Sequence[Sequence[float]]) -> list[Floats]:
        """`spread` of each column of a table that has a row for each owner."""
        spread = np.array(table, float).T.repeat(self.counts, 1)
        return [spread[index] for index in range(len(spread))]  # unpacking an array is slow

    def split(self, column: Rows) -> list[Rows]:
        """Each owner's rows, as a view."""
        return list(map(column.__getitem__, self.slices))


class RowBuffer:
    """Rows that are appended to often, in time that does not grow with their number."""

    def __init__(self, rows: Rows) -> None:
        self.dtype, self.data = rows.dtype, bytearray(rows.tobytes())

    def __len__(self) -> int:
        return len(self.data) // int(self.dtype.itemsize)

    def append(self, rows: Rows) -> None:
        """Add rows with as many covariates, or fewer."""
        self.data += recast(rows, self.dtype).tobytes()

    def rows(self) -> Rows:
        """A view, which must be let go before the next `append`."""
        return np.frombuffer(self.data, self.dtype)


def means_of_given(values: Floats, weights: Floats | float, first: Ints) -> Floats:
    """The weighted mean of the rows from each of `first` on, without NaNs; NaN if all are."""
    given = ~np.isnan(values)
    totals = np.add.reduceat(weights * given, first)
    sums = np.add.reduceat(weights * np.where(given, values, 0), first)
    return np.asarray(sums / np.where(totals > 0, totals, np.nan))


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
