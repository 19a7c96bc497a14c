"""Applies a unit's curves and gains, and keeps them up to date.

They change only when a block closes, and each change is a new, published version.
"""

import numpy as np

from streamfuse.calibration.family import Family
from streamfuse.calibration.monotone import FitError
from streamfuse.calibration.refit import Partner, refit
from streamfuse.calibration.scales import levels_of
from streamfuse.engine.context import Context
from streamfuse.engine.curve_rows import curve_rows
from streamfuse.engine.state import Learnt
from streamfuse.fusion.observations import SensorMeans
from streamfuse.readings import Floats, Ints, Rows
from streamfuse.results import Refit

# With no curve, wear could be anything: its error grows to this share over this many windows.
# The size is that of heavy wear, and the time a short life in windows that suit the sensor.
_UNKNOWN, _UNKNOWN_AFTER = 0.2, 2_000


class Corrector:
    """The calibration of one unit."""

    def __init__(self, context: Context, learnt: Learnt) -> None:
        self._context, self._learnt = context, learnt
        self._state = learnt.calibration
        for main in context.partners:
            self._state.families.setdefault(main, Family())
        self._refresh()

    def factors(self, sensors: Ints, exposures: Floats) -> Floats:
        """Gain times sensitivity: what each raw value is divided by, in equation (1.3)."""
        logs: Floats = self._log_gains[sensors]
        for main, family in self._state.families.items():
            if family.curve:
                logs += family.curve.at(exposures) * (self._context.groups[sensors] == main)
        return np.exp(logs)

    def correct(self, rows: Rows) -> SensorMeans:
        """Summaries as the current calibration corrects them, with the error of (10.1)."""
        factors = self.factors(rows["sensor"], rows["exposure"])
        relative_std = np.hypot(self._curve_std(rows), self._scale_stds[rows["sensor"]])
        return SensorMeans(rows, rows["mean"] / factors, factors**-2, relative_std)

    def aligned(self, sensors: Ints) -> Ints:
        """Where these sensors have a known scale, or else where they share the first one's."""
        groups = self._context.groups[sensors]
        known = np.flatnonzero(np.isin(groups, self._state.scales.seen))
        if len(known) or not len(groups):
            return known
        mains = [main for main in self._context.partners if main in groups]
        return np.flatnonzero(groups == (mains or groups)[0])

    def refit(self, main: int, time: int) -> bool:
        """Fit a family's curve anew. On failure the last good one stays."""
        context, family = self._context, self._state.families[main]
        partners = []
        for sensor, history in family.histories.items():
            twin = context.sensors[sensor].role == "backup"
            stated = context.log_gain(sensor)
            if stated is not None and not twin:
                stated -= context.log_gain(main) or 0
            partners.append(Partner(history.bins, history.noise, twin, stated))
        try:
            with context.timer("refit"):
                curve = refit(partners, context.instrument.degradation, family.curve)
        except FitError as error:
            context.event("refit_failed", time, main, f"the last good curve stays in use: {error}")
            family.refitted(None)
            return False
        family.refitted(curve)
        self._refresh()
        return True

    def compare(self, rows: Rows, taken: int, time: int) -> bool:
        """Learn scales from the rows after the window `taken`. True if a group is new."""
        context, scales = self._context, self._state.scales
        groups = context.groups[rows["sensor"]]
        new = [group for group in dict.fromkeys(groups.tolist()) if group not in scales.seen]
        scales.seen += new
        if len(scales.seen) > 1:
            hyperparameters, sensor_means = self._learnt.hyperparameters, self.correct(rows)
            own = np.exp(np.array([scales.logs.get(group, 0) for group in groups.tolist()]))
            variances = own**2 / hyperparameters.observations(sensor_means).weights
            levels = levels_of(
                rows["window"], groups, sensor_means.means * own, variances, self._curve_std(rows)
            )
            increment_variance = hyperparameters.process_variance / max(
                hyperparameters.mean**2 + hyperparameters.variance, 1e-200
            )
            for one, other, step in scales.compare(
                levels, taken, increment_variance, self._given_scales()
            ):
                if not {one, other} & context.partners.keys():  # a refit moves a family's level
                    context.ratio_step(time, one, other, step)
        return bool(new)

    def align(self, time: int) -> None:
        """Solve for the scales. If the group that sets the scale has changed, all else follows."""
        scales, given = self._state.scales, self._given_scales()
        former = [group for group, std in scales.stds.items() if not std]
        before = dict(scales.logs)
        scales.solve(given)
        self._refresh()
        if former and (change := before[former[0]] - scales.logs[former[0]]):
            self._learnt.hyperparameters.rescale(np.exp(change))
            self._learnt.fuser.rescale(np.exp(change))
            message = f"it now sets the scale: estimates change by {np.expm1(change):+.3%}"
            if self._context.pass_ == "live":
                self._context.event("scale_changed", time, next(iter(given)), message)

    def publish(self, time: int) -> None:
        """Make the current calibration a new version."""
        self._state.version += 1
        self._state.time = time
        if self._context.pass_ == "live":
            self._context.results.curves += self.curve_rows()

    def curve_rows(self) -> list[Refit]:
        """The current version, as it is published."""
        return curve_rows(self._context, self._learnt, np.exp(self._log_gains))

    def _curve_std(self, rows: Rows) -> Floats:
        """The standard error of each row's log correction, on its own group's scale."""
        sensors, relative_std = rows["sensor"], np.zeros(len(rows))
        for sensor, main in enumerate(self._context.groups.tolist()):
            if (family := self._state.families.get(main)) is None:
                continue
            own = sensors == sensor
            if family.curve:
                relative_std[own] = family.curve.std(rows["exposure"][own], family.row(sensor))
            else:
                relative_std[own] = self._unknown_wear(sensor)
            if family.steps:  # either sensor may have stepped, and the curve takes it for wear
                relative_std[own] = np.hypot(relative_std[own], family.stepped(rows["window"][own]))
        return relative_std

    def _unknown_wear(self, sensor: int) -> float:
        """With no curve, any of the change seen so far may be wear, and more as time passes."""
        hyperparameters = self._learnt.hyperparameters
        if self._context.sensors[sensor].starting_exposure:
            return _UNKNOWN
        changed = 2 * hyperparameters.variance**0.5 / max(abs(hyperparameters.mean), 1e-200)
        return float(min(max(changed, _UNKNOWN * self._learnt.windows / _UNKNOWN_AFTER), _UNKNOWN))

    def _given_scales(self) -> dict[int, float]:
        """The groups whose log scale is given: the first main, stated ones, or else the first."""
        context, seen = self._context, self._state.scales.seen
        main = next(iter(context.partners), None)
        given = {main: 0.0} if main is not None and main in seen else {}
        given |= {group: log for group in seen if (log := context.log_gain(group)) is not None}
        return given or {seen[0]: 0.0}

    def _refresh(self) -> None:
        context, scales = self._context, self._state.scales
        logs, stds = [], []
        for sensor, group in enumerate(context.groups.tolist()):
            log = scales.logs.get(group, context.log_gain(group) or 0.0)
            if group != sensor:
                stated = context.log_gain(sensor)
                log += self._state.families[group].log_gain(sensor) if stated is None else stated
            logs.append(log)
            stds.append(scales.stds.get(group, 0.0))
        self._log_gains, self._scale_stds = np.array(logs), np.array(stds)
