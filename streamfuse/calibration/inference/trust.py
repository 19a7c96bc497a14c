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
from streamfuse.compiled import (
    INFINITY,
    Int,
    Matrix,
    OutVector,
    Vector,
    exp,
    local,
    log,
    log1p,
)
from streamfuse.readings import Floats, Ints

OUTLIERS = 0.01  # the share of the bins that are simply wrong
_FREEDOMS = np.array([3.0, 6, 15, 200])  # of Student's t: the tails that are averaged over
_NEIGHBOURS: Int = 2  # on each side of a bin
_PI: float = math.pi
_PEAKS = gammaln((_FREEDOMS + 1) / 2) - gammaln(_FREEDOMS / 2) - np.log(np.pi * _FREEDOMS) / 2
_TAILS = np.array([_FREEDOMS, _PEAKS, stdtrit(_FREEDOMS, 0.75)])  # the last row has their medians
_WIDTHS = stdtrit(_FREEDOMS, 0.975) / stdtrit(math.inf, 0.975)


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
    # The processes would smooth a step over, and so make the bins beside it stand out.
    unsmoothed = fit.observed - fit.matrix @ (fit.stds * fit.weights)
    apart = np.concatenate([_off_neighbours(unsmoothed[own]) for own in series]) / stds[rows]
    odds = _odds(z, middle)
    trust[rows] = _trust(np.minimum(z, apart), middle, odds)
    return Judgement(trust, float(odds @ _WIDTHS), MAD * middle)


@local
def _sound(z: float, middle: float, tails: Matrix, kind: Int) -> float:
    """The density among the sound bins."""
    freedom, scale = tails[0, kind], middle / tails[2, kind]
    return float(
        exp(tails[1, kind] - (freedom + 1) / 2 * log1p((z / scale) ** 2 / freedom)) / scale
    )


@local
def _wrong(z: float, middle: float) -> float:
    """The same among the outliers, which have Cauchy's distribution, times the odds of one."""
    share: float = OUTLIERS
    return share / (1 - share) * 10 * middle / (_PI * ((10 * middle) ** 2 + z * z))


@local
def _odds(z: Vector, middle: float) -> Floats:
    """Of each kind of tail."""
    tails: Matrix = _TAILS
    logs = np.zeros(len(_FREEDOMS))
    evidence: OutVector = logs
    for row in range(len(z)):
        wrong = _wrong(z[row], middle)
        for kind in range(len(evidence)):
            evidence[kind] += log(_sound(z[row], middle, tails, kind) + wrong)
    logs[-1] += math.log(len(logs))  # light tails are as likely as all the others
    odds = np.exp(logs - logs.max())
    return np.asarray(odds / odds.sum())


@local
def _trust(z: Vector, middle: float, odds: Vector) -> Floats:
    tails: Matrix = _TAILS
    result = np.empty(len(z))
    found: OutVector = result
    for row in range(len(z)):
        wrong = _wrong(z[row], middle)
        trust: float = 0.0
        for kind in range(len(odds)):
            sound, freedom = _sound(z[row], middle, tails, kind), tails[0, kind]
            weight = min((freedom + 1) / (freedom + (z[row] * tails[2, kind] / middle) ** 2), 1)
            trust += odds[kind] * weight * sound / (sound + wrong)
        # An outlier keeps so little trust that it moves nothing, and yet can be judged again.
        found[row] = max(trust, (middle / max(z[row], middle)) ** 2 / 10, 1e-9)
    return result


@local
def _off_neighbours(values: Vector) -> Floats:
    """The distance from the running median, which is mirrored at the ends."""
    last, result = len(values) - 1, np.full(len(values), INFINITY)
    found: OutVector = result
    near: OutVector = np.empty(2 * _NEIGHBOURS + 1)
    for row in range(len(values) if last >= _NEIGHBOURS else 0):
        for count in range(len(near)):
            place: Int = abs(row + count - _NEIGHBOURS)
            value, gap = values[min(place, 2 * last - place)], count
            while gap and near[gap - 1] > value:
                near[gap] = near[gap - 1]
                gap -= 1
            near[gap] = value
        found[row] = abs(values[row] - near[_NEIGHBOURS])
    return result


def reweighed(fit: Fit, series: Sequence[Ints], passes: int = 3) -> tuple[Fit, Judgement]:
    """The fit once no bin's trust changes by a factor of two, and what it then shows."""
    for _ in range(passes):
        found = judged(fit, series)
        if np.abs(np.log2(found.trust / fit.background.trust)).max(initial=0) < 1:
            break
        fit = Fit.of(fit.design, fit.all_terms, fit.sizes, found.trust)
    return fit, found
