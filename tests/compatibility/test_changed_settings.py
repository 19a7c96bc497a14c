"""Stored state goes on under settings that have changed since."""

import numpy as np
import pytest

from streamfuse import Stream
from streamfuse.engine.state import State
from streamfuse.state import codec
from tests.bench import PAIR, Bench, Driver, instrument, ticks_of
from tests.compatibility import aged, scenario
from tests.compatibility.test_formats import fixture
from tests.engine.test_field import CHECKED, note, red


@pytest.mark.parametrize("release", scenario.FORMATS[1:])
def test_offset_may_be_switched_on_after_periods_have_been_folded(release):
    settings = aged.UNITS["renewed"][0] | {"degradation": {"offset": True}}
    stream = Stream(settings, fixture(release, "snapshot-renewed"))
    fused = aged.push(stream, "renewed", aged.UPGRADE, aged.UPGRADE + 1_000).fused
    hours = (fused["time"].astype("M8[s]").astype(int) - aged.START) // 3_600
    assert np.abs(fused["mean"] - aged.SIGNAL.reshape(-1, 4).mean(1)[hours]).max() < 2


@pytest.mark.parametrize("before, after", [("", "t"), ("t", "th"), ("th", "t")])
def test_covariates_may_be_added_and_dropped_just_before_a_note(before, after):
    bench = Bench(12_000, step=0.005, covariates=2).sensor(noise=0.02).sensor(0.3, noise=0.02)
    bench.parts[0]["covariate_0"], bench.parts[0]["covariate_1"] = (
        red(bench, 3, 99),
        red(bench, 3, 99),
    )
    rows, driver = bench.rows, Driver(instrument(CHECKED, covariates=list(before)))
    driver.engine.note([note(tick, "cleaned") for tick in range(50, 2_900, 50)])
    driver.push(rows[ticks_of(rows) < 3_000])
    driver.restart(instrument(CHECKED, covariates=list(after)))
    driver.engine.note([note(3_001, "cleaned")])
    outcome = driver.push(rows[(ticks_of(rows) >= 3_000) & (ticks_of(rows) < 4_000)])
    assert outcome.events == []
    assert list(outcome.curve.coefficient["a"]) == list(after)
    assert bench.fused_error(outcome) < 0.02


def test_a_backups_stated_gain_does_not_move_the_prior_of_its_mains_slope():
    bench = Bench(4_000)
    bench.sensor(on=bench.tick > 20).sensor(0.2, gain=1.5).sensor(0.2)
    driver = Driver(instrument([PAIR[0], PAIR[1] | {"gain": 1.5}, CHECKED[1] | {"name": "c"}]))
    driver.push(bench.rows)
    state, _ = codec.load(driver.engine.snapshot()[""], State)
    assert state.learnt.calibration.refits > 3
    assert {each.nominal for each in state.learnt.calibration.sensors.values()} == {0}
