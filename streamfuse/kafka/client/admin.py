"""Requests about topics and the group. Every wait can be interrupted."""

import logging
import time
from collections.abc import Callable, Collection, Mapping
from concurrent.futures import Future, wait
from contextlib import suppress
from threading import Thread
from typing import Any, TypeVar

from confluent_kafka import (
    KafkaError,
    KafkaException,
    TopicCollection,
)
from confluent_kafka import admin as kafka_admin
from confluent_kafka.cimpl import NewPartitions, NewTopic

from streamfuse.config.service import Config
from streamfuse.errors import ConfigError
from streamfuse.kafka.client import settings
from streamfuse.kafka.client.clients import Clients, Disallowed, Loading, Refused, Unavailable

_T = TypeVar("_T")
_log = logging.getLogger(__name__)
ADMIN: Any = kafka_admin  # whose request classes have no types
REQUEST_TIMEOUT = 10.0  # seconds that one request may take, which covers a leader's election
SLICE = 0.1  # seconds between two calls of `on_wait`
SLOW = 2.0  # seconds after which `on_wait` is told what is awaited
_BETWEEN_REFRESHES = 0.5  # seconds; of the metadata, while a request is unanswered
_LOADING_SECONDS = 60.0  # a new cluster first creates and loads its internal topics
_METADATA_LAG = 5.0  # seconds by which one broker may learn of a change after another
_NO_ID = "A" * 22  # a topic id of zeros, in base64


class Admin(Clients):
    """`on_wait` is called during waits, with the reason for a long one. It may raise to end one."""

    def __init__(
        self,
        config: Config,
        on_wait: Callable[[str], None] = lambda _: None,
        *,
        create: bool = True,
    ) -> None:
        """Without `create`, topics are left to a broker that makes them when they are named."""
        if problem := config.topic_problem():
            raise ConfigError(problem)
        super().__init__(config)
        self._on_wait = on_wait
        self._create = create
        self._shown: dict[str, tuple[int, float]] = {}  # each topic's partitions, and since when
        self.admin = self.make(
            kafka_admin.AdminClient, settings.admin(config, auto_create=not create)
        )

    def close(self) -> None:
        """Destroy the client in a thread of its own, as librdkafka can block for ever on that."""
        thread = Thread(target=self.admin.__exit__, args=(None, None, None), daemon=True)
        thread.start()
        thread.join(SLOW / 2)

    def poll(self, waiting: str = "") -> None:
        """Serve the logs and errors of the connection. Raises Refused."""
        self._on_wait(waiting)
        self.admin.poll(0)
        self.raise_refusal()

    def result(self, future: "Future[Any]", doing: str, *harmless: int) -> Any:
        """The answer to a request, or None if it failed with one of the `harmless` codes."""
        began = refreshed = time.monotonic()
        while not wait([future], SLICE).done:
            now = time.monotonic()
            self.poll(f"waiting for Kafka, to {doing}" if now - began > SLOW else "")
            if now - refreshed > _BETWEEN_REFRESHES:
                self.refresh_metadata([self.config.topic("state")])
                refreshed = time.monotonic()
        error = future.exception()
        if not isinstance(error, KafkaException):
            return future.result()
        if error.args[0].code() in harmless:
            return None
        self.poll()
        raise self.explain(error.args[0], doing)

    def refresh_metadata(self, topics: Collection[str]) -> None:
        """Ask any broker which node is the controller, and which lead these topics.

        An admin client would otherwise go on trying a node that has died, for minutes.
        """
        with suppress(KafkaException):
            for topic in topics:
                self.admin.list_topics(topic, timeout=3 * SLICE)

    def ask(self, send: Callable[[], "Future[Any]"], doing: str, *harmless: int) -> Any:
        """As `result`, but the request is sent again while the cluster is loading."""
        return self._patiently(lambda: self.result(send(), doing, *harmless))

    def describe_group(self, *, rights: bool = False) -> Any:
        """None if it does not exist."""
        group = self.config.name

        def look() -> Any:
            future = self.admin.describe_consumer_groups(
                [group], include_authorized_operations=rights, request_timeout=REQUEST_TIMEOUT
            )[group]
            return self.result(future, f"look up the group {group}", KafkaError.GROUP_ID_NOT_FOUND)

        return self._ask_coordinator(look)

    def describe(self, topics: Collection[str], *, rights: bool = False) -> dict[str, Any]:
        """A future of each topic's description."""
        return self.admin.describe_topics(
            TopicCollection(list(topics)),
            include_authorized_operations=rights,
            request_timeout=REQUEST_TIMEOUT,
        )

    def partition_counts(self, topics: Collection[str]) -> dict[str, int]:
        """Of those topics that exist."""
        if not self._create:  # librdkafka's mock has no controller to describe topics
            named = {
                topic: self.admin.list_topics(topic, REQUEST_TIMEOUT).topics[topic]
                for topic in topics
            }
            return {topic: len(each.partitions) for topic, each in named.items() if not each.error}
        return {topic: len(found.partitions) for topic, found in self._existing(topics).items()}

    def topic_ids(self, topics: Collection[str]) -> dict[str, str]:
        """A topic that is created again gets another. Kafka before 2.8 gives none."""
        found = self._existing(topics).items() if self._create else ()
        return {topic: id_ for topic, each in found if (id_ := str(each.topic_id)) != _NO_ID}

    def create(self, topics: Mapping[str, tuple[int, dict[str, str]]]) -> None:
        """Create the absent topics, each given as (partitions or -1, settings).

        Tuning that the cluster refuses is left out.
        """
        absent = topics.keys() - self.partition_counts(topics).keys()
        for topic in sorted(absent) if self._create else ():
            partitions, wanted = topics[topic]
            try:
                self._create_topic(topic, partitions, wanted)
            except Disallowed:
                allowed = self.allowed_settings(topic, partitions, wanted)
                self._create_topic(topic, partitions, allowed)
                refused = ", ".join(key for key in wanted if key not in allowed)
                _log.warning("Created %s without %s, which the cluster refuses", topic, refused)
        if absent:
            self._until(lambda: len(self.partition_counts(absent)) == len(absent), "new topics")

    def allowed_settings(
        self, topic: str, partitions: int, wanted: dict[str, str]
    ) -> dict[str, str]:
        """Those that a topic could be created with. All but `cleanup.policy` are only tuning."""
        allowed = {key: value for key, value in wanted.items() if key == "cleanup.policy"}
        try:
            self._create_topic(topic, partitions, allowed, trial=True)
        except Disallowed as error:
            how = "".join(f", with {key}={value}" for key, value in allowed.items())
            raise Disallowed(f"{error}. Create it beforehand as the cluster allows{how}") from None
        for key in sorted(wanted.keys() - allowed.keys()):
            with suppress(Disallowed):
                self._create_topic(topic, partitions, allowed | {key: wanted[key]}, trial=True)
                allowed[key] = wanted[key]
        return allowed

    def grow(self, topic: str, count: int, *, trial: bool = False) -> None:
        """Give a topic at least `count` partitions. A trial needs no topic, and changes nothing."""
        if not self._create or self.partition_counts([topic]).get(topic, 1) >= count:
            return
        request = [NewPartitions(topic, count)]
        try:
            self.ask(
                lambda: self.admin.create_partitions(
                    request, validate_only=trial, request_timeout=REQUEST_TIMEOUT
                )[topic],
                f"add partitions to {topic}",
                KafkaError.INVALID_PARTITIONS,
                *[KafkaError.UNKNOWN_TOPIC_OR_PART] * trial,
            )
        except Refused as error:
            raise Refused(
                f"{topic} needs {count} partitions: give it those beforehand, or allow this user "
                f"to add them, which takes the right Alter. It {error}"
            ) from None
        if not trial:
            self._until(lambda: self.partition_counts([topic]).get(topic, 0) >= count, topic)

    def _existing(self, topics: Collection[str]) -> dict[str, Any]:
        def look() -> dict[str, Any]:
            return {
                topic: self.result(
                    future, f"look up the topic {topic}", KafkaError.UNKNOWN_TOPIC_OR_PART
                )
                for topic, future in self.describe(topics).items()
            }

        while True:
            answer = self._patiently(look)
            counts = {
                topic: len(found.partitions) if found else 0 for topic, found in answer.items()
            }
            if self._is_current(counts):
                return {topic: found for topic, found in answer.items() if found}
            time.sleep(SLICE / 2)
            self.poll()

    def _is_current(self, counts: Mapping[str, int]) -> bool:
        """Any broker may answer, so one may lack partitions that another has just shown."""
        now = time.monotonic()
        for topic, count in counts.items():
            before, since = self._shown.get(topic, (0, 0.0))
            if count < before and now - since < _METADATA_LAG:
                return False
            if count != before:
                self._shown[topic] = count, now
        return True

    def _create_topic(
        self, topic: str, partitions: int, chosen: dict[str, str], *, trial: bool = False
    ) -> None:
        new = [NewTopic(topic, partitions, config=chosen)]
        self.ask(
            lambda: self.admin.create_topics(
                new, validate_only=trial, request_timeout=REQUEST_TIMEOUT
            )[topic],
            f"create the topic {topic}",
            KafkaError.TOPIC_ALREADY_EXISTS,
        )

    def _ask_coordinator(self, call: Callable[[], _T]) -> _T:
        """While the group has no coordinator, a request may time out as if Kafka were down."""

        def attempt() -> _T:
            try:
                return call()
            except Unavailable as error:
                self.partition_counts([self.config.topic("state")])  # raises if it is
                raise Loading(str(error)) from None

        return self._patiently(attempt)

    def _patiently(self, call: Callable[[], _T]) -> _T:
        began = time.monotonic()
        while True:
            try:
                return call()
            except Loading as error:
                waited = time.monotonic() - began
                if waited > _LOADING_SECONDS:
                    raise
                self.poll(str(error) if waited > SLOW else "")
                time.sleep(SLICE)

    def _until(self, condition: Callable[[], bool], what: str) -> None:
        deadline = time.monotonic() + REQUEST_TIMEOUT
        while not condition():
            if time.monotonic() > deadline:
                raise Unavailable(f"Kafka does not show {what} yet")
            time.sleep(SLICE / 2)
            self.poll()
