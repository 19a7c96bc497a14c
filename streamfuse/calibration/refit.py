"""One refit: from a family's bins to its curve. The cost does not depend on the record's age."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.sparse import csr_array

from streamfuse.calibration import basis, loops
from streamfuse.calibration.anchor import anchored
from streamfuse.calibration.basis import COARSE, GRID, PAIRED
from streamfuse.calibration.bins import MAIN_EXPOSURE, PARTNER_EXPOSURE, WEIGHT, log_ratios, trusted
from streamfuse.calibration.curve import Curve
from streamfuse.calibration.evidence import Evidence, Pairs
from streamfuse.calibration.exponential import Exponential
from streamfuse.calibration.monotone import FitError, Monotone, SolveInterrupted
from streamfuse.config.instrument import Degradation
from streamfuse.readings import Floats

_ALIKE = 0.1  # exposures closer than this share leave the ratio almost blind to wear
_PASSES = 60
_SLOWEST = 0.85  # a loop that keeps more of its error in each pass would not settle in time
_SETTLED = 0.003  # of the curve's standard error
_DIMMEST = np.log(1e-3)  # no reading is amplified more than a thousandfold
_SURPRISE = 0.25  # the share by which the rate of wear may change over one more lifetime


class Partner(NamedTuple):
    """A sensor that the main is compared with."""

    bins: Floats
    noise: float  # the sum of its noise variance and the main's
    twin: bool  # if not, it does not wear and its gain is anything
    log_gain: float | None  # if stated


def refit(partners: list[Partner], settings: Degradation, previous: Curve | None) -> Curve:
    """Raises FitError if no usable curve comes out."""
    while True:
        try:
            with suppress(SolveInterrupted), np.errstate(all="raise", under="ignore"):
                return _refit(partners, settings, previous)
        except (ArithmeticError, ValueError) as error:  # LinAlgError is a ValueError
            raise FitError(str(error)) from error


def _refit(partners: list[Partner], settings: Degradation, previous: Curve | None) -> Curve:
    group = np.repeat(np.arange(len(partners)), [len(partner.bins) for partner in partners])
    bins = np.vstack([partner.bins for partner in partners])
    main = bins[:, MAIN_EXPOSURE]
    other = bins[:, PARTNER_EXPOSURE] * np.array([partner.twin for partner in partners])[group]
    span = float(max(main.max(), other.max())) or 1.0
    stated = np.array([partner.log_gain or 0 for partner in partners])
    ratio, precision = log_ratios(bins, np.array([partner.noise for partner in partners])[group])
    for index in range(len(partners)):
        precision[group == index] = trusted(ratio[group == index], precision[group == index])
    spreads = [0 if p.log_gain is not None else np.nan if p.twin else np.inf for p in partners]
    pairs = Pairs(
        basis.interpolation(main / span),
        basis.interpolation(other / span),
        ratio + stated[group],
        precision,
        group,
        bool(precision @ np.abs(main - other) <= _ALIKE * (precision @ np.maximum(main, other))),
        np.array(spreads),
    )
    rise = settings.monotone_after / span
    backup = float(other[group == 0].max())
    evidence, anchor = anchored(pairs, rise, span, backup, float(bins[:, WEIGHT].sum()), previous)
    log_gains = stated + np.where(np.abs(evidence.log_gains) > 1e-7, evidence.log_gains, 0)

    table, iterations, duals = np.zeros(len(GRID)), 0, np.empty(0)
    changes: list[float] = []
    if evidence.worn:
        sign = np.where(main >= other, 1, -1)  # the sensors may have swapped duties
        problem = _Problem(
            basis.interpolation(np.maximum(main, other) / span),
            basis.interpolation(np.minimum(main, other) / span),
            sign * (ratio + log_gains[group]),
            precision / evidence.misfit,
        )
        start = table if previous is None else previous.at(GRID * span)
        warm = None if previous is None else previous.duals
        table, changes, model = _solve(problem, evidence, settings, rise, start, warm)
        table = _tidy(table, rise, convex=settings.convex)
        iterations, duals = model.iterations, model.duals

    # Where the constraints or a rigid model overrule the data, the difference is doubt too.
    variance = evidence.variance + (table - evidence.curve) ** 2
    beyond = np.maximum(GRID - 1, 0)
    rate = abs(table[PAIRED] - np.interp(0.8, GRID, table)) / 0.2 + abs(table[PAIRED]) / 4
    variance += (_SURPRISE * rate * beyond * np.minimum(beyond, 1)) ** 2
    stds = np.minimum(np.sqrt(variance), 1).astype(np.float32)
    known = evidence.worn or not pairs.alike
    gains, misfit = log_gains.tolist(), evidence.misfit
    return Curve(span, table, gains, stds, misfit, known, anchor, duals, changes, iterations)


class _Problem(NamedTuple):
    a: csr_array  # the more exposed sensor of each bin
    b: csr_array
    ratio: Floats
    precision: Floats


def _solve(
    problem: _Problem,
    evidence: Evidence,
    settings: Degradation,
    rise: float,
    start: Floats,
    duals: Floats | None,
) -> tuple[Floats, list[float], Monotone | Exponential]:
    a, b, ratio, precision = problem
    std = float(np.sqrt(evidence.variance[0, PAIRED]))

    def build(design: csr_array) -> Monotone | Exponential:
        if settings.model in ("exp", "exp_lin"):
            return Exponential(
                design, precision, evidence.curve, std, linear=settings.model != "exp"
            )
        features = evidence.features
        if settings.model == "isotonic":
            features = basis.ramps(evidence.curve)
        model = Monotone(
            features, design, precision, rise, evidence.curve if settings.convex else None
        )
        if duals is not None:
            model.warm_start(start, duals)
        return model

    model, contracts = build(a), True
    if isinstance(model, Monotone):
        through_b = b @ model.features
        contracts = np.abs(np.linalg.eigvals(model.projection @ through_b)).max() < _SLOWEST
        if settings.model == "smooth_monotonic":
            # The backup crosses low exposures slowly, and so sees them best. The paper's loop
            # only takes corrections from there; this term lets the evidence flow back.
            model.pull = -through_b.T @ (precision * (ratio - (a - b) @ evidence.curve))
    if contracts:
        loop = loops.correct_one if settings.method == "correct_one" else loops.correct_both
        tolerance = _SETTLED * std + 1e-12
        passes = loop(model.fit, a, b, ratio, start)
        if settled := loops.converge(passes, start, COARSE, tolerance, _PASSES):
            return *settled, model
    # The loop stalls when b's exposures are near a's or outside their range: solve for its limit.
    model = build(a - b)
    table = model.fit(ratio)
    return table, [float(np.abs(table - start)[COARSE].max())], model


def _tidy(table: Floats, rise: float, *, convex: bool) -> Floats:
    """Makes the constraints exact, also between the knots and in the extrapolation."""
    first = min(int(GRID.searchsorted(rise)), PAIRED)
    table = np.clip(table, _DIMMEST, -_DIMMEST)
    table[first:] = np.minimum.accumulate(table[first:])
    if convex and first < PAIRED:
        level, widths = np.exp(table[first:]), np.diff(GRID[first:])
        slopes = np.diff(level) / widths
        paired = slice(0, PAIRED - first)
        slopes[paired] = isotonic_regression(slopes[paired], weights=widths[paired]).x
        level[1:] = level[0] + np.cumsum(np.maximum.accumulate(slopes) * widths)
        table[first:] = np.log(np.maximum(level, np.exp(_DIMMEST)))
    return table
