"""A unit's bins as equations about one response, and the units in which its priors are stated."""

import math
from copy import copy
from statistics import median
from typing import Self

import numpy as np

from streamfuse.arrays import join_columns
from streamfuse.calibration.comparisons.linearised import Linearised
from streamfuse.calibration.inference.design import Design
from streamfuse.calibration.prior import borrowing
from streamfuse.calibration.record import bins as binning
from streamfuse.calibration.record.history import Calibration
from streamfuse.calibration.response import Frame, line_of, steepness
from streamfuse.calibration.setup import Setup, White
from streamfuse.calibration.terms import scale
from streamfuse.calibration.terms.shapes import BEYOND, KNOTS, Axis
from streamfuse.calibration.terms.term import Units
from streamfuse.readings import Floats, Rows

NOBODY = -1  # the standard, while only a prior sets the scale
_FEWEST = 4  # bins, that show anything of a slope
_FALLING = -0.9  # the correlation between a sensor's readings and its standards
WIDEST = 0.25  # unit of the gain: however much a signal varies, gains do not drift more for it


class Linearisation:
    """All of a model but its terms."""

    def __init__(self, calibration: Calibration, setup: Setup, white: White) -> None:
        """About the last refit's response."""
        self.calibration, self.setup, self.white = calibration, setup, white
        self.fallible = [each for each in calibration.sensors if not setup.reference[each]]
        self.standard = calibration.standard(setup)
        # Whether the last refit had another standard, so that what it learnt of sizes is void.
        self.rescaled = calibration.fitted_standard not in (None, self.standard)
        self.checked = bool(setup.reference[self.standard])
        if setup.anchored:
            self.standard = self.standard if self.checked else NOBODY
            self.rescaled, self.checked = calibration.fitted_standard in self.fallible, True
        # The sensors of which anything is known: from a comparison, or from a prior.
        self.measured = [
            each
            for each in self.fallible
            if calibration.sensors[each].compared or each in setup.priors
        ]
        # Two sensors alone cannot show whose an error is.
        self.tellable = self.checked or sum(h.compared for h in calibration.sensors.values()) > 2
        self.frames = self._frames()
        self.rescaled |= any(
            history.nominal == 0 and self.frames.nominal[each] != setup.stated_gains[each]
            for each, history in calibration.sensors.items()
        )
        self.used = binning.usable(calibration.bins, setup, white)
        self._noises = {each: self._noise(each) for each in calibration.sensors}
        self._linearise(*self._first_guess(), None)

    def about(self, bins: Rows, slopes: Floats) -> Self:
        """The same model, linearised about another response: the used bins', and the slopes."""
        model = copy(self)
        model._linearise(bins, slopes, self.design)
        return model

    def units(self, *sensors: int) -> Units:
        """What the priors of these sensors' terms are stated in."""
        if len(sensors) == 1:
            return self._units[sensors[0]]
        return Units(*(median(each) for each in zip(*map(self._units.get, sensors), strict=True)))

    def steepness(self, sensor: int) -> float:
        """The signal's change for each unit of its reading, at its nominal gain and its slope."""
        return steepness(self.slopes.item(sensor)).item() * math.exp(-self.frames.nominal[sensor])

    def explained(self, sensor: int, *errors: float) -> list[float]:
        """The share of the reference's variance that a sensor explains, if its zero is free.

        Its drift may explain some too, so this is no more than its slope alone accounts for, once
        each of these errors is taken off that.
        """
        link, bins = (sensor, self.standard), self.comparisons.bins
        regressed = self.checked and self.standard != self.setup.standards
        regressed &= not self.setup.anchored  # the lenders have shown its slope
        if not (regressed and self.setup.free_zeros.item(sensor)):
            return [1.0] * len(errors)
        if (rows := self.comparisons.links.get(link)) is None or len(rows) < _FEWEST:
            return [1.0] * len(errors)
        own, seen = bins["value"][rows].var(0) + 1e-300
        own *= math.exp(2 * (self.frames.nominal[self.standard] - self.frames.nominal[sensor]))
        slope, share = abs(1 - self.slopes.item(sensor)), self.comparisons.explained(rows)
        return [min(share, float(max(slope - error, 0) ** 2 * own / seen)) for error in errors]

    def _linearise(self, bins: Rows, slopes: Floats, earlier: Design | None) -> None:
        calibration, setup, self.slopes = self.calibration, self.setup, slopes
        self.comparisons = Linearised(bins, calibration, setup, self.white, self.frames, slopes)
        self.design = Design(self.comparisons.equations, earlier)
        self._units = {each: self._units_of(each) for each in calibration.sensors}
        self.axes = {each: self._axes(each) for each in self.fallible}

    def _nominal(self) -> Floats:
        """By sensor, the log gain to be expected. It is chosen once for each standard."""
        setup, sensors, found = self.setup, self.calibration.sensors, self.setup.stated_gains.copy()
        usual = {setup.groups.item(n): each for n, each in reversed(sensors.items())}
        for group, history in usual.items():
            if group == self.standard or setup.reference[group] or found[group]:
                continue
            nominal = None if self.rescaled else history.nominal
            if (lent := setup.priors.get(group)) and lent.response and nominal is None:
                ratios = borrowing.nominal(lent.response, setup.offsets.item(group))
                nominal = scale.nominal(ratios, 0.0)
            if self.standard == NOBODY:
                nominal = nominal or 0.0
            # A first standard may be a zero, which tells nothing of the sensor's units.
            if nominal is None or (not nominal and self.standard == setup.standards):
                standard = usual[setup.groups.item(self.standard)].readings
                ratios = [(history.readings.size, standard.size)]
                ratios.append((history.readings.variance**0.5, standard.variance**0.5))
                if self.standard == setup.standards:
                    ratios = self._in_standards(group)
                ratios = ratios[: 1 + setup.free_zeros.item(group)]
                nominal = scale.nominal(ratios, found[self.standard])
            found[setup.groups == group] += nominal
        return found

    def _in_standards(self, group: int) -> list[tuple[float, float]]:
        """The size of its readings in standards beside that of their values; then the spreads."""
        first, second = self.calibration.bins["sensor"].T
        own = (self.setup.groups[first] == group) & (second == self.standard)
        if not len(values := self.calibration.bins["value"][own]):
            return []
        sizes = np.sqrt(np.square(values).mean(0)), np.ptp(values, axis=0)
        return [(float(reading), float(value)) for reading, value in sizes]

    def _frames(self) -> Frame:
        """A line whose offset is known turns about that."""
        frames = Frame(self._nominal(), self.setup.offsets, self.setup.offsets.copy())
        for sensor in filter(self.setup.free_zeros.item, self.fallible):
            frames.centre[sensor] = self.calibration.sensors[sensor].readings.centre
        return frames

    def _first_guess(self) -> tuple[Rows, Floats]:
        bins, setup = self.calibration.bins, self.setup
        bins, slopes = (
            bins.compress(self.used),
            0 * self.frames.nominal,
        )
        for sensor, history in self.calibration.sensors.items():
            own = bins["sensor"] == sensor
            if history.slope is None or self.rescaled:
                bins["gain"][own], bins["zero"][own] = (
                    self.frames.nominal[sensor],
                    setup.offsets[sensor],
                )
            elif self.setup.free_zeros.item(sensor):
                slopes[sensor] = history.slope
            if slopes[sensor] < 1 and self._falls(sensor, bins):
                # From a rising line, the steps would lead away from a falling one.
                slopes[sensor], frame = 2.0, self.frames.of(sensor)
                effects = np.array([0.0, 2.0, 0.0])
                bins["gain"][own], bins["zero"][own] = line_of(effects, frame, bins["value"][own])
                self.rescaled = True
        if (
            not setup.comparison.fits_zeros and not setup.bends
        ):  # a setting may have been taken back
            bins["zero"] = setup.offsets[bins["sensor"]]
        bins["slope"] = slopes[bins["sensor"]]
        return bins, slopes

    def _falls(self, sensor: int, bins: Rows) -> bool:
        """Whether its readings plainly fall as the standards rise, as an electrode's do."""
        if self.standard != self.setup.standards or not self.setup.free_zeros.item(sensor):
            return False
        values = bins["value"][(bins["sensor"] == (sensor, self.standard)).all(1)]
        if not len(values) or not np.ptp(values, axis=0).all():
            return False
        return bool(np.corrcoef(values.T)[0, 1] < _FALLING)

    def _axes(self, sensor: int) -> list[Axis]:
        """Of its reading, and of each covariate."""
        calibration, setup, bins = self.calibration, self.setup, self.comparisons.bins
        if not (setup.covariates or setup.bends or setup.comparison.fits_zeros):
            return []
        own = (bins["sensor"] == sensor) & (bins["trust"] > 0.1)[:, None]
        compared = self.design.equations.points.take(own.ravel().nonzero()[0])
        if (lent := setup.priors.get(sensor)) and lent.response:  # the lenders' range counts too
            inputs = lent.response.reading, *lent.response.covariates
            for each in self.comparisons.borrowed:
                some = each.points.take((each.points.sensor == sensor).nonzero()[0])
                spreads = np.tile([one.step for one in inputs], (len(some.time), 1))
                compared = join_columns([compared, some._replace(spreads=spreads)])
        moments = calibration.sensors[sensor].readings, *calibration.covariates[: setup.covariates]
        # Weather goes on in the same curve for a while. A response goes straight after one knot.
        return [
            Axis.of(index, each.std, compared, BEYOND if index else 1 / (KNOTS - 3))
            for index, each in enumerate(moments)
        ]

    def _noise(self, sensor: int) -> float:
        """Of one usual raw reading; 0 if it has shown none."""
        usual = np.array([self.calibration.sensors[sensor].readings.mean])
        variance = self.white(np.array([sensor]), usual).item()
        return math.sqrt(variance) if variance > 0 else 0.0

    def _units_of(self, sensor: int) -> Units:
        """By its recent readings. A sensor that tells little does not show the signal's spread."""
        sensors, bins = self.calibration.sensors, self.comparisons.bins
        moments, own, factor = (
            sensors[sensor].readings,
            bins["sensor"] == sensor,
            self.steepness(sensor),
        )
        spread = max(abs(factor) * math.hypot(moments.variance**0.5, self._noises[sensor]), 1e-100)
        level = factor * (moments.mean - self.setup.offsets.item(sensor))
        if self.setup.free_zeros.item(sensor) and own.any():
            values, zeros = bins["value"][own], bins["zero"][own]
            level = float(np.mean(values - zeros)) * math.exp(-self.frames.nominal[sensor])
            level += factor * (moments.mean - float(values.mean()))
            if self.checked and self.standard != NOBODY:
                seen = sensors[self.standard].readings.variance ** 0.5 * self.steepness(
                    self.standard
                )
                spread = max(spread, seen)
        return Units(spread / max(abs(level), spread / WIDEST), spread)
