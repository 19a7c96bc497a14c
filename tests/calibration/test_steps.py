"""The search for steps that nobody logged: section 7 of the equations."""

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

from streamfuse.calibration.record.jumps import Jumps
from streamfuse.calibration.record.periods import Boundary
from streamfuse.calibration.steps.averaging import Rivals
from streamfuse.calibration.steps.scan import candidates
from streamfuse.windows.summary import summarise
from tests.bench import judged
from tests.calibration.bins import WINDOW, calibration_of, fit_of, model_of, refitted
from tests.calibration.test_inference import (
    CHECKED,
    COUNT,
    LEVEL,
    NOISE,
    TIMES,
    corrected,
    ratios,
    sample,
)


def test_the_scan_gives_the_odds_of_a_column_for_the_step():
    bins = sample(0.03 * (TIMES > 70))
    ratio, without = ratios(bins)
    model = model_of(bins, CHECKED, NOISE)
    found = candidates(fit := fit_of(model, [LEVEL]), model, 1, 8)
    for each in found:
        column = model.units(0).gain * (bins["time"] >= each.step.time)
        stepped = [without + size**2 * np.outer(column, column) for size in (0.1, 0.5, 2.5, 12)]
        logs = [multivariate_normal(cov=whole).logpdf(ratio) for whole in (*stepped, without)]
        expected = logsumexp(logs[:-1], b=[0.3, 0.4, 0.2, 0.1]) - logs[-1]
        assert each.log_odds - each.log_prior == pytest.approx(expected, rel=1e-4)
    assert found[0].step.time / WINDOW == pytest.approx(71, abs=2)
    assert Rivals.of(found, fit).probabilities.sum() == pytest.approx(1, abs=0.1)

    calm = model_of(sample(), CHECKED, NOISE)
    assert candidates(fit_of(calm, [LEVEL]), calm, 1, 8) == []


def test_a_step_that_is_half_believed_counts_for_half_and_widens_the_interval(monkeypatch):
    monkeypatch.setattr("streamfuse.calibration.steps.scan._FAULT", 1e-9)  # it is the sensor's
    sizes, found = np.linspace(0, 0.06, 31), []
    for size in sizes:
        calibration = refitted(calibration_of(sample(size * (TIMES > 110))), CHECKED, NOISE)
        found.append(corrected(calibration, CHECKED, np.ones(1), np.array([COUNT * WINDOW])))
    gains, variances = np.array([(each.gain, each.variance) for each in found])[..., 0].T
    half = np.abs(gains - sizes / 2) < sizes / 4
    assert gains[-1] == pytest.approx(0.06, abs=0.01)
    assert np.diff(gains).max() < 0.015
    assert half[10:].sum() > 2 and variances[10:][half[10:]].min() > 3 * variances[[0, -1]].max()


def test_a_sensors_own_jump_counts_for_its_step_and_a_calm_series_against():
    times, moves, jumps = WINDOW * np.arange(41), np.zeros(40), Jumps()
    moves[19] = 0.1
    jumps.add(times.tolist(), moves.tolist(), [0.01] * 40, WINDOW)
    odds, places = jumps.evidence(15 * WINDOW, 25 * WINDOW, 0.1, WINDOW)
    assert odds > 5
    moment = Boundary("step", 0, 15 * WINDOW, 25 * WINDOW, places=places).moment
    assert moment == pytest.approx(19.5 * WINDOW, abs=0.2 * WINDOW)
    assert jumps.evidence(15 * WINDOW, 25 * WINDOW, -0.1, WINDOW)[0] < 0
    assert jumps.evidence(25 * WINDOW, 35 * WINDOW, 0.1, WINDOW)[0] < -5


def test_a_leap_between_readings_places_a_step_that_the_windows_hide_and_outlasts_nights():
    time = np.arange(5 * 24 * 12) * WINDOW // 12
    value = 100 * np.exp(np.random.default_rng(0).normal(0, 0.01, len(time)))
    value[time > 10.4 * WINDOW] *= 1.2
    rows, jumps = summarise(judged(time, value), WINDOW, leaps=True), Jumps()
    jumps.add_leaps(rows, WINDOW)
    stds = np.where(rows["window"][1:] % 24 < 14, 0.3, 5.0)
    jumps.add(rows["time"].tolist(), np.diff(np.log(rows["mean"])).tolist(), stds.tolist(), WINDOW)
    odds, (place,) = jumps.evidence(2 * WINDOW, 26 * WINDOW, 0.18, WINDOW)
    assert odds > 3
    assert np.mean(place[:2]) == pytest.approx(10.4 * WINDOW, abs=0.1 * WINDOW)
    assert jumps.evidence(2 * WINDOW, 26 * WINDOW, -0.18, WINDOW)[1] == []

    cloudy = rows[(rows["window"] > 30) & (rows["window"] % 24 == 10)]
    cloudy["leap"] = rows["leap"][10]
    jumps.add_leaps(cloudy, WINDOW)
    assert jumps.evidence(2 * WINDOW, 26 * WINDOW, 0.18, WINDOW)[1][0][2] < 0.95 < place[2]


def test_a_sensor_that_was_away_is_not_cleared_of_a_step_in_that_time():
    def evidence(times):
        jumps = Jumps()
        for part in np.split(np.array(times), [20]):  # an ordinary block comes first
            stds = 0.002 * np.diff(part) ** 0.5
            jumps.add((WINDOW * part).tolist(), [0.0] * len(stds), stds.tolist(), WINDOW)
        jumps.add((WINDOW * np.arange(160, 176)).tolist(), [0.0] * 15, [0.002] * 15, WINDOW)
        return jumps.evidence(39 * WINDOW, 140 * WINDOW, 0.015, WINDOW)[0]

    assert evidence([*range(40), *range(140, 160)]) == pytest.approx(0, abs=0.5)
    assert evidence(range(160)) < -5
