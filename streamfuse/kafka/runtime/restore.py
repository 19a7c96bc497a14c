"""Reads the state topic, and rebuilds shards from it."""

import sys
from collections.abc import Iterator, Mapping, Sequence

from streamfuse.config.instrument import Instrument
from streamfuse.engine.context import Timer
from streamfuse.engine.engine import Engine
from streamfuse.errors import StateError
from streamfuse.kafka.client import settings
from streamfuse.kafka.client.cluster import Cluster, Partition
from streamfuse.kafka.runtime.shard import Place, Shard
from streamfuse.kafka.state.layout import Layout
from streamfuse.kafka.state.store import Cursor, ShardName, Store, Stored, by_shard
from streamfuse.monitoring import Monitor


def read_state(
    cluster: Cluster, homes: Mapping[ShardName, int]
) -> Iterator[tuple[ShardName, dict[bytes, bytes]]]:
    """Each shard's records, once the transactions of its last owner have ended."""
    topic = cluster.config.topic("state")
    ends = cluster.settled_ends({Partition(topic, home) for home in homes.values()})
    starts = cluster.starts(ends)
    for partition, end in sorted(ends.items()):  # one at a time, to hold less in memory
        messages = cluster.scan(starts, {partition: end})
        found = by_shard((message.key() or b"", message.value()) for message in messages)
        for name, home in homes.items():
            if home == partition.number:
                yield name, found.pop(name, {})


def damage(instrument: str, stored: Stored) -> str | None:
    """What is wrong with an instrument's stored state, and the way out."""
    reset = f"`streamfuse state reset CONFIG --instrument {instrument}"
    if stored.incomplete:
        return (
            f"the state of {instrument!r} is corrupt: records are missing or fail their checksum. "
            "Is the state topic's cleanup.policy compact? Save what is intact with `streamfuse "
            f"state export`, run {reset}`, and import that or an earlier export"
        )
    if units := sorted(stored.corrupt_units):
        which = f", unit {', '.join(map(repr, units))}," if any(units) else ""
        flag = " --unit UNIT" if any(units) else ""
        return (
            f"the state of {instrument!r}{which} is corrupt: it fails its checksum. Replace it "
            f"with `streamfuse state import`, or discard it with {reset}{flag}`"
        )
    return None


def build_engine(instrument: Instrument, stored: Stored, timer: Timer | None = None) -> Engine:
    """Raises StateError with the cause and the way out."""
    if problem := damage(instrument.name, stored):
        raise StateError(problem)
    # The session limits the units of the whole process.
    return Engine(instrument, stored.snapshot, max_units=sys.maxsize, timer=timer)


def restore(
    cluster: Cluster,
    layout: Layout,
    places: Sequence[Place],
    counts: Mapping[str, int],
    monitor: Monitor,
) -> Iterator[Shard]:
    """The shards as they were last committed. A source that is new starts at its beginning."""
    by_name = {(place.instrument.name, place.index): place for place in places}
    sources = {
        name: layout.plans[name[0]].sources(place.instrument, place.index, counts)
        for name, place in by_name.items()
    }
    firsts = cluster.starts({source for each in sources.values() for source in each})
    for name, records in read_state(cluster, {n: place.home for n, place in by_name.items()}):
        if not records:
            _refuse_lost_state(cluster, name[0], sources[name])
        store = Store(name, settings.chunk_bytes(cluster.config))
        stored = store.load(records)
        engine = build_engine(by_name[name].instrument, stored, monitor.timer)
        # A later cursor for the same source wins.
        cursors = [Cursor(*source, firsts[source]) for source in sources[name]] + stored.cursors
        registry = cluster.config.schema_registry
        yield Shard(by_name[name], engine, store, cursors, sources[name], registry, monitor)
        cluster.pulse()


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
