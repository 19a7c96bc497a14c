"""The published standard errors of gains, offsets and coefficients, and their summary."""

import re

import numpy as np
import pytest

from streamfuse.commands.summary import Summary
from streamfuse.engine.curve_errors import line_variances
from streamfuse.readings import new_readings
from tests.bench import PAIR, START, TICK, Driver, decay, instrument, rms, run

TICKS = np.arange(1_200)
SIGNAL = 50 + 20 * np.sin(TICKS / 23) + 5 * np.sin(TICKS / 170)
SELDOM, WORN = TICKS % 50 < 8, decay(0.2, 900)
REFERENCE = {"name": "b", "role": "reference"}


def readings(first, second, on=TICKS >= 0, covariates=()):
    columns = {f"covariate_{index}": np.repeat(each, 2) for index, each in enumerate(covariates)}
    columns |= {"time": np.repeat(START + TICK * TICKS, 2), "sensor": np.tile([0, 1], len(TICKS))}
    rows = new_readings(2 * len(TICKS), value=np.column_stack((first, second)).ravel(), **columns)
    rows["position"] = np.arange(len(rows))
    return rows[(rows["sensor"] == 0) | on.repeat(2)]


def cell(seed, idle=0, curvature=0):
    """It falls as the signal rises. Heat acts on its gain and zero, and a gas on its zero."""
    random = np.random.default_rng(seed)
    heat, gas, noise, *others = random.normal(size=(3 + idle, len(TICKS)))
    heat, gas = heat + 5 * np.sin(TICKS / 37), 0.3 * gas + np.sin(TICKS / 61)
    values = -3 * np.exp(0.01 * heat) * SIGNAL + 200 + 2 * heat + 15 * gas + 2 * noise
    sensors = [{"name": "a", "role": "independent"}, REFERENCE]
    names = ["heat", "gas", *(f"idle {index}" for index in range(idle))]
    settings = instrument(sensors, covariates=names, degradation={"offset": True})
    reference = random.normal(SIGNAL, 0.1)
    return settings, readings(
        values + curvature * gas**2, reference, covariates=[heat, gas, *others]
    )


def test_the_truth_lies_within_the_errors_about_as_often_as_it_should():
    found = []
    for seed in range(12):
        fit = run(*cell(seed)).curve
        heat, gas = (each["centre"] for each in fit.calibration["a"]["covariates"].values())
        line = [
            (fit.gain["a"] + 3 * np.exp(0.01 * heat)) / fit.gain_std["a"],
            (fit.offset["a"] - 200 - 2 * heat - 15 * gas) / fit.offset_std["a"],
        ]
        for field, truths in (("coefficient", [0.01, 0]), ("offset_coefficient", [2, 15])):
            values, stds = ([*getattr(fit, f)["a"].values()] for f in (field, f"{field}_std"))
            line += list(np.subtract(values, truths) / stds)
        found.append(line)
    # The errors also allow for drift, wander and curvature, which this cell does not have.
    assert np.mean(np.abs(found) < 1.96) >= 0.92
    assert all(0.4 < rms(each) < 1.4 for each in np.transpose(found))
    assert fit.gain_std["b"] == fit.offset_std["b"] == 0


@pytest.mark.parametrize("second", [PAIR[1], REFERENCE], ids=["twin", "reference"])
def test_the_error_of_a_worn_sensors_gain_covers_the_truth(second):
    twin, found = second["role"] == "backup", []
    for seed in range(4):
        random, factor = np.random.default_rng(seed), WORN(SELDOM.cumsum()) if twin else 1
        values = random.normal([SIGNAL * WORN(TICKS + 1), 1.02 * factor * SIGNAL], 0.2)
        fit = run(instrument([PAIR[0], second]), readings(*values, SELDOM)).curve
        learnt, exact, truth = ("b", "a", 1.02) if twin else ("a", "b", 1 / 1.02)
        assert fit.gain_std[exact] == 0
        found.append((fit.gain[learnt] - truth) / fit.gain_std[learnt])
    assert 0.1 < rms(found) < 1.4


def test_the_errors_of_a_line_are_those_of_the_readings_that_it_corrects():
    """At the offset only its error counts, and far from it only the gain's."""
    settings, rows = cell(0)
    driver = Driver(settings)
    driver.push(rows)
    unit = driver.engine._units.active[""]
    calibration = unit.state.learnt.calibration
    trajectory = calibration.sensors[0].trajectory
    trajectory.effects.doubts[:] = 0
    gain, offset = trajectory.straight(0)
    times, centres = np.full(2, trajectory.time), np.tile(trajectory.effects.usual[0, 1:], (2, 1))
    raw = np.array([offset, offset + 1e7 * gain])
    found = calibration.correct(unit.context.setup, 0 * times, times, np.zeros(2), raw, centres)
    expected = found.variance[1] / 1e14, found.variance[0] * gain**2
    assert line_variances(trajectory) == pytest.approx(expected, rel=1e-2)


def test_the_summary_names_the_effects_that_matter_and_counts_the_others():
    settings, rows = cell(0, idle=14, curvature=6)
    rows["covariate_15"] = 1
    outcome, summary = run(settings, rows), Summary([settings])
    summary.add(outcome.results)
    text = " ".join(summary.text(hindsight=False).split())
    error = r"\d* \(\+/- [\d.]+%?\)"
    assert re.search(rf"a: gain -[23]\.{error}, offset 2\d\d\.{error}", text)
    assert re.search(
        rf"a: gain \+[01]\.\d+%{error} and offset \+[12]\.{error} .{{17}}heat a:", text
    )
    assert re.search(
        rf"a: offset \+1\d\.{error} for each unit of gas, on average over a curve", text
    )
    assert "a: no clear effect of 14 of its 16 covariates" in text
    assert re.findall(r"idle \d+", text) == ["idle 13"] and "'idle 13' has not varied" in text
    assert np.isnan(outcome.curve.coefficient_std["a"]["idle 13"])
