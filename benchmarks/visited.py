"""`replay` of a fleet whose units each have a reference and four covariates, and a small one."""

import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from benchmarks.harness import Row, Setting
from benchmarks.releases import against

_RELEASE = "4edc3c8"
_UNITS, _DAYS, _STEP = 100, 60, 300  # and the seconds between two readings
_NAMES = ["temperature", "humidity", "pressure", "wind"]


def _unit(seed: int, days: int) -> pd.DataFrame:
    """A sensor wears and feels the weather. A reference reads for a week, then one day in 14."""
    random, seconds = np.random.default_rng(seed), np.arange(0, days * 86_400, _STEP)
    day = seconds / 86_400

    def red(memory: float) -> np.ndarray:
        keep = np.exp(-day[1] / memory)
        return lfilter([(1 - keep**2) ** 0.5], [1, -keep], random.normal(size=len(day)))

    weather = {name: red(3) + np.cos(2 * np.pi * (day + random.random())) for name in _NAMES}
    gain = np.exp(0.02 * weather["temperature"] - 0.01 * weather["humidity"] - 0.001 * day)
    signal, visited = 30 * np.exp(0.3 * red(2)), (day < 7) | (day % 14 < 1)
    columns = {
        "a": signal * gain + 0.2 * red(0.25) + random.normal(0, 0.5, len(day)),
        "b": np.where(visited, signal + random.normal(0, 0.2, len(day)), np.nan),
    }
    return pd.DataFrame({"time": 1_600_002_000 + seconds, "unit": f"u{seed}"} | columns | weather)


def _replay(folder: Path, units: int, days: int, engine: str) -> tuple[object, ...]:
    """Writes the files, and returns the command."""
    folder.mkdir()
    rows = pd.concat([_unit(seed, days) for seed in range(units)]).sort_values(
        "time", kind="stable"
    )
    rows.round(3).to_csv(folder / "record.csv", index=False)
    sensors = [
        {"name": name, "role": role, "fields": {"value": name}}
        for name, role in (("a", "main"), ("b", "reference"))
    ]
    fleet = {"name": "fleet", "window": "1h", "keyed": True, "fields": {"unit": "unit"}}
    fleet |= {"covariates": _NAMES, "sensors": sensors, "fusion": {"engine": engine}}
    (folder / "config.yaml").write_text(json.dumps({"instruments": [fleet]}))
    return "replay", folder / "config.yaml", folder / "record.csv", "--out", folder / "out"


def measure(setting: Setting) -> Iterator[Row]:
    fleet = f"`replay` of {_UNITS} units, each with a reference and four covariates"
    for work, goal, *record in (
        (fleet, 0.5, _UNITS, _DAYS, "svgp"),
        (
            "`replay` of one such unit's first day with `kalman`, which is all start-up",
            1.5,
            1,
            1,
            "kalman",
        ),
    ):
        seconds = against(_RELEASE, setting, *_replay(setting.folder / f"fleet{goal}", *record))
        ratio = seconds["ours"] / seconds["release"]
        measured = f"{seconds['ours']:.1f} s against {seconds['release']:.1f} at commit {_RELEASE}"
        yield Row(work, measured, f"{ratio:.2f} times its time", f"at most {goal}", ratio <= goal)
