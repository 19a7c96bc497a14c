"""The choice of a curve's prior, equations (5.8) to (5.11), against the dense Gaussian."""

from itertools import product

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal, norm

from streamfuse.calibration import priors
from streamfuse.calibration.curve import Prior
from streamfuse.calibration.evidence import Odds, odds, select_priors
from streamfuse.calibration.grid import GRID, KNOTS, interpolation
from tests.bench import decay
from tests.calibration.bins import calibration_of, fit_of, refitted, setup_of, twins

TWINS, NOISE = setup_of("main", "backup"), 3e-3


def dense(bins, prior):
    """The log odds, the scale, and the mean and variance of the curve at the knots."""
    table, count = priors.features(0), len(bins)
    root = table @ priors.shapes(False)[prior.shape] * priors.AMPLITUDES[prior.amplitude]
    sigma = block_diag(root @ root.T, priors.GAIN_STDS[prior.gains] ** 2)
    main, backup = (interpolation(each / 10_000) for each in bins["exposure"].T)
    design = np.column_stack((main - backup, -np.ones(count)))
    ratio = np.log(bins["value"][:, 0] / bins["value"][:, 1])
    errors = np.diag(np.square(NOISE / bins["value"]).sum(1))

    def posterior(sigma):
        gain = np.linalg.solve(errors + design @ sigma @ design.T, design @ sigma).T
        return gain @ ratio, sigma - gain @ design @ sigma

    covariance, pseudo = errors + design @ sigma @ design.T, max(16 - count, 0)
    chi2 = (ratio @ np.linalg.solve(covariance, ratio) + pseudo) / (count + pseudo)
    found = multivariate_normal(cov=chi2 * covariance).logpdf(ratio)
    found += norm(scale=chi2**0.5).logpdf(1) * pseudo
    found += priors.LOG_ODDS[prior.shape] + np.log(priors.GAIN_ODDS[prior.gains])

    mean, variance = posterior(sigma)
    knots = np.arange(len(GRID))[KNOTS]
    rise, foot, top = max((mean[j] - mean[i], i, j) for i in knots for j in knots if i <= j)
    given = posterior(block_diag(root @ root.T, 0))[1]
    if rise:
        std = (chi2 * (given[top, top] + given[foot, foot] - 2 * given[top, foot])) ** 0.5
        found += np.log(2 * norm.cdf(-rise / std))
    return found, chi2, mean[KNOTS], chi2 * variance.diagonal()[KNOTS]


@pytest.mark.parametrize("count, gain", [(9, 1.01), (40, 1.01), (60, 0.95)])
def test_the_odds_of_each_prior_are_those_of_the_dense_gaussian(count, gain):
    bins = twins(decay(), count, NOISE, gain=gain)
    fit, offsets = fit_of(bins, TWINS, NOISE), []
    found = odds(fit.design, fit.gaussian.gram, count, 0, {})
    for index in product(
        [0, 3, 6, 12, *[10] * (count > 37), *[14] * (count > 55)], [12, 20], [0, 2]
    ):
        expected, chi2, *_ = dense(bins, Prior(*index))
        offsets.append(found.logs[index] - expected)
        assert found.reduced_chi2[index] == pytest.approx(chi2, rel=1e-4)
    assert np.ptp(offsets) < 0.01  # odds are known up to one factor


def test_the_error_is_averaged_over_priors_drawn_by_their_odds():
    bins = twins(decay(), 40, NOISE, gain=1.01)
    fit = fit_of(bins, TWINS, NOISE)
    logs = odds(fit.design, fit.gaussian.gram, 40, 0, {}).logs
    shares, draws, so_far = np.exp(logs - logs.max()), [], 0
    for index in sorted(np.ndindex(logs.shape), key=lambda index: index[2]):
        so_far += shares[index] / shares.sum()
        while len(draws) < 8 and so_far >= (len(draws) + 0.5) / 8:
            draws.append(dense(bins, Prior(*index))[2:])
    centre = np.mean([mean for mean, _ in draws], axis=0)
    chosen = min((mean for mean, _ in draws), key=lambda mean: np.square(mean - centre).sum())
    error = np.mean([variance + (mean - chosen) ** 2 for mean, variance in draws], axis=0)

    mean, root = select_priors(fit.design, fit.gaussian.gram, 40, {}).weights
    family = fit.model.curves.families[0]
    table = family.table[KNOTS]
    np.testing.assert_allclose(table @ mean[family.columns], chosen, atol=1e-7)
    np.testing.assert_allclose(np.square(table @ root[family.columns]).sum(1), error, 1e-3, 1e-14)


@pytest.mark.parametrize(
    "shift, growth, expected",
    [(2, 1, 2), (2, 2, 2), (5, 2, 0), (2, 11, 0)],
    ids=["held", "checked and held", "refuted", "outgrown"],
)
def test_an_anchor_holds_the_level_until_it_is_refuted_or_outgrown(shift, growth, expected):
    def level(calibration):
        return calibration.bins["gain"][-1, 1]

    free = refitted(calibration_of(twins(decay(), 60, NOISE, thinning=50)), TWINS, NOISE)
    anchor, std = free.anchor, free.anchor.variance**0.5
    assert anchor.level == pytest.approx(level(free), abs=0.05 * std)
    anchor.level += shift * std
    anchor.weight = anchor.checked = anchor.weight / growth
    held = refitted(free, TWINS, NOISE)
    assert (level(held) - level(free)) / std == pytest.approx(expected, abs=0.1)


def test_there_is_no_anchor_while_the_backup_is_near_the_mains_age():
    assert refitted(calibration_of(twins(decay(), 60)), TWINS).anchor is None


def test_rounding_does_not_choose_between_two_equally_central_priors(monkeypatch):
    both = [Prior(3, 20), Prior(6, 20)]
    monkeypatch.setattr(Odds, "draws", lambda _, count: both * (count // 2))
    fit, chosen = fit_of(twins(decay(), 40, NOISE), TWINS, NOISE), set()
    for rounding in np.random.default_rng(0).normal(0, 1e-15, 20):
        gram = fit.gaussian.gram * (1 + rounding)
        chosen.add(select_priors(fit.design, gram, 40, {}).priors[0])
    assert chosen == {both[0]}
