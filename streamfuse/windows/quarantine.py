"""Readings whose times are in doubt, with what is needed to reject them later."""

from collections.abc import Callable
from typing import NamedTuple

import msgspec
import numpy as np

from streamfuse.arrays import join
from streamfuse.readings import READING, Ints, Origin, Rows


class Sender(NamedTuple):
    """Looks up what a reading does not carry. Valid during one push."""

    origin: Callable[[np.void], Origin]
    arrival: Callable[[int], int]  # by position: its Kafka timestamp or the wall clock, or END


class Quarantine(msgspec.Struct):
    """In the order of their source."""

    rows: Rows = msgspec.field(default_factory=lambda: np.empty(0, READING))
    origins: list[Origin] = []
    arrivals: list[int] = []

    def __len__(self) -> int:
        return len(self.origins)


class Pending:
    """A quarantine and the readings after it, while they are judged."""

    def __init__(self, held: Quarantine, rows: Rows, sender: Sender | None) -> None:
        self.rows = join(held.rows, rows)
        self._ids, self._held, self._sender = np.arange(len(self.rows)), held, sender

    def origin(self, index: int) -> Origin:
        """Of one of `rows`."""
        if self._sender and self._ids[index] >= len(self._held):
            return self._sender.origin(self.rows[index])
        return self._held.origins[int(self._ids[index])]

    def arrival(self, index: int) -> int:
        """Of one of `rows`."""
        if self._sender and self._ids[index] >= len(self._held):
            return self._sender.arrival(self.rows["position"].item(index))
        return self._held.arrivals[int(self._ids[index])]

    def keep(self, which: Ints | slice) -> None:
        """Drop the other rows, which have been judged."""
        self.rows, self._ids = self.rows[which], self._ids[which]

    def left(self) -> Quarantine:
        """Those that are still undecided."""
        old = self._ids[self._ids < len(self._held)].tolist()
        new = range(len(old), len(self.rows))
        return Quarantine(
            self.rows.copy(),
            [*(self._held.origins[index] for index in old), *map(self.origin, new)],
            [*(self._held.arrivals[index] for index in old), *map(self.arrival, new)],
        )
