"""The terms beside the curve, sections 5, 7 and 8 of the equations, against dense formulas."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from scipy.stats import multivariate_normal

from streamfuse.calibration import bins as binning
from streamfuse.calibration import robust, steps
from streamfuse.calibration.correction import SensorFit, correct
from streamfuse.calibration.evidence import select_priors
from streamfuse.calibration.jumps import Jumps
from streamfuse.calibration.periods import Boundary, age
from streamfuse.calibration.prediction import Predictor
from streamfuse.calibration.terms import SHARED, Term
from streamfuse.calibration.trajectory import Covariates, Trajectory
from streamfuse.windows.summary import summarise
from tests.bench import series_of
from tests.calibration.bins import (
    WINDOW,
    bins_of,
    calibration_of,
    fit_of,
    refitted,
    setup_of,
    white_of,
)

CHECKED, NOISE, COUNT = setup_of("independent", "reference"), 0.01, 120
TIMES = np.arange(1.0, COUNT + 1)


def sample(log_gain=0.0, seed=0):
    """The reference reads exactly 1, so the log ratios' variance is as good as twice the noise."""
    errors = np.random.default_rng(seed).normal(0, 2**0.5 * NOISE, COUNT)
    return bins_of(np.exp(log_gain + errors), np.ones(COUNT))


def ratios(bins):
    """The log ratios, and their covariance from the noise and from the unknown gain."""
    noise = np.diag(np.square(NOISE / bins["value"]).sum(1))
    return np.log(bins["value"][:, 0]), noise + 3.0**2


def walk(size):
    return size * np.minimum.outer(TIMES, TIMES)


def walked(seed=1):
    return sample(np.cumsum(np.random.default_rng(seed).normal(0, 0.005, COUNT)))


def test_the_determinant_and_the_left_out_residuals_are_those_of_the_dense_gaussian():
    bins, size = walked(), 2.5e-5
    ratio, covariance = ratios(bins)
    fit = fit_of(bins, CHECKED, NOISE, moving=True, terms={"walk gain 0 0": size})
    whole = covariance + walk(size)
    assert fit.gaussian.errors.log_det == pytest.approx(np.linalg.slogdet(whole - 3.0**2)[1])
    for row, residual, variance in zip(
        range(0, COUNT, 17), *np.array(fit.left_out)[:, ::17], strict=True
    ):
        rest = np.arange(COUNT) != row
        gain = np.linalg.solve(whole[np.ix_(rest, rest)], whole[rest, row])
        assert residual == pytest.approx(ratio[row] - gain @ ratio[rest], abs=1e-7)
        assert variance == pytest.approx(whole[row, row] - gain @ whole[rest, row], rel=1e-5)


def test_wander_in_merged_bins_is_the_mean_of_the_process_over_them():
    bins = binning.merge(sample(), np.arange(COUNT) ** 2 // 900, CHECKED, white_of(NOISE))
    fit = fit_of(bins, CHECKED, NOISE, moving=True, terms={"wander gain 0 5": 1.0})
    instants = (np.arange(10 * COUNT) + 0.5) / 10 + 0.5
    kernel = np.exp(-np.abs(instants[:, None] - instants) / 5)
    inside = np.abs(instants - (bins["start"] + bins["end"])[:, None] / 2 / WINDOW) < (
        (bins["end"] - bins["start"])[:, None] / 2 / WINDOW + 0.5
    )
    means = inside / inside.sum(1, keepdims=True)
    expected = means @ kernel @ means.T / kernel[:10, :10].mean()
    np.testing.assert_allclose(
        fit.model.processes.covariance(fit.variances)[0], expected, atol=2e-3
    )


def test_a_shared_zero_cancels_exactly_between_the_sensors_that_share_it():
    """A trace of rounding would be counted as a bin that shows it, on some processors."""
    setup = setup_of("independent", "independent", "reference", offset=True)
    between = bins_of(TIMES, TIMES)
    between["gain"] = np.random.default_rng(0).normal(size=(COUNT, 2))
    bins = np.concatenate((between, bins_of(TIMES, TIMES, link=(0, 2))))
    name = Term("wander", True, SHARED, 5).name
    fit = fit_of(bins, setup, NOISE, moving=True, terms={name: 1.0})
    wander = fit.model.processes.covariance(fit.variances)[1]
    np.testing.assert_array_equal(wander > 0, fit.model.comparisons.checked)


def test_the_updates_reach_the_size_that_maximises_the_likelihood():
    bins, name = walked(), "walk gain 0 0"
    ratio, covariance = ratios(bins)
    best = minimize_scalar(
        lambda log: -multivariate_normal(cov=covariance + walk(np.exp(log))).logpdf(ratio),
        bounds=(-16, -6),
    )
    size = 1e-7
    for _ in range(25):
        fit = fit_of(bins, CHECKED, NOISE, moving=True, terms={name: size})
        size = fit.model.processes.updated(fit.variances, fit.gaussian)[0][name]
    assert np.log(size) == pytest.approx(best.x, abs=0.02)


def test_a_trajectory_is_the_dense_posterior_and_corrects_by_it():
    bins, size = walked(), 2.5e-5
    ratio, covariance = ratios(bins)
    fit = fit_of(bins, CHECKED, NOISE, moving=True, terms={"walk gain 0 0": size})
    selection = select_priors(fit.design, fit.gaussian.gram, COUNT, {})
    found = Predictor(fit, selection, {}).trajectory(0, 0, COUNT * WINDOW, hindsight=True)

    prior = walk(size) + 3.0**2
    gain = np.linalg.solve(covariance + walk(size), prior).T
    variance = selection.reduced_chi2 * (prior - gain @ prior).diagonal()
    own = SensorFit(found, None, lambda _, age: age, 2.0, Covariates())
    columns = np.zeros(COUNT, int), bins["time"], 0 * TIMES, np.full(COUNT, 7.0)
    corrected = correct(lambda _: own, *columns, np.empty((COUNT, 0)))
    np.testing.assert_allclose(corrected.values, 5 / np.exp(gain @ ratio), rtol=1e-6)
    np.testing.assert_allclose(corrected.variance / corrected.values**2, variance, rtol=1e-3)


def test_a_corrections_variance_is_that_of_drawing_its_gain_zero_and_coefficient():
    random, means = np.random.default_rng(0), np.array([0.3, 2.0, 0.01])
    root = random.normal(size=(3, 3)) * [[0.01], [0.1], [0.001]]
    trajectory = Trajectory(0, 0, 0, np.zeros(1), means[:, None], (root @ root.T)[..., None], True)
    gain, zero, coefficient = random.multivariate_normal(means, root @ root.T, 200_000).T
    fit = SensorFit(trajectory, None, lambda _, age: age, 0, Covariates([9], [0], [9 * 2**2], [0]))
    for given, centred, unknown in ((4.0, 4, 0), (np.nan, 0, 2)):
        none = np.zeros(1, int)
        found = correct(lambda _: fit, none, none, np.zeros(1), none + 12.0, np.array([[given]]))
        drawn = (12 - zero) / np.exp(gain + coefficient * random.normal(centred, unknown, 200_000))
        assert found.values[0] == pytest.approx(drawn.mean(), rel=1e-3)
        assert found.variance[0] == pytest.approx(drawn.var(), rel=0.02)


@pytest.mark.parametrize("gain, zero", [(1.2, -3), (0.01, 40), (150, 800)])
def test_a_gain_and_a_zero_are_those_of_least_squares_however_far_off(gain, zero):
    signal = 10 * np.sin(TIMES / 5)
    raw = gain * (signal + np.random.default_rng(0).normal(0, 0.05, COUNT)) + zero
    calibration = calibration_of(bins_of(raw, signal))
    setup = setup_of("independent", "reference", offset=True)
    for _ in range(2):
        calibration = refitted(calibration, setup, 0.05 * min(gain, 1))
    found = calibration.correct(
        setup, np.zeros(COUNT, int), calibration.bins["time"], TIMES, raw, np.empty((COUNT, 0))
    )
    slope, intercept = np.polyfit(signal, raw, 1)
    np.testing.assert_allclose(found.values, (raw - intercept) / slope, atol=0.02)


def test_the_scan_gives_the_odds_of_a_column_for_the_step():
    bins = sample(0.03 * (TIMES > 70))
    ratio, covariance = ratios(bins)
    fit = fit_of(bins, CHECKED, NOISE)
    residual, variance = fit.left_out
    scale = max(robust.scatter(residual / np.sqrt(variance)), 1)

    def log_odds(place):
        column = (np.arange(COUNT) >= place) * 0.1
        without = scale**2 * covariance
        both = (without + np.outer(column, column), without)
        return np.subtract(*(multivariate_normal(cov=each).logpdf(ratio) for each in both))

    place = max(range(60, 80), key=log_odds)
    found = steps.likeliest(fit, everywhere=True)
    assert found.stepped.boundaries[0].time == bins["time"][place]
    assert found.margin + found.required == pytest.approx(log_odds(place), rel=1e-4)
    assert steps.likeliest(fit_of(sample(), CHECKED, NOISE), everywhere=True) is None


def test_a_boundary_gives_its_sensor_a_new_gain():
    bins = sample(0.1 * (TIMES > 70))
    note = Boundary("recalibrated", 0, 70 * WINDOW, 70 * WINDOW + 1)
    fit = fit_of(bins, CHECKED, NOISE, (note,))
    gains, ratio = fit.at_bins(fit.gaussian.weights.mean)[0][:, 0], ratios(bins)[0]
    expected = np.where(TIMES > 70, ratio[70:].mean(), ratio[:70].mean())
    np.testing.assert_allclose(gains, expected, atol=3e-4)


def test_lone_bins_lose_trust_and_a_run_of_them_keeps_it():
    fit = fit_of(sample(0.2 * np.isin(TIMES, [30, 61]) + 0.06 * (TIMES > 110)), CHECKED, NOISE)
    assert np.flatnonzero(robust.reweighed(fit).trust < 0.05).tolist() == [29, 60]
    assert robust.reweighed(fit).trust[112:].min() > 0.5


def test_heavy_tails_are_told_from_rare_outliers():
    heavy = 0.02 * np.random.default_rng(0).standard_t(2, COUNT)
    assert robust.tails(fit_of(sample(heavy), CHECKED, NOISE)) > 1.3
    assert robust.tails(fit_of(sample(0.2 * (TIMES == 30)), CHECKED, NOISE)) == 1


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
    rows, jumps = summarise(series_of(time, value), WINDOW, leaps=True)[0], Jumps()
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


def test_an_age_counts_from_the_last_origin_unless_the_counter_restarted():
    exposure, time = np.array([5.0, 100, 130, 3]), np.array([1, 10, 13, 14])
    assert age(exposure, time, 0, np.array([10]), np.array([99.0])).tolist() == [5, 1, 31, 3]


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
