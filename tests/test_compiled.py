"""The compiled modules against their own Python source, and the ways in which they are built."""

import os
import pickle
import shutil
import subprocess
import sys
import zipfile
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

from streamfuse.windows.deviations import trailing_medians
from tests.bench import Bench, Driver, decay, independents, instrument, ticks_of
from tests.engine.test_field import CHECKED, note
from tests.tools import lacking

ROOT = Path(__file__).parents[1]
KERNELS = [
    path.relative_to(ROOT)
    for path in ROOT.glob("streamfuse/**/*.py")
    if "\nfrom streamfuse.compiled import" in path.read_text()
]


def copy_of_the_source(folder, *names):
    for name in names:
        shutil.copytree(
            ROOT / name, folder / name, ignore=shutil.ignore_patterns("*.so", "fixtures")
        )
    return folder


def is_compiled(path):
    return not import_module(".".join(path.with_suffix("").parts)).__file__.endswith(".py")


def outcomes():
    """Between them, these instruments run every compiled loop. Each is restarted on the way."""
    twins = Bench(2_400).pair(decay(0.3, 1_000))
    twins.parts[0]["value"][[500, 900]] += 9
    raw = Bench(2_000, 1, 0.05, 2).sensor(gain=2).sensor(0.5, noise=0.01)
    heat = np.sin(np.arange(2_000) / 40)
    raw.parts[0]["value"] += heat + 3 * (np.arange(2_000) > 1_500)
    raw.parts[0]["covariate_0"] = np.where(np.arange(2_000) % 50, heat, np.nan)
    peers = Bench(1_200, 2).sensor().sensor(0.1).sensor(on=np.arange(1_200) % 400 < 99)
    peers.parts[0]["exposure"] = ticks_of(peers.parts[0])
    bent = {"covariates": ["t", "h"], "response": "monotone", "degradation": {"offset": True}}
    found = []
    for bench, settings in (
        (twins, instrument(degradation={"exposure": "sum"})),
        (raw, instrument(CHECKED, **bent)),
        (peers, instrument(independents("a", "b", "c"), "2m")),
    ):
        driver = Driver(settings)
        driver.engine.note([note(700, "cleaned")])
        for second, part in enumerate(np.array_split(bench.rows, 7)):
            driver.push(part, now=second)
            driver.restart()
        found.append((driver.finish().events, driver.outcome.flat()))
    return found


def test_the_source_gives_the_same_results_uncompiled_and_warns_that_it_is_slow(tmp_path):
    if not all(map(is_compiled, KERNELS)):
        lacking("the compiled loops", "install a C compiler, and run `make kernels`")
    script = (
        "import pickle, sys, tests.test_compiled as t; pickle.dump(t.outcomes(), sys.stdout.buffer)"
    )
    folder = copy_of_the_source(tmp_path, "streamfuse", "tests")
    done = subprocess.run([sys.executable, "-c", script], cwd=folder, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    assert done.stderr.count(b"have not been compiled") == 1
    for (events, slow), (expected, fast) in zip(pickle.loads(done.stdout), outcomes(), strict=True):
        assert events == expected and not {"unit_failed", "refit_failed"} & {k for k, _ in events}
        for name, column in fast.items():
            if column.dtype.kind == "f":
                np.testing.assert_allclose(slow[name], column, rtol=1e-4, atol=1e-7, err_msg=name)
            else:
                np.testing.assert_array_equal(slow[name], column, err_msg=name)


def test_without_a_compiler_a_wheel_is_built_all_the_same(tmp_path):
    copy_of_the_source(tmp_path, "streamfuse", "deploy")
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path)
    for path in KERNELS[1:]:  # one shows as much as all, in far less time
        (tmp_path / path).unlink()
    call = [sys.executable, "-m", "hatchling", "build", "--target", "wheel"]
    environment = os.environ | {"CC": "no-such-compiler"}
    done = subprocess.run(call, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0 and "could not be compiled" in done.stderr, done.stderr
    (wheel,) = tmp_path.glob("dist/*-py3-none-any.whl")
    assert KERNELS[0].as_posix() in zipfile.ZipFile(wheel).namelist()


@pytest.mark.parametrize("scale", [1e-200, 1e57])
@pytest.mark.parametrize("offset", [False, True])
def test_sensors_of_absurdly_different_sizes_divide_no_loop_by_zero(scale, offset):
    """A compiled loop raises there, where numpy would give an infinity."""
    bench = Bench(900).sensor(gain=scale, noise=0).sensor(0.3)
    outcome = bench.run(instrument(CHECKED, degradation={"offset": offset}))
    assert np.isfinite(outcome.fused()["mean"]).all()


@pytest.mark.parametrize("size", [1, 2, 11, 63])
def test_running_medians_equal_a_sort_of_each_span_also_among_ties(size):
    values = np.random.default_rng(size).normal(size=300).round(1)
    spans = [sorted(values[max(stop - size, 0) : stop]) or values[:1] for stop in range(300)]
    assert trailing_medians(values, size).tolist() == [span[len(span) // 2] for span in spans]
