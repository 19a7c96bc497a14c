"""The priors of the log curve: equations (6.1) and (6.2).

Wear is first sought as a sum of exponential decays, as first-order processes give. Sigmoids are
added for what those cannot do, such as a late collapse. A shape is a Gaussian prior on the weights
of these features, known up to one amplitude.
"""

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import ndtr

from streamfuse.calibration.wear.grid import GRID, KNOTS, warp
from streamfuse.readings import Floats

# Of the log curve: from nothing that a sensor could resolve to the loss of most of its response.
AMPLITUDES = np.concatenate(([1e-9], np.geomspace(3e-6, 1, 23)))
# Twins' gains are equal, nearly equal, or a few percent apart; and their odds: equation (6.3).
GAIN_STDS, GAIN_ODDS = np.array([1e-9, 1e-3, 3e-2]), np.array([0.8, 0.1, 0.1])

_LIVES = 2.0 ** np.arange(1, -13, -1)  # an octave apart, which sums fill in; down to the grid's
_DECAYS = np.column_stack(
    (GRID, GRID**0.5, -np.expm1(-GRID[:, None] / _LIVES) * np.maximum(_LIVES, 1))
)
_FULL_SHARE = 1 / 4  # decays with shorter lives take a smaller share of the loss
_SETTLED_TAIL = 1 / 4  # the linear wear that goes on after settling, over the life of the decays
_RISE_LIVES = np.array([1 / 2, 1 / 4, 1 / 8, 1 / 16])  # as shares of `monotone_after`
_RISE_SIZE = 0.3  # of the amplitude: an early rise is smaller than the loss

_SPACING = 1 / 42  # of the sigmoids in warped exposure: one to about 1.5 knots
_SOFTNESS = 0.9 * _SPACING  # their width, at which equal ones add up to a straight line
_CENTRES = np.arange(_SPACING / 2, 1.2, _SPACING)  # past 1, so that a collapse goes on
_SIGMOIDS = ndtr((warp(GRID)[:, None] - _CENTRES) / _SOFTNESS) - ndtr(-_CENTRES / _SOFTNESS)
_FALLING = np.hstack((_DECAYS, _SIGMOIDS))
_WIDTHS = np.gradient(np.interp(_CENTRES, warp(GRID), GRID))  # in exposure
_LEAST_MODE = 1e-3  # of the largest eigenvalue: smaller modes cost time and change nothing
_RAMP_HEIGHT = 3  # times that of the smooth fit: loose enough never to bind where there are data


class _Shape(NamedTuple):
    shortest: float  # life among the decays
    scatter: float = 0  # of the slope beside them
    length: float = 1  # over which that scatter is correlated, in warped exposure
    early: float = 0  # the power by which it grows towards no exposure; below 0 for late failures
    diffusion: bool = False  # adds wear as the root of exposure, as a growing film causes
    settled: float = 0  # if wear is long over, the life about which its decays lie
    odds: float = 1  # low for irregular wear, and for shapes that could pass for a gain


_SHAPES = (
    # Decays alone, from slow to fast.
    _Shape(1 / 2),
    _Shape(1 / 4),
    _Shape(1 / 16, odds=0.3),
    _Shape(1 / 2, diffusion=True, odds=0.003),
    _Shape(1 / 1024, odds=0.001),
    _Shape(1 / 256, settled=1 / 40, odds=0.001),
    _Shape(1 / 4096, settled=1 / 400, odds=0.001),
    # A rate of wear that wavers, and one that changes outright, over long and short spans.
    _Shape(1 / 4, scatter=0.3, length=0.1, odds=0.3),
    _Shape(1 / 4, scatter=0.3, length=0.03, odds=0.3),
    _Shape(1 / 4, scatter=5, length=0.09, odds=0.1),
    _Shape(1 / 4, scatter=5, length=0.045, odds=0.1),
    _Shape(1 / 4, scatter=5, length=0.02, odds=0.1),
    # A late collapse, and an uneven youth.
    _Shape(1 / 4, scatter=15, length=0.06, early=-1.5, odds=0.1),
    _Shape(1 / 4, scatter=15, length=0.03, early=-1.5, odds=0.1),
    _Shape(1 / 16, scatter=0.3, length=0.03, early=0.4, odds=0.03),
)
LOG_ODDS = np.log([shape.odds for shape in _SHAPES])


def features(rise: float) -> Floats:
    """Every feature on the grid. Sensitivity may grow up to the exposure share `rise`."""
    if not rise:
        return _FALLING
    return np.hstack((_FALLING, -np.expm1(-GRID[:, None] / (rise * _RISE_LIVES))))


@cache
def shapes(rises: bool) -> list[Floats]:
    """For each shape, a root of the prior covariance of the features' weights."""
    rise = [_RISE_SIZE * np.eye(len(_RISE_LIVES))] if rises else []
    return [block_diag(_decay_root(shape), _sigmoid_root(shape), *rise) for shape in _SHAPES]


@lru_cache(len(_SHAPES))
def curves(rise: float, shape: int) -> Floats:
    """One shape on the grid, as curves whose weights are standard normal."""
    return features(rise) @ shapes(rise > 0)[shape]


def _decay_root(shape: _Shape) -> Floats:
    allowed = shape.shortest <= _LIVES
    if shape.settled:
        nearness = np.minimum(_LIVES / shape.settled, shape.settled / _LIVES)
        sizes = np.concatenate(([shape.settled * _SETTLED_TAIL, 0], allowed * nearness))
    else:
        shares = np.minimum(_LIVES / _FULL_SHARE, 1) ** 0.5
        sizes = np.concatenate(([1, shape.diffusion], allowed * shares))
    return np.diag(sizes)[:, sizes > 0]


def _sigmoid_root(shape: _Shape) -> Floats:
    if not shape.scatter:
        return np.zeros((len(_CENTRES), 0))
    near = np.exp(-0.5 * ((_CENTRES[:, None] - _CENTRES) / shape.length) ** 2)
    sizes, modes = np.linalg.eigh(near)
    kept = sizes > _LEAST_MODE * sizes[-1]
    heights = shape.scatter * _WIDTHS * np.minimum(np.cumsum(_WIDTHS), 1) ** -shape.early
    return np.asarray(heights[:, None] * modes[:, kept] * np.sqrt(sizes[kept]))


def ramps(like: Floats) -> Floats:
    """Features for a curve with no smoothness: one ramp between each two knots.

    Their prior is scaled to the curve `like`. That binds only before the first pairs, where any
    drop at all would leave the ratios as they are.
    """
    knots = GRID[KNOTS]
    heights = np.abs(np.diff(like[KNOTS])) + np.abs(like[KNOTS]).max() * np.diff(knots)
    risen = np.clip((GRID[:, None] - knots[:-1]) / np.diff(knots), 0, 1)
    return np.asarray(_RAMP_HEIGHT * heights * risen)
