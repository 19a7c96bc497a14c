"""A unit's fused rows: final, revised, and provisional ones that leave its state as it is."""

from collections.abc import Sequence
from copy import copy
from itertools import groupby
from typing import Literal, NamedTuple

import numpy as np

from streamfuse.arrays import join, join_columns
from streamfuse.calibration.record import suspicions
from streamfuse.engine import revision
from streamfuse.engine.forecast import Z95
from streamfuse.engine.pipeline import Pipeline
from streamfuse.engine.reduction import reduce
from streamfuse.engine.revision import Revision
from streamfuse.fusion import kalman
from streamfuse.fusion.estimates import Estimates, SmoothingTask, estimate
from streamfuse.fusion.hyperparameters import observe
from streamfuse.fusion.lattice import Lattice, Posterior
from streamfuse.fusion.timescales import CoarseWindow
from streamfuse.readings import END, SECOND, Rows
from streamfuse.results import Fused, Revised
from streamfuse.windows.aligner import PROMPT

_NIGHTLY = 3600.0  # seconds between two looks at whether the night is over
_DORMANT = 86_400.0  # seconds without a reading, after which a quiet unit may leave memory
_QUIET_WINDOWS, _QUIET_STRIDES = 2, 5  # a stream is quiet after the longer of these


_Parts = Sequence[tuple[Estimates | None, SmoothingTask]]
_Status = Literal["provisional", "final"]


class ProvisionalTask(NamedTuple):
    """The work for some provisional estimates."""

    task: SmoothingTask
    first: int  # the first window to publish


class Publisher:
    """Nothing here is stored: after a restore, provisional rows go on from the open window."""

    def __init__(self, pipeline: Pipeline) -> None:
        self.pipeline, self._context = pipeline, pipeline.context
        pipeline.state.learnt.fuser.configure(self._context.instrument.fusion, self._context.window)
        self._shown = pipeline.state.open.closed  # windows before this time have had their preview
        self._heard: float | None = None  # the caller's time at the last reading
        self._due = np.inf  # seconds after that, or 0 until it has been worked out
        self._prompted = False
        self._prepared: tuple[object, ProvisionalTask | None] = None, None  # and for what

    def heard(self) -> None:
        """Note that readings came, at about the time of the next call of `overdue`."""
        self._heard, self._prompted = None, False

    def overdue(self, now: float) -> bool:
        """Whether `prompt` has something to do."""
        grace = min(self._context.instrument.grace, PROMPT)
        if self._heard is None:
            self._heard, self._due = now, 0.0
        if not self._due and now - self._heard >= grace / SECOND:
            # The reading that closes the window is given time to come, lest it be preempted.
            window, clock = self._context.window, self.pipeline.aligner.frontier.clock() or 0
            rest = window - clock % window + min(2 * self._stride(), window // 2)
            self._due = (rest + grace) / SECOND
        return 0 < self._due <= now - self._heard

    def is_dormant(self, now: float) -> bool:
        """Whether it has been reported quiet, and has been so for long."""
        return self._prompted and self._due == np.inf and now - (self._heard or 0) >= _DORMANT

    def lacks(self, complete: int) -> bool:
        """Whether windows before this time have had no preview, or have had readings since."""
        return complete > min(self._shown, self.pipeline.aligner.earliest)

    def preview(self, complete: int) -> ProvisionalTask | None:
        """For the windows before this time that lack one. They need not have closed."""
        aligner = self.pipeline.aligner
        if not self.lacks(complete):
            return None
        first, unchanged = min(self._shown, aligner.earliest), aligner.earliest >= complete
        (purpose, task), self._prepared = self._prepared, (None, None)
        if not unchanged or purpose != self._purpose(complete):
            task = self._plan_until(first, complete)
        self._shown, aligner.earliest = complete, END
        return task

    def may_prepare(self) -> bool:
        """Whether a window has ended, and its preview only waits for the grace."""
        aligner = self.pipeline.aligner
        return self._prepared[0] is None and aligner.ended() > self._shown <= aligner.earliest

    def prepare(self) -> None:
        """Work out the next preview now, in case no more readings come for it."""
        if self.may_prepare():
            ended, self.pipeline.aligner.earliest = self.pipeline.aligner.ended(), END
            self._prepared = self._purpose(ended), self._plan_until(self._shown, ended)

    def prompt(self) -> ProvisionalTask | None:
        """First, for the open windows, which the wall clock says are over. Then, an event."""
        aligner, context = self.pipeline.aligner, self._context
        quiet = max(_QUIET_WINDOWS * context.window, _QUIET_STRIDES * self._stride())
        seconds = (quiet + context.instrument.grace) / SECOND
        if self._prompted:
            self.pipeline.catch_up()
            # Sensors that read only by day are awaited through the night.
            if self.pipeline.state.learnt.fuser.schedule.is_night(
                (aligner.frontier.clock() or 0) + int(self._due * SECOND)
            ):
                self._due += _NIGHTLY
                return None
            self._due = np.inf
            context.event(
                "stream_quiet", aligner.frontier.clock() or 0, None, f"no reading for {seconds:g} s"
            )
            return None
        self._prompted, self._due = True, seconds
        waiting = join(self.pipeline.state.recent.held, aligner.peek())
        return self._plan(waiting, self._shown // context.window)

    def lattices(self, preview: ProvisionalTask | None) -> list[Lattice]:
        """Those that `publish` needs the posteriors of."""
        tasks = [*self.pipeline.blocks.tasks, *([preview.task] if preview else [])]
        return [
            task.data
            for task in tasks
            if isinstance(task, SmoothingTask) and isinstance(task.data, Lattice)
        ]

    def publish(
        self, posteriors: list[Posterior], preview: ProvisionalTask | None, *, last: bool
    ) -> None:
        """Add the final estimates, then the provisional ones, to the unit's results."""
        views, remaining = self.pipeline.state.learnt.fuser.views, iter(posteriors)

        def estimates(task: SmoothingTask) -> Estimates:
            posterior = next(remaining) if isinstance(task.data, Lattice) else None
            return estimate(task, posterior, self._context.instrument.fusion.max_gap)

        context, waiting, self.pipeline.blocks.tasks = self._context, self.pipeline.blocks.tasks, []
        ending = [each for each in waiting if isinstance(each, SmoothingTask)][-1:] * last
        for _, run in groupby(waiting, type):
            tasks = []
            for each in run:
                if isinstance(each, Revision):
                    self._revise(each)
                else:
                    tasks.append(each)
            parts = [estimates(task) for task in tasks]
            self._add(list(zip(parts, tasks, strict=True)), 1, "final")
            for width, view in views.items():
                found = [
                    (
                        view.add(part, width, task.memories, final=any(task is e for e in ending)),
                        task,
                    )
                    for task, part in zip(tasks, parts, strict=True)
                ]
                self._add(found, width, "final")
        if waiting and context.revise:  # not earlier, since the revisions above compare with it
            self.pipeline.past.keep(
                context.rounded(context.horizon(self.pipeline.state.learnt.now))
            )
        if preview:
            task, first = preview
            fine = estimates(task)
            self._add([(fine.after(int(fine.windows.searchsorted(first))), task)], 1, "provisional")
            for width in self._crossed(first, int(fine.windows[-1])):
                if coarse := copy(views[width]).add(fine, width, task.memories):
                    shown = int(coarse.windows.searchsorted(first // width))
                    self._add([(coarse.after(shown), task)], width, "provisional")

    def _revise(self, work: Revision) -> None:
        """The Kalman smoother has the SVGP's posterior, at a cost that suits so many windows."""
        context, parts = self._context, []
        for task in work.tasks:
            data = task.data
            posterior = kalman.posterior_of(*data[:3]) if isinstance(data, Lattice) else None
            parts.append(estimate(task, posterior, context.instrument.fusion.max_gap))
        fine = join_columns(parts)
        whole = max(work.first, self.pipeline.state.open.results.since)  # all is stored from then
        for width in context.revised_widths:
            length = width * context.window
            first = max(work.start // length, -(-whole // length))
            found: Estimates | None = fine.after(int(fine.windows.searchsorted(first * width)))
            if found and width > 1:
                found = CoarseWindow().add(found, width, task.memories)
            if not (rows := self._rows([(found, task)], width, "final")):
                continue
            kept = revision.published(rows, width)
            chosen, old = revision.changes(kept, work.checked, self.pipeline.past)
            if len(chosen):
                columns = {
                    k: v[chosen] if isinstance(v, np.ndarray) else v for k, v in vars(rows).items()
                }
                columns |= {"replaced_mean": old["mean"], "replaced_std": old["std"]}
                numbers = old["revision"].astype(np.int64) + 1
                context.results.revised.append(Revised(**columns, revision=numbers))  # type: ignore[arg-type]

    def _stride(self) -> int:
        """The usual time between the readings of the busiest source."""
        clocks = (each.clock for each in self.pipeline.state.open.watermarks.values())
        return min((max(clock.strides) for clock in clocks if clock.strides), default=0)

    def _crossed(self, first: int, last: int) -> list[int]:
        """The widths of which a coarse window ends among these fine ones."""
        return [
            width
            for width in self.pipeline.state.learnt.fuser.views
            if (last + 1) // width > first // width
        ]

    def _purpose(self, complete: int) -> object:
        """What must stay the same, beside its readings, for a prepared preview to hold.

        A block that closes meanwhile changes it little, but moves the coarser views on.
        """
        learnt = self.pipeline.state.learnt
        return complete, learnt.calibration.version, learnt.windows if learnt.fuser.views else 0

    def _plan_until(self, first: int, complete: int) -> ProvisionalTask | None:
        waiting = self.pipeline.state.recent.held
        if complete > self.pipeline.state.open.closed:
            waiting = join(waiting, self.pipeline.aligner.peek(complete))
        return self._plan(waiting, first // self._context.window)

    def _plan(self, waiting: Rows, first: int) -> ProvisionalTask | None:
        pipeline, learnt = self.pipeline, self.pipeline.state.learnt
        recent, corrector = pipeline.state.recent, pipeline.blocks.corrector
        parts = [pipeline.blocks.unfinal(learnt.rows), recent.block]
        if len(waiting):  # they have not been through the unit yet: judge them by what is known
            codes = pipeline.screening.flags(waiting, final=True).codes
            rows = reduce(self._context.setup, recent, waiting, codes).rows
            parts.append(suspicions.converted_rows(learnt.calibration.suspicions, rows))
        if not len(rows := join(*parts)) or rows["window"].item(-1) < first:
            return None
        hyperparameters = copy(learnt.hyperparameters)
        hyperparameters.noises = dict(hyperparameters.noises)
        means = corrector.summaries(rows)
        hyperparameters.guess_noise(rows)
        hyperparameters.guess_kernel(means)
        found = observe(hyperparameters, means)
        if hyperparameters.windows and not learnt.fault_detector.finds_none(means, found):
            detector = copy(learnt.fault_detector)
            used, _ = corrector.contradictions(detector, hyperparameters, means, found)
            if not len(used) or rows["window"][used[-1]] < first:
                return None
            found = observe(hyperparameters, means.take(used))
        # Windows of a gap before `first` were not shown when they closed: nothing bounded them.
        if start := int(found.windows.searchsorted(first)):
            first = int(found.windows[start - 1]) + 1
        elif learnt.fuser.past:
            first = learnt.fuser.past.window + 1
        if self._crossed(first, int(found.windows[-1])):
            start = 0  # a coarse window needs all of its fine ones that are not final
        task = learnt.fuser.preview(found, hyperparameters, start, self._context.window)
        return ProvisionalTask(task._replace(version=learnt.calibration.version), first)

    def _add(self, parts: _Parts, width: int, status: _Status) -> None:
        if rows := self._rows(parts, width, status):
            self._context.results.fused.append(rows)
            if status == "final" and width in self._context.revised_widths:
                self.pipeline.past.add("published", revision.published(rows, width))

    def _rows(self, parts: _Parts, width: int, status: _Status) -> Fused | None:
        if not (given := [(each, task) for each, task in parts if each and len(each.windows)]):
            return None
        estimates = join_columns([each for each, _ in given])
        versions = np.array([task.version for _, task in given])
        versions = versions.repeat([len(each.windows) for each, _ in given])
        context, means = self._context, estimates.means
        times = estimates.windows * (width * context.window)
        correction = estimates.correction_std
        std = np.sqrt(estimates.variances + estimates.wander + correction**2)  # equation (11.2)
        return Fused(
            instrument=context.instrument.name,
            unit=context.unit,
            timescale=width * context.window / SECOND,
            status=status,
            time=times,
            mean=means,
            std=std,
            lower=means - Z95 * std,
            upper=means + Z95 * std,
            correction_std=correction,
            count=estimates.counts,
            curve=self.pipeline.blocks.corrector.versions(times, versions),
        )
