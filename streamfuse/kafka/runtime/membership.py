"""Membership of the consumer group, whose assignment says which shards this process owns.

The group shares out the state topic's partitions. They stand for shards, and are not read here.
A thread of its own polls, so a long computation costs no membership. A revoked partition is given
up at once: what its shards had not committed is done again by the next owner.
"""

import logging
import threading
from collections.abc import Mapping
from itertools import count
from typing import Any, Self

from confluent_kafka import OFFSET_END, Consumer, KafkaError, KafkaException, TopicPartition

from streamfuse.kafka.client import settings
from streamfuse.kafka.client.clients import Unavailable
from streamfuse.kafka.client.cluster import Cluster

_log = logging.getLogger(__name__)
_POLL_SECONDS = 0.2  # how long `close` may wait for the thread

# By state partition, its grant: a number that is new each time it is assigned.
Assignment = Mapping[int, int]


class GroupMember:
    """Joins the group on entry, and leaves it on exit."""

    def __init__(self, cluster: Cluster, topic: str) -> None:
        self._cluster = cluster
        self._topic = topic
        # The assignment and the generation that granted them; replaced whole, at each rebalance.
        self._current: tuple[Assignment | None, Any] = None, None
        self._held: dict[int, int] = {}  # the polling thread's own
        self._grants = count()
        self._error: KafkaError | None = None
        self._closing = threading.Event()
        self._consumer = cluster.make(Consumer, settings.member(cluster.config))
        self._thread = threading.Thread(target=self._poll, name="group", daemon=True)

    def __enter__(self) -> Self:
        self._consumer.subscribe([self._topic], self._assigned, self._revoked, self._lost)
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.set()
        self._thread.join()
        self._consumer.close()

    @property
    def broken(self) -> bool:
        """Whether this member can never rejoin."""
        return not self._thread.is_alive()

    def assignment(self) -> Assignment | None:
        """What we own, or None while we are not a member. Raises what the group reported."""
        error, self._error = self._error, None
        if error:
            raise self._cluster.explain(error, f"join the group {self._cluster.config.name}")
        if self.broken:
            raise Unavailable("the group's consumer has failed")
        return self._current[0]

    def group_metadata(self, assignment: Assignment) -> Any:
        """With this, the broker accepts a commit only while we hold `assignment`."""
        held, metadata = self._current
        if held is None or not assignment.items() <= held.items():
            raise Unavailable("the group has moved this process's work to another")
        return metadata

    def _publish(self) -> None:
        # The broker checks nothing if the member id is empty, as it is once we are dropped.
        # We get no new id before `_lost` has run, so it is safe to look second.
        metadata = self._consumer.consumer_group_metadata()
        self._current = (dict(self._held) if self._consumer.memberid() else None), metadata

    def _poll(self) -> None:
        while not self._closing.is_set():
            try:
                message = self._consumer.poll(_POLL_SECONDS)
                error = None if message is None else message.error()
            except KafkaException as exception:
                error = exception.args[0]
            if error:
                self._error = error
                if error.fatal() or error.code() == KafkaError._FATAL:
                    return

    def _assigned(self, consumer: Consumer, partitions: list[TopicPartition]) -> None:
        for partition in partitions:
            partition.offset = OFFSET_END
        consumer.incremental_assign(partitions)
        consumer.pause(partitions)
        granted = {partition.partition: next(self._grants) for partition in partitions}
        self._held |= granted
        self._publish()

    def _revoked(self, _: Consumer, partitions: list[TopicPartition]) -> None:
        for partition in partitions:
            self._held.pop(partition.partition, None)
        self._publish()

    def _lost(self, *_: object) -> None:
        self._held.clear()
        self._current = None, None
        _log.warning("The group has dropped this process, which will join it again")
