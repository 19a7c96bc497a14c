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

from streamfuse.calibration import priors as priors
from streamfuse.calibration.curve import Anchor, Curve
from streamfuse.calibration.evidence import Posterior, Ratios, select_prior
from streamfuse.calibration.grid import GRID, interpolation

_FAR = 16  # times the backup's exposure, from which the main is far older
_REOPEN = 10  # times the pairs' total weight, after which the level is taken afresh
_RECHECK = 1.5  # times that weight, between checks of whether the data refute the level
_REFUTED = 3  # standard errors between the held level and a free fit, which release it
_SLACK = 0.05  # of the level's standard error: how tightly it is held


def anchored(
    ratios: Ratios, rise: float, span: float, backup: float, weight: float, previous: Curve | None
) -> tuple[Posterior, Anchor | None]:
    """The fit, held to the anchor if need be: equation (5.7).

    `backup` is the first partner's exposure, and `weight` is that of all pairs so far.
    """
    if span < _FAR * backup or ratios.gain_stds[0] == np.inf:
        return select_prior(ratios, rise), None
    anchor = previous.anchor if previous else None
    if not previous or not anchor or weight > _RECHECK * anchor.checked:
        free = select_prior(ratios, rise)
        if (
            not previous
            or not anchor
            or weight > _REOPEN * anchor.weight
            or _refutes(free, anchor, span)
        ):
            return free, Anchor(backup, *_level(free, backup / span), weight=weight, checked=weight)
        anchor = msgspec.structs.replace(anchor, checked=weight)

    # The anchor is one more bin, in which a new main meets the backup.
    share = anchor.exposure / span
    precision = previous.reduced_chi2 / (_SLACK**2 * anchor.variance + 1e-18)
    held = replace(
        ratios,
        main=vstack((ratios.main, interpolation(np.zeros(1))), "csr"),
        partner=vstack((ratios.partner, interpolation(np.array([share]))), "csr"),
        ratio=np.append(ratios.ratio, -anchor.level),
        precision=np.append(ratios.precision, precision),
        owner=np.append(ratios.owner, 0),
    )
    posterior = select_prior(held, rise)
    # Holding the level does not make it any better known.
    variance = posterior.variance + anchor.variance
    variance[0] -= anchor.variance * (1 - np.minimum(GRID / max(share, 1e-9), 1) ** 2)
    return replace(posterior, variance=np.maximum(variance, 0)), anchor


def _level(posterior: Posterior, share: float) -> tuple[float, float]:
    """The backup's log correction at an exposure, and its variance."""
    curve, variance = (
        np.interp(share, GRID, table) for table in (posterior.curve, posterior.variance[1])
    )
    return float(curve + posterior.log_gains[0]), float(variance)


def _refutes(posterior: Posterior, anchor: Anchor, span: float) -> bool:
    level, variance = _level(posterior, anchor.exposure / span)
    return (level - anchor.level) ** 2 > _REFUTED**2 * (variance + anchor.variance)
