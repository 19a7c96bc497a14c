"""A reading in a producer's open transaction is waited for, but not for ever."""

import json
import random
import uuid
from contextlib import closing

import pytest
from confluent_kafka import Producer

from streamfuse.kafka.client.cluster import Cluster, Partition
from streamfuse.kafka.runtime import open_transactions, session
from streamfuse.kafka.runtime.inbox import Inbox
from streamfuse.kafka.runtime.open_transactions import MARKER_WAIT, Ends, OpenTransactions
from streamfuse.kafka.runtime.reader import Reader
from tests.kafka.rig import START, Reading, in_steps, pair, record, undisturbed, until

pytestmark = pytest.mark.xdist_group("kafka")
A, B = Partition("a", 0), Partition("b", 0)


class Transactional:
    """One sensor's producer, which commits when it is told to."""

    def __init__(self, rig, sensor):
        self._sensor, self._topic = sensor, rig.topic(f"probe.{sensor}")
        own = {"transactional.id": uuid.uuid4().hex, "retry.backoff.ms": 10}
        self._producer = Producer(rig.client | own)
        self._producer.init_transactions(30)
        self._producer.begin_transaction()

    def write(self, readings):
        for each in _of(self._sensor, readings):
            value = json.dumps({"time": each.time, "value": each.value})
            self._producer.produce(self._topic, value, each.unit or None)
        assert not self._producer.flush(60)

    def commit(self):
        self._producer.commit_transaction(60)
        self._producer.begin_transaction()


def _of(sensor, readings):
    return [each for each in readings if each.sensor == sensor]


@pytest.fixture
def looked(monkeypatch):
    """Waits until the daemon has acted on all that has been written."""
    monkeypatch.setattr(session, "_TICK", 0.1)
    looks, look = [], Inbox.look
    monkeypatch.setattr(Inbox, "look", lambda *given: looks.append(look(*given)))

    def wait():
        before = len(looks)
        until(lambda: len(looks) > before + 2, "the daemon to look")

    return wait


@pytest.mark.parametrize("running", [True, False])
def test_readings_in_a_long_transaction_are_not_late(rig, looked, running):
    rig.configure(pair()).create()
    readings, backup = record(1200), Transactional(rig, "b")
    if running:
        until(rig.start().ready, "readiness")
    for step in in_steps(readings, 416):
        backup.write(step)
        rig.send(_of("a", step))
        if not rig.daemons:
            rig.start()
        looked()
        backup.commit()
        looked()
    rig.assert_undisturbed(undisturbed(rig.config.instruments[0], readings))


def test_overlapping_transactions_that_are_always_open_stall_no_unit(rig, looked):
    rig.configure(pair(keyed=True)).create()
    readings = [r for r in record(900, ["both", "lone"]) if (r.unit, r.sensor) != ("lone", "b")]
    producers = [Transactional(rig, "a"), Transactional(rig, "b")]
    until(rig.start().ready, "readiness")
    for turn, step in enumerate(in_steps(readings, 204)):
        producers[turn % 2].commit()
        for producer in reversed(producers):
            producer.write(step)
        looked()
    until(lambda: any(row["unit"] == "lone" for row in rig.rows("corrected")), "the lone main")
    for producer in producers:
        producer.commit()
    rig.assert_undisturbed(undisturbed(rig.config.instruments[0], readings))


def test_a_transaction_past_the_limit_is_passed_with_one_warning(rig, monkeypatch, caplog):
    monkeypatch.setattr(open_transactions, "LONGEST_WAIT", 0.5)
    rig.configure(pair()).create()
    backup = Transactional(rig, "b")
    backup.write([Reading(START, "b", 100.0)])
    rig.start()
    *steps, last = in_steps(_of("a", record(1700)), 800)
    for step in steps:
        rig.send(step)
        rig.wait_for(rig.expected())
    assert caplog.text.count(f"transaction on {rig.topic('probe.b')}[0]") == 1
    backup.commit()
    rig.send(last)
    assert until(lambda: rig.rows("rejected"), "the rejection")[0]["reason"] == "late"


def test_one_producers_transaction_over_two_topics_is_never_split():
    transactions = OpenTransactions([A, B])
    assert transactions.barrier(Ends({A: 9, B: 0}, {A: 0, B: 0}), 0) is None
    assert transactions.barrier(Ends({A: 9, B: 4}, {A: 0, B: 0}), 1) is None
    assert transactions.barrier(Ends({A: 15, B: 8}, {A: 10, B: 6}), 2) == {A: 10, B: 6}


@pytest.mark.parametrize("seen_on_both", [False, True])
def test_a_commit_whose_marker_is_slow_on_one_topic_is_not_split(seen_on_both):
    transactions = OpenTransactions([A, B])
    assert transactions.barrier(Ends({A: 9, B: 0}, {A: 0, B: 0}), 0) is None
    assert transactions.barrier(Ends({A: 9, B: 4 * seen_on_both}, {A: 0, B: 0}), 1) is None
    for now in (2, 3, 4):
        assert transactions.barrier(Ends({A: 10, B: 4}, {A: 10, B: 0}), now) is None
    assert transactions.barrier(Ends({A: 15, B: 5}, {A: 10, B: 5}), 5) == {A: 10, B: 5}


@pytest.mark.parametrize(("written", "now"), [(16, 2), (15, 1 + MARKER_WAIT)])
def test_the_next_transaction_is_known_by_its_growth_or_its_age(written, now):
    transactions = OpenTransactions([A, B])
    assert transactions.barrier(Ends({A: 9, B: 4}, {A: 0, B: 0}), 0) is None
    assert transactions.barrier(Ends({A: 15, B: 5}, {A: 10, B: 5}), 1) is None
    assert transactions.barrier(Ends({A: written, B: 9}, {A: 10, B: 9}), now) == {A: 10, B: 5}


def test_a_transaction_between_the_two_questions_of_a_look_is_seen_to_be_open(rig, monkeypatch):
    rig.configure(pair())
    logs = iter([{A: 0, B: 0}, *[{A: 10, B: 4}] * 5])
    with Cluster(rig.config) as cluster:
        monkeypatch.setattr(
            cluster, "ends", lambda _, stable=True: {A: 10, B: 0} if stable else next(logs)
        )
        with closing(Reader(cluster, [Inbox({A: 0, B: 0})])) as reader:
            assert OpenTransactions([A, B]).barrier(reader.ends(), 0) is None


@pytest.mark.parametrize("seed", range(20))
def test_a_barrier_comes_within_a_transaction_and_is_even_to_within_a_look(seed):
    """Each source gets a message at every look, and commits at a period of its own."""
    chance, transactions = random.Random(seed), OpenTransactions([A, B])
    periods, last = {source: chance.randint(1, 30) for source in (A, B)}, 0
    for now in range(1, 300):
        stable = {source: now // period * period for source, period in periods.items()}
        if barrier := transactions.barrier(Ends({A: now, B: now}, stable), now):
            assert abs(barrier[A] - barrier[B]) <= 1
            assert all(barrier[source] <= stable[source] for source in barrier)
            last = now
        assert now - last <= max(periods.values())
