"""Keeps a session going: whatever Kafka does, it waits, restores and carries on."""

import logging
import threading
import time
import uuid
from contextlib import ExitStack, suppress

from confluent_kafka import KafkaException

from streamfuse.config.service import Config
from streamfuse.engine.engine import Engine
from streamfuse.formats import RegistryUnavailable
from streamfuse.kafka.client import settings
from streamfuse.kafka.client.clients import Refused, Unavailable
from streamfuse.kafka.client.cluster import Cluster
from streamfuse.kafka.client.topics import (
    compacted_topics,
    input_counts,
    inspect_compaction,
    own_topics,
    service_topics,
)
from streamfuse.kafka.client.writer import TooSlow, Writer
from streamfuse.kafka.runtime.membership import GroupMember
from streamfuse.kafka.runtime.session import Session, TopicsChanged
from streamfuse.kafka.state.layout import Layout
from streamfuse.kafka.state.loss import refuse_lost_layout
from streamfuse.monitoring import Monitor

_log = logging.getLogger(__name__)
_FIRST_RETRY, _LAST_RETRY = 0.1, 3.0  # seconds; the wait doubles from one to the other
_LAST_COMMIT = 5.0  # seconds that a stop waits for Kafka to take a commit
_REPEAT = 60.0  # seconds before the same trouble is logged again


class _Stopped(Exception):
    """Ends a wait."""


class Daemon:
    """`streamfuse run`, less its signals, logging and HTTP."""

    def __init__(self, config: Config, monitor: Monitor, *, create_topics: bool = True) -> None:
        """Without `create_topics`, they are left to a broker that makes them when named."""
        self._config = config
        self._monitor = monitor
        self._create_topics = create_topics
        self._stop = threading.Event()
        self._give_up_at: float | None = None
        self._finishing = False  # with the last commit, whose waits a stop does not end at once
        self._member: GroupMember | None = None
        self._has_committed = False
        self._retry = _FIRST_RETRY
        self._timeout_factor = 1
        self._id = uuid.uuid4().hex  # of all its producers, each of which fences the one before
        self._logged = "", 0.0

    def run(self, stop: threading.Event) -> None:
        """Work until `stop` is set. Raises StreamfuseError for what only an operator can mend."""
        self._stop = stop
        self._monitor.set_ready(False, "connecting to Kafka")
        with (
            Cluster(self._config, self._on_wait, create=self._create_topics) as cluster,
            ExitStack() as membership,
            suppress(_Stopped),
        ):
            while not stop.is_set():
                try:
                    self._serve(cluster, membership)
                except TopicsChanged as change:
                    _log.info("Restoring, since %s", change)
                except Refused as error:
                    # At the start it is a mistake. Later it may be a credential being rotated.
                    if not self._has_committed:
                        raise
                    self._wait(str(error))
                except (Unavailable, RegistryUnavailable) as error:
                    if isinstance(error, TooSlow):  # or the same work would fail for ever
                        self._timeout_factor *= 2
                    self._wait(str(error))
                except KafkaException as error:
                    self._wait(str(cluster.explain(error.args[0], "use Kafka")))
        self._monitor.set_ready(False, "stopped")

    def _serve(self, cluster: Cluster, membership: ExitStack) -> None:
        for topic, wanted in service_topics(*self._config.instruments).items():
            try:
                cluster.create({topic: wanted})
            except Refused as error:
                _log.warning("Going on without notes until %s exists: %s", topic, error)
        counts = input_counts(cluster, self._config.instruments)
        cluster.create(own_topics(self._config))
        for topic in compacted_topics(self._config) if self._create_topics else ():
            if (risk := inspect_compaction(cluster, topic)) and not self._member:
                _log.warning("Going on, but %s", risk)
        layout = Layout(cluster)
        layout.refresh()
        refuse_lost_layout(cluster, layout)
        layout.settle(counts)
        for instrument in self._config.instruments:
            Engine(instrument)  # loads torch, which takes seconds, before we take work from others
        # Membership outlives a failed session, so that one process's trouble moves no work.
        if self._member is None or self._member.broken:
            membership.close()
            member = GroupMember(cluster, self._config.topic("state"))
            self._member = membership.enter_context(member)
        writer = Writer(
            cluster,
            settings.transactional(self._config, self._timeout_factor, owner=self._id),
            self._on_commit_wait,
        )
        with Session(cluster, self._member, layout, counts, self._monitor, writer) as session:
            with suppress(_Stopped):
                while True:
                    if session.step():
                        self._has_committed, self._retry = True, _FIRST_RETRY
            if self._give_up_at is None or time.monotonic() < self._give_up_at:
                self._finishing = True
                session.commit()

    def _wait(self, trouble: str) -> None:
        self._monitor.set_ready(False, trouble)
        now = time.monotonic()
        if trouble != self._logged[0] or now - self._logged[1] > _REPEAT:
            self._logged = trouble, now
            _log.warning("Not ready, and trying again: %s", trouble)
        self._stop.wait(self._retry)
        self._retry = min(2 * self._retry, _LAST_RETRY)

    def _on_wait(self, waiting: str) -> None:
        self._monitor.beat()
        if waiting:
            self._monitor.set_ready(False, waiting)
        if self._finishing:
            self._on_commit_wait()
        elif self._stop.is_set():
            raise _Stopped

    def _on_commit_wait(self) -> None:
        self._monitor.beat()
        if self._stop.is_set():
            self._give_up_at = self._give_up_at or time.monotonic() + _LAST_COMMIT
            if time.monotonic() >= self._give_up_at:
                raise _Stopped
