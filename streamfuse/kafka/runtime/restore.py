"""Rebuilds shards from the state topic."""

import sys
from collections.abc import Iterator, Mapping, Sequence

from streamfuse.config.instrument import Instrument
from streamfuse.engine.context import Timer
from streamfuse.engine.engine import Engine
from streamfuse.errors import StateError
from streamfuse.kafka.client import settings
from streamfuse.kafka.client.cluster import Cluster, Partition
from streamfuse.kafka.runtime.shard import AssignedShard, Shard
from streamfuse.kafka.state.layout import Layout
from streamfuse.kafka.state.reading import describe_corruption, read_state
from streamfuse.kafka.state.store import Cursor, Store, StoredState
from streamfuse.monitoring import Monitor


def build_engine(instrument: Instrument, stored: StoredState, timer: Timer | None = None) -> Engine:
    """Raises StateError with the cause and the way out."""
    if problem := describe_corruption(instrument.name, stored):
        raise StateError(problem)
    # The session limits the units of the whole process.
    return Engine(instrument, stored.snapshot, max_units=sys.maxsize, timer=timer)


def restore(
    cluster: Cluster,
    layout: Layout,
    assigned_shards: Sequence[AssignedShard],
    counts: Mapping[str, int],
    monitor: Monitor,
) -> Iterator[Shard]:
    """The shards as they were last committed. A source that is new starts at its beginning."""
    by_name = {(assigned.instrument.name, assigned.index): assigned for assigned in assigned_shards}
    sources = {
        name: layout.plans[name[0]].sources(assigned.instrument, assigned.index, counts)
        for name, assigned in by_name.items()
    }
    firsts = cluster.starts({source for each in sources.values() for source in each})
    for name, messages in read_state(
        cluster, {n: assigned.state_partition for n, assigned in by_name.items()}
    ):
        if not messages:
            _refuse_lost_state(cluster, name[0], sources[name])
        store = Store(name, settings.chunk_bytes(cluster.config))
        stored = store.load(messages)
        engine = build_engine(by_name[name].instrument, stored, monitor.timer)
        # A later cursor for the same source wins.
        cursors = [Cursor(*source, firsts[source]) for source in sources[name]] + stored.cursors
        registry = cluster.config.schema_registry
        yield Shard(by_name[name], engine, store, cursors, sources[name], registry, monitor)
        cluster.poll()


def _refuse_lost_state(cluster: Cluster, instrument: str, sources: Sequence[Partition]) -> None:
    # The group's offsets carry the instrument's name, and outlive the state topic.
    if any(each.metadata == instrument for each in cluster.committed(sources)):
        config = cluster.config
        raise StateError(
            f"the group {config.name} has read {instrument!r} before, but its state is gone: was "
            f"{config.topic('state')} or {config.topic('layout')} deleted? Bring it back with "
            "`streamfuse state import`, or start afresh with `streamfuse state reset CONFIG "
            f"--instrument {instrument}`"
        )
