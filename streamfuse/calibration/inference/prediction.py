"""The posterior of the effects at any points: equations (8.1) and (8.2)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamfuse.calibration.inference.design import among, basis_at
from streamfuse.calibration.inference.fit import Background, Fit, by_effect, size_of, weighted
from streamfuse.calibration.response import EFFECTS
from streamfuse.calibration.terms.term import Basis, Points, Process, Term
from streamfuse.readings import Floats


class Given(NamedTuple):
    """A basis whose posterior was found outside the fit, as the average over its hypotheses."""

    term: Term
    mean: Floats
    root: Floats  # of its weights' covariance


class Absorbed(NamedTuple):
    """What a fit makes of a given basis."""

    fit: Fit
    given: Given
    weights: Floats  # its mean, and then its root
    solved: tuple[Floats, Floats]

    @classmethod
    def of(cls, fit: Fit, given: Given) -> "Absorbed":
        """It serves all of the fit's predictors."""
        weights = np.column_stack((given.mean, given.root))
        return cls(fit, given, weights, fit.solved(fit.design.columns(given.term) @ weights))


class Posterior(NamedTuple):
    """Arrays are by quantity: each effect at each of so many points, and then some weights.

    `root` has only a part of the covariance. `Predictor.covariances` adds that of the processes.
    """

    points: int
    means: Floats
    root: Floats  # with a last axis of independent errors

    @property
    def effects(self) -> Floats:
        """Their means, by effect and point."""
        return self.parted(self.means)[0]

    def parted(self, array: Floats) -> tuple[Floats, Floats]:
        """`means` or `root`: that of the effects, by effect and point; and that of the weights."""
        count = len(EFFECTS) * self.points
        return array[:count].reshape(len(EFFECTS), self.points, *array.shape[1:]), array[count:]

    def plus(self, other: "Posterior") -> "Posterior":
        """The sum with an independent one."""
        return Posterior(self.points, self.means + other.means, np.hstack((self.root, other.root)))


class Predictor:
    """For some points, and for any fit with this background."""

    def __init__(self, background: Background, points: Points, weights: Sequence[str] = ()) -> None:
        """`weights` names terms that are 0 at these points. Their weights are predicted too."""
        self._points, self._weights, self._background = points, weights, background
        design, self._processes, self._sensors = background.design, [], set(points.sensor.tolist())
        self._bases: dict[Term, Floats] = {}
        self._by_fit: dict[Fit, Floats] = {}
        crosses: dict[int, Floats] = {}
        kernels: dict[object, Floats] = {}
        for term in background.terms:
            assert isinstance(term.shape, Process) and isinstance(term.moves, int)
            if term.shape.fleeting or self._sensors.isdisjoint(term.sensors):
                continue
            variance = size_of(term, background.sizes) ** 2
            groups = [term.sensors] if term.shared else [(each,) for each in term.sensors]
            for group, block in zip(groups, design.blocks(term), strict=True):
                if self._sensors.isdisjoint(group):
                    continue
                own = among(points.sensor, group)
                self._processes.append((term.shape, term.moves, variance * own))
                if len(block.places):
                    if (key := (term.shape, group)) not in kernels:
                        seen = design.equations.points.take(block.places)
                        kernels[key] = term.shape.matrix(seen, points) * own
                    cross = crosses.setdefault(term.moves, np.zeros((design.size, len(own))))
                    cross[block.rows] += variance * block.to_rows(kernels[key])
        self._explained = {effect: background.errors.whiten(c).T for effect, c in crosses.items()}

    def of(self, fit: Fit, whole: Fit | None = None) -> Posterior:
        """The fit's own terms. If it lacks some, their doubts go by their sizes in the `whole`."""
        columns = self._columns(fit)
        means = self._predicted(fit, columns, fit.residuals[:, None], fit.weights[:, None])[:, 0]
        root = self._predicted(fit, columns, -fit.whitened @ fit.root, fit.root)
        roots, whole = [root], whole or fit
        for term in fit.terms:
            if not self._sensors.isdisjoint(term.sensors):
                roots += self._doubts(term, whole.values(term.name), len(columns))
        return Posterior(len(self._points.time), means + columns @ fit.means, np.hstack(roots))

    def beside(self, absorbed: Absorbed) -> Posterior:
        """What a given basis adds. Where it explains the bins, the fit's own terms do not."""
        fit, given, weights, solved = absorbed
        found = -self._predicted(fit, self._columns(fit), *solved)
        own = weighted(given.term, basis_at(given.term, self._points), weights)
        found[: own[..., 0].size] += own.reshape(-1, weights.shape[1])
        roots = [found[:, 1:], *self._doubts(given.term, given.mean, len(found))]
        return Posterior(len(self._points.time), found[:, 0], np.hstack(roots))

    def covariances(self, posterior: Posterior) -> Floats:
        """At each point, between the effects."""
        root = posterior.parted(posterior.root)[0].swapaxes(0, 1)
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
        root = posterior.root[: len(EFFECTS) * count]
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
        """By quantity and weight of the fit."""
        if fit in self._by_fit:
            return self._by_fit[fit]
        count, places = len(EFFECTS) * len(self._points.time), np.arange(len(fit.stds))
        asked = np.concatenate([places[:0], *(places[fit.slices[name]] for name in self._weights)])
        found = np.zeros((count + len(asked), len(places)))
        found[count + np.arange(len(asked)), asked] = 1
        for term in fit.terms:
            if term.name not in self._weights:
                if term not in self._bases:
                    self._bases[term] = by_effect(term, basis_at(term, self._points))
                found[:count, fit.slices[term.name]] = self._bases[term].reshape(count, -1)
        self._by_fit[fit] = found
        return found

    def _predicted(self, fit: Fit, columns: Floats, residuals: Floats, weights: Floats) -> Floats:
        found, count = columns @ (fit.stds[:, None] * weights), len(self._points.time)
        for effect, explained in self._explained.items():
            found[effect * count : (effect + 1) * count] += explained @ residuals
        return found

    def _doubts(self, term: Term, values: Floats, quantities: int) -> list[Floats]:
        assert isinstance(term.shape, Basis)
        if (doubts := term.shape.doubt(self._points)) is None:
            return []
        found = np.zeros((quantities, len(doubts)))
        for index, doubt in enumerate(doubts):
            own = weighted(term, doubt, values).ravel()
            found[: len(own), index] = own
        return [found]
