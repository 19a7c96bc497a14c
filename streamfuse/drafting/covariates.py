"""Finds the columns that help to predict the reference from a sensor's reading.

The pairs are cut into contiguous periods. Each period has its own line and trend, as drift is not
for a covariate to explain. A column's effect is fitted on all periods but one and scored on that
one, in turn. The periods, and not the pairs, count as independent evidence.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import stdtrit

from streamfuse.drafting.pairs import Pairs, periods, standard
from streamfuse.readings import Floats

_LEAST_HELP = 0.01  # as a share of the error
_CHANCE = 0.05  # that a column which does nothing passes the test, at most
_RIDGE = 1e-6  # for each pair, on terms of unit variance
_TERMS = 3  # of a column: it moves the zero, straight and curved, and it moves the gain


def useful(units: Sequence[Pairs], columns: Sequence[str], most: int) -> dict[str, float]:
    """Best first, with the share of the error that each removes after those before it."""
    products = _products(units, columns)
    chosen: dict[str, float] = {}
    terms = [1]  # the square of the reading, or any column that follows it would seem to help
    errors = _held_out(products, terms)
    while len(chosen) < most and len(errors) > 2:
        trials = []
        for at, name in enumerate(columns):
            if name not in chosen:
                more = [*terms, *range(2 + _TERMS * at, 2 + _TERMS * (at + 1))]
                left = _held_out(products, more)
                gains = np.log(errors / left) / 2
                doubt = stdtrit(len(gains) - 1, 1 - _CHANCE) * gains.std(ddof=1) / len(gains) ** 0.5
                if gains.mean() > max(doubt, _LEAST_HELP):
                    trials.append((gains.mean(), -at, name, more, left))
        if not trials:
            break
        gain, _, name, terms, errors = max(trials)
        chosen[name] = float(1 - np.exp(-gain))
    return chosen


def _products(units: Sequence[Pairs], columns: Sequence[str]) -> Floats:
    """By period, the products of the reference and all terms, less that period's own line."""
    times = [own.numbers[own.is_paired] * own.window for own in units]
    numbers = np.split(periods(np.concatenate(times)), np.cumsum(list(map(len, times)))[:-1])
    size = 2 + _TERMS * len(columns)
    products = np.zeros((max(own.max() for own in numbers) + 1, size, size))
    for own, time, period in zip(units, times, numbers, strict=True):
        paired = own.is_paired
        reading = standard(own.reading[paired])
        terms = [standard(own.reference[paired]), reading**2]
        for name in columns:
            column = standard(own.column(name)[paired])
            terms += [column, column**2, column * reading]
        table = np.column_stack(terms)
        line = np.column_stack(
            [np.ones(len(time)), reading, standard((time - time[0]).astype(float))]
        )
        for at in np.unique(period):
            rows, base = table[period == at], line[period == at]
            rest = rows - base @ np.linalg.lstsq(base, rows)[0]
            products[at] += rest.T @ rest + _RIDGE * len(rows) * np.eye(size)
    # Each period weighs the same, so that one with a fault does not decide the fit.
    weighed: Floats = products / products[:, :1, :1]
    return weighed


def _held_out(products: Floats, terms: list[int]) -> Floats:
    """Each period's squared error, with the terms fitted on the other periods."""
    own = products[:, [0, *terms]][:, :, [0, *terms]]
    others = own.sum(0) - own
    fitted = np.linalg.solve(others[:, 1:, 1:], others[:, 1:, :1])[..., 0]
    weights = np.column_stack([np.ones(len(own)), -fitted])
    errors: Floats = np.einsum("pi,pij,pj->p", weights, own, weights)
    return errors
