"""The daemon on a backlog of one-minute readings in one-hour windows: its rate and its memory."""

import os
import subprocess
import sys
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from confluent_kafka import Consumer, TopicPartition

from benchmarks.harness import Row, Setting, deployment, memory, side_by_side, started
from streamfuse.simulation import Simulation
from tests.kafka.rig import Rig

_TICKS = 960_000  # a little over a million readings
_QUIET = os.environ | {"PYTHONWARNINGS": "ignore"}
_QUIX = Path(__file__).parents[1] / ".venv" / "quix" / "bin" / "python"


def _fill(rig: Rig, ticks: int) -> dict[str, int]:
    """Publish a simulation as the default messages. Returns the count on each topic."""
    topics = [rig.topic("probe.a"), rig.topic("probe.b")]
    producer, simulation, counts = rig.create().producer(), Simulation(), np.zeros(2, int)
    for _ in range(ticks // 40_000):
        rows = simulation.take(40_000).readings
        times = np.datetime_as_string(rows["time"].astype("datetime64[us]"), "s", "UTC").tolist()
        columns = times, rows["sensor"].tolist(), rows["value"].tolist()
        for moment, sensor, value in zip(*columns, strict=True):
            producer.produce(topics[sensor], f'{{"time":"{moment}","value":{value}}}', b"probe")
        producer.flush()
        counts += np.bincount(rows["sensor"])
    return dict(zip(topics, counts.tolist(), strict=True))


def _daemon(setting: Setting, ends: dict[str, int], engine: str = "svgp") -> tuple[float, float]:
    """Seconds from ready until the last offset is committed, and the peak memory."""
    sensors = [
        {"name": role, "role": role, "topic": topic}
        for role, topic in zip(("main", "backup"), ends, strict=True)
    ]
    with deployment(setting, engine, window="1h", sensors=sensors, shared=True) as rig:
        group = Consumer(rig.client | {"group.id": rig.name, "isolation.level": "read_uncommitted"})
        partitions = [TopicPartition(topic, 0) for topic in ends]
        daemon = started(rig)
        began = time.perf_counter()
        while any(each.offset < ends[each.topic] for each in group.committed(partitions, 30)):
            assert daemon.child.poll() is None, daemon.log
            time.sleep(0.05)
        seconds, peak = time.perf_counter() - began, memory(daemon)
        daemon.stop()
        group.close()
    return seconds, peak


def _baseline(setting: Setting, ends: dict[str, int], which: str) -> float:
    script = Path(__file__).with_name("baselines.py")
    call = [_QUIX if which == "quix" else sys.executable, script, which, setting.broker()]
    return float(subprocess.check_output([*call, str(sum(ends.values())), *ends], env=_QUIET))


def measure(setting: Setting) -> Iterator[Row]:
    with deployment(setting) as source, deployment(setting) as longer:
        ends = _fill(source, _TICKS)
        _baseline(setting, ends, "msgspec")  # warms the broker's compiler
        seconds = side_by_side(
            setting.repeats,
            svgp=lambda: _daemon(setting, ends)[0],
            kalman=lambda: _daemon(setting, ends, "kalman")[0],
            **{
                each: partial(_baseline, setting, ends, each)
                for each in ("json", "msgspec", "quix")
            },
        )
        count = sum(ends.values())
        rate = {name: f"{round(count / each, -2):,.0f} a second" for name, each in seconds.items()}
        yield Row(f"A backlog of {count:,} readings", rate["svgp"])
        for name, title, goal in (
            ("json", "a bare loop with `json`", 1),
            ("quix", "Quix Streams", 5),
            ("msgspec", "a bare loop with msgspec", None),
        ):
            ratio = seconds[name] / seconds["svgp"]
            wanted = (f"at least {goal}", ratio >= goal) if goal else ("0.5 in the long term",)
            yield Row(f"... against {title}", rate[name], f"{ratio:.2f} times its rate", *wanted)
        speed = seconds["svgp"] / seconds["kalman"]
        yield Row("... with `engine: kalman`", rate["kalman"], f"{speed:.2f} times the SVGP's rate")

        more = _fill(longer, 10 * _TICKS)
        (short, small), (long, large) = _daemon(setting, ends), _daemon(setting, more)
        work, growth = "The daemon at 10 times the readings", large / small
        measured = f"{large:.0f} MB against {small:.0f}"
        yield Row(
            f"{work}: peak memory", measured, f"{growth:.2f} times", "at most 1.1", growth <= 1.1
        )
        measured, growth = f"{long:.0f} s against {short:.1f}", long / short
        yield Row("... time", measured, f"{growth:.1f} times", "at most 11", growth <= 11)
