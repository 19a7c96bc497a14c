"""Chooses the curves' smoothing and the twins' gains from the data, and says how sure that is.

The comparisons are linear in all the weights, so each prior has a marginal likelihood (its
evidence) in closed form. One prior is handed to the solver. The uncertainty is averaged over all
of them, since the data seldom single one out.
"""

from collections.abc import Mapping
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dsyevd
from scipy.special import log_ndtr

from streamfuse.calibration import priors
from streamfuse.calibration.curve import Prior
from streamfuse.calibration.design import Design
from streamfuse.calibration.gaussian import Weights, posterior
from streamfuse.calibration.grid import GRID, KNOTS, PAIRED
from streamfuse.calibration.priors import AMPLITUDES, GAIN_ODDS, GAIN_STDS
from streamfuse.readings import Floats

_DRAWS = 8, 48  # priors that the error is averaged over, live and in hindsight: a fit for each
_TRUSTED_BINS = 16  # with fewer bins than this, their stated precision outweighs their scatter
_COARSE = 34  # weights: a shape with more is tried only once there are as many bins
_SQUARES = AMPLITUDES[:, None] ** 2
_TIED = 1.001  # two priors that are drawn equally often are equally central, but for rounding
_WORN = 1.0  # the log odds by which wear must beat a flat curve, so that noise is left alone
_CLEAR = 3  # standard errors that wear must reach where the exposures are alike
_HEAVY = Prior(amplitude=int(AMPLITUDES.searchsorted(0.3)))  # allowed for where none can be seen


class Odds(NamedTuple):
    """Of one family's priors. Arrays are by shape, amplitude and spread of the twins' gains."""

    logs: Floats
    reduced_chi2: Floats  # the bins' variance over what the model claims
    freedom: float

    @property
    def evidence(self) -> float:
        """The log marginal likelihood over all priors, less the errors' own determinant.

        Here the errors may not be scaled up: what exceeds them needs a term of its own.
        """
        excess = np.maximum(self.reduced_chi2, 1)
        return _log_sum(self.logs - self.freedom / 2 * (excess - 1 - np.log(excess)))

    @property
    def worn(self) -> bool:
        """Whether curves explain the data better than a flat one does."""
        return bool(
            _log_sum(self.logs) - np.log(self.logs[..., 0].size) > _log_sum(self.logs[0, 0]) + _WORN
        )

    def draws(self, count: int) -> list[Prior]:
        """At even quantiles, by the gains first: those move the curve most."""
        odds = np.exp(self.logs - self.logs.max()).transpose(2, 0, 1)
        totals = odds.cumsum()
        drawn = totals.searchsorted((np.arange(count) + 0.5) / count * totals[-1])
        gains, shapes, amplitudes = (each.tolist() for each in np.unravel_index(drawn, odds.shape))
        return list(map(Prior, shapes, amplitudes, gains))


class _Modes(NamedTuple):
    """Each shape in the basis in which its posterior is diagonal at every amplitude.

    Arrays are by shape first, and by mode last. Shapes with fewer modes are filled with zeros.
    """

    features: Floats  # by feature
    probes: Floats  # the modes' products with the twins' gain columns, and last with the observed
    variances: Floats  # the posterior's, by amplitude
    log_det: Floats  # by amplitude alone

    @classmethod
    def of(cls, shapes: list[Floats], gram: Floats) -> "_Modes":
        size, most = len(shapes[0]), max(shape.shape[1] for shape in shapes)
        features, sizes = np.zeros((len(shapes), size, most)), np.zeros((len(shapes), 1, most))
        own = np.ascontiguousarray(gram[:size, :size])
        for index, shape in enumerate(shapes):
            values, modes, failed = dsyevd(shape.T @ own @ shape)
            if failed:
                raise np.linalg.LinAlgError("a prior's modes did not converge")
            features[index, :, : len(values)] = shape @ modes
            sizes[index, 0, : len(values)] = np.maximum(values, 1e-15 * abs(values.item(-1)))
        growth = 1 + _SQUARES * sizes
        return cls(
            features, gram[size:, :size] @ features, _SQUARES / growth, np.log(growth).sum(2)
        )

    def rise(self, table: Floats, gains: Floats) -> Floats:
        """Each fitted curve's largest rise among the rows of `table`, in standard errors."""
        table, probes = table @ self.features, self.probes[:, None]
        weights = self.variances[:, :, None] * (probes[:, :, -1:] - gains @ probes[:, :, :-1])
        curves = weights.reshape(len(table), -1, table.shape[2]) @ table.transpose(0, 2, 1)
        found = np.zeros(curves.shape[:2])
        shape, prior = np.nonzero((curves[..., 1:] > curves[..., :-1]).any(2))
        curves = curves[shape, prior]
        lowest = np.minimum.accumulate(curves, 1)
        index, top = np.arange(len(curves)), (curves - lowest).argmax(1)
        foot = (curves == lowest[index, top, None]).argmax(1)
        variances = self.variances[shape, prior // weights.shape[2]]
        variance = np.einsum(
            "pm,pm->p", np.square(table[shape, top] - table[shape, foot]), variances
        )
        found[shape, prior] = (curves[index, top] - lowest[index, top]) / np.sqrt(variance + 1e-300)
        return found.reshape(weights.shape[:3])


def _log_sum(logs: Floats) -> float:
    """The log of the sum of their exponentials."""
    return float((largest := logs.max()) + np.log(np.exp(logs - largest).sum()))


def odds(
    design: Design, gram: Floats, count: int, main: int | None, chosen: Mapping[int, Prior]
) -> Odds:
    """Equations (5.8) and (5.9), for `count` bins. Other families keep their `chosen` priors.

    With no `main` there is one prior.
    """
    family = None if main is None else design.curves.families[main]
    features = list(range(len(gram))[family.columns]) if family else []
    twins = design.twins.get(main, []) if main is not None else []
    own, size, whole = [*features, *twins, len(gram) - 1], len(features), gram[-1, -1]

    # The other weights are integrated out first.
    log_det = np.zeros((1, 1, 1))
    if len(own) < len(gram):
        root = design.root(chosen, broad=True)
        root[own[:-1]] = 0
        root = root[:, root.any(0)]
        information = root.T @ gram[:-1, :-1] @ root
        explained = gram[own, :-1] @ priors.whitened(root, information)
        gram = gram.take(own, 0).take(own, 1) - explained @ explained.T
        log_det += np.linalg.slogdet(information + np.eye(len(information)))[1]

    left, prior_odds = gram[None, None, None, size:, size:], np.zeros((1, 1, 1))
    if family:
        shapes = priors.shapes(family.rise > 0)
        tried = [i for i, shape in enumerate(shapes) if shape.shape[1] <= max(count, _COARSE)]
        modes = _Modes.of([shapes[i] for i in tried], gram)
        probes = modes.probes[:, None]
        left = left - ((probes * modes.variances[:, :, None]) @ probes.swapaxes(2, 3))[:, :, None]
        log_det, prior_odds = log_det + modes.log_det[..., None], priors.LOG_ODDS[tried, None, None]
    if family and family.expected:  # a few visits say little, so it counts that a main wears
        favour = 1 / (1 + np.log10(AMPLITUDES / family.expected) ** 2)
        prior_odds = prior_odds + np.log(favour / favour.mean())[:, None]
    squares, gains = left[..., -1, -1], left[..., :-1, -1:]
    if twins:  # what the curve leaves of their columns and of the observed decides their gains
        variances = GAIN_STDS[:, None, None] ** 2
        scaled = left[..., :-1, :-1] * variances + np.eye(len(twins))
        if len(twins) == 1:  # LAPACK would be called for each of a thousand numbers
            gains, log_det = gains * variances / scaled, log_det + np.log(np.abs(scaled[..., 0, 0]))
        else:
            gains = np.linalg.solve(scaled, gains * variances)
            log_det = log_det + np.linalg.slogdet(scaled)[1]
        squares = squares - (left[..., -1, :-1] * gains[..., 0]).sum(-1)
        prior_odds = prior_odds + np.log(GAIN_ODDS)
    pseudo, rounding = max(_TRUSTED_BINS - count, 1e-6), 1e-12 * whole
    chi2 = (np.maximum(squares, 0) + rounding + pseudo) / (count + pseudo)
    logs = prior_odds - 0.5 * (log_det + (count + pseudo) * np.log(chi2))
    if not family:
        return Odds(logs, chi2, count + pseudo)
    # A curve that must rise to fit is none that the constraints would allow.
    rises = modes.rise(family.table[KNOTS][GRID[KNOTS] >= min(family.rise, 1)], gains[..., 0])
    shape = len(shapes), *logs.shape[1:]
    found = Odds(np.full(shape, -np.inf), np.ones(shape), count + pseudo)
    found.logs[tried] = logs + np.log(2) + log_ndtr(-rises / np.sqrt(chi2))
    found.reduced_chi2[tried] = chi2
    return found


class Selection(NamedTuple):
    """The chosen priors, and the unconstrained fit under them."""

    priors: dict[int, Prior]  # by main
    worn: set[int]  # the families whose curves differ from a flat one by more than their error
    weights: Weights  # its root gives the error of equation (5.10)
    reduced_chi2: float


def select_priors(
    design: Design,
    gram: Floats,
    count: int,
    chosen: Mapping[int, Prior],
    *,
    hindsight: bool = False,
) -> Selection:
    """Compare all priors on the data."""
    families = design.curves.families
    found = {main: odds(design, gram, count, main, chosen) for main in families}
    first = next(iter(found.values()), None) or odds(design, gram, count, None, chosen)

    @cache
    def fit(some: tuple[Prior, ...]) -> tuple[Weights, float]:
        prior = some[0] if some else Prior()
        chi2 = float(first.reduced_chi2[prior.shape, prior.amplitude, prior.gains])
        return posterior(gram, design.root(dict(zip(families, some, strict=True)))), chi2

    @cache
    def knots(some: tuple[Prior, ...]) -> Floats:
        weights = fit(some)[0].mean
        return np.array([each.table[KNOTS] @ weights[each.columns] for each in families.values()])

    def error(about: tuple[Prior, ...]) -> Floats:
        columns = []
        for some in sorted(set(draws)):
            (mean, root), chi2 = fit(some)
            share = (draws.count(some) / len(draws)) ** 0.5
            columns += [share * chi2**0.5 * root, share * (mean - fit(about)[0].mean)[:, None]]
        return np.concatenate(columns, 1)

    # The likeliest prior can be an outlier among its near equals: take the most central one.
    draws = list(zip(*(each.draws(_DRAWS[hindsight]) for each in found.values()), strict=True)) or [
        ()
    ]
    centre = np.mean([knots(some) for some in draws], axis=0)
    away = {some: np.square(knots(some) - centre).sum() for some in set(draws)}
    best = min(some for some in away if away[some] <= _TIED * min(away.values()))
    worn = set()
    for index, (main, family) in enumerate(families.items()):
        last, clear = family.table[PAIRED], True
        if family.alike:
            std = np.linalg.norm(last @ error(best)[family.columns])
            clear = abs(last @ fit(best)[0].mean[family.columns]) >= _CLEAR * std
        if found[main].worn and clear:
            worn.add(main)
            continue
        flat = Prior(gains=int(found[main].logs[0, 0].argmax()))
        best = (*best[:index], flat, *best[index + 1 :])
        if family.alike:  # no sign of wear is no sign of health
            draws = [(*some[:index], _HEAVY, *some[index + 1 :]) for some in draws]
    weights, chi2 = fit(best)
    return Selection(
        dict(zip(families, best, strict=True)), worn, Weights(weights.mean, error(best)), chi2
    )
