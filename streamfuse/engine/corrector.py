"""Applies the units' calibrations to their readings and summaries."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamfuse.arrays import Segments, join
from streamfuse.calibration.correction import Correction, SensorFit, correct
from streamfuse.calibration.record.links import Errors
from streamfuse.columnar import columnar
from streamfuse.engine.context import Context
from streamfuse.engine.state import Learnt
from streamfuse.fusion.noise import UNKNOWN_NOISE
from streamfuse.fusion.observations import SensorMeans
from streamfuse.readings import Floats, Ints, Rows
from streamfuse.windows.summary import covariates_of

# With nothing to compare it with, a sensor may lose this share in this many windows: heavy wear, in
# a short life by windows that suit it.
_LOSS, _LIFE = 0.2, 2_000


class Corrector:
    """One unit's. It changes nothing."""

    def __init__(self, context: Context, learnt: Learnt) -> None:
        self.setup, self._context, self._learnt = context.setup, context, learnt

    def error_terms(self) -> list[tuple[float, ...]]:
        """By sensor, those of `Errors`, with the noise as successive readings show it."""
        setup, hyperparameters = self.setup, self._learnt.hyperparameters
        found: list[tuple[float, ...]] = []
        process = hyperparameters.process_terms
        for sensor in range(len(setup.roles)):
            gain, zero = math.exp(setup.stated_gains.item(sensor)), setup.offsets.item(sensor)
            history = self._learnt.calibration.sensors.get(sensor)
            if history and history.trajectory:
                gain, zero = history.trajectory.straight(zero)
            noise = hyperparameters.noise_terms(sensor, as_learnt=True)
            found.append((*noise, *process, gain, zero))
        return found

    def errors(self) -> Errors:
        """For weighing comparisons."""
        return Errors._make(np.array(self.error_terms()).T)

    @property
    def near_zero(self) -> float:
        """The size below which values have no meaningful ratio, if their zero is arbitrary."""
        spread: float = self._learnt.hyperparameters.variance**0.5
        return spread * self.setup.comparison.fits_zeros

    def knows_wear(self, sensor: int) -> bool:
        """Whether any comparison measures a wearing sensor's loss."""
        calibration = self._learnt.calibration
        if self.setup.soils[sensor]:
            history = calibration.sensors.get(sensor)
            return bool(history and history.compared and history.trajectory)
        return self.setup.groups.item(sensor) in calibration.curves

    def fit_of(self, sensor: int) -> SensorFit:
        """The calibration's."""
        return self._learnt.calibration.fit_of(self.setup, sensor)

    def allowances(self, sensor: int) -> tuple[float, ...]:
        """The variances that the fit lacks, each as a floor and a slope by the squared level."""
        learnt, fallible = self._learnt, sensor not in self.setup.references
        history = learnt.calibration.sensors.get(sensor)
        return (
            *learnt.hyperparameters.noise_terms(sensor),
            *(history.wander if history else (0.0,) * 4),
            # An offset was detected, but `offset` is off. The gain absorbs about half of it, so the
            # rest counts as error.
            (learnt.findings.offset / 2 * fallible) ** 2,
            self._unknown_wear(sensor) ** 2,
        )

    def _unknown_wear(self, sensor: int) -> float:
        """With no curve, any of the change seen so far may be wear, and more as time passes."""
        if not self.setup.wears[sensor] or self.knows_wear(sensor):
            return 0.0
        hyperparameters = self._learnt.hyperparameters
        if self._context.sensors[sensor].starting_exposure:
            return _LOSS
        changed = 2 * hyperparameters.variance**0.5 / max(abs(hyperparameters.mean), 1e-200)
        return float(min(max(changed, _LOSS * self._learnt.windows / _LIFE), _LOSS))


class CorrectedReadings(NamedTuple):
    """What becomes of some readings."""

    values: Floats
    stds: Floats
    ages: Floats  # of their sensors


@columnar
def correct_readings(calls: Sequence[tuple[Corrector, Rows, Floats]]) -> list[CorrectedReadings]:
    """Equation (11.1). A call has a unit's corrector, its readings, and their exposures."""
    correctors, parts, exposures = zip(*calls, strict=True)
    units, rows = Segments.of(parts), join(*parts)
    covariates = covariates_of(rows, correctors[0].setup.covariates)
    found, amplification, white, wander, shared = _corrected(
        correctors, units, rows, np.concatenate(exposures), rows["value"], covariates
    )
    noise = white * amplification
    if np.count_nonzero(unknown := np.isnan(noise)):
        noise[unknown] = np.square(UNKNOWN_NOISE * found.values[unknown])
    stds = np.sqrt(noise + found.variance + (wander + shared))
    return list(map(CorrectedReadings, *map(units.split, (found.values, stds, found.age))))


@columnar
def correct_summaries(calls: Sequence[tuple[Corrector, Rows]]) -> list[SensorMeans]:
    """A unit's summaries on the fused scale."""
    correctors, parts = zip(*calls, strict=True)
    units, rows, setup = Segments.of(parts), join(*parts), correctors[0].setup
    covariates = rows["covariates"][:, : setup.covariates].astype(float)
    found, amplification, _, wander, shared = _corrected(
        correctors, units, rows, rows["exposure"], rows["mean"], covariates
    )
    columns = found.values, amplification, np.sqrt(found.variance), wander, shared
    reference = setup.reference[rows["sensor"]]
    return list(map(SensorMeans, parts, *map(units.split, (*columns, reference))))


def _corrected(
    correctors: Sequence[Corrector],
    units: Segments,
    rows: Rows,
    exposure: Floats,
    raw: Floats,
    covariates: Floats,
) -> tuple[Correction, Floats, Floats, Floats, Floats]:
    """With the factor on raw variances, the raw noise's variance, and on the fused scale the own
    and the shared wander's."""
    count = len(correctors[0].setup.roles)
    series: Ints = units.owners() * count + rows["sensor"]
    found = correct(
        lambda number: correctors[number // count].fit_of(number % count),
        series, rows["time"], exposure, raw, covariates,
    )  # fmt: skip
    table = np.array([each.allowances(sensor) for each in correctors for sensor in range(count)])
    floor, slope, own, own_slope, shared, shared_slope, offset, wear = table.T.take(series, 1)
    squares = np.square(found.values)
    amplification = np.exp(-2 * found.gain) * np.square(found.steepness)
    return (
        found._replace(variance=found.variance + offset + wear * squares),
        amplification,
        floor + slope * np.square(raw),
        own + own_slope * squares,
        shared + shared_slope * squares,
    )
