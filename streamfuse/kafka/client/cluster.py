"""The offsets of partitions, and small reads and writes. Every wait can be interrupted."""

import time
from collections.abc import Collection, Iterator, Mapping
from concurrent.futures import Future
from functools import cached_property
from typing import Any, NamedTuple, Self

from confluent_kafka import (
    TIMESTAMP_NOT_AVAILABLE,
    Consumer,
    IsolationLevel,
    KafkaError,
    KafkaException,
    Message,
    Producer,
    TopicPartition,
)

from streamfuse.kafka.client import settings
from streamfuse.kafka.client.admin import ADMIN, REQUEST_TIMEOUT, SLICE, SLOW, Admin
from streamfuse.kafka.client.clients import Unavailable

_SCAN_BATCH = 1000  # messages between two calls of `on_wait`


class Partition(NamedTuple):
    """Its text is the name by which the engine knows a source."""

    topic: str
    number: int

    def __str__(self) -> str:
        return f"{self.topic}[{self.number}]"


Offsets = dict[Partition, int]


class Cluster(Admin):
    """Use it as a context manager."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if "_scanner" in vars(self):
            self._scanner.close()
        self.close()

    def poll(self, waiting: str = "") -> None:
        """Serve the logs and errors of the connections. Raises Refused."""
        if "_producer" in vars(self):
            self._producer.poll(0)
        super().poll(waiting)

    def starts(self, partitions: Collection[Partition]) -> Offsets:
        """The first offsets that have not expired."""
        return self._offsets(
            partitions, ADMIN.OffsetSpec.earliest(), IsolationLevel.READ_UNCOMMITTED
        )

    def ends(self, partitions: Collection[Partition], *, stable: bool = True) -> Offsets:
        """Where the first open transaction begins, or without `stable` where the log ends."""
        level = IsolationLevel.READ_COMMITTED if stable else IsolationLevel.READ_UNCOMMITTED
        return self._offsets(partitions, ADMIN.OffsetSpec.latest(), level)

    def committed(self, partitions: Collection[Partition]) -> list[TopicPartition]:
        """The group's offsets, with their metadata."""
        doing, request = "read the group's offsets", [TopicPartition(*p) for p in partitions]

        def read() -> list[TopicPartition]:
            try:
                found = self._scanner.committed(request, REQUEST_TIMEOUT)
            except KafkaException as error:
                raise self.explain(error.args[0], doing) from None
            for each in found:
                if each.error:  # or it would pass for having no offset
                    raise self.explain(each.error, doing)
            return found

        return self._ask_coordinator(read)

    def settled_ends(self, partitions: Collection[Partition]) -> Offsets:
        """The ends, once each transaction that is open now has been committed or aborted."""
        written = self.ends(partitions, stable=False)
        while True:
            ends = self.ends(partitions)
            if all(ends[partition] >= end for partition, end in written.items()):
                return ends
            time.sleep(SLICE)
            self.poll()

    def scan(self, starts: Offsets, ends: Offsets) -> Iterator[Message]:
        """The committed messages from `starts` to just before `ends`."""
        left = {p: end for p, end in ends.items() if starts[p] < end}
        if not left:
            return
        self._scanner.assign([TopicPartition(*p, starts[p]) for p in left])
        try:
            heard = time.monotonic()
            while left:
                self.poll()
                for message in receive(self._scanner, _SCAN_BATCH, SLICE):
                    heard = time.monotonic()
                    yield from self._scanned(message, left)
                if time.monotonic() - heard > REQUEST_TIMEOUT:
                    raise Unavailable(f"could not read {next(iter(left))}: Kafka does not answer")
        finally:
            self._scanner.unassign()

    def latest(
        self, partitions: Collection[Partition], count: int, floor: Mapping[Partition, int] = {}
    ) -> Iterator[Message]:
        """The committed messages among the last `count` of each, less those below `floor`."""
        firsts, ends = self.starts(partitions), self.ends(partitions)
        starts = {p: max(firsts[p], ends[p] - count, floor.get(p, 0)) for p in partitions}
        return self.scan(starts, ends)

    def append(self, partition: Partition, key: bytes, value: bytes) -> None:
        """Write one message outside any transaction, and wait until it is safe."""
        done: Future[None] = Future()

        def delivered(error: KafkaError | None, _: Message) -> None:
            done.set_exception(KafkaException(error)) if error else done.set_result(None)

        self._producer.produce(partition.topic, value, key, partition.number, on_delivery=delivered)
        self._producer.flush(SLICE)
        self.result(done, f"write to {partition.topic}")

    @cached_property
    def _scanner(self) -> Consumer:
        return self.make(Consumer, settings.reader(self.config, wait_ms=10))

    @cached_property
    def _producer(self) -> Producer:
        return self.make(Producer, settings.producer(self.config))

    def _scanned(self, message: Message, left: Offsets) -> Iterator[Message]:
        # The last offset may hold a marker, an aborted message or nothing at all. Then the
        # end of the partition, or a message beyond, tells that all has been read.
        partition, offset = where(message)
        error = message.error()
        if error and error.code() == KafkaError.GROUP_AUTHORIZATION_FAILED:
            return  # librdkafka looks the group up, though reading does not need it
        if error and error.code() != KafkaError._PARTITION_EOF:
            raise self.explain(error, f"read {partition}")
        if partition in left:
            if not error and offset < left[partition]:
                yield message
            if offset + (not error) >= left[partition]:
                del left[partition]

    def _offsets(self, partitions: Collection[Partition], spec: Any, level: Any) -> Offsets:
        request = {TopicPartition(*partition): spec for partition in partitions}
        began = time.monotonic()
        while request:
            futures = self.admin.list_offsets(
                request, isolation_level=level, request_timeout=REQUEST_TIMEOUT
            )
            try:
                return {
                    Partition(p.topic, p.partition): self.result(
                        future, f"get the offsets of {p.topic}"
                    ).offset
                    for p, future in futures.items()
                }
            except Unavailable as error:  # as while a leader moves
                waited = time.monotonic() - began
                self.refresh_metadata({partition.topic for partition in partitions})
                if waited > REQUEST_TIMEOUT:
                    raise
                self.poll(str(error) if waited > SLOW else "")
                time.sleep(SLICE)
        return {}


def where(message: Message) -> tuple[Partition, int]:
    """A message's partition and offset."""
    return Partition(message.topic() or "", message.partition() or 0), message.offset() or 0


def timestamp_of(message: Message) -> int | None:
    """In milliseconds, if it has one."""
    kind, milliseconds = message.timestamp()
    return None if kind == TIMESTAMP_NOT_AVAILABLE or milliseconds < 0 else milliseconds


def receive(consumer: Consumer, most: int, timeout: float) -> list[Message]:
    """What has arrived, waiting only for the first: `consume` would wait to fill its batch."""
    messages = consumer.consume(most, 0)
    if not messages and timeout > 0 and (first := consumer.poll(timeout)) is not None:
        return [first, *consumer.consume(most, 0)]
    return messages
