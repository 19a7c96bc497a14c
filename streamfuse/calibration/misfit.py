"""Looks for disagreement that the settings cannot explain, and for the setting that would."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from streamfuse.calibration.comparisons.wandering import wander_in
from streamfuse.calibration.inference.fit import Fit, size_of
from streamfuse.calibration.model import ENOUGH
from streamfuse.calibration.record import bins as binning
from streamfuse.calibration.refit import Refitted
from streamfuse.calibration.response import GAIN, ZERO
from streamfuse.calibration.tables import INFORMATIVE
from streamfuse.calibration.terms import drift
from streamfuse.calibration.terms.term import YEAR
from streamfuse.readings import Floats, Ints, Rows

_LATEST, _FEWEST = 64, 16  # bins of a link in which an offset is sought
_EXPLAINED = 0.25  # of the residual variance, at most, is left by an offset that is real
_EXCESS = 4  # times the noise variance that the residual variance must be for anything to be amiss
_RECOVERIES, _MOSTLY = 3, 0.75  # upward steps, and their share of all steps, that suggest dirt
_WANDERING = 2.0  # the wander's variance over that of one reading, past which it needs a cause
_SHOWN, _MUCH = 3.5, 0.4  # standard errors of a term that is tried, and its share of the residuals
_SETTLED = 128  # windows in the bins, from which the wander is known well enough to judge
_DRIFTED = 3  # times the error of one window's comparison, from which a drift matters


class Misfit(NamedTuple):
    """The likely setting, and the sensor that shows it."""

    setting: Literal["offset", "recovers", "covariates", "role", "slope", "delay", "response"]
    sensor: int
    size: float  # the offset on the fused scale, the recoveries, the delay, or an error's share
    other: int = 0  # the sensor that it is compared with


def misfits(refitted: Refitted) -> Iterator[Misfit]:
    """The likeliest cause only: a missing offset or dirt also makes the ratio wander."""
    model, calibration = refitted.model, refitted.calibration
    setup, found = model.setup, []
    for link, own in binning.by_link(calibration.bins).items():
        bins = calibration.bins.take(own[-_LATEST:])
        fewest = ENOUGH if link[1] == setup.standards else _FEWEST  # their levels lie far apart
        if link[0] == link[1] or len(bins) < fewest or setup.comparison.fits_zeros:
            continue
        if binning.usable(bins, setup, model.white).all() and _excess(bins, refitted) < 1:
            continue
        values = bins["value"] - setup.offsets[bins["sensor"]]
        noise = model.white(bins["sensor"], bins["value"]) / bins["weight"][:, None]
        side = int(setup.roles[link[1]] == "backup")
        later = [each.passed(bins["time"]) for each in calibration.boundaries]
        offset = _offset(bins, values[:, :: 1 - 2 * side], noise[:, :: 1 - 2 * side], later)
        if offset and not _is_drift(refitted, link):
            found.append(
                Misfit("offset", link[side], offset / float(np.exp(bins["gain"][-1, side])))
            )
    for sensor in (each for each in calibration.sensors if not setup.soils[each]):
        own_steps = (
            each for each in calibration.boundaries if each.kind == "step" and each.confirmed
        )
        sizes = [each.size * each.shares()[sensor] for each in own_steps if sensor in each.shares()]
        rises = sum(size > 0 for size in sizes)
        if rises >= max(_RECOVERIES, _MOSTLY * len(sizes)):
            found.append(Misfit("recovers" if setup.wears[sensor] else "role", sensor, rises))
    for sensor in model.fallible if len(model.comparisons.bins) >= 2 * _FEWEST else ():
        if (
            abs(1 - model.slopes[sensor]) < 0.5
            and (share := model.explained(sensor, 0)[0]) < INFORMATIVE
        ):
            found.append(Misfit("slope", sensor, share))
    yield from found or list(_candidates(refitted)) or _wandering(refitted)


def _candidates(refitted: Refitted) -> Iterator[Misfit]:
    """Tries terms that the model lacks on its residuals. One must explain much of what is left."""
    model, fit, setup = refitted.model, refitted.fit, refitted.model.setup
    bins, equations = model.comparisons.bins, fit.design.equations
    for (first, second), rows in model.comparisons.links.items():
        if not setup.reference[second] or len(rows) < _FEWEST:
            continue
        loadings, values = equations.loadings[ZERO, 2 * rows], bins["value"][rows, 0]
        columns = {"delay": -bins["rate"][rows] * model.steepness(first)}
        if not setup.bends:
            columns["response"] = (values - values.mean()) ** 2 + bins["spread"][rows, 0] ** 2
        for setting, column in columns.items():
            if shown := _tried(fit, rows, column * loadings):
                weight, share = shown
                size = weight * setup.window if setting == "delay" else share
                yield Misfit(setting, first, size, second)  # type: ignore[arg-type]
                break


def _tried(fit: Fit, rows: Ints, column: Floats) -> tuple[float, float] | None:
    """The weight of one more column in these rows, and its share of their residuals, if large."""
    precision, pulls = fit.precision[rows][:, rows], fit.alpha[rows]
    pull, information = float(column @ pulls), max(float(column @ precision @ column), 1e-300)
    if (explained := pull**2 / information) <= _SHOWN**2:
        return None
    share = explained / float(pulls @ np.linalg.solve(precision, pulls))
    return (pull / information, share) if share > _MUCH else None


def _is_drift(refitted: Refitted, link: tuple[int, int]) -> bool:
    """Whether a drift explains some samples as well as an offset, since the signal had a trend."""
    model, fit = refitted.model, refitted.fit
    if not (model.sampled and link[1] == model.standard and model.used.all()):
        return False
    rows = model.comparisons.links[link]
    return not _tried(fit, rows, fit.design.equations.loadings[ZERO, 2 * rows])


def drifts(refitted: Refitted) -> Iterator[tuple[int, int, float, float]]:
    """Sensors that should keep their ratio, and have notably not.

    Yields the two, the change in their comparison over the signal's size, and that size.
    """
    fit, model, setup = refitted.fit, refitted.model, refitted.model.setup
    if not (terms := [each for each in fit.all_terms if drift.is_drift(each)]):
        return
    bins, equations = model.comparisons.bins, fit.design.equations
    loadings = equations.loadings[:, : 2 * len(bins)]
    paths = (fit.fitted(terms)[:, : 2 * len(bins)] * loadings).sum(0).reshape(-1, 2).sum(1)
    for (first, second), own in model.comparisons.links.items():
        lone = (setup.wears & ~setup.twinned)[[first, second]].any()
        if lone or setup.groups[first] == setup.groups[second]:
            continue
        level = float(np.sqrt(np.mean(loadings[GAIN, 2 * own] ** 2))) or 1
        single = (fit.background.own[own] * bins["windows"][own])[-_FEWEST:]
        if (
            abs(change := float(paths[own[-1]] - paths[own[0]]))
            > _DRIFTED * np.median(single) ** 0.5
        ):
            yield first, second, change / level, level


def idle_covariates(refitted: Refitted) -> Iterator[tuple[str, int, int]]:
    """Those that can show no effect of their own: why, which, and for a copy its original."""
    calibration, bins = refitted.calibration, refitted.model.comparisons.bins
    if not (count := refitted.model.setup.covariates) or len(bins) < 2 * _FEWEST:
        return
    values = refitted.fit.design.equations.points.inputs[: 2 * len(bins) : 2, 1:]
    values = values - values.mean(0)
    values /= np.maximum(np.linalg.norm(values, axis=0), 1e-100)
    alike = np.abs(values.T @ values) > 1 - 1e-6
    for index, moments in enumerate(calibration.covariates[:count]):
        if moments.offered < 2 * _FEWEST:  # it has only just been added to the configuration
            continue
        if not moments.varies:
            yield "constant" if moments.count else "missing", index, index
        elif alike[index, :index].any() and len(np.unique(values[:, index])) >= _FEWEST:
            yield "copy", index, int(alike[index].argmax())


def _offset(bins: Rows, values: Floats, noise: Floats, later: list[Floats]) -> float:
    """The first side's offset, if lines fit far better than proportions do, whichever is on which.

    Noise in a regressor makes an offset too, but one whose sign turns when the sides are swapped.
    The proportion may change with time, and at each boundary: `later` marks the bins after it.
    """
    time = (bins["time"] - bins["time"].mean()) / (np.ptp(bins["time"]) or 1)
    changes = np.column_stack((np.ones(len(time)), time, *filter(np.ptp, later)))
    offsets = []
    for side in range(2):
        target, other = values[:, side], values[:, 1 - side]
        scale = float(np.abs(other).max()) or 1
        columns = np.column_stack((other[:, None] / scale * changes, np.ones(len(time))))
        fits = [np.linalg.lstsq(some, target)[0] for some in (columns[:, :-1], columns)]
        before, after = (np.mean(np.square(target - columns[:, : len(w)] @ w)) for w in fits)
        expected = np.mean(noise[:, side] + (fits[0][0] / scale) ** 2 * noise[:, 1 - side])
        if after >= _EXPLAINED * before or before < _EXCESS * expected:
            return 0.0
        offsets.append(float(fits[1][-1]))
    return offsets[0] if offsets[0] * offsets[1] < 0 else 0.0


def _excess(bins: Rows, refitted: Refitted) -> float:
    """The usual variance of one window's wander, over that of the noise and the rounding."""
    sensors = refitted.calibration.sensors
    rounding = np.array([sensors[each].digit for each in bins["sensor"][0].tolist()]) ** 2 / 6
    noise = refitted.model.white(bins["sensor"], bins["value"]) + rounding
    noise /= np.square(binning.factors(bins))
    wander = wander_in(bins, refitted.calibration) * np.sqrt(bins["windows"])[:, None]
    # Weather that changes smoothly is fitted as a fast walk, so five windows of that count too.
    years, link = 5 * refitted.model.setup.window / YEAR, set(bins["sensor"][0].tolist())
    squares = np.square(binning.lines(bins).signal(bins["value"])[:, 0])
    for term in refitted.fit.background.terms:
        if term.name.startswith("walk") and link & set(term.sensors):
            variance = years * size_of(term, refitted.fit.sizes) ** 2
            wander[:, 0] += variance * (squares if term.moves == GAIN else 1)
    return float(np.median(wander.sum(1) / noise.sum(1)))


def _wandering(refitted: Refitted) -> Iterator[Misfit]:
    bins, sensors = refitted.model.comparisons.bins, refitted.calibration.sensors
    if bins["windows"].sum() < _SETTLED or refitted.model.setup.covariates:
        return
    links, reference = refitted.model.comparisons.links, refitted.model.setup.reference
    ratios = {
        link: _excess(bins.take(own), refitted) for link, own in links.items() if link[0] != link[1]
    }
    if ratios and ratios[link := max(ratios, key=ratios.__getitem__)] > _WANDERING:
        sensor = max(link, key=lambda n: (not reference[n], sensors[n].wander))
        yield Misfit("covariates", sensor, ratios[link] ** 0.5)
