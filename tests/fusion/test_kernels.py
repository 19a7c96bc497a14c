"""The SVGP with each smooth and periodic kernel, against a dense, exact Gaussian process."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from streamfuse.errors import StreamfuseError
from streamfuse.fusion import kernels
from streamfuse.fusion.minibatch import Minibatch, Sample
from tests.bench import Bench, independents, instrument, rms

KERNELS = [(1.5, None), (2.5, None), (0.5, 24.0), (1.5, 24.0), (2.5, 24.0)]
PARAMETERS = np.log([0.7, 15, 1e-4, 0.4, 1.5, 30, 1.2]).tolist()


def batch_of(smoothness, period, parameters=PARAMETERS):
    random = np.random.default_rng(0)
    windows = 400_000 + np.cumsum(random.choice([1, 1, 1, 2, 9], 90))
    variances = random.uniform(0.01, 0.05, 90)
    means = 50 + 2 * np.sin(windows / 17) + np.cos(2 * np.pi * windows / 24)
    means += random.normal(0, variances**0.5)
    return Minibatch(windows, means, variances, smoothness, period, parameters)


def dense(batch, one, other):
    """Equation (9.9), in the signal's units."""
    variance, length, white, cycle, width, coherence, _ = np.exp(batch.parameters)
    lags = np.abs(one[:, None] - other)
    r = (2 * batch.smoothness) ** 0.5 * lags / length
    polynomial = {0.5: 1, 1.5: 1 + r, 2.5: 1 + r + r * r / 3}[batch.smoothness]
    kernel = variance * (polynomial * np.exp(-r) + white * (lags == 0))
    if batch.period:
        turns = lags / batch.period
        kernel += cycle * np.exp(-2 * np.sin(np.pi * turns) ** 2 / width - turns / coherence)
    return (batch.means.var() + batch.variances.mean()) * kernel


def observed(batch):
    noise = np.exp(batch.parameters[-1]) * batch.variances
    return dense(batch, batch.windows, batch.windows) + np.diag(noise)


@pytest.mark.parametrize("kernel", KERNELS, ids=str)
def test_the_posterior_is_exact_at_the_observations_and_between_them(kernel):
    batch = batch_of(*kernel)
    at = np.arange(batch.windows[20], batch.windows[-1] + 1)
    cross, found = dense(batch, batch.windows, at), batch.predict(at)
    gain = np.linalg.solve(observed(batch), cross).T
    covariance = dense(batch, at, at) - gain @ cross
    expected = batch.means.mean() + gain @ (batch.means - batch.means.mean())
    np.testing.assert_allclose(found.means, expected, atol=1e-7)
    np.testing.assert_allclose(found.variances, covariance.diagonal(), rtol=1e-5)
    np.testing.assert_allclose(found.covariances, covariance.diagonal(1), atol=1e-7)


@pytest.mark.parametrize("kernel", [KERNELS[1], KERNELS[3]], ids=str)
def test_learning_from_the_elbo_reaches_a_maximum_of_the_exact_likelihood(kernel):
    def likelihood(parameters):
        batch = batch_of(*kernel, list(parameters))
        return multivariate_normal(cov=observed(batch)).logpdf(batch.means - batch.means.mean())

    parameters = PARAMETERS
    for _ in range(3):
        parameters = kernels.learn(batch_of(*kernel, parameters), 0)
    best = likelihood(parameters)
    assert best > likelihood(PARAMETERS) + 2
    for step in np.vstack((np.eye(7)[:6], -np.eye(7)[:6])):
        assert likelihood(parameters + 0.3 * step) < best + 0.1


def test_the_sample_stays_bounded_and_spans_several_periods():
    sample = Sample(1.5, 144.0, parameters=PARAMETERS, seen=2**20, learnt=2**30)
    for start in range(0, 4_000, 16):
        sample.advance(start + np.arange(32), np.zeros(32), np.ones(32), 16)
    assert len(sample.windows) == 160
    assert sample.windows[-48:].tolist() == list(range(3_952, 4_000))
    assert np.ptp(sample.windows) > 4 * 144


def test_a_fitting_kernel_bridges_gaps_in_a_cycle_and_says_how_well():
    bench = Bench(3_600, step=1e-3)
    bench.signal += np.sin(2 * np.pi * bench.tick / 240)
    bench.sensor(noise=0.1, on=(bench.tick < 1_200) | (bench.tick % 800 < 650))
    errors = []
    for fusion in ({}, {"engine": "svgp", "kernel": "matern32", "period": "4h"}):
        outcome = bench.run(instrument(independents("a"), fusion=fusion))
        fused = outcome.fused()
        errors.append(rms((fused["mean"] - bench.truth(fused))[fused["count"] == 0]))
    assert errors[1] < errors[0] / 10
    assert bench.coverage(outcome) > 0.9
    assert fused["std"][100:].max() < 0.1


@pytest.mark.parametrize("fusion", [{"kernel": "matern52"}, {"period": "1d"}])
def test_the_kalman_engine_refuses_what_it_cannot_serve(fusion):
    with pytest.raises((StreamfuseError, ValueError), match="svgp"):
        instrument(fusion=fusion)
