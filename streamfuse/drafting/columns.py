"""Decides which of a source's columns are values, which part its rows, and which are left out."""

import math
import re
import shlex
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from streamfuse.config.source import Field
from streamfuse.drafting import names
from streamfuse.drafting.clocks import find_time, is_named_time
from streamfuse.drafting.flags import add_quality, may_be_flags
from streamfuse.drafting.preview import Preview, Setting, Settings, Told, listed
from streamfuse.errors import StreamfuseError
from streamfuse.files.workbook import SHEET
from streamfuse.formats.keys import suggest_key_format
from streamfuse.formats.limits import Unusable
from streamfuse.formats.numbers import as_text, label, parse_number, shown_mark, spellings
from streamfuse.readings import Floats

_MOST_SENSORS = 256  # of an instrument
_MOST_LABELS = 20  # a column with more numbers is taken for readings
_LEAST_DISTINCT = 10  # other values, beside which a fill value stands out
_MOST_FILLS = 6  # at each end of a column's range, as where each cause has its own code
_LONGEST_NAME = 200  # characters, of a covariate
_NINES = re.compile(r"-?9{3,}(\.9+)?|-99(\.9+)?|-?(6999|7999|32767|32768|65535)")
_PART_OF_TIME = ". If they are a part of the time, add --time for each part"
_STATED_FILL = re.compile(
    r"(?im)(?:bad_flag|(?:missing|fill|no.?data)[ _-]?value|nodata) *[=:] *"
    r"(-?\d+\.?\d*(?:e[+-]?\d\d?)?)[ ;]*$"
)


@dataclass
class Layout:
    """How to read one source."""

    settings: Settings
    values: dict[Field, Settings] = field(default_factory=dict)  # with each one's own
    labels: list[str] = field(default_factory=list)  # in the sensor column, if there is one
    is_told: bool = False  # whether the flags chose its sensors
    left_out: dict[Field, str] = field(default_factory=dict)  # with the reason for each
    others: dict[str, list[float]] = field(default_factory=dict)  # of numbers, with their fills


class _Column:
    def __init__(self, cells: Sequence[Any], decimal: str | None = None) -> None:
        self.texts = [text if text.strip(",;") else "" for text in map(as_text, cells)]
        self.counts = Counter(filter(None, self.texts))
        marks = {shown_mark(text) for text in self.counts} - {None}
        # Where nothing shows the mark, commas that part thousands would need `decimal`.
        has_commas = marks == {","} or not (marks or any("." in text for text in self.counts))
        mark, parsed = decimal or ("," if has_commas else "."), {}
        for text in self.counts:
            with suppress(Unusable):
                parsed[text] = parse_number(text, mark)
        self.numbers: Floats = np.array([parsed.get(text, math.nan) for text in self.texts])
        self.finite = self.numbers[np.isfinite(self.numbers)]
        words = sum(count for text, count in self.counts.items() if text not in parsed)
        self.is_numeric = len(self.finite) > words

    def rises(self, within: Sequence[str] | None = None) -> bool:
        """Whether it counts up or down, as a row's number or another time does."""
        own = self.numbers if within is None else self.numbers[np.array(within) == within[0]]
        steps = np.diff(own[np.isfinite(own)])
        steady = max((steps >= 0).sum(), (steps <= 0).sum()) >= 0.99 * len(steps)
        return bool(steady and np.count_nonzero(steps) >= _LEAST_DISTINCT)


def find_layout(preview: Preview, told: Told, reference: str | None) -> Layout:
    """Raises StreamfuseError, with the flag that would settle a doubt.

    `reference` may name a column, which then holds readings without a `--value`.
    """
    where = {found: text for name, text in told.where.items() if (found := preview.find(name))}
    _select(preview, where)
    _leave_out_arrays(preview, told, reference)
    time, settings = find_time(preview, told)
    layout = Layout(preview.settings | settings)
    if where:
        layout.settings["where"] = Setting(where)
    if told.decimal:
        layout.settings["decimal"] = Setting(told.decimal)
    taken = {*time, *where, *preview.unused}
    free = {k: _Column(v, told.decimal) for k, v in preview.columns.items() if k not in taken}
    asked = [found for name in told.value if (found := preview.find(name))]
    for name in asked:
        if name not in free or not free[name].is_numeric:
            raise StreamfuseError(f"--value: {listed([name])} does not hold readings")
    times = list(zip(*(map(as_text, preview.columns[name]) for name in time), strict=True))
    sensors = _part_rows(preview, told, layout, free, asked, times)
    reasons = {name: _why_no_value(name, column, sensors) for name, column in free.items()}
    reasons |= dict.fromkeys(preview.meanings, "flags")
    candidates = [name for name in free if not reasons[name]]
    trusted = None if layout.labels else preview.find(reference)
    if trusted not in candidates or label(trusted) != label(reference):
        trusted = None
    if asked and trusted and trusted not in asked:
        asked.append(trusted)
    chosen = asked or _choose(candidates, preview, trusted)
    if len(chosen) > 1 and layout.labels:
        raise StreamfuseError(f"which of {listed(chosen)} is the reading? Add one --value COLUMN")
    layout.is_told = bool(preview.find(told.sensor) if layout.labels else asked)
    for name in chosen:
        why = "" if asked else "guess: named alike" if chosen[1:] else "guess"
        layout.values[name] = {"fields.value": Setting(name, why)}
        if fills := _fill_values(free.pop(name).finite):
            layout.values[name]["missing"] = Setting(fills, "guess: far from all other values")
        if stated := [float(number) for number in _STATED_FILL.findall(preview.prose)]:
            listing = sorted({*fills, *stated})
            layout.values[name]["missing"] = Setting(listing, "guess: the file names a fill value")
    if len(chosen) == 1:
        _add_exposure(layout, free, sensors)
    for name in add_quality(preview, layout.values, list(free)):
        del free[name]
    for name, column in free.items():
        if column.counts or str(name)[0].isalpha():
            layout.left_out[name] = reasons[name] or "other numbers"
        if not reasons[name] and isinstance(name, str) and len(name) <= _LONGEST_NAME:
            layout.others[name] = _fill_values(column.finite)
    return layout


def numeric_columns(preview: Preview) -> list[str]:
    """Those that may be covariates: no constants, counters, times or flags."""
    return [
        name
        for name, cells in preview.columns.items()
        if isinstance(name, str)
        and len(name) <= _LONGEST_NAME
        and name not in preview.meanings
        and not _why_no_value(name, _Column(cells), None)
    ]


def _select(preview: Preview, where: dict[Field, str]) -> None:
    if not any(preview.columns.values()):
        raise StreamfuseError("it has no rows")
    for name, wanted in where.items():
        keep = [label(cell) in spellings(label(wanted)) for cell in preview.columns[name]]
        if not any(keep):
            has = listed(dict.fromkeys(map(as_text, preview.columns[name])))
            raise StreamfuseError(f"--where: no row has {wanted!r} in {name!r}. It has {has}")
        preview.keep(keep)


def _leave_out_arrays(preview: Preview, told: Told, reference: str | None) -> None:
    """Those that hold no chosen column, such as an uplink's gateways.

    Their items would repeat a reading, which is read once whatever they hold.
    """
    if not any(map(preview.find, told.value)):
        return
    flags = (*told.value, *told.time, *told.where, told.sensor, told.unit, reference)
    chosen = set(map(preview.find, flags))
    for array in preview.arrays:
        if array.columns.isdisjoint(chosen):
            preview.keep(array.is_first)
            preview.passed.append(f"{array.path!r} (an array without readings)")
            preview.unused |= array.columns


def _part_rows(
    preview: Preview,
    told: Told,
    layout: Layout,
    free: dict[Field, _Column],
    asked: Sequence[Field],
    times: Sequence[tuple[str, ...]],
) -> list[str] | None:
    """Settle the columns that name sensors and units, and give each row's sensor."""
    size = len(next(iter(preview.columns.values())))
    groups: list[tuple[object, ...]] = [()] * size
    chosen = [*asked, preview.find(told.sensor), preview.find(told.unit)]

    def parts(texts: Sequence[object]) -> bool:
        return len(set(zip(groups, texts, strict=True))) > len(set(groups))

    def may_name(name: Field, hint: re.Pattern[str]) -> bool:
        column = free[name]
        if name in chosen or not hint.fullmatch(re.sub(r"^.*\.|[ _]", "", str(name))):
            return False
        if name in ("unit", "Unit") and not any(text[-1].isdigit() for text in column.counts):
            return False  # as likely one of measurement
        is_label = not column.is_numeric or not (column.finite % 1).any()
        return is_label and len(column.counts) <= max(2, size / 2)

    sensors = None
    for role, hint, flag in (
        ("sensor", names.SENSOR, told.sensor),
        ("unit", names.UNIT, told.unit),
    ):
        hinted = [name for name in free if may_name(name, hint)]
        hinted = [name for name in hinted if role == "sensor" or parts(free[name].texts)]
        name = preview.find(flag) or min(hinted, key=lambda n: free[n].is_numeric, default=None)
        if name not in free:
            continue
        column = free.pop(name)
        layout.settings[f"fields.{role}"] = Setting(name, "" if flag else "guess")
        groups = [(*group, text) for group, text in zip(groups, column.texts, strict=True)]
        if role == "unit":
            layout.settings["keyed"] = Setting(True, "a fleet: each unit is fused on its own")
            continue
        sensors, spellings = column.texts, {label(text): text for text in column.counts}
        layout.labels = sorted(spellings[key] for key in spellings if key != label(name))
        if len(layout.labels) > _MOST_SENSORS:
            raise StreamfuseError(
                f"{name!r} names too many sensors: for a fleet, add --unit {name}"
            )
    keys = preview.keys
    if keys and "keyed" not in layout.settings and parts(keys) and len(set(keys)) <= size / 2:
        layout.settings["keyed"] = Setting(True, "guess: each message key is a unit of a fleet")
        layout.settings["key_format"] = Setting(suggest_key_format(keys) or "text", "guess")
        groups = [(*group, key) for group, key in zip(groups, keys, strict=True)]
    moments = list(zip(groups, times or range(size), strict=True))
    others = [name for name in free if name not in chosen and parts(free[name].texts)]
    for name in sorted(others, key=lambda each: free[each].is_numeric):
        column = free[name]
        if not 1 < len(column.counts) <= max(2, size / 3):
            continue
        is_sure = _parts_times(column, moments)
        if is_sure or (name not in preview.meanings and _may_name_series(name, column, times)):
            problem = f"its rows differ in {listed([name])}: {listed(column.counts, 12)}"
            if asked and not is_sure:
                preview.cautions.append(f"{problem}. All are taken for one series")
                continue
            if not asked and any(name in array.columns for array in preview.arrays):
                problem += ". If the readings stand outside that array, name them with --value"
            first = shlex.quote(f"{name}={next(iter(column.counts))}")
            raise StreamfuseError(
                f"{problem}. To take one, add --where {first} or the like. If they are sensors of "
                f"one signal, add --sensor {shlex.quote(str(name))}, and if they are the units of "
                f"a fleet, --unit {shlex.quote(str(name))}"
                + (_PART_OF_TIME if is_sure else ". If they are one series, add --value COLUMN")
            )
    return sensors


def _parts_times(column: _Column, moments: Sequence[object]) -> bool:
    """Whether its labels tell apart the rows of one time."""
    distinct, parted = len(set(moments)), len(set(zip(moments, column.texts, strict=True)))
    # A reading may well have few values, but would not part all rows.
    return parted > 1.1 * distinct and (not column.is_numeric or parted >= 0.99 * len(moments))


def _may_name_series(name: Field, column: _Column, times: Sequence[tuple[str, ...]]) -> bool:
    """Whether its labels may be those of sensors that read at different times."""
    if name == SHEET and times:  # unless each has its own period
        spans: dict[str, list[tuple[str, ...]]] = defaultdict(list)
        for title, time in zip(column.texts, times, strict=True):
            spans[title] += [time] * time[0][:1].isdigit()
        ends = sorted((min(each), max(each)) for each in spans.values() if each)
        return any(later[0] < earlier[1] for earlier, later in pairwise(ends))
    if column.is_numeric:
        hints = names.LABEL, names.SENSOR, names.UNIT
        is_named = any(hint.search(str(name)) for hint in hints)
        return is_named and len(column.counts) <= _MOST_LABELS
    if is_named_time(name) or names.ZONE.search(str(name)) or may_be_flags(name, column.counts):
        return False
    return column.counts.most_common(2)[1][1] > 0.01 * len(column.texts)


def _why_no_value(name: Field, column: _Column, sensors: Sequence[str] | None) -> str:
    if not column.counts:
        return "empty"
    if not column.is_numeric:
        return f"text: {listed((text[:30] for text in column.counts), 3)}"
    if name == "value":
        return ""
    if len(column.finite) > 2 and not np.ptp(column.finite):
        return "constant"
    if any(hint.search(str(name)) for hint in (names.QUALITY, names.AUXILIARY, names.ZONE)):
        return "by its name, no reading"
    return "a counter or a time" if column.rises(sensors) else ""


def _choose(candidates: list[Field], preview: Preview, trusted: Field | None) -> list[Field]:
    if len(candidates) == 1:
        return candidates
    groups = [g for g in names.twins(candidates) if len({preview.units.get(n) for n in g}) == 1]
    if len(groups) == 1 and trusted in (None, *groups[0]):
        return groups[0]
    if trusted:
        raise StreamfuseError(
            f"which column is the sensor to calibrate against {listed([trusted])}? Add --value "
            "COLUMN, once for each such sensor. The other columns are then tried as covariates. "
            f"It has {listed(name for name in candidates if name != trusted)}"
        )
    if "value" in candidates:
        return ["value"]
    if not candidates:
        raise StreamfuseError(
            f"which column holds readings? Add --value COLUMN. It has {listed(preview.columns)}"
        )
    examples = {
        name: next(filter(None, map(as_text, preview.columns[name]))) for name in candidates
    }
    shown = ", ".join(f"{listed([name])} ({examples[name]})" for name in candidates[:40])
    raise StreamfuseError(
        "its columns may measure different things. Add --value COLUMN, by name or number, once for "
        f"each that reads the signal you want. With their first values, they are {shown}"
    )


def _add_exposure(layout: Layout, free: dict[Field, _Column], sensors: list[str] | None) -> None:
    """Of a lone column of values."""
    for name, column in free.items():
        if names.EXPOSURE.search(str(name)) and column.rises(sensors):
            layout.settings["fields.exposure"] = Setting(name, "guess: it counts each sensor's use")
            del free[name]
            break


def _fill_values(numbers: Floats) -> list[float]:
    """Extremes that stand apart, and are repeated or written as loggers write fill values."""
    values, counts = np.unique(numbers, return_counts=True)
    if len(values) < _LEAST_DISTINCT:
        nines = [each for each in values.tolist() if _NINES.fullmatch(f"{each:.10g}")]
        largest = max(
            (abs(each) for each in values.tolist() if each not in nines), default=math.inf
        )
        return [each for each in nines if each < 0 or each > 10 * largest > 0]
    fills = []
    depth = min(max(3, len(values) // 8), _MOST_FILLS)
    edge = max(depth - 1, len(values) // 100)
    spread = values[-1 - edge] - values[edge]
    for order in (range(depth), range(-1, -1 - depth, -1)):
        for at in order:
            value, inner = float(values[at]), values[at + order.step]
            is_usual = _NINES.fullmatch(f"{value:.10g}") or abs(value) >= 1e20
            is_repeated = counts[at] > 2
            is_plain = is_usual or (value < 0 <= inner and value.is_integer())
            if (is_usual or is_repeated) and abs(inner - value) > spread * (0.1 if is_plain else 3):
                fills.append(int(value) if value.is_integer() and abs(value) < 1e15 else value)
    return sorted(fills)
