"""`replay --hindsight` of a short real record, against the first release. Both start afresh."""

import os
import subprocess
import sys
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.harness import Row, Setting, side_by_side

_ROOT, _RELEASE = Path(__file__).parents[1], "b2879e0"
# That release has no role for a reference, and this is the nearest to one.
_CONFIG = """
instruments:
  - name: reef
    window: 1d
    fields: {time: date}
    fusion: {engine: kalman}
    sensors:
      - {name: a, role: main, fields: {value: sumx}}
      - {name: c, role: independent, gain: 1, fields: {value: sumy}}
"""


def _seconds(checkout: Path, *arguments: object) -> float:
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
    call = [sys.executable, "-m", "streamfuse", *map(str, arguments)]
    began = time.perf_counter()
    subprocess.run(call, cwd=checkout, env=environment, check=True, capture_output=True)
    return time.perf_counter() - began


def measure(setting: Setting) -> Iterator[Row]:
    work = "`replay --hindsight` of the reef's 3,850 readings with `kalman`, start-up included"
    if not (records := os.environ.get("STREAMFUSE_RECORDS")):
        yield Row(work, "not run: it needs STREAMFUSE_RECORDS")
        return
    (release := setting.folder / "release").mkdir()
    archive = subprocess.check_output(["git", "archive", _RELEASE, "streamfuse"], cwd=_ROOT)
    subprocess.run(["tar", "-x"], input=archive, cwd=release, check=True)
    (config := setting.folder / "reef.yaml").write_text(_CONFIG)
    record = Path(records).resolve() / "lizard_island_light.csv"
    call = "replay", config, record, "--hindsight", "--out", setting.folder / "reef"
    trials = {"ours": partial(_seconds, _ROOT, *call), "release": partial(_seconds, release, *call)}
    side_by_side(1, **trials)  # compiles both
    seconds = side_by_side(setting.repeats, **trials)
    ratio = seconds["ours"] / seconds["release"]
    measured = f"{seconds['ours']:.1f} s against the first release's {seconds['release']:.1f}"
    yield Row(work, measured, f"{ratio:.2f} times its time", "at most 0.6", ratio <= 0.6)
