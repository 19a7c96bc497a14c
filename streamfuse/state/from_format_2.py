"""Format 2 to format 3.

The bins, the service periods, the curves and each sensor's trajectory stay as they are, so the
stored correction stays in use until the next refit. That refit learns the sizes of the terms from
the bins. What format 2 did not keep, such as the spread of each sensor's readings, is worked out
from what it knew of the signal.
"""

import math
from typing import Any

import numpy as np

from streamfuse.state.from_format_1 import GRID, Array, Tree, stored

_SHARED = -1  # the owner of the wander that all sensors but the references had in common


def from_format_2(parts: Tree) -> None:
    """Change the parts in place."""
    learnt = parts["learnt"]
    calibration, signal = learnt["calibration"], learnt["hyperparameters"]
    del signal["references"], calibration["anchor"]
    variances, settings = calibration.pop("variances"), learnt["sensor_index"]["sensors"]
    compared, latest = _compared(calibration["bins"]), _latest(learnt["tail"])
    mains = {each["family"]: n for n, each in enumerate(settings) if each["role"] == "main"}
    for sensor, history in calibration["sensors"].items():
        role, family = settings[sensor]["role"], settings[sensor]["family"]
        curve = calibration["curves"].get(mains.get(family)) if role in ("main", "backup") else None
        history |= _fitted(sensor, history, curve, calibration["boundaries"], signal)
        if sensor in latest and not (history["trajectory"] or {}).get("has_zero"):
            history["readings"][1::2] = [latest[sensor]] * 2  # it may have a stated offset
        own, shared = (_wander(variances, owner) for owner in (sensor, _SHARED))
        own[0] *= math.exp(-2 * _line(history)[0])  # it was in the sensor's own units
        history["wander"] = own + ([0.0, 0.0] if role == "reference" else shared)
        history["compared"] = sensor in compared
    for boundary in calibration["boundaries"]:
        del boundary[9]  # the variance of its size
    calibration["covariates"] = [
        [count, mean, squares / max(count, 1), centre]
        for count, mean, squares, centre in zip(*calibration["covariates"], strict=True)
    ]
    for history in calibration["sensors"].values():
        if history["trajectory"]:
            _with_effects(history["trajectory"], calibration["covariates"])
    calibration |= {"past": _past(calibration, settings), "sizes": {}}
    calibration |= {"refits": variances["refits"], "fitted_standard": None}


def _line(history: Tree) -> tuple[float, float]:
    """The log gain and the offset at the last refit."""
    if not (trajectory := history["trajectory"]):
        return 0.0, 0.0
    now = _array(trajectory["means"])[:, _array(trajectory["knots"]).searchsorted(0)].tolist()
    return now[0], now[1] if trajectory["has_zero"] else 0.0


def _with_effects(trajectory: Tree, moments: Tree) -> None:
    """The covariates' coefficients were its last rows. They become straight effects on the gain."""
    means, covariances = _array(trajectory["means"]), _array(trajectory["covariances"])
    rows, trajectory["effects"] = 1 + trajectory["has_zero"], None
    if not (count := len(means) - rows):
        return
    trajectory |= {"means": stored(means[:rows]), "covariances": stored(covariances[:rows, :rows])}
    usual = [(0, 0, 1), *((c, mean, math.sqrt(v) or 1) for _, mean, v, c in moments[:count])]
    knots = np.tile([-1.0, 1], (1 + count, 1))
    weights, doubts = np.zeros((2, 1 + count, 1)), np.zeros((2, 3, 1 + count))
    weights[0, 1:, 0], among = means[rows:, 0], covariances[rows:, rows:, 0]
    doubts[0, 0, 1:] = np.sqrt(means[rows:, 0] ** 2 + among.diagonal()) * np.array(usual)[1:, 2]
    values, modes = np.linalg.eigh(among)
    root = np.linalg.qr((modes * np.sqrt(values.clip(0))).T)[1].T  # a lower triangle
    ties = np.einsum("ec,rck->rke", np.linalg.pinv(root), covariances[:rows, rows:])
    arrays = {"usual": np.array(usual, float).T, "knots": knots, "bases": knots[..., None]}
    arrays |= {"weights": weights, "doubts": doubts}
    arrays |= {"root": root.astype("<f4"), "ties": ties.astype("<f4")}
    trajectory["effects"] = {name: stored(array) for name, array in arrays.items()}
    trajectory["effects"]["fitted"] = [
        "<i8",
        [count],
        np.arange(1, 1 + count, dtype="<i8").tobytes(),
    ]


def _fitted(sensor: int, history: Tree, curve: Tree, boundaries: Tree, signal: Tree) -> Tree:
    """What the stored trajectory and curve say of a sensor now."""
    (gain, zero), worn, trajectory = _line(history), 0.0, history["trajectory"]
    if trajectory:
        origins = [each[4] for each in boundaries if each[1] == sensor and each[4] is not None]
        trajectory["age"] = max(trajectory.pop("exposure") - [history["origin"], *origins][-1], 0.0)
    if trajectory and curve:
        worn = float(np.interp(trajectory["age"] / curve["span"], GRID, _array(curve["table"])))
    factor = math.exp(gain + worn)
    mean = factor * signal["mean"] + zero
    return {
        "readings": [float(signal["windows"]), mean, factor**2 * signal["variance"], mean],
        "digit": 0.0,
        "finest": float("inf"),
        "repeats": False,
        "nominal": gain if abs(gain) > math.log(10) else None,
        "slope": 0.0 if trajectory else None,
        "ageing": worn,
    }


def _wander(variances: Tree, owner: int) -> list[float]:
    """The floor of its variance, and its growth with the square of the level."""
    terms, tails = variances["terms"] if variances["moving"] else {}, variances["tails"]
    return [
        tails * sum(size for name, size in terms.items() if name.startswith(start))
        for start in (f"wander zero {owner} ", f"wander gain {owner} ")
    ]


def _past(calibration: Tree, settings: Tree) -> Tree:
    """Format 2 fixed old service periods at their fitted sizes, and kept one variance for them."""
    time, variance = calibration.pop("folded_until"), calibration.pop("folded_variance")
    # Each sensor now has an error of its own, so it takes a larger one to leave their mean as open.
    std, levels = math.sqrt(variance * len(calibration["sensors"])), {}
    for sensor, history in calibration["sensors"].items():
        gain, zero = history.pop("gain"), history.pop("zero")
        if settings[sensor]["role"] != "reference":
            levels[sensor] = [gain, std], [zero * math.exp(-(history["nominal"] or 0)), 0.0]
    if time is None:
        return None
    empty = {"points": (0, 2), "loadings": (0, 3, 0), "observed": (0,)}
    return {"time": time, "levels": levels} | {k: stored(np.empty(v)) for k, v in empty.items()}


def _compared(bins: Tree) -> set[int]:
    """The sensors that some bin compares with another."""
    links = np.frombuffer(bins[2].get("sensor:<i2", b""), "<i2").reshape(-1, 2)
    return set(links[links[:, 0] != links[:, 1]].ravel().tolist())


def _latest(summaries: Tree) -> dict[int, float]:
    """By sensor, its last raw mean. A column of zeros is not stored."""
    _, count, columns = summaries
    sensors, means = (
        np.frombuffer(columns[key], key[-3:]) if key in columns else np.zeros(count, key[-3:])
        for key in ("sensor:<i4", "mean:<f8")
    )
    return dict(zip(sensors.tolist(), means.tolist(), strict=True))


def _array(kept: Any) -> Array:
    """An array whose elements are all equal is stored as one of them."""
    return np.resize(np.frombuffer(kept[2], kept[0]), kept[1])
