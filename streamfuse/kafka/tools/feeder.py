"""Publishes readings to the sensors' topics."""

from collections.abc import Iterable, Iterator
from itertools import islice

from streamfuse.config.instrument import Instrument
from streamfuse.kafka.client import settings
from streamfuse.kafka.client.cluster import Cluster
from streamfuse.kafka.client.topics import input_topics
from streamfuse.kafka.client.writer import Batch, Writer

_PER_TRANSACTION = 20_000  # messages: the cost of a commit is then negligible


def publish(
    cluster: Cluster, instrument: Instrument, messages: Iterable[tuple[str, bytes | None, bytes]]
) -> Iterator[int]:
    """Write (topic, key, value) in order, and yield how many each time some are safe.

    Transactions keep the topics in step, so that a running daemon finds no sensor's readings late.
    """
    topics = input_topics(instrument)
    existing = cluster.partition_counts(topics).values()
    count = max(existing, default=-1) if instrument.keyed else -1  # keeps a fleet co-partitioned
    cluster.create({topic: (count, {}) for topic in topics})
    writer = Writer(cluster, settings.transactional(cluster.config))
    batches = (Batch(topic, key, (value,)) for topic, key, value in messages)
    while some := list(islice(batches, _PER_TRANSACTION)):
        writer.commit(some)
        yield len(some)
