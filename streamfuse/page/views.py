"""The history as the JSON that the page's script draws. Times are seconds since the Unix epoch."""

import math
from collections.abc import Iterator
from typing import Any

import msgspec
import numpy as np

from streamfuse.config.instrument import Sensor
from streamfuse.fleet import NEEDS_VISIT, Verdict, judge, worst_first
from streamfuse.page.history import History
from streamfuse.page.unit import (
    ESTIMATE_COLUMNS,
    REVISION_COLUMNS,
    SENSOR_COLUMNS,
    UnitHistory,
    loss_std,
)
from streamfuse.readings import SECOND, Floats, Ints
from streamfuse.results import Checked, Event, Refit

View = dict[str, Any]

_REACH = 1.1  # of the last ratio's exposure; a live main is always a little past its backup
_FEWEST_FLAGGED = 3  # readings in a row; fewer are spikes
_CHECK_NUMBERS = ("value", "reading", "expected", "std")
_MOST_DECIMALS = 300  # rounding multiplies by ten to this power, which must stay finite
_DIGITS = 4  # of the step between neighbours: far finer than a pixel, and half a float's bytes


def encode(view: View) -> bytes:
    """JSON in which NaN is null, and which is safe inside a script element."""
    try:
        json = msgspec.json.encode(view)
    except UnicodeEncodeError:
        json = msgspec.json.encode(_escaped(view))
    return json.replace(b"<", rb"\u003c")


def _escaped(value: object) -> object:
    """File names and quoted input can hold lone surrogates, which UTF-8 cannot."""
    if isinstance(value, dict):
        return {_escaped(key): _escaped(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_escaped, value))
    return value.encode(errors="backslashreplace").decode() if isinstance(value, str) else value


def overview(history: History) -> View:
    """The list of units with the worst first, and what concerns none of them."""
    with history.lock:
        units, conditions = dict(history.units), list(history.conditions.values())
        reached = dict(history.reached)
        view: View = {
            "instruments": list(history.specs),
            "totals": dict(history.totals),
            "events": [_event(event) for event in reversed(history.events)],
            "rejections": list(reversed(history.rejections)),
            "units": [],
        }
    healths = {
        (each.condition.instrument, each.condition.unit): _health(each)
        for each in worst_first(conditions, reached)
    }
    for key in dict.fromkeys([*healths, *sorted(units)]):
        loss, events = None, 0
        if unit := units.get(key):
            with history.lock, history.guard:  # by unit, so that a large fleet holds up no step
                known = [s for s in map(unit.loss, unit.spec.sensors) if s is not None]
                loss, events = round(max(known), 7) if known else None, len(unit.events)
        view["units"].append((*key, loss, events, healths.get(key)))
    return view


def _health(verdict: Verdict) -> View:
    condition = verdict.condition
    times = {key: getattr(condition, key) for key in ("last_reading", "last_check", "next_check")}
    return {
        "health": verdict.health,
        "reason": verdict.reason,
        "visit": verdict.health in NEEDS_VISIT,
        "now": verdict.now / SECOND,
        "sensor": condition.sensor,
        "paused": condition.paused,
        "calibrated": bool(condition.calibrated),
        "correction": float(f"{condition.correction:.7g}"),
        "correction_std": float(f"{condition.correction_std:.4g}"),
        **{key: time and time / SECOND for key, time in times.items()},
    }


def detail(history: History, instrument: str, name: str) -> View | None:
    """Everything about one unit, or None if it is not held here."""
    with history.lock:
        unit, points = history.units.get((instrument, name)), history.points
        condition = history.conditions.get((instrument, name))
        if unit is None and condition is None:
            return None
        unit = unit or UnitHistory(history.specs[instrument])  # idle, or just restored
        unit.settle(points)
        window = unit.spec.instrument.window
        estimate = unit.estimate
        windows, sums, width = unit.trace.whole(points)
        return {
            "health": condition and _health(judge(condition, history.reached)),
            "window": window / SECOND,
            "estimate": estimate and {**estimate._asdict(), "time": estimate.time / SECOND},
            "sensors": [_sensor(unit, sensor) for sensor in unit.spec.instrument.sensors],
            "whole": _signal(unit, windows, sums, width),
            "recent": _signal(unit, *unit.trace.recent(points), 1) if width > 1 else None,
            "timescales": [
                {"timescale": timescale / SECOND, **_estimates(*trace.whole(points), timescale)}
                for timescale, trace in sorted(unit.timescales.items())
            ],
            "curves": [_curve(refit) for refit in unit.refits.values() if len(refit.exposure)],
            "events": [_event(event) for event in reversed(unit.events)],
            "checks": [_check(check) for check in reversed(unit.checks)],
            **_service(unit),
        }


def _service(unit: UnitHistory) -> View:
    refit, settings = unit.refit, unit.spec.instrument.degradation
    periods = refit.periods if refit else []
    return {
        "recovers": settings.recovers,
        "tolerance": settings.tolerance,
        "fitted": bool(refit),
        "next_check": refit.next_check / SECOND if refit and refit.next_check is not None else None,
        "periods": [{**vars(each), "time": int(each.time) / SECOND} for each in periods],
        "pauses": [
            {
                "sensor": each.sensor,
                "time": each.time / SECOND,
                "end": each.end and each.end / SECOND,
            }
            for each in unit.pauses
        ],
    }


def _signal(unit: UnitHistory, windows: Ints, sums: Floats, width: int) -> View:
    """Means of the readings and estimates, with provisional estimates where no final one is."""
    pending = unit.provisional[:, 0].astype(np.int64) // width * width
    every = np.union1d(windows, pending)
    table = np.zeros((len(every), sums.shape[1]))
    table[every.searchsorted(windows)] = sums
    first = len(ESTIMATE_COLUMNS)
    np.add.at(table[:, :first], every.searchsorted(pending), unit.provisional[:, 1:])

    window = unit.spec.instrument.window
    view = _estimates(every, table, width, window)
    view["provisional"] = int(pending[0]) * window / SECOND if len(pending) else None
    if unit.spec.instrument.revise:
        revised, moved = table[:, -len(REVISION_COLUMNS) :].T
        view["revised"] = int(revised.sum())
        view["unrevised"] = _means(table[:, 1] - moved, table[:, 0] * (revised > 0))
    view["sensors"] = []
    for sensor in unit.spec.instrument.sensors:
        start = first + len(SENSOR_COLUMNS) * int(unit.spec.names.searchsorted(sensor.name))
        count, raw, corrected, outliers = table[:, start : start + len(SENSOR_COLUMNS)].T
        view["sensors"].append(
            {
                "raw": _means(raw, count),
                "corrected": _means(corrected, count),
                "outliers": int(outliers.sum()),
                "flagged": _flagged(every * window / SECOND, view["step"], count, outliers),
            }
        )
    return view


def _flagged(times: Floats, step: float, usable: Floats, outliers: Floats) -> list[list[float]]:
    """The spans in which all of a sensor's readings were outliers, as in a pause."""
    read = usable + outliers > 0
    times, outliers = times[read], outliers[read]
    edges = np.flatnonzero(np.diff(usable[read] == 0, prepend=False, append=False))
    return [
        [times.item(first), times.item(stop - 1) + step]
        for first, stop in edges.reshape(-1, 2).tolist()
        if outliers[first:stop].sum() >= _FEWEST_FLAGGED
    ]


def _estimates(windows: Ints, sums: Floats, width: int, window: int) -> View:
    means = {name: _means(sums[:, i], sums[:, 0]) for i, name in enumerate(ESTIMATE_COLUMNS) if i}
    return {"step": width * window / SECOND, "time": (windows * window / SECOND).tolist(), **means}


def _sensor(unit: UnitHistory, sensor: Sensor) -> View:
    refit, last, name = unit.refit, unit.last.get(sensor.name), sensor.name
    view: View = {"name": name, "role": sensor.role, "family": sensor.family}
    view["last"] = last and {**last._asdict(), "time": last.time / SECOND}
    if unit.comparisons and sensor.role != "reference":
        columns = unit.comparisons.of(int(unit.spec.names.searchsorted(name)))
        if columns.size:
            keys = "reference", "raw", "corrected"
            view["compared"] = dict(zip(keys, map(_short, columns), strict=True))
    if not refit:
        return view
    for key in ("gain", "gain_std", "noise", "offset", "offset_std"):
        view[key] = getattr(refit, key).get(name)
    view["effects"] = list(_effects(refit, name)) if name in refit.effects else []
    if (loss := unit.loss(sensor)) is not None:
        view["loss"] = loss
        view["std"] = loss_std(unit.refits, sensor, last.exposure if last else None)
        view["forecast"] = {
            "time": refit.forecast_time / SECOND,
            "loss": refit.forecast_loss[name],
            "std": refit.forecast_std[name],
        }
        if last and (curve := unit.refits.get(sensor.family)) and len(curve.exposure):
            view["extrapolated"] = bool(
                last.exposure > _REACH * curve.ratio_exposure.max(initial=0)
            )
    return view


def _effects(refit: Refit, name: str) -> Iterator[View]:
    """Those that are in the model: the bend, and each covariate's on the gain and the offset."""
    curves, covariates = refit.effects[name], [None, *refit.coefficient.get(name, {})]
    for index, row in np.argwhere(curves.stds.max(2).T[: len(covariates)]).tolist():
        view: View = {"on": "bend"}
        if (covariate := covariates[index]) is not None:
            field = ("coefficient", "offset_coefficient")[row]
            view = {
                "on": ("gain", "offset")[row],
                "covariate": covariate,
                "coefficient": getattr(refit, field)[name][covariate],
                "coefficient_std": getattr(refit, f"{field}_std")[name][covariate],
            }
        yield view | {
            "inputs": _short(curves.inputs[index]),
            "means": _short(curves.means[row, index]),
            "stds": _short(curves.stds[row, index]),
            "clear": curves.clear.item(row, index),
            "curved": curves.curved.item(row, index),
        }


def _curve(refit: Refit) -> View:
    return {
        "family": refit.family,
        "time": refit.time / SECOND,
        "version": refit.version,
        "exposure": refit.exposure.tolist(),
        "sensitivity": _short(refit.sensitivity),
        "std": _short(refit.std),
        "ratio_exposure": [float(f"{exposure:.6g}") for exposure in refit.ratio_exposure.tolist()],
        "ratio": _short(refit.ratio),
        "changes": [float(f"{change:.3g}") for change in refit.changes.tolist()],
        "iterations": int(refit.iterations),
    }


def _event(event: Event) -> View:
    return {**vars(event), "time": int(event.time) / SECOND}


def _check(check: Checked) -> View:
    numbers = {key: float(f"{getattr(check, key):.9g}") for key in _CHECK_NUMBERS}
    names = {"sensor": check.sensor, "reference": check.reference, "curve": int(check.curve)}
    return {"time": int(check.time) / SECOND, **names, **numbers, "used": check.used}


def _means(sums: Floats, counts: Floats) -> list[float]:
    return _short(sums / np.where(counts > 0, counts, np.nan))


def _short(values: Floats) -> list[float]:
    """Rounded to a small part of their usual step, which one wild value does not change."""
    steps = np.abs(np.diff(values[np.isfinite(values)]))
    if len(steps := steps[steps > 0]):
        values = values.round(
            min(_MOST_DECIMALS, _DIGITS - math.ceil(math.log10(np.median(steps))))
        )
    rounded: list[float] = values.tolist()
    return rounded
