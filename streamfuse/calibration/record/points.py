"""Places sensors in their service periods, which is all that a term needs to know of them."""

import numpy as np

from streamfuse.calibration.record.bins import between_sensors, side_times
from streamfuse.calibration.record.history import Calibration, Past
from streamfuse.calibration.setup import Setup
from streamfuse.calibration.terms.term import Points
from streamfuse.readings import Floats, Ints, Rows


def began(calibration: Calibration) -> int:
    """The time from which the model's processes count.

    The bins before a folded past are gone, unless it was migrated: then it has no points.
    """
    first = min(history.times[0] for history in calibration.sensors.values())
    return past.time if (past := calibration.past) and len(past.points) else first


def points_at(
    calibration: Calibration, setup: Setup, sensors: Ints, times: Ints, exposures: Floats
) -> Points:
    """With the inputs at their centres."""
    since, (ages, compensated) = np.zeros_like(times), np.zeros((2, len(times)))
    first = began(calibration)
    for sensor, history in calibration.sensors.items():
        own = sensors == sensor
        since[own] = max(history.times[0], first)
        if setup.wears[sensor]:
            ages[own] = calibration.age(sensor, times[own], exposures[own])
    installed = since.copy()
    for note in calibration.boundaries:
        if note.kind in ("replaced", "recalibrated"):
            later = (sensors == note.sensor) & (times >= note.time)
            since[later], compensated[later] = note.time, 0
            if note.kind == "replaced":
                installed[later] = note.time
            if note.kind == "recalibrated" and setup.wears[note.sensor]:
                exposure = calibration.sensors[note.sensor].exposure_at(at := np.array([note.time]))
                compensated[later] = calibration.age(note.sensor, at, exposure)
    inputs, spans = np.zeros((len(times), 1 + setup.covariates)), np.empty((len(times), 0))
    return Points(
        sensors, times, since, installed, exposures, ages, compensated, inputs, inputs, spans
    )


def points_of(bins: Rows, calibration: Calibration, setup: Setup, centres: Floats) -> Points:
    """Both sides of the first bin, then of the next. `centres` has each sensor's usual reading.

    A missing covariate is at its mean.
    """
    sensors, times = bins["sensor"].ravel().astype(np.int64), side_times(bins)
    points = points_at(calibration, setup, sensors, times.ravel(), bins["exposure"].ravel())
    inputs, spreads = np.empty((2, len(sensors), 1 + (count := setup.covariates)))
    inputs[:, 0], spreads[:, 0] = bins["value"].ravel() - centres[sensors], bins["spread"].ravel()
    if count:
        means, centres = np.array([(m.mean, m.centre) for m in calibration.covariates[:count]]).T
        given = bins["covariates"][..., :count].reshape(-1, count)
        inputs[:, 1:] = np.where(np.isnan(given), means, given) - centres
        spreads[:, 1:] = np.nan_to_num(bins["covariate_spreads"][..., :count].reshape(-1, count))
    merged = ((bins["windows"] > 1) & between_sensors(bins))[:, None]
    spans, first = np.empty((*times.shape, 4)), began(calibration) // setup.window
    for index, name in enumerate(("start", "end")):
        edges = np.where(merged, bins[name][:, None], times)
        spans[..., index] = edges // setup.window - first + index
    spans[..., 2], spans[..., 3] = bins["windows"][:, None], bins["bursts"][:, None]
    return points._replace(inputs=inputs, spreads=spreads, spans=spans.reshape(-1, 4))


def points_in(past: Past, calibration: Calibration, setup: Setup) -> Points:
    """Those at which the folded past is known. A covariate added since is at its centre."""
    sensors, ages = past.points[:, 0].astype(np.int64), past.points[:, 1]
    times, inputs = np.full(len(ages), past.time), np.zeros((len(ages), 1 + setup.covariates))
    stored = past.points[:, 2 : 2 + setup.covariates]
    inputs[:, 1 : 1 + stored.shape[1]] = stored
    origins = np.array([calibration.sensors[each].origin for each in sensors.tolist()])
    spans = np.tile([0.0, 1, 1, 1], (len(ages), 1))
    return Points(
        sensors, times, times, times, origins + ages, ages, 0 * ages, inputs, 0 * inputs, spans
    )
