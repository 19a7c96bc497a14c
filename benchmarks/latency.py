"""One instrument, live: from the reading that closes a window to its committed estimate."""

import json
import time
from collections.abc import Iterator

import numpy as np
from confluent_kafka import OFFSET_BEGINNING, Consumer, TopicPartition

from benchmarks.harness import Row, Setting, deployment, memory, metric, started
from tests.kafka.rig import START, Rig, record

_WINDOWS = 400
_IDLE = 20  # seconds


def follow(rig: Rig) -> Consumer:
    """A read_committed consumer of the fused topic."""
    topic = rig.topic("fused")
    consumer = Consumer(rig.client | {"group.id": "benchmark", "fetch.wait.max.ms": 100})
    partitions = rig.admin.list_topics(topic, timeout=30).topics[topic].partitions
    consumer.assign([TopicPartition(topic, each, OFFSET_BEGINNING) for each in partitions])
    return consumer


def _delays(rig: Rig) -> Iterator[float]:
    consumer, readings = follow(rig), record(60 * _WINDOWS + 2)
    random, done = np.random.default_rng(0), 0
    for window in range(_WINDOWS):
        closing = next(
            i for i in range(done, len(readings)) if readings[i].time > START + 3600 * (window + 1)
        )
        rig.send(readings[done:closing])
        time.sleep(random.uniform(0.05, 0.15))  # so that it comes at any point of the loop
        began, done = time.perf_counter(), closing + 1
        rig.send(readings[closing:done])
        while True:
            message = consumer.poll(30)
            assert message, "no provisional estimate came"
            row = json.loads(message.value())
            if row["status"] == "provisional":
                break
        yield time.perf_counter() - began
    consumer.close()


def measure(setting: Setting) -> Iterator[Row]:
    for engine in ("svgp", "kalman"):
        with deployment(setting, engine, window="1h").create() as rig:
            daemon = started(rig)
            half, most = np.quantile(list(_delays(rig)), [0.5, 0.99]) * 1e3
            work = "From the reading that closes a window to its committed provisional estimate"
            goal = ("under 250 ms", bool(most < 250)) if engine == "svgp" else ()
            title = work if goal else "... with `engine: kalman`"
            yield Row(title, f"median {half:.0f} ms", f"p99 {most:.0f} ms", *goal)
            before = metric(daemon, "process_cpu_seconds_total")
            time.sleep(_IDLE)
            share = (metric(daemon, "process_cpu_seconds_total") - before) / _IDLE
            yield Row(
                "... that daemon, idle",
                f"{memory(daemon.child.pid, 'VmRSS'):.0f} MB",
                f"{share:.1%} of a core",
            )
            daemon.stop()
