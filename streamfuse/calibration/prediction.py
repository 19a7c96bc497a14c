"""Tabulates each sensor's posterior over time: equations (8.1) and (8.2)."""

from collections.abc import Mapping
from itertools import takewhile

import numpy as np

from streamfuse.calibration import robust
from streamfuse.calibration.comparisons import Points
from streamfuse.calibration.curve import Curve
from streamfuse.calibration.evidence import Selection
from streamfuse.calibration.fit import DOUBTED, Fit
from streamfuse.calibration.grid import GRID, PAIRED
from streamfuse.calibration.history import SensorHistory
from streamfuse.calibration.trajectory import Trajectory
from streamfuse.readings import Floats, Ints

_AHEAD = 1.6 ** np.arange(2, 28)  # windows after the refit: errors grow smoothly between these
_KNOTS = 12, 512  # before it, at most, live and in hindsight
_NOTHING = 1e-11  # a smaller correction is none, so that a healthy sensor is left exactly alone
_RECENT = 0.2  # the last share of the record, over which present rates are taken
_RATE_CHANGE = 0.25  # the share by which the rate of wear may change over one more lifetime


def extrapolation_variance(table: Floats) -> Floats:
    """On the grid. Past the last bin the rate of wear may change, also where it had died down."""
    beyond = np.maximum(GRID - 1, 0)
    recent = abs(table[PAIRED] - np.interp(1 - _RECENT, GRID, table)) / _RECENT
    rate = recent + _RATE_CHANGE * abs(table[PAIRED])
    return np.asarray((_RATE_CHANGE * rate * beyond * np.minimum(beyond, 1)) ** 2)


class Predictor:
    """The posterior of one refit, with the constrained curves in the place of the free ones."""

    def __init__(self, fit: Fit, selection: Selection, curves: Mapping[int, Curve]) -> None:
        self._fit, self._selection, self._curves = fit, selection, curves
        comparisons, design, gaussian = fit.model.comparisons, fit.design, fit.gaussian
        size, mean = design.curves.size, selection.weights.mean
        # What the constraints took from the curves goes to the other terms, where they can take it.
        taken = design.matrix[:, :size] @ mean[:size]
        for main, family in design.curves.families.items():
            for side, points in enumerate(comparisons.sides):
                wear = curves[main].at(points.age * family.members[points.sensor])
                taken -= comparisons.on_gain[:, side] * wear
        self._residual = gaussian.whitened @ np.append(-mean, 1)
        self._free = self._residual.copy()
        self._residual += (moved := gaussian.errors.whiten(taken))
        shift = gaussian.given_first(size, design.root(selection.priors), moved)
        self._residual -= gaussian.whitened[:, :-1] @ shift
        self.weights = mean + shift
        self._walks = fit.model.processes.at_bins(fit.variances, gaussian.alpha_for(mean), ["walk"])

    def trajectory(self, sensor: int, since: int, now: int, *, hindsight: bool) -> Trajectory:
        """From `since` on."""
        fit, model = self._fit, self._fit.model
        setup, history = model.setup, model.calibration.sensors[sensor]
        past = self._past(
            sensor, max(since, history.times[0] - setup.window), now, _KNOTS[hindsight]
        )
        ahead = (_AHEAD * setup.window).clip(max=2**60).astype(np.int64)
        rate = _rate(history, now, setup.window) if setup.wears[sensor] else 0.0
        exposure = history.exposure_at(past)
        times = np.concatenate((past, now + ahead))
        exposures = np.concatenate((exposure, exposure[-1] + rate * ahead))
        for each in fit.boundaries:  # the log is too coarse to show where an age begins anew
            if each.sensor == sensor and each.origin:
                exposures = np.where(
                    times < each.time, exposures, np.maximum(exposures, each.origin)
                )
        ages = model.calibration.age(sensor, times, exposures) * setup.wears[sensor]
        sensors, covariates = np.full(len(times), sensor), np.zeros((len(times), setup.covariates))
        points = Points(
            sensors, times, exposures, ages, model.calibration.renewed(sensors, times), covariates
        )

        means, roots, variances = self._gain_and_zero(points)
        for column in fit.design.coefficients.get(sensor, []):
            means.append(np.full(len(times), self.weights[column]))
            roots.append(
                np.tile(np.append(self._selection.weights.root[column], [0, 0]), (len(times), 1))
            )
        covariances = np.einsum("akw,bkw->abk", roots, roots)
        covariances[: len(variances), : len(variances)] += variances
        covariances[0, 0] += self._unsettled(points)
        return Trajectory(
            time=now,
            exposure=float(exposures[len(past) - 1]),
            rate=rate,
            knots=(times - now).astype(float),
            means=np.array(means) * (np.abs(means) > _NOTHING),
            covariances=covariances,
            has_zero=setup.settings.offset,
        )

    def _gain_and_zero(self, points: Points) -> tuple[list[Floats], list[Floats], Floats]:
        """Their means, a root of their covariance from the weights, and the rest of it."""
        fit, (free, root) = self._fit, self._selection.weights
        model, gaussian, size = fit.model, fit.gaussian, fit.design.curves.size
        means, roots, crosses, priors = [], [], [], []
        for on_zero, columns in enumerate(fit.design.at(points)[: 1 + model.setup.settings.offset]):
            cross, prior = model.processes.at(fit.variances, points, on_zero=bool(on_zero))
            mean, rest = columns[:, size:] @ np.append(self.weights[size:], 1), columns[:, :-1]
            unconstrained = columns @ np.append(free, 1)
            if moves := np.count_nonzero(cross):
                cross = gaussian.errors.whiten(cross)
                mean = mean + self._residual @ cross
                rest = rest - cross.T @ gaussian.whitened[:, :-1]
                unconstrained += self._free @ cross
            curve = self._curves.get(int(model.setup.groups[points.sensor[0]]))
            wear = curve.at(points.age) if curve and not on_zero else 0
            means.append(mean + self._reverted(points, on_zero))
            # Where the constraints or a rigid model overrule the data, that is error too.
            overruled = mean + wear - unconstrained
            # If all the sensors may drift, what is put down to this one may all be the others'.
            adrift = moves and model.setup.drifts[model.comparisons.compared].all()
            guessed = self._residual @ cross if adrift and not model.setup.wears.any() else 0 * mean
            roots.append(np.column_stack((rest @ root, overruled, guessed)))
            crosses.append(cross)
            priors.append(prior)
        left = np.eye(len(priors))[:, :, None] * priors
        if np.count_nonzero(left):
            left -= np.einsum("ank,bnk->abk", crosses, crosses)
        return means, roots, self._selection.reduced_chi2 * left

    def _reverted(self, points: Points, on_zero: int) -> Floats:
        """From the walk at the reference's last reading to its mean over as long before: (8.6).

        Real drift partly comes back, so the end of a visit is no guide to the weeks after it.
        """
        setup, bins = self._fit.model.setup, self._fit.model.comparisons.bins
        checked, shifts = self._fit.model.comparisons.checked, []
        if (
            setup.reference[points.sensor[0]]
            or setup.settings.recovers
            or not self._walks[on_zero].any()
        ):
            return np.zeros(len(points.time))
        factors = np.exp(on_zero * bins["gain"].astype(float))
        for sensor in np.unique(bins["sensor"][checked, 0]).tolist():
            own = np.flatnonzero(checked & (bins["sensor"][:, 0] == sensor))[::-1]
            path, weights = self._walks[on_zero][own, 0] / factors[own, 0], bins["windows"][own]
            last, back = bins["time"][checked].max(), bins["time"][own[0]] - bins["time"][own]
            since = np.maximum(back.searchsorted(points.time - last, "right") - 1, 0)
            shifts.append((np.cumsum((path - path[0]) * weights) / np.cumsum(weights))[since])
        own_factors = factors[bins["sensor"] == points.sensor[0]]
        return np.asarray(
            np.mean(shifts, axis=0) * own_factors[-1]
            if shifts and len(own_factors)
            else np.zeros(len(points.time))
        )

    def _unsettled(self, points: Points) -> Floats:
        """The variance of the log gain from what the linear model leaves out."""
        fit, sensor = self._fit, int(points.sensor[0])
        model, variance = fit.model, np.zeros(len(points.time))
        if model.setup.reference[sensor]:
            return variance
        variance += model.calibration.folded_variance
        if curve := self._curves.get(int(model.setup.groups[sensor])):
            variance += np.interp(
                points.age / curve.span, GRID, extrapolation_variance(curve.table)
            )
        for each in fit.boundaries:
            share = each.passed(points.time)
            variance += share * (1 - share) * (each.size * each.shares().get(sensor, 0)) ** 2
        # The latest bins may be outliers, or else the beginning of a step.
        comparisons, rate = model.comparisons, fit.outlier_rate
        for own in (own for link, own in comparisons.links.items() if sensor in link):
            if run := len(list(takewhile(DOUBTED.__gt__, fit.trust[own][::-1].tolist()))):
                rows = own[-run:]
                off = np.median(fit.left_out[0][rows]) / (
                    np.abs(comparisons.on_gain[own, 0]).mean() or 1
                )
                if abs(off) < robust.GROSS / 2:
                    chance = robust.STEP_RATE / (robust.STEP_RATE + rate**run)
                    before = comparisons.bins["time"][own[max(len(own) - run - 1, 0)]]
                    variance += chance * off**2 * (points.time > before)
        return variance

    def _past(self, sensor: int, since: int, now: int, most: int) -> Ints:
        """Knots at some of the sensor's bins, and about each of its boundaries."""
        comparisons = self._fit.model.comparisons
        times = comparisons.bins["time"][(comparisons.sensors == sensor).any(1)]
        times = times[times > since]
        if len(times) > most:
            times = times[np.arange(most) * (len(times) - 1) // (most - 1)]
        edges = [
            time
            for each in self._fit.boundaries
            if sensor in each.shares() and each.time > since
            for time in (*each.edges(), (each.start + each.time) // 2, each.moment)
        ]
        even = [since + (now - since) * index // (most // 4 - 1) for index in range(most // 4)]
        return np.array(sorted({min(time, now) for time in (*times.tolist(), *edges, *even)}))


def _rate(history: SensorHistory, now: int, window: int) -> float:
    """Of exposure lately, or over the whole log if there has been none lately."""
    first, last = history.times[0], history.exposures[-1]
    for start in (now - int(_RECENT * (now - first)), first):
        if now > start and (gained := last - float(history.exposure_at(np.array([start]))[0])) > 0:
            return gained / (now - start)
    return max(last, 1.0) / max(now - first, window)
