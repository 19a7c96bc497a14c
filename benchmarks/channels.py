"""What covariates cost: in time and state if there are 16, and in error if they do nothing."""

import time
from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.signal import lfilter

from benchmarks.harness import Row, Setting, side_by_side
from streamfuse.config.instrument import Instrument
from streamfuse.engine.engine import Engine
from streamfuse.readings import COVARIATES, SECOND, Readings, Rows, new_readings
from tests.bench import START, instrument, rms, run

_DAY, _STEP = 96, 900 * SECOND  # readings in a day, and the time between two
_TICKS = np.arange(240 * _DAY)
_DAYS = _TICKS // _DAY
PLANS = {
    "Visits": (_DAYS < 10) | (_DAYS % 30 < 3),
    "Samples": _TICKS % (4 * _DAY) == _DAY // 2,
    "One colocation": _DAYS < 25,
}
_SENSORS = [{"name": "a", "role": "main"}, {"name": "b", "role": "reference"}]


def _record(seed: int, plan: str, count: int, acting: int) -> tuple[Instrument, Rows, np.ndarray]:
    """A sensor that drifts, with `count` covariates listed. The first `acting` ones act on it."""
    random, years = np.random.default_rng(seed), _TICKS / _DAY / 365

    def red(days: float) -> np.ndarray:
        keep = np.exp(-1 / (days * _DAY))
        return lfilter([(1 - keep**2) ** 0.5], [1, -keep], random.normal(size=len(_TICKS)))

    def weather() -> np.ndarray:
        cycles = np.cos(2 * np.pi * np.outer([1, 365], years) + random.uniform(0, 7, (2, 1)))
        return np.array([1.5, 1]) @ cycles + red(3)

    def drift() -> np.ndarray:
        walk = np.cumsum(random.normal(0, 0.2 / (365 * _DAY) ** 0.5, len(_TICKS)))
        return random.normal(0, 0.5) * years + walk

    signal, fields = 30 * np.exp(0.3 * red(2)), [weather() for _ in COVARIATES]
    zero = 5 + 9 * drift() + 0.3 * red(0.25) + sum(x + 0.1 * x**2 for x in fields[:acting])
    values = signal * np.exp(0.2 * drift()) + zero + random.normal(0, 0.5, len(_TICKS))
    given, times = PLANS[plan], START + _STEP * _TICKS
    columns = dict(zip(COVARIATES[:count], fields, strict=False))
    checks = signal[given] + random.normal(0, 0.2, given.sum())
    rows = np.concatenate(
        (
            new_readings(len(times), count, time=times, value=values, **columns),
            new_readings(len(checks), count, time=times[given], value=checks, sensor=1),
        )
    )
    settings = {"covariates": list(columns), "degradation": {"offset": True}}
    config = instrument(_SENSORS, "1h", {"engine": "svgp"}, **settings)
    return config, rows[rows["time"].argsort(kind="stable")], signal.reshape(-1, 4).mean(1)


def idle_cost(seed: int, plan: str) -> float:
    """The live error with three covariates that do nothing, over that with none."""
    errors, scored = [], ((_DAYS >= 30) & ~PLANS[plan]).reshape(-1, 4).all(1)
    for count in (3, 0):
        config, rows, truth = _record(seed, plan, count, 0)
        errors.append(rms((run(config, rows).fused()["mean"] - truth)[scored]))
    return errors[0] / errors[1]


def measure(setting: Setting) -> Iterator[Row]:
    states = {}

    def seconds(count: int) -> float:
        config, rows, _ = _record(0, "Visits", count, min(count, 4))
        engine, began = Engine(config), time.perf_counter()
        for part in np.array_split(rows, 24):
            engine.push(Readings(part))
            while engine.busy:
                engine.advance()
            size = sum(map(len, engine.snapshot()[""].values()))
            states[count] = max(size, states.get(count, 0))
        return time.perf_counter() - began

    found = side_by_side(setting.repeats, many=partial(seconds, 16), none=partial(seconds, 0))
    ratio, size = found["many"] / found["none"], states[16] / 1e3
    yield Row(
        "240 days beside a reference with 16 covariates, against none, in the engine",
        f"{found['many']:.1f} s against {found['none']:.1f}",
        f"{ratio:.2f} times its time",
        "below 3",
        ratio < 3,
    )
    measured = f"{states[0] / 1e3:.0f} kB with none"
    yield Row("... the unit's largest state", measured, f"{size:.0f} kB", "below 300", size < 300)
