"""The posterior of some terms, at given sizes and with a given trust in each bin."""

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from streamfuse.calibration.inference.design import Design
from streamfuse.calibration.inference.gaussian import Errors, inverse_root
from streamfuse.calibration.response import EFFECTS
from streamfuse.calibration.terms.term import Basis, Process, Term
from streamfuse.readings import Floats

Sizes = dict[str, float]  # by the name of a term or a noise, over its typical size


def size_of(term: Term, sizes: Sizes) -> float:
    """A term that has not been learnt yet has its typical size."""
    return term.prior.typical * (1.0 if term.prior.density is None else sizes.get(term.name, 1.0))


class Background:
    """Everything that has no weights: the noise, and the processes. Its covariance is E."""

    def __init__(self, design: Design, terms: Sequence[Term], sizes: Sizes, trust: Floats) -> None:
        self.design, self.sizes, self.trust = design, sizes, trust
        self.terms = [term for term in terms if isinstance(term.shape, Process)]
        equations, total = design.equations, np.zeros((design.size, design.size))
        noises = (sizes.get(name, 1.0) ** 2 * each for name, each in equations.noises.items())
        self.independent = independent = sum(noises, equations.variances)
        self.own = independent.copy()  # each row's variance from noise and wander, if trusted
        for term in self.terms:
            variance = size_of(term, sizes) ** 2
            for part in design.parts(term):
                part.add_to(total, variance)
                if isinstance(term.shape, Process) and term.shape.fleeting:
                    self.own[part.rows] += variance * part.matrix.diagonal()
        self.distrust = self.own * (1 / trust - 1)
        self.errors = Errors(independent + self.distrust, total)


class Fit:
    """Equation (5.3). C is the covariance of what is observed, with the weights' share in it."""

    def __init__(self, background: Background, terms: Sequence[Term], sizes: Sizes) -> None:
        """Of `terms`, it takes the bases. The background has the others."""
        self.background, self.design, self.sizes = background, background.design, sizes
        self.terms = [term for term in terms if isinstance(term.shape, Basis)]
        columns = [self.design.columns(term) for term in self.terms]
        widths = [each.shape[1] for each in columns]
        edges = pairwise(accumulate(widths, initial=0))
        self.slices = {t.name: slice(*each) for t, each in zip(self.terms, edges, strict=True)}
        self.stds = np.array([size_of(term, sizes) for term in self.terms]).repeat(widths)
        self.means = np.zeros(len(self.stds))
        for term in self.terms:
            self.means[self.slices[term.name]] = term.mean
        self.matrix = np.concatenate([np.empty((self.design.size, 0)), *columns], 1)
        self.whitened = background.errors.whiten(self.matrix * self.stds)
        # The weights are counted in their prior errors. Their covariance is `root @ root.T`.
        self.root = inverse_root(self.whitened.T @ self.whitened).T
        self.observed = self.design.equations.observed - self.matrix @ self.means
        self.residuals, self.weights = self.solved(self.observed)
        self.alpha = background.errors.back(self.residuals)  # the inverse of C times the observed

    @classmethod
    def of(cls, design: Design, terms: Sequence[Term], sizes: Sizes, trust: Floats) -> "Fit":
        """From nothing."""
        return cls(Background(design, terms, sizes, trust), terms, sizes)

    @property
    def all_terms(self) -> list[Term]:
        """The bases and the processes."""
        return [*self.terms, *self.background.terms]

    def with_bases(self, terms: Sequence[Term]) -> "Fit":
        """With other bases, which costs far less than other processes do."""
        return Fit(self.background, terms, self.sizes)

    def solved(self, columns: Floats) -> tuple[Floats, Floats]:
        """The whitened residuals and the weights, if these columns had been observed."""
        whitened = self.background.errors.whiten(columns)
        weights = self.root @ (self.root.T @ (self.whitened.T @ whitened))
        return whitened - self.whitened @ weights, weights

    def unexplained(self, columns: Floats) -> Floats:
        """What this fit cannot explain of some columns. Its errors are standard normal."""
        return np.concatenate(self.solved(columns))

    @property
    def evidence(self) -> float:
        """The log marginal likelihood, less a constant."""
        squares = self.residuals @ self.residuals + self.weights @ self.weights
        occam = np.log(self.root.diagonal()).sum()
        return float(occam - (squares + self.background.errors.log_det) / 2)

    @cached_property
    def precision(self) -> Floats:
        """The inverse of C."""
        return self.background.errors.precision() - self._explained @ self._explained.T

    @cached_property
    def left_out(self) -> tuple[Floats, Floats]:
        """Each row's residual against the fit to all others, and its variance if it is trusted."""
        background, own = self.background, self.background.errors.precisions()
        variance = 1 / np.maximum(own - np.square(self._explained).sum(1), 1e-12 * own)
        trusted = np.maximum(variance - background.distrust, background.own / 1e3)
        return self.alpha * variance, trusted

    @property
    def overfitted(self) -> Floats:
        """By row, how far the lasting terms have followed that row's own residual."""
        precision, background = self.precision, self.background
        errors = (background.independent + background.distrust) * precision.diagonal()
        for term in background.terms:
            if isinstance(term.shape, Process) and term.shape.fleeting:
                for part in self.design.parts(term):
                    shares = np.einsum("ij,ij->i", part.matrix, part.within(precision))
                    errors[part.rows] += size_of(term, self.sizes) ** 2 * shares
        return np.asarray((1 - errors) * self.left_out[0])

    def values(self, name: str) -> Floats:
        """The posterior mean of a term's weights, in the units of its basis."""
        return self._values[self.slices[name]]

    def fitted(self, terms: Sequence[Term] | None = None) -> Floats:
        """By effect, the posterior mean of some lasting terms, or all, at the equations' points."""
        points = self.design.equations.points
        found = np.zeros((len(EFFECTS), len(points.time)))
        for term in self.all_terms if terms is None else terms:
            if isinstance(term.shape, Basis) and isinstance(term.moves, int):
                found[term.moves] += self.design.basis(term).dot(self.values(term.name))
            elif isinstance(term.shape, Basis):
                found += weighted(term, self.design.basis(term), self.values(term.name))
            elif not term.shape.fleeting:
                for block in self.design.blocks(term):
                    places, kernel = self.design.reach(term, block)
                    path = kernel @ block.pulled(self.alpha)
                    found[term.moves, places] += size_of(term, self.sizes) ** 2 * path
        return found

    @cached_property
    def _values(self) -> Floats:
        return np.asarray(self.means + self.stds * self.weights)

    @cached_property
    def _explained(self) -> Floats:
        return self.background.errors.back(self.whitened @ self.root)


def weighted(term: Term, columns: Floats, weights: Floats) -> Floats:
    """`by_effect(term, columns) @ weights`, without the zeros of a term that moves one effect."""
    if not isinstance(term.moves, int):
        return by_effect(term, columns) @ weights
    found = np.zeros((len(EFFECTS), len(columns), *weights.shape[1:]))
    found[term.moves] = columns @ weights
    return found


def by_effect(term: Term, columns: Floats) -> Floats:
    """A basis's columns, each under the effect that it moves."""
    return np.asarray(columns * (np.array(EFFECTS)[:, None, None] == np.array(term.moves)))
