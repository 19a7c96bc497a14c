"""The interface that the daemon, replay and the tests drive.

Final, corrected and curve rows depend on the readings alone: not on batch sizes, on how sources
interleave, or on snapshots and restores.
"""

import json
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext, suppress
from functools import partial
from importlib import import_module

import numpy as np

from streamfuse.config.instrument import Instrument
from streamfuse.engine.context import Context, Pass, Settings, Timer
from streamfuse.engine.curve_rows import curve_rows
from streamfuse.engine.pipeline import Pipeline
from streamfuse.engine.publisher import Publisher
from streamfuse.engine.scheduler import ProvisionalTasks, Scheduler
from streamfuse.engine.sensor_index import SensorIndex
from streamfuse.engine.service import MOST_WAITING, Entry
from streamfuse.engine.state import PARTS, Learnt, State
from streamfuse.errors import StateError
from streamfuse.fusion.lattice import Posterior, Smoother
from streamfuse.readings import SECOND, Note, Readings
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
        self._pass, self._settings = pass_, Settings(instrument, SensorIndex.of(instrument))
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
        origin = partial(_origin, source, describe, self._settings.index)
        if sample := sorted(readings.rows["time"][:: len(readings) // _SAMPLE + 1].tolist()):
            self._reached[source] = sample[(len(sample) - 1) // 2]
        for name, rows in readings.by_unit():
            if unit := self._admit(name, partial(map, origin, rows)):
                if (settings := unit.context.settings) is self._settings:
                    unit.aligner.push(rows, source, origin)
                else:
                    rows = rows.copy()
                    rows["sensor"] = np.array(list(settings.configured))[rows["sensor"]]
                    unit.aligner.push(
                        rows, source, partial(_origin, source, describe, settings.index)
                    )
                unit.changed.add("open")
                self._scheduler.touch(name)

    def note(self, notes: Sequence[Note]) -> None:
        """Take notes of the service log, in any order.

        One takes effect at its time or, if that has been processed, with the next window. To have
        the same results on every run, name their source as behind while it has unread messages.
        """
        for note in notes:
            if unit := self._admit(note.unit, partial(list, [note.origin])):
                sensor = list(unit.context.settings.configured)[note.sensor]
                if unit.state.recent.service.add(
                    Entry(note.time, sensor, note.action, note.origin)
                ):
                    unit.changed.add("recent")
                else:
                    message = f"{MOST_WAITING:,} notes of its unit already wait for their time"
                    self._refuse(note.unit, [note.origin], "limit", message)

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
        """After `finish`, the engine for the second pass over the record, if there is one."""
        if self._pass != "calibration":
            return None
        engine = Engine(self.instrument, max_units=self._max_units, pass_="results")
        for name, unit in self._units.items():
            learnt = unit.state.learnt
            second = Learnt(
                engine._settings.index, learnt.calibration, learnt.hyperparameters.of_sensors()
            )
            engine._add(name, State(second))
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
            curves=[row for unit in fitted for row in curve_rows(unit.context, unit.state.learnt)]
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
        index, settings = state.learnt.sensor_index, self._settings
        settings = settings if index == settings.index else Settings(self.instrument, index)
        context = Context(settings, name, self._timer, self._pass)
        unit = self._units[name] = Pipeline(context, state)
        self._scheduler.add(name, Publisher(unit))
        return unit

    def _restore(self, name: str, parts: Mapping[str, bytes]) -> None:
        try:
            state, migrated = codec.load(parts, State)
            stored = state.learnt.sensor_index
            merged = state.learnt.sensor_index.merged(self._settings.index)
        except StateError as error:
            which = f", unit {name!r}," if name else ""
            raise StateError(
                f"the state of instrument {self.instrument.name!r}{which} {error}. To do without "
                "this state, `streamfuse state import` another or `streamfuse state reset` it"
            ) from error
        state.learnt.sensor_index = (
            self._settings.index if merged == self._settings.index else merged
        )
        unit = self._add(name, state)
        if merged == stored and not migrated:
            unit.changed.clear()

    def _admit(self, name: str, origins: Callable[[], Iterable[Origin]]) -> Pipeline | None:
        """The unit, which is added if it is new. If there can be none, its input is rejected."""
        if name in self._scheduler.failed:
            self._refuse(
                name, origins(), "unit_failed", "its unit has failed: see the event of that kind"
            )
        elif name not in self._units and len(self._units) >= self._max_units:
            message = "this process holds as many units as it may: spread the fleet over more"
            self._refuse(name, origins(), "limit", message)
        else:
            return self._units.get(name) or self._add(name, State(Learnt(self._settings.index)))
        return None

    def _refuse(self, name: str, origins: Iterable[Origin], reason: Reason, message: str) -> None:
        if self._pass != "results":
            self._refused += [
                Rejection(self.instrument.name, name, where, reason, message, original)
                for where, original in origins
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
