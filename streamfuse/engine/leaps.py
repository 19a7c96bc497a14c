"""Notices a sensor's gross leaps, and decides them when there is something to compare with."""

import math
from bisect import insort

import numpy as np

from streamfuse.arrays import join, median
from streamfuse.calibration.record.periods import Boundary
from streamfuse.calibration.record.suspicions import Suspicion, among, converted
from streamfuse.engine.context import Context
from streamfuse.engine.corrector import Corrector
from streamfuse.engine.state import Learnt, Recent
from streamfuse.readings import END, Floats, Rows
from streamfuse.windows.extremes import Extremes

_LASTING = 8  # windows, after which a leap is reported though nothing has decided it
_TWICE = 1_000  # windows in which a sensor is converted at most twice: more is no change of units
_STEADY = 0.02  # the share of a steady signal by which converted readings may differ from it
_SEEN = (
    "its readings leapt from {before:.6g} to {after:.6g}{factor}, as the signal never has. That "
    "may be a change of units, an overflow, or a counter that was reset. {outcome}"
)
_OPEN = "The interval allows for either until it is compared again: check it"
_OWN = "Nothing else shows it, so its readings are converted back from now on: check it"


class Leaps:
    """One unit's, in a pass that learns."""

    def __init__(
        self, context: Context, learnt: Learnt, recent: Recent, corrector: Corrector
    ) -> None:
        self._context, self._learnt, self._recent = context, learnt, recent
        self._corrector = corrector

    def follow(self, rows: Rows) -> bool:
        """Take the summaries of the next windows. True if a leap has begun or ended."""
        context, extremes, changed = self._context, self._recent.extremes, False
        known, width = self._learnt.calibration.suspicions, context.window
        going = {each.sensor: each for each in known if each.kind == "leap" and each.end == END}
        references = context.setup.references
        columns = rows["window"].tolist(), rows["sensor"].tolist(), rows["mean"].tolist()
        for window, sensor, mean in zip(*columns, strict=True):
            if leap := going.get(sensor):
                seen = extremes[sensor]
                if seen.low <= mean <= seen.high and abs(mean - leap.before) < abs(
                    mean - leap.after
                ):
                    going.pop(sensor).end, seen.latest, changed = window * width, [], True
                    if leap.told:
                        context.event("recovered", leap.end, sensor, "it reads as before its leap")
                elif leap.sure == END:
                    leap.sure, leap.after, changed = window * width, mean, True
            elif sensor not in references and (last := extremes[sensor].take(window, mean)):
                if self._is_explained(sensor, last[0], window):
                    extremes[sensor] = Extremes()
                    continue
                going[sensor] = Suspicion("leap", sensor, (last[0] + 1) * width, last[1], mean)
                known.append(going[sensor])
                changed = True
        return changed

    def decide(self, block: Rows, time: int) -> bool:
        """At the end of a block. True if a sensor's readings are converted from now on."""
        calibration, context, found = self._learnt.calibration, self._context, False
        for leap in [each for each in calibration.suspicions if each.kind == "leap"]:
            window = context.window
            if leap.end < END and (
                leap.conversion or not leap.holds(block["sensor"], block["time"]).any()
            ):
                continue
            read, expected = self._compared(leap, block)
            size = abs(leap.after - leap.before) * np.abs(read / (leap.after or math.inf)).clip(
                0, 1
            )
            real = len(read) and median(np.abs(read - expected) / np.maximum(size, 1e-300)) < 0.5
            aside = (leap.sensor, "aside") in self._learnt.episodes
            if real or self._is_explained(leap.sensor, leap.start // window - 1, time // window):
                calibration.suspicions.remove(leap)
                self._accept(leap)
            elif leap.end == END and self._convert(leap, read, expected, time):
                found = True
            elif not (leap.told or aside) and self._is_lasting(leap, block, time, len(read)):
                self._tell(leap, _OPEN)
        return found

    def _is_lasting(self, leap: Suspicion, block: Rows, time: int, compared: int) -> bool:
        """A sensor that others contradict is first given a block in which to be set aside."""
        if compared:
            return bool(leap.sure < block["time"].min(initial=END))
        return min(leap.end, time) >= leap.start + _LASTING * self._context.window

    def _is_explained(self, sensor: int, first: int, last: int) -> bool:
        """By a service of the sensor or a move of its unit, between these two windows."""
        window, boundaries = self._context.window, self._learnt.calibration.boundaries
        notes = (b.time // window for b in boundaries if b.sensor == sensor and b.kind != "step")
        moves = (start for start, _ in self._recent.whereabouts.moves(first))
        return any(first <= each <= last for each in notes) or any(each < last for each in moves)

    def _compared(self, leap: Suspicion, block: Rows) -> tuple[Floats, Floats]:
        """What it has read since, beside other sensors or in standards; and what it should have."""
        calibration = self._learnt.calibration
        own = block.compress(
            leap.holds(block["sensor"], block["time"]) & (block["time"] >= leap.sure)
        )
        others = block.compress(
            (block["sensor"] != leap.sensor) & np.isin(block["window"], own["window"])
        )
        checks = self._recent.pending.checks
        checks = checks.compress(leap.holds(checks["sensor"][:, 0], checks["time"]))
        rows, signals = own[:0], np.empty(0)
        if len(others):
            values, slopes, stds = self._corrector.plainly(others)
            size = abs((leap.after - leap.before) * self._corrector.plainly(own[:1])[1].item())
            # Another sensor that leapt at the same time counts, since it then shows the signal did.
            later = [
                each
                for each in calibration.suspicions
                if abs(each.start - leap.start) > self._context.window
            ]
            known = (stds < size / 4) & ~among(later, ("leap", "reference"), others)
            rows, signals = (
                own.take(own["window"].searchsorted(others["window"][known])),
                values[known],
            )
        if len(checks):
            stand_ins = self._learnt.rows[-1:].repeat(len(checks))
            stand_ins["sensor"], stand_ins["time"], stand_ins["exposure"] = (
                leap.sensor,
                checks["time"],
                checks["exposure"][:, 0],
            )
            stand_ins["mean"] = converted(
                calibration.suspicions, stand_ins["sensor"], checks["time"], checks["value"][:, 0]
            )
            rows, signals = join(rows, stand_ins), np.append(signals, checks["value"][:, 1])
        if not len(rows):
            return signals, signals
        usual = rows.copy()
        usual["mean"] = leap.before  # where the calibration is known
        values, slopes, _ = self._corrector.plainly(usual)
        return rows["mean"], leap.before + (signals - values) / slopes

    def _accept(self, leap: Suspicion) -> None:
        """The signal does such things."""
        seen = self._recent.extremes[leap.sensor]
        seen.largest, seen.latest = max(seen.largest, abs(leap.after - leap.before)), []
        if leap.told and leap.end == END:
            message = "its leap was the signal's, or that of a service"
            self._context.event("recovered", self._learnt.now, leap.sensor, message)

    def _may_convert(self, leap: Suspicion) -> bool:
        since = leap.start - _TWICE * self._context.window
        known = self._learnt.calibration.suspicions
        return (
            sum(bool(e.conversion) and e.sensor == leap.sensor and e.end > since for e in known) < 2
        )

    def _convert(self, leap: Suspicion, read: Floats, expected: Floats, time: int) -> bool:
        """By a factor; or, where the zero is fitted, by whatever the readings' spread shows.

        False if they no longer follow the signal. Such a sensor is set aside instead.
        """
        if not len(read) or not self._may_convert(leap):
            return False
        setup, zero = self._context.setup, self._context.setup.offsets.item(leap.sensor)
        factor = ratio = float((read.mean() - zero) / ((expected.mean() - zero) or math.inf))
        if setup.comparison.fits_zeros and len(read) > 2 and np.ptp(expected) and np.ptp(read):
            factor = float(read.std() / expected.std())
            factor = next((e for e in (ratio, 1.0) if abs(e / factor - 1) < 0.2), factor)
        if factor <= 0 and setup.comparison.fits_zeros:
            factor = 1.0
        shift = float(read.mean() - factor * expected.mean())
        allowed = max(expected.std() / 2, _STEADY * abs(expected.mean()))
        if factor <= 0 or (read - factor * expected).std() > factor * allowed:
            return False
        leap.conversion, leap.end = (factor, shift), time
        leap.sure = min(leap.sure, leap.start + self._context.window)
        self._recent.extremes[leap.sensor].latest = []
        # What the conversion has wrong is fitted as a step.
        step = Boundary("step", leap.sensor, leap.start - 1, leap.sure)
        insort(self._learnt.calibration.boundaries, step, key=lambda each: each.time)
        self._tell(leap, _OWN)
        return True

    def _tell(self, leap: Suspicion, outcome: str) -> None:
        ratio = leap.after / (leap.before or math.nan)
        factor = f", by a factor of {ratio:.3g}" if ratio > 0 else ""
        message = _SEEN.format(before=leap.before, after=leap.after, factor=factor, outcome=outcome)
        window = leap.start // self._context.window
        if self._learnt.episodes.extend(window, leap.sensor, "leap") or leap.conversion:
            self._context.event("sensor_leap", leap.start, leap.sensor, message)
            leap.told = True
