"""Reads each source with the settings that were found for it, and makes sensors of its series."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from streamfuse.arrays import join
from streamfuse.config.instrument import Instrument
from streamfuse.config.load import validate
from streamfuse.drafting.columns import Layout
from streamfuse.drafting.names import slug
from streamfuse.drafting.preview import Preview, Setting, Settings, Told
from streamfuse.errors import StreamfuseError
from streamfuse.readings import Rows

_SERIES = np.dtype([("time", "i8"), ("value", "f8")])
_MOST_REJECTED = 0.2  # as a share of the readings; past it, the settings are wrong
_MOST_SHARED = 0.1  # of readings, that have the time of another with a different value


@dataclass
class Sensor:
    """One sensor of the draft."""

    name: str
    settings: Settings
    sources: list[str]
    series: dict[str, Rows]  # by unit, in time order
    is_told: bool
    is_labelled: bool  # whether rows name it


class Trial(NamedTuple):
    """How a source was read, so that it can be read again with covariates."""

    preview: Preview
    settings: dict[str, Any]  # of an instrument
    sensors: list[Sensor]  # in that instrument's order
    columns: dict[str, list[float]]  # that may be covariates, with their fill values


@dataclass
class Draft:
    """All that `text` writes."""

    name: str = ""
    sensors: list[Sensor] = field(default_factory=list)
    settings: Settings = field(default_factory=dict)  # of the instrument
    arguments: list[str] = field(default_factory=list)  # the files, as `replay` needs them
    left_out: dict[str, str] = field(default_factory=dict)  # by source
    cautions: list[str] = field(default_factory=list)
    covariates: dict[str, str] = field(default_factory=dict)  # with each one's comment
    trials: list[Trial] = field(default_factory=list)


def nested(settings: Settings) -> dict[str, Any]:
    """The values, as the configuration has them."""
    tree: dict[str, Any] = {}
    for key, (value, _) in settings.items():
        section, _, name = key.rpartition(".")
        (tree.setdefault(section, {}) if section else tree)[name] = value
    return tree


def usual_step(rows: Rows) -> int:
    """The median time between readings, or 0 if there is only one."""
    steps = np.diff(np.unique(rows["time"]))
    return int(np.median(steps)) if len(steps) else 0


def read_sensors(preview: Preview, layout: Layout, told: Told, draft: Draft) -> list[Sensor]:
    """Raises StreamfuseError if the settings do not read the source well."""
    shared = dict(layout.settings)
    if keyed := shared.pop("keyed", None):
        draft.settings["keyed"] = keyed
    sensors = []
    for value, own in layout.values.items():
        is_ambiguous = [slug(each) for each in layout.values].count(slug(value)) > 1
        for name in layout.labels or [str(value) if is_ambiguous else slug(value)]:
            labelled = bool(layout.labels)
            sensors.append(Sensor(name, shared | own, [preview.name], {}, layout.is_told, labelled))
    listing = [{"name": s.name, "role": "independent", **nested(s.settings)} for s in sensors]
    trial = {"name": "draft", "window": "1d", "keyed": bool(keyed), "sensors": listing}
    parts: dict[tuple[int, str], list[Rows]] = defaultdict(list)
    count, rejected, example = 0, 0, ""
    try:
        for readings, problems in preview.read(validate(Instrument, trial)):
            rows = readings.rows
            count, rejected = count + len(rows), rejected + len(problems)
            example = example or "".join(problems[:1])
            rows = rows.compress(~rows["bad"])
            rows = rows.take(np.lexsort((rows["unit"], rows["sensor"])))
            ends = np.flatnonzero(np.diff(rows["unit"]) | np.diff(rows["sensor"])) + 1
            for run in filter(len, np.split(rows, ends)):
                key = int(run["sensor"][0]), readings.units[run["unit"][0]]
                parts[key].append(run[["time", "value"]].astype(_SERIES))
        if rejected > _MOST_REJECTED * count:
            raise StreamfuseError(f"{rejected:,} rows would be rejected, such as {example}")
    except StreamfuseError as error:
        advice = re.sub(r"(?:set|see) `(time_format|decimal)`( to)?", _as_flag, str(error))
        advice = re.sub(r"in `fields.sensor`.*", "with --sensor, --where or --unit", advice)
        raise StreamfuseError(advice) from None
    if rejected:
        draft.cautions.append(f"{preview.name}: {rejected:,} rows will be rejected, as {example}")
    for (index, unit), runs in parts.items():
        sensors[index].series[unit] = np.unique(join(*runs))
    for sensor in sensors:
        _check_times(sensor, preview.name, told, draft)
    if not parts:
        raise StreamfuseError("every value is missing or flagged")
    # `missing` serves values and covariates alike, so no sensor's reading may be taken for a fill.
    read = [rows["value"] for sensor in sensors for rows in sensor.series.values()]
    columns = {
        name: [fill for fill in fills if not any(fill in values for values in read)]
        for name, fills in layout.others.items()
    }
    draft.trials.append(Trial(preview, trial, sensors, columns))
    return [sensor for sensor in sensors if sensor.series or sensor.is_labelled]


def _as_flag(match: re.Match[str]) -> str:
    return f"add --{match[1].replace('_', '-')}" + " with" * bool(match[2])


def _check_times(sensor: Sensor, source: str, told: Told, draft: Draft) -> None:
    count = sum(map(len, sensor.series.values()))
    shared = sum(int((np.diff(each["time"]) == 0).sum()) for each in sensor.series.values())
    if not count:
        draft.cautions.append(f"{source}: {sensor.name!r} has no good reading")
    elif shared > _MOST_SHARED * count:
        problem = f"{shared:,} of {count:,} readings of {sensor.name!r} have the time of another"
        if not told.time:
            raise StreamfuseError(
                f"{problem}. If a column tells them apart, add --sensor, --unit or --where. If a "
                "part of the time is missing, add --time for each part. If times do repeat, "
                "confirm their column with --time"
            )
        draft.cautions.append(f"{source}: {problem}, and all are used")


def combine(found: Sequence[list[Sensor]], tags: Sequence[str], draft: Draft) -> None:
    """A sensor may go on from file to file. Files that cover one period hold different sensors."""
    are_files = "topic" not in found[0][0].settings
    alike: dict[str, list[Sensor]] = defaultdict(list)
    for sensors in found:
        for sensor in sensors:
            alike[sensor.name].append(sensor)
    apart = {
        name
        for name, group in alike.items()
        if any(not are_files or _differ(*pair) for pair in combinations(group, 2))
    }
    is_plain = not apart and all(len(sensors) == len(alike) for sensors in found)
    merged: dict[str, Sensor] = {}
    for sensors, tag in zip(found, tags, strict=True):
        for sensor in sensors:
            if sensor.is_labelled and not is_plain:  # other rows are then passed over
                where = sensor.settings.get("where", Setting({})).value
                column, why = sensor.settings.pop("fields.sensor")
                sensor.settings["where"] = Setting(where | {column: sensor.name}, why)
            is_lone = len(sensors) == 1 and (sensor.name in apart or not sensor.is_labelled)
            if (is_lone and not is_plain and len(alike[sensor.name]) == 1) or sensor.name in apart:
                sensor.name = tag if is_lone else f"{tag}_{sensor.name}"
            if are_files:
                draft.arguments.append(f"{sensor.name}=" * (not is_plain) + sensor.sources[0])
            if (first := merged.setdefault(sensor.name, sensor)) is not sensor:
                _extend(first, sensor)
    draft.arguments = list(dict.fromkeys(draft.arguments))
    draft.sensors = list(merged.values())
    for sensor in draft.sensors:
        if sensor.sources[1:] and not sensor.is_labelled:
            draft.cautions.append(
                f"guess: {sensor.name!r} is one sensor in {len(sensor.sources)} files, since they "
                "follow one another in time"
            )


def _differ(one: Sensor, other: Sensor) -> bool:
    ours, theirs = (nested(each.settings) | {"missing": None} for each in (one, other))
    if ours != theirs:
        return True
    for unit in () if one.is_labelled else one.series.keys() & other.series.keys():
        short, long = sorted((one.series[unit], other.series[unit]), key=len)
        inside = short[(short["time"] >= long["time"][0]) & (short["time"] <= long["time"][-1])]
        if len(inside) - len(np.intersect1d(inside, long)) > _MOST_SHARED * len(short):
            return True
    return False


def _extend(first: Sensor, other: Sensor) -> None:
    first.sources += other.sources
    for unit, rows in other.series.items():
        first.series[unit] = np.unique(join(first.series.get(unit, rows[:0]), rows))
    if fills := other.settings.get("missing"):
        known = first.settings.get("missing", fills).value
        first.settings["missing"] = Setting(sorted({*known, *fills.value}), fills.why)
