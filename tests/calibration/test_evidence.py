"""The average over a curve's hypotheses, equation (6.3), against the dense Gaussian."""

from itertools import product

import numpy as np
import pytest
from msgspec.structs import astuple
from scipy.linalg import block_diag
from scipy.special import log_ndtr, logsumexp

from streamfuse.calibration.wear import fitting, priors
from streamfuse.calibration.wear.grid import KNOTS, interpolation
from tests.bench import decay
from tests.calibration.bins import fit_of, model_of, setup_of, twins

TWINS, NOISE = setup_of("main", "backup"), 3e-3


def dense(bins, shape, amplitude, gains):
    """The log evidence, and the mean and variance of the curve at the knots."""
    root = priors.features(0) @ priors.shapes(False)[shape] * priors.AMPLITUDES[amplitude]
    stds = np.sqrt(np.square(NOISE / bins["value"]).sum(1))
    main, backup = (interpolation(each / 10_000) for each in bins["exposure"].T)
    ratio = np.log(bins["value"][:, 0] / bins["value"][:, 1]) / stds

    def posterior(gain_std):
        design = np.column_stack(((main - backup) @ root, np.full(len(bins), -gain_std)))
        design, table = design / stds[:, None], block_diag(root[KNOTS], 0)[:-1]
        covariance = np.linalg.inv(design.T @ design + np.eye(design.shape[1]))
        weights = covariance @ design.T @ ratio
        evidence = (weights @ design.T @ ratio + np.linalg.slogdet(covariance)[1]) / 2
        return evidence, table @ weights, table @ covariance @ table.T

    evidence, mean, covariance = posterior(priors.GAIN_STDS[gains])
    rises = np.triu(mean - mean[:, None])
    if rises.max() > 0:  # the constraint would not allow this curve
        foot, top = np.unravel_index(rises.argmax(), rises.shape)
        given = posterior(0)[2]
        std = (given[top, top] + given[foot, foot] - 2 * given[top, foot]) ** 0.5
        evidence += np.log(2) + log_ndtr(-rises.max() / std)
    return evidence, mean, covariance.diagonal()


@pytest.mark.parametrize("gain", [1.01, 0.95])
def test_the_curve_and_its_error_are_the_average_over_all_hypotheses(gain):
    bins = twins(decay(), 60, NOISE, gain=gain)
    odds = np.einsum("s,a->sa", np.exp(priors.LOG_ODDS), np.ones(len(priors.AMPLITUDES)))
    odds /= 2 * odds.sum()
    odds[0, 0] = 0.5
    odds = np.multiply.outer(odds, priors.GAIN_ODDS)
    each = [dense(bins, *index) for index in product(*map(range, odds.shape))]
    logs, means, variances = map(np.array, zip(*each, strict=True))
    logs += np.log(odds).ravel()
    shares = np.exp(logs - logsumexp(logs))
    mean = shares @ means
    std = np.sqrt(shares @ (variances + np.square(means - mean)))

    model = model_of(bins, TWINS, NOISE)
    found = fitting.weighed(fit_of(model, []), model.families[0])
    table = priors.features(0)[KNOTS]
    assert found.evidence == pytest.approx(logsumexp(logs), abs=0.02)
    np.testing.assert_allclose(table @ found.mean[:-1], mean, atol=0.03 * std.max())
    np.testing.assert_allclose(np.linalg.norm(table @ found.root[:-1], axis=1), std, 0.07, 1e-9)
    chosen = np.ravel_multi_index(astuple(found.hypothesis), odds.shape)
    assert np.abs(means[chosen] - mean).max() < 0.5 * std.max()
