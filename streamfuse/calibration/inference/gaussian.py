"""The linear algebra of Gaussian errors and Gaussian weights: equation (5.3)."""

import numpy as np
from scipy.linalg.lapack import dlauum, dpotrf, dtrtri

from streamfuse.readings import Floats


class Errors:
    """The errors' covariance, as a whitening."""

    def __init__(self, variances: Floats, correlated: Floats) -> None:
        """The covariance is the sum of a diagonal and of `correlated`, which is overwritten."""
        roots = variances**-0.5
        correlated *= roots
        correlated *= roots[:, None]
        self._inverse = inverse_root(correlated)
        self.log_det = float(np.log(variances / self._inverse.diagonal() ** 2).sum())
        self._inverse *= roots

    def whiten(self, columns: Floats) -> Floats:
        """Columns whose errors are independent, with a variance of 1."""
        return self._inverse @ columns

    def back(self, columns: Floats) -> Floats:
        """The transpose of `whiten`."""
        return self._inverse.T @ columns

    def precisions(self) -> Floats:
        """The diagonal of the covariance's inverse."""
        return np.asarray(np.einsum("ij,ij->j", self._inverse, self._inverse))

    def precision(self) -> Floats:
        """The whole of that inverse."""
        if not len(self._inverse):
            return self._inverse
        lower = dlauum(self._inverse, lower=True)[0]
        lower.flat[:: len(lower) + 1] /= 2
        return np.asarray(lower + lower.T)


def inverse_root(information: Floats) -> Floats:
    """The lower triangle R for which R'R is the inverse of the identity plus `information`.

    So weights that are standard normal, and then get this information, have the covariance R'R.
    `information` is overwritten.
    """
    if not len(information):
        return information
    diagonal = information.diagonal()
    information.flat[:: len(diagonal) + 1] += 1 + 1e-13 * diagonal  # above its rounding
    factor, failed = dpotrf(information.T, lower=True, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("a covariance is not positive definite")
    return np.asarray(dtrtri(factor, lower=True, overwrite_c=True)[0])
