"""Chooses a shard's next barrier so that no reading in a producer's open transaction is passed.

Such a reading has been written but cannot be read yet, so the barrier stays put until the
transactions that are open have ended. By then a busy producer has begun the next, and waiting for
that one too would never end. So the barrier then goes to one of two places:

- The stable ends, if all that is open began since the last look. They split no transaction, so
  one producer can keep several topics in step.
- Otherwise, as when producers' transactions overlap, where the logs ended when the wait began.

A commit's markers reach its partitions one by one, and seconds apart when a leader has moved. So if
a transaction has ended on one partition, what is open on another may be the rest of it. That is
waited for too, briefly, unless it grows: a producer cannot write while its markers are due.
"""

import logging
from collections.abc import Iterable
from typing import NamedTuple

from streamfuse.kafka.client.cluster import Offsets, Partition

_log = logging.getLogger(__name__)

# Seconds. By default a broker aborts a transaction after 60, and looks for such every 10.
LONGEST_WAIT = 90.0
MARKER_WAIT = 5.0


class Ends(NamedTuple):
    """One look at the partitions."""

    written: Offsets  # where each log ends
    stable: Offsets  # where its first open transaction begins; read after `written`


class _Wait(NamedTuple):
    since: float
    first: Ends  # the wait's first look
    last: Offsets  # what had been written at its latest
    deferred: Offsets | None = None  # the barrier to take if no marker turns out to be due


class OpenTransactions:
    """Reads no clock and calls no broker."""

    def __init__(self, sources: Iterable[Partition]) -> None:
        self._sources = list(sources)
        self._wait: _Wait | None = None
        self._overdue: Offsets = {}  # where the transactions begin that are not waited for

    @property
    def awaited(self) -> bool:
        """Whether the last look gave no barrier."""
        return self._wait is not None

    def barrier(self, ends: Ends, now: float) -> Offsets | None:
        """The next barrier, or None if it must wait."""
        wait, self._wait = self._wait or _Wait(now, ends, ends.written), None
        first, open_ = wait.first.written, self._open(ends.written, ends)
        if not (still_open := self._open(first, ends)):
            barrier = ends.stable
            if self._open(wait.last, ends):
                barrier = {s: min(first[s], ends.stable[s]) for s in self._sources}
            settled = (s for s in self._sources if s not in open_)
            moved = any(ends.stable[s] > wait.first.stable[s] for s in settled)
            if open_ and moved and not wait.deferred:
                self._wait = _Wait(now, ends, ends.written, deferred=barrier)
                return None
            return barrier
        grown = any(ends.written[s] > first[s] for s in open_)
        if wait.deferred and (grown or now - wait.since >= MARKER_WAIT):
            return wait.deferred
        if now - wait.since < LONGEST_WAIT:
            self._wait = wait._replace(last=ends.written)
            return None
        _log.warning(
            "Going on without a producer's transaction on %s, which has been open for %.0f s. "
            "Its readings may be late: commit more often, or raise `grace`",
            ", ".join(map(str, still_open)),
            now - wait.since,
        )
        self._overdue |= {source: ends.stable[source] for source in still_open}
        return ends.stable

    def _open(self, written: Offsets, ends: Ends) -> list[Partition]:
        """The sources on which some of what had been written is still in a transaction."""
        return [
            source
            for source in self._sources
            if written[source] > ends.stable[source] != self._overdue.get(source)
        ]
