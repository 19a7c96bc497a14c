"""`replay` on a file the size of the VIRGO record: its time against pandas, and its memory."""

import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import Row, Setting, memory, side_by_side

_DAYS = 7_937  # 12 million readings
_PANDAS = "import sys, pandas; pandas.read_csv(sys.argv[1]).to_csv(sys.argv[2], index=False)"


def _python(*arguments: object) -> tuple[float, float]:
    """Seconds from start to exit, and the peak memory in MB."""
    began, peak = time.perf_counter(), 0.0
    with subprocess.Popen(
        [sys.executable, *map(str, arguments)], stdout=subprocess.DEVNULL
    ) as child:
        while child.poll() is None:  # its ru_maxrss would be at least this process's size
            peak = max(peak, memory(child.pid))
            time.sleep(0.05)
    assert child.returncode == 0, arguments
    return time.perf_counter() - began, peak


def _record(folder: Path, days: float) -> Path:
    _python("-m", "streamfuse", "simulate", "--days", days, "--out", folder)
    for engine in ("svgp", "kalman"):
        (folder / f"{engine}.yaml").write_text(
            f"instruments: [{{name: x, window: 1h, fusion: {{engine: {engine}}}, sensors: "
            "[{name: main, role: main}, {name: backup, role: backup}]}]"
        )
    return folder


def _replay(folder: Path, engine: str = "svgp") -> tuple[float, float]:
    files = folder / f"{engine}.yaml", folder / "record.csv"
    return _python("-m", "streamfuse", "replay", *files, "--out", folder / "out", "--hindsight")


def measure(setting: Setting) -> Iterator[Row]:
    whole, tenth = (
        _record(setting.folder / "whole", _DAYS),
        _record(setting.folder / "tenth", _DAYS / 10),
    )
    peaks: dict[Path, float] = {}

    def replay(folder: Path) -> float:
        seconds, peak = _replay(folder)
        peaks[folder] = max(peaks.get(folder, 0), peak)
        return seconds

    seconds = side_by_side(
        setting.repeats,
        whole=lambda: replay(whole),
        pandas=lambda: _python("-c", _PANDAS, whole / "record.csv", whole / "copy.csv")[0],
        kalman=lambda: _replay(whole, "kalman")[0],
        tenth=lambda: replay(tenth),
    )
    ratio = seconds["whole"] / seconds["pandas"]
    yield Row(
        "`replay --hindsight` of 12 million readings, against pandas copying the CSV",
        f"{seconds['whole']:.0f} s against {seconds['pandas']:.0f}",
        f"{ratio:.2f} times its time",
        "at most 2",
        ratio <= 2,
    )
    ratio = seconds["kalman"] / seconds["pandas"]
    yield Row(
        "... with `engine: kalman`", f"{seconds['kalman']:.0f} s", f"{ratio:.2f} times its time"
    )
    growth, measured = (
        peaks[whole] / peaks[tenth],
        f"{peaks[whole]:.0f} MB against {peaks[tenth]:.0f}",
    )
    work = "`replay` at 10 times the readings: peak memory"
    yield Row(work, measured, f"{growth:.2f} times", "at most 1.1", growth <= 1.1)
    growth = seconds["whole"] / seconds["tenth"]
    measured = f"{seconds['whole']:.0f} s against {seconds['tenth']:.1f}"
    yield Row("... time", measured, f"{growth:.1f} times", "at most 11", growth <= 11)
