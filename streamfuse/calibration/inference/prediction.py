"""The posterior of the effects at any points: equations (8.1) and (8.2)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamfuse.calibration.inference.design import among, basis_at
from streamfuse.calibration.inference.fit import Background, Fit, size_of, weighted
from streamfuse.calibration.response import EFFECTS
from streamfuse.calibration.terms.term import Basis, Points, Process, Term
from streamfuse.readings import Floats


class Given(NamedTuple):
    """A basis whose posterior was found outside the fit, as the average over its hypotheses."""

    term: Term
    mean: Floats
    root: Floats  # of its weights' covariance


class Posterior(NamedTuple):
    """Arrays are by quantity and point. The quantities are the effects, then any weights.

    `root` has only a part of the covariance. `Predictor.covariances` adds that of the processes.
    """

    means: Floats
    root: Floats  # with a last axis of independent errors

    def plus(self, other: "Posterior") -> "Posterior":
        """The sum with an independent one."""
        return Posterior(self.means + other.means, np.concatenate((self.root, other.root), 2))


class Predictor:
    """For some points, and for any fit with this background."""

    def __init__(self, background: Background, points: Points, weights: Sequence[str] = ()) -> None:
        """`weights` names terms of one weight, which are predicted beside the effects."""
        self._points, self._weights, self._background = points, weights, background
        design, self._processes = background.design, []
        self._count = len(EFFECTS) + len(weights)
        crosses: dict[int, Floats] = {}
        kernels: dict[object, Floats] = {}
        for term in background.terms:
            assert isinstance(term.shape, Process) and isinstance(term.moves, int)
            if term.shape.fleeting or not among(points.sensor, term.sensors).any():
                continue
            variance = size_of(term, background.sizes) ** 2
            groups = [term.sensors] if term.shared else [(each,) for each in term.sensors]
            for group, block in zip(groups, design.blocks(term), strict=True):
                if not (own := among(points.sensor, group)).any():
                    continue
                self._processes.append((term.shape, term.moves, variance * own))
                if len(block.places):
                    if (key := (term.shape, group)) not in kernels:
                        seen = design.equations.points.take(block.places)
                        kernels[key] = term.shape.matrix(seen, points) * own
                    cross = crosses.setdefault(term.moves, np.zeros((design.size, len(own))))
                    cross[block.rows] += variance * block.to_rows(kernels[key])
        self._explained = {effect: background.errors.whiten(c).T for effect, c in crosses.items()}

    def of(self, fit: Fit) -> Posterior:
        """The fit's own terms."""
        columns = self._columns(fit)
        means = self._predicted(fit, columns, fit.residuals[:, None], fit.weights[:, None])[..., 0]
        roots = [self._predicted(fit, columns, -fit.whitened @ fit.root, fit.root)]
        for term in fit.terms:
            assert isinstance(term.shape, Basis)
            if among(self._points.sensor, term.sensors).any():
                roots += self._doubts(term, fit.values(term.name))
        return Posterior(means + columns @ fit.means, np.concatenate(roots, 2))

    def beside(self, fit: Fit, given: Given) -> Posterior:
        """What a given basis adds. Where it explains the bins, the fit's own terms do not."""
        weights = np.column_stack((given.mean, given.root))
        solved = fit.solved(fit.design.columns(given.term) @ weights)
        found = -self._predicted(fit, self._columns(fit), *solved)
        found[: len(EFFECTS)] += weighted(given.term, basis_at(given.term, self._points), weights)
        roots = [found[..., 1:], *self._doubts(given.term, given.mean)]
        return Posterior(found[..., 0], np.concatenate(roots, 2))

    def covariances(self, posterior: Posterior) -> Floats:
        """At each point, between the quantities."""
        root = posterior.root.swapaxes(0, 1)
        found = (root @ root.swapaxes(1, 2)).transpose(1, 2, 0)
        for shape, effect, variances in self._processes:
            found[effect, effect] += variances * shape.covariance(self._points, self._points)
        for one, first in self._explained.items():
            for other, second in self._explained.items():
                found[one, other] -= np.einsum("pr,pr->p", first, second)
        return np.asarray(found)

    def joint(self, posterior: Posterior) -> Floats:
        """Between all the effects at all the points, in that order."""
        count = len(self._points.time)
        root = posterior.root[: len(EFFECTS)].reshape(len(EFFECTS) * count, -1)
        explained = np.zeros((len(EFFECTS), count, self._background.design.size))
        for effect, each in self._explained.items():
            explained[effect] = each
        flat = explained.reshape(len(root), -1)
        found = root @ root.T - flat @ flat.T
        for shape, effect, variances in self._processes:
            own = slice(effect * count, (effect + 1) * count)
            stds = np.sqrt(variances)
            found[own, own] += np.outer(stds, stds) * shape.matrix(self._points, self._points)
        return np.asarray(found)

    def _columns(self, fit: Fit) -> Floats:
        found = np.zeros((self._count, len(self._points.time), len(fit.stds)))
        found[: len(EFFECTS)] = fit.bases_at(self._points)
        for index, name in enumerate(self._weights, len(EFFECTS)):
            found[index, :, fit.slices[name]] = 1
        return found

    def _predicted(self, fit: Fit, columns: Floats, residuals: Floats, weights: Floats) -> Floats:
        found = columns @ (fit.stds[:, None] * weights)
        for effect, explained in self._explained.items():
            found[effect] += explained @ residuals
        return found

    def _doubts(self, term: Term, values: Floats) -> list[Floats]:
        assert isinstance(term.shape, Basis)
        if (doubts := term.shape.doubt(self._points)) is None:
            return []
        found = np.zeros((self._count, len(self._points.time), len(doubts)))
        for index, doubt in enumerate(doubts):
            found[: len(EFFECTS), :, index] = weighted(term, doubt, values)
        return [found]
