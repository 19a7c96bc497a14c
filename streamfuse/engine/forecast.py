"""What a sensor's correction will be, and how well it will be known, if it is used as of late."""

import numpy as np

from streamfuse.calibration.record.history import Calibration
from streamfuse.calibration.setup import Setup
from streamfuse.readings import Floats, Ints

Z95 = 1.959963984540054  # standard deviations that hold 95% of a Gaussian


def outlook(
    setup: Setup, calibration: Calibration, sensor: int, times: Ints
) -> tuple[Floats, Floats]:
    """The log correction at these times, and its error relative to a typical reading: (8.6).

    The covariates are at their means.
    """
    history, bins = calibration.sensors[sensor], calibration.bins
    rate = history.trajectory.rate if history.trajectory else 0.0
    exposure = history.exposure_at(times) + rate * np.maximum(times - history.times[-1], 0)
    offset = setup.offsets.item(sensor)
    offset = history.trajectory.straight(offset)[1] if history.trajectory else offset
    own = bins["value"][bins["sensor"] == sensor] - offset
    level = np.copysign(np.sqrt(np.mean(np.square(own))), own.sum()) if len(own) else 1.0
    covariates = np.tile(
        [m.mean for m in calibration.covariates[: setup.covariates]], (len(times), 1)
    )
    sensors, readings = np.full(len(times), sensor), np.full(len(times), offset + (level or 1))
    found = calibration.correct(setup, sensors, times, exposure, readings, covariates)
    size = np.abs(found.steepness * (level or 1)) * np.exp(-found.gain)
    return found.gain, np.sqrt(found.variance) / size


def next_check(setup: Setup, calibration: Calibration, now: int) -> tuple[int, int] | None:
    """When the first correction's 95% error will pass the tolerance, and whose that is."""
    found, tolerance = [], setup.settings.tolerance
    watched = setup.wears if setup.wears.any() else ~setup.reference
    for sensor, history in calibration.sensors.items():
        if tolerance and watched[sensor] and history.trajectory and setup.roles[sensor] != "backup":
            ahead = history.trajectory.knots[history.trajectory.knots >= 0]
            errors = Z95 * outlook(setup, calibration, sensor, now + ahead.astype(np.int64))[1]
            if errors.max() > tolerance:
                found.append(
                    (now + int(np.interp(tolerance, np.maximum.accumulate(errors), ahead)), sensor)
                )
    return min(found, default=None)
