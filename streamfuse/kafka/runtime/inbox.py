"""Decides which fetched messages an engine gets next, and which sources are behind.

No broker calls. A barrier is the end offset of each source, taken at one moment. The engine gets
only messages below it, and a source is behind until it has given all of those. So whatever was
written before a message that the engine has seen is either seen too, or known to be coming; and
since the barrier stays put until every source reaches it, a busy source is not behind for ever.
`open_transactions` says where a barrier may go.
"""

from bisect import bisect_left
from collections.abc import Callable, Mapping
from typing import cast

from confluent_kafka import Message

from streamfuse.kafka.client.cluster import Offsets, Partition
from streamfuse.kafka.runtime.open_transactions import Ends, OpenTransactions

BATCH = 20_000  # messages: enough to make the cost of each call negligible
AHEAD = 10_000  # readings that a source may have waiting in the engine, and so in each snapshot
_MESSAGE_BYTES = 400  # what librdkafka and Python add to a value

offset_of = cast(Callable[[Message], int], Message.offset)


def _weight(messages: list[Message]) -> int:
    return sum(map(len, messages)) + _MESSAGE_BYTES * len(messages)


class Queue:
    """The messages of one source that have been fetched and not yet given to the engine."""

    def __init__(self, position: int) -> None:
        self.position = position  # all below has been given
        self.received = position  # all below has been fetched
        self.barrier = position
        self.bytes = 0
        self._held: list[Message] = []

    def receive(self, messages: list[Message], upto: int) -> None:
        """Take consecutive messages, and the news that there is no other below `upto`."""
        fresh = messages[bisect_left(messages, self.received, key=offset_of) :]
        self._held += fresh
        self.bytes += _weight(fresh)
        self.received = max(self.received, upto)
        self.remove([])

    def peek(self) -> list[Message]:
        """The next messages below the barrier."""
        return self._held[: min(BATCH, bisect_left(self._held, self.barrier, key=offset_of))]

    def remove(self, given: list[Message]) -> None:
        """Note that the engine has these, which `peek` returned."""
        del self._held[: len(given)]
        self.bytes = self.bytes - _weight(given) if self._held else 0
        following = offset_of(self._held[0]) if self._held else self.received
        self.position = min(following, self.barrier)


class Inbox:
    """The queues of one shard."""

    def __init__(self, positions: Offsets) -> None:
        self.queues = {source: Queue(position) for source, position in positions.items()}
        self.transactions = OpenTransactions(positions)
        self._lacks_barrier = False

    def start(self, ends: Ends, now: float) -> None:
        """Begin at positions that may lie between barriers: all are behind until the next."""
        self._lacks_barrier = True
        self.look(ends, now)

    def look(self, ends: Ends, now: float) -> None:
        """Move on to these ends, unless a producer's transaction must end first."""
        if (barrier := self.transactions.barrier(ends, now)) is not None:
            self.set_barrier(barrier)

    def set_barrier(self, ends: Offsets) -> None:
        """Move on to a later barrier."""
        self._lacks_barrier = False
        for source, queue in self.queues.items():
            queue.barrier = max(queue.barrier, ends[source])
            queue.remove([])

    def restart(self, source: Partition, position: int) -> None:
        """Drop what was fetched of a source, and go on from another offset."""
        self.queues[source] = Queue(position)
        self.transactions = OpenTransactions(self.queues)

    def behind(self) -> list[Partition]:
        """The sources that have more to give below the barrier."""
        return [s for s, q in self.queues.items() if q.position < q.barrier or self._lacks_barrier]

    def holds_messages(self) -> bool:
        """Whether any has been fetched and not given."""
        return any(queue.bytes for queue in self.queues.values())

    def backlog(self) -> int:
        """The offsets left below the barrier."""
        return sum(queue.barrier - queue.position for queue in self.queues.values())

    def wanted(self, buffered: Mapping[str, int], blocking: Mapping[str, int]) -> list[Partition]:
        """The sources that are behind, less those that have run ahead of one that is awaited.

        The awaited source with the least buffered is always wanted, so there is no deadlock.
        """
        behind = self.behind()
        awaited = [buffered.get(str(s), 0) for s in behind if blocking.get(str(s))]
        if not awaited:
            return behind
        most = max(AHEAD, min(awaited))
        return [source for source in behind if buffered.get(str(source), 0) <= most]
