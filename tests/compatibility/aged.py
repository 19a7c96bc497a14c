"""Units with a long past, whose state each release since format 2 has stored.

It uses the Python API alone, so it runs on any release:
`PYTHONPATH=THAT_RELEASE python tests/compatibility/aged.py FOLDER`.
"""

import gzip
import hashlib
import sys
from pathlib import Path

import numpy as np
from scipy.signal import lfilter
from scipy.special import ndtri

from streamfuse import Stream

START, UPGRADE, END = 1_609_459_200, 9_000, 12_000  # the last two in readings, 15 minutes apart
TICK = np.arange(END)


def _noise(name):
    """By a hash, since numpy's generator may change between its releases."""
    bits = np.frombuffer(hashlib.shake_128(name.encode()).digest(4 * END), "<u4")
    return ndtri((bits + 0.5) / 2**32)


def _red(name, memory):
    keep = np.exp(-1 / memory)
    return lfilter([(1 - keep**2) ** 0.5], [1, -keep], _noise(name))


SIGNAL = 50 + 8 * _red("signal", 200) + 5 * np.sin(2 * np.pi * TICK / 96)


def _unit(roles, values, notes=(), **degradation):
    sensors = [{"name": name, "role": role} for name, role in zip(values, roles, strict=True)]
    settings = {"window": "1h", "sensors": sensors, "degradation": degradation}
    return settings | {"fusion": {"engine": "kalman"}}, values, notes


def _reads(name, factor=1.0, on=True):
    return np.where(on, SIGNAL * factor + 0.2 * _noise(name), np.nan)


def _washed():
    """Cleaned so often that the oldest service periods have been folded."""
    values = {"a": _reads("a", 1.1 - 1e-4 * (TICK % 170)), "c": _reads("c", on=TICK % 96 < 8)}
    notes = [(tick, "cleaned") for tick in range(170, END, 170)]
    return _unit(["main", "reference"], values, notes, recovers=True)


def _renewed():
    """Twins whose main has been replaced 52 times by one with a slightly different gain."""
    period, backup = np.minimum(TICK // 160, 52), TICK % 40 < 4
    gain = np.where(period > 0, 1 + 0.01 * _noise("gains")[period], 1)
    values = {
        "a": _reads("a", gain * np.exp(-1e-5 * (TICK + 1 - 160 * period))),
        "b": _reads("b", np.exp(-1e-5 * backup.cumsum()), backup),
    }
    return _unit(["main", "backup"], values, [(160 * n, "replaced") for n in range(1, 53)])


def _visited():
    """Two units that err together, one of them in millivolts, and a monitor that comes and goes."""
    weather = _red("weather", 30) + 2 * TICK / END
    values = {
        "a": 300 + 40 * (_reads("a") + weather + 0.3 * _red("own", 20)),
        "b": _reads("b", 0.9) + weather - 3,
        "c": _reads("c", on=TICK % 3_500 < 700),
    }
    return _unit(["independent", "independent", "reference"], values, offset=True)


UNITS = {"washed": _washed(), "renewed": _renewed(), "visited": _visited()}


def push(stream, name, first, stop):
    _, values, notes = UNITS[name]
    own = [(START + 900 * tick - 1, "a", kind) for tick, kind in notes if first <= tick < stop]
    given = {sensor: each[first:stop] for sensor, each in values.items()}
    return stream.push(START + 900 * TICK[first:stop], given, notes=own)


def freeze(folder):
    for name, (settings, *_) in UNITS.items():
        push(stream := Stream(settings), name, 0, UPGRADE)
        path = Path(folder, f"snapshot-{name}.gz")
        path.write_bytes(gzip.compress(stream.snapshot(), mtime=0))


if __name__ == "__main__":
    freeze(sys.argv[1])
