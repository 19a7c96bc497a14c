"""Keeps a unit's calibration up to date, from each block's readings and from the service log.

Each change is a new, published version.
"""

from bisect import bisect_left, bisect_right, insort

import numpy as np

from streamfuse.arrays import join
from streamfuse.calibration import due, folding
from streamfuse.calibration.inference.program import FitError
from streamfuse.calibration.model import ENOUGH
from streamfuse.calibration.record import links, periods, weighing
from streamfuse.calibration.record.bins import factors, sides, too_many
from streamfuse.calibration.record.history import Archive, SensorHistory
from streamfuse.calibration.record.moments import Moments
from streamfuse.calibration.record.periods import Boundary
from streamfuse.calibration.refit import HINDSIGHT, LIVE, Request, refit
from streamfuse.calibration.setup import White
from streamfuse.engine.context import Context
from streamfuse.engine.corrector import Corrector
from streamfuse.engine.curve_rows import curve_rows
from streamfuse.engine.diagnosis import Diagnosis
from streamfuse.engine.service import Entry
from streamfuse.engine.state import Learnt, Recent
from streamfuse.readings import Rows
from streamfuse.results import Rejection

_LOGGED = 48, 1024  # exposures of a sensor that are kept, live and in hindsight


class Calibrator:
    """Does nothing in a pass that does not learn."""

    def __init__(
        self,
        context: Context,
        learnt: Learnt,
        recent: Recent,
        corrector: Corrector,
        archive: Archive | None,
    ) -> None:
        self._context, self._learnt, self._recent = context, learnt, recent
        self._corrector, self._diagnosis = corrector, Diagnosis(context, learnt, corrector)
        self._archive = archive
        known = learnt.calibration.covariates  # the configuration may have added some
        known += [Moments() for _ in range(len(known), context.setup.covariates)]

    def take_block(self, block: Rows, time: int, *, last: bool) -> bool:
        """Add a block that ends at `time`, and refit if that is due. True if there was a refit."""
        learnt, setup, errors = self._learnt, self._context.setup, self._corrector.errors()
        calibration, white = learnt.calibration, errors.white
        standard = calibration.standard(setup) if calibration.sensors else None
        self._log(block)
        self._note_spreads(block, time)
        checked = self._compare(block, errors)
        calibration.blocks += 1
        forced = (
            (calibration.fitted_until is not None or len(calibration.bins) >= ENOUGH)
            and (last or self._diagnosis.near_tolerance(time) is not None)
            and len(due.pending(calibration)) > 0
        )
        # Also in hindsight: fewer refits on the way leave the last fit worse on real records.
        wanted = forced or due.is_due(calibration, setup, white)
        refitted = wanted and self._refit(time, standard)
        self._bound(white)
        calibration = learnt.calibration
        if last and self._archive and len(calibration.bins):
            calibration.fill(self._archive, setup, white)
            learnt.calibration = calibration.unfolded(self._archive)
            refitted = self._refit(time, None, hindsight=True)
        self._diagnosis.after_block(time, checked=checked, last=last)
        return refitted

    def take_notes(self, entries: list[Entry], exposures: dict[Entry, float], time: int) -> None:
        """Apply notes from the window that starts at `time`, or before.

        `exposures` has each one's sensor's, at the last reading before it that is not logged yet.
        """
        self._log(self._recent.block)
        changed = [self._take_note(entry, exposures[entry]) for entry in entries]
        self._learnt.calibration.note_restarts()
        if any(changed) and self._learnt.windows and self._refit(time, None):
            self.publish(time)

    def publish(self, time: int) -> None:
        """Make the current calibration a new version."""
        self._learnt.calibration.version += 1
        self._learnt.calibration.time = time
        if self._context.pass_ == "live":
            self._context.results.curves += curve_rows(self._context, self._learnt)

    def _take_note(self, entry: Entry, exposure: float) -> bool:
        context, calibration = self._context, self._learnt.calibration
        history = calibration.sensors.get(entry.sensor)
        if entry.action == "paused" or entry.action == "resumed":
            return self._forget_paused()
        if history is None or entry.time <= history.times[0]:
            return False  # `starting_exposure` says how the sensor was at its first reading
        if calibration.past and entry.time <= calibration.past.time:
            message = "it is older than the service periods that are kept apart: replay the record"
            where, original = entry.origin
            context.results.rejected.append(
                Rejection(context.instrument.name, context.unit, where, "late", message, original)
            )
            return False
        same = (entry.action, entry.sensor, entry.time)
        if any((each.kind, each.sensor, each.time) == same for each in calibration.boundaries):
            return False
        if entry.time < history.times[-1]:
            exposure = float(history.exposure_at(np.array([entry.time]))[0])
        renews = entry.action != "recalibrated" and context.setup.wears[entry.sensor]
        boundary = Boundary(
            entry.action, entry.sensor, entry.time - 1, entry.time, exposure if renews else None
        )
        # A step that was found about then is what the note describes.
        calibration.boundaries = [
            each
            for each in calibration.boundaries
            if each.kind != "step"
            or entry.sensor not in each.shares()
            or not each.start - context.window <= entry.time <= each.time + context.window
        ]
        insort(calibration.boundaries, boundary, key=lambda each: each.time)
        self._drop_bins(entry.sensor, entry.time, entry.time)
        return True

    def _forget_paused(self) -> bool:
        """Take back what readings taught before a late note said that they were paused."""
        learnt, recent = self._learnt, self._recent
        count = len(learnt.calibration.bins)
        for span in recent.service.spans():
            self._drop_bins(*span)
        learnt.rows = learnt.rows.compress(~recent.service.paused(learnt.rows))
        learnt.unlearnt = min(learnt.unlearnt, len(learnt.rows))
        return len(learnt.calibration.bins) < count

    def _drop_bins(self, sensor: int, start: int, stop: int) -> None:
        for table in (self._learnt.calibration, self._archive):
            if table:
                table.bins = periods.outside(table.bins, sensor, start, stop)

    def _log(self, rows: Rows) -> None:
        """Each sensor's exposure at its last row, and at its first ever."""
        sensors, most = self._learnt.calibration.sensors, _LOGGED[self._archive is not None]
        columns = (rows[name].tolist() for name in ("sensor", "time", "exposure"))
        last = {}
        for sensor, time, exposure in zip(*columns, strict=True):
            if sensor not in sensors:
                sensors[sensor] = SensorHistory([time], [exposure])
            last[sensor] = time, exposure
        for sensor, entry in last.items():
            sensors[sensor].log(*entry, most)
        self._learnt.calibration.note_restarts()

    def _note_spreads(self, block: Rows, time: int) -> None:
        """Of each sensor's readings, and of the covariates."""
        calibration, setup = self._learnt.calibration, self._context.setup
        for sensor in set(block["sensor"].tolist()):
            calibration.sensors[sensor].add(block.compress(block["sensor"] == sensor))
        if setup.covariates:
            given = block["covariates"][~setup.reference[block["sensor"]], : setup.covariates]
            for index, column in enumerate(given.T.astype(float)):
                moments = calibration.covariates[index]
                centre = moments.centre
                if len(wild := moments.screened(column)):
                    self._diagnosis.wild_covariate(index, wild.item(0), time)
                if moments.centre != centre:  # it has begun anew, so its earlier values were wild
                    calibration.bins["covariates"][..., index] = np.nan

    def _bound(self, white: White) -> None:
        """Fold old service periods, and merge bins, where there are too many."""
        learnt, setup, before = self._learnt, self._context.setup, self._learnt.calibration
        crowded = len(before.boundaries) > folding.MOST
        if not crowded and not too_many(before.bins):
            return
        if self._archive:
            before.fill(self._archive, setup, white)
        if crowded:
            learnt.calibration = folding.folded(before, setup, white)
            if self._archive:
                gone = len(before.boundaries) - len(learnt.calibration.boundaries)
                self._archive.boundaries += before.boundaries[:gone]
        learnt.calibration.thin(setup, white)

    def _compare(self, block: Rows, errors: weighing.Errors) -> bool:
        """Add the block's bins, and its sensors' jumps. True if there were any bins."""
        learnt, recent, setup = self._learnt, self._recent, self._context.setup
        calibration, rows = learnt.calibration, join(learnt.tail, block)
        if not setup.comparison.fits_zeros:
            errors = errors.with_guesses(rows, calibration.unmeasured(setup))
        bins, recent.bins = recent.bins, recent.bins[:0].copy()
        if couples := links.couples(rows, len(learnt.tail), setup, calibration):
            bins = join(weighing.from_summaries(rows, couples, errors, setup.window), bins)
        bins = links.chosen(bins, block, setup) if len(bins) else bins
        if notes := [each for each in calibration.boundaries if each.kind != "step"]:
            linked = (bins["sensor"][:, None] == np.reshape(setup.links, (-1, 2))).all(2).any(1)
            others, bins = bins.compress(~linked), bins.compress(linked)
            for each in notes if len(bins) else ():
                bins = periods.outside(bins, each.sensor, each.time, each.time)
            bins = join(others, bins)
        for span in recent.service.spans():
            bins = periods.outside(bins, *span)
        if len(bins):
            informative = setup.comparison.informative(sides(bins, setup, errors.white))
            calibration.add(bins.compress(informative), setup)
        if len(block):
            self._note_jumps(rows, errors)
        return len(bins) > 0

    def _note_jumps(self, rows: Rows, errors: weighing.Errors) -> None:
        """`rows` are the tail and the block."""
        learnt, setup, old = self._learnt, self._context.setup, len(self._learnt.tail)
        order = rows["sensor"].argsort(kind="stable")
        by_sensor, places, tail = rows.take(order), order.tolist(), []
        sensors, times = by_sensor["sensor"].tolist(), by_sensor["time"].tolist()
        moves, stds = weighing.moves(by_sensor, errors, setup.window)
        for sensor, history in learnt.calibration.sensors.items():
            start, stop = bisect_left(sensors, sensor), bisect_right(sensors, sensor)
            if start < stop and places[stop - 1] >= old and sensor not in setup.references:
                if setup.rarely_compared:
                    new = by_sensor[bisect_left(places, old, start, stop) : stop]
                    history.jumps.add_leaps(new, setup.window)
                between = slice(start, stop - 1)
                history.jumps.add(times[start:stop], moves[between], stds[between], setup.window)
            else:
                history.jumps.forget(rows["time"].item(-1), setup.window)
            tail += places[start:stop][-2:]
        learnt.tail = rows.take(sorted(tail))

    def _refit(self, time: int, standard: int | None, *, hindsight: bool = False) -> bool:
        """On failure the last good calibration stays. `standard` set the scale so far."""
        context, learnt, setup = self._context, self._learnt, self._context.setup
        before = learnt.calibration
        since = int(learnt.rows["time"].min(initial=time - 2 * context.window)) - context.window
        if hindsight:
            since = min(history.times[0] for history in before.sensors.values()) - context.window
        effort = HINDSIGHT if hindsight else LIVE
        request = Request(setup, self._corrector.errors().white, since, time, effort)
        try:
            with context.timer("refit"):
                refitted = refit(before, request)
        except FitError as error:
            message = f"the last good curve stays in use: {error}"
            context.event("refit_failed", time, before.standard(setup), message)
            refitted = None
        former = learnt.tail.compress(learnt.tail["sensor"] == standard)[-1:]
        rescaled = refitted and len(former) and refitted.calibration.standard(setup) != standard
        was = self._corrector.summaries(former) if rescaled else None
        calibration = learnt.calibration = refitted.calibration if refitted else before
        calibration.blocks, calibration.fitted_windows = 0, float(calibration.bins["windows"].sum())
        if len(calibration.bins):
            calibration.fitted_until = int(calibration.bins["end"].max()) + 1
        if refitted is None:
            return False

        learnt.hyperparameters.memories = refitted.memories
        learnt.hyperparameters.confirm_noise(
            refitted.noise,
            calibration.bins["sensor"],
            calibration.bins["value"],
            factors(calibration.bins),
        )
        if was:
            found = self._corrector.summaries(former)
            factor = float(found.amplification[0] / was.amplification[0]) ** 0.5
            shift = float(found.means[0] - factor * was.means[0])
            learnt.hyperparameters.rescale(factor, shift)
            learnt.fuser.rescale(factor, shift)
            if context.pass_ == "live" and learnt.hyperparameters.windows:
                message = f"it now sets the scale: estimates change by {factor - 1:+.3%}"
                context.event("scale_changed", time, calibration.standard(setup), message)
        self._diagnosis.after_refit(refitted, time)
        return True
