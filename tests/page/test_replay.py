"""What `replay` says of a run: its report, its summary and its exit code."""

import json
import os
import re

import numpy as np
import pandas as pd
import pytest

from streamfuse.calibration.inference.program import FitError
from streamfuse.calibration.wear.monotone import Monotone
from streamfuse.commands.main import main
from streamfuse.commands.summary import Summary
from streamfuse.engine import calibrator
from streamfuse.page import views
from streamfuse.page.history import History
from streamfuse.page.unit import UnitHistory
from streamfuse.results import Results
from tests.kafka.rig import START, pair, record
from tests.monitoring import made_up

HEADER = "time,sensor,value,unit\n"


@pytest.fixture
def replay(tmp_path, capsys, monkeypatch):
    """Runs the command on rows, and gives its exit code and all that it printed."""
    monkeypatch.chdir(tmp_path)

    def run(rows, *options, file="in.csv", out="out", **settings):
        (tmp_path / "config.yaml").write_text(json.dumps({"instruments": [pair(**settings)]}))
        (tmp_path / file).write_text(HEADER + "".join(",".join(map(str, r)) + "\n" for r in rows))
        with pytest.raises(SystemExit) as stopped:
            main(["replay", "config.yaml", file, "--out", out, *options])
        return stopped.value.code, "".join(capsys.readouterr())

    return run


def report(folder):
    text = (folder / "report.html").read_text()
    return {name: json.loads(data) for name, data in re.findall(r'json" id="(.*?)">(.*?)</', text)}


def fail(*_, **__):
    raise ZeroDivisionError("made up")


def test_names_that_are_not_utf_8_reach_the_report_and_the_results(replay, tmp_path, caplog):
    caplog.set_level("ERROR")  # pytest-xdist cannot pass on a log that holds such a name
    file, out = os.fsdecode(b"caf\xe9.csv"), os.fsdecode(b"r\xe9sultats")
    code, printed = replay([*record(100), ("soon", "a", 1, "")], file=file, out=out)
    assert code == 0 and r"r\udce9sultats/report.html" in printed
    ((origin, reason, _),) = report(tmp_path / out)["overview"]["rejections"]
    assert (origin, reason) == (r"caf\udce9.csv:106", "bad_time")
    assert origin in (tmp_path / out / "rejected.csv").read_text()


@pytest.mark.parametrize("unit", ["", "north"])
def test_in_hindsight_a_units_events_are_listed_under_it(replay, tmp_path, unit):
    rows = [each for each in record(900, [unit]) if each.sensor == "a"]
    assert replay(rows, "--hindsight", keyed=bool(unit))[0] == 0
    kinds, shown = pd.read_csv(tmp_path / "out/events.csv")["kind"], report(tmp_path / "out")
    assert [event["kind"] for event in shown["unit-0"]["events"]] == list(kinds)[::-1] != []
    assert shown["overview"]["events"] == []


def test_one_failed_refit_is_no_failure_where_a_reference_has_corrected_a_gain(replay, monkeypatch):
    def flaky(*arguments, refit=calibrator.refit, calls=iter(range(1_000))):  # noqa: B008
        if next(calls) == 1:
            raise FitError("made up")
        return refit(*arguments)

    monkeypatch.setattr(calibrator, "refit", flaky)
    rows = [
        (START + 60 * n, name, gain * (10 + np.sin(n / 50)) + n % 3 / 50, "")
        for n in range(1_500)
        for name, gain in (("a", 1.2), ("b", 1))
    ]
    sensors = [{"name": "a", "role": "main"}, {"name": "b", "role": "reference"}]
    code, printed = replay(rows, sensors=sensors)
    assert code == 0 and "refit_failed" in printed


@pytest.mark.parametrize("option", ["--hindsight", "--state=state"])
def test_a_run_whose_solver_always_fails_is_a_failure(replay, tmp_path, monkeypatch, option):
    def refuse(*_):
        raise FitError("no solver")

    monkeypatch.setattr(Monotone, "fit", refuse)
    code, printed = replay(record(1500), option)
    assert code == 1
    assert re.search("readings of probe are uncorrected.*no solver", printed)
    assert (tmp_path / "out/report.html").exists() and not (tmp_path / "state").exists()


@pytest.mark.parametrize("roles", [("main", "backup"), ("independent", "reference")])
@pytest.mark.parametrize(("failures", "expected"), [(1, 0), (10**6, 1)])
def test_a_refit_that_succeeds_makes_up_for_a_failed_one(
    replay, monkeypatch, roles, failures, expected
):
    calls, real = iter(range(10**6)), calibrator.refit

    def refit(*arguments):
        if next(calls) < failures:
            raise FitError("singular")
        return real(*arguments)

    monkeypatch.setattr(calibrator, "refit", refit)
    sensors = [{"name": name, "role": role} for name, role in zip("ab", roles, strict=True)]
    code, printed = replay(record(1500), sensors=sensors)
    assert "refit_failed" in printed and code == expected


@pytest.mark.parametrize("offset, size", [(False, r"\+\d\d\.\d+%"), (True, r"\+\d\.\d+ ")])
def test_the_summary_gives_the_latest_size_of_a_drift(replay, tmp_path, offset, size):
    random, ticks = np.random.default_rng(0), np.arange(6_000)
    signal = 10 + 3 * np.sin(ticks / 50)
    series = {"a": signal, "b": signal * (1 + 0.3 * ticks / len(ticks))}
    rows = [
        (START + 60 * tick, name, values[tick] + random.normal(0, 0.03), "")
        for tick in ticks
        for name, values in series.items()
    ]
    sensors = [{"name": name, "role": "independent"} for name in series]
    printed = replay(rows, sensors=sensors, degradation={"offset": offset})[1]
    events = pd.read_csv(tmp_path / "out" / "events.csv").query("kind == 'sensors_drift'")
    first, *_, last = events["message"].str[:30]
    assert last in printed and first not in printed and re.search(size, last)


def test_the_summary_counts_different_values_at_one_time(replay):
    rows = record(100, ["north", "south"])
    assert "shared their time" not in replay([*rows, *rows[:9]], keyed=True)[1]
    extra = [(START, "a", 99, "north"), (START, "a", 101, "north"), (START, "b", 99, "south")]
    assert "\n5 readings shared their time" in replay([*rows, *extra], keyed=True)[1]


@pytest.mark.parametrize(
    ("owner", "name", "has_report"),
    [
        (History, "observe", True),
        (UnitHistory, "add_readings", True),
        (views, "detail", True),
        (views, "overview", False),
    ],
)
def test_a_fault_in_the_report_spoils_no_result(
    replay, tmp_path, monkeypatch, caplog, owner, name, has_report
):
    rows, out = record(30, [f"u{n}" for n in range(12)]), tmp_path / "out"
    replay(rows, keyed=True)
    expected = pd.read_csv(out / "fused.csv")
    (out / "fused.csv").unlink()
    monkeypatch.setattr(owner, name, fail)
    code, printed = replay(rows, "--state=state", keyed=True)
    assert code == 0 and "spoilt the report" in printed
    assert np.array_equal(pd.read_csv(out / "fused.csv")["mean"], expected["mean"])
    assert (tmp_path / "state").exists() and (out / "report.html").exists() == has_report
    assert 1 <= sum("made up" in each.message for each in caplog.records) <= 10


@pytest.mark.parametrize("option", ["--hindsight", "--format=parquet"])
def test_a_lone_instrument_has_its_row_in_the_table_of_units(replay, tmp_path, option):
    printed = replay(record(1500), option)[1]
    ((_, row),) = pd.read_csv(tmp_path / "out/units.csv", keep_default_na=False).iterrows()
    assert (row["instrument"], row["unit"], row["next_check"]) == ("probe", "", "")
    assert pd.Timestamp(row["last_reading"]).timestamp() == START + 60 * 1499
    assert row["correction"] == pytest.approx(-0.1 * (1 - np.exp(-2)), abs=0.01)
    assert f"probe: {row['health']}" in printed


@pytest.mark.parametrize(("flag", "is_advised"), [("quality", False), ("spike", True)])
def test_flagged_readings_are_counted_by_flag_and_only_spikes_get_the_advice(flag, is_advised):
    table, summary = made_up.corrected(0, 100), Summary(made_up.config().instruments)
    table.outlier[:20], table.flag[:20] = True, flag
    summary.add(Results([table]))
    assert summary.flags == {flag: 20}
    assert ("outliers: contradicted" in summary.text(hindsight=True)) == is_advised
