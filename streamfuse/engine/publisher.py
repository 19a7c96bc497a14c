"""A unit's fused rows: the final ones, and the provisional ones that leave its state as it is."""

from copy import copy
from typing import Literal, NamedTuple

import msgspec
import numpy as np

from streamfuse.arrays import join
from streamfuse.engine.pipeline import Pipeline
from streamfuse.fusion.estimates import Estimates, SmoothingTask, estimate
from streamfuse.fusion.lattice import Lattice, Posterior
from streamfuse.fusion.timescales import CoarseWindow
from streamfuse.readings import SECOND, Rows
from streamfuse.results import Fused
from streamfuse.windows.outliers import find_outliers
from streamfuse.windows.summary import Series, summarise

_Z95 = 1.959963984540054  # standard deviations that hold 95% of a Gaussian
_QUIET_WINDOWS, _QUIET_STRIDES = 2, 5  # a stream is quiet after the longer of these


class ProvisionalTask(NamedTuple):
    """The work for some provisional estimates."""

    task: SmoothingTask
    first: int  # the first window to publish


class Publisher:
    """Nothing here is stored: after a restore, provisional rows go on from the open window."""

    def __init__(self, pipeline: Pipeline) -> None:
        self.pipeline, self._context = pipeline, pipeline.context
        window, timescales = pipeline.context.window, pipeline.context.instrument.fusion.timescales
        self._widths = sorted({timescale // window for timescale in timescales} - {1})
        fuser = pipeline.state.learnt.fuser
        fuser.views = {width: fuser.views.get(width) or CoarseWindow() for width in self._widths}
        self._shown = pipeline.state.open.closed  # windows before this time have had their preview
        self._heard: float | None = None  # the caller's time at the last reading
        self._due, self._prompted = np.inf, False

    def heard(self) -> None:
        """Note that readings came, at about the time of the next call of `overdue`."""
        self._heard, self._prompted = None, False

    def overdue(self, now: float) -> bool:
        """Whether `prompt` has something to do."""
        if self._heard is None:
            # The reading that closes the window is given time to come, lest it be preempted.
            window, clock = self._context.window, self.pipeline.aligner.clock() or 0
            rest = window - clock % window + min(2 * self._stride(), window // 2)
            self._heard, self._due = now, (rest + self._context.instrument.grace) / SECOND
        return now - self._heard >= self._due

    def lacks(self, closed: int) -> bool:
        """Whether windows before this time have had no preview."""
        return closed > self._shown

    def preview(self, closed: int | None = None) -> ProvisionalTask | None:
        """For the windows that have closed since the last call, or will have by `closed`."""
        pipeline, first = self.pipeline, self._shown // self._context.window
        held, released = pipeline.state.recent.held, pipeline.state.open.closed
        if not self.lacks(closed := released if closed is None else closed):
            return None
        self._shown = closed
        if closed > released:
            waiting = pipeline.aligner.peek()
            held = join(held, waiting[: waiting["time"].searchsorted(closed)])
        return self._plan(held, first)

    def prompt(self) -> ProvisionalTask | None:
        """First, for the open windows, which the wall clock says are over. Then, an event."""
        aligner, context = self.pipeline.aligner, self._context
        quiet = max(_QUIET_WINDOWS * context.window, _QUIET_STRIDES * self._stride())
        seconds = (quiet + context.instrument.grace) / SECOND
        if self._prompted:
            self._due = np.inf
            context.event(
                "stream_quiet", aligner.clock() or 0, None, f"no reading for {seconds:g} s"
            )
            return None
        self._prompted, self._due = True, seconds
        waiting = join(self.pipeline.state.recent.held, aligner.peek())
        return self._plan(waiting, self._shown // context.window)

    def lattices(self, preview: ProvisionalTask | None) -> list[Lattice]:
        """Those that `publish` needs the posteriors of."""
        return [
            task.lattice for task in [*self.pipeline.tasks, *([preview.task] if preview else [])]
        ]

    def publish(
        self, posteriors: list[Posterior], preview: ProvisionalTask | None, *, last: bool
    ) -> None:
        """Add the final estimates, then the provisional ones, to the unit's results."""
        most, views = (
            self._context.instrument.fusion.max_gap,
            self.pipeline.state.learnt.fuser.views,
        )
        tasks, self.pipeline.tasks = self.pipeline.tasks, []
        if tasks:
            pairs = zip(tasks, posteriors, strict=False)
            fine = Estimates.join([estimate(task, posterior, most) for task, posterior in pairs])
            self._add(fine, 1, "final")
            for width, view in views.items():
                self._add(view.add(fine, width, final=last), width, "final")
        if preview:
            fine, first = estimate(preview.task, posteriors[-1], most), preview.first
            self._add(fine.after(int(fine.windows.searchsorted(first))), 1, "provisional")
            for width in self._crossed(first, int(fine.windows[-1])):
                if coarse := copy(views[width]).add(fine, width):
                    shown = int(coarse.windows.searchsorted(first // width))
                    self._add(coarse.after(shown), width, "provisional")

    def _stride(self) -> int:
        """The usual time between the readings of the busiest source."""
        watermarks = self.pipeline.state.open.watermarks.values()
        return min(
            (max(watermark.strides) for watermark in watermarks if watermark.strides), default=0
        )

    def _crossed(self, first: int, last: int) -> list[int]:
        """The widths of which a coarse window ends among these fine ones."""
        return [width for width in self._widths if (last + 1) // width > first // width]

    def _plan(self, unsettled: Rows, first: int) -> ProvisionalTask | None:
        learnt, blocks = self.pipeline.state.learnt, self.pipeline.blocks
        rows = join(blocks.unfinal(learnt.rows), self.pipeline.state.recent.block)
        if len(unsettled):
            rows = join(rows, self._summarise(unsettled))
        if len(learnt.calibration.scales.seen) < len(set(self._context.groups.tolist())):
            rows = rows.take(blocks.corrector.aligned(rows["sensor"]))
        if not len(rows) or rows["window"][-1] < first:
            return None
        hyperparameters = msgspec.structs.replace(
            learnt.hyperparameters, noises=dict(learnt.hyperparameters.noises)
        )
        sensor_means = blocks.corrector.correct(rows)
        hyperparameters.guess_noise(rows)
        hyperparameters.guess_kernel(sensor_means)
        observations = hyperparameters.observations(sensor_means)
        if hyperparameters.windows and len(
            used := copy(learnt.fault_detector).check(sensor_means, observations)[0]
        ) < len(rows):
            if not len(used) or rows["window"][used[-1]] < first:
                return None
            observations = hyperparameters.observations(sensor_means.take(used))
        # Windows of a gap before `first` were not shown when they closed: nothing bounded them.
        start, past = int(observations.windows.searchsorted(first)), learnt.fuser.past
        first = (
            int(observations.windows[start - 1]) + 1
            if start
            else past.window + 1
            if past
            else first
        )
        if self._crossed(first, int(observations.windows[-1])):
            start = 0  # a coarse window needs all of its fine ones that are not final
        return ProvisionalTask(
            learnt.fuser.preview(observations, hyperparameters.kernel, start), first
        )

    def _summarise(self, stream: Rows) -> Rows:
        """Readings that have not been through the unit yet, judged by what is known so far."""
        recent, window = self.pipeline.state.recent, self._context.window
        good = ~find_outliers(
            stream, stream["time"] // window, recent.recent_values, final=True
        ).outlier
        series, by_value = {}, self._context.instrument.degradation.exposure == "sum"
        for sensor, total in enumerate(recent.exposures):
            if len(own := stream.compress(good & (stream["sensor"] == sensor))):
                exposure = copy(total).expose(
                    own["value"], own["exposure"], own["bad"], by_value=by_value
                )
                series[sensor] = Series(own["time"], own["value"], exposure)
        return summarise(series, window)

    def _add(
        self, estimates: Estimates | None, width: int, status: Literal["provisional", "final"]
    ) -> None:
        if estimates is None or not len(estimates.windows):
            return
        context, means = self._context, estimates.means
        correction = estimates.relative_std * np.abs(means)
        std = np.sqrt(estimates.variances + correction**2)  # equation (10.2)
        context.results.fused.append(
            Fused(
                instrument=context.instrument.name,
                unit=context.unit,
                timescale=width * context.window / SECOND,
                status=status,
                time=estimates.windows * (width * context.window),
                mean=means,
                std=std,
                lower=means - _Z95 * std,
                upper=means + _Z95 * std,
                correction_std=correction,
                count=estimates.counts,
            )
        )
