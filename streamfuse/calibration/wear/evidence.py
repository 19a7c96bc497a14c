"""Weighs every hypothesis about a curve's smoothness and its twins' gains: equation (6.3).

The comparisons are linear in the curve's weights, so each hypothesis has a marginal likelihood (its
evidence) in closed form. The curve's error is averaged over all of them. The loop needs one prior,
and gets the likeliest of those whose curves lie near that average.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpstrf, dsyevd
from scipy.special import log_ndtr

from streamfuse.calibration.terms.wear import Family
from streamfuse.calibration.wear import priors
from streamfuse.calibration.wear.curve import Hypothesis
from streamfuse.calibration.wear.grid import GRID, KNOTS
from streamfuse.calibration.wear.priors import AMPLITUDES, GAIN_ODDS, GAIN_STDS
from streamfuse.readings import Floats, Ints

_SQUARES = AMPLITUDES[:, None] ** 2
_NEGLIGIBLE = 7  # the log odds against a hypothesis at which it is left out of the average
_NEAR = 0.15  # standard errors from the average curve, at which a hypothesis loses a factor of e


class Weighed(NamedTuple):
    """The weights are those of the features, and then the backups' log gains."""

    hypothesis: Hypothesis
    mean: Floats  # over all the hypotheses
    root: Floats  # of the covariance about that mean
    evidence: float  # the log of the marginal likelihood over that of no wear and equal gains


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

    def of_features(self, shape: Ints, weights: Floats) -> Floats:
        """The features' weights from the modes'. `shape` has each row's, and is in order."""
        edges = shape.searchsorted(np.arange(len(self.features) + 1)).tolist()
        flat = (weights[a:b].reshape(-1, weights.shape[-1]) for a, b in pairwise(edges))
        found = np.concatenate(
            [each @ own.T for each, own in zip(flat, self.features, strict=True)]
        )
        return found.reshape(*weights.shape[:-1], -1)

    def rises(self, table: Floats, gains: Floats, which: tuple[Ints, ...]) -> Floats:
        """Some fitted curves' largest rises among the rows of `table`, in standard errors."""
        shape, amplitude, _ = which
        probes, variances = self.probes[shape], self.variances[shape, amplitude]
        weights = variances * (probes[:, -1] - (gains[which][..., None] * probes[:, :-1]).sum(1))
        curves, table = self.of_features(shape, weights) @ table.T, table @ self.features
        lowest = np.minimum.accumulate(curves, 1)
        index, top = np.arange(len(curves)), (curves - lowest).argmax(1)
        foot = (curves == lowest[index, top, None]).argmax(1)
        variance = (np.square(table[shape, top] - table[shape, foot]) * variances).sum(1)
        return np.asarray((curves[index, top] - lowest[index, top]) / np.sqrt(variance + 1e-300))


def weigh(family: Family, gram: Floats, count: int) -> Weighed:
    """`gram` is of the features, the backups' gains and the observed, on `count` equations."""
    table, shapes = priors.features(family.rise), priors.shapes(family.rise > 0)
    size, twins = table.shape[1], len(family.unequal)
    # The finest shapes cost the most time, and a few bins cannot show what they are for.
    # Nor can any bins tell them from the drift of a main that has no twin.
    finest = size // 2 if family.typical else max(count, size // 2)
    tried = [index for index, each in enumerate(shapes) if each.shape[1] <= finest]
    modes = _Modes.of([shapes[i] for i in tried], gram)

    # From here on, arrays are by shape, amplitude, and spread of the gains.
    probes = modes.probes[:, None]
    explained = ((probes * modes.variances[:, :, None]) @ probes.swapaxes(2, 3))[:, :, None]
    left = gram[size:, size:] - explained  # what the curve leaves of the gains and the observed
    spreads = GAIN_STDS[: len(GAIN_STDS) if twins else 1, None, None] ** 2
    scaled = left[..., :-1, :-1] * spreads + np.eye(twins)
    if twins > 1:
        variances, log_det = np.linalg.inv(scaled) * spreads, np.linalg.slogdet(scaled)[1]
    else:  # LAPACK would be called for each of a thousand numbers
        variances, log_det = spreads / np.abs(scaled), np.log(np.abs(scaled)).sum((3, 4))
    gains = (variances * left[..., None, :-1, -1]).sum(4)
    gained = explained[..., -1, -1] + (left[..., -1, :-1] * gains).sum(3)
    logs = (gained - log_det - modes.log_det[..., None]) / 2 + _log_odds(family, tried)
    logs += np.log(GAIN_ODDS) if twins else 0
    # A curve that must rise to fit is none that the constraints would allow.
    falling = table[KNOTS][GRID[KNOTS] >= min(family.rise, 1)]
    waiting = np.ones(logs.shape, bool)
    while (due := waiting & (logs > logs.max() - _NEGLIGIBLE)).any():
        logs[due] += np.log(2) + log_ndtr(-modes.rises(falling, gains, due.nonzero()))
        waiting &= ~due
        if logs[~waiting].max() < logs.max() - _NEGLIGIBLE:  # the best all rose, so try the rest
            logs[waiting] += np.log(2) + log_ndtr(-modes.rises(falling, gains, waiting.nonzero()))
            break

    odds = np.exp(np.maximum(logs - logs.max(), -200))
    likely = shape, amplitude, spread = np.nonzero(logs > logs.max() - _NEGLIGIBLE)
    shares = odds[likely] / odds[likely].sum()
    within, probes = modes.variances[shape, amplitude], modes.probes[shape]
    # The fit of the curve to each column of the gains, and last to the observed.
    fits = modes.of_features(shape, within[:, None] * probes)
    own = np.broadcast_to(np.eye(twins), (len(fits), twins, twins))
    with_gains = np.concatenate((-fits[:, :-1], own), 2)
    off = (gains[likely][..., None] * with_gains).sum(1)
    off[:, :size] += fits[:, -1]
    moved = (variances[likely] * shares[:, None, None]) @ with_gains
    covariance = with_gains.reshape(-1, size + twins).T @ moved.reshape(-1, size + twins)
    by_shape = ((shape == np.arange(len(tried))[:, None]) * shares) @ within
    columns = np.hstack(list(modes.features * np.sqrt(by_shape)[:, None]))
    covariance[:size, :size] += columns @ columns.T
    mean = shares @ off
    off -= mean
    root = _root(covariance + (off.T * shares) @ off)

    distances = np.square(off[:, :size] @ table[KNOTS].T).sum(1)
    error = np.square(table[KNOTS] @ root[:size]).sum() + 1e-300
    best = int((np.log(shares) - distances / (_NEAR**2 * error)).argmax())
    hypothesis = Hypothesis(tried[shape[best]], int(amplitude[best]), int(spread[best]))
    return Weighed(hypothesis, mean, root, float(logs.max() + np.log(odds.sum())))


def _log_odds(family: Family, tried: list[int]) -> Floats:
    """By shape and amplitude. A flat curve is as likely as all the others together."""
    odds = np.ones(len(AMPLITUDES))
    if family.typical:  # beside drift, the bins hardly tell wear, so its prior matters
        ratios = AMPLITUDES / family.typical
        odds = ratios / (1 + np.square(ratios))
    odds = np.exp(priors.LOG_ODDS[tried, None]) * odds
    odds /= 2 * odds.sum()
    odds[0, 0] = 1 / 2
    return np.asarray(np.log(odds)[..., None])


def _root(covariance: Floats) -> Floats:
    """With no more columns than the covariance has rank."""
    factor, order, rank, _ = dpstrf(covariance, lower=True)
    root = np.empty((len(covariance), rank))
    root[order - 1] = np.tril(factor)[:, :rank]
    return root
