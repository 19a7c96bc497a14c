"""Barriers, backpressure and stalls, without a broker."""

import json
from collections import defaultdict
from itertools import product

import pytest
from confluent_kafka import Message
from hypothesis import given
from hypothesis import strategies as st

from streamfuse.config.service import Config
from streamfuse.engine import scheduler
from streamfuse.engine.blocks import Blocks
from streamfuse.engine.engine import Engine
from streamfuse.kafka.client.cluster import Partition
from streamfuse.kafka.runtime import inbox, shard
from streamfuse.kafka.runtime.inbox import Inbox
from streamfuse.kafka.runtime.shard import AssignedShard, Shard
from streamfuse.kafka.runtime.shard_health import ShardHealth
from streamfuse.kafka.state.store import Cursor, Store
from streamfuse.monitoring import Monitor
from tests.kafka.rig import START, pair

A, B = Partition("probe.a", 0), Partition("probe.b", 0)
CONFIG = Config.model_validate({"instruments": [pair()]})


def _messages(source, offsets):
    """One a minute."""
    values = (json.dumps({"time": START + 60 * n, "value": 100 + n % 3}).encode() for n in offsets)
    return [Message(*source, n, value=value) for n, value in zip(offsets, values, strict=True)]


def _shard(monitor):
    (instrument,) = CONFIG.instruments
    cursors, store = [Cursor(*A, 0), Cursor(*B, 0)], Store(("probe", 0), 1000)
    return Shard(
        AssignedShard(instrument, 0, 0, 0), Engine(instrument), store, cursors, [A, B], {}, monitor
    )


def _work(one):
    while one.step(lambda *_: {}, wake=one.engine.busy) or one.engine.busy:
        pass
    return sum(len(table.time) for table in one.results.corrected)


@given(st.sets(st.integers(0, 60)), st.lists(st.tuples(st.booleans(), st.integers(0, 20))))
def test_each_message_is_given_once_in_order_and_only_below_the_cut(present, moves):
    box, log, given_, barrier, fetched = Inbox({A: 0}), _messages(A, sorted(present)), [], 0, 0
    queue = box.queues[A]
    for barriers, size in [*moves, (True, 61), (False, 2000)]:
        if barriers:
            box.set_barrier({A: (barrier := barrier + size)})
        else:  # fetches overlap, as after a pause
            start, fetched = fetched - 3, fetched + size
            queue.receive([m for m in log if start <= m.offset() < fetched], fetched)
        given_ += [message.offset() for message in queue.peek()]
        queue.remove(queue.peek())
        assert given_ == [n for n in sorted(present) if n < min(barrier, fetched)]
        assert box.behind() == ([A] if fetched < barrier else [])
    assert not box.holds_messages()


@given(st.lists(st.integers(0, 10 * inbox.AHEAD), min_size=4, max_size=4))
def test_some_awaited_source_is_always_wanted(numbers):
    box = Inbox({A: 0, B: 0})
    box.set_barrier({A: 1, B: 1})
    buffered, blocking = ({str(A): a, str(B): b} for a, b in (numbers[:2], numbers[2:]))
    awaited = {source for source in (A, B) if blocking[str(source)]} or {A, B}
    assert awaited & set(box.wanted(buffered, blocking))


def test_a_source_far_ahead_of_an_awaited_one_is_not_wanted():
    box = Inbox({A: 0, B: 0})
    box.set_barrier({A: 1, B: 1})
    assert box.wanted({str(B): inbox.AHEAD + 1}, {str(A): 1}) == [A]


def test_a_source_that_is_behind_holds_windows_open_until_its_marker_is_passed():
    one = _shard(Monitor(CONFIG))
    one.inbox.set_barrier({A: 100, B: 1})
    one.inbox.queues[A].receive(_messages(A, range(100)), 100)
    assert _work(one) == 0
    one.inbox.queues[B].receive([], 1)
    assert _work(one) >= 80


def test_a_full_buffer_is_released_with_an_event(monkeypatch):
    monkeypatch.setattr(shard, "MOST_BUFFERED", 50)
    one = _shard(Monitor(CONFIG))
    one.inbox.set_barrier({A: 100, B: 1})
    one.inbox.queues[A].receive(_messages(A, range(100)), 100)
    _work(one)
    one.step(lambda *_: {}, wake=True)
    assert _work(one) >= 80
    (event,) = [event for event in one.results.events if event.kind == "buffer_full"]
    assert str(B) in event.message


def test_a_topic_that_has_shrunk_is_read_again_with_an_event():
    one = _shard(Monitor(CONFIG))
    one.inbox.restart(A, 500)
    one.skip(A, 0, 500)
    assert not one.results
    one.skip(A, 0, 20)
    assert one.inbox.queues[A].position == 0
    assert "created anew" in one.results.events[0].message


def test_lag_without_progress_fails_liveness_until_it_moves():
    monitor = Monitor(CONFIG)
    one, health, ends = _shard(monitor), ShardHealth(monitor), {A: 0, B: 0}
    for now in (0, 1000):
        health.update([one], ends, now)
    one.inbox.set_barrier(ends := {A: 10, B: 0})
    health.update([one], ends, 1001)
    assert monitor.health.why_not_live() is None
    health.update([one], ends, 1200)
    assert "probe.a[0]: lag without progress" in monitor.health.why_not_live()
    one.inbox.queues[A].receive([], 5)
    health.update([one], ends, 1201)
    assert monitor.health.why_not_live() is None


FLEET = Config.model_validate({"instruments": [pair(keyed=True, window="1h")]})


def _fleet_backlog(partitions, minutes, without_backup=()):
    """Four units' readings, in time order, all waiting in one shard."""
    logs = defaultdict(list)
    for minute, unit, sensor in product(range(minutes), range(4), "ab"):
        if sensor == "a" or not (minute % 6 or unit in without_backup):
            log = logs[source := Partition(f"probe.{sensor}", unit % partitions)]
            value = json.dumps({"time": START + 60 * minute, "value": 100 + minute % 11}).encode()
            log.append(Message(*source, len(log), key=b"u%d" % unit, value=value))
    (instrument,), cursors = FLEET.instruments, [Cursor(*source, 0) for source in logs]
    assigned, store = AssignedShard(instrument, 0, 0, 0), Store(("probe", 0), 100_000)
    one = Shard(assigned, Engine(instrument), store, cursors, list(logs), {}, Monitor(FLEET))
    one.inbox.set_barrier({source: len(log) for source, log in logs.items()})
    for source, log in logs.items():
        one.inbox.queues[source].receive(log, len(log))
    return one


@pytest.mark.parametrize("partitions, without_backup", [(1, [0]), (2, [])])
def test_a_unit_that_a_partition_never_carries_does_not_fill_the_buffer(
    monkeypatch, partitions, without_backup
):
    for module, name, value in [
        (inbox, "BATCH", 100),
        (inbox, "AHEAD", 100),
        (scheduler, "_BATCH", 5),
    ]:
        monkeypatch.setattr(module, name, value)
    monkeypatch.setattr(shard, "MOST_BUFFERED", 3_000)
    one = _fleet_backlog(partitions, 4_000, without_backup)
    assert _work(one) > 17_000
    assert not one.results.rejected
    assert "buffer_full" not in {event.kind for event in one.results.events}


def test_a_failed_unit_commits_no_rows_that_it_would_publish_again(monkeypatch):
    monkeypatch.setattr(inbox, "BATCH", 1_000)
    one, close = _fleet_backlog(1, 4_000), Blocks.close

    def failing(self, **how):
        assert self._context.unit != "u0" or self._learnt.windows < 48
        return close(self, **how)

    monkeypatch.setattr(Blocks, "close", failing)
    _work(one)
    assert "u0" in {rows.unit for rows in one.results.fused}
    results, _ = one.checkpoint()
    assert {rows.unit for rows in results.corrected + results.fused} == {"u1", "u2", "u3"}
