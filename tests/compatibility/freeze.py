"""Writes the fixtures of a release: `python -m tests.compatibility.freeze NEW_FOLDER`."""

import gzip
import json
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory

import msgspec
from confluent_kafka import OFFSET_BEGINNING, Consumer, TopicPartition

from streamfuse import Stream
from tests.broker import Broker
from tests.compatibility import aged, scenario, surface
from tests.kafka.rig import Rig, until

_UNITS = [(name, unit) for name, units in scenario.UNITS.items() for unit in units]
_LAST = 20  # readings that come once the others have been stored
_SETTLING = 8  # seconds: longer than the daemon holds back a commit


def _published(rows, name, unit):
    """How far a unit's results had got."""
    corrected, fused, curves, rejected = (
        scenario.own(rows[kind], name, unit) for kind in ("corrected", "fused", "curve", "rejected")
    )
    return {
        "corrected": len(corrected),
        "final": Counter(str(int(row["timescale"])) for row in fused),
        "rejected": [row["reason"] for row in rejected],
        "curve": {key: curves[-1][key] for key in ("version", "exposure", "sensitivity", "gain")},
    }


def _freeze_api(folder):
    published = {}
    for name, unit in _UNITS:
        stream = Stream(scenario.unkeyed(name))
        readings = [each for each in scenario.before(name) if each.unit == unit]
        strays = [each for each in readings if each in (scenario.LATE, scenario.WILD)]
        pushes = [readings[: len(readings) - len(strays)], *([each] for each in strays)]
        rows = scenario.as_messages(name, unit, *(scenario.push(stream, each) for each in pushes))
        published[f"{name}/{unit}"] = _published(rows, name, unit)
        path = folder / f"snapshot-{unit or name}.gz"
        path.write_bytes(gzip.compress(stream.snapshot(), mtime=0))
    stream = Stream(scenario.IN_SERVICE)
    tables = stream.push(**scenario.in_service(0, scenario.UPGRADE)[0], notes=scenario.NOTES)
    (folder / "snapshot-in-service.gz").write_bytes(gzip.compress(stream.snapshot(), mtime=0))
    facts = ("gain", "offset", "coefficient")
    return published | {"in-service": {name: getattr(tables, name) for name in facts}}


def _messages(rig, topic):
    """What compaction would leave of a topic, in order."""
    settings = {"group.id": "freeze", "enable.partition.eof": True}
    consumer, latest = Consumer(rig.client | settings), {}
    for partition in sorted(rig.admin.list_topics(timeout=30).topics[topic].partitions):
        consumer.assign([TopicPartition(topic, partition, OFFSET_BEGINNING)])
        while not (message := consumer.poll(30)).error():
            latest.pop((partition, message.key()), None)
            latest[partition, message.key()] = message.value()
    consumer.close()
    return [{"partition": p, "key": key, "value": value} for (p, key), value in latest.items()]


def _freeze_kafka(folder):
    with Broker() as broker, TemporaryDirectory() as temp, Rig(broker.address, Path(temp)) as rig:
        scenario.deploy(rig, folder.name)
        for index, name in enumerate(scenario.INSTRUMENTS):
            rig.send(scenario.before(name)[:-_LAST], index)
        rig.start()
        until(lambda: all(scenario.own(rig.rows("fused"), *each) for each in _UNITS), "results")
        time.sleep(_SETTLING)
        for index, name in enumerate(scenario.INSTRUMENTS):  # which leaves patches in the topic
            rig.send(scenario.before(name)[-_LAST:], index)
        time.sleep(_SETTLING)
        rig.stop()
        export = Path(temp, "export")
        command = [sys.executable, "-m", "streamfuse", "state", "export", rig.path, export]
        subprocess.run(command, check=True)
        (folder / "export.gz").write_bytes(gzip.compress(export.read_bytes(), mtime=0))
        topics = {kind: _messages(rig, rig.topic(kind)) for kind in ("state", "layout")}
        (folder / "topics.gz").write_bytes(gzip.compress(msgspec.msgpack.encode(topics), mtime=0))
        rows = {kind: rig.all_rows(kind) for kind in ("corrected", "fused", "curve", "rejected")}
        return {f"{name}/{unit}": _published(rows, name, unit) for name, unit in _UNITS}


def main():
    folder = Path(sys.argv[1])
    folder.mkdir()
    published = {"api": _freeze_api(folder), "kafka": _freeze_kafka(folder)}
    aged.freeze(folder)
    (folder / "published.json").write_text(json.dumps(published) + "\n")
    (folder / "surface.txt").write_text("".join(f"{fact}\n" for fact in sorted(surface.facts())))


if __name__ == "__main__":
    main()
