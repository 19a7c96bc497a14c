"""The shapes that a log curve can take, tabulated against exposure over the most yet paired.

Wear is first sought as a sum of exponential decays, as first-order processes give. Smooth steps
are added for what those cannot do, such as a late collapse. A shape is a Gaussian prior on the
weights of these features, known up to one amplitude.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.linalg.lapack import dtrtri
from scipy.sparse import csr_array
from scipy.special import ndtr

from streamfuse.readings import Floats

_EARLY = 1e-4  # below this share of the exposure, resolution stops growing
PAIRED = 256  # intervals of the table up to 1; the rest is extrapolation
COARSE = slice(0, PAIRED + 1, 4)  # the knots: constraints hold there, and they are published


def warp(share: Floats) -> Floats:
    """Spreads 0..1 so that even cells are partly linear and partly logarithmic in exposure."""
    return np.asarray(0.7 * share + 0.3 * np.log1p(share / _EARLY) / np.log1p(1 / _EARLY))


_dense = np.concatenate(([0], np.geomspace(_EARLY / 100, 1, 4000)))
GRID: Floats = np.concatenate(
    (
        np.interp(np.linspace(0, 1, PAIRED + 1), warp(_dense), _dense),
        1 + np.geomspace(0.005, 1000, 47),
    )
)

_LIVES = 2.0 ** np.arange(1, -13, -1)
_DECAYS = np.column_stack(
    (GRID, GRID**0.5, -np.expm1(-GRID[:, None] / _LIVES) * np.maximum(_LIVES, 1))
)
_RISE_LIVES = np.array([1 / 2, 1 / 4, 1 / 8, 1 / 16])  # as shares of `monotone_after`

_STEP = 1 / 42  # the spacing of the steps, in warped exposure
_CENTRES = np.arange(_STEP / 2, 1.2, _STEP)
_STEPS = ndtr((warp(GRID)[:, None] - _CENTRES) / (0.9 * _STEP)) - ndtr(-_CENTRES / (0.9 * _STEP))
_WIDTHS = np.gradient(np.interp(_CENTRES, warp(GRID), GRID))  # in exposure


class _Shape(NamedTuple):
    shortest: float  # life among the decays
    scatter: float = 0  # of the slope beside them
    length: float = 1  # over which that scatter is correlated, in warped exposure
    early: float = 0  # the power by which it grows towards no exposure; below 0 for late failures
    diffusion: bool = False  # adds wear as the root of exposure, as a growing film causes
    settled: float = 0  # if wear is long over, the life about which its decays lie
    odds: float = 1  # low for the shapes that could pass for a difference in gain


_SHAPES = (
    _Shape(1 / 2),
    _Shape(1 / 4),
    _Shape(1 / 16, odds=0.3),
    _Shape(1 / 2, diffusion=True, odds=0.003),
    _Shape(1 / 1024, odds=0.001),
    _Shape(1 / 256, settled=1 / 40, odds=0.001),
    _Shape(1 / 4096, settled=1 / 400, odds=0.001),
    _Shape(1 / 4, 0.3, 0.1),
    _Shape(1 / 4, 0.3, 0.03),
    _Shape(1 / 4, 5, 0.09),
    _Shape(1 / 4, 5, 0.045),
    _Shape(1 / 4, 5, 0.02),
    _Shape(1 / 4, 15, 0.06, -1.5),
    _Shape(1 / 4, 15, 0.03, -1.5),
    _Shape(1 / 16, 0.3, 0.03, 0.4, odds=0.1),
)
LOG_ODDS = np.log([shape.odds for shape in _SHAPES])


def features(rise: float) -> Floats:
    """Every feature on the grid. Sensitivity may grow up to the exposure share `rise`."""
    if not rise:
        return np.hstack((_DECAYS, _STEPS))
    return np.hstack((_DECAYS, _STEPS, -np.expm1(-GRID[:, None] / (rise * _RISE_LIVES))))


@cache
def shapes(rises: bool) -> list[Floats]:
    """For each shape, a root of the prior covariance of the features' weights."""
    roots = []
    for shortest, scatter, length, early, diffusion, settled, _ in _SHAPES:
        # Faster decays take a smaller share of the loss.
        decays = (shortest <= _LIVES) * np.minimum(_LIVES * 4, 1) ** 0.5
        decays = np.concatenate(([1, diffusion], decays))
        if settled:
            nearness = np.minimum(_LIVES / settled, settled / _LIVES)
            decays = np.concatenate(([settled / 4, 0], (shortest <= _LIVES) * nearness))
        slopes = np.zeros((len(_CENTRES), 0))
        if scatter:
            near = np.exp(-0.5 * ((_CENTRES[:, None] - _CENTRES) / length) ** 2)
            sizes, modes = np.linalg.eigh(near)
            kept = sizes > 1e-3 * sizes[-1]
            heights = scatter * _WIDTHS * np.minimum(np.cumsum(_WIDTHS), 1) ** -early
            slopes = heights[:, None] * modes[:, kept] * np.sqrt(sizes[kept])
        blocks = [np.diag(decays)[:, decays > 0], slopes]
        blocks += [0.3 * np.eye(len(_RISE_LIVES))] if rises else []
        roots.append(block_diag(*blocks))
    return roots


def ramps(like: Floats) -> Floats:
    """Features for a curve with no smoothness: one ramp between each two knots.

    Each may be several times as high as the curve `like` has it. That binds only before the
    first pairs, where any drop at all would leave the ratios as they are.
    """
    knots = GRID[COARSE]
    heights = np.abs(np.diff(like[COARSE])) + np.abs(like[COARSE]).max() * np.diff(knots)
    return np.asarray(3 * heights * np.clip((GRID[:, None] - knots[:-1]) / np.diff(knots), 0, 1))


def whitened(features: Floats, information: Floats) -> Floats:
    """Features whose weights are standard normal given the data, from those whose weights were
    before it. `information` is the data's precision matrix on the latter."""
    ridge = 1 + 1e-14 * information.max()  # above rounding, however exact the data
    factor = np.linalg.cholesky(information + ridge * np.eye(len(information)))
    return np.asarray(features @ dtrtri(factor, lower=True)[0].T)


def interpolation(shares: Floats) -> csr_array:
    """The matrix that takes a table on the grid to its values at `shares`."""
    right = np.clip(GRID.searchsorted(shares), 1, len(GRID) - 1)
    part = (shares - GRID[right - 1]) / (GRID[right] - GRID[right - 1])
    weights, columns = np.column_stack((1 - part, part)), np.column_stack((right - 1, right))
    rows = np.arange(0, 2 * len(shares) + 1, 2)
    return csr_array((weights.ravel(), columns.ravel(), rows), (len(shares), len(GRID)))
