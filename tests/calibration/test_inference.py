"""Sizes, trust, folding and correction, against dense formulas. test_terms.py has the fit."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from streamfuse.calibration import folding
from streamfuse.calibration.correction import SensorFit, Trajectory, correct
from streamfuse.calibration.effects import Effects
from streamfuse.calibration.inference import sizes, trust
from streamfuse.calibration.inference.folding import Gaussian, equivalent
from streamfuse.calibration.record.periods import Boundary, age
from streamfuse.calibration.response import GAIN
from streamfuse.calibration.terms import drift, scale
from streamfuse.calibration.terms.term import HEAVY, RATIOS, YEAR, Prior, Term
from tests.calibration.bins import (
    WINDOW,
    bins_of,
    calibration_of,
    fit_of,
    model_of,
    refitted,
    setup_of,
    white_of,
)

CHECKED, NOISE, COUNT = setup_of("independent", "reference"), 0.01, 120
TIMES = np.arange(1.0, COUNT + 1)
LEVEL = Term("level", scale.Constant(), GAIN, (0,), Prior(3.0, None))
ALL = [np.arange(COUNT)]


def sample(log_gain=0.0, seed=0):
    """The reference reads exactly 1, so the log ratios' variance is as good as twice the noise."""
    errors = np.random.default_rng(seed).normal(0, 2**0.5 * NOISE, COUNT)
    return bins_of(np.exp(log_gain + errors), np.ones(COUNT))


def ratios(bins):
    """The log ratios, and their covariance from the noise and from LEVEL."""
    noise = np.diag(np.square(NOISE / bins["value"]).sum(1))
    return np.log(bins["value"][:, 0]), noise + 3.0**2


def level_fit(bins, *terms):
    return fit_of(model_of(bins, CHECKED, NOISE), [LEVEL, *terms])


def corrected(calibration, setup, raw, times):
    none = np.zeros(len(raw))
    return calibration.correct(setup, none.astype(int), times, none, raw, np.empty((len(raw), 0)))


def test_the_left_out_residuals_are_those_of_the_dense_gaussian():
    bins = sample(np.cumsum(np.random.default_rng(1).normal(0, 0.005, COUNT)))
    walk = Term("walk", drift.Walk(drift.Calendar(0)), GAIN, (0,), Prior(0.5))
    ratio, whole = ratios(bins)
    whole += 0.5**2 * np.minimum.outer(TIMES, TIMES) * WINDOW / YEAR
    residuals, variances = level_fit(bins, walk).left_out
    for row in range(0, COUNT, 17):
        rest = np.arange(COUNT) != row
        gain = np.linalg.solve(whole[np.ix_(rest, rest)], whole[rest, row])
        assert residuals[row] == pytest.approx(ratio[row] - gain @ ratio[rest], abs=1e-7)
        assert variances[row] == pytest.approx(whole[row, row] - gain @ whole[rest, row], rel=1e-5)


@pytest.mark.parametrize("change", [0, 0.005, 0.01, 0.02, 0.3])
def test_a_trend_is_shrunk_as_the_average_over_all_its_sizes_shrinks_it(change):
    """Nothing is gated: from no trend to a clear one, the estimate follows the exact average."""
    bins, years = sample(change * TIMES / COUNT), TIMES * WINDOW / YEAR
    trend = Term("trend", drift.Trend(drift.Calendar(0)), GAIN, (0,), Prior(0.1))
    ratio, rest = ratios(bins)
    logs, means = HEAVY.copy(), np.zeros(len(RATIOS))
    for index, size in enumerate(0.1 * RATIOS):
        whole = rest + size**2 * np.outer(years, years)
        logs[index] += multivariate_normal(cov=whole).logpdf(ratio)
        means[index] = size**2 * years @ np.linalg.solve(whole, ratio)
    fit = level_fit(bins, trend)
    for _ in range(3):
        fit = sizes.learnt(
            fit, dict.fromkeys(("noise", "interpolation"), -1e4 * np.log(RATIOS) ** 2), 1
        )
    expected = np.average(means, weights=np.exp(logs - logs.max()))
    assert fit.values("trend").item() == pytest.approx(expected, rel=0.02)


def test_a_corrections_variance_is_that_of_drawing_its_gain_zero_slope_and_coefficients():
    """The weights are a covariate's on the gain, the reading's on the zero, and its on the zero."""
    random, means = np.random.default_rng(0), np.array([0.3, 2.0, 0.01, 0.2, -0.05])
    root = np.triu(random.normal(size=(5, 5))) * [[0.01], [0.1], [0.001], [0.02], [0.02]]
    root[2:, 2:] = np.tril(root[2:, 2:].T)
    covariance, knots = root @ root.T, np.tile([-9.0, 9], (2, 1))
    doubts = np.zeros((2, 3, 2))
    doubts[0, 0, 1], doubts[1, 0, 1] = 0.02, 0.1
    effects = Effects(
        usual=np.array([[10.0, 0], [10, 0], [3, 2]]),
        knots=knots,
        bases=knots[..., None],
        weights=np.append(0, means[2:]).reshape(2, 2, 1),
        doubts=doubts,
        fitted=np.arange(1, 4),
        root=root[2:, 2:].astype(np.float32),
        ties=root[:2, None, 2:].astype(np.float32),
    )
    lines = means[:2, None], covariance[:2, :2, None]
    trajectory = Trajectory(0, 0, 0, np.zeros(1), *lines, True, effects)
    gain, zero, on_gain, slope, on_zero = random.multivariate_normal(means, covariance, 200_000).T
    fit = SensorFit(trajectory, None, lambda _, age: age, 0)
    for given, centred, missing in ((4.0, 4, 0), (np.nan, 0, 1)):
        none = np.zeros(1, int)
        found = correct(lambda _: fit, none, none, np.zeros(1), none + 12.0, np.array([[given]]))
        unknown = missing * doubts[:, 0, 1:] * random.normal(size=(2, 200_000))
        drawn = 12 - zero - slope * (12 - 10) - on_zero * centred - unknown[1]
        drawn /= np.exp(gain + on_gain * centred + unknown[0])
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
    found = corrected(calibration, setup, raw, calibration.bins["time"])
    slope, intercept = np.polyfit(signal, raw, 1)
    np.testing.assert_allclose(found.values, (raw - intercept) / slope, atol=0.03)


def test_a_note_gives_its_sensor_a_new_gain_and_says_how_large_the_change_was():
    calibration = calibration_of(sample(0.1 * (TIMES > 70)))
    calibration.boundaries = [Boundary("recalibrated", 0, 70 * WINDOW, 70 * WINDOW + 1)]
    calibration = refitted(calibration, CHECKED, NOISE)
    np.testing.assert_allclose(calibration.bins["gain"][:, 0], 0.1 * (TIMES > 70), atol=0.005)
    assert calibration.boundaries[0].size == pytest.approx(0.1, abs=0.007)


def test_lone_bins_lose_trust_and_a_run_of_them_keeps_it():
    fit = level_fit(sample(0.2 * np.isin(TIMES, [30, 61]) + 0.06 * (TIMES > 110)))
    found = trust.reweighed(fit, ALL)[0].background.trust
    assert np.flatnonzero(found < 0.05).tolist() == [29, 60]
    assert found[112:].min() > 0.5


def test_heavy_tails_are_told_from_rare_outliers():
    heavy = 0.02 * np.random.default_rng(0).standard_t(2, COUNT)
    assert trust.judged(level_fit(sample(heavy)), ALL).widening > 1.3
    assert trust.judged(level_fit(sample(0.2 * (TIMES == 30))), ALL).widening < 1.05


def test_folded_equations_turn_the_prior_into_the_posterior():
    random = np.random.default_rng(0)
    root, seen = random.normal(size=(6, 4)), random.normal(size=(3, 6))
    prior = Gaussian(random.normal(size=6), root @ root.T)

    def given(loadings, observed):
        across = loadings @ prior.covariance
        gain = np.linalg.solve(across @ loadings.T + np.eye(len(observed)), across).T
        mean = prior.mean + gain @ (observed - loadings @ prior.mean)
        return Gaussian(mean, prior.covariance - gain @ across)

    posterior = given(seen, random.normal(size=3))
    for found, expected in zip(given(*equivalent(prior, posterior)), posterior, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-9)


def test_folding_old_periods_changes_neither_the_correction_nor_its_error():
    """All bins come before the notes, so all that is known of the gain is in what is folded."""
    calibration = calibration_of(sample(0.2))
    times = (COUNT + np.arange(1, 61)) * WINDOW
    calibration.boundaries = [Boundary("cleaned", 0, time - 1, time) for time in times.tolist()]
    whole = refitted(calibration, CHECKED, NOISE)
    folded = folding.folded(whole, CHECKED, white_of(NOISE))
    assert (len(folded.bins), len(folded.boundaries)) == (0, folding.KEPT)
    before, after = (
        corrected(each, CHECKED, np.ones(1), times[-1:])
        for each in (whole, refitted(folded, CHECKED, NOISE, now=int(times[-1])))
    )
    assert after.values == pytest.approx(before.values, abs=0.2 * before.variance.item() ** 0.5)
    assert after.variance == pytest.approx(before.variance, rel=0.3)


def test_an_age_counts_from_the_last_origin_unless_the_counter_restarted():
    exposure, time = np.array([5.0, 100, 130, 3]), np.array([1, 10, 13, 14])
    assert age(exposure, time, 0, np.array([10]), np.array([99.0])).tolist() == [5, 1, 31, 3]
