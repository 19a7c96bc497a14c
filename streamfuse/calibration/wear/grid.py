"""The exposures at which a curve is tabulated, as shares of the largest exposure yet paired."""

import numpy as np

from streamfuse.compiled import Longs, Matrix, OutMatrix, Vector
from streamfuse.readings import Floats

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


def interpolation(shares: Floats) -> Floats:
    """The matrix that takes a table on the grid to its values at `shares`."""
    return interpolated(np.eye(len(GRID)), shares)


def interpolated(table: Matrix, shares: Floats) -> Floats:
    """Each column of a table on the grid, at these shares."""
    grid: Vector = GRID
    places: Vector = shares
    cells: Longs = GRID[1:-1].searchsorted(shares)
    result = np.empty((len(places), table.shape[1]))
    found: OutMatrix = result
    for row in range(len(places)):
        cell = cells[row]
        part = (places[row] - grid[cell]) / (grid[cell + 1] - grid[cell])
        for column in range(table.shape[1]):
            rise = table[cell + 1, column] - table[cell, column]
            found[row, column] = table[cell, column] + part * rise
    return result
