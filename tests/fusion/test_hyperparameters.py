"""Equations (8.1) and (9.1) to (9.4), against the dense likelihood that they maximise."""

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

from streamfuse.fusion.hyperparameters import Hyperparameters, Variance
from streamfuse.fusion.observations import SensorMeans, combine
from streamfuse.windows.summary import Series, summarise


def sensor_means(noises, count, per_window=1, seed=0):
    random, time = np.random.default_rng(seed), np.arange(count * per_window) * (60 // per_window)
    signal = 10 + np.cumsum(random.normal(0, 0.1 / per_window**0.5, len(time)))
    series = {
        sensor: Series(time, signal + random.normal(0, noise, len(time)), 1.0 * time)
        for sensor, noise in enumerate(noises)
    }
    rows = summarise(series, 60)
    return SensorMeans(rows, rows["mean"], np.ones(len(rows)), np.zeros(len(rows)))


def learnt(means):
    found = Hyperparameters()
    found.guess_noise(means.rows)
    found.learn(means)
    return found


def test_one_epoch_reaches_the_maximum_of_the_marginal_likelihood():
    means = sensor_means([0.1, 0.2], 120)
    found, rows = learnt(means), means.rows
    lags = np.abs(rows["window"][:, None] - rows["window"])
    variance = np.square(found.observations(means).means - found.mean).max()

    def loss(logs):
        increment, *noises = np.exp(logs)
        kernel = variance * np.exp(-lags * increment / (2 * variance))
        covariance = kernel + np.diag(np.take(noises, rows["sensor"]))
        return -multivariate_normal(cov=covariance).logpdf(rows["mean"] - found.mean)

    best = minimize(loss, np.log([0.01, 0.01, 0.04]), method="Nelder-Mead", tol=1e-2)
    ours = np.log([found.increment_variance.value, found.noises[0].white, found.noises[1].white])
    assert loss(ours) - best.fun < 0.05
    np.testing.assert_allclose(ours, best.x, atol=0.06)


def test_readings_within_windows_give_the_noise_directly():
    means = sensor_means([0.1], 200, per_window=20)
    expected = means.rows["noise_squares"].sum() / (200 * 17)
    assert learnt(means).noises[0].white == pytest.approx(expected, rel=1e-9)
    assert expected == pytest.approx(0.01, rel=0.15)


def test_earlier_epochs_fade():
    found = Variance().updated(10, 5).updated(30, 4).updated(7, 2)
    assert found.value == pytest.approx((0.64 * 10 + 0.8 * 30 + 7) / (0.64 * 5 + 0.8 * 4 + 2))


def test_sensors_are_combined_by_their_precisions():
    means, noises = sensor_means([0.1, 0.2], 5, per_window=4), np.array([0.01, 0.04])
    means.rows["sampling_error"][1::2] += 0.1
    found = combine(means._replace(amplification=np.tile([2.0, 1], 5)), noises, 0.3)
    weights = np.array([4 / (2 * 0.01), 1 / (0.04 / 4 + 0.3 * 0.1)])
    np.testing.assert_allclose(found.means, means.means.reshape(5, 2) @ weights / weights.sum())
    np.testing.assert_allclose(found.variances, 1 / weights.sum())
    np.testing.assert_allclose(found.sampling_variance, 0.3 * means.rows["sampling_error"][::2])
