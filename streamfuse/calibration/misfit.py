"""Looks for disagreement that the settings cannot explain, and for the setting that would."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from streamfuse.calibration import bins as binning
from streamfuse.calibration import terms
from streamfuse.calibration.comparisons import SIGNS
from streamfuse.calibration.refit import Refitted
from streamfuse.readings import Floats, Rows

_LATEST, _FEWEST = 64, 16  # bins of a link in which an offset is sought
_EXPLAINED = 0.25  # of the residual variance, at most, is left by an offset that is real
_EXCESS = 4  # times the noise variance that the residual variance must be for anything to be amiss
_RECOVERIES, _MOSTLY = 3, 0.75  # upward steps, and their share of all steps, that suggest dirt
_WANDERING = 2.0  # the wander's variance over that of one reading, past which it needs a cause
_WALKED = 24 / 6  # a unit walk's variance about its mean over 24 windows
_SETTLED = 128  # windows in the bins, from which the wander is known well enough to judge
_DRIFTED = 3  # times the error of one window's comparison, from which a drift matters


class Misfit(NamedTuple):
    """The likely setting, and the sensor that shows it."""

    setting: Literal["offset", "recovers", "covariates", "role"]
    sensor: int
    size: float  # the offset on the fused scale, the recoveries, or the wander over the noise


def misfits(refitted: Refitted) -> Iterator[Misfit]:
    """The likeliest cause only: a missing offset or dirt also makes the ratio wander."""
    model, calibration = refitted.fit.model, refitted.calibration
    setup, found = model.setup, []
    for link, own in binning.by_link(calibration.bins).items():
        bins = calibration.bins.take(own[-_LATEST:])
        if link[0] == link[1] or len(bins) < _FEWEST or setup.settings.offset:
            continue
        unusable = not binning.usable(bins, setup, model.white).all()
        if not unusable and not calibration.variances.moving:
            continue
        values = bins["value"] - setup.offsets[bins["sensor"]]
        noise = model.white(bins["sensor"], bins["value"]) / bins["weight"][:, None]
        side = int(setup.roles[link[1]] == "backup")
        later = [each.passed(bins["time"]) for each in calibration.boundaries]
        if offset := _offset(bins, values[:, :: 1 - 2 * side], noise[:, :: 1 - 2 * side], later):
            found.append(
                Misfit("offset", link[side], offset / float(np.exp(bins["gain"][-1, side])))
            )
    for sensor in calibration.sensors if not setup.settings.recovers else ():
        own_steps = (
            each for each in calibration.boundaries if each.kind == "step" and each.confirmed
        )
        sizes = [each.size * each.shares()[sensor] for each in own_steps if sensor in each.shares()]
        rises = sum(size > 0 for size in sizes)
        if rises >= max(_RECOVERIES, _MOSTLY * len(sizes)):
            found.append(Misfit("recovers" if setup.wears[sensor] else "role", sensor, rises))
    yield from found or _wandering(refitted)


def drifts(refitted: Refitted) -> Iterator[tuple[int, int, float, float]]:
    """Sensors that should keep their ratio, and have notably not.

    Yields the two, the change in their comparison over the signal's size, and that size.
    """
    fit, model = refitted.fit, refitted.fit.model
    if not fit.variances.moving:
        return
    comparisons, setup = model.comparisons, model.setup
    gains, zeros = model.processes.at_bins(fit.variances, fit.gaussian.alpha_for(refitted.weights))
    for (first, second), own in comparisons.links.items():
        lone = (setup.wears & ~setup.twinned)[[first, second]].any()
        if lone or setup.groups[first] == setup.groups[second]:
            continue
        level = float(np.sqrt(np.mean(comparisons.on_gain[own, 0] ** 2))) or 1
        paths = gains[own] @ SIGNS + (zeros * comparisons.on_zero)[own].sum(1) / level
        single = (fit.own_variance * comparisons.bins["windows"])[own[-_FEWEST:]]
        if abs(change := float(paths[-1] - paths[0])) * level > _DRIFTED * np.median(single) ** 0.5:
            yield first, second, change, level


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


def _wandering(refitted: Refitted) -> Iterator[Misfit]:
    model, variances = refitted.fit.model, refitted.fit.variances
    bins = model.comparisons.bins
    if not variances.moving or bins["windows"].sum() < _SETTLED:
        return
    wander = terms.wander_in(bins, variances, model.setup)
    for sensor in np.unique(bins["sensor"]).tolist():  # a fast walk is no drift, but the weather
        size = variances.terms.get(terms.Term("walk", False, sensor).name, 0.0)
        wander += (
            _WALKED * size * np.square(bins["value"] - bins["zero"]) * (bins["sensor"] == sensor)
        )
    noise = model.white(bins["sensor"], bins["value"])
    ratios = {
        link[int(wander[own].sum(0).argmax())]: np.median(wander[own].sum(1) / noise[own].sum(1))
        for link, own in model.comparisons.links.items()
    }
    for sensor, ratio in sorted(ratios.items()):
        if ratio > _WANDERING:
            yield Misfit("covariates", sensor, float(ratio) ** 0.5)
