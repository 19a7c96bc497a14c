"""Learns the size of every term, averaged over what the bins and its prior allow: (5.4) to (5.6).

No size is set by a threshold. A size that the bins cannot tell is what its prior expects, one
that they rule out becomes as small as they allow, and one that is half shown counts for half.
"""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from streamfuse.calibration.inference.fit import Fit, size_of
from streamfuse.calibration.terms.term import RATIOS
from streamfuse.compiled import Int, Matrix, Vector
from streamfuse.readings import Floats

# An update is worth a new fit if it gains this much log likelihood. So is one that changes some
# size by a factor of two, since a size that the bins hardly show still sets the interval.
_WORTHWHILE = 0.5
_FASTEST = 10  # the factor by which one update may change the size of a process
_SQUARES = RATIOS**2


class Showing(NamedTuple):
    """What a fit shows of one size: equation (5.4)."""

    name: str
    density: Floats
    freedom: float  # how many of its weights the bins determine
    squares: float  # the sum of their squares, in prior errors
    left: float  # the share of a weight's prior variance that the bins leave
    pull: Floats | None = None  # for a process or a noise, its posterior mean in each row


def learnt(fit: Fit, noises: Mapping[str, Floats], updates: int) -> Fit:
    """After at most so many updates. `noises` has the prior density of each noise's factor."""
    last: dict[str, float] = {}
    for _ in range(updates):
        steps, gain = updated(fit, noises)
        # Sizes that stand in for one another overshoot together, and would swing for ever.
        last = {name: step / (1 + (step * last.get(name, 0) < 0)) for name, step in steps.items()}
        sizes = {name: fit.sizes.get(name, 1.0) * math.exp(step) for name, step in last.items()}
        doubled = {name for name, step in steps.items() if abs(step) > math.log(2)}
        if gain > _WORTHWHILE or doubled - fit.slices.keys():
            fit = Fit.of(fit.design, fit.all_terms, fit.sizes | sizes, fit.background.trust)
            continue
        # The bases alone cost little to fit again.
        bases = {name: sizes[name] for name in sizes.keys() & fit.slices.keys()}
        return Fit(fit.background, fit.terms, fit.sizes | bases) if bases else fit
    return fit


def log_prior(fit: Fit) -> float:
    """Of the sizes of the fit's terms, less that of their typical sizes."""
    total = 0.0
    for term in fit.all_terms:
        if term.prior.density is not None:
            ratios = [max(fit.sizes.get(term.name, 1.0), 1.0), 1.0]  # any smaller one is as good
            total += float(np.subtract(*np.interp(ratios, RATIOS, term.prior.density)))
    return total


def updated(fit: Fit, noises: Mapping[str, Floats]) -> tuple[dict[str, float], float]:
    """The change of each size's log in one update, and about the log likelihood that it gains."""
    spread, bases = list(of_background(fit, noises)), of_bases(fit)
    pulls = np.array([each.pull for each in spread]).reshape(len(spread), -1)
    overlaps = pulls @ fit.precision @ pulls.T
    showings = [
        each._replace(left=1 - overlap / each.squares if each.squares > 0 else 1.0)
        for each, overlap in zip(spread, overlaps.diagonal().tolist(), strict=True)
    ] + bases
    names, densities, *numbers, _ = zip(*showings, strict=True)
    before = np.array([fit.sizes.get(name, 1.0) for name in names])
    steps = np.log(_averaged(before, np.array(densities), *map(np.array, numbers)) / before)

    # Each of those steps supposes that the other sizes stay. Processes can often stand in for one
    # another, so they share their steps by Newton's method: equation (5.6).
    count, curvature = len(spread), 2 * overlaps + 4 * np.eye(len(spread))
    limit = np.log(_FASTEST)
    own = steps[:count].clip(-limit, limit)
    shared = np.linalg.solve(curvature, curvature.diagonal() * own)
    steps[:count] = shared.clip(np.minimum(own, 0), np.maximum(own, 0))
    freedom, _, left = map(np.array, numbers)
    gain = float(np.square(steps) @ (freedom * (1 - left)))
    return dict(zip(names, steps.tolist(), strict=True)), gain


def _averaged(
    before: Floats, densities: Floats, freedom: Floats, squares: Floats, left: Floats
) -> Floats:
    """The one size that shrinks the weights as the average over all sizes does: equation (5.5)."""
    freedom, left = np.maximum(freedom, 1e-12), left.clip(1e-15, 1)
    explained = np.maximum(1 - left, freedom / 1e4)
    count = np.maximum(freedom / explained, 1)
    spreads = left[:, None] + (freedom / count / before**2)[:, None] * _SQUARES
    surprise = (squares / freedom)[:, None] / spreads
    logs = densities - count[:, None] / 2 * (np.log(spreads) + surprise)
    weights = np.exp(np.maximum(logs - logs.max(1, keepdims=True), -200)) / spreads
    return np.asarray(np.sqrt(weights @ _SQUARES / weights.sum(1)))


def of_background(fit: Fit, noises: Mapping[str, Floats]) -> Iterator[Showing]:
    """For the noises and the processes."""
    alpha, precision = fit.alpha, fit.precision
    for name, variances in fit.design.equations.noises.items():
        variances = variances * fit.sizes.get(name, 1.0) ** 2
        pull, freedom = variances * alpha, float(variances @ precision.diagonal())
        yield Showing(name, noises[name], freedom, float(pull @ alpha), 1.0, pull)
    for term in fit.background.terms:
        if term.prior.density is not None:
            pull, freedom = np.zeros(len(alpha)), 0.0
            for part in fit.design.parts(term):
                pull[part.rows] += part.matrix @ alpha[part.rows]
                freedom += float(np.vdot(part.within(precision), part.matrix))
            variance = size_of(term, fit.sizes) ** 2
            pull *= variance
            squares = float(pull @ alpha)
            yield Showing(term.name, term.prior.logs(), variance * freedom, squares, 1.0, pull)


def of_bases(fit: Fit) -> list[Showing]:
    """For the terms that have weights."""
    found = []
    root: Matrix = fit.root
    weights: Vector = fit.weights
    for term in fit.terms:
        if term.prior.density is None:
            continue
        first: Int = fit.slices[term.name].start
        stop: Int = fit.slices[term.name].stop
        squares: float = 0.0
        left: float = 0.0
        freedom: float = stop - first
        for column in range(root.shape[1]):
            along: float = 0.0
            for row in range(first, stop):
                along += weights[row] * root[row, column]
                freedom -= root[row, column] ** 2
            left += along**2
        for row in range(first, stop):
            squares += weights[row] ** 2
        left = left / squares if squares > 1e-200 else 1.0
        found.append(Showing(term.name, term.prior.logs(), freedom, squares, left))
    return found
