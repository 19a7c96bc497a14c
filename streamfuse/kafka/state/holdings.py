"""An instrument's stored state as a whole, whichever shards it lies in."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from streamfuse.kafka.client import settings
from streamfuse.kafka.client.cluster import Cluster
from streamfuse.kafka.runtime.restore import read_state
from streamfuse.kafka.state.layout import Plan
from streamfuse.kafka.state.store import Store, Stored

_ATTEMPTS = 3


@dataclass
class Holdings(Stored):
    """What was last committed."""

    shards: dict[str, int] = field(default_factory=dict)  # by unit
    records: dict[tuple[int, bytes], bytes] = field(default_factory=dict)  # by home and key


def read_holdings(cluster: Cluster, instrument: str, plan: Plan | None) -> Holdings:
    """Safe beside a running daemon: each shard is read as of one of its commits."""
    # Compaction can overtake the reading of a shard that is being written, and so feign a loss.
    for _ in range(_ATTEMPTS):
        holdings = _read(cluster, instrument, plan)
        if not holdings.incomplete:
            break
    return holdings


def _read(cluster: Cluster, instrument: str, plan: Plan | None) -> Holdings:
    holdings = Holdings()
    for index, home, records in _shards(cluster, instrument, plan):
        stored = Store((instrument, index), settings.chunk_bytes(cluster.config)).load(records)
        holdings.snapshot |= stored.snapshot
        holdings.shards |= dict.fromkeys(stored.snapshot, index)
        holdings.cursors += stored.cursors
        holdings.corrupt_units |= stored.corrupt_units
        holdings.incomplete |= stored.incomplete
        holdings.records |= {(home, key): value for key, value in records.items()}
    return holdings


def _shards(
    cluster: Cluster, instrument: str, plan: Plan | None
) -> Iterator[tuple[int, int, dict[bytes, bytes]]]:
    topic = cluster.config.topic("state")
    count = cluster.partition_counts([topic]).get(topic, 0)  # it may have been deleted
    homes = {
        (instrument, index): home
        for index, home in enumerate(plan.homes if plan else ())
        if home < count
    }
    for name, records in read_state(cluster, homes):
        yield name[1], homes[name], records
