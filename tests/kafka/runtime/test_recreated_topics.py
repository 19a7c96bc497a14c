"""A topic that is deleted and created again is read from its start, however far it has grown."""

import threading
import time

import pytest

from streamfuse.kafka.client.cluster import Cluster
from streamfuse.kafka.runtime.session import Session
from tests.kafka.rig import pair, record, until

pytestmark = pytest.mark.xdist_group("kafka")
READINGS = record(1500)
BEFORE, AFTER = READINGS[:520], READINGS[520:]


def _recreate(rig):
    rig.delete_topic(rig.topic("probe.a"))
    rig.create().stream(AFTER)


def _assert_read_from_its_start(rig):
    rig.assert_undisturbed()
    (event,) = [row for row in rig.all_rows("events") if row["kind"] == "offsets_expired"]
    assert f"{rig.topic('probe.a')}[0] was deleted and created anew" in event["message"]
    assert "offset 500" in event["message"]


@pytest.mark.parametrize("imported", [False, True])
def test_while_the_daemon_is_down(rig, command, imported):
    rig.configure(pair()).create().send(BEFORE)
    rig.start()
    rig.assert_undisturbed()
    _recreate(rig)
    for action in ("export", "import") * imported:
        assert command("state", action, rig.path, rig.folder / "file")[0] == 0
    rig.start()
    _assert_read_from_its_start(rig)


@pytest.mark.parametrize("unawares", [False, True])
def test_while_the_daemon_runs(rig, monkeypatch, unawares):
    step, busy = Session.step, threading.Semaphore()
    held = threading.Event()

    def computing(self):
        if held.is_set():
            with busy:
                pass
        return step(self)

    monkeypatch.setattr(Session, "step", computing)
    rig.configure(pair()).create().send(BEFORE)
    daemon = rig.start()
    rig.wait_for(rig.expected())
    with busy:
        if unawares:  # it never sees the topic absent, or shorter than it was
            held.set()
        _recreate(rig)
    until(daemon.ready, "readiness")
    _assert_read_from_its_start(rig)


def test_nothing_is_committed_of_a_topic_that_is_refilled_between_two_looks(rig, monkeypatch):
    look, armed, done = Session._look, threading.Event(), threading.Event()

    def looking(self):
        ends = look(self)
        if armed.is_set() and not done.is_set():
            _recreate(rig)
            self._identified_at = time.monotonic() + 5  # as if it had all taken no time
            done.set()
        return ends

    monkeypatch.setattr(Session, "_look", looking)
    rig.configure(pair()).create().send(BEFORE)
    rig.start()
    rig.wait_for(rig.expected())
    armed.set()
    until(done.is_set, "the new topic")
    _assert_read_from_its_start(rig)


def test_the_commit_at_a_stop_waits_for_a_slow_answer_about_the_ids(rig, monkeypatch):
    ids, asked = Cluster.topic_ids, []

    def slowly(self, topics):
        asked.append(topics)
        self.poll()  # as in any wait for Kafka
        return ids(self, topics)

    monkeypatch.setattr(Session, "_commit_is_due", lambda _: False)
    monkeypatch.setattr(Session, "_has_provisional", lambda _: False)
    monkeypatch.setattr("streamfuse.kafka.runtime.session._BETWEEN_IDS", float("inf"))
    rig.configure(pair()).create().send(BEFORE)
    daemon = rig.start()
    until(lambda: daemon.metric("readings_total", instrument="probe") == 520, "the readings")
    monkeypatch.setattr(Cluster, "topic_ids", slowly)
    daemon.stop()
    assert len(asked) == 1
    assert rig.all_rows("corrected")


def test_cursors_without_a_topic_id_go_on_and_then_get_one(rig, monkeypatch):
    rig.configure(pair()).create().send(BEFORE[:260])
    with monkeypatch.context() as patch:
        patch.setattr(Cluster, "topic_ids", lambda *_: {})
        daemon = rig.start()
        until(lambda: daemon.metric("readings_total", instrument="probe") == 260, "the readings")
        daemon.stop()
    rig.send(BEFORE[260:])
    rig.start()
    rig.assert_undisturbed()
    _recreate(rig)
    rig.start()
    _assert_read_from_its_start(rig)
