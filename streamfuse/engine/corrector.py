"""Applies a unit's calibration to its readings and summaries."""

import math
from typing import NamedTuple

import numpy as np

from streamfuse.calibration.correction import Correction
from streamfuse.calibration.record import suspicions
from streamfuse.calibration.record.history import Calibration
from streamfuse.calibration.record.weighing import Errors
from streamfuse.calibration.setup import Setup
from streamfuse.compiled import Int, Longs, Matrix, OutMatrix, Vector, exp, isnan, sqrt
from streamfuse.engine.context import Context
from streamfuse.engine.state import Learnt
from streamfuse.fusion.faults import FaultDetector, Faults
from streamfuse.fusion.hyperparameters import Hyperparameters, observe
from streamfuse.fusion.noise import UNKNOWN_NOISE
from streamfuse.fusion.observations import Observations, SensorMeans
from streamfuse.readings import Floats, Ints, Rows
from streamfuse.windows.summary import Judged

# With nothing to compare it with, a sensor may lose this share in this many windows: heavy wear, in
# a short life by windows that suit it.
_LOSS, _LIFE = 0.2, 2_000
# A sample's variance, over that of the sensor that it checks. Whatever it has more counts as the
# sensor's wander, which widens the interval.
_LABORATORY = 0.1


class CorrectedReadings(NamedTuple):
    """What becomes of some readings."""

    values: Floats
    stds: Floats
    ages: Floats  # of their sensors


class Corrector:
    """One unit's. It changes nothing."""

    def __init__(self, context: Context, learnt: Learnt, segments: list[Calibration]) -> None:
        """If there are `segments`, each serves from its time on."""
        self._context, self._learnt, self._segments = context, learnt, segments

    @property
    def setup(self) -> Setup:
        """The unit's, as it is now."""
        return self._context.setup

    def readings(self, readings: Judged) -> CorrectedReadings:
        """Equation (11.1)."""
        found, errors = self._corrected(*readings[:5])
        return CorrectedReadings(found.values, errors[4], found.age)

    def compared(self, bins: Rows, readings: Floats | None = None) -> CorrectedReadings:
        """The readings of the first sensor of some bins, or other `readings` in their place."""
        covariates = bins["covariates"][:, 0, : self.setup.covariates].astype(float)
        raw = bins["value"][:, 0] if readings is None else readings
        columns = bins["sensor"][:, 0], bins["time"], raw, bins["exposure"][:, 0], covariates
        return self.readings(Judged(*columns, np.zeros(len(bins), bool)))

    def summaries(self, rows: Rows, *, doubts: bool = True) -> SensorMeans:
        """On the fused scale. Without `doubts`, the errors leave out any suspicions."""
        covariates = rows["covariates"][:, : self.setup.covariates].astype(float)
        sensors = rows["sensor"]
        found, errors = self._corrected(
            sensors, rows["time"], rows["mean"], rows["exposure"], covariates, doubts=doubts
        )
        reference = self.setup.reference.take(sensors)
        return SensorMeans(
            rows, found.values, errors[0], errors[1], errors[2], errors[3], reference
        )

    def contradictions(
        self,
        detector: FaultDetector,
        learnt: Hyperparameters,
        means: SensorMeans,
        found: Observations,
    ) -> tuple[Ints, Faults]:
        """As `detector.check`. A sensor's leap is no excuse for contradicting the others."""
        if self._learnt.calibration.suspicions:
            means = self.summaries(means.rows, doubts=False)
            found = observe(learnt, means)
        return detector.check(means, found, self.near_zero)

    def plainly(self, rows: Rows) -> tuple[Floats, Floats, Floats]:
        """Some summaries' values, their slopes by the reading, and the correction's errors."""
        covariates = rows["covariates"][:, : self.setup.covariates].astype(float)
        columns = rows["sensor"].astype(np.int64), rows["time"], rows["exposure"], rows["mean"]
        found = self._learnt.calibration.correct(self.setup, *columns, covariates)
        return found.values, found.steepness * np.exp(-found.gain), np.sqrt(found.variance)

    def versions(self, times: Ints, otherwise: Ints) -> Ints:
        """Those of the segments that serve at these times, if there are any."""
        if not self._segments:
            return otherwise
        return np.array([each.version for each in self._segments])[self._places(times)]

    def errors(self) -> Errors:
        """For weighing comparisons, with the noise as successive readings show it."""
        setup, hyperparameters = self.setup, self._learnt.hyperparameters
        found: list[tuple[float, ...]] = []
        process = hyperparameters.process_terms
        for sensor in range(len(setup.roles)):
            gain, zero = math.exp(setup.stated_gains.item(sensor)), setup.offsets.item(sensor)
            history = self._learnt.calibration.sensors.get(sensor)
            if history and history.trajectory:
                gain, zero = history.trajectory.straight(zero)
            noise = hyperparameters.noise_terms(sensor, as_learnt=True)
            if sensor == setup.standards:
                noise = 0.0, 0.0
            elif self._is_sampled(sensor):
                noise = _LABORATORY * noise[0], _LABORATORY * noise[1]
            found.append((*noise, *process, gain, zero))
        return Errors(np.array(found))

    @property
    def near_zero(self) -> float:
        """The size below which values have no meaningful ratio, if their zero is arbitrary."""
        spread: float = self._learnt.hyperparameters.variance**0.5
        return spread * self.setup.comparison.fits_zeros

    def knows_wear(self, sensor: Int) -> bool:
        """Whether any comparison measures a wearing sensor's loss."""
        calibration = self._learnt.calibration
        if self.setup.soils[sensor]:
            history = calibration.sensors.get(sensor)
            return bool(
                history and (history.compared or sensor in self.setup.priors) and history.trajectory
            )
        if self.setup.anchored and not self.setup.twinned[sensor] and calibration.refits:
            return True  # the lenders' drift stands for it
        return self.setup.groups.item(sensor) in calibration.curves

    def _is_sampled(self, sensor: Int) -> bool:
        """Whether it is a reference that gives single samples, which cannot show its noise."""
        noise = self._learnt.hyperparameters.noises.get(sensor)
        unknown = sensor in self.setup.references and noise and not noise.direct
        return bool(unknown and self._learnt.calibration.spot_checks(sensor, self.setup))

    def _places(self, times: Ints) -> Ints:
        return np.searchsorted([each.time for each in self._segments[1:]], times, "right")

    def _corrected(
        self,
        sensors: Rows,
        time: Ints,
        raw: Floats,
        exposure: Floats,
        covariates: Floats,
        *,
        doubts: bool = True,
    ) -> tuple[Correction, Floats]:
        sensors, known = sensors.astype(np.int64), self._learnt.calibration.suspicions
        raw = suspicions.before_decided(known, sensors, time, raw)
        columns = sensors, time, exposure, raw, covariates
        if self._segments:
            places, parts = self._places(time), np.empty((len(Correction._fields), len(time)))
            for place in np.unique(places).tolist():
                own = places == place
                parts[:, own] = self._segments[place].correct(
                    self.setup, *[c[own] for c in columns]
                )
            found = Correction._make(parts)
        else:
            found = self._learnt.calibration.correct(self.setup, *columns)
        if known and doubts:
            slopes, reference = found.steepness * np.exp(-found.gain), self.setup.reference
            found.variance[:] += suspicions.variances(known, sensors, time, raw, slopes, reference)
        table = np.array([self._allowances(sensor) for sensor in range(len(self.setup.roles))])
        return found, _errors(found, sensors, raw, table)

    def _allowances(self, sensor: Int) -> tuple[float, ...]:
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

    def _unknown_wear(self, sensor: Int) -> float:
        """With no curve, any of the change seen so far may be wear, and more as time passes."""
        if not self.setup.wears[sensor] or self.knows_wear(sensor):
            return 0.0
        hyperparameters = self._learnt.hyperparameters
        if self._context.sensors[sensor].starting_exposure:
            return _LOSS
        changed = 2 * hyperparameters.variance**0.5 / max(abs(hyperparameters.mean), 1e-200)
        return float(min(max(changed, _LOSS * self._learnt.windows / _LIFE), _LOSS))


def _errors(found: Correction, sensors: Longs, raw: Vector, allowances: Matrix) -> Floats:
    """The rows are the factor on raw variances, the correction's error, the variances of the own
    and the shared wander, and a single reading's whole error."""
    values: Vector = found.values
    gains: Vector = found.gain
    steepness: Vector = found.steepness
    variances: Vector = found.variance
    unknown: float = UNKNOWN_NOISE
    result = np.empty((5, len(raw)))
    errors: OutMatrix = result
    for row in range(len(raw)):
        sensor, square = sensors[row], values[row] ** 2
        amplification = exp(-2 * gains[row]) * steepness[row] ** 2
        noise: float = (
            allowances[sensor, 0] + allowances[sensor, 1] * raw[row] ** 2
        ) * amplification
        noise = unknown**2 * square if isnan(noise) else noise
        own = allowances[sensor, 2] + allowances[sensor, 3] * square
        shared = allowances[sensor, 4] + allowances[sensor, 5] * square
        variance = variances[row] + allowances[sensor, 6] + allowances[sensor, 7] * square
        errors[0, row], errors[1, row] = amplification, sqrt(variance)
        errors[2, row], errors[3, row] = own, shared
        errors[4, row] = sqrt(noise + variance + (own + shared))
    return result
