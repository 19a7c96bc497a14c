"""Equations (9.1), (9.2) and (10.1) to (10.5) and (10.8), against the likelihood and the truth."""

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

from streamfuse.fusion.hyperparameters import Hyperparameters, observe
from streamfuse.fusion.observations import SensorMeans, combine
from streamfuse.fusion.variance import Levels, LevelVariance, Octave, Variance
from streamfuse.windows.summary import summarise
from tests.bench import judged, together


def sensor_means(noises, count, per_window=1, seed=0):
    random, time = np.random.default_rng(seed), np.arange(count * per_window) * (60 // per_window)
    signal = 10 + np.cumsum(random.normal(0, 0.1 / per_window**0.5, len(time)))
    series = [
        judged(time, signal + random.normal(0, noise, len(time)), sensor=sensor)
        for sensor, noise in enumerate(noises)
    ]
    rows = summarise(together(*series), 60)
    return SensorMeans(
        rows, rows["mean"], np.ones(len(rows)), *np.zeros((3, len(rows))), np.zeros(len(rows), bool)
    )


def learnt(means):
    found = Hyperparameters()
    found.guess_noise(means.rows)
    found.learn_noise(means.rows)
    found.learn(means)
    return found


def test_one_epoch_reaches_the_maximum_of_the_marginal_likelihood():
    means = sensor_means([0.1, 0.2], 120)
    found, rows = learnt(means), means.rows
    lags = np.abs(rows["window"][:, None] - rows["window"])
    variance = np.square(observe(found, means).means - found.mean).max()

    def loss(logs):
        increment, *noises = np.exp(logs)
        kernel = variance * np.exp(-lags * increment / (2 * variance))
        covariance = kernel + np.diag(np.take(noises, rows["sensor"]))
        return -multivariate_normal(cov=covariance).logpdf(rows["mean"] - found.mean)

    best = minimize(loss, np.log([0.01, 0.01, 0.04]), method="Nelder-Mead", tol=1e-2)
    ours = np.log(
        [found.increment_variance.value, found.noises[0].white.floor, found.noises[1].white.floor]
    )
    assert loss(ours) - best.fun < 0.05
    np.testing.assert_allclose(ours, best.x, atol=0.06)


def test_readings_within_windows_give_the_noise_directly():
    means = sensor_means([0.1], 200, per_window=20)
    expected = means.rows["noise_squares"].sum() / (200 * 17)
    assert learnt(means).noises[0].white.floor == pytest.approx(expected, rel=0.02)
    assert expected == pytest.approx(0.01, rel=0.15)


def test_earlier_epochs_fade():
    found = Variance().updated(10, 5).updated(30, 4).updated(7, 2)
    assert found.value == pytest.approx((0.64 * 10 + 0.8 * 30 + 7) / (0.64 * 5 + 0.8 * 4 + 2))


@pytest.mark.parametrize("slope", [0, 1e-4])
def test_a_variance_grows_with_the_level_only_if_the_squares_show_it(slope):
    random = np.random.default_rng(0)
    levels = np.exp(random.uniform(0, 7, 5_000))
    squares = random.normal(0, np.sqrt(0.25 + slope * levels**2)) ** 2
    epoch = {
        number: Octave(squares[own].sum(), len(own), power)
        for number, own, power in Levels.of(levels)
    }
    found = LevelVariance().updated(epoch)
    assert (found.floor, found.slope) == pytest.approx((0.25, slope), rel=0.25)


def test_sensors_are_combined_by_their_precisions():
    means, noises = sensor_means([0.1, 0.2], 5, per_window=4), np.array([[0.01, 0], [0.04, 0]])
    means.rows["sampling_error"][1::2] += 0.1
    means = means._replace(amplification=np.tile([2.0, 1], 5), wander=np.tile([0.002, 0], 5))
    found = combine(means._replace(shared=np.full(10, 0.5)), noises, 0.3, 0, 0, 0.25)
    white = np.array([2 * 0.01 / 4, 0.04 / 4 + 0.3 * 0.1])
    weights = 1 / np.add(white, [0.002, 0])
    shares = weights / weights.sum()
    wander = shares[0] ** 2 * 0.002 + 0.5
    np.testing.assert_allclose(found.means, means.means.reshape(5, 2) @ shares)
    np.testing.assert_allclose(found.variances, shares**2 @ white + 0.25 * wander)
    np.testing.assert_allclose(found.wander, 0.75 * wander)
    np.testing.assert_allclose(found.sampling_variance, 0.3 * means.rows["sampling_error"][::2])


@pytest.mark.parametrize("slope", [0, 0.2])
def test_only_a_slope_that_lasts_is_learnt_as_one(slope):
    means = sensor_means([0.1], 200)
    means = means._replace(means=means.means + slope * np.arange(200))
    assert learnt(means).slope_variance.value == pytest.approx(slope**2, rel=0.2)
