"""Equations (5.1) to (5.7), against the dense Gaussian that they describe."""

from itertools import product

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal, norm

from streamfuse.calibration import priors
from streamfuse.calibration.anchor import anchored
from streamfuse.calibration.curve import Curve
from streamfuse.calibration.evidence import (
    GAIN_ODDS,
    GAIN_STDS,
    LinearModel,
    Prior,
    Ratios,
    select_prior,
)
from streamfuse.calibration.grid import GRID, KNOTS, interpolation


def sample(count, thinning=5, gain=0.01, seed=0):
    random, main = np.random.default_rng(seed), np.linspace(0.01, 1, count)
    precision, owner = random.uniform(1e4, 1e5, count), np.arange(count) % 2
    truth = 0.2 * (np.exp(-2 * main) - np.exp(-2 * main / thinning)) - gain * (1 + owner)
    return Ratios(
        main=interpolation(main),
        partner=interpolation(main / thinning),
        ratio=truth + random.normal(0, precision**-0.5),
        precision=precision,
        owner=owner,
        alike=False,
        gain_stds=np.full(2, np.nan),
    )


def dense(ratios, prior):
    """The log odds, the scale, and the mean and variance of each sensor's log correction."""
    table, count = priors.features(0), len(ratios.ratio)
    root = priors.shapes(False)[prior.shape] * priors.AMPLITUDES[prior.amplitude]
    sigma = block_diag(table @ root @ root.T @ table.T, GAIN_STDS[prior.gains] ** 2 * np.eye(2))
    design = np.hstack(((ratios.main - ratios.partner).toarray(), -np.eye(2)[ratios.owner]))
    covariance = np.diag(1 / ratios.precision) + design @ sigma @ design.T
    pseudo = max(16 - count, 0)
    chi2 = (ratios.ratio @ np.linalg.solve(covariance, ratios.ratio) + pseudo) / (count + pseudo)
    gain = np.linalg.solve(covariance, design @ sigma).T
    mean, posterior = gain @ ratios.ratio, chi2 * (sigma - gain @ design @ sigma)

    odds = multivariate_normal(cov=chi2 * covariance).logpdf(ratios.ratio)
    odds += norm(scale=chi2**0.5).logpdf(1) * pseudo
    odds += priors.LOG_ODDS[prior.shape] + np.log(GAIN_ODDS[prior.gains])
    totals = [
        np.hstack((np.eye(len(GRID)), np.tile(row, (len(GRID), 1)))) for row in np.eye(3, 2, -1)
    ]
    variances = [((each @ posterior) * each).sum(1) for each in totals]
    return odds, chi2, np.array([each @ mean for each in totals]), np.array(variances)


@pytest.mark.parametrize("count", [9, 40])
def test_the_odds_and_the_posterior_of_each_prior_are_those_of_the_dense_gaussian(count):
    ratios = sample(count)
    model, offsets = LinearModel(ratios, rise=0), []
    for prior in map(Prior._make, product([0, 3, 6, 10, 14], [12, 20], [0, 2])):
        odds, chi2, total, variance = dense(ratios, prior)
        offsets.append(model.log_odds[prior] - odds)
        found = model.posterior(prior)
        assert found.reduced_chi2 == pytest.approx(chi2, rel=1e-5)
        np.testing.assert_allclose(found.total[:, KNOTS], total[:, KNOTS], atol=1e-8)
        np.testing.assert_allclose(found.variance[:, KNOTS], variance[:, KNOTS], 1e-4, 1e-16)
    assert np.ptp(offsets) < 1e-4  # odds are known up to one factor


def test_the_error_is_averaged_over_priors_drawn_by_their_odds():
    ratios = sample(40)
    model, found = LinearModel(ratios, rise=0), select_prior(ratios, rise=0)
    shares = np.exp(model.log_odds - model.log_odds.max())
    shares, draws, so_far = shares / shares.sum(), [], 0
    for prior in np.ndindex(shares.shape):
        so_far += shares[prior]
        while len(draws) < 8 and so_far >= (len(draws) + 0.5) / 8:
            draws.append(dense(ratios, Prior(*prior))[2:])
    centre = np.mean([total[0, KNOTS] for total, _ in draws], axis=0)
    chosen = min((total for total, _ in draws), key=lambda t: np.sum((t[0, KNOTS] - centre) ** 2))
    error = np.mean([variance + (total - chosen) ** 2 for total, variance in draws], axis=0)
    np.testing.assert_allclose(found.total[:, KNOTS], chosen[:, KNOTS], atol=1e-8)
    np.testing.assert_allclose(found.variance[:, KNOTS], error[:, KNOTS], 1e-4, 1e-16)


def held_after(shift, growth):
    """The backup's level: fitted freely, as anchored, and as fitted next with the anchor moved."""
    ratios, share = sample(60, thinning=50), 1 / 50
    free, anchor = anchored(ratios, 0, 1.0, share, 100.0, None)
    assert anchor.level == pytest.approx(np.interp(share, GRID, free.total[1]))
    assert anchor.variance == pytest.approx(np.interp(share, GRID, free.variance[1]))
    before, anchor.level = anchor.level, anchor.level + shift * anchor.variance**0.5
    curve = Curve(1.0, free.curve, [], free.variance, free.reduced_chi2, True, anchor, [], [], 0)
    held, _ = anchored(ratios, 0, 1.0, share, 100.0 * growth, curve)
    assert np.interp(share, GRID, held.variance[1]) >= 0.999 * anchor.variance
    return (np.interp(share, GRID, held.total[1]) - before) / anchor.variance**0.5


@pytest.mark.parametrize(
    "shift, growth, expected",
    [(2, 1, 2), (2, 2, 2), (5, 2, 0), (2, 11, 0)],
    ids=["held", "checked and held", "refuted", "outgrown"],
)
def test_an_anchor_holds_the_level_until_it_is_refuted_or_outgrown(shift, growth, expected):
    assert held_after(shift, growth) == pytest.approx(expected, abs=0.05)


def test_there_is_no_anchor_while_the_backup_is_near_the_mains_age():
    assert anchored(sample(60), 0, 1.0, 1 / 5, 100.0, None)[1] is None
