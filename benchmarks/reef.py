"""`replay --hindsight` of a short real record, against the first release. Both start afresh."""

import os
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import Row, Setting
from benchmarks.releases import against

# The first release has no role for a reference, and this is the nearest to one.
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


def measure(setting: Setting) -> Iterator[Row]:
    work = "`replay --hindsight` of the reef's 3,850 readings with `kalman`, start-up included"
    if not (records := os.environ.get("STREAMFUSE_RECORDS")):
        yield Row(work, "not run: it needs STREAMFUSE_RECORDS")
        return
    (config := setting.folder / "reef.yaml").write_text(_CONFIG)
    record = Path(records).resolve() / "lizard_island_light.csv"
    call = "replay", config, record, "--hindsight", "--out", setting.folder / "reef"
    seconds = against("b2879e0", setting, *call)
    ratio = seconds["ours"] / seconds["release"]
    measured = f"{seconds['ours']:.1f} s against the first release's {seconds['release']:.1f}"
    yield Row(work, measured, f"{ratio:.2f} times its time", "at most 1", ratio <= 1)
