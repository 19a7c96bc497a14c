"""Turns an instrument's settings into a kind of comparison and a list of terms.

No other module of the calibration reads `offset` or `recovers`. To add a term, write its file in
`terms/`, and yield it from `Model._terms`.
"""

import math
from collections.abc import Iterator
from statistics import median

import numpy as np

from streamfuse.calibration.comparisons.difference import Difference
from streamfuse.calibration.comparisons.linearised import Linearised
from streamfuse.calibration.comparisons.ratio import Ratio
from streamfuse.calibration.inference.design import Design, among
from streamfuse.calibration.record import bins as binning
from streamfuse.calibration.record.history import Calibration
from streamfuse.calibration.record.periods import Boundary
from streamfuse.calibration.record.points import began
from streamfuse.calibration.response import GAIN, ZERO, Line, Pivot, effects_of
from streamfuse.calibration.setup import Setup, White
from streamfuse.calibration.terms import (
    covariates,
    creep,
    dirt,
    drift,
    past,
    rounding,
    scale,
    service,
    step,
    wander,
    wear,
)
from streamfuse.calibration.terms.term import YEAR, Term, Units
from streamfuse.config.instrument import Instrument
from streamfuse.readings import Floats, Ints, Rows

ENOUGH = 6  # bins of twins, before which their curve is not fitted
_WIDEST = 0.25  # unit of the gain: however much a signal varies, gains do not drift more for it


def setup_of(
    instrument: Instrument, roles: tuple[str, ...], groups: Ints, gains: Floats, offsets: Floats
) -> Setup:
    """Arrays are by sensor. `gains` and `offsets` are NaN where they are not stated."""
    settings = instrument.degradation
    return Setup(
        roles=roles,
        groups=groups,
        log_gains=np.log(gains),
        stated_offsets=offsets,
        settings=settings,
        covariates=len(instrument.covariates),
        window=instrument.window,
        comparison=Difference() if settings.offset else Ratio(),
        soils=np.isin(roles, ("main", "backup")) & settings.recovers,
    )


class Model:
    """A unit's equations about one point of linearisation, and the terms that explain them."""

    def __init__(
        self,
        calibration: Calibration,
        setup: Setup,
        white: White,
        about: tuple[Rows, Floats] | None = None,
        earlier: Design | None = None,
    ) -> None:
        """`about` has the usable bins and the slopes. By default they are the last refit's."""
        self.calibration, self.setup, self.white = calibration, setup, white
        self.effects = (GAIN, ZERO) if setup.settings.offset else (GAIN,)
        self.fallible = [each for each in calibration.sensors if not setup.reference[each]]
        self.standard = calibration.standard(setup)
        # Whether the last refit had another standard, so that what it learnt of sizes is void.
        self.rescaled = calibration.fitted_standard not in (None, self.standard)
        self.checked = bool(setup.reference[self.standard])
        # Two sensors alone cannot show whose an error is.
        self.tellable = self.checked or sum(h.compared for h in calibration.sensors.values()) > 2
        self.nominal = self._nominal()
        bins, slopes = about or self._first_guess()
        self.pivots = self._pivots(bins, slopes)
        self.comparisons = Linearised(bins, calibration, setup, white, self.pivots)
        self.design = Design(self.comparisons.equations, earlier)
        self._noises = {each: self._noise(each) for each in calibration.sensors}
        self._units = {each: self._units_of(each) for each in calibration.sensors}
        self.families = [] if setup.settings.recovers else list(self._families())
        self.terms = list(self._terms())

    def about(self, bins: Rows, slopes: Floats) -> "Model":
        """The same model, linearised about another response."""
        return Model(self.calibration, self.setup, self.white, (bins, slopes), self.design)

    def step_terms(self, boundaries: list[Boundary]) -> list[Term]:
        """These and the wear curves are not in `terms`, since a refit tries several of each."""
        steps = (each for each in boundaries if each.kind == "step")
        return [step.term(b, boundaries, self.effects, self.units(b.sensor)) for b in steps]

    def units(self, *sensors: int) -> Units:
        """What the priors of these sensors' terms are stated in."""
        if len(sensors) == 1:
            return self._units[sensors[0]]
        return Units(*(median(each) for each in zip(*map(self._units.get, sensors), strict=True)))

    def _terms(self) -> Iterator[Term]:
        setup, calibration, units, effects = self.setup, self.calibration, self.units, self.effects
        yield from self._scales()
        stds = [each.std for each in calibration.covariates[: setup.covariates]]
        for sensor in self.fallible:
            yield from covariates.terms(sensor, stds, units(sensor))
            yield from service.terms(sensor, calibration.boundaries, effects, units(sensor))
        for sensor, history in calibration.sensors.items():
            factor = math.exp(-self.pivots.slope[sensor])
            yield from rounding.terms(sensor, factor * history.digit, factor * self._noises[sensor])
        if calibration.past:
            yield from past.terms(calibration.past, effects)

        compared = [each for each in self.fallible if calibration.sensors[each].compared]
        for main in setup.mains:
            if family := self._members(main, compared):
                yearly = calibration.sensors[family[0]].exposure_in(YEAR, setup.window)
                if setup.settings.recovers:
                    yield from dirt.terms(family, yearly, units(*family))
                if setup.settings.offset and setup.twinned[main]:
                    yield from creep.terms(family, yearly, units(*family))

        if compared:
            yield from self._wanders(tuple(compared))
        if drifting := tuple(each for each in compared if setup.drifts[each]):
            yield from self._drifts(drifting)

    def _wanders(self, sensors: tuple[int, ...]) -> Iterator[Term]:
        times, window = self.comparisons.bins["time"], self.setup.window
        memories = wander.memories(window, np.ptp(times) / window if len(times) else 0)
        apart = [(each,) for each in sensors] if self.tellable else [sensors]
        groups: list[tuple[tuple[int, ...], bool]] = [(group, False) for group in apart]
        if self.checked and len(sensors) > 1:  # sensors that stand together also err together
            groups.append((sensors, True))
        for group, shared in groups:
            units = self.units(*group)
            # Where the signal hardly varies, wander of the zero is the same as wander of the gain.
            effects = (GAIN, ZERO) if units.gain > _WIDEST / 2 else self.effects[-1:]
            yield from wander.terms(group, effects, units, memories, shared=shared)

    def _drifts(self, sensors: tuple[int, ...]) -> Iterator[Term]:
        units, start, effects = self.units(*sensors), began(self.calibration), self.effects
        wanders = [np.reshape(self.calibration.sensors[each].wander, (2, 2)) for each in sensors]
        own, together = np.sqrt(np.median(wanders, 0) @ [units.zero**-2, units.gain**-2]).clip(0, 1)
        yield from drift.terms(sensors, effects, units, start, own)
        if len(sensors) > 1 and self.checked:
            yield from drift.in_common(
                sensors, effects, units, start, together, self.calibration.sizes
            )
        for sensor in sensors if len(sensors) > 1 and self.tellable else ():
            yield from drift.beyond_peers(sensor, effects, units, start)

    def _scales(self) -> Iterator[Term]:
        setup, sensors = self.setup, self.calibration.sensors
        sizes = [each.readings.size / math.exp(self.nominal[n]) for n, each in sensors.items()]
        for group in dict.fromkeys(setup.groups[list(sensors)].tolist()):
            members, error = self._members(group, list(sensors)), None
            stated = not math.isnan(setup.log_gains[group])
            if setup.reference[group] or stated or group == self.standard:
                error = 0.0
            elif not any(sensors[each].compared for each in members):
                error = scale.UNKNOWN
            yield from scale.slope(group, members, self.nominal[group], error=error)
            for backup in (each for each in members if each != group):
                centre = self.nominal[backup] - self.nominal[group]
                yield from scale.slope(backup, (backup,), centre, error=0.0)
        for sensor in filter(self._has_zero, self.fallible):
            if sensor != self.standard:
                yield from scale.zero(sensor, max(sizes))
        if setup.references and not self.checked:
            level = max(sizes) * self._has_zero(self.standard)
            stated = not math.isnan(setup.log_gains[self.standard])
            yield from scale.unchecked(tuple(self.fallible), level, stated=stated)

    def _families(self) -> Iterator[wear.Family]:
        setup, calibration, points = self.setup, self.calibration, self.design.equations.points
        links = self.comparisons.bins["sensor"]
        for main in setup.mains:
            # A main that has no curve of its own is no measure of another's wear.
            own = setup.groups[links] == main
            rows = own.any(1) & binning.between_sensors(self.comparisons.bins)
            rows &= (own | (setup.twinned | ~setup.wears)[links]).all(1)
            if rows.sum() < (ENOUGH if own[rows].all() else 1) and main not in calibration.curves:
                continue
            members = self._members(main, list(calibration.sensors))
            unequal = tuple(n for n in members if n != main and math.isnan(setup.log_gains[n]))
            span = float(points.age[among(points.sensor, members)].max(initial=0)) or 1.0
            years = span / calibration.sensors[members[0]].exposure_in(YEAR, setup.window)
            typical = None if setup.twinned[main] else wear.typical(years, self.units(*members))
            rise = setup.settings.monotone_after / span
            yield wear.Family(main, members, unequal, span, rise, typical)

    def _members(self, group: int, sensors: list[int]) -> tuple[int, ...]:
        """A main before its backups."""
        members = (each for each in sensors if self.setup.groups[each] == group)
        return tuple(sorted(members, key=lambda each: each != group))

    def _has_zero(self, sensor: int) -> bool:
        unstated = math.isnan(self.setup.stated_offsets[sensor])
        return self.setup.settings.offset and unstated and not self.setup.reference[sensor]

    def _nominal(self) -> Floats:
        """By sensor, the log slope to be expected. It is chosen once for each standard."""
        setup, sensors, found = self.setup, self.calibration.sensors, self.setup.stated_gains.copy()
        usual = {setup.groups.item(n): each for n, each in reversed(sensors.items())}
        standard = usual[setup.groups.item(self.standard)].readings
        for group, history in usual.items():
            if group == self.standard or setup.reference[group] or found[group]:
                continue
            nominal = None if self.rescaled else history.nominal
            if nominal is None:
                ratios = [(history.readings.size, standard.size)]
                if self._has_zero(group):
                    ratios.append((history.readings.variance**0.5, standard.variance**0.5))
                nominal = scale.nominal(ratios, found[self.standard])
            found[setup.groups == group] += nominal
        return found

    def _pivots(self, bins: Rows, slopes: Floats) -> Pivot:
        """A line whose offset is known turns about that."""
        pivots = Pivot(self.setup.offsets.copy(), 0 * slopes, slopes, 0 * slopes)
        for sensor in filter(self._has_zero, self.fallible):
            pivots.reading[sensor] = self.calibration.sensors[sensor].readings.centre
            pivots.signal[sensor] = pivots.reading[sensor] / math.exp(self.nominal[sensor])
            if len(offsets := bins["zero"][bins["sensor"] == sensor].astype(float)):
                usual = Line(slopes[sensor], offsets.mean())
                pivots.zero[sensor] = effects_of(usual, pivots.of(sensor))[ZERO]
        return pivots

    def _first_guess(self) -> tuple[Rows, Floats]:
        bins, slopes = self.calibration.bins, self.nominal.copy()
        bins = bins.compress(binning.usable(bins, self.setup, self.white))
        for sensor, history in self.calibration.sensors.items():
            if history.slope is None:
                own = bins["sensor"] == sensor
                bins["gain"][own], bins["zero"][own] = slopes[sensor], self.setup.offsets[sensor]
            else:
                slopes[sensor] = history.slope
        if not self.setup.settings.offset:  # the setting may have been taken back
            bins["zero"] = self.setup.offsets[bins["sensor"]]
        return bins, slopes

    def _noise(self, sensor: int) -> float:
        """Of one usual raw reading; 0 if it has shown none."""
        usual = np.array([self.calibration.sensors[sensor].readings.mean])
        variance = self.white(np.array([sensor]), usual).item()
        return math.sqrt(variance) if variance > 0 else 0.0

    def _units_of(self, sensor: int) -> Units:
        """By its recent readings. In its own units they stay the same, whatever its slope is."""
        moments, bins = self.calibration.sensors[sensor].readings, self.comparisons.bins
        slope, zeros = self.comparisons.slopes[sensor], bins["zero"][bins["sensor"] == sensor]
        spread = max(math.hypot(moments.variance**0.5, self._noises[sensor]), 1e-100)
        zero = float(zeros.mean() if len(zeros) else self.setup.offsets[sensor])
        level = abs(moments.mean - zero)
        return Units(spread / max(level, spread / _WIDEST), spread * math.exp(-slope))
