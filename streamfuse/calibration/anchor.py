"""Keeps the absolute scale of twins steady once new pairs can no longer tell it.

The ratio fixes the main against the backup. How the backup stands against a new sensor rests on
the pairs from the main's youth. When the main is far older than the backup, refits would only
move that level about as the choice of prior changes, and every estimate with it. So the level is
held, until the data refute it or have grown many times over.
"""

from collections.abc import Callable

import msgspec
import numpy as np

from streamfuse.calibration.evidence import Selection
from streamfuse.calibration.history import Anchor
from streamfuse.readings import Floats

FAR = 16  # times the backup's exposure, from which the main is far older
_REOPEN = 10  # times the bins' total weight, after which the level is taken afresh
_RECHECK = 1.5  # times that weight, between checks of whether the data refute the level
_REFUTED = 3  # standard errors between the held level and a free fit, which release it
_SLACK = 0.05  # of the level's standard error: how tightly it is held


def anchored(
    select: Callable[[Floats | None], Selection],
    level_at: Callable[[float], Floats],
    exposure: float,
    weight: float,
    anchor: Anchor | None,
) -> tuple[Selection, Anchor, bool]:
    """The fit, the anchor, and whether the fit was held to it: equation (5.11).

    `select` fits with one more whitened row, if it is given one. `level_at` gives the columns of
    the backup's log correction at an exposure, with its prior mean last. `exposure` is the
    backup's now, and `weight` that of all bins.
    """
    if anchor is None or weight > _RECHECK * anchor.checked:
        free = select(None)

        def level(at: float) -> tuple[float, float]:
            row = level_at(at)
            variance = float(np.square(row[:-1] @ free.weights.root).sum())
            return float(row @ np.append(free.weights.mean, 1)), variance

        if anchor and weight <= _REOPEN * anchor.weight:
            mean, variance = level(anchor.exposure)
            if (mean - anchor.level) ** 2 > _REFUTED**2 * (variance + anchor.variance):
                anchor = None
        else:
            anchor = None
        if anchor is None:
            return free, Anchor(exposure, *level(exposure), weight=weight, checked=weight), False
        anchor = msgspec.structs.replace(anchor, checked=weight)

    # The anchor is one more bin, in which a new main meets the backup.
    row = level_at(anchor.exposure)
    row[-1] = anchor.level - row[-1]
    return select(row / (_SLACK**2 * anchor.variance + 1e-18) ** 0.5), anchor, True
