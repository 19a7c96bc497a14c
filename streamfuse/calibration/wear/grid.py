"""The exposures at which a curve is tabulated, as shares of the largest exposure yet paired."""

import numpy as np

from streamfuse.readings import Floats, Ints

_EARLY = 1e-4  # below this share of the exposure, resolution stops growing
_LINEAR, _LOGARITHMIC = 0.7, 0.3  # shares of the cells; the latter go where the backup is
_FARTHEST = 1000  # times the paired exposure, as far as a curve is extrapolated
DIMMEST = np.log(1e-3)  # log sensitivity: no reading is amplified more than a thousandfold
PAIRED = 256  # intervals of the grid up to 1; the rest is extrapolation
KNOTS = slice(0, PAIRED + 1, 4)  # constraints hold there, and they are published


def warp(share: Floats) -> Floats:
    """Spreads 0..1 so that even cells are partly linear and partly logarithmic: equation (6.1)."""
    return np.asarray(
        _LINEAR * share + _LOGARITHMIC * np.log1p(share / _EARLY) / np.log1p(1 / _EARLY)
    )


_dense = np.concatenate(([0], np.geomspace(_EARLY / 100, 1, 4000)))  # for inverting the warp
GRID: Floats = np.concatenate(
    (
        np.interp(np.linspace(0, 1, PAIRED + 1), warp(_dense), _dense),
        1 + np.geomspace(0.005, _FARTHEST, 47),  # from the last cell's width, growing by 30%
    )
)
_WIDTHS = np.diff(GRID)


def interpolation(shares: Floats) -> Floats:
    """The matrix that takes a table on the grid to its values at `shares`."""
    (left, part), rows = _cells(shares), np.arange(len(shares))
    matrix = np.zeros((len(shares), len(GRID)))
    matrix[rows, left], matrix[rows, left + 1] = 1 - part, part
    return matrix


def interpolated(table: Floats, shares: Floats) -> Floats:
    """`interpolation(shares) @ table`, for a table with several columns."""
    left, part = _cells(shares)
    first = table.take(left, 0)
    return first + part[:, None] * (table.take(left + 1, 0) - first)


def _cells(shares: Floats) -> tuple[Ints, Floats]:
    left = GRID[1:-1].searchsorted(shares)
    return left, (shares - GRID[left]) / _WIDTHS[left]
