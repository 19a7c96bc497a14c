"""Marginalises old bins, with the terms that only they needed: equation (5.8).

What they showed of the effects at a few points is kept as equations. Under the smaller model that
remains, those equations give the same posterior at these points as the old bins gave.
"""

from typing import NamedTuple

import numpy as np

from streamfuse.readings import Floats


class Gaussian(NamedTuple):
    """A distribution over the effects at the points."""

    mean: Floats
    covariance: Floats


def equivalent(prior: Gaussian, posterior: Gaussian) -> tuple[Floats, Floats]:
    """Loadings and observed values, with standard normal errors, that turn one into the other."""
    stds = np.sqrt(np.maximum(prior.covariance.diagonal(), 0))
    scales = np.divide(1, stds, np.zeros(len(stds)), where=stds > 0)
    variances, modes = np.linalg.eigh(prior.covariance * np.outer(scales, scales))
    free = variances > 1e-10 * variances[-1]  # the prior fixes the others, but for rounding
    whitening = (modes[:, free] / np.sqrt(variances[free])).T * scales
    left, turned = np.linalg.eigh(whitening @ posterior.covariance @ whitening.T)
    shown = left < 0.99  # the bins have told next to nothing of the other modes
    left, rows = np.maximum(left[shown], 1e-12), turned[:, shown].T @ whitening
    observed = rows @ prior.mean + rows @ (posterior.mean - prior.mean) / (1 - left)
    precisions = np.sqrt((1 - left) / left)
    return rows * precisions[:, None], observed * precisions
