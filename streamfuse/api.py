"""streamfuse on arrays, for notebooks. It is the daemon's own engine.

Times are numpy or pandas datetimes (in the instrument's `zone` if they state none), or Unix
seconds. A sensor's values line up with the times, a Series by its index, and are NaN or masked
wherever it did not read. A pandas or xarray object that is indexed by time stands for both. Results
are numpy structured arrays with the columns of the result files, or DataFrames from `to_pandas`.
"""

import copy
import html
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory
from time import time_ns
from typing import Any

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from streamfuse.config import load
from streamfuse.config.instrument import Instrument
from streamfuse.engine.engine import Arrival, Engine, Snapshot
from streamfuse.engine.replay import replay, screened
from streamfuse.errors import StateError, StreamfuseError
from streamfuse.fleet import UNIT_COLUMNS, worst_first
from streamfuse.formats.arrays import TIME, Notes, to_notes, to_readings, to_times
from streamfuse.formats.frames import (
    Given,
    column_of,
    from_rows,
    gathered,
    note_rows,
    offered_columns,
    to_frame,
)
from streamfuse.formats.messages import result_columns
from streamfuse.formats.repeated_hour import RepeatedHour
from streamfuse.health import Condition
from streamfuse.kinds import RESULT_KINDS
from streamfuse.page.report import Report
from streamfuse.readings import COVARIATES, Floats, Note, Readings, Rows
from streamfuse.results import Results
from streamfuse.threads import OneBlasThread

_DTYPES = {datetime: TIME, float: "f8", int: "i8", bool: "?", str: "O"}
# Arrays have one unit and no origin, and an original stays as bytes.
_MESSAGES_ONLY = ("instrument", "unit", "origin", "encoding", "size")
_TIMES = "\0times"  # in a snapshot, beside the one unit: what places the repeated hour
_SHOWN = "_shown"  # an attribute of Tables, and no field: what its report is drawn from
_COLUMNS = {
    kind: {
        name: _DTYPES[cell]
        for name, cell in result_columns(kind).items()
        if name not in _MESSAGES_ONLY and cell is not dict
    }
    for kind in RESULT_KINDS
}
_BY_SENSOR = (
    *("gain", "gain_std", "noise", "offset", "offset_std", "loss"),
    *("coefficient", "coefficient_std", "offset_coefficient", "offset_coefficient_std"),
)
_one_blas_thread = OneBlasThread()  # the imports above have loaded numpy's and scipy's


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
    offset: dict[str, float] = field(default_factory=dict)
    coefficient: dict[str, dict[str, float]] = field(default_factory=dict)  # and by covariate
    loss: dict[str, float] = field(default_factory=dict)
    next_check: np.datetime64 | None = None
    gain_std: dict[str, float] = field(default_factory=dict)
    offset_std: dict[str, float] = field(default_factory=dict)
    coefficient_std: dict[str, dict[str, float]] = field(default_factory=dict)
    offset_coefficient: dict[str, dict[str, float]] = field(default_factory=dict)
    offset_coefficient_std: dict[str, dict[str, float]] = field(default_factory=dict)
    # By version and then by sensor, as in the `curve` messages.
    calibration: dict[int, dict[str, dict[str, Any]]] = field(default_factory=dict, repr=False)
    revised: Rows = field(default_factory=lambda: _table("revised", [], "time"))
    units: Rows = field(default_factory=lambda: _units([]))  # the health at a record's end

    def to_pandas(self, kind: str = "fused") -> Any:
        """One kind of result as a DataFrame, indexed by time in UTC if it has a `time`."""
        if kind not in (kinds := (*RESULT_KINDS, "units")):
            raise StreamfuseError(f"{kind!r} is not one of the results: {', '.join(kinds)}")
        return from_rows(getattr(self, kind))

    def _repr_html_(self) -> str | None:
        """The report, in a frame that keeps its scripts and styles from the notebook's."""
        if _SHOWN not in vars(self):
            return None
        instrument, is_hindsight, results = vars(self)[_SHOWN]
        report = Report([instrument], is_hindsight)
        report.observe(results)
        with TemporaryDirectory(prefix="streamfuse-") as folder:
            report.write(path := Path(folder) / "report.html")
            page = html.escape(path.read_text(encoding="utf-8"))
        style = "width: 100%; height: 800px; border: 0"
        return f'<iframe sandbox="allow-scripts" style="{style}" srcdoc="{page}"></iframe>'


@dataclass(frozen=True)
class Correction:
    """A pair corrected in hindsight. `main` and `backup` line up with the input."""

    main: Floats
    backup: Floats
    tables: Tables

    def _repr_html_(self) -> str | None:
        return self.tables._repr_html_()


@dataclass(frozen=True)
class Validation:
    """What a record's hidden checks show."""

    verdict: str
    scores: Rows  # with the columns of `scores.csv`
    settings: dict[str, Any]  # the instrument that was scored: after a search, the best one
    report: str = field(repr=False)  # a page of HTML


def correct(
    time: ArrayLike,
    main: ArrayLike,
    backup: ArrayLike,
    *,
    window: str | timedelta,
    exposure: Mapping[str, ArrayLike] | None = None,
    degradation: Mapping[str, Any] | None = None,
) -> Correction:
    """Correct a main sensor and its backup with the curve learnt from the whole record.

    `exposure` states that of "main" and "backup" at each time; by default readings are counted.
    With a table in place of `time`, `main` and `backup` name its columns.
    """
    if isinstance(main, str) and isinstance(backup, str):
        frame = to_frame(time, (main, backup))
        time, main, backup = frame.index, column_of(frame, main), column_of(frame, backup)
    instrument = _instrument(
        {
            "window": window,
            "sensors": [{"name": role, "role": role} for role in ("main", "backup")],
            "degradation": dict(degradation or {}),
            "fusion": {"engine": "kalman"},  # the same estimates, without waiting for torch to load
        }
    )
    times = to_times(time)
    if len(np.unique(times)) < len(times):
        raise StreamfuseError("`time` repeats a value: give each row its own time")
    readings = to_readings(instrument, time, {"main": main, "backup": backup}, exposure)
    tables = _in_hindsight(instrument, readings)
    order, columns = times.argsort(), []
    for name in ("main", "backup"):
        rows = tables.corrected[tables.corrected["sensor"] == name]
        columns.append(np.full(len(times), np.nan))
        columns[-1][order[times[order].searchsorted(rows["time"].astype("i8"))]] = rows["value"]
    return Correction(columns[0], columns[1], tables)


def fuse(
    time: ArrayLike,
    values: Mapping[str, ArrayLike] | None = None,
    *,
    window: str | timedelta,
    fusion: Mapping[str, Any] | None = None,
) -> Tables:
    """Fuse sensors that do not wear, each on its own scale, on that of the first to report.

    Without `values`, `time` is a table, and each of its columns is a sensor.
    """
    if values is None:
        values = frame = to_frame(time)
        time = frame.index
    sensors = [{"name": name, "role": "independent"} for name in values]
    instrument = _instrument({"window": window, "sensors": sensors, "fusion": dict(fusion or {})})
    return _in_hindsight(instrument, to_readings(instrument, time, values))


def hindsight(
    instrument: Mapping[str, Any],
    time: ArrayLike,
    values: Mapping[str, ArrayLike] | None = None,
    exposure: Mapping[str, ArrayLike] | None = None,
    *,
    covariates: Mapping[str, ArrayLike] | None = None,
    serial: Mapping[str, ArrayLike] | None = None,
    standard: Mapping[str, ArrayLike] | None = None,
    site: Mapping[str, ArrayLike] | None = None,
    notes: Notes = (),
) -> Tables:
    """Correct and fuse any instrument with what its whole record shows.

    `instrument` is as in the configuration, and the rest as in `Stream.push`.
    """
    settings = _instrument(instrument)
    readings = _whole(settings, Given(time, values, exposure, covariates, serial, standard, site))
    return _in_hindsight(settings, readings, to_notes(settings, note_rows(notes)))


@_one_blas_thread
def validate(
    instrument: Mapping[str, Any],
    time: ArrayLike,
    values: Mapping[str, ArrayLike] | None = None,
    exposure: Mapping[str, ArrayLike] | None = None,
    *,
    covariates: Mapping[str, ArrayLike] | None = None,
    serial: Mapping[str, ArrayLike] | None = None,
    standard: Mapping[str, ArrayLike] | None = None,
    site: Mapping[str, ArrayLike] | None = None,
    notes: Notes = (),
    search: bool = False,
) -> Validation:
    """Hide the record's checks in turn, and score the product and simple methods on them.

    The arguments are those of `hindsight`. With `search`, other settings are tried too, and so are
    a table's other columns of numbers, and the `covariates` that the instrument does not name.
    """
    from streamfuse.drafting.searched import with_columns_to_try
    from streamfuse.validation import checks, outcome, report, scores, trials

    settings = read = _instrument(instrument)
    given = Given(time, values, exposure, covariates, serial, standard, site)
    if search:
        read = with_columns_to_try(settings, offered_columns(settings, given))
    readings, log = _whole(read, given), to_notes(settings, note_rows(notes))
    units = list(checks.units_of(read, screened(read, readings)[0], log))
    compared, sentences, found = outcome.validated(
        scores.checkable(units, "this record"), settings, trials.in_turn, search=search
    )
    columns = list(zip(scores.Score._fields[2:], "OOidddddd", strict=True))
    table = np.array([score[2:] for score in scores.scores(compared)], columns)
    best = found.written(instrument, settings) if found else dict(instrument)
    return Validation(" ".join(sentences), table, best, report.page([(compared, sentences)]))


def _whole(settings: Instrument, given: Given) -> Readings:
    readings = to_readings(settings, *gathered(settings, given, is_whole=True))
    for column, name in zip(COVARIATES, settings.covariates, strict=False):
        if len(readings) and np.isnan(readings.rows[column]).all():
            raise StreamfuseError(
                f"no reading has the covariate {name!r}: give its value at the readings' times, "
                "interpolated if it has times of its own"
            )
    return readings


class Stream:
    """One instrument, live: each call returns what the daemon would have published."""

    def __init__(self, instrument: Mapping[str, Any], snapshot: bytes | None = None) -> None:
        """`instrument` is as in the configuration. With a `snapshot`, go on from there."""
        self._instrument = _instrument(instrument)
        try:
            stored = {} if snapshot is None else msgspec.msgpack.decode(snapshot, type=Snapshot)
            self._hour = RepeatedHour()
            for state in stored.pop(_TIMES, {}).values():
                self._hour.state = msgspec.msgpack.decode(state, type=dict[str, list[int]])
        except msgspec.DecodeError:
            raise StateError("the snapshot is corrupt, or not from Stream.snapshot") from None
        self._engine: Engine | None = Engine(self._instrument, stored)

    @_one_blas_thread
    def push(
        self,
        time: ArrayLike,
        values: Mapping[str, ArrayLike] | None = None,
        exposure: Mapping[str, ArrayLike] | None = None,
        *,
        covariates: Mapping[str, ArrayLike] | None = None,
        serial: Mapping[str, ArrayLike] | None = None,
        standard: Mapping[str, ArrayLike] | None = None,
        site: Mapping[str, ArrayLike] | None = None,
        notes: Notes = (),
    ) -> Tables:
        """Take the next period, for all sensors that read in it.

        `covariates` are by name, and hold for all sensors. `serial` and `site` have a sensor's
        serial number and its site, or one for each time. `standard` has, by sensor, the value of
        the standard in which each reading was taken, or NaN. `notes` are (time, sensor, action), of
        any period; a `checked` one goes on with the standard, the reading and any std.
        Without `values`, `time` is a table with a column for each sensor and covariate.
        """
        engine = self._open()
        hour = copy.deepcopy(self._hour)  # a push that is refused leaves no trace
        given = Given(time, values, exposure, covariates, serial, standard, site)
        given = gathered(self._instrument, given, is_whole=False, hour=hour)
        readings = to_readings(self._instrument, *given, hour)
        engine.note(to_notes(self._instrument, note_rows(notes)))
        self._hour = hour
        engine.push(readings, arrival=Arrival(time_ns() // 1000))
        results = engine.advance(now=0)
        while engine.busy:
            results.extend(engine.advance(now=0))
        return _tables(self._instrument, [results])

    @_one_blas_thread
    def health(self) -> Rows:
        """The row of `Tables.units` as of the last push, or no row before the first reading."""
        return _units(self._open().conditions())

    def snapshot(self) -> bytes:
        """The state, from which a later `Stream` goes on with the same results."""
        stored = dict(self._open().snapshot())
        if not self._hour.is_idle:
            stored[_TIMES] = {"repeated": msgspec.msgpack.encode(self._hour.state)}
        return msgspec.msgpack.encode(stored)

    @_one_blas_thread
    def finish(self) -> Tables:
        """End the stream, and finalise its last windows."""
        engine, self._engine = self._open(), None
        steps = list(engine.finish())
        return _tables(self._instrument, [*steps, Results(conditions=list(engine.conditions()))])

    def _open(self) -> Engine:
        if self._engine is None:
            raise StreamfuseError("the stream has finished: start another, from a snapshot or not")
        return self._engine


def _instrument(settings: Mapping[str, Any]) -> Instrument:
    if not hasattr(settings, "keys"):
        raise StreamfuseError("`instrument` should be a dict, like one of a file's `instruments`")
    named = {"prior": str(path)} if isinstance(path := settings.get("prior"), Path) else {}
    instrument = load.validate(Instrument, {"name": "instrument", **settings, **named})
    if instrument.keyed:
        raise StreamfuseError("`keyed` needs message keys: make one Stream for each unit")
    load.read_prior(instrument, Path())
    return instrument


@_one_blas_thread
def _in_hindsight(instrument: Instrument, readings: Readings, notes: Sequence[Note] = ()) -> Tables:
    readings, wild = screened(instrument, readings)
    steps = replay(instrument, lambda: [readings], notes=notes, hindsight=True)
    return _tables(instrument, [wild, *steps], is_hindsight=True)


def _tables(instrument: Instrument, steps: Iterable[Results], is_hindsight: bool = False) -> Tables:
    results = Results()
    for step in steps:
        results.extend(step)
    for event in results.events:
        if event.kind == "unit_failed":
            raise StreamfuseError(event.message)
    tables = Tables(
        _table("corrected", results.corrected, "time"),
        _table("fused", results.fused, "time"),
        _table("curve", results.curves, "exposure"),
        _table("events", results.events, "time"),
        _table("rejected", results.rejected, "reason"),
        {},
        {},
        revised=_table("revised", results.revised, "time"),
        units=_units(results.conditions),
    )
    if results.curves:
        last = results.curves[-1]
        tables = replace(
            tables,
            **{name: getattr(last, name) for name in _BY_SENSOR},
            calibration={each.version: each.calibration for each in results.curves},
            next_check=None if last.next_check is None else np.datetime64(last.next_check, "us"),
        )
    vars(tables)[_SHOWN] = instrument, is_hindsight, results
    return tables


def _units(conditions: Iterable[Condition]) -> Rows:
    columns = [(n, _DTYPES[cell]) for n, cell in UNIT_COLUMNS.items() if n not in _MESSAGES_ONLY]
    rows = (verdict.row() for verdict in worst_first(conditions))
    return np.array([tuple(row[name] for name, _ in columns) for row in rows], columns)


def _table(kind: str, parts: Sequence[object], sized_by: str) -> Rows:
    sizes = [np.size(getattr(part, sized_by)) for part in parts]
    table, start = np.empty(sum(sizes), list(_COLUMNS[kind].items())), 0
    for part, size in zip(parts, sizes, strict=True):
        for name in _COLUMNS[kind]:
            table[name][start : start + size] = getattr(part, name)
        start += size
    return table
