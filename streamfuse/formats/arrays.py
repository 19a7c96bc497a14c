"""From the arrays that the Python API takes, to readings and notes."""

from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from streamfuse.config.instrument import Instrument
from streamfuse.errors import StreamfuseError
from streamfuse.formats.limits import LATEST, Unusable
from streamfuse.formats.notes import parse_action
from streamfuse.formats.numbers import serial_hash
from streamfuse.readings import (
    COVARIATES,
    LARGEST_SINGLE,
    LARGEST_VALUE,
    SECOND,
    Floats,
    Ints,
    Note,
    Readings,
    new_readings,
)

TIME = "datetime64[us]"
Arrays = Mapping[str, ArrayLike]
Notes = Iterable[tuple[Any, str, str]]  # time, sensor and action


def to_times(time: Any) -> Ints:
    """In microseconds since the epoch."""
    if isinstance(time, datetime) and time.tzinfo:
        time = time.astimezone(UTC).replace(tzinfo=None)
    # pandas hands over times with a zone as objects, unless asked for datetime64.
    zoned = getattr(getattr(time, "dtype", None), "tz", None) is not None
    array = np.atleast_1d(np.asarray(time, TIME if zoned else None))
    try:
        if array.dtype.kind in "iuf":
            if (np.abs(array) < LATEST / SECOND).all():
                return np.asarray(np.round(array.astype(float) * SECOND), np.int64)
        elif not np.isnat(array := array.astype(TIME)).any():
            return array.astype(np.int64)
    except (TypeError, ValueError):
        pass
    raise StreamfuseError("`time` should hold datetimes or Unix times in seconds, none missing")


def to_readings(
    instrument: Instrument,
    time: ArrayLike,
    values: Arrays,
    exposure: Arrays | None = None,
    covariates: Arrays | None = None,
    serial: Arrays | None = None,
) -> Readings:
    """In time order. `covariates` are by their own names, and the others by sensor."""
    times, names = to_times(time), [sensor.name for sensor in instrument.sensors]
    exposure, covariates, serial = ({} if x is None else x for x in (exposure, covariates, serial))
    _refuse_unknown([*values, *exposure, *serial], names, "sensors")
    _refuse_unknown(covariates, instrument.covariates, "instrument's `covariates`")

    def column(name: str, source: Arrays) -> Floats:
        if name not in source:
            return np.full(len(times), np.nan)
        try:
            array = np.atleast_1d(np.asarray(source[name], float))
        except (TypeError, ValueError):
            raise StreamfuseError(f"{name!r} should hold numbers, with NaN for missing") from None
        if array.shape != times.shape:
            raise StreamfuseError(f"{name!r} has the shape {array.shape}, and `time` {times.shape}")
        return array

    def table(source: Arrays) -> Floats:
        columns = np.column_stack([column(name, source)[order] for name in names])
        for index in np.flatnonzero((np.abs(columns) > LARGEST_VALUE).any(0)):
            raise StreamfuseError(
                f"{names[index]!r} holds an infinite or huge number: use NaN for missing"
            )
        return columns

    order = times.argsort(kind="stable")
    read, stated = table(values), table(exposure)
    if (stated < 0).any():
        raise StreamfuseError("an exposure is negative: it counts from 0, for a new sensor")
    row, sensor = np.nonzero(~np.isnan(read))
    position = order[row]
    rows = new_readings(len(row), time=times[position], position=position, sensor=sensor)
    rows["value"], rows["exposure"] = read[row, sensor], stated[row, sensor]
    for field, name in zip(COVARIATES, instrument.covariates, strict=False):
        numbers = column(name, covariates)[position]
        rows[field] = np.where(np.abs(numbers) <= LARGEST_SINGLE, numbers, np.nan)
    for name in serial:
        labels = np.asarray(serial[name], object)
        if labels.shape not in ((), times.shape):
            raise StreamfuseError(f"give {name!r} one serial number, or one for each time")
        own = sensor == names.index(name)
        distinct = {each: serial_hash(each) for each in set(labels.flat)}
        hashes = [distinct[each] for each in np.broadcast_to(labels, times.shape)[position[own]]]
        rows["serial"][own] = hashes
    return Readings(rows)


def to_notes(instrument: Instrument, notes: Notes) -> list[Note]:
    """Raises StreamfuseError at the first bad one."""
    names, found = [sensor.name for sensor in instrument.sensors], []
    for index, note in enumerate(notes):
        try:
            time, sensor, action = note
            _refuse_unknown([sensor], names, "sensors")
            origin = f"notes[{index}]", repr(note).encode()
            when = to_times(time).item()
            found.append(Note(when, names.index(sensor), parse_action(action), "", origin))
        except (TypeError, ValueError):
            raise StreamfuseError(f"the note {note!r} should be (time, sensor, action)") from None
        except (Unusable, StreamfuseError) as error:
            raise StreamfuseError(f"in the note {note!r}, {error}") from None
    return found


def _refuse_unknown(given: Iterable[str], known: list[str], what: str) -> None:
    for name in given:
        if name not in known:
            raise StreamfuseError(
                f"{name!r} is not one of the {what}: {', '.join(known) or 'none'}"
            )
