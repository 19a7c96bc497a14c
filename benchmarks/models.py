"""The engine alone: the cost of a refit, and of a window that holds a single reading."""

import time
from collections.abc import Iterator
from copy import deepcopy
from functools import partial
from statistics import median
from unittest.mock import patch

import numpy as np
from msgspec.structs import replace

from benchmarks.harness import Row, Setting, side_by_side
from streamfuse.calibration.record.history import Calibration
from streamfuse.calibration.refit import Request, refit
from streamfuse.engine.engine import Engine
from streamfuse.readings import Readings
from tests.bench import Bench, decay, instrument

_YEAR = 525_600  # minutes
_REFITS = 12  # the last ones of a record are timed

Refit = tuple[Calibration, Request]


def _work_off(engine: Engine, bench: Bench) -> float:
    rows = bench.rows
    began = time.perf_counter()
    for part in np.array_split(rows, len(rows) // 20_000):
        engine.push(Readings(part))
        while engine.busy:
            engine.advance()
    return time.perf_counter() - began


def _last_refits(years: int) -> list[Refit]:
    """What the engine asked for, as a radiometer's record reached this age."""
    bench, curve = Bench(years * _YEAR, step=2e-5), decay(0.005, 3 * _YEAR)
    bench.pair(curve, 4e-4, duty=1, on=bench.tick % 2_880 < 39)
    asked: list[Refit] = []

    def spy(calibration: Calibration, request: Request) -> object:
        asked.append((deepcopy(calibration), request))
        return refit(calibration, request)

    with patch("streamfuse.engine.calibrator.refit", spy):
        _work_off(Engine(instrument(window="1h")), bench)
    return asked[-_REFITS:]


def _seconds(refits: list[Refit]) -> float:
    began = time.perf_counter()
    for arguments in refits:
        refit(*arguments)
    return (time.perf_counter() - began) / len(refits)


def measure(setting: Setting) -> Iterator[Row]:
    refits = {"young": _last_refits(2), "old": _last_refits(20)}
    refits["cold"] = [(replace(each, curves={}), request) for each, request in refits["old"]]
    trials = {name: partial(_seconds, each) for name, each in refits.items()}
    young, old, cold = (1e3 * each for each in side_by_side(7 * setting.repeats, **trials).values())
    yield Row(
        "One refit after 20 years, against after 2",
        f"{old:.1f} ms against {young:.1f}",
        f"{old / young:.2f} times",
        "at most 1.2",
        old / young <= 1.2,
    )
    steps = {
        name: median(refit(*each).calibration.curves[0].iterations for each in refits[name])
        for name in refits
    }
    yield Row(
        "... against a cold start",
        f"{old:.1f} ms against {cold:.1f}; "
        f"{steps['old']:.0f} OSQP iterations against {steps['cold']:.0f}",
        f"{old / cold:.2f} times",
        "below 1",
        old < cold,
    )

    sparse = Bench(100_000)
    backup = sparse.tick % 10 == 0
    sparse.sensor(1, decay(life=50_000), on=~backup).sensor(1, decay(life=50_000), on=backup)

    def per_window(engine: str) -> float:
        return _work_off(Engine(instrument(window="1m", fusion={"engine": engine})), sparse) * 10

    cost = side_by_side(setting.repeats, **{e: partial(per_window, e) for e in ("svgp", "kalman")})
    measured = f"{cost['svgp']:.0f} µs; {cost['kalman']:.0f} with `kalman`"
    yield Row("A window that holds a single reading, on a backlog, in the engine", measured)
