"""Reads a backup only on `check_due`, beside the sparsest fixed schedule that will do.

A check is a burst of backup readings. A schedule will do if, on every seed, the main's
live correction is within the tolerance for 95% of its readings.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from tests.bench import START, TICK, WIDTH, Bench, Driver, decay, instrument, merged, rows_of

TOLERANCE, WITHIN = 0.005, 0.95
_NOISE, BURST, _STEP = 0.05, 6 * WIDTH, 16 * WIDTH  # the last two in ticks
_TICKS = 250 * _STEP


class Trial(NamedTuple):
    readings: float  # of the backup
    within: float  # the share of the main's readings


def _simulate(seed: int, wanted: Callable[[int, list[str]], bool]) -> Trial:
    """`wanted` says, from the tick and the events since it was last asked, whether to check now."""
    bench = Bench(_TICKS, seed, step=0.003)
    curve = decay(bench.random.uniform(0.05, 0.2), bench.random.uniform(0.15, 0.6) * _TICKS)
    main = bench.sensor(1, curve, _NOISE).parts[0]
    driver, used, heard = (
        Driver(instrument(degradation={"tolerance": TOLERANCE}, fusion={"engine": "svgp"})),
        0,
        0,
    )
    for tick in range(0, _TICKS, _STEP):
        parts, events = [main[tick : tick + _STEP]], driver.outcome.events
        if not tick or wanted(tick, [kind for kind, _ in events[heard:]]):
            ticks = tick + np.arange(BURST)
            values = bench.signal[ticks] * curve(used + 1.0 + np.arange(BURST))
            noise = bench.random.normal(0, _NOISE, BURST)
            parts.append(rows_of(START + TICK * ticks, values + noise, 1))
            used += BURST
        heard = len(events)
        driver.push(merged(*parts))
    rows = driver.finish().corrected("a")
    errors = rows["raw"] / rows["value"] / bench.factors[0] - 1
    return Trial(used, float(np.mean(np.abs(errors) <= TOLERANCE)))


def on_demand(seeds: Sequence[int]) -> Trial:
    return _worst(_simulate(seed, lambda _, kinds: "check_due" in kinds) for seed in seeds)


def fixed(seeds: Sequence[int], checks: float) -> Trial:
    """With about so many evenly spaced checks."""
    every = max(int(_TICKS / _STEP / checks), 1) * _STEP
    return _worst(_simulate(seed, lambda tick, _: tick % every == 0) for seed in seeds)


def sparsest(seeds: Sequence[int]) -> Trial:
    """Among schedules that are each a fifth denser than the last."""
    trials = (fixed(seeds, 12 * 1.2**step) for step in range(17))
    return next(trial for trial in trials if trial.within >= WITHIN)


def _worst(trials: Iterable[Trial]) -> Trial:
    readings, within = np.transpose(list(trials))
    return Trial(float(readings.mean()), float(within.min()))
