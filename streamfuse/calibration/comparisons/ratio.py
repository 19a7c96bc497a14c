"""Sensors whose zeros are known are compared by the log of their ratio: equation (3.4).

The signal cancels, and the residual is linear in the log gains.
"""

from collections.abc import Callable, Sequence

import numpy as np

from streamfuse.calibration.comparisons.kind import Link, Residuals, Sides
from streamfuse.compiled import Matrix, OutBools, OutVector, Vector
from streamfuse.readings import Floats, Mask

_CLEAR: float = 3  # standard errors by which values must stand off zero to be divided


class Ratio:
    """A `Kind`."""

    fits_zeros = False
    linear_within = 0.5  # only the size of the wander depends on the point of linearisation

    def residuals(
        self, corrected: Floats, noises: Floats, wanders: Floats, links: Sequence[Link]
    ) -> Residuals:
        """Each side's derivatives are taken at its own value."""
        return Residuals(np.log(corrected[:, 0] / corrected[:, 1]), corrected, [1, -1] / corrected)

    def variances(self, sides: Sides) -> Floats:
        """At least so large that the fit does not run out of digits."""
        values: Matrix = sides.values
        variances: Matrix = sides.variances
        result = np.empty(len(values))
        found: OutVector = result
        for row in range(len(values)):
            first = variances[row, 0] / max(values[row, 0] ** 2, 1e-200)
            total = first + variances[row, 1] / max(values[row, 1] ** 2, 1e-200)
            found[row] = 1e-14 if total < 1e-14 else total
        return result

    def informative(self, sides: Sides) -> Mask:
        """Two sensors in the dark tell nothing of their ratio."""
        clear = np.square(sides.values) > _CLEAR**2 * sides.variances
        return np.asarray(clear[:, 0] | clear[:, 1])

    def usable(self, sides: Sides) -> Mask:
        """Both values must be clear of zero, and on the same side of it.

        A dead sensor's noise gets that far now and then, so a gross ratio must be twice as clear.
        """
        values: Matrix = sides.values / sides.factors
        variances: Vector = self.variances(sides)
        result = np.zeros(len(values), bool)
        found: OutBools = result
        for row in range(len(values)):
            first, second = values[row, 0], values[row, 1]
            clear = _CLEAR * (2 if abs(first - second) > abs(first + second) / 2 else 1)
            if (first > 0 and second > 0) or (first < 0 and second < 0):
                found[row] = variances[row] * clear**2 < 1
        return result

    def merged(self, values: Floats, mean: Callable[[Floats], Floats]) -> Floats:
        """The geometric mean. Values that are merged have one sign."""
        return np.asarray(np.sign(mean(values)) * np.exp(mean(np.log(np.abs(values)))))
