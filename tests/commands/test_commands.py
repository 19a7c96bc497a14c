"""The commands that need no broker, as a user runs them."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from streamfuse.config.instrument import Degradation, Fusion, Instrument, Sensor
from streamfuse.config.load import load_config
from streamfuse.config.service import Config
from streamfuse.engine.engine import Engine
from streamfuse.state.archive import read_archive
from tests.records import team_series

ROOT = Path(__file__).parents[2]


def streamfuse(*arguments, flags=(), status=0):
    call = [sys.executable, *flags, "-m", "streamfuse", *map(str, arguments)]
    done = subprocess.run(call, capture_output=True, text=True, timeout=300)
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    folder = tmp_path_factory.mktemp("simulated")
    streamfuse("simulate", "--out", folder, "--days", 20, "--seed", 5)
    config = folder / "config.yaml"
    config.write_text(config.read_text().replace("fusion:", "fusion:\n    engine: kalman"))
    return folder


@pytest.mark.parametrize("flags", [[], ["--hindsight"]], ids=["live", "hindsight"])
def test_a_simulated_record_replays_to_its_truth(simulated, tmp_path, flags):
    files = simulated / "config.yaml", simulated / "record.csv"
    done = streamfuse("replay", *files, "--out", tmp_path, *flags)
    truth = pd.read_csv(simulated / "truth.csv")["signal"].to_numpy().reshape(-1, 30).mean(1)
    fused = pd.read_csv(tmp_path / "fused.csv").query("timescale == 1800")
    assert np.abs(fused["mean"] / truth - 1).mean() < 0.003
    corrected, curve = (pd.read_csv(tmp_path / f"{kind}.csv") for kind in ("corrected", "curve"))
    assert f"Read {len(corrected):,} readings" in done.stdout
    assert set(corrected["curve"]) - {0} <= set(curve["version"])
    assert (corrected["curve"].nunique() == 1) == bool(flags)
    assert (tmp_path / "report.html").stat().st_size > 10_000


def test_replay_can_keep_its_state_for_a_daemon(simulated, tmp_path):
    files = simulated / "config.yaml", simulated / "record.csv"
    streamfuse("replay", *files, "--out", tmp_path, "--state", tmp_path / "state")
    engine = Engine(load_config(files[0]).instruments[0], read_archive(tmp_path / "state")["demo"])
    assert engine.curves().curves[0].sensitivity[-1] == pytest.approx(0.78, abs=0.02)


def test_a_failed_replay_leaves_earlier_results_alone(simulated, tmp_path):
    (tmp_path / "fused.csv").write_text("earlier")
    (tmp_path / "empty.txt").write_text("time,sensor,value\n")
    files = simulated / "config.yaml", tmp_path / "empty.txt"
    assert "no usable reading" in streamfuse("replay", *files, "--out", tmp_path, status=1).stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == ["empty.txt", "fused.csv"]
    assert (tmp_path / "fused.csv").read_text() == "earlier"


@pytest.mark.parametrize(
    "arguments, status",
    [
        (["--help"], 0),
        (["run", "BAD"], 2),
        (["replay", "BAD", "x", "--out", "y"], 2),
        (["demo", "--for", "ever"], 2),
    ],
)
def test_help_and_configuration_errors_load_no_numerics(tmp_path, arguments, status):
    (bad := tmp_path / "bad.yaml").write_text("instrumnets: []")
    arguments = [bad if each == "BAD" else each for each in arguments]
    imports = streamfuse(*arguments, flags=["-X", "importtime"], status=status).stderr
    assert re.search(r"\| +argparse\n", imports)
    assert not re.search(r"\| +(torch|numpy|scipy)\n", imports)


def test_the_demo_shows_the_fused_error_far_below_the_raw_error():
    output = streamfuse("demo", "--for", "8s").stdout
    raw, fused = re.search(r"raw error ([\d.]+)%.*fused error ([\d.]+)%", output).groups()
    assert float(fused) < float(raw) / 4
    assert re.search(r"Status page: http://127\.0\.0\.1:\d+/", output)


@pytest.mark.parametrize("setting, expected", [("", 1), ("threads: 2\n", 2)])
def test_torch_and_blas_use_the_configured_threads(simulated, tmp_path, setting, expected):
    (config := tmp_path / "config.yaml").write_text(
        setting + (simulated / "config.yaml").read_text()
    )
    script = """if True:
        import atexit, sys, threadpoolctl
        from streamfuse.commands.main import main
        @atexit.register
        def show():
            import torch
            pools = {pool["num_threads"] for pool in threadpoolctl.threadpool_info()}
            print(pools | {torch.get_num_threads()})
        main(sys.argv[1:])
    """
    call = [
        sys.executable,
        "-c",
        script,
        "replay",
        config,
        simulated / "record.csv",
        "--out",
        tmp_path,
    ]
    done = subprocess.run(
        call, capture_output=True, text=True, env=os.environ | {"OMP_NUM_THREADS": "7"}
    )
    assert done.stdout.splitlines()[-1] == str({min(expected, os.cpu_count())})


def test_the_example_configuration_shows_the_defaults():
    example = load_config(ROOT / "configs" / "example.yaml")
    sensors = [{"name": "a", "role": "main"}, {"name": "b", "role": "backup"}]
    least = Config(instruments=[{"name": "uv", "window": "10m", "sensors": sensors}])
    assert example.model_dump(exclude={"kafka"}) == least.model_dump(exclude={"kafka"})


def test_every_setting_is_documented():
    pages = "".join(
        (ROOT / "docs" / page).read_text() for page in ("configuration.md", "sources.md")
    )
    for section in (Config, Instrument, Sensor, Degradation, Fusion):
        assert not [name for name in section.model_fields if f"`{name}`" not in pages]


@pytest.mark.parametrize(
    "flags, limit", [([], 0.09), (["--hindsight"], 0.06)], ids=["live", "hindsight"]
)
def test_virgo_follows_the_instrument_teams_series(records, tmp_path, flags, limit):
    files = ROOT / "configs" / "virgo.yaml", records / "pmo6v_ab_level1.csv"
    streamfuse("replay", *files, "--out", tmp_path, *flags)
    fused = pd.read_csv(tmp_path / "fused.csv", index_col="time", parse_dates=True)
    daily = fused.query("timescale == 86400")["mean"].tz_localize(None)
    difference = (daily - team_series(records)).dropna()["1997":]
    assert difference.resample("YS").median().std() < limit
    assert (difference - difference.median()).abs().max() < 2.5
    assert daily["2003-09":"2003-12"].median() - daily["2003-10-25":"2003-11-01"].min() > 3


def test_gains_and_noise_are_written_where_there_is_no_curve(simulated, tmp_path):
    settings = (simulated / "config.yaml").read_text()
    (config := tmp_path / "config.yaml").write_text(
        re.sub(r"role: \w+", "role: independent", settings)
    )
    streamfuse("replay", config, simulated / "record.csv", "--out", tmp_path, "--hindsight")
    ((_, row),) = pd.read_csv(tmp_path / "curve.csv").iterrows()
    assert np.isnan(row["sensitivity"])
    assert (row["gain.main"], row["noise.main"]) == pytest.approx((1, 0.08), rel=0.2)
