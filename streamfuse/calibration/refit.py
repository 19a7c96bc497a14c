"""One refit: from a family's bins to its curve. The cost does not depend on the record's age."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from streamfuse.arrays import join
from streamfuse.calibration.anchor import anchored
from streamfuse.calibration.bins import log_ratios, robust_precision
from streamfuse.calibration.curve import Curve
from streamfuse.calibration.evidence import Ratios
from streamfuse.calibration.grid import GRID, PAIRED, interpolation
from streamfuse.calibration.monotone import FitError, SolveInterrupted
from streamfuse.calibration.solve import Problem, Solution, solve
from streamfuse.config.instrument import Degradation
from streamfuse.readings import Floats, Rows

_ALIKE = 0.1  # exposures closer than this share leave the ratio almost blind to wear
_NO_GAIN = 1e-7  # a log gain below this is what is left of the prior that says "equal"
_RECENT = 0.2  # the last share of the exposure, over which the present rate of wear is taken
_RATE_CHANGE = 0.25  # the share by which that rate may change over one more lifetime


class Partner(NamedTuple):
    """A sensor that the main is compared with."""

    bins: Rows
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
    owner = np.repeat(np.arange(len(partners)), [len(partner.bins) for partner in partners])
    bins = join(*(partner.bins for partner in partners))
    main = bins["main_exposure"]
    other = bins["partner_exposure"] * np.array([partner.twin for partner in partners])[owner]
    span = float(max(main.max(), other.max())) or 1.0
    stated = np.array([partner.log_gain or 0 for partner in partners])
    ratio, precision = log_ratios(bins, np.array([partner.noise for partner in partners])[owner])
    for own in (owner == index for index in range(len(partners))):
        precision[own] = robust_precision(ratio[own], precision[own])
    spreads = [0 if p.log_gain is not None else np.nan if p.twin else np.inf for p in partners]
    alike = precision @ np.abs(main - other) <= _ALIKE * (precision @ np.maximum(main, other))
    ratios = Ratios(
        main=interpolation(main / span),
        partner=interpolation(other / span),
        ratio=ratio + stated[owner],
        precision=precision,
        owner=owner,
        alike=bool(alike),
        gain_stds=np.array(spreads),
    )
    rise, backup = settings.monotone_after / span, float(other[owner == 0].max())
    posterior, anchor = anchored(ratios, rise, span, backup, float(bins["weight"].sum()), previous)
    log_gains = stated + np.where(np.abs(posterior.log_gains) > _NO_GAIN, posterior.log_gains, 0)

    solution = Solution(np.zeros(len(GRID)), changes=[], iterations=0, duals=np.empty(0))
    if posterior.worn:
        sign = np.where(main >= other, 1, -1)  # the sensors may have swapped duties
        problem = Problem(
            a=interpolation(np.maximum(main, other) / span),
            b=interpolation(np.minimum(main, other) / span),
            ratio=sign * (ratio + log_gains[owner]),
            precision=precision / posterior.reduced_chi2,
            rise=rise,
        )
        start = previous.at(GRID * span) if previous else solution.table
        solution = solve(problem, posterior, settings, start, previous.duals if previous else None)
    # Equation (6.7). Where the constraints or a rigid model overrule the data, that is error too.
    variance = posterior.variance + (solution.table - posterior.curve) ** 2
    variance += _extrapolation_variance(solution.table)
    return Curve(
        span=span,
        log_gains=log_gains.tolist(),
        stds=np.minimum(np.sqrt(variance), 1).astype(np.float32),
        reduced_chi2=posterior.reduced_chi2,
        known=posterior.worn or not alike,
        anchor=anchor,
        **solution._asdict(),
    )


def _extrapolation_variance(table: Floats) -> Floats:
    """Past the last pair the rate of wear may change, also where it had died down."""
    beyond = np.maximum(GRID - 1, 0)
    recent = abs(table[PAIRED] - np.interp(1 - _RECENT, GRID, table)) / _RECENT
    rate = recent + _RATE_CHANGE * abs(table[PAIRED])
    return np.asarray((_RATE_CHANGE * rate * beyond * np.minimum(beyond, 1)) ** 2)
