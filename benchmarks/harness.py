"""What the benchmarks share."""

import re
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

from tests.kafka.rig import Process, Rig, pair, until


class Setting(NamedTuple):
    folder: Path
    broker: Callable[[], str]  # starts one on first use, and gives its address
    repeats: int


class Row(NamedTuple):
    work: str
    measured: str
    figure: str = ""
    goal: str = ""
    reached: bool | None = None


def side_by_side(repeats: int, **trials: Callable[[], float]) -> dict[str, float]:
    """Each trial's median. They take turns, so that a slow spell of the machine hits all alike."""
    rounds = [{name: trial() for name, trial in trials.items()} for _ in range(repeats)]
    return {name: median(each[name] for each in rounds) for name in trials}


def deployment(
    setting: Setting, engine: str = "svgp", *, shared: bool = False, **instrument: Any
) -> Rig:
    """A rig with a main and a backup, and the product's own timeouts. If `shared`, it reads
    topics that another rig has filled, under their full names."""
    timeouts = {
        "session.timeout.ms": 10_000,
        "heartbeat.interval.ms": 1_000,
        "transaction.timeout.ms": 20_000,
    }
    rig = Rig(setting.broker(), setting.folder)
    if shared:
        rig.topic = lambda name: name if "." in name else f"{rig.name}.{name}"
    return rig.configure(pair(fusion={"engine": engine}, **instrument), kafka=timeouts)


def started(rig: Rig) -> Process:
    """A daemon that has joined its group and restored its state."""
    daemon = rig.spawn()
    until(daemon.shards, "the daemon to start")
    return daemon


def metric(daemon: Process, name: str) -> float:
    """The sum of a metric's series."""
    found = re.findall(rf"(?m)^{name}(?:{{.*}})? (\S+)$", daemon.get("/metrics")[1])
    return sum(map(float, found))


def memory(daemon: Process, kind: str = "VmHWM") -> float:
    """MB: the peak, or with "VmRSS" the present."""
    status = Path(f"/proc/{daemon.child.pid}/status").read_text()
    return int(status.partition(f"{kind}:")[2].split()[0]) / 1000
