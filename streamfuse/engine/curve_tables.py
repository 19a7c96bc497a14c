"""A sensor's correction as the plain tables of a `curve` message, which anyone can apply.

    value = (raw - offset - the tables' offsets) / (gain * exp(the tables' log gains))

This is `calibration.correction.correct` with the slope moved into a signed gain.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from streamfuse.calibration.correction import SensorFit
from streamfuse.calibration.effects import Effects
from streamfuse.calibration.record.moments import WILD
from streamfuse.calibration.response import steepness
from streamfuse.calibration.wear.curve import Curve
from streamfuse.calibration.wear.grid import GRID
from streamfuse.readings import END, SECOND, Floats

Table = dict[str, Any]  # as in formats/messages.py

_COLUMNS = ("log_gain", "offset")
_SPARSE = 8  # one in so many knots of the wear is kept at ages that a sensor has left behind
_MOST_DECIMALS = 200  # rounding multiplies by ten to this power, which must stay finite


class Reach(NamedTuple):
    """The earliest time and the least age of the readings that a version will correct."""

    time: int = -END
    age: float = 0.0


class Precision(NamedTuple):
    """How far a sensor's tables are rounded, which halves their text."""

    digits: int
    reading: float  # the size of a usual one

    def rounded(self, values: Floats, size: float) -> Floats:
        """To its digits of this size."""
        decimals = self.digits - math.ceil(math.log10(size or 1))
        return values.round(min(decimals, _MOST_DECIMALS)) + 0.0  # without a negative zero

    def table(self, knots: Floats, columns: Floats, *, ends: bool = False) -> Table:
        """Without the columns that are 0, and empty if all are.

        A knot is left out if it is level with its neighbours, unless it is one of the `ends`.
        """
        found = {
            name: rounded
            for name, column, size in zip(_COLUMNS, columns, (1, self.reading), strict=False)
            if np.count_nonzero(rounded := self.rounded(column, size))
        }
        if not found:
            return {}
        rises = np.concatenate(([ends], np.diff(list(found.values())).any(0), [ends]))
        kept = (rises[:-1] | rises[1:]) & np.append(True, knots[1:] > knots[:-1])
        kept[0] |= not kept.any()
        return {name: each[kept].tolist() for name, each in {"knots": knots, **found}.items()}


def tables_of(
    fit: SensorFit, covariates: Sequence[str], reach: Reach, precision: Precision
) -> Table:
    """One sensor's entry in the field `calibration`."""
    trajectory, effects = fit.trajectory, fit.trajectory.effects
    gain, offset = trajectory.straight(fit.offset)
    turn = float(steepness(effects.weights[1, 0, 0])) if effects and trajectory.has_zero else 1.0
    found: Table = {"gain": gain, "offset": offset}
    tables = _over_time(fit, turn, reach.time, precision)
    if fit.curve:
        tables["wear"] = _wear(fit.curve, reach.age, precision)
    if effects:
        tables |= _by_input(effects, covariates, turn, precision)
    if effects and len(effects.knots) > 1 + len(covariates):
        # A covariate that is no longer configured stays at its mean.
        columns = effects.at(effects.usual[0, :1], np.empty((1, 0))).columns
        log_gain, zero = (columns * effects.weights)[:, 1 + len(covariates) :].sum((1, 2)).tolist()
        found = {"gain": gain * math.exp(log_gain), "offset": offset + zero / turn}
    return found | {name: table for name, table in tables.items() if table}


def _over_time(fit: SensorFit, turn: float, since: int, precision: Precision) -> Table:
    """The trajectory's changes from the refit. After it, those of a wearing sensor go by age."""
    trajectory, knots, now = fit.trajectory, fit.trajectory.knots, fit.trajectory.now
    changes = trajectory.means - trajectory.means[:, now, None]
    if not np.count_nonzero(changes):
        return {}
    changes[1:] /= turn
    first = max(int(knots.searchsorted(since - trajectory.time, "right")) - 1, 0)
    timed = slice(first, now + 1 if trajectory.rate else None)
    found = {"drift": precision.table((trajectory.time + knots[timed]) / SECOND, changes[:, timed])}
    if trajectory.rate:
        ages = trajectory.age + trajectory.rate * knots[now:]
        table = precision.table(precision.rounded(ages, ages[:2].max()), changes[:, now:])
        found["forecast"] = table and {"after": trajectory.time / SECOND, **table}
    return found


def _wear(curve: Curve, age: float, precision: Precision) -> Table:
    """Only a stated exposure that runs backwards can ask for the ages before this one."""
    kept = np.arange(len(GRID)) >= GRID.searchsorted(age / curve.span, "right") - 1
    kept[::_SPARSE] = True
    knots = precision.rounded(GRID[kept] * curve.span, curve.span / 10)
    return precision.table(knots, curve.table[None, kept])


def _by_input(effects: Effects, names: Sequence[str], turn: float, precision: Precision) -> Table:
    """A covariate's table spans exactly the values that are believed."""
    centres, means, stds = effects.usual
    inner, limit = effects.knots + centres[:, None], WILD * (1 - 1e-9) * stds
    lowest, highest = means - limit, means + limit
    lowest[0], highest[0] = inner[0, 0] - stds[0], inner[0, -1] + stds[0]
    knots = np.column_stack((lowest, inner, highest)).T.clip(lowest, highest)
    columns = np.einsum(
        "kif,rif->irk", effects.at(knots[:, 0], knots[:, 1:]).columns, effects.weights
    )
    columns[0, 1] -= (1 - turn) * (knots[:, 0] - centres[0])
    columns[:, 1] /= turn

    if bend := precision.table(
        precision.rounded(inner[0], precision.reading), columns[0, :, 1:-1], ends=True
    ):
        below, above = np.diff(columns[0, 1])[[0, -1]] / stds[0]
        bend |= {"slope_below": float(below), "slope_above": float(above)}
    covariates = {}
    for index, name in enumerate(names[: len(columns) - 1], 1):
        own = precision.rounded(knots[:, index], stds.item(index))
        if table := precision.table(own, columns[index], ends=True):
            covariates[name] = {"centre": centres.item(index), "usual": means.item(index), **table}
    return {"bend": bend, "covariates": covariates}
