"""One unit's pipeline: align, flag outliers, expose, correct, summarise, pair.

Each stage takes whole windows and carries its own state across calls, so where the stream is cut
changes nothing. Closing a block is the one slow step; it is put off until something needs it.
"""

import msgspec
import numpy as np

from streamfuse.arrays import copied, join
from streamfuse.calibration.record.exposure import Exposure
from streamfuse.calibration.record.history import Archive
from streamfuse.calibration.record.pairs import Pairing
from streamfuse.engine.blocks import Blocks
from streamfuse.engine.context import Context
from streamfuse.engine.filling import Filling
from streamfuse.engine.joining import joined
from streamfuse.engine.monitors import Monitors
from streamfuse.engine.past import Past
from streamfuse.engine.reduction import reduce
from streamfuse.engine.rewind import resumption, rewind
from streamfuse.engine.screening import Screening
from streamfuse.engine.service import Entry
from streamfuse.engine.silence import Cadence
from streamfuse.engine.state import PARTS, State
from streamfuse.readings import END, SECOND, Ints, Rows
from streamfuse.results import Rejection, Results
from streamfuse.windows.aligner import Aligner, Discards
from streamfuse.windows.bursts import Timing
from streamfuse.windows.clock import tolerance
from streamfuse.windows.duplicates import Fingerprints
from streamfuse.windows.extremes import Extremes
from streamfuse.windows.frontier import Behind
from streamfuse.windows.outliers import RecentValues
from streamfuse.windows.quarantine import Sender
from streamfuse.windows.starts import Starts
from streamfuse.windows.watermark import VOTES


class Pipeline:
    """Starting and resuming are one path: a new unit has an empty state."""

    def __init__(
        self, context: Context, state: State, monitors: Monitors, archive: Archive | None = None
    ) -> None:
        self.context, self.state, self._monitors = context, state, monitors
        self.archive = archive or (Archive() if context.pass_ == "calibration" else None)
        self.changed = set(state.parts())  # since they were last stored
        recent, instrument = state.recent, context.instrument
        for sensor in context.sensors[len(recent.exposures) :]:
            recent.fingerprints.append(Fingerprints())
            recent.recent_values.append(RecentValues())
            recent.exposures.append(Exposure(sensor.starting_exposure))
            recent.silence.cadences.append(Cadence(recent.silence.windows))
        recent.starts += [Starts() for _ in context.sensors[len(recent.starts) :]]
        recent.extremes += [Extremes() for _ in context.sensors[len(recent.extremes) :]]
        self.screening = Screening(context, recent)
        known = {(each.link, each.side): each for each in recent.pairings}
        routes = [(link, side) for link in context.setup.links for side in range(2)]
        recent.pairings = [known.get(route) or Pairing(*route) for route in routes]
        covariates = len(context.settings.index.covariates)
        state.widen(covariates)
        self.past = Past(state.past, context.window, covariates, self.changed)
        if not context.revise:  # which the configuration may have had before
            self.past.keep(END)
            state.learnt.outdated = state.learnt.tabulated = None
            recent.service.undefer()
        self.aligner = Aligner(
            state.open,
            recent.fingerprints,
            Timing(context.window, instrument.patience, tuple(context.settings.references)),
            instrument.fusion.max_gap,
            covariates,
            context.revise,
            sum(bool(each.name) for each in context.sensors) - len(context.settings.shared),
        )
        self.blocks = Blocks(context, state.learnt, recent, self.past, self.archive, self.changed)
        self._filling = Filling(context, state, self.blocks)
        self._slack = tolerance(self.aligner.timing)
        self._stranded: dict[str, int] = {}  # by source, the readings in a row that show it
        self._ahead: set[str] = set()  # the sources that have been reported

    def push(self, rows: Rows, source: str, sender: Sender, now: int) -> None:
        """Take a source's next readings. `now` is by the wall clock."""
        if self.state.open.closed - now > (slack := self._slack):
            self._rewind_if_stranded(rows["time"], source, now)
        self.aligner.push(rows, source, sender, now)
        self.changed.add("open")
        service = self.state.recent.service
        if service.deferred and not self.aligner.orders(service.deferred[-1].sent):
            service.undefer()
            self.changed.add("recent")
        lead = self.aligner.frontier.wrong_lead(source)
        if lead > slack and source not in self._ahead:
            self._ahead.add(source)
            message = (
                f"the times on {source or 'its input'} are {lead / SECOND:,.0f} s ahead of their "
                "arrival, and another sensor's are not. They are used as they are: set the clock"
            )
            self.context.event("clock_fault", now, int(rows["sensor"][-1]), message)

    def note(self, entry: Entry, sent: int | None) -> bool:
        """Take a note that has this Kafka timestamp. False if too many wait already."""
        window, revise = self.context.window, self.context.revise
        if sent and revise and self.aligner.orders(sent := sent // window * window):
            entry = msgspec.structs.replace(entry, sent=sent * (0 < sent - entry.time <= revise))
        self.changed.add("recent")
        return self.state.recent.service.add(entry)

    def advance(self, behind: Behind) -> bool:
        """Process the windows that have closed, and say whether any had."""
        waiting = self.aligner.quarantined()
        stream = self.aligner.release(behind)
        if waiting != self.aligner.quarantined():
            self.changed.add("open")
        if stream is not None:
            self.changed |= {"open", "recent"}
            self._consume(self._joined(stream), final=False)
        return stream is not None

    def span(self) -> int:
        """About how many windows `advance` may make final, at most. Gaps count too."""
        learnt, recent, window = self.state.learnt, self.state.recent, self.context.window
        past, clock = learnt.fuser.past, self.aligner.frontier.clock() or 0
        first = past.window * window if past else min(recent.began or clock, self.aligner.earliest)
        return (clock - first) // window if self.context.publishes else 0

    def finish(self) -> bool:
        """At the end of input, process what is left. False if it has to be called again."""
        stream = self.aligner.flush(self.state.recent.began)
        self._consume(self._joined(stream), final=not self.aligner.more)
        if not self.aligner.more:
            self._filling.take_late()
            self.blocks.close(last=True)
        return not self.aligner.more

    def catch_up(self) -> None:
        """Use the late results and notes now, since no reading comes for them to go with."""
        self._filling.take_late()
        if self.state.recent.pending:
            self.changed.add("open")
            self.blocks.close()

    def collect(self) -> Results:
        """Hand over the results so far."""
        context, discards = self.context, self.state.open.discards
        results, context.results = context.results, Results()
        if discards:
            self.state.open.discards = Discards()
            self.changed.add("open")
        if discards and context.learns:
            name = context.instrument.name
            results.rejected += [
                Rejection(name, context.unit, origin, reason, message, original)
                for reason, message, (origin, original) in discards.refused
            ]
            if discards.duplicates:
                results.skipped[name, "duplicate"] += discards.duplicates
        return results

    def _joined(self, stream: Rows) -> Rows:
        if not (self._monitors.numbers or self._monitors.sited):
            return stream
        context, state, events = self.context, self.state, len(self.context.results.events)
        state.recent.whereabouts.forget(context.horizon(state.learnt.now) // context.window)
        stream = joined(stream, self.aligner.frontier.clock() or 0, context, state, self._monitors)
        if len(context.results.events) > events:
            self.changed.add("learnt")
        return stream

    def _rewind_if_stranded(self, times: Ints, source: str, now: int) -> None:
        """Readings that go on from where the unit left the present show that it was wrong to."""
        context, slack = self.context, self._slack
        time = resumption(self.state, now + slack, context.window)
        if time is None:
            time = (now - slack) // context.window * context.window
        fresh = int(np.count_nonzero(times >= time)) if times.max() <= now + slack else 0
        self._stranded[source] = fresh and fresh + self._stranded.get(source, 0)
        if self._stranded[source] >= VOTES:
            message = (
                "wrong times had carried this unit into the future, and it has been taken back. "
                "Disregard the rows that it published for later times"
            )
            context.event("clock_fault", time, None, message)
            rewind(self.state, time, context.window)
            self.aligner.rewind(time, now + slack)
            self.past.cut(time)
            self.changed |= {*PARTS}
            self._stranded = {}

    def _consume(self, stream: Rows, *, final: bool) -> None:
        context, recent = self.context, self.state.recent
        stream = join(recent.held, stream)
        if not len(stream):
            return
        if recent.began is None:
            recent.began = stream["time"].item(0)
        codes = self.screening.take(stream, final=final)
        stream, recent.held = stream[: len(codes)], copied(stream[len(codes) :])
        if not len(stream):
            return
        stream = self.screening.without_frozen(stream)
        reduced = reduce(context.setup, recent, stream, codes)
        self._filling.take(stream, reduced)
        recent.exposures = reduced.totals
        if context.learns:
            self._note_silences(reduced.rows)
            own = (
                stream["time"].compress(~context.setup.reference[stream["sensor"]])
                if context.setup.references
                else stream["time"]
            )
            recent.silence.note_rhythm(own, context.window)

    def _note_silences(self, rows: Rows) -> None:
        context, roles = self.context, self.context.settings.roles
        for window, sensor, silence in self.state.recent.silence.silences(
            rows, roles, context.window
        ):
            time = (window + 1) * context.window
            pauses = self.state.recent.service.spans()
            if any(
                own == sensor and start < time <= stop + context.window
                for own, start, stop in pauses
            ):
                continue
            message = f"no usable reading in {silence} windows in which other sensors reported"
            if roles[sensor] == "backup":
                message += ": the curve is extrapolated, and the interval widens, until it is used"
                context.event("backup_overdue", time, sensor, message)
            else:
                context.event("sensor_silent", time, sensor, message)
