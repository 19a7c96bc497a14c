"""What goes wrong with a lone sensor's monitor, or with its covariate once that has left."""

import numpy as np
import pytest

from tests.bench import PAIR, Bench, Driver, assert_same, instrument, rms

SETTINGS = {"degradation": {"offset": True}, "covariates": ["heat"]}
CHECKED = instrument([PAIR[0], {"name": "b", "role": "reference"}], **SETTINGS)


def colocated(seed):
    """The monitor stays for the first half."""
    bench = Bench(4_000, seed, step=0.03, covariates=1)
    bench.signal = bench.signal + 2 * np.sin(bench.tick / 150)
    bench.sensor(gain=1.3, noise=0.05).sensor(noise=0.02, on=bench.tick < 2_000)
    rows, heat = bench.parts[0], 15 + 5 * np.sin(bench.tick / 37)
    rows["covariate_0"] = heat
    rows["value"] += 2 + 0.2 * (heat - 15)
    return bench


def errors(bench, outcome, start):
    rows = outcome.fused()
    return (rows["mean"] - bench.truth(rows))[start:], rows["std"][start:]


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("start", "gas"), [(1_940, 0), (1_000, 100)])
def test_a_monitor_in_its_calibration_gas_is_set_aside_on_the_word_of_one_sensor(seed, start, gas):
    bench = colocated(seed)
    bench.parts[1]["value"][start : start + 60] = gas + bench.random.normal(0, 0.02, 60)
    outcome = bench.run(CHECKED)
    error, std = errors(bench, outcome, 300)
    assert len(error) == 100 and rms(error) < 0.05 and std.max() < 0.2
    assert ("reference_suspect", "b") in outcome.events
    assert ("sensor_step", "a") not in outcome.events


@pytest.mark.parametrize("seed", range(3))
def test_a_monitor_that_goes_wrong_just_before_it_leaves_makes_no_sure_step(seed):
    """It neither leaps nor repeats itself, and the sensor's own readings show no step."""
    bench = colocated(seed)
    bench.parts[1]["value"][1_950:] *= 1.04
    error, std = errors(bench, bench.run(CHECKED), 210)
    assert np.mean(np.abs(error) < 1.96 * std) > 0.9


@pytest.mark.parametrize("value", [None, 0.0])
def test_a_covariate_that_freezes_is_named_and_counts_as_missing(value):
    bench = colocated(0)
    heat = bench.parts[0]["covariate_0"]
    heat[2_500:] = heat[2_500] if value is None else value
    outcome = bench.run(CHECKED)
    error, std = errors(bench, outcome, 255)
    assert np.mean(np.abs(error) < 1.96 * std) > 0.9
    assert outcome.events.count(("covariate_fault", "")) == 1
    driver = Driver(CHECKED)
    for start in range(0, len(rows := bench.rows), 333):
        driver.push(rows[start : start + 333])
        driver.restart()
    assert_same(driver.finish(), outcome)
