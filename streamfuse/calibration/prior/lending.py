"""Takes from each unit's own fit what a prior pools, and makes one sensor's part of the prior."""

import math
from collections import defaultdict
from collections.abc import Sequence
from statistics import fmean, median
from typing import Any, NamedTuple

import numpy as np

from streamfuse.calibration.inference.fit import size_of
from streamfuse.calibration.prior.borrowing import shared_name
from streamfuse.calibration.prior.polynomial import Polynomial
from streamfuse.calibration.prior.pooling import pooled, rounded
from streamfuse.calibration.prior.responses import Shown, pooled_response, when_new
from streamfuse.calibration.record.points import began
from streamfuse.calibration.refit import Refitted
from streamfuse.calibration.response import GAIN, ZERO
from streamfuse.calibration.terms.drift import BEND_MEMORY, is_drift
from streamfuse.calibration.terms.term import NAMES, YEAR
from streamfuse.calibration.wear.curve import Curve
from streamfuse.calibration.wear.grid import GRID
from streamfuse.readings import Floats

_AGES = 3.0 ** np.arange(-5, 1)  # as shares of the exposure that most lenders have reached
_SMOOTH = 5.0  # in the log of the exposure: how far two units' curves keep their difference
_ALIKE = {"noise": "wander", "trend": "walk", "bend": "walk"}
_BRIEFEST = "wander 1 zero"
# By name, the noise's too: each size, and the factor that takes it to the signal's units.
Sizes = dict[str, tuple[float, float]]


class Lesson(NamedTuple):
    """What one unit shows of one sensor."""

    sizes: Sizes
    inputs: Floats  # the means and the standard deviations of its reading and of the covariates
    response: Shown | None  # when it was new, if it has met a reference or a standard
    rates: Floats | None  # if that was more than once: by effect, how far it drifts in a year
    curve: Curve | None  # if it is a main that has been compared with a backup

    @classmethod
    def of(cls, refitted: Refitted, sensor: int, noise: float) -> "Lesson":
        """From a refit without a prior."""
        calibration, model, setup = refitted.calibration, refitted.model, refitted.model.setup
        history, units = calibration.sensors[sensor], model.units(sensor)
        sizes = {"noise": (noise, abs(model.steepness(sensor)))}
        for term in refitted.fit.all_terms:
            if term.sensors[0] == sensor and (name := shared_name(term)):
                factor = units.level(ZERO) if term.moves == GAIN else 1.0
                sizes[name] = size_of(term, refitted.fit.sizes), factor
        if not history.repeats and _BRIEFEST in sizes:  # a borrower cannot tell them apart either
            sizes[_BRIEFEST] = math.hypot(sizes[_BRIEFEST][0], math.prod(sizes["noise"])), 1.0
        moments = history.readings, *calibration.covariates[: setup.covariates]
        inputs = np.array([(each.mean, each.variance**0.5) for each in moments]).T
        swaps = (
            b.time for b in calibration.boundaries if (b.kind, b.sensor) == ("replaced", sensor)
        )
        new = max(swaps, default=max(began(calibration), history.times[0]))
        checked = model.checked and history.compared and setup.roles[sensor] != "backup"
        response = when_new(refitted, sensor, new) if checked else None
        curve = calibration.curves.get(sensor) if setup.twinned[sensor] else None
        rates = _rates(refitted, sensor, sizes) if checked and setup.drifts[sensor] else None
        return cls(sizes, inputs, response, rates, curve if curve and curve.known else None)


def _rates(refitted: Refitted, sensor: int, sizes: Sizes) -> Floats | None:
    """The slope of its drift and wear over the time since its services: equation (12.4).

    The second row has the slope that its walk and its changing trend would give by chance.
    """
    model, fit = refitted.model, refitted.fit
    points = fit.design.equations.points
    own = np.flatnonzero(points.sensor[: 2 * fit.design.equations.bins] == sensor)
    years = (points.time - points.since)[own] / YEAR
    if not len(own) or not (span := np.ptp(years)):
        return None
    ageing = [t for t in fit.all_terms if is_drift(t) or t.name.startswith("wear")]
    slopes = np.polyfit(years, fit.fitted(ageing)[:, own].T, 1)[0]
    walks, bends = (
        np.array([sizes[f"{kind} {NAMES[effect]} each"][0] for effect in model.effects])
        for kind in ("walk", "bend")
    )
    chances = np.hypot(walks / span**0.5, bends / (1 + span / (2 * BEND_MEMORY)) ** 0.5)
    return np.array([slopes[list(model.effects)], chances])


def sensor_prior(
    lessons: Sequence[Lesson], polynomial: Polynomial, zero: float | None
) -> dict[str, Any]:
    """The fields of a `SensorPrior`. `zero` is its offset, unless that is fitted."""
    found: dict[str, Any] = {"lenders": len(lessons), "sizes": {}}
    if not lessons:
        return found
    found["sizes"] = _sizes(lessons)
    found["noise"] = found["sizes"].pop("noise", None)
    if responses := [each.response for each in lessons if each.response]:
        inputs = np.array([each.inputs for each in lessons if each.response])
        found["response"] = pooled_response(responses, inputs, polynomial, zero)
    if rates := [each.rates for each in lessons if each.rates is not None]:
        found["rates"] = _drift(rates, found["sizes"])
    if curves := [each.curve for each in lessons if each.curve]:
        found["wear"] = _wear(curves)
    return found


def _sizes(lessons: Sequence[Lesson]) -> dict[str, float]:
    """Terms that stand in for one another are pooled as their total, and their shares of that.

    Each lender may have put its error in another of them, so that each one's median is small.
    """
    groups, found = defaultdict(list), {}
    for name in sorted({name for each in lessons for name in each.sizes}):
        kind = name.partition(" ")[0]
        groups[_ALIKE.get(kind, kind)].append(name)
    for names in groups.values():
        tables = (
            {n: math.prod(each.sizes[n]) for n in names if n in each.sizes} for each in lessons
        )
        totals = [(own, total) for own in tables if (total := math.hypot(*own.values()))]
        for name in names if totals else ():
            share = fmean((own.get(name, 0) / total) ** 2 for own, total in totals) ** 0.5
            factor = median(each.sizes[name][1] for each in lessons if name in each.sizes)
            found[name] = rounded(share * median(total for _, total in totals) / factor, 3)
    return {name: size for name, size in found.items() if size}


def _drift(rates: Sequence[Floats], sizes: dict[str, float]) -> dict[str, float]:
    """The rates that the lenders have in common. Their trends' `sizes` become what is left."""
    values, errors = np.array(rates).swapaxes(0, 1)
    usual = np.abs(np.median(values, 0)) + np.median(errors, 0)
    spread, found = pooled(values, errors, usual, np.eye(len(usual))), {}
    chances = np.median(errors, 0).tolist()
    both = zip(NAMES.values(), spread["means"], spread["stds"], chances, strict=False)
    for name, mean, std, chance in both:
        # A rate that is only half shown counts for half, and the rest is the borrower's to show.
        # `std` has the chance twice: in the lenders' scatter, and as their errors.
        shown, apart = (
            mean**2 / (mean**2 + std**2),
            max(std**2 - 2 * chance**2, std**2 / len(rates)),
        )
        found[name] = rounded(shown * mean, 3)
        sizes[f"trend {name} each"] = rounded(math.hypot(apart**0.5, (1 - shown) * mean), 3)
    return found


def _wear(curves: Sequence[Curve]) -> dict[str, Any]:
    spans = sorted(each.span for each in curves)
    ages = np.array([rounded(age, 3) for age in _AGES * spans[len(spans) // 2]])
    values = np.array([each.at(ages) for each in curves])
    errors = np.array([np.interp(ages / each.span, GRID, each.stds) for each in curves])
    sizes = np.abs(np.median(values, 0)) + np.median(errors, 0) + 1e-9
    alike = np.exp(-np.abs(np.log(ages[:, None] / ages)) / _SMOOTH)
    return {"exposures": ages.tolist(), **pooled(values, errors, sizes, alike)}
