"""Drafts what a comparison with the reference shows: an offset, and covariates."""

import logging
from collections.abc import Sequence

import numpy as np

from streamfuse.config.section import parse_duration
from streamfuse.drafting import names
from streamfuse.drafting.covariates import useful
from streamfuse.drafting.offsets import find_offset
from streamfuse.drafting.pairs import LEAST_PAIRS, Pairs, add_columns, correlation, pair
from streamfuse.drafting.preview import Setting, listed
from streamfuse.drafting.sensors import Draft, Sensor
from streamfuse.readings import COVARIATES, Floats

_MOST_COLUMNS = 48  # that are tried
_LEAST_FILLED = 0.6  # the share of the paired readings that a covariate must come with
_LEAST_ALONE = 10  # windows without the reference, to show that a column goes when it does
_COPY = 0.9999  # a correlation


def add_hints(draft: Draft) -> None:
    """Does nothing if there is no reference."""
    references = [each for each in draft.sensors if each.settings["role"].value == "reference"]
    if not references:
        return
    reference = max(references, key=lambda each: sum(map(len, each.series.values())))
    sensors = {
        each.name: each for each in draft.sensors if each.settings["role"].value != "reference"
    }
    pairs = _enough_pairs(draft, list(sensors.values()), reference)
    fills = {
        name: own
        for trial in draft.trials
        if any(sensor.name in pairs for sensor in trial.sensors)
        for name, own in trial.columns.items()
    }
    ours = [name for each in sensors.values() for name in _names(each)]
    theirs = [name for name in fills if names.is_of_monitor(name, _names(reference), ours)]
    columns = [name for name in fills if name not in theirs]
    if untried := columns[_MOST_COLUMNS:]:
        draft.cautions.append(
            f"there are too many columns to try {listed(untried, 3)} as covariates"
        )
        del columns[_MOST_COLUMNS:]
    _read_columns(draft, columns, pairs)
    theirs += [
        name for name in columns if any(_goes_with_reference(p, name) for p in pairs.values())
    ]
    helps: dict[str, list[tuple[float, str]]] = {}
    offsets = []
    for sensor, units in pairs.items():
        usable = [name for name in columns if name not in theirs and _is_usable(units, name)]
        found = useful(units, usable, len(COVARIATES))
        for at, (name, share) in enumerate(found.items()):
            how = f"{sensor} by {'a further ' * bool(at)}{share:.0%}"
            helps.setdefault(name, []).append((share, how))
        if offset := find_offset(units, list(found), reference.name):
            offsets.append(f"{sensor} {offset}")
    if offsets:
        draft.settings["degradation.offset"] = Setting(True, f"guess: {'; '.join(offsets[:3])}")
    if kept := sorted(helps, key=lambda name: max(helps[name]))[-len(COVARIATES) :]:
        draft.covariates = {
            name: f"guess: it cuts the error of {' and of '.join(how for _, how in own)}"
            for name, own in helps.items()
            if name in kept
        }
        for sensor in pairs:
            _add_fills(sensors[sensor], [fill for name in kept for fill in fills[name]])
    if theirs:
        draft.cautions.append(
            f"what seems to come from the same monitor as {reference.name} would leave with it, so "
            f"it was not tried as a covariate: {listed(theirs)}"
        )


def _enough_pairs(
    draft: Draft, sensors: Sequence[Sensor], reference: Sensor
) -> dict[str, list[Pairs]]:
    """By sensor, the units that have enough. A sensor with no such unit gets a note."""
    pairs = {}
    for sensor in sensors:
        units = pair(sensor, reference, parse_duration(draft.settings["window"].value))
        counts = [int(each.is_paired.sum()) for each in units]
        if enough := [u for u, count in zip(units, counts, strict=True) if count >= LEAST_PAIRS]:
            pairs[sensor.name] = enough
        else:
            draft.cautions.append(
                f"{sensor.name} and {reference.name} have too few pairs of readings to test for an "
                f"offset or for covariates: {max(counts, default=0)} of the {LEAST_PAIRS} needed"
            )
    return pairs


def _read_columns(draft: Draft, columns: Sequence[str], pairs: dict[str, list[Pairs]]) -> None:
    logging.disable(logging.WARNING)  # each was given when the source was first read
    try:
        for trial in draft.trials:
            add_columns(trial, [name for name in columns if name in trial.columns], pairs)
    finally:
        logging.disable(logging.NOTSET)


def _names(sensor: Sensor) -> list[str]:
    return [sensor.name, str(sensor.settings["fields.value"].value)]


def _filled(units: Sequence[Pairs], name: str, beside_reference: bool) -> Floats:
    """For each window with or without the reference, the share of readings that have the column."""
    shares = [
        (own.totals[name][0] / own.counts)[np.isfinite(own.reference) == beside_reference]
        for own in units
        if name in own.totals
    ]
    return np.concatenate([[], *shares])


def _is_copy(units: Sequence[Pairs], name: str, of: str) -> bool:
    column = np.concatenate([own.column(name) for own in units])
    other = np.concatenate([getattr(own, of) for own in units])
    return abs(correlation(column, other)) > _COPY


def _goes_with_reference(units: Sequence[Pairs], name: str) -> bool:
    """Whether the column is mostly missing when the reference is, or is a copy of it."""
    beside, alone = _filled(units, name, True), _filled(units, name, False)
    leaves = len(alone) >= _LEAST_ALONE and len(beside) and alone.mean() < beside.mean() / 2
    return bool(leaves) or _is_copy(units, name, "reference")


def _is_usable(units: Sequence[Pairs], name: str) -> bool:
    filled = _filled(units, name, True)
    return filled.sum() > _LEAST_FILLED * len(filled) and not _is_copy(units, name, "reading")


def _add_fills(sensor: Sensor, fills: Sequence[float]) -> None:
    """A sensor's `missing` also serves its covariates."""
    if fills:
        known = sensor.settings.get("missing", Setting([], "guess: a covariate's fill value"))
        sensor.settings["missing"] = Setting(sorted({*known.value, *fills}), known.why)
