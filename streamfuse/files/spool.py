"""Keeps a record on disk, so that memory does not grow with its length."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from functools import lru_cache
from pathlib import Path

import numpy as np
import pyarrow as pa

from streamfuse.arrays import join, recast
from streamfuse.readings import Rows, reading_dtype

_CHUNK = 100_000  # rows that are sorted, merged and handed on at a time
_LEAST_SHARE = 256  # rows of each run in a merge, however many runs there are


def _by_time(rows: Rows) -> Rows:
    time = np.ascontiguousarray(rows["time"])
    return rows if (time[1:] >= time[:-1]).all() else rows.take(np.argsort(time, kind="stable"))


class Spool:
    """Readings in any order in, and by time out. A sorted record is one run, and needs no merge."""

    def __init__(self, path: Path, covariates: int = 0) -> None:
        self._path = path
        self._pending: list[Rows] = []
        self._dtype = reading_dtype(covariates)
        self._runs: list[list[int]] = []  # the first row of each, and the one after its last
        self._stored = self._latest = self.count = 0

    def add(self, rows: Rows) -> None:
        """Take more readings."""
        self._pending.append(rows)
        self.count += len(rows)
        if self.count - self._stored >= _CHUNK:
            self._store()

    def _store(self) -> None:
        if self.count == self._stored:
            return
        rows = _by_time(recast(join(*self._pending), self._dtype))
        with self._path.open("ab") as file:
            file.write(rows.view(np.uint8).data)
        if self._runs and rows["time"][0] >= self._latest:
            self._runs[-1][1] = self.count
        else:
            self._runs.append([self._stored, self.count])
        self._pending, self._stored, self._latest = [], self.count, rows["time"][-1]

    def sorted(self) -> Iterator[Rows]:
        """Everything added so far."""
        self._store()
        merged: list[Rows] = []
        for rows in self._merge():
            merged.append(rows)
            if sum(map(len, merged)) >= _CHUNK // 2:
                yield join(*merged)
                merged = []
        if merged:
            yield join(*merged)

    def _merge(self) -> Iterator[Rows]:
        runs = [(self._load(start, start + 1)["time"][0], start, end) for start, end in self._runs]
        while runs:
            # Runs that begin after the earliest one's next chunk take no part in this round.
            _, start, end = min(runs)
            stop = min(end, start + _CHUNK)
            horizon = self._load(stop - 1, stop)["time"][0]
            active = [run for run in runs if run[0] <= horizon]
            runs = [run for run in runs if run[0] > horizon]
            share = max(_CHUNK // len(active), _LEAST_SHARE)
            # One row more than the share, to know where each run goes on.
            loaded = [self._load(start, min(end, start + share + 1)) for _, start, end in active]
            horizon = min([horizon, *(rows["time"][-2] for rows in loaded if len(rows) > share)])
            parts = []
            for rows, (_, start, end) in zip(loaded, active, strict=True):
                taken = int(np.searchsorted(rows["time"][:share], horizon, "right"))
                parts.append(rows[:taken])
                if start + taken < end:
                    runs.append((rows["time"][taken], start + taken, end))
            yield _by_time(join(*parts))

    def _load(self, start: int, end: int) -> Rows:
        return np.fromfile(
            self._path, self._dtype, end - start, offset=start * self._dtype.itemsize
        )


class Originals:
    """The rows as they were written, compressed, for readings that are rejected later."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._starts: list[int] = []  # the position of each chunk's first row
        self._chunks: list[tuple[str, range | None, int, int, int]] = []
        self._end = self.count = 0
        self._chunk = lru_cache(maxsize=4)(self._load)

    def add(self, name: str, lines: Sequence[int], text: bytes) -> int:
        """Keep a chunk of rows, one to a line of `text`. Returns the first one's position."""
        regular = lines if isinstance(lines, range) else None
        data = text if regular is not None else np.array(lines, np.int64).tobytes() + text
        with self._path.open("ab") as file:
            stored = file.write(pa.compress(data, "lz4_raw"))
        self._starts.append(self.count)
        self._chunks.append((name, regular, self._end, stored, len(data)))
        self._end, self.count = self._end + stored, self.count + len(lines)
        return self._starts[-1]

    def describe(self, position: int) -> tuple[str, bytes]:
        """A row's origin and bytes."""
        number = bisect_right(self._starts, position) - 1
        lines, rows = self._chunk(number)
        index = position - self._starts[number]
        return f"{self._chunks[number][0]}:{lines[index]}", b"".join(rows[index : index + 1])

    def _load(self, number: int) -> tuple[Sequence[int], list[bytes]]:
        _, regular, offset, stored, size = self._chunks[number]
        packed = np.fromfile(self._path, np.uint8, stored, offset=offset)
        data = pa.decompress(packed, size, "lz4_raw", asbytes=True) if size else b""
        if regular is not None:
            return regular, data.split(b"\n")
        count = [*self._starts, self.count][number + 1] - self._starts[number]
        return np.frombuffer(data, np.int64, count).tolist(), data[8 * count :].split(b"\n")
