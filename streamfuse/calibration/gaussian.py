"""A linear model with Gaussian weights and correlated errors: equations (5.2) and (5.5)."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dlauum, dpotrf, dtrtri

from streamfuse.calibration.priors import whitened
from streamfuse.readings import Floats, Ints


class Errors:
    """The errors' covariance, as a whitening. It is diagonal unless `correlated` is given."""

    def __init__(self, variances: Floats, correlated: Floats | None) -> None:
        self._roots, self._inverse = variances**-0.5, None
        self.log_det = float(np.log(variances).sum())
        if correlated is not None:
            scaled = correlated * self._roots * self._roots[:, None]
            scaled.flat[:: len(scaled) + 1] += 1 + 1e-13 * scaled.trace()  # above its rounding
            factor, failed = dpotrf(scaled, lower=True, overwrite_a=True)
            if failed:
                raise np.linalg.LinAlgError("the errors' covariance is not positive definite")
            self.log_det += 2 * float(np.log(factor.diagonal()).sum())
            self._inverse = dtrtri(factor, lower=True, overwrite_c=True)[0] * self._roots

    def whiten(self, columns: Floats) -> Floats:
        """Columns whose errors are independent, with a variance of 1."""
        if self._inverse is None:
            return np.asarray((columns.T * self._roots).T)
        return np.asarray(self._inverse @ columns)

    def back(self, columns: Floats) -> Floats:
        """The transpose of `whiten`."""
        if self._inverse is None:
            return self.whiten(columns)
        return np.asarray(self._inverse.T @ columns)

    def precision(self, rows: Ints) -> Floats:
        """The inverse of the covariance, among some rows, which must be in order."""
        if self._inverse is None:
            return np.diag(self._roots[rows] ** 2)
        if len(rows) == len(self._roots):  # a third of the work, as the matrix is triangular
            lower = dlauum(self._inverse, lower=True)[0]
            lower.flat[:: len(lower) + 1] /= 2
            return np.asarray(lower + lower.T)
        some = self._inverse[:, rows]
        return np.asarray(some.T @ some)

    def precisions(self) -> Floats:
        """The diagonal of that inverse."""
        return self._roots**2 if self._inverse is None else np.square(self._inverse).sum(0)


class Weights(NamedTuple):
    """A posterior. Its covariance is `root @ root.T`."""

    mean: Floats
    root: Floats


def posterior(gram: Floats, root: Floats) -> Weights:
    """From the Gram matrix of the whitened columns, the observed one last, and the prior's root."""
    root = whitened(root, root.T @ gram[:-1, :-1] @ root)
    return Weights(root @ (root.T @ gram[:-1, -1]), root)


class Gaussian:
    """The model under one prior. `C` is the covariance of what is observed, weights and all."""

    def __init__(self, matrix: Floats, observed: Floats, root: Floats, errors: Errors) -> None:
        self.errors, self.whitened = errors, errors.whiten(np.column_stack((matrix, observed)))
        self.gram = self.whitened.T @ self.whitened
        self.weights = posterior(self.gram, root)
        self.alpha = self.alpha_for(self.weights.mean)

    def alpha_for(self, weights: Floats) -> Floats:
        """The residuals under these weights, times the errors' precision."""
        return self.errors.back(self.whitened @ np.concatenate((-weights, [1])))

    def given_first(self, count: int, root: Floats, change: Floats) -> Floats:
        """How the weights move with the whitened observed, while the first `count` are held."""
        root = root * (np.arange(len(root)) >= count)[:, None]
        root = root[:, root.any(0)]
        root = whitened(root, root.T @ self.gram[:-1, :-1] @ root)
        return np.asarray(root @ (root.T @ (change @ self.whitened[:, :-1])))

    def precision(self, rows: Ints) -> Floats:
        """The inverse of C, among some rows."""
        explained = self._explained[rows]
        return self.errors.precision(rows) - explained @ explained.T

    @cached_property
    def precisions(self) -> Floats:
        """The diagonal of the inverse of C."""
        own = self.errors.precisions()
        return np.asarray(np.maximum(own - np.square(self._explained).sum(1), 1e-12 * own))

    @cached_property
    def _explained(self) -> Floats:
        return self.errors.back(self.whitened[:, :-1] @ self.weights.root)
