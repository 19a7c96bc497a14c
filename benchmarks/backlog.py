"""The daemon on a backlog of one-minute readings in one-hour windows: its rate and its memory."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks.harness import Row, Setting, baseline, deployment, rate, side_by_side, work_off
from streamfuse.simulation import Simulation
from tests.kafka.rig import START, Rig

_TICKS = 960_000  # a little over a million readings
_DAY, _CLEANING = 1_440, 90  # ticks, and days between two cleanings


def fill(rig: Rig, ticks: int) -> dict[str, int]:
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


def fill_in_service(rig: Rig) -> dict[str, int]:
    """A main that feels the temperature and is cleaned, and a reference for 3 hours a week."""
    random, tick = np.random.default_rng(0), np.arange(_TICKS)
    signal, age = 10 + np.cumsum(random.normal(0, 0.002, _TICKS)), tick % (_CLEANING * _DAY)
    heat = 12 - 10 * np.cos(2 * np.pi * tick / 365 / _DAY) - 5 * np.cos(2 * np.pi * tick / _DAY)
    gain = (1 + 0.2 * np.expm1(-age / 400_000)) * (1 + 0.002 * (heat - 12))
    times = np.datetime_as_string((START + 60 * tick).astype("datetime64[s]"), "s", "UTC")
    producer, counts = rig.create().producer(), {}
    for time in times[age == 0][1:]:
        note = f'{{"time":"{time}","sensor":"main","action":"cleaned"}}'
        producer.produce(rig.topic("probe.service"), note)
    for name, own, values in (
        ("a", tick, signal * gain + random.normal(0, 0.05, _TICKS)),
        ("b", tick[tick % (7 * _DAY) < 180], signal + random.normal(0, 0.02, _TICKS)),
    ):
        counts[topic := rig.topic(f"probe.{name}")] = len(own)
        for part in np.array_split(own, 24):
            for time, value, degrees in zip(
                *(c[part].tolist() for c in (times, values, heat)), strict=True
            ):
                message = f'{{"time":"{time}","value":{value},"temperature":{degrees:.2f}}}'
                producer.produce(topic, message, b"probe")
            producer.flush()
    return counts


def measure(setting: Setting) -> Iterator[Row]:
    daemon = partial(work_off, setting, window="1h")
    with deployment(setting) as source, deployment(setting) as longer:
        ends = fill(source, _TICKS)
        baseline(setting, ends, "msgspec")  # warms the broker's compiler
        seconds = side_by_side(
            setting.repeats,
            svgp=lambda: daemon(ends)[0],
            kalman=lambda: daemon(ends, "kalman")[0],
            **{
                each: partial(baseline, setting, ends, each) for each in ("json", "msgspec", "quix")
            },
        )
        count = sum(ends.values())
        rates = {name: rate(count, each) for name, each in seconds.items()}
        yield Row(f"A backlog of {count:,} readings", rates["svgp"])
        for name, title, goal in (
            ("json", "a bare loop with `json`", 1.3),
            ("quix", "Quix Streams", 5),
            ("msgspec", "a bare loop with msgspec", None),
        ):
            ratio = seconds[name] / seconds["svgp"]
            wanted = (f"at least {goal}", ratio >= goal) if goal else ("0.5 in the long term",)
            yield Row(f"... against {title}", rates[name], f"{ratio:.2f} times its rate", *wanted)
        speed = seconds["svgp"] / seconds["kalman"]
        yield Row(
            "... with `engine: kalman`", rates["kalman"], f"{speed:.2f} times the SVGP's rate"
        )

        more = fill(longer, 10 * _TICKS)
        # The long trial stands amid short ones, so that both meet the machine at the same speed.
        before = [daemon(ends) for _ in range(setting.repeats)]
        long, large = daemon(more)
        short, small = np.mean([*before, *(daemon(ends) for _ in before)], axis=0)
        work, growth = "The daemon at 10 times the readings", large / small
        measured = f"{large:.0f} MB against {small:.0f}"
        yield Row(
            f"{work}: peak memory", measured, f"{growth:.2f} times", "at most 1.1", growth <= 1.1
        )
        measured, growth = f"{long:.0f} s against {short:.1f}", long / short
        yield Row("... time", measured, f"{growth:.1f} times", "at most 11", growth <= 11)

    with deployment(setting, service="probe.service") as source:
        ends, log = fill_in_service(source), source.topic("probe.service")
        settings = {"second": "reference", "covariates": ["temperature"], "service": log}
        seconds = side_by_side(
            setting.repeats,
            ours=lambda: daemon(ends, **settings)[0],
            json=partial(baseline, setting, ends, "json"),
        )
    count, ratio = sum(ends.values()), seconds["json"] / seconds["ours"]
    yield Row(
        "A backlog with a reference, a covariate and a service log, against the `json` loop",
        f"{rate(count, seconds['ours'])} against {rate(count, seconds['json'])}",
        f"{ratio:.2f} times its rate",
        "at least 0.7",
        ratio >= 0.7,
    )
