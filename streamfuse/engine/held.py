"""Finds the comparisons in which a reference holds its last value while the signal moves on.

A reference is only flagged as stuck after many equal readings. Until then, its error would be
taken for a step of the sensor.
"""

import numpy as np

from streamfuse.calibration.record.bins import by_link
from streamfuse.calibration.record.history import Calibration
from streamfuse.engine.corrector import Corrector
from streamfuse.fusion.fuser import BLOCK
from streamfuse.readings import Mask, Rows

_MOVED = 2  # standard errors of one corrected reading
_VARIES = 4  # last digits in the standard deviation of a reference that is expected to move


def held(bins: Rows, calibration: Calibration, corrector: Corrector) -> Mask:
    """Among new bins, in the order of time. If any bin of a run shows it, the whole run goes."""
    setup, found = corrector.setup, np.zeros(len(bins), bool)
    for (sensor, reference), own in by_link(bins).items():
        history = calibration.sensors[reference]
        if not setup.reference[reference] or reference == setup.standards:
            continue
        if history.readings.variance <= (_VARIES * history.digit) ** 2:
            continue
        first, second = calibration.bins["sensor"].T
        last = calibration.bins.take(np.flatnonzero((first == sensor) & (second == reference))[-1:])
        series = np.concatenate((last["value"][:, 1], bins["value"][own, 1]))
        repeats = np.append(False, np.abs(np.diff(series)) <= 1e-12 * np.abs(series[1:]))
        if not repeats.any():
            continue
        rows = np.concatenate((last, bins.take(own)))
        began = np.maximum.accumulate(np.arange(len(rows)) * ~repeats)
        values, stds, _ = corrector.compared(rows)
        moved = np.abs(values - values[began]) > _MOVED * stds + history.digit
        lately = np.abs(rows["time"] - rows["time"][began]) <= BLOCK * setup.window
        found[own] = (np.isin(began, began[moved]) & lately)[len(last) :]
    return found
