"""Keeps the absolute scale steady once new pairs can no longer tell it.

The ratio fixes the main against the backup. How the backup stands against a new sensor rests on
the pairs from the main's youth. When the main is far older than the backup, refits would only
move that level about as the choice of prior changes, and every estimate with it. So the level is
held, until the data refute it or have grown many times over.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse import vstack

from streamfuse.degradation import basis
from streamfuse.degradation.curve import Anchor
from streamfuse.degradation.evidence import Evidence, Pairs, weigh

_FAR = 16  # times the backup's exposure, from which the main is far older
_REOPEN = 10  # times the pairs' total weight, after which the level is taken afresh
_SLACK = 0.05  # of the level's standard error: a move this small is not worth a second look


def anchored(
    pairs: Pairs, rise: float, span: float, backup: float, weight: float, anchor: Anchor | None
) -> tuple[Evidence, Anchor | None]:
    """The evidence, held to the anchor if need be. `backup` is the first partner's exposure.

    `weight` is that of all pairs so far.
    """
    free = weigh(pairs, rise)
    if span < _FAR * backup or pairs.spreads[0] == np.inf:
        return free, None

    def level(exposure: float) -> tuple[float, float]:
        curve, variance = (
            np.interp(exposure / span, basis.GRID, table)
            for table in (free.curve, free.variance[1])
        )
        return float(curve + free.log_gains[0]), float(variance)

    fresh = Anchor(backup, *level(backup), weight)
    if anchor is None or weight > _REOPEN * anchor.weight:
        return free, fresh
    found, variance = level(anchor.exposure)
    moved = (found - anchor.level) ** 2
    if moved > 9 * (variance + anchor.variance):
        return free, fresh
    if moved <= _SLACK**2 * anchor.variance:
        return free, anchor

    # The anchor is one more bin, in which a new main meets the backup.
    held = Pairs(
        vstack((pairs.main, basis.interpolation(np.zeros(1))), "csr"),
        vstack((pairs.partner, basis.interpolation(np.array([anchor.exposure / span]))), "csr"),
        np.append(pairs.ratio, -anchor.level),
        np.append(pairs.precision, free.misfit / (_SLACK**2 * anchor.variance + 1e-18)),
        np.append(pairs.group, 0),
        pairs.alike,
        pairs.spreads,
    )
    evidence = weigh(held, rise)
    shift = evidence.curve - free.curve + np.append(0, evidence.log_gains - free.log_gains)[:, None]
    return replace(evidence, variance=np.maximum(free.variance, shift**2)), anchor
