"""Sensors whose zeros are unknown are compared by their difference: equation (3.5).

This also serves a signal that crosses zero. The signal does not cancel, so the derivatives need an
estimate of it, and noise in that estimate must not pass for a slope.
"""

from collections.abc import Callable, Sequence

import numpy as np

from streamfuse.calibration.comparisons.kind import Link, Residuals, Sides
from streamfuse.readings import Floats, Mask


class Difference:
    """A `Kind`."""

    fits_zeros = True
    linear_within = 0.03

    def residuals(self, corrected: Floats, variances: Floats, links: Sequence[Link]) -> Residuals:
        """Weighted by precision, the signal's estimate is uncorrelated with the difference."""
        residuals, signal = corrected[:, 0] - corrected[:, 1], corrected.mean(1)
        for rows, checked, _ in links:
            # What those variances do not explain of the residuals is no error of a reference.
            shares = 1 / variances[rows].sum(1)
            excess = max(float(shares @ np.square(residuals[rows])) - len(rows), 0) / shares.sum()
            weights = 1 / (variances[rows] + excess * np.array([1, 0] if checked else [0.5, 0.5]))
            errors = 1 / weights.sum(1)
            estimate, shares = (corrected[rows] * weights).sum(1) * errors, 1 / errors
            # The share of the estimate's variation that is noise is taken out.
            off = estimate - shares @ estimate / shares.sum()
            real = max(float(shares @ np.square(off)) - len(rows), 0) / shares.sum()
            signal[rows] = estimate - off * (1 - np.sqrt(real / (real + errors)))
        if len(links) > 1:
            # Links that share readings must share the estimate. Otherwise the difference of their
            # estimates would explain that of their residuals, and their slopes would run away.
            rows = np.concatenate([link.rows for link in links])
            for side, same in enumerate(np.concatenate([link.occasions for link in links]).T):
                totals = np.bincount(same, signal[rows] - corrected[rows, side])
                signal[rows] = corrected[rows, side] + totals[same] / np.bincount(same)[same]
        return Residuals(residuals, signal[:, None] * [1, 1], np.ones_like(corrected) * [1, -1])

    def variances(self, sides: Sides) -> Floats:
        """On the fused scale."""
        return np.asarray((sides.variances / np.square(sides.factors)).sum(1))

    def informative(self, sides: Sides) -> Mask:
        """All of them: readings in the dark show the zeros."""
        return np.ones(len(sides.values), bool)

    usable = informative

    def merged(self, values: Floats, mean: Callable[[Floats], Floats]) -> Floats:
        """The plain mean."""
        return mean(values)
