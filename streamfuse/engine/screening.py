"""Flags the readings that are kept out of the models, and says what is wrong with their sensor."""

from copy import deepcopy

import numpy as np

from streamfuse.arrays import copied
from streamfuse.config.section import format_duration, round_duration
from streamfuse.engine.context import Context
from streamfuse.engine.state import Recent
from streamfuse.readings import COVARIATES, Codes, Rows
from streamfuse.results import FLAG_NAMES, FLAGS
from streamfuse.windows import starts
from streamfuse.windows.outliers import Flags, find_outliers
from streamfuse.windows.runs import Runs, judge

_SPIKY = (
    "spikes that one sensor sees keep being seen by another, so the signal itself is spiky, and "
    "real ones are flagged while one sensor reads alone: set `outliers: contradicted`"
)
_SWAPPING = (
    "its serial number, in the field {field!r}, keeps changing, as when two devices send under one "
    "name. Further changes are not taken for replacements: give each device a name of its own"
)
_SETTLES = (
    "after each silence it starts about {size:+.3g} off, and takes {time} to settle: set its "
    "`warm_up: {time}`"
)
_STUCK = "it repeats the value {value:.9g}: its readings are flagged until it varies again"
_FROZEN = (
    "the covariate {name!r} repeats the value {value:.6g} for far longer than it usually does. It "
    "counts as missing while it does, which widens the interval: check it"
)
_TOP = (
    "it is clipped at {value:.9g}, the top of its range. Such readings are flagged, and the signal "
    "is at least that: use a wider range"
)
_BOTTOM = (
    "it is clipped at {value:.9g}, its lower limit, as at a limit of detection. Such readings are "
    "flagged, and the signal is at most that"
)


class Screening:
    """One unit's."""

    def __init__(self, context: Context, recent: Recent) -> None:
        self._context, self._recent = context, recent

    def flags(self, stream: Rows, *, final: bool) -> Flags:
        """Judge readings that follow those that have been taken. Nothing changes."""
        context, recent = self._context, self._recent
        service, settings, known = recent.service, context.settings, {}
        if settings.warm_ups.any():
            elapsed = self._follow(stream, deepcopy(recent.starts))[0]
            known[FLAGS["warming"]] = elapsed < settings.warm_ups[stream["sensor"]]
        if service.pauses or service.waiting or service.deferred:
            known[FLAGS["paused"]] = service.paused(stream)
            known[FLAGS["withdrawn"]] = service.withdrawn(stream, settings.references)
        if not np.isnan(np.fmax.reduce(stream["standard"], initial=np.nan)):
            known[FLAGS["standard"]] = ~np.isnan(stream["standard"]) & ~stream["bad"]
        if known:
            stream = copied(stream)
            stream["bad"] |= np.any(list(known.values()), 0)
        pasts, modes = recent.recent_values, settings.outliers
        flags = find_outliers(stream, pasts, modes, context.window, final, settings.references)
        for code, which in known.items():
            flags.codes[which[: len(flags.codes)]] = code
        return flags

    def take(self, stream: Rows, *, final: bool) -> Codes:
        """Judge them for good. The flags end where a verdict waits for later readings."""
        context, recent = self._context, self._recent
        lows = [each.runs.low for each in recent.recent_values]
        codes, recent.recent_values, witnessed = self.flags(stream, final=final)
        if not len(stream := stream[: len(codes)]):
            return codes
        if (proof := recent.spikes.prove_real(witnessed)) is not None:
            context.event("model_misfit", proof, None, _SPIKY)
        for time, sensor, duration, size in self._follow(stream, recent.starts)[1]:
            if not context.settings.warm_ups[sensor] and sensor not in recent.unsettled:
                recent.unsettled.append(sensor)
                text = format_duration(round_duration(duration))
                context.event("model_misfit", time, sensor, _SETTLES.format(size=size, time=text))
        for time, sensor in recent.service.note_serials(stream, context.window):
            field = context.settings.configured[sensor].inheriting(context.instrument).fields.serial
            context.event("serial_fault", time, sensor, _SWAPPING.format(field=field))
        if np.count_nonzero(codes) or recent.episodes.latest:
            self._report_runs(stream, codes, lows)
        return codes

    def without_frozen(self, stream: Rows) -> Rows:
        """Readings that have been taken, with the covariates that are stuck made missing."""
        context, recent = self._context, self._recent
        names, result = context.settings.index.covariates, stream
        for sensor in np.bincount(stream["sensor"]).nonzero()[0].tolist() if names else ():
            if context.setup.reference[sensor]:
                continue
            own = (stream["sensor"] == sensor).nonzero()[0]
            known = recent.covariates.setdefault(sensor, [])
            known += [Runs()] * (len(names) - len(known))
            for index, column in enumerate(COVARIATES[: len(names)]):
                values = stream[column].take(own).astype(float)
                given = (values == values).nonzero()[0]
                codes, known[index] = judge(known[index], values.take(given), False)
                if len(stuck := given[codes == FLAGS["stuck"]]):
                    result = copied(stream) if result is stream else result
                    result[column][own[stuck]] = np.nan
                    self._report_frozen(index, stream[own[stuck[0]]])
        return result

    def _report_frozen(self, index: int, row: Rows) -> None:
        if index not in self._recent.frozen:
            self._recent.frozen.append(index)
            name = self._context.settings.index.covariates[index]
            message = _FROZEN.format(name=name, value=float(row[COVARIATES[index]]))
            self._context.event("covariate_fault", int(row["time"]), None, message)

    def _follow(
        self, stream: Rows, known: list[starts.Starts]
    ) -> tuple[Rows, list[tuple[int, int, int, float]]]:
        columns = (stream[name] for name in ("sensor", "time", "value", "bad"))
        return starts.follow(known, *columns, self._context.settings.silences)  # type: ignore[call-arg]

    def _report_runs(self, stream: Rows, codes: Codes, lows: list[float]) -> None:
        context, window = self._context, self._context.window
        own = (codes == FLAGS["stuck"]) | (codes == FLAGS["clipped"])
        rows, first = stream.compress(own), dict[tuple[int, int, str], tuple[int, float]]()
        columns = rows["time"], rows["value"], rows["sensor"], FLAG_NAMES[codes[own]]
        for time, value, sensor, kind in zip(*(each.tolist() for each in columns), strict=True):
            first.setdefault((time // window, sensor, kind), (time, value))
        last = stream["time"].item(-1) // window
        for number, sensor, kind, begins in self._recent.episodes.follow(list(first), last, window):
            if not begins:
                context.event("recovered", number * window, sensor, f"it is no longer {kind}")
                continue
            time, value = first[number, sensor, kind]
            if kind == "stuck":
                context.event("sensor_stuck", time, sensor, _STUCK.format(value=value))
                continue
            earlier = (stream["sensor"] == sensor) & (stream["time"] < time) & ~stream["bad"]
            message = (
                _TOP if value > stream["value"][earlier].min(initial=lows[sensor]) else _BOTTOM
            )
            context.event("sensor_clipped", time, sensor, message.format(value=value))
