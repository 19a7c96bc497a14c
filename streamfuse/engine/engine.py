"""The interface that the daemon, replay and the tests drive.

Final, corrected and curve rows depend on the readings alone: not on batch sizes, on how sources
interleave, or on snapshots and restores. One unit's failure never stops the others.
"""

import json
import logging
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import nullcontext
from functools import partial
from importlib import import_module
from itertools import islice
from typing import TypeVar

import numpy as np

from streamfuse.config.instrument import Instrument
from streamfuse.engine import state as states
from streamfuse.engine.context import Context, Pass, Timer
from streamfuse.engine.outlet import Outlet
from streamfuse.engine.roster import Roster
from streamfuse.engine.state import Learnt, State
from streamfuse.engine.unit import Unit
from streamfuse.errors import StateError
from streamfuse.fusion.estimates import Job, estimate
from streamfuse.fusion.lattice import Smoother
from streamfuse.fusion.scales import Scales
from streamfuse.readings import READING, SECOND, Readings, Rows
from streamfuse.results import Event, Reason, Rejection, Results
from streamfuse.windows.gate import Origin

Describe = Callable[[int], Origin]  # a reading's position -> its origin and bytes
Snapshot = dict[str, dict[str, bytes]]  # unit -> part -> bytes

MAX_UNITS = 20_000  # in one process: about 2 GB
_CHORES = 16  # blocks closed in one call, when nothing waits for them: each may refit
_WINDOWS = 100_000  # final estimates in one call, past which other units wait for the next
_BATCH, _BATCHED = 500, 300_000  # readings that wait for a batch: in one unit, and in all
_PROMPT_EVERY = 0.2  # seconds

_T = TypeVar("_T")
_log = logging.getLogger(__name__)


class Engine:
    """All the units of one instrument that one set of sources feeds."""

    def __init__(
        self,
        instrument: Instrument,
        snapshot: Mapping[str, Mapping[str, bytes]] | None = None,
        *,
        max_units: int = MAX_UNITS,
        timer: Timer | None = None,
        pass_: Pass = "live",
    ) -> None:
        """Start afresh, or from a snapshot. Raises StateError, naming the unit and the cause.

        `timer("refit")` must give a context manager, which is entered around each refit.
        Readings of units past `max_units` (an attribute; may be changed) are rejected.
        """
        self.instrument, self.max_units = instrument, max_units
        self._timer: Timer = timer or (lambda _: nullcontext())
        self._pass, self._roster = pass_, Roster.of(instrument)
        # Only the chosen engine is imported: torch takes seconds to load.
        self._smooth: Smoother = import_module(
            f"streamfuse.fusion.{instrument.fusion.engine}"
        ).smooth
        self._units: dict[str, Unit] = {}
        self._outlets: dict[str, Outlet] = {}
        # Dicts as ordered sets of unit names.
        self._touched: dict[str, None] = {}  # may have windows to close
        self._blocked: dict[str, None] = {}  # wait for a source that is behind
        self._deferred: dict[str, None] = {}  # wait for more readings, on a backlog
        self._unseen: dict[str, None] = {}  # have closed windows with no provisional estimate
        self._chores: dict[str, None] = {}  # have a full block
        self._failed: set[str] = set()
        self._behind: frozenset[str] = frozenset()
        self._prompted = -np.inf
        self._results = Results()
        for name, parts in (snapshot or {}).items():
            self._restore(name, parts)

    @property
    def units(self) -> Collection[str]:
        """The names of the units."""
        return self._units.keys()

    @property
    def busy(self) -> bool:
        """Whether `advance` has more to do without new readings (refits and finals come last)."""
        return bool(self._touched or self._chores)

    def push(self, readings: Readings, source: str = "", describe: Describe | None = None) -> None:
        """Take the next readings of one ordered source, such as "TOPIC[PARTITION]".

        `describe` is called during this call only, for readings that may be rejected.
        """
        origin = _origin(source, describe, [sensor.name for sensor in self.instrument.sensors])
        for name, rows in readings.by_unit():
            if name in self._failed or (
                name not in self._units and len(self._units) >= self.max_units
            ):
                self._refuse(name, rows, origin)
                continue
            unit = self._units.get(name) or self._add(name, State(Learnt(self._roster)))
            if unit.state.learnt.roster is self._roster:
                unit.aligner.push(rows, source, origin)
            else:
                rows = rows.copy()
                rows["sensor"] = np.array(list(unit.context.configured))[rows["sensor"]]
                unit.aligner.push(
                    rows, source, _origin(source, describe, unit.context.names.tolist())
                )
            unit.changed.add("open")
            self._outlets[name].heard()
            self._touched[name] = None

    def advance(self, behind: Collection[str] = (), now: float | None = None) -> Results:
        """Do a bounded amount of work. `behind` names the sources with unread messages.

        With `now` (monotonic seconds), provisional estimates are made too, also for units that
        have gone quiet: call it about once a second when idle. Pass None on a backlog.
        """
        if frozenset(behind) != self._behind:
            self._behind = frozenset(behind)
            self._touched |= self._blocked
        if not behind or now is not None:
            self._touched |= self._deferred
        active, closed = self._close_windows(batching=bool(behind) and now is None)
        if not closed and (now is None or not self._unseen):
            for name in list(islice(self._chores, _CHORES)):
                self._guard(name, self._units[name].settle)
                active.append(name)
                del self._chores[name]
        previews: dict[str, tuple[Job, int] | None] = {}
        if now is not None:
            previews = {
                name: self._guard(name, self._outlets[name].preview) for name in self._unseen
            }
            self._unseen = {}
            if not behind and now >= self._prompted + _PROMPT_EVERY:
                self._prompted = now
                for name, outlet in self._outlets.items():
                    if outlet.overdue(now) and not previews.get(name):
                        previews[name] = self._guard(name, outlet.prompt)
        return self._fuse([*dict.fromkeys([*active, *previews])], previews)

    def finish(self) -> Iterator[Results]:
        """End of input: close and finalise every window. Snapshot before, not after."""
        yield self._fuse([], {})
        for name in self._units:
            done = False
            while not done:
                done = self._guard(name, self._units[name].finish) is not False
                yield self._fuse([name], {}, last=done)
        self._touched, self._blocked, self._unseen, self._chores = {}, {}, {}, {}

    def next_pass(self) -> "Engine | None":
        """After `finish`, the engine for the next pass over the record, if hindsight needs one."""
        if self._pass in ("live", "results"):
            return None
        calibrations = {name: unit.state.learnt.calibration for name, unit in self._units.items()}
        several = any(len(each.scales.seen) > 1 for each in calibrations.values())
        pass_: Pass = "scales" if self._pass == "curves" and several else "results"
        engine = Engine(self.instrument, max_units=self.max_units, pass_=pass_)
        for name, calibration in calibrations.items():
            if pass_ == "scales":  # they were measured under the curves of their day
                calibration.scales = Scales()
            engine._add(name, State(Learnt(engine._roster, calibration)))
        return engine

    def buffered(self) -> dict[str, int]:
        """By source, the readings held back only because another source is behind."""
        total: Counter[str] = Counter()
        for _, waiting in self._waiting():
            total.update(waiting)
        return dict(total)

    def blocking(self) -> dict[str, int]:
        """By source that is behind, the readings of other sources that wait for it."""
        total: Counter[str] = Counter()
        for blocker, waiting in self._waiting():
            total[blocker] += sum(waiting.values())
        return dict(total)

    def watermark(self) -> int | None:
        """The latest time up to which some unit's windows are closed."""
        begun = (unit for unit in self._units.values() if unit.state.recent.began is not None)
        return max((unit.state.open.closed for unit in begun), default=None)

    def curves(self) -> Results:
        """The current curve of each unit, for a status page after a restore."""
        fitted = (unit for unit in self._units.values() if unit.state.learnt.calibration.version)
        return Results(curves=[row for unit in fitted for row in unit.blocks.corrector.report()])

    def snapshot(self, *, changed: bool = False) -> Snapshot:
        """The state, valid between any two calls. Each part is versioned and checksummed.

        With `changed`, only the parts that changed since the last such call or the restore.
        A part has no size limit: "open" holds the readings of the open windows.
        """
        if not changed:
            return {name: states.dump(u.state, states.PARTS) for name, u in self._units.items()}
        snapshot = {}
        for name, unit in self._units.items():
            if unit.changed and name not in self._failed:
                snapshot[name], unit.changed = states.dump(unit.state, sorted(unit.changed)), set()
        return snapshot

    def _add(self, name: str, state: State) -> Unit:
        context = Context(self.instrument, name, state.learnt.roster, self._timer, self._pass)
        unit = self._units[name] = Unit(context, state)
        unit.changed = set(states.PARTS)
        self._outlets[name] = Outlet(unit)
        return unit

    def _restore(self, name: str, parts: Mapping[str, bytes]) -> None:
        try:
            state = states.load(parts)
            stored, merged = state.learnt.roster, state.learnt.roster.merged(self._roster)
        except StateError as error:
            unit = f", unit {name!r}," if name else ""
            raise StateError(
                f"the state of instrument {self.instrument.name!r}{unit} {error}. To do without "
                "this state, `streamfuse state import` another or `streamfuse state reset` it"
            ) from error
        state.learnt.roster = self._roster if merged == self._roster else merged
        unit_ = self._add(name, state)
        if merged == stored:
            unit_.changed = set()
        self._touched[name] = None
        _mark(self._chores, name, not unit_.blocks.room())

    def _refuse(self, name: str, rows: Rows, origin: Callable[[np.void], Origin]) -> None:
        reason: Reason = "limit"
        message = "this process holds as many units as it may: spread the fleet over more"
        if name in self._failed:
            reason, message = "unit_failed", "its unit has failed: see the event of that kind"
        self._results.rejected += [
            Rejection(self.instrument.name, name, where, reason, message, original)
            for where, original in map(origin, rows)
        ]

    def _close_windows(self, *, batching: bool) -> tuple[list[str], bool]:
        """Advance the units that were touched. Returns those with results, and if any closed."""
        active, closed, windows = [], False, 0
        # A step costs much the same for one window as for many, so on a fleet's backlog each unit
        # waits for a worthwhile batch.
        least = (
            min(_BATCH, _BATCHED // len(self._units)) if batching and len(self._units) > 1 else 0
        )
        for name in list(self._touched):
            unit = self._units[name]
            if least and unit.aligner.size() < least and not unit.state.open.discards:
                del self._touched[name]
                self._deferred[name] = None
                continue
            self._deferred.pop(name, None)
            if moved := self._guard(name, partial(unit.advance, self._behind)):
                closed, self._unseen[name] = True, None
                windows += sum(int(job.windows[-1] - job.windows[0]) for job in unit.jobs)
            if not unit.aligner.more:
                del self._touched[name]
            if moved is not False or unit.state.open.discards:
                active.append(name)
            _mark(self._blocked, name, unit.aligner.blocker(self._behind) is not None)
            if moved is not False:
                _mark(self._chores, name, bool(moved) and not unit.blocks.room())
            if windows > _WINDOWS:
                break
        return active, closed

    def _waiting(self) -> Iterator[tuple[str, dict[str, int]]]:
        for name in self._blocked:
            aligner = self._units[name].aligner
            if (blocker := aligner.blocker(self._behind)) is not None:
                buffers = aligner.state.buffers.items()
                yield blocker, {s: len(b) // READING.itemsize for s, b in buffers if s != blocker}

    def _fuse(
        self,
        names: list[str],
        previews: Mapping[str, tuple[Job, int] | None],
        *,
        last: bool = False,
    ) -> Results:
        """Smooth every waiting lattice in one call, and gather the units' results."""
        jobs = {name: self._units[name].jobs for name in names}
        lattices = [job.lattice for own in jobs.values() for job in own]
        lattices += [preview[0].lattice for preview in previews.values() if preview]
        posteriors = iter(self._smooth(lattices) if lattices else ())
        most = self.instrument.fusion.max_gap
        for name, own in jobs.items():
            self._units[name].jobs = []
            self._outlets[name].final([estimate(j, next(posteriors), most) for j in own], last=last)
        for name, preview in previews.items():
            if preview:
                self._outlets[name].provisional(
                    estimate(preview[0], next(posteriors), most), preview[1]
                )
        results, self._results = self._results, Results()
        for name in names:
            results.extend(self._units[name].collect())
        return results

    def _guard(self, name: str, step: Callable[[], _T]) -> _T | None:
        """Run one unit's step. If it fails, the unit is set aside, with its stored state intact."""
        try:
            return None if name in self._failed else step()
        except Exception as error:
            _log.exception(
                "a unit failed", extra={"instrument": self.instrument.name, "unit": name}
            )
            self._failed.add(name)
            unit = self._units[name]
            unit.jobs, unit.aligner.more, unit.context.results = [], False, Results()
            message = (
                f"an internal error ({error!r}) stopped this unit: its readings are rejected until "
                "a restart, which resumes from its last stored state. Please report this"
            )
            time = unit.aligner.clock() or 0
            self._results.events.append(
                Event(self.instrument.name, name, time, "unit_failed", "", message)
            )
            return None


def _mark(members: dict[str, None], name: str, belongs: bool) -> None:
    if belongs:
        members[name] = None
    else:
        members.pop(name, None)


def _origin(
    source: str, describe: Describe | None, names: list[str]
) -> Callable[[np.void], Origin]:
    def origin(row: np.void) -> Origin:
        if describe:
            return describe(int(row["position"]))
        reading = {
            "sensor": names[row["sensor"]],
            "time": row["time"] / SECOND,
            "value": row["value"],
        }
        return f"{source}@{row['position']}", json.dumps(reading).encode()

    return origin
