"""Lowers the trust in bins that are off both the fit and their neighbours: equation (5.7).

Real errors have heavy tails, and now and then a bin is simply wrong. A run of bins that are off
together stays trusted, since that is how a step looks.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, stdtrit

from streamfuse.arrays import MAD, median
from streamfuse.calibration.inference.fit import Fit
from streamfuse.readings import Floats, Ints

OUTLIERS = 0.01  # the share of the bins that are simply wrong
_FREEDOMS = np.array([3.0, 6, 15, 200])[:, None]  # of Student's t: the tails that are averaged over
_NEIGHBOURS = 2  # on each side of a bin
_PEAKS = gammaln((_FREEDOMS + 1) / 2) - gammaln(_FREEDOMS / 2) - np.log(np.pi * _FREEDOMS) / 2
_MEDIANS, _WIDTHS = stdtrit(_FREEDOMS, 0.75), stdtrit(_FREEDOMS, 0.975) / stdtrit(math.inf, 0.975)


class Judgement(NamedTuple):
    """What the residuals show."""

    trust: Floats  # by row, from 0 to 1
    widening: float  # how many times wider than a Gaussian's a 95% interval must be
    scatter: float  # of the residuals over their standard errors, without the outliers


def judged(fit: Fit, series: Sequence[Ints]) -> Judgement:
    """`series` has the rows of each sequence of bins. Other rows are trusted."""
    (residual, variance), trust = fit.left_out, np.ones(fit.design.size)
    if not series:
        return Judgement(trust, 1.0, 1.0)
    rows, stds = np.concatenate(series), np.sqrt(variance)
    z = np.abs(residual[rows]) / stds[rows]
    # A few bins cannot show that they scatter less than the model says.
    middle = max(median(z), 1 / (MAD * (1 + len(z) / 32)))
    scales = middle / _MEDIANS
    # The processes would smooth a step over, and so make the bins beside it stand out.
    unsmoothed = fit.observed - fit.matrix @ (fit.stds * fit.weights)
    local = np.concatenate([_off_neighbours(unsmoothed[own]) for own in series]) / stds[rows]

    def densities(z: Floats) -> tuple[Floats, Floats]:
        """Among the sound bins and among the outliers, which have Cauchy's distribution."""
        logs = _PEAKS - (_FREEDOMS + 1) / 2 * np.log1p(np.square(z / scales) / _FREEDOMS)
        wrong = 10 * middle / (np.pi * ((10 * middle) ** 2 + np.square(z)))
        return (1 - OUTLIERS) * np.exp(logs) / scales, OUTLIERS * wrong

    evidence = np.log(np.add(*densities(z))).sum(1)
    evidence[-1] += math.log(len(evidence))  # light tails are as likely as all the others
    odds = np.exp(evidence - evidence.max())
    odds /= odds.sum()
    sound, wrong = densities(z := np.minimum(z, local))
    weights = np.minimum((_FREEDOMS + 1) / (_FREEDOMS + np.square(z / scales)), 1)
    # An outlier keeps so little trust that it moves nothing, and yet can be judged again.
    least = np.minimum(np.square(middle / np.maximum(z, middle)) / 10, 1)
    trust[rows] = np.maximum(odds @ (weights * sound / (sound + wrong)), least).clip(1e-9)
    return Judgement(trust, float(odds @ _WIDTHS[:, 0]), MAD * middle)


def _off_neighbours(values: Floats) -> Floats:
    """The distance from the running median, which is mirrored at the ends."""
    last = len(values) - 1
    if last < _NEIGHBOURS:
        return np.full(len(values), np.inf)
    places = (np.arange(last + 1)[:, None] + np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1)) % (2 * last)
    near: Floats = values[last - np.abs(last - places)]
    near.sort()
    return np.asarray(np.abs(values - near[:, _NEIGHBOURS]))


def reweighed(fit: Fit, series: Sequence[Ints], passes: int = 3) -> tuple[Fit, Judgement]:
    """The fit once no bin's trust changes by a factor of two, and what it then shows."""
    for _ in range(passes):
        found = judged(fit, series)
        if np.abs(np.log2(found.trust / fit.background.trust)).max(initial=0) < 1:
            break
        fit = Fit.of(fit.design, fit.all_terms, fit.sizes, found.trust)
    return fit, found
