"""Chooses the smoothing and the gains from the data, and says how well the curve is known.

In logs, `ratio = g(main's exposure) - g(partner's exposure) - log gain` is linear, so each prior
has a marginal likelihood in closed form. The likeliest prior is handed to the solver. The
uncertainty is averaged over all of them, since the data seldom single one out.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array
from scipy.special import log_ndtr, logsumexp

from streamfuse.calibration import basis
from streamfuse.readings import Floats, Ints

# Of the log curve: from nothing that a sensor could resolve to the loss of most of its response.
_AMPLITUDES = np.concatenate(([1e-9], np.geomspace(3e-6, 1, 23)))
# Twins' gains are equal, nearly equal, or a few percent apart; and the prior odds of each.
_GAIN_SPREADS, _GAIN_ODDS = np.array([1e-9, 1e-3, 3e-2]), np.array([0.8, 0.1, 0.1])
_UNRELATED = 10.0  # the spread of an independent sensor's log gain
_CHECKED = np.array([0, 0.001, 0.004, 0.016, 0.06, 0.25])  # exposure shares, where gains mislead
_DRAWS = 8  # priors that the uncertainty is averaged over
_TRUST = 16  # with fewer bins than this, their stated precision outweighs their scatter


@dataclass(frozen=True)
class Pairs:
    """A family's bins, ready for fitting. Stated gains have been taken out of the ratios."""

    main: csr_array  # takes a table on the grid to the main's exposure in each bin
    partner: csr_array
    ratio: Floats
    precision: Floats
    group: Ints  # which partner each bin belongs to
    alike: bool  # the exposures are so close that the ratio is almost blind to wear
    spreads: Floats  # by partner: 0 for a stated gain, NaN for a twin's, inf for an unrelated one


@dataclass(frozen=True)
class Evidence:
    """The likeliest prior, the unconstrained fit under it, and the uncertainty."""

    features: Floats  # on the grid, scaled so that their weights have a standard normal prior
    curve: Floats
    log_gains: Floats
    misfit: float  # the bins' variance over what their precision claims
    variance: Floats  # of log curve plus log gain: a row for the main, then one per partner
    worn: bool  # whether the curve differs from a flat one by more than its uncertainty


def weigh(pairs: Pairs, rise: float) -> Evidence:
    """Compare all priors on the data."""
    table, roots = basis.features(rise), basis.shapes(rise > 0)
    member = -np.eye(len(pairs.spreads))[pairs.group]
    root = np.sqrt(pairs.precision)[:, None]
    design = root * np.column_stack(((pairs.main - pairs.partner) @ table, member, pairs.ratio))
    gram, size = design.T @ design, table.shape[1]
    spreads = np.where(np.isnan(pairs.spreads), _GAIN_SPREADS[:, None], pairs.spreads)
    spreads = np.clip(spreads, _GAIN_SPREADS[0], _UNRELATED)
    checked = basis.GRID.searchsorted(np.maximum(_CHECKED, min(rise, 1)))
    rises = np.diff(table[checked], axis=0)
    scores, misfits = _scores(gram, roots, spreads, rises, len(pairs.ratio))

    def fit(choice: int) -> Evidence:
        shape, amplitude, tie = np.unravel_index(choice, scores.shape)
        misfit = float(misfits.flat[choice])
        prior = roots[shape] * _AMPLITUDES[amplitude]
        count = prior.shape[1]
        scale = np.zeros((len(gram) - 1, count + len(spreads[tie])))
        scale[:size, :count], scale[size:, count:] = prior, np.diag(spreads[tie])
        spread = basis.whitened(scale, scale.T @ gram[:-1, :-1] @ scale)
        weights = spread @ (spread.T @ gram[:-1, -1])
        spread *= np.sqrt(misfit)
        curve, gains = table @ spread[:size], np.vstack((0 * spread[:1], spread[size:]))
        variance = (curve**2).sum(1) + 2 * gains @ curve.T + (gains**2).sum(1)[:, None]
        features = table @ prior * np.sqrt(misfit)
        return Evidence(features, table @ weights[:size], weights[size:], misfit, variance, True)

    odds = np.exp(scores - scores.max()).ravel()
    quantiles = (np.arange(_DRAWS) + 0.5) / _DRAWS * odds.sum()
    drawn = np.cumsum(odds).searchsorted(quantiles).tolist()
    fits = {choice: fit(choice) for choice in sorted(set(drawn))}

    def error(about: Evidence) -> Floats:
        def total(of: Evidence) -> Floats:
            return of.curve + np.concatenate(([0], of.log_gains))[:, None]

        errors = [fits[d].variance + (total(fits[d]) - total(about)) ** 2 for d in drawn]
        return np.asarray(np.maximum(np.mean(errors, axis=0), 0))

    # The likeliest prior can be an outlier among its near equals: take the most central one.
    centre = np.mean([fits[choice].curve[basis.COARSE] for choice in drawn], axis=0)
    best = min(fits.values(), key=lambda each: np.square(each.curve[basis.COARSE] - centre).sum())
    flat = scores[0, 0]
    worn = bool(logsumexp(scores) - np.log(scores[..., 0].size) > logsumexp(flat) + 1)
    if pairs.alike and best.curve[basis.PAIRED] ** 2 < 9 * error(best)[0, basis.PAIRED]:
        worn = False
    if not worn:
        best = fit(int(flat.argmax()))
    if pairs.alike and not worn:  # no sign of wear is no sign of health: allow for heavy wear
        heavy = int(np.ravel_multi_index((0, _AMPLITUDES.searchsorted(0.3), 0), scores.shape))
        fits, drawn = {heavy: fit(heavy)}, [heavy]
    return replace(best, variance=error(best), worn=worn)


def _scores(
    gram: Floats, roots: list[Floats], spreads: Floats, rises: Floats, bins: int
) -> tuple[Floats, Floats]:
    """The log posterior odds and the misfit of each shape, amplitude and tie between gains.

    `rises` takes the features' weights to changes of the curve that may not be positive.
    """
    size, partners = len(roots[0]), spreads.shape[1]
    by_shape = []
    for root in roots:
        sizes, modes = np.linalg.eigh(root.T @ gram[:size, :size] @ root)
        growth = 1 + _AMPLITUDES[:, None] ** 2 * np.maximum(sizes, 1e-15 * sizes[-1])
        probes = np.vstack((gram[size:, :size], rises)) @ (root @ modes)
        products = (probes * (_AMPLITUDES[:, None] ** 2 / growth)[:, None, :]) @ probes.T
        by_shape.append((products, np.log(growth).sum(1)))
    products, volumes = (np.array(each)[:, :, None] for each in zip(*by_shape, strict=True))
    data = slice(0, partners + 1)

    # What the curve leaves of the gains' columns and of the ratio decides the gains.
    left = gram[size:, size:] - products[..., data, data]
    gains = left[..., :-1, :-1] * spreads[:, :, None] * spreads[:, None, :] + np.eye(partners)
    covariance = np.linalg.inv(gains) * spreads[:, :, None] * spreads[:, None, :]
    logs = covariance @ left[..., :-1, -1:]
    squares = left[..., -1, -1] - (left[..., -1:, :-1] @ logs)[..., 0, 0]
    pseudo = max(_TRUST - bins, 1e-6)
    misfits = (np.maximum(squares, 0) + 1e-12 * gram[-1, -1] + pseudo) / (bins + pseudo)
    volumes = volumes + np.linalg.slogdet(gains)[1]
    scores = -0.5 * (volumes + (bins + pseudo) * np.log(misfits))

    # A prior that explains the data by a rise is no explanation: the solver would forbid it.
    by_gain, by_ratio = np.split(products[..., partners + 1 :, data], [partners], axis=-1)
    spread = np.diagonal(products, axis1=-2, axis2=-1)[..., partners + 1 :]
    spread = spread + ((by_gain @ covariance) * by_gain).sum(-1)
    worst = ((by_ratio - by_gain @ logs)[..., 0] / np.sqrt(np.abs(spread) + 1e-40)).max(-1)
    scores += np.log(2) + log_ndtr(-np.maximum(worst / np.sqrt(misfits), 0))
    return scores + basis.LOG_ODDS[:, None, None] + np.log(_GAIN_ODDS), misfits
