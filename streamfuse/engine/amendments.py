"""Applies the service log to a unit's calibration, with the checks and results that wait."""

from bisect import insort
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from streamfuse.arrays import copied, join, recast
from streamfuse.calibration.record import periods, standards, suspicions
from streamfuse.calibration.record.bins import in_order
from streamfuse.calibration.record.history import SensorHistory
from streamfuse.calibration.record.periods import Boundary
from streamfuse.engine.audit import audit
from streamfuse.engine.calibrator import Calibrator
from streamfuse.engine.context import Context
from streamfuse.engine.corrector import Corrector
from streamfuse.engine.doubtful import doubtful
from streamfuse.engine.late import LateReadings
from streamfuse.engine.past import Past
from streamfuse.engine.service import PAUSES, Entry
from streamfuse.engine.state import Learnt, Pending, Recent
from streamfuse.readings import END, Floats, Mask, Rows
from streamfuse.results import FLAGS

TRUSTED = "a reference is trusted as it reads, so a check cannot correct it"
UNMATCHED = "nothing is withdrawn: no {} of this sensor is known at exactly this time"
_MOST_CHECKS = (
    256  # `checked` notes that can be withdrawn, and checks that wait for a first reading
)


class Amendments:
    """Only for a pass that learns."""

    def __init__(
        self,
        context: Context,
        learnt: Learnt,
        recent: Recent,
        past: Past,
        corrector: Corrector,
        calibrator: Calibrator,
    ) -> None:
        self._context, self._learnt, self._recent, self._past = context, learnt, recent, past
        self._calibrator, self._corrector = calibrator, corrector
        self._late = LateReadings(context, learnt, past, corrector, calibrator)

    def take_notes(self, entries: list[Entry], exposures: Mapping[Entry, float], time: int) -> None:
        """Apply notes from the window that starts at `time`, or before.

        `exposures` has each one's sensor's, at the last reading before it that is not logged yet.
        """
        context, learnt = self._context, self._learnt
        self._calibrator.log(self._recent.block)
        changed = False
        for entry in entries:
            if entry.time < time:
                context.results.late[context.instrument.name, "note"] += 1
                self._outdate(entry.time, time)
            if entry.action in PAUSES:
                changed |= self._follow_pauses(entry, time)
            elif entry.action == "withdrawn":
                changed |= self._withdraw_notes(entry, time)
            elif (past := learnt.calibration.past) and entry.time <= past.time:
                message = (
                    "it is older than the service periods that are kept apart: replay the record"
                )
                context.reject(entry.origin, "late", message)
            elif entry.check:
                self._take_check(entry, exposures[entry])
            else:
                changed |= self._take_service(entry, exposures[entry])
        learnt.calibration.note_restarts()
        if changed and learnt.windows and self._calibrator.refit(time):
            self._calibrator.publish(time)

    def take_pending(self) -> bool:
        """At the end of a block. True if a refit must follow."""
        if not (pending := self._recent.pending):
            return False
        self._recent.pending, results, changed = Pending(pending.checks[:0]), pending.results, False
        for entry in pending.withdrawals:
            # A reading that comes with the withdrawal of a stored one is its corrected value.
            named = (results["sensor"] == entry.sensor) & (results["time"] == entry.time)
            if self._withdraw_reading(entry):
                changed = True
            elif named.any():
                results = results.compress(~named)
            elif not entry.matched:
                self._refuse(entry)
        if len(results):
            results = results.take(np.lexsort([results[n] for n in ("value", "sensor", "time")]))
            paused = self._recent.service.paused(results)
            codes = np.where(results["bad"], FLAGS["quality"], FLAGS["paused"] * paused)
            changed |= self._late.take(results, codes)
        if len(pending.checks):
            self._add_checks(pending.checks)
        return changed

    def _outdate(self, start: int, end: int) -> None:
        context, learnt = self._context, self._learnt
        if context.revise and learnt.windows:
            learnt.outdate(max(start, context.horizon(end)), end)
            self._recent.pending.revision = True

    def _exposure(self, entry: Entry, latest: float) -> float:
        history = self._learnt.calibration.sensors.get(entry.sensor)
        if history and entry.time < history.times[-1]:
            return float(history.exposure_at(np.array([entry.time]))[0])
        return latest

    def _take_service(self, entry: Entry, exposure: float) -> bool:
        context, calibration, pending = (
            self._context,
            self._learnt.calibration,
            self._recent.pending,
        )
        history = calibration.sensors.get(entry.sensor)
        if history is None or entry.time <= history.times[0]:
            # `starting_exposure` says how it was at its first reading, and earlier checks do not.
            pending.checks = periods.outside(pending.checks, entry.sensor, -END, entry.time)
            return False
        same = (entry.action, entry.sensor, entry.time)
        if any((each.kind, each.sensor, each.time) == same for each in calibration.boundaries):
            return False
        renews = entry.action != "recalibrated" and context.setup.wears[entry.sensor]
        origin = self._exposure(entry, exposure) if renews else None
        boundary = Boundary(entry.action, entry.sensor, entry.time - 1, entry.time, origin)  # type: ignore[arg-type]
        # A step that was found about then is what the note describes.
        calibration.boundaries = [
            each
            for each in calibration.boundaries
            if each.kind != "step"
            or entry.sensor not in each.shares()
            or not each.start - context.window <= entry.time <= each.time + context.window
        ]
        insort(calibration.boundaries, boundary, key=lambda each: each.time)
        self._make_again(self._calibrator.drop(_across(entry)))
        return True

    def _make_again(self, dropped: Rows) -> None:
        """What merged bins had beside that for which they were dropped, as far as it is stored."""
        if self._context.revise and len(dropped):
            self._late.compare_again(int(dropped["start"].min()), int(dropped["end"].max()))

    def _follow_pauses(self, entry: Entry, time: int) -> bool:
        """Take back what readings taught before a late note said that they were paused."""
        context, learnt, service = self._context, self._learnt, self._recent.service

        def in_pauses(bins: Rows) -> Mask:
            """A sensor may well be paused while it is in a standard."""
            found = [periods.reaching(bins, *span) for span in service.spans()]
            return np.asarray(np.any(found, 0) & (bins["sensor"][:, 1] != context.setup.standards))

        count, dropped = len(learnt.calibration.bins), self._calibrator.drop(in_pauses)
        self._keep_rows(~service.paused(learnt.rows))
        if context.revise and learnt.windows and entry.time < time:
            start = max(entry.time, context.horizon(time))
            rows = join(self._past.read("rows", start), self._past.read("unused", start))
            rows = rows.take(np.lexsort((rows["sensor"], rows["window"])))
            paused = service.paused(rows)
            self._past.replace("rows", rows.compress(~paused), start)
            self._past.replace("unused", rows.compress(paused), start)
            self._late.compare_again(int(dropped["start"].min(initial=start)), time)
        return len(dropped) > 0 or len(learnt.calibration.bins) != count

    def _keep_rows(self, kept: Mask) -> None:
        learnt = self._learnt
        learnt.rows = learnt.rows.compress(kept)
        learnt.unlearnt = min(learnt.unlearnt, len(learnt.rows))

    def _take_check(self, entry: Entry, exposure: float) -> None:
        learnt, pending = self._learnt, self._recent.pending
        assert entry.check
        known = entry.time, entry.sensor, entry.check
        if self._context.setup.reference[entry.sensor]:
            self._context.reject(entry.origin, "bad_value", TRUSTED)
        elif known not in learnt.checks:
            learnt.checks = [*learnt.checks, known][-_MOST_CHECKS:]
            where = self._exposure(entry, exposure), self._covariates(entry)
            bins = standards.from_note(entry.sensor, entry.time, entry.check, *where)
            pending.checks = copied(pending.checks, bins)

    def _covariates(self, entry: Entry) -> Floats:
        """Those of its sensor's nearest window, if that is next to it."""
        context, window = self._context, self._context.window
        start, count = entry.time - window, context.setup.covariates
        rows = join(self._learnt.rows, self._recent.block)
        if count and self._learnt.windows and start >= context.horizon(self._learnt.now):
            rows = join(rows, self._past.read("rows", start, entry.time + 2 * window))
        apart = np.where(rows["sensor"] == entry.sensor, np.abs(rows["time"] - entry.time), END)
        if apart.min(initial=END) > 2 * window:
            return np.full(count, np.nan)
        return np.asarray(rows["covariates"][apart.argmin(), :count], float)

    def _add_checks(self, bins: Rows) -> None:
        """Those of a sensor that has had no usable reading yet go on waiting."""
        context, learnt = self._context, self._learnt
        sensors = learnt.calibration.sensors
        ready = np.isin(
            bins["sensor"][:, 0], [*sensors.keys() & learnt.hyperparameters.noises.keys()]
        )
        self._recent.pending.checks = copied(bins.compress(~ready)[-_MOST_CHECKS:])
        if not len(bins := in_order(recast(bins.compress(ready), learnt.calibration.bins.dtype))):
            return
        if context.setup.standards is None:
            context.adopt(context.settings.with_standards)
            learnt.sensor_index = context.settings.index
        known, own = learnt.calibration.suspicions, bins["sensor"][:, 0]
        bins["value"][:, 0] = suspicions.converted(known, own, bins["time"], bins["value"][:, 0])
        bins["value"][:, 0] = suspicions.before_decided(
            known, own, bins["time"], bins["value"][:, 0]
        )
        bins["sensor"][:, 1] = number = context.setup.standards or 0
        sensors.setdefault(number, SensorHistory([bins["time"].item(0)], [0.0]))
        for sensor, time in zip(bins["sensor"][:, 0].tolist(), bins["time"].tolist(), strict=True):
            if time < (history := sensors[sensor]).times[0] - context.window:  # it drifts from then
                history.times.insert(0, time)
                history.exposures.insert(0, history.exposures[0])
        times = [each.time for each in learnt.calibration.boundaries]
        times += [each[0] for each in learnt.checks]
        unsettled = partial(standards.unsettled, new=bins, window=context.window, notes=times)
        # A run that goes on cannot be judged by what its own start has taught.
        goes_on = np.isin(bins["value"][:, 1], self._calibrator.drop(unsettled)["value"][:, 1])
        left_out = np.zeros(len(bins), bool)
        left_out[~goes_on] = doubtful(bins.compress(~goes_on), context, learnt, self._corrector)
        if len(wrong := bins.compress(left_out)):
            learnt.calibration.linearise(wrong, context.setup)
            version = learnt.calibration.version
            context.results.checks += audit(wrong, context, self._corrector, version, used=False)
        self._calibrator.add_late(bins.compress(~left_out))
        self._calibrator.drop(unsettled)  # where both parts of a run are among the new bins

    def _withdraw_notes(self, entry: Entry, time: int) -> bool:
        """Whether the calibration changes. What may be of a reading waits for the block's end."""
        context, learnt, recent = self._context, self._learnt, self._recent
        calibration, key = learnt.calibration, (entry.time, entry.sensor)
        notes = [
            b for b in calibration.boundaries if b.kind != "step" and (b.time, b.sensor) == key
        ]
        calibration.boundaries = [each for each in calibration.boundaries if each not in notes]
        checks = [each for each in learnt.checks if each[:2] == key]
        learnt.checks = [each for each in learnt.checks if each[:2] != key]

        def of_checks(bins: Rows) -> Mask:
            own = periods.reaching(bins, entry.sensor, entry.time, entry.time + 1)
            return np.asarray(
                own & (bins["sensor"][:, 1] == context.setup.standards) & bool(checks)
            )

        pending = recent.pending
        pending.checks = periods.outside(pending.checks, entry.sensor, entry.time, entry.time + 1)
        self._calibrator.take_back(dropped := self._calibrator.drop(of_checks))
        changed = bool(notes) or len(dropped) > 0
        if notes:  # with the comparison of the sensor with itself across them
            self._calibrator.drop(_across(entry))
        if entry.matched:  # perhaps a pause
            changed |= self._follow_pauses(entry, time)
        matched = entry.matched or bool(notes or checks)
        if context.setup.reference[entry.sensor]:
            pending.withdrawals.append(Entry(*key, "withdrawn", entry.origin, matched=matched))
            self._keep_rows(
                (learnt.rows["time"] != entry.time) | (learnt.rows["sensor"] != entry.sensor)
            )
            block = recent.block
            recent.block = block.compress(
                (block["time"] != entry.time) | (block["sensor"] != entry.sensor)
            )
        elif not matched:
            self._refuse(entry)
        return changed

    def _withdraw_reading(self, entry: Entry) -> bool:
        """Without `revise`, it is known only by a bin that has not been merged."""
        context, window = self._context, self._context.window
        kept = context.revise and entry.time >= context.horizon(self._learnt.now)
        stored = bool(kept and self._late.withdraw(entry.sensor, entry.time))

        def having(bins: Rows) -> Mask:
            own = bins["sensor"][:, 1] == entry.sensor
            if not stored:
                return np.asarray(own & (bins["time"] == entry.time))
            merged = periods.reaching(bins, entry.sensor, entry.time, entry.time + 1) & (
                bins["windows"] > 1
            )
            return np.asarray(own & (merged | (bins["time"] // window == entry.time // window)))

        self._make_again(dropped := self._calibrator.drop(having))
        self._calibrator.take_back(dropped)
        return stored or len(dropped) > 0

    def _refuse(self, entry: Entry) -> None:
        context = self._context
        what = "note or reading" if context.setup.reference[entry.sensor] else "note"
        message = UNMATCHED.format(what)
        if context.setup.reference[entry.sensor]:
            message += ". Readings are kept for as long as `revise`"
        context.reject(entry.origin, "bad_time", message)


def _across(entry: Entry) -> Callable[[Rows], Mask]:
    """Finds the bins of its sensor that reach over a note's time."""
    return partial(periods.reaching, sensor=entry.sensor, start=entry.time, stop=entry.time)
