"""Lowers the trust in bins that are off both the fit and their neighbours: equation (7.1).

Real ratios have heavy tails. A run of bins that are off together stays trusted, since that is how
a step looks.
"""

import math

import numpy as np

from streamfuse.arrays import MAD, median
from streamfuse.calibration.fit import Fit
from streamfuse.readings import Floats

GROSS = math.log(4)  # a factor by which a working sensor does not change unlogged
STEP_RATE = 0.002  # the prior probability of a step between two bins
_LIMIT = 3  # standard errors, past which a bin loses trust
_LEAST = 1e-6  # trust, at which a bin moves nothing and yet can be judged again
_ENOUGH = 32  # bins, from which their median may show less scatter than the model has
_TIGHTEST = 0.25  # of the model's scatter, which moderate outliers inflate
_FREEDOM, _CORE = 3, 0.88  # of the t distribution, and its scale over the Gaussian of equal median
_RARE, _FAR = 0.02, 10  # the share of outliers that a Gaussian is allowed, and their scale over its
_HEAVY_ODDS = 2.0  # the log odds by which heavy tails must win
_WIDEST = 2.0  # times a Gaussian's interval; Student's t needs 1.6
_LONGEST_RUN = 4
_PASSES = 3
_CHANGED = 2  # the factor in some bin's trust that calls for another pass


def run_length(fit: Fit) -> int:
    """How many bins in a row must be off before a step is likelier than so many outliers."""
    return min(max(math.ceil(math.log(STEP_RATE) / math.log(fit.outlier_rate)), 2), _LONGEST_RUN)


def scatter(z: Floats) -> float:
    """A robust standard deviation of residuals that should have one of 1."""
    found = MAD * median(np.abs(z)) if len(z) else 1.0
    return max(found, _TIGHTEST if len(z) >= _ENOUGH else 1.0)


def trust(fit: Fit) -> Floats:
    """Each bin's, given the others'."""
    comparisons, (residual, variance) = fit.model.comparisons, fit.left_out
    off, half = np.abs(residual), run_length(fit)
    gross = (off > GROSS) & (not fit.model.setup.settings.offset)
    for (first, second), own in comparisons.links.items():
        # Gross bins are no neighbours: the bin in which a sensor dies would be their median.
        if first != second and len(sound := own[~gross[own]]):
            local = np.abs(residual[sound] - _running_median(residual[sound], half))
            off[sound] = np.minimum(off[sound], local)
    stds = np.sqrt(variance)
    limit = _LIMIT * scatter(residual / stds)
    found = (limit / np.maximum(off / stds, limit)) ** 4
    if tails(fit) > 1:
        squares = np.square(off / stds * _LIMIT / limit)
        found = np.minimum(found, (_FREEDOM + 1) / (_FREEDOM + squares))
    return np.maximum(found, _LEAST)


def _running_median(values: Floats, half: int) -> Floats:
    """Over `half` values on each side, mirrored at the ends."""
    last = len(values) - 1
    places = (np.arange(last + 1)[:, None] + np.arange(-half, half + 1)) % (2 * last or 1)
    near: Floats = values[last - np.abs(last - places)]
    near.sort()
    return near[:, half]


def tails(fit: Fit) -> float:
    """How many times wider than a Gaussian's a 95% interval must be, if the tails are heavy.

    They are if single windows fit Student's t better than a Gaussian with rare outliers. If
    there is a reference, only the comparisons with it count.
    """
    if len(fit.trust) < _ENOUGH:
        return 1.0
    residual, variance = fit.left_out
    bins, checked = fit.model.comparisons.bins, fit.model.comparisons.checked
    z = (residual / np.sqrt(variance))[(bins["windows"] < 2) & (checked | ~checked.any())]
    if len(z) < _ENOUGH or not (scale := MAD * median(np.abs(z))):
        return 1.0

    def student(width: float) -> Floats:
        return np.asarray(0.3676 / width / (1 + np.square(z / width) / _FREEDOM) ** 2)

    gaussian = np.exp(-np.square(z / scale) / 2) / (scale * math.sqrt(2 * math.pi))
    light = (1 - _RARE) * gaussian + _RARE * student(_FAR * scale)
    if np.log(student(_CORE * scale) / light).sum() < _HEAVY_ODDS:
        return 1.0
    return float(np.clip(np.quantile(np.abs(z), 0.95) / 1.96, 1.001, _WIDEST))


def reweighed(fit: Fit) -> Fit:
    """The fit once the trust has settled."""
    for _ in range(_PASSES):
        found = trust(fit)
        if np.abs(np.log(found / fit.trust)).max(initial=0) < math.log(_CHANGED):
            break
        fit = fit.given(trust=found)
    return fit
