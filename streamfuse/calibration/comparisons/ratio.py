"""Sensors whose zeros are known are compared by the log of their ratio: equation (3.4).

The signal cancels, and the residual is linear in the log gains.
"""

from collections.abc import Callable, Sequence

import numpy as np

from streamfuse.calibration.comparisons.kind import Link, Residuals, Sides
from streamfuse.readings import Floats, Mask

_CLEAR = 3  # standard errors by which values must stand off zero to be divided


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
        relative = sides.variances / np.maximum(np.square(sides.values), 1e-200)
        return np.asarray(np.maximum(relative.sum(1), 1e-14))

    def informative(self, sides: Sides) -> Mask:
        """Two sensors in the dark tell nothing of their ratio."""
        return np.asarray((np.square(sides.values) > _CLEAR**2 * sides.variances).any(1))

    def usable(self, sides: Sides) -> Mask:
        """Both values must be clear of zero, and on the same side of it.

        A dead sensor's noise gets that far now and then, so a gross ratio must be twice as clear.
        """
        first, second = (sides.values / sides.factors).T
        clear = _CLEAR * (1 + (np.abs(first - second) > np.abs(first + second) / 2))
        return np.asarray((np.sign(first) * second > 0) & (self.variances(sides) * clear**2 < 1))

    def merged(self, values: Floats, mean: Callable[[Floats], Floats]) -> Floats:
        """The geometric mean. Values that are merged have one sign."""
        return np.asarray(np.sign(mean(values)) * np.exp(mean(np.log(np.abs(values)))))
