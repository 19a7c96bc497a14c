"""A unit's calibration, as it is published."""

from dataclasses import replace

import numpy as np

from streamfuse.calibration import bins
from streamfuse.calibration.curve import Curve
from streamfuse.calibration.family import Family
from streamfuse.calibration.grid import GRID, KNOTS, PAIRED
from streamfuse.engine.context import Context
from streamfuse.engine.state import Learnt
from streamfuse.readings import Floats
from streamfuse.results import Refit

_NONE = np.empty(0)


def curve_rows(context: Context, learnt: Learnt, gains: Floats) -> list[Refit]:
    """One row for each family with a curve, or one row with no curve if there is none."""
    calibration, noises = learnt.calibration, learnt.hyperparameters.noises
    names = {sensor: context.sensors[sensor].name for sensor in sorted(noises)}
    bare = Refit(
        instrument=context.instrument.name,
        unit=context.unit,
        family="",
        time=calibration.time,
        version=calibration.version,
        exposure=_NONE,
        sensitivity=_NONE,
        std=_NONE,
        gain={name: float(gains[sensor]) for sensor, name in names.items()},
        noise={name: noises[sensor].white ** 0.5 for sensor, name in names.items()},
        ratio_exposure=_NONE,
        ratio=_NONE,
        changes=_NONE,
        iterations=0,
    )
    rows = []
    for main, family in calibration.families.items():
        if not (curve := family.curve):
            continue
        # The knots go on past the last pair as far as the curve is being extrapolated.
        reach = min(int(GRID.searchsorted(family.exposure / curve.span)) + 1, len(GRID))
        knots = np.concatenate((np.arange(len(GRID))[KNOTS], np.arange(PAIRED + 1, reach)))
        sensitivity = np.exp(curve.table[knots])
        exposures, ratios = _ratios(context, family, curve)
        row = replace(
            bare,
            family=context.sensors[main].family,
            exposure=GRID[knots] * curve.span,
            sensitivity=sensitivity,
            std=sensitivity * curve.stds[0, knots],
            ratio_exposure=exposures,
            ratio=ratios,
            changes=np.array(curve.changes),
            iterations=0 if family.blocks else curve.iterations,
        )
        rows.append(row)
    return rows or [bare]


def _ratios(context: Context, family: Family, curve: Curve) -> tuple[Floats, Floats]:
    exposures, ratios = [], []
    for sensor, history in family.histories.items():
        main, other = history.bins["main_exposure"], history.bins["partner_exposure"]
        other = other * (context.sensors[sensor].role == "backup")
        ratio = bins.log_ratios(history.bins, history.noise)[0] + family.log_gain(sensor)
        ratio = np.where(main >= other, ratio, -ratio)
        exposures.append(np.maximum(main, other))
        ratios.append(np.exp(ratio + curve.at(np.minimum(main, other))))
    order = np.concatenate(exposures).argsort()
    return np.concatenate(exposures)[order], np.concatenate(ratios)[order]
