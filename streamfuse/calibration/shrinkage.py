"""Draws corrected values towards their recent mean, as a regression on them would: (8.4).

Wander makes the sensors vary more than the signal does, so inverting their response overshoots.
Doubt about the calibration is common to weeks of readings. It takes no part in this, and so it
never flattens the signal. The result is folded into each sensor's line, which `corrected` and
`fused` both rest on.
"""

import math

import numpy as np
from msgspec.structs import replace

from streamfuse.calibration.model import Model
from streamfuse.calibration.record.history import Calibration
from streamfuse.calibration.response import Line


def shrunk(calibration: Calibration, model: Model) -> Calibration:
    """For a unit whose reference has shown how large the wander is."""
    table = []
    for sensor in model.fallible:
        history = calibration.sensors[sensor]
        if history.compared and (trajectory := history.trajectory):
            line = Line(*trajectory.means[:2, now := trajectory.knots.searchsorted(0)])
            level = float(line.signal(np.array(history.readings.mean)))
            own, shared = np.reshape(history.wander, (2, 2)) @ [1, level**2]
            variance = history.readings.variance * math.exp(-2 * line.log_gain)
            slopes = np.array([level, math.exp(-line.log_gain)])
            doubt = slopes @ trajectory.covariances[:2, :2, now] @ slopes
            table.append((1 / (own + 1e-200), level, doubt, shared, variance - own - shared))
    if not table:
        return calibration
    weights, *columns = np.array(table).T
    level, doubt, shared, varies = (columns @ (weights / weights.sum())).tolist()
    wander = shared + 1 / weights.sum()
    reference = calibration.sensors[model.standard].readings
    # A gain that is too low makes the sensors vary far more than the reference has seen.
    most = reference.variance * (4 + 400 / reference.count) if reference.variance else varies
    signal = max(min(varies, most), reference.variance, wander / 100)
    # The sensors tell the recent mean as well as they are calibrated. The reference's own mean
    # tells it about as well as one window would.
    trusted = signal / (signal + max(doubt, 0))
    seen = (reference.mean - model.setup.offsets[model.standard]) / math.exp(
        model.nominal[model.standard]
    )
    centre = float(seen + trusted * (level - seen))
    kept, sensors = float(signal / (signal + wander)), dict(calibration.sensors)
    for sensor in model.fallible:
        if trajectory := sensors[sensor].trajectory:
            means, covariances = trajectory.means.copy(), trajectory.covariances.copy()
            gains = np.exp(means[0])
            means[:2] = Line(*means[:2]).turned(1 / kept, centre)
            for rows in (covariances, covariances.swapaxes(0, 1)):  # the offset moves with the gain
                rows[1] += gains * centre * (1 - 1 / kept) * rows[0]
            covariances *= (kept + (1 - kept) * trusted) / kept**2  # the centre is in doubt too
            turned = replace(trajectory, means=means, covariances=covariances)
            sensors[sensor] = replace(sensors[sensor], trajectory=turned)
    return replace(calibration, sensors=sensors, shrinkage=(kept, centre))
