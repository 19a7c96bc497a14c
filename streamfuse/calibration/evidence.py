"""Chooses the smoothing and the gains from the data, and says how well the curve is known.

In logs the ratios are linear in the curve and the gains, equation (5.1), so each prior has a
marginal likelihood (its evidence) in closed form. One prior is handed to the solver. The
uncertainty is averaged over all of them, since the data seldom single one out.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import logsumexp

from streamfuse.calibration import priors
from streamfuse.calibration.grid import KNOTS, PAIRED
from streamfuse.calibration.priors import AMPLITUDES
from streamfuse.readings import Floats, Ints

# Twins' gains are equal, nearly equal, or a few percent apart; and their odds: equation (4.4).
GAIN_STDS, GAIN_ODDS = np.array([1e-9, 1e-3, 3e-2]), np.array([0.8, 0.1, 0.1])
_UNRELATED = 10.0  # the standard deviation of an independent sensor's log gain: any at all
_DRAWS = 8  # priors that the uncertainty is averaged over; each costs a factorisation
TRUSTED_BINS = 16  # with fewer bins than this, their stated precision outweighs their scatter
_WORN = 1.0  # the log odds by which wear must beat a flat curve, so that noise is left alone
_CLEAR = 3  # standard errors that wear must reach where the exposures are alike
_HEAVY = 0.3  # the amplitude of wear that is allowed for where none can be seen


@dataclass(frozen=True)
class Ratios:
    """A family's bins, ready for fitting. Stated gains have been taken out of the ratios."""

    main: csr_array  # takes a table on the grid to the main's exposure in each bin
    partner: csr_array
    ratio: Floats
    precision: Floats
    owner: Ints  # which partner each bin belongs to
    alike: bool  # the exposures are so close that the ratio is almost blind to wear
    gain_stds: Floats  # by partner: 0 for a stated gain, NaN for a twin's, inf for an unrelated one


@dataclass(frozen=True)
class Posterior:
    """One prior, and the unconstrained fit under it."""

    features: Floats  # on the grid, scaled so that their weights have a standard normal prior
    curve: Floats
    log_gains: Floats
    reduced_chi2: float  # the bins' variance over what their precision claims
    variance: Floats  # of log curve plus log gain: a row for the main, then one per partner
    worn: bool = True  # whether the curve differs from a flat one by more than its uncertainty

    @property
    def total(self) -> Floats:
        """The log curve plus the log gain, in the rows of `variance`."""
        return np.asarray(self.curve + np.concatenate(([0], self.log_gains))[:, None])


class Prior(NamedTuple):
    """Indices into the priors' shapes, into AMPLITUDES and into GAIN_STDS."""

    shape: int
    amplitude: int
    gains: int


class LinearModel:
    """Equation (5.1), reduced to the Gram matrix of its features, gains and ratios."""

    def __init__(self, ratios: Ratios, rise: float) -> None:
        self._table, self._roots = priors.features(rise), priors.shapes(rise > 0)
        gains = -np.eye(len(ratios.gain_stds))[ratios.owner]
        columns = (ratios.main - ratios.partner) @ self._table, gains, ratios.ratio
        design = np.sqrt(ratios.precision)[:, None] * np.column_stack(columns)
        self._gram, self._bins = design.T @ design, len(ratios.ratio)
        stds = np.where(np.isnan(ratios.gain_stds), GAIN_STDS[:, None], ratios.gain_stds)
        self._gain_stds = np.clip(stds, GAIN_STDS[0], _UNRELATED)
        self.log_odds, self.reduced_chi2 = self._score()  # each is indexed by a Prior

    def posterior(self, prior: Prior) -> Posterior:
        """Equation (5.5)."""
        table, gram, gain_stds = self._table, self._gram, self._gain_stds[prior.gains]
        chi2 = float(self.reduced_chi2[prior])
        curve_root = self._roots[prior.shape] * AMPLITUDES[prior.amplitude]
        size, count = curve_root.shape
        root = np.zeros((len(gram) - 1, count + len(gain_stds)))
        root[:size, :count], root[size:, count:] = curve_root, np.diag(gain_stds)
        root = priors.whitened(root, root.T @ gram[:-1, :-1] @ root)  # now the posterior's
        weights = root @ (root.T @ gram[:-1, -1])
        root *= np.sqrt(chi2)
        curve, gains = table @ root[:size], np.vstack((0 * root[:1], root[size:]))
        return Posterior(
            features=table @ curve_root * np.sqrt(chi2),
            curve=table @ weights[:size],
            log_gains=weights[size:],
            reduced_chi2=chi2,
            variance=(curve**2).sum(1) + 2 * gains @ curve.T + (gains**2).sum(1)[:, None],
        )

    def _score(self) -> tuple[Floats, Floats]:
        """Equations (5.2) to (5.4). One eigendecomposition serves all of a shape's amplitudes."""
        gram, stds = self._gram, self._gain_stds
        size, partners = self._table.shape[1], stds.shape[1]
        by_shape = []
        for root in self._roots:
            sizes, modes = np.linalg.eigh(root.T @ gram[:size, :size] @ root)
            growth = 1 + AMPLITUDES[:, None] ** 2 * np.maximum(sizes, 1e-15 * sizes[-1])
            probes = gram[size:, :size] @ (root @ modes)
            products = (probes * (AMPLITUDES[:, None] ** 2 / growth)[:, None, :]) @ probes.T
            by_shape.append((products, np.log(growth).sum(1)))
        # `products` holds u' S v, where S is the weights' posterior covariance were the gains
        # known, for u and v among: the gains' columns and the ratios.
        products, log_det = (np.array(each)[:, :, None] for each in zip(*by_shape, strict=True))

        # What the curve leaves of the gains' columns and of the ratios decides the gains.
        left = gram[size:, size:] - products
        scaled = left[..., :-1, :-1] * stds[:, :, None] * stds[:, None, :] + np.eye(partners)
        covariance = np.linalg.inv(scaled) * stds[:, :, None] * stds[:, None, :]
        gains = covariance @ left[..., :-1, -1:]
        squares = left[..., -1, -1] - (left[..., -1:, :-1] @ gains)[..., 0, 0]
        pseudo, rounding = max(TRUSTED_BINS - self._bins, 1e-6), 1e-12 * gram[-1, -1]
        chi2 = (np.maximum(squares, 0) + rounding + pseudo) / (self._bins + pseudo)
        log_det = log_det + np.linalg.slogdet(scaled)[1]
        log_odds = -0.5 * (log_det + (self._bins + pseudo) * np.log(chi2))
        return log_odds + priors.LOG_ODDS[:, None, None] + np.log(GAIN_ODDS), chi2


def select_prior(ratios: Ratios, rise: float) -> Posterior:
    """Compare all priors on the data. The variance is that of equation (5.6)."""
    model = LinearModel(ratios, rise)
    scores = model.log_odds
    odds = np.exp(scores - scores.max()).ravel()
    drawn = np.cumsum(odds).searchsorted((np.arange(_DRAWS) + 0.5) / _DRAWS * odds.sum())
    chosen = [Prior(*each) for each in np.transpose(np.unravel_index(drawn, scores.shape)).tolist()]
    fits = {prior: model.posterior(prior) for prior in sorted(set(chosen))}
    draws = [fits[prior] for prior in chosen]

    # The likeliest prior can be an outlier among its near equals: take the most central one.
    centre = np.mean([draw.curve[KNOTS] for draw in draws], axis=0)
    best = min(fits.values(), key=lambda each: np.square(each.curve[KNOTS] - centre).sum())
    flat = scores[0, 0]
    worn = bool(logsumexp(scores) - np.log(scores[..., 0].size) > logsumexp(flat) + _WORN)
    if ratios.alike and best.curve[PAIRED] ** 2 < _CLEAR**2 * _error(best, draws)[0, PAIRED]:
        worn = False
    if not worn:
        best = model.posterior(Prior(shape=0, amplitude=0, gains=int(flat.argmax())))
    if ratios.alike and not worn:  # no sign of wear is no sign of health
        heavy = Prior(shape=0, amplitude=int(AMPLITUDES.searchsorted(_HEAVY)), gains=0)
        draws = [model.posterior(heavy)]
    return replace(best, variance=_error(best, draws), worn=worn)


def _error(chosen: Posterior, draws: list[Posterior]) -> Floats:
    """The mean squared error of one fit, if the truth is drawn from the others."""
    errors = [draw.variance + (draw.total - chosen.total) ** 2 for draw in draws]
    return np.asarray(np.maximum(np.mean(errors, axis=0), 0))
