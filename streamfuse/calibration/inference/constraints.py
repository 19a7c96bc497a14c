"""Holds a term's weights to its limits: equation (5.9)."""

from dataclasses import replace

import numpy as np

from streamfuse.calibration.inference.fit import Fit, size_of
from streamfuse.calibration.inference.program import Program
from streamfuse.calibration.terms.term import Basis, Term


def constrained(term: Term, fit: Fit) -> Term:
    """The term, with the prior mean at which this fit gives the best weights within its limits.

    All other terms then follow, in any fit that it is a part of.
    """
    if not isinstance(term.shape, Basis) or (limits := term.shape.limits()) is None:
        return term
    rows, bounds = limits
    if (slack := bounds - rows @ fit.values(term.name)).min() >= 0:
        return term
    size = size_of(term, fit.sizes)
    program = Program(size * rows @ fit.root[fit.slices[term.name]], slack)
    program.nearest(np.zeros(len(fit.root)))
    return replace(term, mean=term.mean - size**2 * program.multipliers @ rows)
