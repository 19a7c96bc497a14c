"""A unit's site is often changed some hours after it has left its monitor.

Those hours compare two places, so all that they have taught is forgotten when the move is known.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from streamfuse.engine.context import Context
from streamfuse.engine.state import Learnt, Recent
from streamfuse.readings import SECOND, Mask, Rows

_UNTOLD = 6 * 3600 * SECOND


def forget_departures(
    block: Rows,
    context: Context,
    learnt: Learnt,
    recent: Recent,
    drop: Callable[[Callable[[Rows], Mask]], Rows],
) -> bool:
    """For the moves that end in a block. `drop` takes bins out. True if it has taken any."""
    if not (len(block) and (monitors := context.settings.shared)):
        return False
    calibration, windows, width, count = learnt.calibration, block["window"], context.window, 0
    ends = recent.whereabouts.departures(windows.item(0), windows.item(-1), _UNTOLD // width)
    for first, last in ends:
        span = range(first * width, (last + 1) * width)
        count += len(drop(partial(_of_monitors, monitors, span)))
        calibration.boundaries = [
            each
            for each in calibration.boundaries
            if each.kind != "step" or int(each.time) not in span
        ]
        calibration.suspicions = [
            each for each in calibration.suspicions if int(each.start) not in span
        ]
        learnt.fault_detector.aside = []
    return count > 0


def _of_monitors(monitors: Sequence[int], span: range, bins: Rows) -> Mask:
    within = (span.start <= bins["time"]) & (bins["time"] < span.stop)
    return np.asarray(within & np.isin(bins["sensor"][:, 1], monitors))
