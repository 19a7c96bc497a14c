"""A unit's site is often changed some hours after it has left its monitor.

Those hours compare two places. If they are unlike the rest of the stay, all that they have taught
is forgotten when the move is known.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from streamfuse.calibration.model import ENOUGH
from streamfuse.calibration.record.bins import by_link
from streamfuse.calibration.record.suspicions import Suspicion
from streamfuse.engine.context import Context
from streamfuse.engine.state import Learnt, Recent
from streamfuse.readings import SECOND, Mask, Rows

_UNTOLD = 6 * 3600 * SECOND
_EARLIER, _FAR = 48, 5  # bins through which a line is fitted; and its errors, that are too many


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
        leapt = any(int(each.start) in span for each in calibration.suspicions)
        if not (leapt or _disagree(calibration.bins, monitors, span)):
            continue
        # A sensor that was set aside before those hours had another cause.
        bins, detector = calibration.bins, learnt.fault_detector
        compared = bins["sensor"][bins["end"] >= span.start - width]
        detector.aside = [each for each in detector.aside if each not in compared]
        count += len(drop(partial(_of_monitors, monitors, span)))
        calibration.boundaries = [
            each
            for each in calibration.boundaries
            if each.kind != "step" or int(each.time) not in span
        ]
        # The monitors' readings of those hours are no witnesses in the present block either.
        known = [each for each in calibration.suspicions if int(each.start) not in span]
        known += [Suspicion("reference", each, span.start, 0, 0, span.stop) for each in monitors]
        calibration.suspicions = sorted(known, key=lambda each: each.start)
    return count > 0


def _disagree(bins: Rows, monitors: Sequence[int], span: range) -> bool:
    """Whether the last comparison of any link lies far from a line through the earlier ones."""
    for (_, monitor), rows in by_link(bins).items():
        times, values = bins["time"][rows], bins["value"][rows]
        earlier = values[times < span.start][-_EARLIER:]
        last = values[(span.start <= times) & (times < span.stop)][-1:]
        if monitor in monitors and len(last) and len(earlier) >= ENOUGH:
            reading, signal = (np.vstack((earlier, last)) - earlier.mean(0)).T
            slope = reading[:-1] @ signal[:-1] / (reading[:-1] @ reading[:-1] or 1)
            if abs((off := signal - slope * reading)[-1]) > _FAR * off[:-1].std():
                return True
    return False


def _of_monitors(monitors: Sequence[int], span: range, bins: Rows) -> Mask:
    within = (span.start <= bins["time"]) & (bins["time"] < span.stop)
    return np.asarray(within & np.isin(bins["sensor"][:, 1], monitors))
