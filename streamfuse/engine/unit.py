"""One unit's pipeline: align, screen, expose, correct, summarise, pair.

Each stage takes whole windows and carries its own state across calls, so where the stream is cut
changes nothing. Closing a block is the one slow step; it is put off until something needs it.
"""

import numpy as np

from streamfuse.arrays import join, starts
from streamfuse.calibration.exposure import Dose
from streamfuse.calibration.family import Link
from streamfuse.engine.blocks import Blocks
from streamfuse.engine.context import Context
from streamfuse.engine.state import PARTS, State
from streamfuse.engine.watch import Rhythm
from streamfuse.fusion.estimates import Job
from streamfuse.readings import Floats, Ints, Mask, Rows
from streamfuse.results import Corrected, Rejection, Results
from streamfuse.windows.aligner import LATE, Aligner, Behind, Discards
from streamfuse.windows.redelivery import Memory
from streamfuse.windows.screen import Past, remember, screen
from streamfuse.windows.summary import Series, summarise

_NOTHING = Series(np.empty(0, np.int64), np.empty(0), np.empty(0))


class Unit:
    """Starting and resuming are one path: a new unit has an empty state."""

    def __init__(self, context: Context, state: State) -> None:
        self.context, self.state = context, state
        self.changed = set(PARTS)  # since they were last stored
        self.jobs: list[Job] = []  # for final estimates, oldest first
        recent, instrument = state.recent, context.instrument
        for member in context.members[len(recent.doses) :]:
            recent.memories.append(Memory())
            recent.pasts.append(Past())
            recent.doses.append(Dose(member.starting_exposure))
            recent.watch.rhythms.append(Rhythm(recent.watch.windows))
        for main, partners in context.partners.items():
            links = recent.links.get(main, {})
            recent.links[main] = {partner: links.get(partner) or Link() for partner in partners}
        self.aligner = Aligner(
            state.open, recent.memories, context.window, instrument.grace, instrument.fusion.max_gap
        )
        self.blocks = Blocks(context, state.learnt, recent)

    def advance(self, behind: Behind) -> bool:
        """Process the windows that have closed, and say whether any had."""
        waiting = sum(len(gate.origins) for gate in self.state.open.gates.values())
        stream = self.aligner.release(behind)
        if waiting != sum(len(gate.origins) for gate in self.state.open.gates.values()):
            self.changed.add("open")
        if stream is not None:
            self.changed |= {"open", "recent"}
            self._consume(stream, final=False)
        return stream is not None

    def settle(self, *, last: bool = False) -> None:
        """Close the open block."""
        self.changed |= {"recent", "learnt"}
        self.jobs += self.blocks.close(last=last)

    def finish(self) -> bool:
        """At the end of input, process what is left. False if it has to be called again."""
        stream = self.aligner.flush(self.state.recent.began)
        self._consume(stream, final=not self.aligner.more)
        if not self.aligner.more:
            self.settle(last=True)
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

    def _consume(self, stream: Rows, *, final: bool) -> None:
        context, recent = self.context, self.state.recent
        stream = join(recent.held, stream)
        if not len(stream):
            return
        if recent.began is None:
            recent.began = int(stream["time"][0])
        outlier, stuck, decided = screen(
            stream, stream["time"] // context.window, recent.pasts, final=final
        )
        recent.held = stream[decided:].copy()
        if not decided:
            return
        stream, outlier = stream[:decided], outlier[:decided]
        for sensor, time in remember(stream, stuck, recent.pasts):
            message = "it repeats one value: its readings are flagged until it varies again"
            context.event("sensor_stuck", time, sensor, message)

        exposure, series = self._expose(stream, outlier)
        rows = summarise(series, context.window)
        factors, versions = self._through_blocks(stream, exposure, series, rows)
        if context.learns:
            self._watch(rows)
        if context.publishes:
            shown = np.flatnonzero(stream["position"] != LATE)
            raw = stream["value"][shown]
            corrected = Corrected(
                context.instrument.name,
                context.unit,
                stream["time"][shown],
                context.names[stream["sensor"][shown]],
                raw,
                raw / factors[shown],
                exposure[shown],
                outlier[shown],
                versions[shown],
            )
            context.results.corrected += [corrected] if len(shown) else []

    def _expose(self, stream: Rows, outlier: Mask) -> tuple[Floats, dict[int, Series]]:
        """Every reading's exposure, and each sensor's usable readings."""
        exposure, series = np.empty(len(stream)), {}
        by_value = self.context.instrument.degradation.exposure == "sum"
        for sensor, dose in enumerate(self.state.recent.doses):
            if not len(own := np.flatnonzero(stream["sensor"] == sensor)):
                continue
            values, stated = stream["value"][own], stream["exposure"][own]
            # A late reading is no use to the models, but nothing says that its value is wrong.
            spoiled = outlier[own] & (stream["position"][own] != LATE)
            exposure[own] = dose.expose(values, stated, spoiled, by_value=by_value)
            if len(good := own[~outlier[own]]):
                series[sensor] = Series(stream["time"][good], stream["value"][good], exposure[good])
        return exposure, series

    def _through_blocks(
        self, stream: Rows, exposure: Floats, series: dict[int, Series], rows: Rows
    ) -> tuple[Floats, Ints]:
        """Fill and close blocks. Returns each reading's correction, and the version of it."""
        context, recent, blocks = self.context, self.state.recent, self.blocks
        runs = [
            (main, partner, link, link.pair(*both, context.window))
            for main, links in recent.links.items()
            for partner, link in links.items()
            if context.learns and (main in series or partner in series)
            for both in [(series.get(main, _NOTHING), series.get(partner, _NOTHING))]
        ]
        ends = [[np.ascontiguousarray(side["window"]) for side in run[3]] for run in runs]
        times, windows = np.ascontiguousarray(stream["time"]), np.ascontiguousarray(rows["window"])
        occupied = windows[starts(windows)].tolist()
        factors, versions = np.empty(len(stream)), np.empty(len(stream), np.int64)

        done, taken, first = 0, 0, int(times[0]) // context.window
        while done < len(stream):
            if not blocks.room():
                self.settle()
            taken += blocks.room()
            last = occupied[taken - 1] if taken <= len(occupied) else times[-1] // context.window
            span = [first, last + 1]
            recent.block = join(recent.block, rows[slice(*windows.searchsorted(span))].copy())
            for (main, partner, link, sides), keys in zip(runs, ends, strict=True):
                parts = [s[slice(*k.searchsorted(span))] for s, k in zip(sides, keys, strict=True)]
                link.add(parts, *blocks.pair_noise(main, partner))
            part = slice(done, int(times.searchsorted((last + 1) * context.window)))
            if context.publishes:
                factors[part] = blocks.corrector.factors(stream["sensor"][part], exposure[part])
                versions[part] = self.state.learnt.calibration.version
            done, first = part.stop, last + 1
        return factors, versions

    def _watch(self, rows: Rows) -> None:
        context = self.context
        roles = {sensor: settings.role for sensor, settings in context.configured.items()}
        for window, sensor, silence in self.state.recent.watch.silences(
            rows, roles, context.window
        ):
            time = (window + 1) * context.window
            message = f"no usable reading in {silence} windows in which other sensors reported"
            if roles[sensor] == "backup":
                message += ": the curve is extrapolated, and the interval widens, until it is used"
                context.event("backup_overdue", time, sensor, message)
            else:
                context.event("sensor_silent", time, sensor, message)
