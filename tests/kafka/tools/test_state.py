"""StoredState state: what it survives, what it refuses, and the `state` command."""

import json
import random

import pytest
from confluent_kafka import TopicPartition

from streamfuse.kafka.client import settings
from streamfuse.kafka.client.cluster import Cluster, Partition
from streamfuse.kafka.client.writer import Batch, Writer
from streamfuse.kafka.state.reading import read_state
from streamfuse.kafka.state.store import Store
from streamfuse.state.archive import read_archive
from tests.kafka.rig import (
    START,
    Reading,
    assert_same_rows,
    in_steps,
    pair,
    record,
    undisturbed,
    units,
    until,
)

pytestmark = pytest.mark.xdist_group("kafka")
FLEET = pair("fleet", keyed=True)


def _run(rig, readings, instrument=0):
    rig.send(readings, instrument)
    rig.start()
    rig.assert_undisturbed()


def _overwrite(rig, key, value):
    key = json.dumps(key, separators=(",", ":"))
    rig.producer().produce(rig.topic("state"), value, key, partition=0)
    rig.producer().flush()


def _listed(rig, command):
    status, output = command("state", "list", rig.path)
    assert status == 0, output
    return [line.split()[1] for line in output.splitlines()[1:]]


def test_recovery_needs_none_of_the_input_that_was_read(rig):
    readings = record(2000)
    _run(rig.configure(pair()).create(), readings[:1040])
    read = [TopicPartition(rig.topic(f"probe.{s}"), 0, n) for s, n in (("a", 1000), ("b", 40))]
    for future in rig.admin.delete_records(read).values():
        future.result()
    _run(rig, readings[1040:])
    assert not rig.events("offsets_expired")


def test_the_svgp_goes_on_from_stored_state_as_if_never_stopped(rig):
    rig.configure(pair(fusion={"engine": "svgp"})).create()
    for step in in_steps(record(2000), 1111):
        _run(rig, step)


def test_restore_ends_after_compaction_an_aborted_batch_and_an_open_transaction(rig):
    topic = rig.topic("state")
    eager = {"cleanup.policy": "compact", "segment.ms": "100", "delete.retention.ms": "0"}
    rig.create_topic(topic, **eager, **{"min.cleanable.dirty.ratio": "0"})
    rig.configure(pair()).create()
    readings = record(2000)
    daemon = rig.start()
    with Cluster(rig.config) as cluster:
        steps = in_steps(readings[:1500], 15)

        def compacted():
            if step := next(steps, None):
                rig.stream(step)
            ends = cluster.ends([Partition(topic, 0)])
            first = next(cluster.scan(cluster.starts(ends), ends), None)
            return first is not None and first.offset() > 0

        until(compacted, "compaction")
    for step in steps:
        rig.stream(step)
    rig.assert_undisturbed()
    assert daemon.metric("transactions_total", outcome="committed") > 1

    producer = rig.producer(transactional=True)
    for last in (False, True):
        producer.begin_transaction()
        producer.produce(topic, b"never committed", b'["probe",0]', partition=0)
        producer.flush()
        if last:
            health = rig.start().monitor.health
            until(lambda health=health: health.why_not_ready() == "restoring state", "the restore")
        producer.abort_transaction()
    rig.stream(readings[1500:])
    rig.assert_undisturbed()


def test_state_far_past_the_limit_on_a_message_round_trips(rig):
    rig.configure(pair())
    rig.create_topic(topic := rig.topic("state"))
    snapshot = {"": {"open": random.Random(0).randbytes(40 << 20)}}  # a full buffer
    with Cluster(rig.config) as cluster:
        store = Store(("probe", 0), settings.chunk_bytes(rig.config))
        batches = [Batch(topic, key, [value], 0) for key, value in store.write(snapshot, [])]
        Writer(cluster, settings.transactional(rig.config, 5)).commit(batches)
        ((name, records),) = read_state(cluster, {("probe", 0): 0})
    assert Store(name, 1).load(records).snapshot == snapshot


def test_a_window_of_megabytes_stays_open_across_a_restart(rig):
    rig.configure(pair(window="1d")).create()
    day = START // 86_400 * 86_400
    readings = [Reading(day + n, "a", 100 + n % 11 / 10) for n in range(90_000)]
    rig.send(readings[:80_000])
    daemon = rig.start()
    until(lambda: daemon.metric("readings_total", instrument="probe") == 80_000, "the readings")
    daemon.stop()
    rig.send(readings[80_000:])
    rig.start()
    assert until(lambda: rig.rows("fused"), "the estimate")[0]["count"] == 86_400


def test_added_sensors_and_instruments_keep_the_state(rig):
    readings = record(2000)
    _run(rig.configure(pair()).create(), readings[:1040])
    grown = pair(sensors=[{"name": "c", "role": "independent"}, *pair()["sensors"]])
    rig.configure(FLEET, grown).create(2).send(record(800, units(3)))
    rig.send(readings[1040:], instrument=1)
    expected = rig.expected()
    rig.start()
    rig.wait_for(expected)
    rig.stop()
    assert_same_rows(rig.all_rows("corrected"), expected["corrected"])


def test_another_window_stops_the_daemon_until_the_state_is_reset(rig, command):
    _run(rig.configure(pair()).create(), record(800))
    rig.configure(pair(window="20m"))
    message = rig.start().failure()
    assert "window" in message
    assert "streamfuse state reset" in message
    status, output = command("check", rig.path)
    assert status == 1
    assert message in output

    before = len(rig.rows("fused"))
    assert command("state", "reset", rig.path, "--instrument=probe", "--offsets=earliest")[0] == 0
    expected = rig.expected()["fused"]
    rig.start()
    until(lambda: len(rig.rows("fused")) > before + len(expected), "the new estimates")
    assert_same_rows(rig.rows("fused")[before:], expected)


def test_a_corrupt_unit_stops_the_daemon_until_it_is_reset_alone(rig, command):
    _run(rig.configure(FLEET).create(), record(800, units(3)))
    _overwrite(rig, ["fleet", 0, "unit-1", "learnt", 0], b"SF\x01 rotten")
    message = rig.start().failure()
    assert "'unit-1', is corrupt" in message
    assert "--instrument fleet --unit" in message
    assert command("state", "export", rig.path, rig.folder / "rest")[0] == 1
    assert read_archive(rig.folder / "rest")["fleet"].keys() == {"unit-0", "unit-2"}
    assert command("state", "reset", rig.path, "--instrument=fleet", "--unit=unit-1")[0] == 0
    assert _listed(rig, command) == ["unit-0", "unit-2"]
    until(rig.start().ready, "readiness")


def test_state_of_a_newer_format_stops_the_daemon(rig):
    _run(rig.configure(pair()).create(), record(800))
    _overwrite(rig, ["probe", 0], b"SF\x7f of the future")
    assert "run the newer streamfuse" in rig.start().failure()


def test_a_deleted_state_topic_is_not_a_fresh_start_and_an_export_brings_it_back(rig, command):
    readings = record(1200, units(4))
    _run(rig.configure(FLEET).create(3), readings[:2496])
    assert command("state", "export", rig.path, rig.folder / "backup")[0] == 0
    rig.delete_topic(rig.topic("state"))
    assert "its state is gone" in rig.start().failure()
    assert command("state", "import", rig.path, rig.folder / "backup")[0] == 0
    _run(rig, readings[2496:])


def test_a_state_topic_that_is_not_compacted_is_refused(rig):
    rig.create_topic(rig.topic("state"))
    assert "cleanup.policy=compact" in rig.configure(pair()).create().start().failure()


def test_state_from_replay_is_imported_and_the_daemon_goes_on_from_it(rig, command):
    rig.configure(FLEET).create(3)
    readings, archive, state = record(1500, units(4)), rig.folder / "old.csv", rig.folder / "state"
    old, new = readings[:3120], readings[3120:]
    lines = [f"{r.time},{r.sensor},{r.value!r},{r.unit}\n" for r in old]
    archive.write_text("time,sensor,value,unit\n" + "".join(lines))
    assert command("replay", rig.path, archive, "--out", rig.folder, "--state", state)[0] == 0
    rig.send(new, partitioner="fnv1a")
    assert command("state", "import", rig.path, state) == (0, f"Imported 4 units from {state}\n")

    before, whole = (undisturbed(rig.config.instruments[0], each) for each in (old, readings))
    rig.start()
    rig.assert_undisturbed(
        {k: [r for r in rows if r not in before[k]] for k, rows in whole.items()}
    )
    status, output = command("state", "import", rig.path, state)
    assert status == 1
    assert "--replace" in output
    assert command("state", "import", rig.path, state, "--replace", "--unit=unit-2")[0] == 0
    assert command("state", "export", rig.path, rig.folder / "now")[0] == 0
    then, now = (read_archive(path)["fleet"] for path in (state, rig.folder / "now"))
    assert [name for name in units(4) if now[name] == then[name]] == ["unit-2"]

    rig.configure(FLEET | {"window": "1h"})
    status, output = command("state", "import", rig.path, state, "--replace")
    assert status == 1
    assert "window" in output


def test_beside_a_running_daemon_state_can_be_read_but_not_changed(rig, command):
    rig.configure(FLEET).create(2)
    assert _listed(rig, command) == []
    rig.send(record(800, units(2)))
    rig.start()
    rig.wait_for(rig.expected())
    assert _listed(rig, command) == units(2)
    assert command("state", "export", rig.path, rig.folder / "file")[0] == 0
    for words in (
        ["reset", rig.path, "--instrument=fleet"],
        ["import", rig.path, rig.folder / "file"],
    ):
        status, output = command("state", *words)
        assert status == 1
        assert "is running" in output
    rig.assert_undisturbed()
