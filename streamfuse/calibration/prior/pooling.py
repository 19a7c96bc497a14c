"""From what some units have shown to what the next one will: equation (12.2)."""

from typing import Any

import numpy as np
from scipy.special import stdtrit

from streamfuse.arrays import MAD
from streamfuse.readings import Floats

_FAULTY = 4  # robust standard deviations from the others, at which a lender counts for half
_UNSEEN = 1.4  # times each quantity's size: its spread if there is only one lender


def pooled(values: Floats, errors: Floats, sizes: Floats, alike: Floats) -> dict[str, Any]:
    """The fields of a `Spread`. `values` and their standard `errors` are by lender and quantity.

    `sizes` are the quantities' own. `alike` has the correlations that stand in for those that the
    lenders are too few to show.
    """
    count, middle = len(values), np.median(values, 0)
    scales = np.hypot(MAD * np.median(np.abs(values - middle), 0), _UNSEEN * sizes / count**1.5)
    apart = np.square((values - middle) / np.hypot(scales, errors)).max(1)
    weights = 1 / (1 + (apart / _FAULTY**2) ** 4) / (1 + np.square(errors / scales).mean(1))
    weights /= weights.sum()
    count, means = 1 / np.square(weights).sum(), weights @ values
    scatter = (values - means).T * weights @ (values - means)
    # So few lenders leave Student's t. Its 95% interval is that of a Gaussian so much wider.
    freedom = max(count - 1, 1)
    scatter *= (count + 1) / freedom * (stdtrit(freedom, 0.975) / stdtrit(np.inf, 0.975)) ** 2
    shown, stds = freedom / (freedom + len(sizes)), np.sqrt(scatter.diagonal())
    unseen = _UNSEEN * sizes / count**1.5
    # Lenders that could not show a quantity agree on its default, which says nothing of it.
    unseen = np.hypot(unseen, np.sqrt(weights @ np.square(errors)))
    covariance = shown * scatter + alike * (
        (1 - shown) * np.outer(stds, stds) + np.outer(unseen, unseen)
    )
    stds = np.sqrt(covariance.diagonal())
    # Rounding must leave them possible together.
    correlations = (0.999 * covariance / np.outer(stds, stds) + 0.001 * np.eye(len(stds))).round(5)
    return {
        "means": list(map(rounded, means)),
        "stds": list(map(rounded, stds)),
        "correlations": correlations.tolist(),
    }


def rounded(value: float, digits: int = 9) -> float:
    """To so many significant digits."""
    return float(f"{value:.{digits}g}")
