"""The instruments and the record behind tests/fixtures/format-*, which fix every number here."""

import hashlib
import math
from pathlib import Path
from statistics import NormalDist

import numpy as np

from tests.kafka.rig import START, Reading, pair

FIXTURES = Path(__file__).parents[1] / "fixtures"
FORMATS = ("format-1", "format-2", "format-3")  # each also prefixes the topics of its offsets
PARTITIONS = 3  # of the fleet's topics

# In minutes from START. The upgrade falls inside a window, and inside a coarser one.
UPGRADE, CHECKED, END = 3_025, 4_800, 6_000
_EVERY = {"a": 1, "b": 7, "c": 3}
_GAIN = {"a": 1.0, "b": 1.02, "c": 0.9}
_NOISE = 0.02

_TRIO = [*pair()["sensors"], {"name": "c", "role": "independent"}]
INSTRUMENTS = {
    "single": pair("single", fusion={}),
    "fleet": pair("fleet", keyed=True),
    "open": pair(
        "open", sensors=_TRIO, grace="25m", fusion={"engine": "kalman", "timescales": ["1h"]}
    ),
}
UNITS = {"single": [""], "fleet": ["ash", "birch", "cedar", "elm"], "open": [""]}
# The last messages that "open" gets before the upgrade. The wild one is still in quarantine.
LATE = Reading(START + 60 * (UPGRADE - 200) + 30, "a", 95.0)
WILD = Reading(START + 400 * 86_400, "a", 95.0)


def truth(time, unit):
    minute = (time - START) / 60
    return 100 + len(unit) + 0.3 * math.sin(minute / 170) + 0.1 * math.sin(minute / 41)


def _noise(*seed):
    """By a hash, since numpy's generator may change between its releases."""
    uniform = (int.from_bytes(hashlib.sha256(repr(seed).encode()).digest()[:6]) + 0.5) / 2**48
    return NormalDist(0, _NOISE).inv_cdf(uniform)


def record(name, first=0, stop=END):
    """An instrument's readings between two minutes, in time order."""
    readings = []
    for unit in UNITS[name]:
        for sensor in (each["name"] for each in INSTRUMENTS[name]["sensors"]):
            for count, minute in enumerate(range(0, stop, _EVERY[sensor]), 1):
                if minute >= first:
                    time = START + 60 * minute
                    wear = 1 if sensor == "c" else 0.9 + 0.1 * math.exp(-count / 3_000)
                    value = truth(time, unit) * wear * _GAIN[sensor] + _noise(unit, sensor, count)
                    readings.append(Reading(time, sensor, round(value, 6), unit))
    return sorted(readings)


def before(name):
    """What the release was given, in order."""
    return record(name, stop=UPGRADE) + [LATE, WILD] * (name == "open")


def after(name):
    return record(name, first=UPGRADE)


# Since format 2: all that sensors in the field add to the state.
IN_SERVICE = {
    "window": "10m",
    "sensors": [{"name": "a", "role": "main"}, {"name": "c", "role": "reference"}],
    "covariates": ["heat"],
    "degradation": {"offset": True, "tolerance": 0.01},
    "fusion": {"kernel": "matern32", "period": "6h"},
}
NOTES = [(START + 60 * 1_503, "a", "replaced"), (START + 60 * 4_003, "a", "recalibrated")]


def in_service(first, stop):
    """Arguments of `Stream.push`, and the truth."""
    minute = np.arange(first, stop)
    signal, heat = 20 + 8 * np.sin(2 * np.pi * minute / 360), 15 + 5 * np.sin(minute / 97)
    gain = np.choose(np.searchsorted([1_503, 4_003], minute, "right"), [1.1, 1.05, 0.9])
    noises = [np.array([_noise(sensor, each) for each in minute.tolist()]) for sensor in "ac"]
    values = {
        "a": 3 + signal * gain * np.exp(0.004 * (heat - 15)) + noises[0],
        "c": np.where(minute % 500 < 200, signal + noises[1], np.nan),
    }
    return {"time": START + 60 * minute, "values": values, "covariates": {"heat": heat}}, signal


def unkeyed(name):
    """The Python API takes a fleet as one Stream for each unit."""
    return INSTRUMENTS[name] | {"keyed": False}


def push(stream, readings):
    """Give a Stream these readings, and return its tables."""
    values = {
        sensor: [each.value if each.sensor == sensor else np.nan for each in readings]
        for sensor in {each.sensor for each in readings}
    }
    return stream.push([each.time for each in readings], values)


def as_messages(name, unit, *tables):
    """By kind, the rows of the Python API's tables, in the shape of the messages."""
    rows = {"corrected": [], "fused": [], "curve": [], "events": [], "rejected": []}
    for each in tables:
        for kind, found in rows.items():
            table = getattr(each, kind)
            if kind != "curve":
                found += [_by_name(row) | {"instrument": name, "unit": unit} for row in table]
        for version in np.unique(each.curve["version"]).tolist():
            knots = each.curve[each.curve["version"] == version]
            curve = {column: knots[column].tolist() for column in ("exposure", "sensitivity")}
            gain = each.gain if version == each.curve["version"][-1] else None
            about = {"instrument": name, "unit": unit, "version": version, "gain": gain}
            rows["curve"].append(curve | about)
    return rows


def _by_name(row):
    fields = {name: np.asarray(row[name]).item() for name in row.dtype.names}
    return fields | ({"time": f"{fields['time'].isoformat()}Z"} if "time" in fields else {})


def deploy(rig, name):
    """Configure all three instruments under this name, and create their topics."""
    rig.name = name
    # Small messages, so that a part of the state spans several.
    rig.configure(*INSTRUMENTS.values(), kafka={"message.max.bytes": 16_000})
    for instrument in rig.config.instruments:
        for sensor in instrument.sensors:
            rig.create_topic(instrument.topic_of(sensor), PARTITIONS if instrument.keyed else 1)


def own(rows, name, unit):
    """One unit's share of some messages, less the provisional estimates."""
    return [
        row
        for row in rows
        if (row["instrument"], row["unit"]) == (name, unit) and row.get("status") != "provisional"
    ]
