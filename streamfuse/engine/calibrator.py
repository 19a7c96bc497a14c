"""Keeps a unit's calibration up to date, from each block's readings.

Each change is a new, published version.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from msgspec.structs import replace

from streamfuse.arrays import join
from streamfuse.calibration import due, folding
from streamfuse.calibration.inference.program import FitError
from streamfuse.calibration.model import ENOUGH
from streamfuse.calibration.record import links, periods, suspicions, weighing
from streamfuse.calibration.record.bins import factors, sides, too_many
from streamfuse.calibration.record.history import Archive, SensorHistory
from streamfuse.calibration.record.moments import Moments
from streamfuse.calibration.refit import HINDSIGHT, LIVE, Request, refit
from streamfuse.calibration.segments import segments
from streamfuse.calibration.setup import White
from streamfuse.engine.audit import audit
from streamfuse.engine.context import Context
from streamfuse.engine.corrector import Corrector
from streamfuse.engine.curve_rows import curve_rows
from streamfuse.engine.departures import forget_departures
from streamfuse.engine.diagnosis import Diagnosis
from streamfuse.engine.held import held
from streamfuse.engine.revision import REVISED, revisable
from streamfuse.engine.state import Learnt, Recent
from streamfuse.fusion.fuser import BLOCK
from streamfuse.readings import END, SECOND, Mask, Rows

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

    def take_block(self, block: Rows, time: int, amend: Callable[[], bool], *, last: bool) -> bool:
        """Add a block that ends at `time`, and refit if that is due. True if there was a refit.

        `amend` adds and drops other bins after the block's, and says whether that needs a refit.
        """
        learnt, setup, errors = self._learnt, self._context.setup, self._corrector.errors()
        calibration, white = learnt.calibration, errors.white
        standard = calibration.standard(setup) if calibration.sensors else None
        self.log(block)
        borrows = self._borrow()
        if known := calibration.suspicions:
            block = block.compress(~suspicions.among(known, ("leap", "reference"), block))
        self._note_spreads(block, time)
        count = len(calibration.bins)
        self._compare(block, errors)
        amended = amend()
        amended |= forget_departures(block, self._context, learnt, self._recent, self.drop)
        # The first check in a standard changes the setup, and adds to the errors.
        if setup is not self._context.setup:
            setup, white = self._context.setup, self._corrector.errors().white
        calibration = learnt.calibration
        checked = len(calibration.bins) != count
        calibration.blocks += 1
        forced = (
            (calibration.fitted_until is not None or len(calibration.bins) >= ENOUGH)
            and (last or self._diagnosis.near_tolerance(time) is not None)
            and len(due.pending(calibration)) > 0
        )
        # Also in hindsight: fewer refits on the way leave the last fit worse on real records.
        wanted = borrows or amended or forced or due.is_due(calibration, setup, white)
        refitted = wanted and self.refit(time, standard)
        self._bound(white)
        calibration = learnt.calibration
        if last and self._archive and len(calibration.bins):
            calibration.fill(self._archive, setup, white)
            learnt.calibration = calibration.unfolded(self._archive)
            refitted = self.refit(time, hindsight=True)
            self._segment(self._archive, time)
        self._diagnosis.after_block(time, checked=checked, last=last)
        return refitted

    def publish(self, time: int) -> None:
        """Make the current calibration a new version."""
        self._learnt.calibration.version += 1
        self._learnt.calibration.time = time
        if self._context.pass_ == "live":
            self._context.results.curves += curve_rows(self._context, self._learnt)

    def bins_of(self, rows: Rows, old: int, pairs: Rows, errors: weighing.Errors) -> Rows:
        """Those that the summaries after the first `old` give, with the bins of their pairs."""
        setup, calibration, bins = self._context.setup, self._learnt.calibration, pairs
        if couples := links.couples(rows, old, setup, calibration):
            bins = join(weighing.from_summaries(rows, couples, errors, setup.window), bins)
        for start, end in self._recent.whereabouts.moves(int(rows["window"].min(initial=END))):
            across = (bins["start"] // setup.window < end) & (start < bins["end"] // setup.window)
            bins = bins.compress(~across)
        bins = links.chosen(bins, rows[old:], setup) if len(bins) else bins
        if notes := [each for each in calibration.boundaries if each.kind != "step"]:
            linked = (bins["sensor"][:, None] == np.reshape(setup.links, (-1, 2))).all(2).any(1)
            others, bins = bins.compress(~linked), bins.compress(linked)
            for each in notes if len(bins) else ():
                bins = periods.outside(bins, each.sensor, each.time, each.time)
            bins = join(others, bins)
        for span in self._recent.service.spans():
            bins = periods.outside(bins, *span)
        for doubt in (each for each in calibration.suspicions if each.kind != "sample"):
            bins = periods.outside(bins, doubt.sensor, doubt.start, doubt.end)
        if setup.references and len(bins):
            bins["rate"] = links.rates(rows, bins, setup.window)
        return bins

    def add(self, bins: Rows, white: White) -> Rows:
        """Add those of some bins that tell anything, and return them."""
        context, calibration = self._context, self._learnt.calibration
        if not len(bins):
            return bins
        setup = context.setup
        bins = bins.compress(setup.comparison.informative(sides(bins, setup, white)))
        if setup.references:
            bins = bins.compress(~held(bins, calibration, self._corrector))
        calibration.add(bins, setup)
        if setup.references:
            context.results.checks += audit(bins, context, self._corrector, calibration.version)
        return bins

    def add_late(self, bins: Rows) -> Rows:
        """As `add`, for bins that may be older than others, and many."""
        white = self._corrector.errors().white
        if not len(bins := self.add(bins, white)):
            return bins
        calibration = self._learnt.calibration
        if calibration.fitted_until is not None:
            calibration.fitted_until = min(calibration.fitted_until, int(bins["end"].min()))
        if len(bins) > 4 * BLOCK:
            self._bound(white)
        return bins

    def meet(self, rows: Rows) -> None:
        """Take the summaries of references, from their late readings."""
        sensors = self._learnt.calibration.sensors
        for sensor in set(rows["sensor"].tolist()):
            own = rows.compress(rows["sensor"] == sensor)
            sensors.setdefault(sensor, SensorHistory([own["time"].item(0)], [0.0])).add(own)

    def drop(self, which: Callable[[Rows], Mask]) -> Rows:
        """Take out some bins, and return them."""
        calibration = self._learnt.calibration
        gone = calibration.bins.compress(which(calibration.bins))
        for table in (calibration, self._archive):
            if table:
                table.bins = table.bins.compress(~which(table.bins))
        return gone

    def take_back(self, gone: Rows) -> None:
        """The first comparison with a standard sets the sensors' units. These may have been it."""
        learnt, setup = self._learnt, self._context.setup
        calibration = learnt.calibration
        standard = calibration.fitted_standard
        gone, left = (e.compress(e["sensor"][:, 1] == standard) for e in (gone, calibration.bins))
        if standard is None or calibration.past or not setup.reference[standard]:
            return
        if gone["time"].min(initial=END) >= left["time"].min(initial=END):
            return
        calibration.fitted_standard = gone["sensor"].item(0)  # so that the next fit begins anew
        if standard != setup.standards:
            calibration.sensors[standard].readings = Moments()
            calibration.sensors[standard].readings.add(left["value"][:, 1].tolist())
            level = float(np.abs(left["value"][:, 1]).max(initial=0))
            learnt.hyperparameters.forget_noise(standard, level)

    def log(self, rows: Rows) -> None:
        """Each sensor's exposure at its last row, and at its first ever."""
        sensors, most = self._learnt.calibration.sensors, _LOGGED[self._archive is not None]
        columns = (rows[name].tolist() for name in ("sensor", "time", "exposure"))
        last = {}
        for sensor, time, exposure in zip(*columns, strict=True):
            if sensor not in sensors:
                sensors[sensor] = SensorHistory([time], [exposure])
                self._expect(sensor)
            last[sensor] = time, exposure
        for sensor, entry in last.items():
            sensors[sensor].log(*entry, most)
        self._learnt.calibration.note_restarts()

    def _expect(self, sensor: int) -> None:
        """Until a new sensor's own readings show how its inputs vary, the lenders' do."""
        calibration, lent = self._learnt.calibration, self._context.setup.priors.get(sensor)
        if not (lent and lent.response):
            return
        calibration.prior = 0  # so that it is fitted at once
        moments = calibration.sensors[sensor].readings, *calibration.covariates
        for own, usual in zip(
            moments, (lent.response.reading, *lent.response.covariates), strict=False
        ):
            if not own.count:
                own.add([usual.centre - usual.step, usual.centre + usual.step] * (BLOCK // 2))

    def _borrow(self) -> bool:
        """Follow a change of the prior. True if there has been one."""
        context, calibration = self._context, self._learnt.calibration
        prior = context.instrument.borrowed
        if calibration.prior == (digest := prior.digest if prior else 0) or not calibration.sensors:
            return False
        calibration.prior, calibration.lent_until = digest, None
        if prior and context.unit in prior.lenders:
            start, end = (round(each.timestamp() * SECOND) for each in prior.lenders[context.unit])
            if abs(self._began() - start) <= 2 * context.window:
                calibration.lent_until = end
        findings = self._learnt.findings
        findings.misfits = [each for each in findings.misfits if each[0] != "prior"]
        return True

    def _segment(self, archive: Archive, time: int) -> None:
        """Each segment is a version of its own. If one fails, the whole record's fit serves."""
        context, learnt, whole = self._context, self._learnt, self._learnt.calibration
        request = Request(context.setup, self._corrector.errors().white, self._began(), time)
        with suppress(FitError):
            archive.segments = list(segments(whole, archive.checks, request))
        for each in archive.segments:
            each.version = whole.version = whole.version + 1
            context.results.curves += curve_rows(context, replace(learnt, calibration=each))

    def _began(self) -> int:
        histories = self._learnt.calibration.sensors.values()
        return min(history.times[0] for history in histories) - self._context.window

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

    def _compare(self, block: Rows, errors: weighing.Errors) -> None:
        """Add the block's bins, and its sensors' jumps."""
        learnt, recent, setup = self._learnt, self._recent, self._context.setup
        rows = join(learnt.tail, block)
        if not setup.comparison.fits_zeros:
            errors = errors.with_guesses(rows, learnt.calibration.unmeasured(setup))
        pairs, recent.bins = recent.bins, recent.bins[:0].copy()
        self.add(self.bins_of(rows, len(learnt.tail), pairs, errors), errors.white)
        if len(block):
            self._note_jumps(rows, errors)

    def _note_jumps(self, rows: Rows, errors: weighing.Errors) -> None:
        """`rows` are the tail and the block."""
        learnt, setup, old = self._learnt, self._context.setup, len(self._learnt.tail)
        order = rows["sensor"].argsort(kind="stable")
        by_sensor, places, tail = rows.take(order), order.tolist(), []
        sensors, times = by_sensor["sensor"].tolist(), by_sensor["time"].tolist()
        moves, stds = weighing.moves(by_sensor, errors, setup.window)
        for start, end in self._recent.whereabouts.moves(rows["window"].item(0)):
            # The signal is another at the new site, so the way there shows nothing of a step.
            windows = by_sensor["window"]
            by_sensor["leap"][(start < windows) & (windows < end)] = 0
            for index in np.flatnonzero((windows[:-1] < end) & (start < windows[1:])).tolist():
                moves[index], stds[index] = 0.0, 1.0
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

    def refit(self, time: int, standard: int | None = None, *, hindsight: bool = False) -> bool:
        """On failure the last good calibration stays. `standard` sets the scale until a fit."""
        context, learnt, setup = self._context, self._learnt, self._context.setup
        before = learnt.calibration
        if before.fitted_standard in before.sensors:
            standard = before.fitted_standard
        since = int(learnt.rows["time"].min(initial=time - 2 * context.window)) - context.window
        if hindsight:
            since = self._began()
        effort = HINDSIGHT if hindsight else LIVE
        if context.revise:
            start = revisable(context, learnt, time)
            since, effort = min(since, context.rounded(start)), REVISED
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
        if setup.anchored:  # a reference then changes no scale, but the first fit does
            rescaled = (
                refitted
                and len(former)
                and before.fitted_standard in (None, *refitted.model.fallible)
            )
        was = self._corrector.summaries(former) if rescaled else None
        calibration = learnt.calibration = refitted.calibration if refitted else before
        calibration.blocks, calibration.fitted_windows = 0, float(calibration.bins["windows"].sum())
        if len(calibration.bins):
            calibration.fitted_until = int(calibration.bins["end"].max()) + 1
        if refitted is None:
            return False

        if context.revise:
            learnt.tabulated = since
            learnt.outdate(start, start)
        learnt.hyperparameters.borrowed = setup.anchored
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
                standard = calibration.standard(setup)
                who = "the standards now set" if standard == setup.standards else "it now sets"
                message = f"{who} the scale: estimates change by {100 * (factor - 1):+.3g}%"
                context.event("scale_changed", time, standard, message)
        self._diagnosis.after_refit(refitted, time)
        return True
