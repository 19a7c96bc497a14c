"""Takes judged readings through a unit's blocks, with the notes and late results due among them."""

from bisect import bisect_left

import msgspec
import numpy as np

from streamfuse.arrays import copied, join, join_columns
from streamfuse.calibration.record import standards
from streamfuse.calibration.record.suspicions import converted, converted_rows
from streamfuse.calibration.record.weighing import from_pairs
from streamfuse.engine.blocks import Blocks
from streamfuse.engine.context import Context
from streamfuse.engine.corrector import CorrectedReadings
from streamfuse.engine.reduction import Reduced, paired
from streamfuse.engine.service import SERVICES
from streamfuse.engine.state import State
from streamfuse.readings import END, Rows
from streamfuse.results import FLAG_NAMES, FLAGS, Corrected
from streamfuse.windows.samples import samples_of, sliced
from streamfuse.windows.summary import Judged


class Filling:
    """One unit's."""

    def __init__(self, context: Context, state: State, blocks: Blocks) -> None:
        self._context, self._state, self._blocks = context, state, blocks

    def take(self, stream: Rows, reduced: Reduced) -> None:
        """Fill and close blocks, apply notes, and publish the corrected readings."""
        context, recent, blocks = self._context, self._state.recent, self._blocks
        readings, rows, results = reduced.readings, reduced.rows, self._state.open.results
        times, windows, width = readings.time, rows["window"].tolist(), context.window
        pairs, after = paired(recent.pairings if context.learns else [], readings, width)
        recent.pairings = after or recent.pairings
        occupied, completed = list(dict.fromkeys(windows)), pairs["end"] // width
        checks, samples = self._checks(stream, reduced), self._samples(readings)

        parts: list[tuple[CorrectedReadings, int]] = []
        done = binned = 0
        while done < len(times):
            if not (room := blocks.room()):
                if len(recent.pending.results):  # whose rows must follow these
                    self._publish(stream, reduced, parts, done)
                blocks.close()
                room = blocks.room()
            self._take_due(reduced, first := times.item(done) // width)
            # This part ends with the block, or before what is due next, or with the stream.
            filling = bisect_left(occupied, first) + room - 1
            stop = (occupied[filling] if filling < len(occupied) else times.item(-1) // width) + 1
            stop = min(stop, recent.service.next_time() // width, results.first() // width)
            if context.pass_ == "live" and (recent.pending or len(checks)):
                stop = min(stop, 1 + (first if recent.pending else checks["time"].item(0) // width))
            if count := len(checks) and int(checks["time"].searchsorted(stop * width)):
                recent.pending.checks = copied(recent.pending.checks, checks[:count])
                checks = checks[count:]
            known = self._state.learnt.calibration.suspicions
            if count := len(samples) and int(samples["time"].searchsorted(stop * width)):
                some, samples = samples[:count], samples[count:]
                some["value"] = converted(known, some["sensor"], some["time"], some["value"])
                recent.samples = copied(recent.samples, some)
            own = slice(bisect_left(windows, first), bisect_left(windows, stop))
            blocks.add(converted_rows(known, rows[own]))
            if (upto := int(completed.searchsorted(stop))) > binned:
                some, values = pairs[binned:upto], pairs["columns"][binned:upto, :, 0]
                values[:] = converted(known, some["sensor"], some["time"][:, None], values)
                bins = from_pairs(some, blocks.corrector.errors(), width)
                recent.bins, binned = copied(recent.bins, bins), upto
            own = slice(done, done := bisect_left(times, stop * width, done))
            if context.publishes:
                part = Judged._make([each[own] for each in readings])
                if known:
                    part = part._replace(value=converted(known, part.sensor, part.time, part.value))
                found = blocks.corrector.readings(part)
                parts.append((found, self._state.learnt.calibration.version))
        self._publish(stream, reduced, parts, done)

    def take_late(self) -> None:
        """Take all that is for windows that have been processed, whenever it was sent."""
        context, learnt, recent = self._context, self._state.learnt, self._state.recent
        if not context.revise or not (learnt.windows or len(recent.block)):
            return
        recent.service.undefer()
        ends = ((window + 1) * context.window for window in recent.block["window"][-1:].tolist())
        if notes := recent.service.due(time := max([learnt.now, *ends])):
            exposures = {note: recent.exposures[note.sensor].total for note in notes}
            self._blocks.take_notes(notes, exposures, time)
        recent.pending.results = copied(recent.pending.results, self._state.open.results.take(END))

    def _checks(self, stream: Rows, reduced: Reduced) -> Rows:
        """The bins of the readings in standards. A reference's own need none."""
        context, recent = self._context, self._state.recent
        own, none = reduced.codes == FLAGS["standard"], recent.pending.checks[:0]
        if not context.learns or not np.count_nonzero(own):
            return none
        own &= ~context.setup.reference[stream["sensor"]]
        notes = [each.time for each in recent.service.waiting if each.action in SERVICES]
        values = np.where(own, stream["standard"], np.nan)
        return join(none, *standards.from_stream(reduced.readings, values, context.window, notes))

    def _samples(self, readings: Judged) -> Rows:
        """Only a reference's late readings have any use for them."""
        context = self._context
        if not (context.revise and context.settings.references):
            return self._state.recent.samples[:0]
        samples = samples_of(readings.sensor, readings.time, readings.value)
        return sliced(samples.compress(~readings.outlier), context.window)

    def _take_due(self, reduced: Reduced, window: int) -> None:
        """The notes and the late results that count from this window on."""
        context, recent, results = self._context, self._state.recent, self._state.open.results
        readings, end = reduced.readings, (window + 1) * context.window
        if results.first() < end:
            recent.pending.results = copied(recent.pending.results, results.take(end))
        if not (notes := recent.service.due(end)) or not context.learns:
            return
        exposures = {}
        for index, note in enumerate(notes):
            own = readings.sensor == note.sensor
            if (own & (readings.time == note.time) & (reduced.codes == FLAGS["withdrawn"])).any():
                notes[index] = msgspec.structs.replace(note, matched=True)
            earlier = readings.exposure[own & (readings.time < note.time)][-1:].tolist()
            exposures[notes[index]] = earlier[0] if earlier else recent.exposures[note.sensor].total
        self._blocks.take_notes(notes, exposures, window * context.window)

    def _publish(
        self, stream: Rows, reduced: Reduced, parts: list[tuple[CorrectedReadings, int]], stop: int
    ) -> None:
        """Empties `parts`: the readings just before `stop`, each with its version."""
        if not parts:
            return
        context, sizes = self._context, [len(part.values) for part, _ in parts]
        values, stds, ages = join_columns([part for part, _ in parts])
        own = slice(stop - len(values), stop)
        stream, codes = stream[own], reduced.codes[own]
        versions = np.array([version for _, version in parts]).repeat(sizes)
        versions = self._blocks.corrector.versions(stream["time"], versions)
        outlier = (codes != 0) & (codes != FLAGS["standard"])
        times = stream["time"]
        if context.settings.delays.any():
            times = times + context.settings.delays[stream["sensor"]]
        columns = [times, context.names[stream["sensor"]], stream["value"], values]
        columns += [ages, outlier, versions, stds, FLAG_NAMES.take(codes)]
        # Those that stand in for a late one, and those of shared references, are not its own.
        if len(seen := (stream["position"] >= 0).nonzero()[0]) < len(stream):
            columns = [column.take(seen) for column in columns]
        if len(columns[0]):
            table = Corrected(context.instrument.name, context.unit, *columns)
            context.results.corrected.append(table)
        parts.clear()
