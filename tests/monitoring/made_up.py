"""Results with known contents, so that monitoring is tested apart from the engine."""

import numpy as np

from streamfuse.config.service import Config
from streamfuse.results import Corrected, Fused, Refit, Results

MINUTE = 60_000_000
HOUR = 60 * MINUTE
START = 440_000 * HOUR
LIFE = 100_000  # readings in which the main's sensitivity falls to 1/e


def config(main="main", keyed=False, **settings):
    sensors = [
        {"name": main, "role": "main", "topic": "rig.main"},
        {"name": "backup", "role": "backup"},
    ]
    instrument = {"name": "rig", "window": "1h", "keyed": keyed, "sensors": sensors}
    return Config(instruments=[instrument], **settings)


def signal(time):
    return 100 + np.sin(time / (100 * HOUR))


def corrected(first, count, unit="", main="main"):
    """One reading a minute, every tenth by the backup."""
    index = np.arange(first, first + count)
    time = START + index * MINUTE
    backup = index % 10 == 0
    exposure = np.where(backup, index / 10, index)
    value = signal(time) + 0.1 * backup
    raw = value * np.exp(-exposure / LIFE)
    sensor = np.where(backup, "backup", main)
    flags = np.zeros(count, bool)
    return Corrected("rig", unit, time, sensor, raw, value, exposure, flags, np.ones(count, int))


def fused(first, count, unit="", status="final", hours=1, offset=0.0):
    time = START + np.arange(first, first + count) * hours * HOUR
    mean, std = signal(time) + offset, np.full(count, 0.05)
    columns = (mean, std, mean - 0.1, mean + 0.1, std / 2, np.full(count, 60))
    return Fused("rig", unit, 3600.0 * hours, status, time, *columns)


def refit(reach, unit="", version=1, main="main"):
    knots = np.linspace(0, reach, 40)
    curve = np.exp(-knots / LIFE)
    gain, noise = {main: 1.0, "backup": 1.0}, {main: 0.2, "backup": 0.3}
    evidence = (knots[1:], curve[1:] + 1e-3 * np.sin(knots[1:]), np.array([1e-2, 1e-4, 1e-7]), 75)
    head = ("rig", unit, "", START + reach * MINUTE, version)
    return Refit(*head, knots, curve, knots / reach * 1e-3, gain, noise, *evidence)


def record(hours, unit="", main="main"):
    """Everything about a unit's first hours."""
    return Results(
        corrected=[corrected(0, 60 * hours, unit, main)],
        fused=[fused(0, hours, unit)],
        curves=[refit(60 * hours, unit, main=main)],
    )
