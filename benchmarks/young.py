"""The daemon on the backlog of a fleet's first ten minutes, in which every unit is set up."""

from collections.abc import Iterator
from functools import partial

from benchmarks.fleet import WINDOW, Fleet
from benchmarks.harness import Row, Setting, baseline, deployment, rate, side_by_side, work_off
from tests.kafka.rig import Rig

_UNITS, _SECONDS = 1_000, 600


def fill(rig: Rig) -> dict[str, int]:
    """Returns the count on each topic."""
    fleet = Fleet(rig.create(), _UNITS)
    for second in range(_SECONDS):
        fleet.send(second)
    return {rig.topic("probe.a"): _UNITS * _SECONDS, rig.topic("probe.b"): _UNITS * _SECONDS // 10}


def measure(setting: Setting) -> Iterator[Row]:
    with deployment(setting, keyed=True) as source:
        ends = fill(source)
        seconds = side_by_side(
            setting.repeats,
            ours=lambda: work_off(setting, ends, window=f"{WINDOW}s", keyed=True)[0],
            json=partial(baseline, setting, ends, "json"),
        )
    count, ratio = sum(ends.values()), seconds["json"] / seconds["ours"]
    yield Row(
        f"A backlog of {_UNITS:,} young units, {_SECONDS} s each, against the `json` loop",
        f"{rate(count, seconds['ours'])} against {rate(count, seconds['json'])}",
        f"{ratio:.2f} times its rate",
        "at least 0.4",
        ratio >= 0.4,
    )
