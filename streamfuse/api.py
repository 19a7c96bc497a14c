"""streamfuse on arrays, for notebooks. It is the daemon's own engine.

Times are numpy or pandas datetimes (UTC if they have no zone), or Unix seconds. A sensor's values
line up with the times, with NaN wherever it did not read. Tables are numpy structured arrays with
the columns of the result files; `pandas.DataFrame(table)` takes them as they are.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from streamfuse.config.instrument import Instrument
from streamfuse.config.load import validate
from streamfuse.engine.engine import Engine, Snapshot
from streamfuse.engine.replay import replay
from streamfuse.errors import StateError, StreamfuseError
from streamfuse.formats.limits import LATEST
from streamfuse.formats.messages import result_columns
from streamfuse.kinds import RESULT_KINDS
from streamfuse.readings import LARGEST_VALUE, SECOND, Floats, Ints, Readings, Rows, new_readings
from streamfuse.results import Results

_TIME = "datetime64[us]"
_DTYPES = {datetime: _TIME, float: "f8", int: "i8", bool: "?", str: "O"}
# Arrays have one unit and no origin, and an original stays as bytes.
_MESSAGES_ONLY = ("instrument", "unit", "origin", "encoding", "size")
_COLUMNS = {
    kind: {
        name: _DTYPES[cell]
        for name, cell in result_columns(kind).items()
        if name not in _MESSAGES_ONLY and cell is not dict
    }
    for kind in RESULT_KINDS
}


@dataclass(frozen=True)
class Tables:
    """Results, by kind."""

    corrected: Rows
    fused: Rows
    curve: Rows
    events: Rows
    rejected: Rows
    gain: dict[str, float]  # by sensor, from the last version in `curve`; empty if there is none
    noise: dict[str, float]


@dataclass(frozen=True)
class Correction:
    """A pair corrected in hindsight. `main` and `backup` line up with the input."""

    main: Floats
    backup: Floats
    tables: Tables


def correct(
    time: ArrayLike,
    main: ArrayLike,
    backup: ArrayLike,
    *,
    window: str,
    exposure: Mapping[str, ArrayLike] | None = None,
    degradation: Mapping[str, Any] | None = None,
) -> Correction:
    """Correct a main sensor and its backup with the curve learnt from the whole record.

    `exposure` states that of "main" and "backup" at each time; by default readings are counted.
    """
    instrument = _instrument(
        window=window,
        sensors=[{"name": role, "role": role} for role in ("main", "backup")],
        degradation=dict(degradation or {}),
        fusion={"engine": "kalman"},  # the same estimates, without waiting for torch to load
    )
    times = _times(time)
    if len(np.unique(times)) < len(times):
        raise StreamfuseError("`time` repeats a value: give each row its own time")
    tables = _in_hindsight(instrument, time, {"main": main, "backup": backup}, exposure)
    order, columns = times.argsort(), []
    for name in ("main", "backup"):
        rows = tables.corrected[tables.corrected["sensor"] == name]
        columns.append(np.full(len(times), np.nan))
        columns[-1][order[times[order].searchsorted(rows["time"].astype("i8"))]] = rows["value"]
    return Correction(columns[0], columns[1], tables)


def fuse(
    time: ArrayLike,
    values: Mapping[str, ArrayLike],
    *,
    window: str,
    fusion: Mapping[str, Any] | None = None,
) -> Tables:
    """Fuse sensors that do not wear, each on its own scale, on that of the first to report."""
    sensors = [{"name": name, "role": "independent"} for name in values]
    instrument = _instrument(window=window, sensors=sensors, fusion=dict(fusion or {}))
    return _in_hindsight(instrument, time, values, None)


class Stream:
    """One instrument, live: each call returns what the daemon would have published."""

    def __init__(self, instrument: Mapping[str, Any], snapshot: bytes | None = None) -> None:
        """`instrument` is as in the configuration. With a `snapshot`, go on from there."""
        self._instrument = _instrument(**instrument)
        try:
            stored = {} if snapshot is None else msgspec.msgpack.decode(snapshot, type=Snapshot)
        except msgspec.DecodeError:
            raise StateError("the snapshot is corrupt, or not from Stream.snapshot") from None
        self._engine: Engine | None = Engine(self._instrument, stored)

    def push(
        self,
        time: ArrayLike,
        values: Mapping[str, ArrayLike],
        exposure: Mapping[str, ArrayLike] | None = None,
    ) -> Tables:
        """Take the next period, for all sensors that read in it."""
        engine = self._open()
        engine.push(_readings(self._instrument, time, values, exposure))
        results = engine.advance(now=0)
        while engine.busy:
            results.extend(engine.advance(now=0))
        return _tables([results])

    def snapshot(self) -> bytes:
        """The state, from which a later `Stream` goes on with the same results."""
        return msgspec.msgpack.encode(self._open().snapshot())

    def finish(self) -> Tables:
        """End the stream, and finalise its last windows."""
        engine, self._engine = self._open(), None
        return _tables(engine.finish())

    def _open(self) -> Engine:
        if self._engine is None:
            raise StreamfuseError("the stream has finished: start another, from a snapshot or not")
        return self._engine


def _instrument(**settings: Any) -> Instrument:
    instrument = validate(Instrument, {"name": "instrument"} | settings)
    if instrument.keyed:
        raise StreamfuseError("`keyed` needs message keys: make one Stream for each unit")
    return instrument


def _in_hindsight(
    instrument: Instrument,
    time: ArrayLike,
    values: Mapping[str, ArrayLike],
    exposure: Mapping[str, ArrayLike] | None,
) -> Tables:
    readings = _readings(instrument, time, values, exposure)
    return _tables(replay(instrument, lambda: [readings], hindsight=True))


def _times(time: Any) -> Ints:
    # pandas hands over times with a zone as objects, unless asked for datetime64.
    zoned = getattr(getattr(time, "dtype", None), "tz", None) is not None
    array = np.atleast_1d(np.asarray(time, _TIME if zoned else None))
    try:
        if array.dtype.kind in "iuf":
            if (np.abs(array) < LATEST / SECOND).all():
                return np.asarray(np.round(array.astype(float) * SECOND), np.int64)
        elif not np.isnat(array := array.astype(_TIME)).any():
            return array.astype(np.int64)
    except (TypeError, ValueError):
        pass
    raise StreamfuseError("`time` should hold datetimes or Unix times in seconds, none missing")


def _readings(
    instrument: Instrument,
    time: ArrayLike,
    values: Mapping[str, ArrayLike],
    exposure: Mapping[str, ArrayLike] | None,
) -> Readings:
    times, names = _times(time), [sensor.name for sensor in instrument.sensors]
    if unknown := {*values, *(exposure or {})} - set(names):
        raise StreamfuseError(f"{min(unknown)!r} is not one of the sensors: {', '.join(names)}")

    def column(name: str, source: Mapping[str, ArrayLike] | None) -> Floats:
        if source is None or name not in source:
            return np.full(len(times), np.nan)
        try:
            array = np.atleast_1d(np.asarray(source[name], float))
        except (TypeError, ValueError):
            raise StreamfuseError(f"{name!r} should hold numbers, with NaN for missing") from None
        if array.shape != times.shape:
            raise StreamfuseError(f"{name!r} has the shape {array.shape}, and `time` {times.shape}")
        if (np.abs(array) > LARGEST_VALUE).any():
            raise StreamfuseError(f"{name!r} holds an infinite or huge number: use NaN for missing")
        return array

    order = times.argsort(kind="stable")
    table = np.column_stack([column(name, values)[order] for name in names])
    stated = np.column_stack([column(name, exposure)[order] for name in names])
    if (stated < 0).any():
        raise StreamfuseError("an exposure is negative: it counts from 0, for a new sensor")
    row, sensor = np.nonzero(~np.isnan(table))
    rows = new_readings(len(row), time=times[order[row]], position=order[row], sensor=sensor)
    rows["value"], rows["exposure"] = table[row, sensor], stated[row, sensor]
    return Readings(rows)


def _tables(steps: Iterable[Results]) -> Tables:
    results = Results()
    for step in steps:
        results.extend(step)
    for event in results.events:
        if event.kind == "unit_failed":
            raise StreamfuseError(event.message)
    last = results.curves[-1] if results.curves else None
    return Tables(
        _table("corrected", results.corrected, "time"),
        _table("fused", results.fused, "time"),
        _table("curve", results.curves, "exposure"),
        _table("events", results.events, "time"),
        _table("rejected", results.rejected, "reason"),
        last.gain if last else {},
        last.noise if last else {},
    )


def _table(kind: str, parts: Sequence[object], sized_by: str) -> Rows:
    sizes = [np.size(getattr(part, sized_by)) for part in parts]
    table, start = np.empty(sum(sizes), list(_COLUMNS[kind].items())), 0
    for part, size in zip(parts, sizes, strict=True):
        for name in _COLUMNS[kind]:
            table[name][start : start + size] = getattr(part, name)
        start += size
    return table
