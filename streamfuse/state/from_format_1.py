"""Format 1 to format 2.

Format 1 had a table of bins for each family and sums for the scales. Both become bins of the one
model, dated by their exposure. The stored curves and gains stay in use until the next refit.
"""

import math
from typing import Any

import numpy as np

Tree = Any  # plain MessagePack values
Array = Any

_READING = np.dtype(
    {
        "names": ["time", "value", "exposure", "position", "unit", "sensor", "bad"],
        "formats": ["<i8", "<f8", "<f8", "<i8", "<i4", "<i2", "?"],
    },
    align=True,
)
_FLOATS = ("mean", "exposure", "scatter", "noise_squares", "sampling_error")
_SUMMARY = np.dtype(
    [("window", "<i8"), *((name, "<f8") for name in _FLOATS), ("count", "<i4"), ("sensor", "<i4")]
)
_dense = np.concatenate(([0], np.geomspace(1e-6, 1, 4000)))
_warped = 0.7 * _dense + 0.3 * np.log1p(_dense / 1e-4) / np.log1p(1e4)
GRID = np.append(
    np.interp(np.linspace(0, 1, 257), _warped, _dense), 1 + np.geomspace(0.005, 1000, 47)
)


def from_format_1(parts: Tree) -> None:
    """Change the parts in place."""
    open_, recent, learnt = parts["open"], parts["recent"], parts["learnt"]
    _rename(open_, gates="watermarks")
    for source, gate in open_["watermarks"].items():
        unknown = [2**62] * len(gate["origins"])  # arrivals
        quarantine = [_readings(gate["quarantine"][-1]), gate["origins"], unknown]
        clock = [gate["clock"], gate["strides"], 0, 0, 0, 0, 0, None]
        open_["watermarks"][source] = [clock, gate["count"], quarantine, -1, 0, None]
    open_["buffers"] = {source: _readings(data) for source, data in open_["buffers"].items()}

    _rename(learnt, roster="sensor_index", learner="hyperparameters", arbiter="fault_detector")
    learnt["sensor_index"]["covariates"], window = [], learnt["sensor_index"]["window"]
    rows, block = (np.frombuffer(each[-1], _SUMMARY) for each in (learnt["rows"], recent["block"]))
    now = (int(rows["window"][-1]) + 1) * window if len(rows) else recent["began"] or 0
    families = learnt["calibration"]["families"]
    learnt["findings"] = [{}, [], 0.0, [m for m in families if families[m]["excused"]], None]
    learnt["calibration"] = _calibration(learnt, recent, block, now)
    _fusion(learnt)
    last = [
        row
        for sensor in set(rows["sensor"])
        for row in np.flatnonzero(rows["sensor"] == sensor)[-2:]
    ]
    learnt["rows"] = _summaries(rows, window)
    learnt["tail"] = _summaries(rows[sorted(last)], window)

    _rename(
        recent, memories="fingerprints", pasts="recent_values", doses="exposures", watch="silence"
    )
    _rename(recent["silence"], rhythms="cadences")
    recent |= {"held": _readings(recent["held"][-1]), "block": _summaries(block, window)}
    recent |= {"spikes": [0], "service": [[], [], {}], "pairings": []}
    fresh = []
    for main, links in recent.pop("links").items():
        for partner, link in links.items():
            for side, each in enumerate(link["pairings"]):
                time, *previous = each["anchor"] or [None]
                sums = each["sums"] if previous else []
                recent["pairings"].append([[main, partner], side, time, previous, sums])
                table = _matrix(link["fresh"][side])
                fresh.append(((main, partner, side), now + window * np.arange(len(table)), table))
    recent["bins"] = _bins(fresh)


def _calibration(learnt: Tree, recent: Tree, block: Array, now: int) -> Tree:
    old, settings = learnt["calibration"], learnt["sensor_index"]["sensors"]
    families, scales, began = old["families"], old["scales"], recent["began"]
    mains = {each["family"]: n for n, each in enumerate(settings) if each["role"] == "main"}
    reported = learnt["hyperparameters"]["noises"]
    sensors: Tree = {}
    parts = []
    for sensor in dict.fromkeys([*filter(reported.__contains__, scales["seen"]), *reported]):
        group = (
            mains[settings[sensor]["family"]] if settings[sensor]["role"] == "backup" else sensor
        )
        later = block["exposure"][block["sensor"] == sensor]
        first = settings[sensor]["starting_exposure"]
        exposure = float(later[0]) if len(later) else recent["doses"][sensor]["total"]
        rate = max(exposure - first, 1) / max(now - began, 1)
        sensors[sensor] = {
            "times": [began, max(now - 1, began + 1)],
            "exposures": [first, exposure],
        }
        sensors[sensor] |= {"jumps": [[], None, math.inf], "origin": 0.0, "gain": 0.0, "zero": 0.0}
        sensors[sensor]["trajectory"] = _trajectory(sensor, group, old, now, exposure, rate)
    for main, family in families.items():
        for partner, history in family["histories"].items():
            if len(table := _matrix(history["bins"])):
                ages = table[:, 3:].sum(1)
                times = began + ((now - 1 - began) * ages / (ages.max() or 1)).astype(np.int64)
                parts.append(((main, partner, 0), times, table))
    for edge in scales["edges"]:
        ends = [families[end] for end in edge[:2] if end in families]
        if all(each["curve"] and not each["histories"].keys() & edge[:2] for each in ends):
            parts.append(((*edge[:2], 0), np.array([now - 1]), _edge(edge, learnt, scales)))
    curves = {main: family["curve"] for main, family in families.items() if family["curve"]}
    anchor = next(iter(curves.values()))["anchor"] if curves else None
    for curve in curves.values():
        curve["stds"], curve["prior"] = stored(_array(curve["stds"])[0]), [0, 0, 0]
    windows = sum(len(times) for _, times, _ in parts)
    variances = {"noise": 1.0, "interpolation": 1.0, "tails": 1.0, "moving": False, "terms": {}}
    return {
        "sensors": sensors,
        "bins": _bins(parts),
        "boundaries": [],
        "folded_until": now - 1 if parts else None,
        # The curve has taken these steps for wear, so the interval goes on allowing for them.
        "folded_variance": sum(f["steps"][-1][1] ** 2 for f in families.values() if f["steps"])
        + 0.0,
        "covariates": [[], [], [], []],
        "curves": curves,
        "anchor": anchor,
        "variances": variances | {"refits": 0},
        "fitted_until": now if curves or scales["edges"] else None,
        "fitted_windows": float(windows),
        "blocks": max((family["blocks"] for family in families.values()), default=0),
        "version": old["version"],
        "time": old["time"],
    }


def _trajectory(sensor: int, group: int, old: Tree, now: int, exposure: float, rate: float) -> Tree:
    family = old["families"].get(group)
    curve = family["curve"] if family else None
    row = (
        list(family["histories"]).index(sensor) + 1
        if family and sensor in family["histories"]
        else 0
    )
    fitted = curve and 0 < row <= len(curve["log_gains"])
    if group not in old["scales"]["logs"] or (sensor != group and not fitted):
        return None
    gain = old["scales"]["logs"][group] + (curve["log_gains"][row - 1] if curve and fitted else 0)
    knots, variances = np.zeros(1), np.full(1, old["scales"]["stds"][group] ** 2)
    if curve:
        grid = GRID * curve["span"]
        exposures = np.append(exposure, grid[grid > exposure])
        knots = (exposures - exposure) / rate
        variances = variances + np.interp(exposures, grid, _array(curve["stds"])[row]) ** 2
        variances += family["steps"][-1][1] ** 2 if family["steps"] else 0
    return {
        "time": now,
        "exposure": exposure,
        "rate": rate if curve else 0.0,
        "knots": stored(knots),
        "means": stored(np.full((1, len(knots)), gain)),
        "covariances": stored(variances[None, None]),
        "has_zero": False,
    }


def _edge(edge: Tree, learnt: Tree, scales: Tree) -> Array:
    """One bin, at no exposure, with the ratio and the variance that the sums come to."""
    first, second, blocks, precision, ratio, squares = edge[:6]
    known = learnt["hyperparameters"]
    level = math.sqrt(known["mean"] ** 2 + known["variance"]) * math.exp(scales["logs"][second])
    values, noise = np.array([level * math.exp(ratio), level]), []
    for sensor in (first, second):
        between, within = known["noises"].get(sensor) or next(iter(known["noises"].values()))
        noise.append(np.divide(*(within if within[1] >= 20 else between)))
    weight = (noise / values**2).sum() * precision / (1 + max(squares - 1.5 * blocks, 0))
    return np.array([[weight, *values, 0, 0]])


def _fusion(learnt: Tree) -> None:
    known, fuser = learnt["hyperparameters"], learnt["fuser"]
    level = math.sqrt(known["mean"] ** 2 + known["variance"])
    for sensor, both in known["noises"].items():
        known["noises"][sensor] = [
            [squares / freedom, 0.0, {math.frexp(level)[1]: [squares, freedom, level**2, 0.0]}]
            if freedom
            else [0.0, 0.0, {}]
            for squares, freedom in both
        ]
    _rename(known, drift="increment_variance")
    known |= {"inner_variance": [known.pop("excess"), 0.0, {}], "complete": 0.0}
    known |= {"noise_shares": {}, "references": [0, 0.0, 0.0, 0.0], "memories": []}
    if past := fuser.pop("carry"):
        past = [*past[:3], past[3] * abs(past[1]), 0.0]
    fuser |= {"past": past, "sample": None, "schedule": [[1] * 48]}
    for view in fuser["views"].values():
        view["correction_std"] = view.pop("doubt") * abs(view["total"]) / (view["filled"] or 1)
        view["wander"] = 0.0


def _rename(tree: Tree, **names: str) -> None:
    for old, new in names.items():
        tree[new] = tree.pop(old)


def _array(kept: Tree) -> Array:
    return np.frombuffer(kept[2], "<f4" if kept[0] == "<f4" else "<f8").reshape(kept[1])


def _matrix(kept: Tree) -> Array:
    """Of the weight, the two values and the two exposures."""
    return _array(kept).reshape(-1, 5)


def stored(array: Array) -> Tree:
    """A plain array, as it has been stored since format 1."""
    return [array.dtype.str, array.shape, array.tobytes()]


def _table(name: str, count: int, columns: dict[str, Array]) -> Tree:
    return [
        name,
        count,
        {f"{key}:{each.dtype.str}": each.tobytes() for key, each in columns.items()},
    ]


def _readings(data: bytes) -> Tree:
    rows = np.frombuffer(data, _READING)
    return _table("readings", len(rows), {name: rows[name] for name in _READING.names or ()})


def _summaries(rows: Array, window: int) -> Tree:
    columns = {name: rows[name] for name in _SUMMARY.names or ()}
    return _table("summaries", len(rows), columns | {"time": rows["window"] * window + window // 2})


def _bins(parts: list[tuple[Any, Array, Array]]) -> Tree:
    """From each link with the side that was paired, its times and its matrix."""
    if not parts:
        return _table("bins", 0, {})
    times, table = (np.concatenate([part[index] for part in parts]) for index in (1, 2))
    links = np.concatenate([np.tile(np.array(link, "<i2"), (len(t), 1)) for link, t, _ in parts])
    order, ones = times.argsort(kind="stable"), np.ones(len(times), "<f4")
    columns = dict.fromkeys(("time", "start", "end"), times) | {
        "sensor": links[:, :2],
        "side": links[:, 2],
        "weight": table[:, 0],
    }
    columns |= {"value": table[:, 1:3], "exposure": table[:, 3:]}
    columns |= dict.fromkeys(("windows", "bursts", "coincidence", "trust"), ones)
    return _table("bins", len(times), {key: each[order] for key, each in columns.items()})
