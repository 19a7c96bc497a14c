"""Tests whether a sensor reads zero where its reference does.

Noise in the reference flattens the regression of the reading on it, and noise in the reading
steepens the reverse regression. The true line lies between the two, so an offset counts only if
both show it. Slopes are taken within periods, which drift hardly affects, and their errors come
from leaving out one period at a time.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import stdtrit

from streamfuse.drafting.pairs import Pairs, periods, standard
from streamfuse.readings import Floats, Ints

_CHANCE = 0.002  # of a false finding in each direction, over all units
_LEAST_HARM = 0.2  # the error that a gain alone would leave, over the scatter about the line
_LEAST_CORRELATION = 0.3


def find_offset(units: Sequence[Pairs], covariates: Sequence[str], name: str) -> str:
    """Describes the first offset that is found, or is empty. `name` is the reference's."""
    for own in units:
        if found := _offset(own, covariates, name, _CHANCE / len(units)):
            return found + (f" in unit {own.unit}" if own.unit else "")
    return ""


def _offset(own: Pairs, covariates: Sequence[str], name: str, chance: float) -> str:
    paired = own.is_paired
    period = periods(own.numbers[paired])
    reference, reading = own.reference[paired], own.reading[paired]
    if not (standard(reference).any() and standard(reading).any()):
        return ""
    columns = [standard(own.column(each)[paired]) for each in covariates]
    scaled = reference / np.sqrt(np.mean(reference**2))

    def sign(estimates: Floats) -> int:
        """It is 0 unless the jackknife's interval leaves out 0."""
        count = len(estimates)
        doubt = stdtrit(count - 1, 1 - chance) * estimates.std() * (count - 1) ** 0.5
        return int(np.sign(estimates.mean())) if abs(estimates.mean()) > doubt else 0

    # A covariate that follows the signal tilts the line, so each is also tried as a cause.
    on_gain = [term * scaled for each in columns for term in (each, each**2 - 1)]
    plain, by_gain, by_zero = (
        _lines(reference, reading, period, terms) for terms in ([], on_gain, columns)
    )
    if sign(plain[0]) < 0 and plain[0].mean() < -_LEAST_CORRELATION:
        return f"falls as {name} rises"
    for correlation, forward, reverse, scatter in (plain, by_zero):
        agree = sign(correlation) > 0 and sign(forward) == sign(reverse) == sign(by_gain[1]) != 0
        least = min(abs(forward.mean()), abs(reverse.mean()))
        if agree and least * scaled.std() > _LEAST_HARM * scatter.mean():
            ends = sorted({float(f"{each.mean():.2g}") for each in (forward, reverse)})
            return f"reads about {' to '.join(f'{end:g}' for end in ends)} where {name} reads 0"
    return ""


def _lines(reference: Floats, reading: Floats, period: Ints, terms: Sequence[Floats]) -> Floats:
    """The correlation, both regressions' intercepts and the scatter, without each period in turn.

    The effects of the terms are taken out first.
    """
    table = np.column_stack([reference, reading, *terms])
    parts = [table[period == at] for at in range(period.max() + 1)]
    products = np.array([np.cov(each.T, bias=True) for each in parts])
    means = np.array([each.mean(0) for each in parts])
    products, means = ((each.sum(0) - each) / (len(parts) - 1) for each in (products, means))
    effects = np.linalg.pinv(products[:, 2:, 2:], hermitian=True) @ products[:, 2:, :2]
    (xx, xy), (_, yy) = (products[:, :2, :2] - products[:, :2, 2:] @ effects).transpose(1, 2, 0)
    x, y = (means[:, :2] - np.einsum("pt,pti->pi", means[:, 2:], effects)).T
    with np.errstate(divide="ignore", invalid="ignore"):  # NaN passes no test
        scatter = np.sqrt(np.maximum(yy - xy**2 / xx, 1e-6 * yy))  # rounding is no offset
        return np.array([xy / np.sqrt(xx * yy), y - xy / xx * x, y - yy / xy * x, scatter])
