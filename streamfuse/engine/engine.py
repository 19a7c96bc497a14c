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
from streamfuse.engine.context import Context, Pass, Timer
from streamfuse.engine.pipeline import Pipeline
from streamfuse.engine.publisher import Publisher
from streamfuse.engine.scheduler import ProvisionalTasks, Scheduler
from streamfuse.engine.sensor_index import SensorIndex
from streamfuse.engine.state import PARTS, Learnt, State
from streamfuse.errors import StateError
from streamfuse.fusion.lattice import Posterior, Smoother
from streamfuse.readings import SECOND, Readings, Rows
from streamfuse.results import Reason, Rejection, Results
from streamfuse.state import codec
from streamfuse.state.archive import Snapshot as Snapshot
from streamfuse.windows.aligner import END
from streamfuse.windows.watermark import Origin

Describe = Callable[[int], Origin]  # a reading's position -> its origin and bytes

_SAMPLE = 9  # times from a push, whose median a few wild ones cannot move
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
        self._pass, self._sensor_index = pass_, SensorIndex.of(instrument)
        # Only the chosen engine is imported: torch takes seconds to load.
        fusion = import_module(f"streamfuse.fusion.{instrument.fusion.engine}")
        self._smooth: Smoother = fusion.smooth
        self._units: dict[str, Pipeline] = {}
        self._scheduler = Scheduler()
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
        return self._scheduler.busy or bool(self._refused)

    def push(self, readings: Readings, source: str = "", describe: Describe | None = None) -> None:
        """Take the next readings of one ordered source, such as "TOPIC[PARTITION]".

        `describe` is called during this call only, for readings that may be rejected.
        """
        origin = partial(_origin, source, describe, self._sensor_index)
        if sample := sorted(readings.rows["time"][:: len(readings) // _SAMPLE + 1].tolist()):
            self._reached[source] = sample[(len(sample) - 1) // 2]
        for name, rows in readings.by_unit():
            unit = self._units.get(name)
            if name in self._scheduler.failed or (not unit and len(self._units) >= self._max_units):
                self._refuse(name, rows, origin)
                continue
            unit = unit or self._add(name, State(Learnt(self._sensor_index)))
            if (sensor_index := unit.state.learnt.sensor_index) is self._sensor_index:
                unit.aligner.push(rows, source, origin)
            else:
                rows = rows.copy()
                rows["sensor"] = np.array(list(unit.context.configured))[rows["sensor"]]
                unit.aligner.push(rows, source, partial(_origin, source, describe, sensor_index))
            unit.changed.add("open")
            self._scheduler.touch(name)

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
        return self._fuse(*self._scheduler.step(floors, now))

    def finish(self) -> Iterator[Results]:
        """End of input: close and finalise every window. Snapshot before, not after."""
        yield self._fuse([], {})
        for name, unit in self._units.items():
            done = False
            while not done:
                done = self._scheduler.guard(name, unit.finish) is not False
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
            engine._add(name, State(Learnt(engine._sensor_index, calibration)))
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
        return Results(
            curves=[row for unit in fitted for row in unit.blocks.corrector.curve_rows()]
        )

    def snapshot(self, *, changed: bool = False) -> Snapshot:
        """The state, valid between any two calls. Each part is versioned and checksummed.

        With `changed`, only the parts that changed since the last such call or the restore.
        A part has no size limit: "open" holds the readings of the open windows.
        """
        if not changed:
            return {name: codec.dump(u.state, PARTS) for name, u in self._units.items()}
        snapshot = {}
        for name, unit in self._units.items():
            if unit.changed and name not in self._scheduler.failed:
                snapshot[name], unit.changed = codec.dump(unit.state, sorted(unit.changed)), set()
        return snapshot

    def _add(self, name: str, state: State) -> Pipeline:
        context = Context(self.instrument, name, state.learnt.sensor_index, self._timer, self._pass)
        unit = self._units[name] = Pipeline(context, state)
        self._scheduler.add(name, Publisher(unit))
        return unit

    def _restore(self, name: str, parts: Mapping[str, bytes]) -> None:
        try:
            state, migrated = codec.load(parts, State)
            stored, merged = (
                state.learnt.sensor_index,
                state.learnt.sensor_index.merged(self._sensor_index),
            )
        except StateError as error:
            which = f", unit {name!r}," if name else ""
            raise StateError(
                f"the state of instrument {self.instrument.name!r}{which} {error}. To do without "
                "this state, `streamfuse state import` another or `streamfuse state reset` it"
            ) from error
        state.learnt.sensor_index = self._sensor_index if merged == self._sensor_index else merged
        unit = self._add(name, state)
        if merged == stored and not migrated:
            unit.changed.clear()

    def _refuse(self, name: str, rows: Rows, origin: Callable[[np.void], Origin]) -> None:
        reason: Reason = "limit"
        message = "this process holds as many units as it may: spread the fleet over more"
        if name in self._scheduler.failed:
            reason, message = "unit_failed", "its unit has failed: see the event of that kind"
        if self._pass in ("live", "curves"):
            self._refused += [
                Rejection(self.instrument.name, name, where, reason, message, original)
                for where, original in map(origin, rows)
            ]

    def _waiting(self) -> Iterator[tuple[str, dict[str, int]]]:
        for name in self._scheduler.blocked:
            aligner = self._units[name].aligner
            if (blocker := aligner.blocker(self._scheduler.behind)) is not None:
                buffers = aligner.state.buffers.items()
                yield blocker, {s: len(b) for s, b in buffers if s != blocker}

    def _fuse(self, names: list[str], previews: ProvisionalTasks, *, last: bool = False) -> Results:
        """Smooth every waiting lattice in one call, and gather the units' results."""
        publishers = self._scheduler.publishers
        work = {name: publishers[name].lattices(previews.get(name)) for name in names}
        stacked: Iterator[Posterior] | None = None
        with suppress(ArithmeticError, RuntimeError, ValueError):  # then each tries alone, below
            stacked = iter(self._smooth([lattice for own in work.values() for lattice in own]))

        def publish(name: str, found: list[Posterior] | None) -> None:
            posteriors = self._smooth(work[name]) if found is None else found
            publishers[name].publish(posteriors, previews.get(name), last=last)

        results, self._refused = Results(rejected=self._refused), []
        for name, own in work.items():
            found = None if stacked is None else [next(stacked) for _ in own]
            self._scheduler.guard(name, partial(publish, name, found))
            results.extend(self._units[name].collect())
        return results


def _origin(
    source: str, describe: Describe | None, sensor_index: SensorIndex, row: np.void
) -> Origin:
    if describe:
        return describe(int(row["position"]))
    sensor = sensor_index.sensors[row["sensor"]].name
    reading = {"sensor": sensor, "time": row["time"] / SECOND, "value": row["value"]}
    return f"{source}@{row['position']}", json.dumps(reading).encode()
