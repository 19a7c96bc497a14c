"""One refit: from a unit's bins to its curves and trajectories. Its cost does not grow with age."""

from contextlib import suppress
from typing import NamedTuple

import msgspec
import numpy as np

from streamfuse.calibration import anchor, priors, robust, steps
from streamfuse.calibration.bins import usable
from streamfuse.calibration.comparisons import Points
from streamfuse.calibration.curve import Curve
from streamfuse.calibration.design import Family
from streamfuse.calibration.evidence import Selection, select_priors
from streamfuse.calibration.fit import Fit, Model
from streamfuse.calibration.grid import GRID, PAIRED, interpolation
from streamfuse.calibration.history import Anchor, Calibration
from streamfuse.calibration.learning import learn
from streamfuse.calibration.monotone import FitError, SolveInterrupted
from streamfuse.calibration.periods import Boundary
from streamfuse.calibration.prediction import Predictor, extrapolation_variance
from streamfuse.calibration.setup import Setup, White
from streamfuse.calibration.solve import Problem, Solution, solve
from streamfuse.readings import Floats, Rows

_LINEARISATIONS = 10  # at most; each gains a factor in a gain that was far off
_LINEAR = 0.02  # a change of log gain within which the linearisation holds
_FAR = 0.1  # and one that cannot be left to the next refit: it errs by half a percent


class Request(NamedTuple):
    """What a refit needs beside the calibration."""

    setup: Setup
    white: White
    since: int  # the earliest time that will be corrected again
    now: int
    hindsight: bool = False


class Refitted(NamedTuple):
    """The new calibration, and the fit behind it."""

    calibration: Calibration
    fit: Fit
    steps: list[Boundary]  # that have just been confirmed
    weights: Floats


def refit(calibration: Calibration, request: Request) -> Refitted:
    """Leaves `calibration` as it is. Raises FitError if no usable one comes out."""
    while True:
        try:
            with suppress(SolveInterrupted), np.errstate(all="raise", under="ignore"):
                return _refit(calibration, request)
        except (ArithmeticError, ValueError) as error:  # LinAlgError is a ValueError
            raise FitError(str(error)) from error


def _refit(before: Calibration, request: Request) -> Refitted:
    used = usable(before.bins, request.setup, request.white)
    fit = _linearised(before.bins.compress(used), before, request)
    if len(fit.trust):
        fit = learn(fit, hindsight=request.hindsight)
    # The priors that are chosen for curves may put the gains far from where the broad ones did.
    for left in reversed(range(_LINEARISATIONS if fit.model.curves.families else 1)):
        selection, held, common = _select(fit, before.anchor, hindsight=request.hindsight)
        if not left or (moved := _relinearised(fit, selection.weights.mean, _FAR)) is None:
            break
        fit = moved
    curves = {
        main: _curve(fit, selection, main, family, before.curves.get(main), common)
        for main, family in fit.model.curves.families.items()
    }
    predictor = Predictor(fit, selection, curves)
    confirmed = _record_sizes(fit, selection, predictor.weights)

    sensors, now = {}, max([request.now, *(each.time for each in fit.boundaries)])
    for sensor, history in before.sensors.items():
        trajectory = predictor.trajectory(sensor, request.since, now, hindsight=request.hindsight)
        trajectory.covariances[0, 0] += common
        sensors[sensor] = msgspec.structs.replace(history, trajectory=trajectory)
    bins, fitted = before.bins.copy(), fit.model.comparisons.bins.copy()
    fitted["trust"] = fit.trust
    fitted["gain"], fitted["zero"] = fit.at_bins(selection.weights.mean)
    bins[used] = fitted
    after = msgspec.structs.replace(
        before,
        sensors=sensors,
        bins=bins,
        boundaries=list(fit.boundaries),
        curves=curves,
        anchor=held,
        variances=msgspec.structs.replace(
            fit.variances, tails=robust.tails(fit) ** 2, refits=fit.variances.refits + 1
        ),
    )
    return Refitted(after, fit, confirmed, selection.weights.mean)


def _linearised(bins: Rows, calibration: Calibration, request: Request) -> Fit:
    """The first hypothesis. With zeros the model is not linear, so it takes Gauss-Newton steps."""
    kept = [each for each in calibration.boundaries if each.confirmed or request.hindsight]
    boundaries = tuple(map(msgspec.structs.replace, kept))
    last = {main: curve.prior for main, curve in calibration.curves.items()}
    model = Model(bins, calibration, request.setup, request.white)
    fit = Fit(model, boundaries, calibration.variances, bins["trust"].astype(float), last)
    for _ in range(_LINEARISATIONS - 1):
        if (moved := _relinearised(fit, fit.gaussian.weights.mean, _LINEAR)) is None:
            break
        fit = moved
    return fit


def _relinearised(fit: Fit, weights: Floats, least: float) -> Fit | None:
    """The fit about these weights, if they move some log gain by `least`."""
    model, bins = fit.model, fit.model.comparisons.bins
    if not model.setup.settings.offset:
        return None
    gains, zeros = fit.at_bins(weights)
    change = gains - bins["gain"]
    if np.abs(change).max(initial=0) < least:
        return None
    # The fit is linear in the gain itself. Where that would fall too far, the zero makes up.
    bins, step = bins.copy(), np.sign(change) * np.log1p(np.abs(change))
    level = model.comparisons.on_gain[:, 0].mean() * np.exp(bins["gain"])
    bins["gain"], bins["zero"] = bins["gain"] + step, zeros + level * (change - np.expm1(step))
    moved = Model(bins, model.calibration, model.setup, model.white)
    return Fit(moved, fit.boundaries, fit.variances, fit.trust, fit.priors)


def _select(
    fit: Fit, last: Anchor | None, *, hindsight: bool
) -> tuple[Selection, Anchor | None, float]:
    """The priors, the anchor, and the variance that holding to it hides."""
    design, comparisons, setup = fit.design, fit.model.comparisons, fit.model.setup

    def select(row: Floats | None) -> Selection:
        gram = fit.gaussian.gram if row is None else fit.gaussian.gram + np.outer(row, row)
        count = len(comparisons) + (row is not None)
        return select_priors(design, gram, count, fit.priors, hindsight=hindsight)

    for (main, backup), own in comparisons.links.items():
        family, exposure = design.curves.families.get(main), float(comparisons.ages[own, 1].max())
        twins = setup.roles[backup] == "backup" and main == setup.mains[0] == setup.groups[backup]
        plain = not (setup.references or fit.boundaries or fit.model.calibration.folded_variance)
        if family and twins and plain and family.span >= anchor.FAR * exposure:

            def level_at(age: float, sensor: int = backup) -> Floats:
                one, ages = np.ones(1, np.int64), np.full(1, age)
                place = Points(
                    sensor * one, 0 * one, ages, ages, 0 * one, np.zeros((1, setup.covariates))
                )
                return np.asarray(design.at(place)[0][0])

            weight = float(comparisons.bins["weight"].sum())
            selection, held, holds = anchor.anchored(select, level_at, exposure, weight, last)
            return selection, held, held.variance * holds
    return select(None), None, 0.0


def _curve(
    fit: Fit, selection: Selection, main: int, family: Family, last: Curve | None, common: float
) -> Curve:
    """One family's curve under its constraints."""
    weights, prior = selection.weights, selection.priors[main]
    free = family.table @ weights.mean[family.columns]
    variance = np.square(family.table @ weights.root[family.columns]).sum(1)
    solution = Solution(np.zeros(len(GRID)), changes=[], iterations=0, duals=np.empty(0))
    if main in selection.worn:
        comparisons, chi2 = fit.model.comparisons, selection.reduced_chi2
        ages = comparisons.ages * family.members[comparisons.sensors] / family.span
        rows = np.flatnonzero(ages.any(1) & (comparisons.on_gain[:, 0] != 0))
        ages, slopes = ages[rows], comparisons.on_gain[rows, 0]
        slopes = slopes * np.where(ages[:, 0] >= ages[:, 1], 1, -1)  # duties may have swapped
        a, b = interpolation(ages.max(1)), interpolation(ages.min(1))
        # The loop sees the ratios with all other terms taken out, as the free fit has them.
        independent = fit.independent_variance[rows]
        residual = (fit.gaussian.alpha_for(weights.mean)[rows] * independent) / slopes
        root = priors.shapes(family.rise > 0)[prior.shape] * priors.AMPLITUDES[prior.amplitude]
        problem = Problem(
            a=a,
            b=b,
            ratio=(a - b) @ free + residual,
            precision=slopes**2 / (independent * chi2),
            rise=family.rise,
            features=family.table @ root * chi2**0.5,
            free=free,
            std=float(variance[PAIRED]) ** 0.5,
        )
        start = last.at(GRID * family.span) if last else solution.table
        solution = solve(problem, fit.model.setup.settings, start, last.duals if last else None)
    variance += np.square(solution.table - free) + extrapolation_variance(solution.table)
    variance += common * np.minimum(GRID * anchor.FAR, 1) ** 2
    return Curve(
        span=family.span,
        stds=np.minimum(np.sqrt(variance), 1).astype(np.float32),
        known=main in selection.worn or not family.alike,
        prior=prior,
        **solution._asdict(),
    )


def _record_sizes(fit: Fit, selection: Selection, weights: Floats) -> list[Boundary]:
    """Write the fitted sizes into the boundaries. Returns the steps that are now confirmed."""
    sizes, confirmed = weights + fit.design.means, []
    for boundary, (gain, zero) in zip(fit.boundaries, fit.design.changes, strict=True):
        boundary.size = 0.0 if gain is None else float(sizes[gain])
        boundary.variance = (
            0.0 if gain is None else float(np.square(selection.weights.root[gain]).sum())
        )
        boundary.zero = 0.0 if zero is None else float(sizes[zero])
        if not boundary.confirmed and steps.is_confirmed(fit, boundary):
            boundary.confirmed = True
            confirmed.append(boundary)
    return confirmed
