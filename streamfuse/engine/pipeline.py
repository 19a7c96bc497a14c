"""One unit's pipeline: align, flag outliers, expose, correct, summarise, pair.

Each stage takes whole windows and carries its own state across calls, so where the stream is cut
changes nothing. Closing a block is the one slow step; it is put off until something needs it.
"""

from bisect import bisect_left

import numpy as np

from streamfuse.arrays import copied, join, join_columns
from streamfuse.calibration.record.exposure import Exposure
from streamfuse.calibration.record.history import Archive
from streamfuse.calibration.record.pairs import Pairing
from streamfuse.calibration.record.weighing import from_pairs
from streamfuse.engine.blocks import Blocks
from streamfuse.engine.context import Context
from streamfuse.engine.corrector import CorrectedReadings
from streamfuse.engine.reduction import paired, reduce
from streamfuse.engine.rewind import resumption, rewind
from streamfuse.engine.service import Entry
from streamfuse.engine.silence import Cadence
from streamfuse.engine.state import PARTS, State
from streamfuse.fusion.estimates import SmoothingTask
from streamfuse.readings import SECOND, Ints, Rows
from streamfuse.results import Corrected, Rejection, Results
from streamfuse.windows.aligner import LATE, Aligner, Discards
from streamfuse.windows.bursts import Timing
from streamfuse.windows.clock import tolerance
from streamfuse.windows.duplicates import Fingerprints
from streamfuse.windows.frontier import Behind
from streamfuse.windows.outliers import Flags, RecentValues, find_outliers
from streamfuse.windows.quarantine import Sender
from streamfuse.windows.summary import Judged
from streamfuse.windows.watermark import VOTES

_SPIKY = (
    "spikes that one sensor sees keep being seen by another, so the signal itself is spiky, and "
    "real ones are flagged while one sensor reads alone: set `outliers: contradicted`"
)


class Pipeline:
    """Starting and resuming are one path: a new unit has an empty state."""

    def __init__(self, context: Context, state: State, archive: Archive | None = None) -> None:
        self.context, self.state = context, state
        self.archive = archive or (Archive() if context.pass_ == "calibration" else None)
        self.changed = set(PARTS)  # since they were last stored
        self.tasks: list[SmoothingTask] = []  # for final estimates, oldest first
        recent, instrument = state.recent, context.instrument
        for sensor in context.sensors[len(recent.exposures) :]:
            recent.fingerprints.append(Fingerprints())
            recent.recent_values.append(RecentValues())
            recent.exposures.append(Exposure(sensor.starting_exposure))
            recent.silence.cadences.append(Cadence(recent.silence.windows))
        known = {(each.link, each.side): each for each in recent.pairings}
        routes = [(link, side) for link in context.setup.links for side in range(2)]
        recent.pairings = [known.get(route) or Pairing(*route) for route in routes]
        covariates = len(context.settings.index.covariates)
        state.widen(covariates)
        self.aligner = Aligner(
            state.open,
            recent.fingerprints,
            Timing(context.window, instrument.grace),
            instrument.fusion.max_gap,
            covariates,
        )
        self.blocks = Blocks(context, state.learnt, recent, self.archive)
        self._slack = tolerance(self.aligner.timing)
        self._stranded: dict[str, int] = {}  # by source, the readings in a row that show it
        self._ahead: set[str] = set()  # the sources that have been reported

    def push(self, rows: Rows, source: str, sender: Sender, now: int) -> None:
        """Take a source's next readings. `now` is by the wall clock."""
        if self.state.open.closed - now > (slack := self._slack):
            self._rewind_if_stranded(rows["time"], source, now)
        self.aligner.push(rows, source, sender, now)
        self.changed.add("open")
        lead = self.aligner.frontier.wrong_lead(source)
        if lead > slack and source not in self._ahead:
            self._ahead.add(source)
            message = (
                f"the times on {source or 'its input'} are {lead / SECOND:,.0f} s ahead of their "
                "arrival, and another sensor's are not. They are used as they are: set the clock"
            )
            self.context.event("clock_fault", now, int(rows["sensor"][-1]), message)

    def advance(self, behind: Behind) -> bool:
        """Process the windows that have closed, and say whether any had."""
        waiting = self.aligner.quarantined()
        stream = self.aligner.release(behind)
        if waiting != self.aligner.quarantined():
            self.changed.add("open")
        if stream is not None:
            self.changed |= {"open", "recent"}
            self._consume(stream, final=False)
        return stream is not None

    def span(self) -> int:
        """About how many windows `advance` may make final, at most. Gaps count too."""
        learnt, recent, window = self.state.learnt, self.state.recent, self.context.window
        past, clock = learnt.fuser.past, self.aligner.frontier.clock() or 0
        first = past.window * window if past else min(recent.began or clock, self.aligner.earliest)
        return (clock - first) // window if self.context.publishes else 0

    def close_block(self, *, last: bool = False) -> None:
        """Close the open block."""
        self.changed |= {"recent", "learnt"}
        self.tasks += self.blocks.close(last=last)

    def finish(self) -> bool:
        """At the end of input, process what is left. False if it has to be called again."""
        stream = self.aligner.flush(self.state.recent.began)
        self._consume(stream, final=not self.aligner.more)
        if not self.aligner.more:
            self.close_block(last=True)
        return not self.aligner.more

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

    def flags(self, stream: Rows, *, final: bool) -> Flags:
        """Judge readings that follow those that have been processed."""
        context, recent = self.context, self.state.recent
        if recent.service.pauses or recent.service.waiting:
            stream = copied(stream)
            stream["bad"] |= recent.service.paused(stream)
        modes = context.settings.outliers
        return find_outliers(stream, recent.recent_values, modes, context.window, final)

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
            self.changed, self._stranded = set(PARTS), {}

    def _consume(self, stream: Rows, *, final: bool) -> None:
        context, recent = self.context, self.state.recent
        stream = join(recent.held, stream)
        if not len(stream):
            return
        if recent.began is None:
            recent.began = stream["time"].item(0)
        outlier, recent.recent_values, onsets, witnessed = self.flags(stream, final=final)
        stream, recent.held = stream[: len(outlier)], copied(stream[len(outlier) :])
        if not len(stream):
            return
        for time, sensor in sorted(onsets):
            message = "it repeats one value: its readings are flagged until it varies again"
            context.event("sensor_stuck", time, sensor, message)
        if (proof := recent.spikes.prove_real(witnessed)) is not None:
            context.event("model_misfit", proof, None, _SPIKY)

        recent.service.note_serials(stream)
        reduced = reduce(context.setup, recent, stream, outlier)
        parts = self._through_blocks(reduced.readings, reduced.rows)
        recent.exposures = reduced.totals
        if context.learns:
            self._note_silences(reduced.rows)
        if not parts:
            return
        values, stds, ages = join_columns([part for part, _ in parts])
        versions = np.array([version for _, version in parts]).repeat([len(p[0]) for p, _ in parts])
        columns = [stream["time"], context.names[stream["sensor"]], stream["value"], values]
        columns += [ages, reduced.readings.outlier, versions, stds]
        if np.count_nonzero(late := stream["position"] == LATE):
            columns = [column[~late] for column in columns]
        if len(columns[0]):
            table = Corrected(context.instrument.name, context.unit, *columns)
            context.results.corrected.append(table)

    def _through_blocks(self, readings: Judged, rows: Rows) -> list[tuple[CorrectedReadings, int]]:
        """Fill and close blocks, and apply notes.

        Returns the corrected readings in parts, each with the version that corrected it.
        """
        context, recent, blocks = self.context, self.state.recent, self.blocks
        times, windows, width = readings.time, rows["window"].tolist(), context.window
        pairs, after = paired(recent.pairings if context.learns else [], readings, width)
        recent.pairings = after or recent.pairings
        occupied, completed = list(dict.fromkeys(windows)), pairs["end"] // width

        def exposure_before(note: Entry) -> float:
            earlier = readings.exposure[(readings.sensor == note.sensor) & (times < note.time)]
            return float(earlier[-1]) if len(earlier) else recent.exposures[note.sensor].total

        parts, done, binned = [], 0, 0
        while done < len(times):
            if not (room := blocks.room()):
                self.close_block()
                room = blocks.room()
            first = times.item(done) // width
            if (notes := recent.service.due((first + 1) * width)) and context.learns:
                self.changed.add("learnt")
                exposures = {note: exposure_before(note) for note in notes}
                blocks.calibrator.take_notes(notes, exposures, first * width)
            # This part ends with the block, or before the next note, or with the stream.
            filling = bisect_left(occupied, first) + room - 1
            stop = (occupied[filling] if filling < len(occupied) else times.item(-1) // width) + 1
            if recent.service.waiting:
                stop = min(stop, recent.service.waiting[0].time // width)
            own = slice(bisect_left(windows, first), bisect_left(windows, stop))
            recent.block = copied(recent.block, rows[own])
            if (upto := int(completed.searchsorted(stop))) > binned:
                bins = from_pairs(pairs[binned:upto], blocks.corrector.errors(), width)
                recent.bins, binned = copied(recent.bins, bins), upto
            own = slice(done, done := bisect_left(times, stop * width, done))
            if context.publishes:
                found = blocks.corrector.readings(Judged._make([each[own] for each in readings]))
                parts.append((found, self.state.learnt.calibration.version))
        return parts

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
