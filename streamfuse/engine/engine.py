"""The interface that the daemon, replay and the tests drive.

Final, corrected and curve rows depend on the readings alone: not on batch sizes, on how sources
interleave, or on snapshots and restores.
"""

import json
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import nullcontext, suppress
from functools import partial
from importlib import import_module

import numpy as np

from streamfuse.calibration.scales import Scales
from streamfuse.config.instrument import Instrument
from streamfuse.engine import state as states
from streamfuse.engine.agenda import Agenda, Previews
from streamfuse.engine.context import Context, Pass, Timer
from streamfuse.engine.outlet import Outlet
from streamfuse.engine.roster import Roster
from streamfuse.engine.state import Learnt, State
from streamfuse.engine.unit import Unit
from streamfuse.errors import StateError
from streamfuse.fusion.lattice import Posterior, Smoother
from streamfuse.readings import READING, SECOND, Readings, Rows
from streamfuse.results import Reason, Rejection, Results
from streamfuse.windows.aligner import END
from streamfuse.windows.gate import Origin

Describe = Callable[[int], Origin]  # a reading's position -> its origin and bytes
Snapshot = dict[str, dict[str, bytes]]  # unit -> part -> bytes

MAX_UNITS = 20_000  # in one process: about 3 GB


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
        """
        self.instrument, self._max_units = instrument, max_units
        self._timer: Timer = timer or (lambda _: nullcontext())
        self._pass, self._roster = pass_, Roster.of(instrument)
        # Only the chosen engine is imported: torch takes seconds to load.
        fusion = import_module(f"streamfuse.fusion.{instrument.fusion.engine}")
        self._smooth: Smoother = fusion.smooth
        self._units: dict[str, Unit] = {}
        self._agenda = Agenda()
        self._reached: dict[str, int] = {}  # by source, the median time in its last push
        self._refused: list[Rejection] = []
        for name, parts in (snapshot or {}).items():
            self._restore(name, parts)

    @property
    def units(self) -> Collection[str]:
        """The names of the units."""
        return self._units.keys()

    @property
    def busy(self) -> bool:
        """Whether `advance` has more to do without new readings."""
        return self._agenda.busy or bool(self._refused)

    def push(self, readings: Readings, source: str = "", describe: Describe | None = None) -> None:
        """Take the next readings of one ordered source, such as "TOPIC[PARTITION]".

        `describe` is called during this call only, for readings that may be rejected.
        """
        origin = partial(_origin, source, describe, self._roster)
        if sample := sorted(readings.rows["time"][:: len(readings) // 9 + 1].tolist()):
            self._reached[source] = sample[(len(sample) - 1) // 2]
        for name, rows in readings.by_unit():
            unit = self._units.get(name)
            if name in self._agenda.failed or (not unit and len(self._units) >= self._max_units):
                self._refuse(name, rows, origin)
                continue
            unit = unit or self._add(name, State(Learnt(self._roster)))
            if (roster := unit.state.learnt.roster) is self._roster:
                unit.aligner.push(rows, source, origin)
            else:
                rows = rows.copy()
                rows["sensor"] = np.array(list(unit.context.configured))[rows["sensor"]]
                unit.aligner.push(rows, source, partial(_origin, source, describe, roster))
            unit.changed.add("open")
            self._agenda.touch(name)

    def advance(
        self, behind: Collection[str] = (), now: float | None = None, *, ordered: bool = False
    ) -> Results:
        """Do a bounded amount of work. `behind` names the sources with unread messages.

        With `now` (monotonic seconds), provisional estimates are made too, also for units that
        have gone quiet: call it about once a second when idle. Pass None on a backlog.

        A unit waits for a source until its own readings there have moved on. With `ordered`, it
        trusts the source to be in time order across units, and goes by the others' readings too.
        """
        known = self._reached if ordered else {}
        floors = {source: known.get(source, -END) for source in behind}
        return self._fuse(*self._agenda.step(floors, now))

    def finish(self) -> Iterator[Results]:
        """End of input: close and finalise every window. Snapshot before, not after."""
        yield self._fuse([], {})
        for name, unit in self._units.items():
            done = False
            while not done:
                done = self._agenda.guard(name, unit.finish) is not False
                yield self._fuse([name], {}, last=done)

    def next_pass(self) -> "Engine | None":
        """After `finish`, the engine for the next pass over the record, if hindsight needs one."""
        if self._pass in ("live", "results"):
            return None
        calibrations = {name: unit.state.learnt.calibration for name, unit in self._units.items()}
        several = any(len(each.scales.seen) > 1 for each in calibrations.values())
        pass_: Pass = "scales" if self._pass == "curves" and several else "results"
        engine = Engine(self.instrument, max_units=self._max_units, pass_=pass_)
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
        """The current curve of each unit."""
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
            if unit.changed and name not in self._agenda.failed:
                snapshot[name], unit.changed = states.dump(unit.state, sorted(unit.changed)), set()
        return snapshot

    def _add(self, name: str, state: State) -> Unit:
        context = Context(self.instrument, name, state.learnt.roster, self._timer, self._pass)
        unit = self._units[name] = Unit(context, state)
        self._agenda.add(name, Outlet(unit))
        return unit

    def _restore(self, name: str, parts: Mapping[str, bytes]) -> None:
        try:
            state = states.load(parts)
            stored, merged = state.learnt.roster, state.learnt.roster.merged(self._roster)
        except StateError as error:
            which = f", unit {name!r}," if name else ""
            raise StateError(
                f"the state of instrument {self.instrument.name!r}{which} {error}. To do without "
                "this state, `streamfuse state import` another or `streamfuse state reset` it"
            ) from error
        state.learnt.roster = self._roster if merged == self._roster else merged
        unit = self._add(name, state)
        if merged == stored:
            unit.changed.clear()

    def _refuse(self, name: str, rows: Rows, origin: Callable[[np.void], Origin]) -> None:
        reason: Reason = "limit"
        message = "this process holds as many units as it may: spread the fleet over more"
        if name in self._agenda.failed:
            reason, message = "unit_failed", "its unit has failed: see the event of that kind"
        if self._pass in ("live", "curves"):
            self._refused += [
                Rejection(self.instrument.name, name, where, reason, message, original)
                for where, original in map(origin, rows)
            ]

    def _waiting(self) -> Iterator[tuple[str, dict[str, int]]]:
        for name in self._agenda.blocked:
            aligner = self._units[name].aligner
            if (blocker := aligner.blocker(self._agenda.behind)) is not None:
                buffers = aligner.state.buffers.items()
                yield blocker, {s: len(b) // READING.itemsize for s, b in buffers if s != blocker}

    def _fuse(self, names: list[str], previews: Previews, *, last: bool = False) -> Results:
        """Smooth every waiting lattice in one call, and gather the units' results."""
        outlets = self._agenda.outlets
        work = {name: outlets[name].lattices(previews.get(name)) for name in names}
        stacked: Iterator[Posterior] | None = None
        with suppress(ArithmeticError, RuntimeError, ValueError):  # then each tries alone, below
            stacked = iter(self._smooth([lattice for own in work.values() for lattice in own]))

        def publish(name: str, found: list[Posterior] | None) -> None:
            posteriors = self._smooth(work[name]) if found is None else found
            outlets[name].publish(posteriors, previews.get(name), last=last)

        results, self._refused = Results(rejected=self._refused), []
        for name, own in work.items():
            found = None if stacked is None else [next(stacked) for _ in own]
            self._agenda.guard(name, partial(publish, name, found))
            results.extend(self._units[name].collect())
        return results


def _origin(source: str, describe: Describe | None, roster: Roster, row: np.void) -> Origin:
    if describe:
        return describe(int(row["position"]))
    sensor = roster.sensors[row["sensor"]].name
    reading = {"sensor": sensor, "time": row["time"] / SECOND, "value": row["value"]}
    return f"{source}@{row['position']}", json.dumps(reading).encode()
