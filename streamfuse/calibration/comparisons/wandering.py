"""How much of each bin's error is wander."""

import numpy as np

from streamfuse.calibration.record import bins as binning
from streamfuse.calibration.record.history import Calibration
from streamfuse.compiled import Matrix, OutMatrix, ShortMatrix, Singles, sqrt
from streamfuse.readings import Floats, Rows

_NONE = (0.0, 0.0, 0.0, 0.0)


def wander_in(bins: Rows, calibration: Calibration) -> Floats:
    """By side, the variance that wander adds to the corrected value, as it was last fitted."""
    known = calibration.sensors
    table: Matrix = np.array(
        [known[n].wander if n in known else _NONE for n in range(max(known) + 1)]
    )
    sensors: ShortMatrix = bins["sensor"]
    windows: Singles = bins["windows"]
    result = np.square(binning.lines(bins).signal(bins["value"]))
    found: OutMatrix = result
    for row in range(len(sensors)):
        a, b = sensors[row, 0], sensors[row, 1]
        # What both sides share cancels.
        shared = 0.0 if table[a, 2] + table[a, 3] and table[b, 2] + table[b, 3] else 1.0
        for side in range(2):
            sensor = sensors[row, side]
            floor = table[sensor, 0] + shared * table[sensor, 2]
            growth = table[sensor, 1] + shared * table[sensor, 3]
            found[row, side] = (floor + growth * found[row, side]) / sqrt(float(windows[row]))
    return result
