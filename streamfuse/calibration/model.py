"""Turns an instrument's settings into a kind of comparison and a list of terms.

No other module of the calibration reads `offset`, `recovers` or `response`. To add a term, write
its file in `terms/`, and yield it from `Model._terms`.
"""

import math
from collections.abc import Iterator, Sequence
from statistics import median_low

import numpy as np

from streamfuse.calibration.comparisons.difference import Difference
from streamfuse.calibration.comparisons.ratio import Ratio
from streamfuse.calibration.inference.design import Design, among
from streamfuse.calibration.linearisation import NOBODY, WIDEST, Linearisation
from streamfuse.calibration.prior import borrowing
from streamfuse.calibration.record import bins as binning
from streamfuse.calibration.record.periods import Boundary
from streamfuse.calibration.record.points import began
from streamfuse.calibration.response import GAIN, ZERO
from streamfuse.calibration.setup import Setup
from streamfuse.calibration.terms import (
    bend,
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
from streamfuse.calibration.terms.term import YEAR, Term
from streamfuse.config.instrument import Instrument
from streamfuse.config.prior import SensorPrior
from streamfuse.readings import Floats, Ints, Rows

ENOUGH = 6  # bins of twins, before which their curve is not fitted


def setup_of(
    instrument: Instrument,
    roles: tuple[str, ...],
    groups: Ints,
    gains: Floats,
    offsets: Floats,
    standards: int | None = None,
    names: Sequence[str] = (),
) -> Setup:
    """Arrays are by sensor. `gains` and `offsets` are NaN where they are not stated."""
    settings, bends = instrument.degradation, instrument.response == "monotone"
    return Setup(
        roles=roles,
        groups=groups,
        log_gains=np.log(gains),
        stated_offsets=offsets,
        settings=settings,
        covariates=len(instrument.covariates),
        bends=bends,
        window=instrument.window,
        # A standard near zero has no ratio, and it is what shows a bend.
        comparison=Difference() if settings.offset or (bends and standards) else Ratio(),
        free_zeros=np.isnan(offsets) & (np.array(roles) != "reference") & settings.offset,
        soils=np.isin(roles, ("main", "backup")) & settings.recovers,
        standards=standards,
        priors=_priors(instrument, names),
    )


def _priors(instrument: Instrument, names: Sequence[str]) -> dict[int, SensorPrior]:
    """By sensor. Wander is counted in windows, so it holds for one length of them only."""
    prior, found = instrument.borrowed, {}
    for number, name in enumerate(names):
        if prior and (lent := prior.sensors.get(name)):
            same = prior.window == instrument.window
            sizes = {n: x for n, x in lent.sizes.items() if same or not n.startswith("wander")}
            found[number] = lent.model_copy(update={"sizes": sizes})
    return found


class Model(Linearisation):
    """A unit's equations about one point of linearisation, and the terms that explain them."""

    @property
    def effects(self) -> tuple[int, ...]:
        """Those that change with time and with the covariates."""
        return (GAIN, ZERO) if self.setup.settings.offset else (GAIN,)

    @property
    def sampled(self) -> bool:
        """Whether its only comparisons are of one sensor with single samples."""
        alone = len(self.measured) == 1 and self.standard != self.setup.standards
        return alone and bool(self._spot_checks())

    def _linearise(self, bins: Rows, slopes: Floats, earlier: Design | None) -> None:
        super()._linearise(bins, slopes, earlier)
        self.families = [] if self.setup.settings.recovers else list(self._families())
        self.terms = [borrowing.sized(each, self.calibration, self.setup) for each in self._terms()]

    def step_terms(self, boundaries: list[Boundary]) -> list[Term]:
        """These and the wear curves are not in `terms`, since a refit tries several of each."""
        steps = (each for each in boundaries if each.kind == "step")
        return [step.term(b, boundaries, self.effects, self.units(b.sensor)) for b in steps]

    def _terms(self) -> Iterator[Term]:
        setup, calibration, units, effects = self.setup, self.calibration, self.units, self.effects
        yield from self._scales()
        for sensor in self.fallible:
            for axis in self.axes[sensor][1:]:
                if calibration.covariates[axis.input - 1].varies:
                    yield from covariates.terms(sensor, axis, effects, units(sensor))
            if setup.bends and sensor != self.standard and sensor in self.measured:
                yield bend.term(sensor, self.axes[sensor][0], self.steepness(sensor), units(sensor))
            notes = calibration.boundaries
            if sensor not in self.measured:  # then nothing is known better than those
                notes = [each for each in notes if each.kind != "recalibrated"]
            off = self._off(sensor) if notes else {}
            curve = calibration.curves.get(sensor)
            worn = -float(curve.table.min()) if curve and notes else 0.0
            yield from service.terms(sensor, notes, effects, units(sensor), off, worn)
        for sensor, history in calibration.sensors.items():
            factor = abs(self.steepness(sensor))
            yield from rounding.terms(sensor, factor * history.digit, factor * self._noises[sensor])
        if calibration.past:
            yield from past.terms(calibration.past, effects)

        compared = self.measured
        for main in setup.mains:
            if family := self._members(main, compared):
                yearly = calibration.sensors[family[0]].exposure_in(YEAR, setup.window)
                if setup.settings.recovers:
                    yield from dirt.terms(family, yearly, units(*family))
                if setup.settings.offset and setup.twinned[main]:
                    yield from creep.terms(family, yearly, units(*family))

        if compared:
            yield from self._wanders(tuple(compared))
        # What a recalibration changes is what the sensor had drifted.
        known = {*compared, *(b.sensor for b in calibration.boundaries if b.kind == "recalibrated")}
        if drifting := tuple(n for n in self.fallible if n in known and setup.drifts[n]):
            yield from self._drifts(drifting)

    def _off(self, sensor: int) -> dict[int, float]:
        """By effect, the error of its lenders, if they read in the reference's units."""
        lent = self.setup.priors.get(sensor)
        if not (self.checked and lent and lent.response) or self.frames.nominal[sensor]:
            return {}
        error = abs(lent.response.reading.centre - lent.response.means[0])
        if ZERO in self.effects:
            return {GAIN: abs(self.slopes.item(sensor)), ZERO: error}
        return {GAIN: error / self.units(sensor).level(ZERO)}

    def _spot_checks(self) -> float:
        """How many there have been, if the scale is set by standards or by single samples."""
        if not self.checked or self.standard == NOBODY:
            return 0.0
        return self.calibration.spot_checks(self.standard, self.setup)

    def _wanders(self, sensors: tuple[int, ...]) -> Iterator[Term]:
        bins, window = self.comparisons.bins, self.setup.window
        span = np.ptp(bins["time"]) / window if len(bins) else 0
        # Wander that outlasts the gap between two spot checks can be followed, as drift.
        memories = wander.memories(window, span / max(self._spot_checks(), 1))
        if self.sampled:  # samples cannot tell one memory from another
            memories = [median_low(memories)]
        if lent := self.setup.priors.get(sensors[0]):
            given = (each for each in wander.MEMORIES if f"wander {each} zero" in lent.sizes)
            memories = sorted({*memories, *given})
        apart = [(each,) for each in sensors] if self.tellable else [sensors]
        groups: list[tuple[tuple[int, ...], bool]] = [(group, False) for group in apart]
        if self.checked and len(sensors) > 1:  # sensors that stand together also err together
            groups.append((sensors, True))
        for group, shared in groups:
            units = self.units(*group)
            # Where the signal hardly varies, wander of the zero is the same as wander of the gain.
            effects = (GAIN, ZERO) if units.gain > WIDEST / 2 else (ZERO,)
            yield from wander.terms(group, effects, units, memories, shared=shared)

    def _drifts(self, sensors: tuple[int, ...]) -> Iterator[Term]:
        units, start, effects = self.units(*sensors), began(self.calibration), self.effects
        wanders = [self.calibration.sensors[each].wander[:2] for each in sensors]
        own = math.sqrt(np.median(wanders, 0) @ [units.zero**-2, units.gain**-2])
        yield from drift.terms(sensors, effects, units, start, min(own, 1), sampled=self.sampled)
        if len(sensors) > 1 and self.checked:
            yield from drift.in_common(sensors, effects, units, start, self.calibration.sizes)
        for sensor in sensors if len(sensors) > 1 and self.tellable else ():
            yield from drift.beyond_peers(sensor, effects, units, start)
        notes = (each for each in self.calibration.boundaries if each.kind == "recalibrated")
        for sensor in sorted({each.sensor for each in notes}.intersection(sensors)):
            yield from drift.despite_recalibration(sensor, effects, units, start)

    def _scales(self) -> Iterator[Term]:
        setup, sensors, nominal = self.setup, self.calibration.sensors, self.frames.nominal
        sizes = [each.readings.size / math.exp(nominal[n]) for n, each in sensors.items()]
        for group in dict.fromkeys(setup.groups[list(sensors)].tolist()):
            members = self._members(group, list(sensors))
            if (
                math.isnan(setup.log_gains[group])
                and not setup.reference[group]
                and group != self.standard
            ):
                error = None if {*members} & {*self.measured} else scale.UNKNOWN
                turns, guessed = self.setup.free_zeros.item(group), bool(nominal[group])
                yield scale.slope(group, members, turns=turns, error=error, guessed=guessed)
        yield from map(scale.level, self.comparisons.levelled)
        for sensor in filter(self.setup.free_zeros.item, self.fallible):
            if sensor != self.standard:
                yield from scale.zero(sensor, max(sizes))
        if setup.references and not self.checked:
            level = max(sizes) * self.setup.free_zeros.item(self.standard)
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
            lent = main in calibration.sensors and main in setup.priors and setup.priors[main].wear
            known = main in calibration.curves or (lent and calibration.lent_until is None)
            if rows.sum() < (ENOUGH if own[rows].all() else 1) and not known:
                continue
            members = self._members(main, list(calibration.sensors))
            unequal = tuple(n for n in members if n != main and math.isnan(setup.log_gains[n]))
            span = float(points.age[among(points.sensor, members)].max(initial=0)) or 1.0
            years = span / calibration.sensors[members[0]].exposure_in(YEAR, setup.window)
            rate = borrowing.wear_rate(main, calibration, setup) or wear.rate(self.units(*members))
            typical = None if setup.twinned[main] else rate * years
            rise = setup.settings.monotone_after / span
            yield wear.Family(main, members, unequal, span, rise, typical)

    def _members(self, group: int, sensors: list[int]) -> tuple[int, ...]:
        """A main before its backups."""
        members = (each for each in sensors if self.setup.groups[each] == group)
        return tuple(sorted(members, key=lambda each: each != group))
