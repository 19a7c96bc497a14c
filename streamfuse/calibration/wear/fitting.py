"""Takes a family's curve out of the linear model, finds it by the loop, and hands it back."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from msgspec.structs import replace

from streamfuse.calibration.inference.design import among
from streamfuse.calibration.inference.fit import Fit
from streamfuse.calibration.inference.prediction import Given
from streamfuse.calibration.model import ENOUGH
from streamfuse.calibration.terms.term import Term
from streamfuse.calibration.terms.wear import Family
from streamfuse.calibration.wear import priors
from streamfuse.calibration.wear.curve import Curve, Hypothesis
from streamfuse.calibration.wear.evidence import Weighed, weigh
from streamfuse.calibration.wear.grid import GRID, PAIRED
from streamfuse.calibration.wear.solve import Problem, Solution, solve
from streamfuse.config.instrument import Degradation
from streamfuse.readings import Floats

_ANY = Hypothesis(shape=1, amplitude=int(priors.AMPLITUDES.searchsorted(0.3)), gains=2)
_ALIKE = 0.1  # exposures closer than this share leave the ratio almost blind to wear
_RATE_CHANGE = 0.25  # the share by which the rate of wear may change over one more lifetime


def term_of(family: Family, hypothesis: Hypothesis | None, *, loose: bool = False) -> Term:
    """Under one hypothesis. Without one, or if `loose`, any smooth wear is allowed as well."""
    if family.typical and not hypothesis:
        hypothesis = replace(
            _ANY, amplitude=min(int(priors.AMPLITUDES.searchsorted(family.typical)), _ANY.amplitude)
        )
    some = [*[hypothesis] * bool(hypothesis), *[_ANY] * (loose or not hypothesis)]
    curves = np.concatenate([_features(family, each) for each in some if each], 1)
    gains = priors.GAIN_STDS[max(each.gains for each in some if each)]
    return family.term(curves, gains * np.eye(len(family.unequal)))


def without(fit: Fit, families: Sequence[Family]) -> Fit:
    """The fit of all other terms."""
    names = {family.name for family in families}
    return fit.with_bases([term for term in fit.terms if term.name not in names])


def weighed(rest: Fit, family: Family) -> Weighed:
    """All hypotheses about the family's curve, given the fit `without` it."""
    term = family.term(priors.features(family.rise), np.eye(len(family.unequal)))
    columns = rest.unexplained(np.column_stack((rest.design.seen(term), rest.observed)))
    return weigh(family, columns.T @ columns, rest.design.size)


def curve_of(
    rest: Fit, family: Family, found: Weighed, settings: Degradation, last: Curve | None
) -> tuple[Curve, Given]:
    """The monotone curve, and the term that predictions take: the curve, with its error."""
    table, hypothesis, twins = priors.features(family.rise), found.hypothesis, len(family.unequal)
    size, design = table.shape[1], rest.design
    average, root = table @ found.mean[:size], table @ found.root[:size]
    std = float(np.linalg.norm(root[PAIRED]))
    gain_std = priors.GAIN_STDS[hypothesis.gains]
    gains = family.term(table[:, :0], gain_std * np.eye(twins))
    others = rest.with_bases([*rest.terms, gains]) if twins else rest

    # A bin's sides are its two entries. Duties may have swapped, so each says which is the older.
    equations, older = design.equations, np.ones(len(design.equations.rows), bool)
    ages = equations.points.age * among(equations.points.sensor, family.sensors)
    ages = ages[: 2 * equations.bins].reshape(-1, 2)
    older[: ages.size] = (ages.argmax(1)[:, None] == [0, 1]).ravel()

    def seen(curves: Floats) -> tuple[Floats, Floats]:
        entries = design.by_entry(family.term(curves, np.empty((twins, 0))))
        sides = np.hstack((entries * older[:, None], entries * ~older[:, None]))
        a, b = np.hsplit(others.unexplained(design.summed(sides)), 2)
        return a, -b

    solution = Solution(np.zeros(len(GRID)), changes=[], iterations=0, duals=np.empty(0))
    if hypothesis.amplitude:
        ratio = np.concatenate((others.residuals, others.weights))
        problem = Problem(seen, ratio, family.rise, _features(family, hypothesis), average, std)
        start = last.at(GRID * family.span) if last else solution.table
        solution = solve(problem, settings, start, last.duals if last else None)

    term = family.term(np.column_stack((solution.table, table)), np.eye(twins))
    mean = np.concatenate(([1], np.zeros(size + twins)))
    if twins:
        fitted = others.solved(others.observed - design.columns(term)[:, 0])[1]
        mean[-twins:] = gain_std * fitted[others.slices[family.name]]
    # Where the constraints or a rigid model overrule the average, that is error too.
    errors = np.column_stack((np.vstack((0 * found.root[:1], found.root)), -mean))
    errors[1:, -1] += found.mean
    variance = np.square(root).sum(1) + np.square(solution.table - average)
    variance += extrapolation_variance(solution.table)
    mean_of = partial(np.dot, 1 / rest.background.own[: len(ages)])
    alike = mean_of(np.ptp(ages, axis=1)) <= _ALIKE * mean_of(ages.max(1))
    curve = Curve(
        span=family.span,
        stds=np.minimum(np.sqrt(variance), 1).astype(np.float32),
        # With a prior, a curve is fitted before the bins show how the sensors are used.
        known=bool(not alike or len(ages) < ENOUGH or abs(solution.table[PAIRED]) > 3 * std),
        prior=hypothesis,
        **solution._asdict(),
    )
    return curve, Given(term, mean, errors)


def extrapolation_variance(table: Floats) -> Floats:
    """On the grid. Past the last bin the rate of wear may change, also where it had died down."""
    beyond = np.maximum(GRID - 1, 0)
    recent = abs(table[PAIRED] - np.interp(1 - _RATE_CHANGE, GRID, table)) / _RATE_CHANGE
    rate = recent + _RATE_CHANGE * abs(table[PAIRED])
    return np.asarray((_RATE_CHANGE * rate * beyond * np.minimum(beyond, 1)) ** 2)


def _features(family: Family, hypothesis: Hypothesis) -> Floats:
    """On the grid, with standard normal weights."""
    curves = priors.curves(family.rise, hypothesis.shape)
    return np.asarray(curves * priors.AMPLITUDES[hypothesis.amplitude])
