"""5,000 units, each read every second, in 10-second windows, on one core; and their recovery."""

import os
import threading
import time
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path

import msgspec
import numpy as np
from confluent_kafka import Consumer, TopicPartition

from benchmarks.harness import Row, Setting, cpu_seconds, deployment, memory, metric, started
from benchmarks.latency import follow
from tests.kafka.rig import Process, Rig, units, until

_UNITS, WINDOW, _GRACE = 5_000, 10, 5
_HISTORY = 540  # seconds of readings that are there at the start
_LIVE = 180  # seconds: takes in a round in which every unit refits and finalises


class Fleet:
    """The main of each unit reads every second, and its backup every tenth."""

    def __init__(self, rig: Rig, count: int) -> None:
        self._rig, self._names, self._random = rig, units(count), np.random.default_rng(0)
        self._signal = np.full(count, 10.0)
        self._lives = self._random.uniform(5_000, 20_000, count)
        self.origin = 1_600_000_000
        self.sent: dict[int, float] = {}  # by event time

    def send(self, second: int) -> None:
        producer = self._rig.producer()
        self._signal += self._random.normal(0, 0.005, len(self._names))
        self.sent[self.origin + second] = time.perf_counter()
        for sensor, every in (("b", 10), ("a", 1)):
            if second % every == 0:
                wear = 1 + 0.3 * np.expm1(-second / every / self._lives)
                values = self._signal * wear + self._random.normal(0, 0.02, len(wear))
                topic, head = self._rig.topic(f"probe.{sensor}"), f'{{"time":{self.origin + second}'
                for name, value in zip(self._names, values.tolist(), strict=True):
                    producer.produce(topic, f'{head},"value":{value:.4f}}}', name)
        producer.flush()

    def run(self) -> None:
        began = time.monotonic()
        for second in range(_LIVE):
            time.sleep(max(0, began + second - time.monotonic()))
            self.send(_HISTORY + second)


def _on_one_core(rig: Rig) -> Process:
    daemon = started(rig)
    for thread in Path(f"/proc/{daemon.child.pid}/task").iterdir():
        os.sched_setaffinity(int(thread.name), {max(os.sched_getaffinity(0))})
    return daemon


def _recover(rig: Rig, daemon: Process) -> tuple[Process, float, float]:
    """A successor; the seconds from the kill until it works, and those that its restore took."""
    daemon.kill()
    began, daemon = time.perf_counter(), _on_one_core(rig)
    seconds = time.perf_counter() - began
    return daemon, seconds, metric(daemon, "streamfuse_restore_duration_seconds_sum")


def _settle(daemon: Process) -> None:
    """Wait until it has nothing left to do."""

    def idle() -> bool:
        before = cpu_seconds(daemon)
        time.sleep(1)
        return cpu_seconds(daemon) - before < 0.3

    until(idle, "the backlog to be worked off", 600)


def _delays(rig: Rig, fleet: Fleet) -> list[float]:
    consumer, delays = follow(rig), []
    while consumer.consume(100_000, 1):
        pass
    (sender := threading.Thread(target=fleet.run)).start()
    while (
        messages := consumer.consume(1_000, 0.01 if sender.is_alive() else 5)
    ) or sender.is_alive():
        now = time.perf_counter()
        for row in (msgspec.json.decode(message.value()) for message in messages):
            closing = int(datetime.fromisoformat(row["time"]).timestamp()) + WINDOW + _GRACE
            if (
                row["status"] == "provisional"
                and _HISTORY <= closing - fleet.origin < _HISTORY + _LIVE
            ):
                delays.append(now - fleet.sent[closing])
    consumer.close()
    return delays


def _state_end(rig: Rig) -> int:
    consumer = Consumer(rig.client | {"group.id": "benchmark"})
    end = consumer.get_watermark_offsets(TopicPartition(rig.topic("state"), 0), 30)[1]
    consumer.close()
    return end


def _state_bytes(rig: Rig, since: int) -> int:
    """Of the keys and values from an offset on, before Kafka's own compression."""
    consumer, total = Consumer(rig.client | {"group.id": "benchmark"}), 0
    consumer.assign([TopicPartition(rig.topic("state"), 0, since)])
    while messages := consumer.consume(50_000, 3):
        total += sum(len(each.key()) + len(each) for each in messages)
    consumer.close()
    return total


def measure(setting: Setting) -> Iterator[Row]:
    with deployment(setting, window=f"{WINDOW}s", keyed=True).create() as rig:
        fleet, daemon = Fleet(rig, _UNITS), _on_one_core(rig)
        empty = memory(daemon.child.pid, "VmRSS")
        daemon.stop()
        for second in range(_HISTORY):
            fleet.send(second)
        daemon = _on_one_core(rig)
        _settle(daemon)
        daemon, *early = _recover(rig, daemon)

        _settle(daemon)
        before, since = cpu_seconds(daemon), _state_end(rig)
        delays = _delays(rig, fleet)
        share = (cpu_seconds(daemon) - before) / _LIVE
        half, most = np.quantile(delays, [0.5, 0.99])
        first, *_, last = (np.median(part) for part in np.array_split(delays, 5))
        whole = len(delays) >= _UNITS * _LIVE // WINDOW
        yield Row(
            f"{_UNITS:,} units, each read every second, in {WINDOW} s windows, on one core",
            f"{len(delays):,} estimates; median {half:.2f} s ({first:.2f} at first, {last:.2f} at "
            f"the end); {share:.0%} of the core",
            f"p99 {most:.2f} s",
            "under 2 s, no growing lag",
            bool(whole and most < 2 and last < first + 0.5),
        )
        each = (memory(daemon.child.pid, "VmRSS") - empty) * 1_000 / _UNITS
        yield Row("... memory for each unit, buffers included", f"{each:.0f} kB")
        written = _state_bytes(rig, since) / (_UNITS * _LIVE / WINDOW) / 1_000
        work = "... state written for each unit and window"
        yield Row(work, f"{written:.2f} kB", "", "at most 2.5 kB", written <= 2.5)
        daemon, *late = _recover(rig, daemon)
        for title, (seconds, restore) in (("the start", early), ("the end", late)):
            measured = f"{seconds:.0f} s from the kill, of which {restore:.1f} s to restore"
            yield Row(f"... their recovery after SIGKILL, at {title} of that run", measured)
        daemon.stop()
