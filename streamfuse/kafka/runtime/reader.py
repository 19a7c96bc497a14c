"""Fetches the input partitions into the shards' queues, and pauses those that run ahead."""

from collections.abc import Iterable, Iterator
from itertools import accumulate, groupby, pairwise

from confluent_kafka import Consumer, KafkaError, Message, TopicPartition

from streamfuse.kafka.client import settings
from streamfuse.kafka.client.cluster import Cluster, Offsets, Partition, receive, where
from streamfuse.kafka.runtime.inbox import BATCH, Inbox, Queue, offset_of
from streamfuse.kafka.runtime.open_transactions import Ends

_BARRIER_READS = 3  # at most, since the ends of a busy topic never stand still
_HELD_BYTES = 32 << 20  # for all queues together, beside what librdkafka has fetched


class OutOfRange(Exception):
    """An offset that was to be read is no longer in its partition."""


class Reader:
    """Serves one set of inboxes. Several may read the same partition, each at its own offset."""

    def __init__(self, cluster: Cluster, inboxes: Iterable[Inbox]) -> None:
        self._cluster = cluster
        self.queues: dict[Partition, list[Queue]] = {}
        for inbox in inboxes:
            for source, queue in inbox.queues.items():
                self.queues.setdefault(source, []).append(queue)
        self._share = _HELD_BYTES // max(1, len(self.queues))
        self._fetching: set[Partition] = set()
        self._ends: Offsets = {}
        self._consumer = cluster.make(Consumer, settings.reader(cluster.config))

    def close(self) -> None:
        """Stop fetching."""
        self._consumer.close()

    def fetch(self, timeout: float) -> None:
        """Fill the queues, waiting up to `timeout` for a first message."""
        self._throttle()
        messages = receive(self._consumer, BATCH, timeout)
        errors = map(id, map(Message.error, messages))  # an error cannot be compared with None
        topics, numbers = map(Message.topic, messages), map(Message.partition, messages)
        edges = {0, *_run_ends(topics), *_run_ends(numbers), *_run_ends(errors)}
        for start, stop in pairwise(sorted(edges)):
            self._route(where(messages[start])[0], messages[start:stop])

    def pass_markers(self) -> None:
        """Move past transactions' markers and aborted messages, which are never delivered."""
        owed = [TopicPartition(*source) for source in self._owed() if source in self._fetching]
        for found in self._consumer.position(owed) if owed else ():
            for queue in self.queues[Partition(found.topic, found.partition)]:
                queue.receive([], found.offset)

    def starved(self) -> bool:
        """Whether all that is still to be fetched below the barriers is in paused partitions."""
        owed = self._owed()
        return bool(owed) and self._fetching.isdisjoint(owed)

    def ends(self) -> Ends:
        """Read again if they moved, lest a transaction be written and half committed meanwhile."""
        for _ in range(_BARRIER_READS):
            written = self._cluster.ends(self.queues, stable=False)
            before, self._ends = self._ends, self._cluster.ends(self.queues)
            if self._ends == before:
                break
        return Ends(written, self._ends)

    def _owed(self) -> list[Partition]:
        return [
            source
            for source, queues in self.queues.items()
            if any(queue.received < queue.barrier for queue in queues)
        ]

    def _route(self, source: Partition, run: list[Message]) -> None:
        error = run[0].error()
        if error is None:
            for queue in self.queues[source]:
                queue.receive(run, offset_of(run[-1]) + 1)
        elif error.code() == KafkaError._PARTITION_EOF:
            for queue in self.queues[source]:
                queue.receive([], offset_of(run[-1]))
        elif error.code() in (KafkaError._AUTO_OFFSET_RESET, KafkaError._LOG_TRUNCATION):
            raise OutOfRange
        else:
            raise self._cluster.explain(error, f"read {source}")

    def _throttle(self) -> None:
        # Pausing is unassigning, so that fetching always resumes at an offset that we name, and
        # no pause can outlive this reader. It discards what was prefetched: hence the hysteresis.
        pause, resume = [], []
        for source, queues in self.queues.items():
            held = max(queue.bytes for queue in queues)
            if source in self._fetching and held > self._share:
                pause.append(TopicPartition(*source))
                self._fetching.remove(source)
            elif source not in self._fetching and held <= self._share // 2:
                resume.append(TopicPartition(*source, min(queue.received for queue in queues)))
                self._fetching.add(source)
        if pause:
            self._consumer.incremental_unassign(pause)
        if resume:
            self._consumer.incremental_assign(resume)


def _run_ends(column: Iterable[object]) -> Iterator[int]:
    """Where each run of equal values ends."""
    return accumulate(len(list(run)) for _, run in groupby(column))
