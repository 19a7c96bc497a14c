"""One unit's pipeline: align, flag outliers, expose, correct, summarise, pair.

Each stage takes whole windows and carries its own state across calls, so where the stream is cut
changes nothing. Closing a block is the one slow step; it is put off until something needs it.
"""

import numpy as np

from streamfuse.arrays import join, starts
from streamfuse.calibration.exposure import Exposure
from streamfuse.calibration.family import Pairer
from streamfuse.engine.blocks import Blocks
from streamfuse.engine.context import Context
from streamfuse.engine.silence import Cadence
from streamfuse.engine.state import PARTS, State
from streamfuse.fusion.estimates import SmoothingTask
from streamfuse.readings import Floats, Ints, Mask, Rows
from streamfuse.results import Corrected, Rejection, Results
from streamfuse.windows.aligner import LATE, Aligner, Behind, Discards
from streamfuse.windows.duplicates import Fingerprints
from streamfuse.windows.outliers import RecentValues, find_outliers, remember
from streamfuse.windows.summary import Series, summarise

_NOTHING = Series(np.empty(0, np.int64), np.empty(0), np.empty(0))


class Pipeline:
    """Starting and resuming are one path: a new unit has an empty state."""

    def __init__(self, context: Context, state: State) -> None:
        self.context, self.state = context, state
        self.changed = set(PARTS)  # since they were last stored
        self.tasks: list[SmoothingTask] = []  # for final estimates, oldest first
        recent, instrument = state.recent, context.instrument
        for sensor in context.sensors[len(recent.exposures) :]:
            recent.fingerprints.append(Fingerprints())
            recent.recent_values.append(RecentValues())
            recent.exposures.append(Exposure(sensor.starting_exposure))
            recent.silence.cadences.append(Cadence(recent.silence.windows))
        for main, partners in context.partners.items():
            links = recent.links.get(main, {})
            recent.links[main] = {partner: links.get(partner) or Pairer() for partner in partners}
        self.aligner = Aligner(
            state.open,
            recent.fingerprints,
            context.window,
            instrument.grace,
            instrument.fusion.max_gap,
        )
        self.blocks = Blocks(context, state.learnt, recent)

    def advance(self, behind: Behind) -> bool:
        """Process the windows that have closed, and say whether any had."""
        waiting = sum(len(watermark.origins) for watermark in self.state.open.watermarks.values())
        stream = self.aligner.release(behind)
        if waiting != sum(
            len(watermark.origins) for watermark in self.state.open.watermarks.values()
        ):
            self.changed.add("open")
        if stream is not None:
            self.changed |= {"open", "recent"}
            self._consume(stream, final=False)
        return stream is not None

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

    def _consume(self, stream: Rows, *, final: bool) -> None:
        context, recent = self.context, self.state.recent
        stream = join(recent.held, stream)
        if not len(stream):
            return
        if recent.began is None:
            recent.began = int(stream["time"][0])
        outlier, stuck, decided = find_outliers(
            stream, stream["time"] // context.window, recent.recent_values, final=final
        )
        recent.held = stream[decided:].copy()
        if not decided:
            return
        stream, outlier = stream[:decided], outlier[:decided]
        for sensor, time in remember(stream, stuck, recent.recent_values):
            message = "it repeats one value: its readings are flagged until it varies again"
            context.event("sensor_stuck", time, sensor, message)

        exposure, series = self._expose(stream, outlier)
        rows = summarise(series, context.window)
        factors, versions = self._through_blocks(stream, exposure, series, rows)
        if context.learns:
            self._note_silences(rows)
        if context.publishes:
            shown = np.flatnonzero(stream["position"] != LATE)
            raw = stream["value"][shown]
            corrected = Corrected(
                instrument=context.instrument.name,
                unit=context.unit,
                time=stream["time"][shown],
                sensor=context.names[stream["sensor"][shown]],
                raw=raw,
                value=raw / factors[shown],
                exposure=exposure[shown],
                outlier=outlier[shown],
                curve=versions[shown],
            )
            context.results.corrected += [corrected] if len(shown) else []

    def _expose(self, stream: Rows, outlier: Mask) -> tuple[Floats, dict[int, Series]]:
        """Every reading's exposure, and each sensor's usable readings."""
        exposure, series = np.empty(len(stream)), {}
        by_value = self.context.instrument.degradation.exposure == "sum"
        for sensor, total in enumerate(self.state.recent.exposures):
            if not len(own := np.flatnonzero(stream["sensor"] == sensor)):
                continue
            values, stated = stream["value"][own], stream["exposure"][own]
            # A late reading is no use to the models, but nothing says that its value is wrong.
            spoiled = outlier[own] & (stream["position"][own] != LATE)
            exposure[own] = total.expose(values, stated, spoiled, by_value=by_value)
            if len(good := own[~outlier[own]]):
                series[sensor] = Series(stream["time"][good], stream["value"][good], exposure[good])
        return exposure, series

    def _through_blocks(
        self, stream: Rows, exposure: Floats, series: dict[int, Series], rows: Rows
    ) -> tuple[Floats, Ints]:
        """Fill and close blocks. Returns each reading's correction, and the version of it."""
        context, recent, blocks = self.context, self.state.recent, self.blocks
        pairs = [
            (main, partner, link, link.pair(*both, context.window))
            for main, links in recent.links.items()
            for partner, link in links.items()
            if context.learns and (main in series or partner in series)
            for both in [(series.get(main, _NOTHING), series.get(partner, _NOTHING))]
        ]
        ends = [[np.ascontiguousarray(side["window"]) for side in run[3]] for run in pairs]
        times, windows = np.ascontiguousarray(stream["time"]), np.ascontiguousarray(rows["window"])
        occupied = windows[starts(windows)].tolist()
        factors, versions = np.empty(len(stream)), np.empty(len(stream), np.int64)

        done, taken, first = 0, 0, int(times[0]) // context.window
        while done < len(stream):
            if not blocks.room():
                self.close_block()
            taken += blocks.room()
            last = occupied[taken - 1] if taken <= len(occupied) else times[-1] // context.window
            span = [first, last + 1]
            recent.block = join(recent.block, rows[slice(*windows.searchsorted(span))].copy())
            for (main, partner, link, sides), keys in zip(pairs, ends, strict=True):
                parts = [s[slice(*k.searchsorted(span))] for s, k in zip(sides, keys, strict=True)]
                link.add(parts, *blocks.pair_noise(main, partner))
            part = slice(done, int(times.searchsorted((last + 1) * context.window)))
            if context.publishes:
                factors[part] = blocks.corrector.factors(stream["sensor"][part], exposure[part])
                versions[part] = self.state.learnt.calibration.version
            done, first = part.stop, last + 1
        return factors, versions

    def _note_silences(self, rows: Rows) -> None:
        context = self.context
        roles = {sensor: settings.role for sensor, settings in context.configured.items()}
        for window, sensor, silence in self.state.recent.silence.silences(
            rows, roles, context.window
        ):
            time = (window + 1) * context.window
            message = f"no usable reading in {silence} windows in which other sensors reported"
            if roles[sensor] == "backup":
                message += ": the curve is extrapolated, and the interval widens, until it is used"
                context.event("backup_overdue", time, sensor, message)
            else:
                context.event("sensor_silent", time, sensor, message)
