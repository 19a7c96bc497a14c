"""Keeps the absolute scale steady once new pairs can no longer tell it.

The ratio fixes the main against the backup. How the backup stands against a new sensor rests on
the pairs from the main's youth. When the main is far older than the backup, refits would only
move that level about as the choice of prior changes, and every estimate with it. So the level is
held, until the data refute it or have grown many times over.
"""

from dataclasses import replace

import msgspec
import numpy as np
from scipy.sparse import vstack

from streamfuse.calibration import basis
from streamfuse.calibration.curve import Anchor, Curve
from streamfuse.calibration.evidence import Evidence, Pairs, weigh

_FAR = 16  # times the backup's exposure, from which the main is far older
_REOPEN = 10  # times the pairs' total weight, after which the level is taken afresh
_RECHECK = 1.5  # times that weight, between checks of whether the data refute the level
_SLACK = 0.05  # of the level's standard error: how tightly it is held


def anchored(
    pairs: Pairs, rise: float, span: float, backup: float, weight: float, previous: Curve | None
) -> tuple[Evidence, Anchor | None]:
    """The evidence, held to the anchor if need be. `backup` is the first partner's exposure.

    `weight` is that of all pairs so far.
    """
    if span < _FAR * backup or pairs.spreads[0] == np.inf:
        return weigh(pairs, rise), None
    anchor = previous.anchor if previous else None
    if not previous or not anchor or weight > _RECHECK * anchor.checked:
        free = weigh(pairs, rise)
        if (
            not previous
            or not anchor
            or weight > _REOPEN * anchor.weight
            or _refutes(free, anchor, span)
        ):
            return free, Anchor(backup, *_level(free, backup / span), weight, weight)
        anchor = msgspec.structs.replace(anchor, checked=weight)

    # The anchor is one more bin, in which a new main meets the backup.
    share = anchor.exposure / span
    held = Pairs(
        vstack((pairs.main, basis.interpolation(np.zeros(1))), "csr"),
        vstack((pairs.partner, basis.interpolation(np.array([share]))), "csr"),
        np.append(pairs.ratio, -anchor.level),
        np.append(pairs.precision, previous.misfit / (_SLACK**2 * anchor.variance + 1e-18)),
        np.append(pairs.group, 0),
        pairs.alike,
        pairs.spreads,
    )
    evidence = weigh(held, rise)
    # Holding the level does not make it any better known.
    variance = evidence.variance + anchor.variance
    variance[0] -= anchor.variance * (1 - np.minimum(basis.GRID / max(share, 1e-9), 1) ** 2)
    return replace(evidence, variance=np.maximum(variance, 0)), anchor


def _level(evidence: Evidence, share: float) -> tuple[float, float]:
    """The backup's log correction at an exposure, and its variance."""
    curve, variance = (
        np.interp(share, basis.GRID, table) for table in (evidence.curve, evidence.variance[1])
    )
    return float(curve + evidence.log_gains[0]), float(variance)


def _refutes(evidence: Evidence, anchor: Anchor, span: float) -> bool:
    level, variance = _level(evidence, anchor.exposure / span)
    return (level - anchor.level) ** 2 > 9 * (variance + anchor.variance)
