"""A unit's fused rows: the final ones, and the provisional ones that leave its state as it is."""

from copy import copy
from typing import Literal

import msgspec
import numpy as np

from streamfuse.arrays import join
from streamfuse.engine.unit import Unit
from streamfuse.fusion.estimates import Estimates, Job
from streamfuse.fusion.timescales import Coarse
from streamfuse.readings import SECOND, Rows
from streamfuse.results import Fused
from streamfuse.windows.screen import screen
from streamfuse.windows.summary import Series, summarise

_Z95 = 1.959963984540054
_QUIET_WINDOWS, _QUIET_STRIDES = 2, 5  # a stream is quiet after the longer of these


class Outlet:
    """Nothing here is stored: after a restore, provisional rows go on from the open window."""

    def __init__(self, unit: Unit) -> None:
        self._unit, self._context = unit, unit.context
        window, timescales = unit.context.window, unit.context.instrument.fusion.timescales
        self._widths = sorted({timescale // window for timescale in timescales} - {1})
        fuser = unit.state.learnt.fuser
        fuser.views = {width: fuser.views.get(width) or Coarse() for width in self._widths}
        self._closed = unit.state.open.closed // window - 1  # the last window shown as closed
        self._heard: float | None = None  # the caller's time at the last reading
        self._due, self._prompted = np.inf, False

    def heard(self) -> None:
        """Note that readings came, at about the time of the next call of `overdue`."""
        self._heard, self._prompted = None, False

    def overdue(self, now: float) -> bool:
        """Whether `prompt` has something to do."""
        if self._heard is None:
            self._heard, self._due = now, self._patience()[0]
        return now - self._heard >= self._due

    def final(self, estimates: list[Estimates], *, last: bool) -> None:
        """Publish final estimates, and the coarser ones that they complete."""
        if estimates:
            fine = Estimates.join(estimates)
            self._publish(fine, 1, "final")
            for width, view in self._unit.state.learnt.fuser.views.items():
                self._publish(view.add(fine, width, final=last), width, "final")

    def preview(self) -> tuple[Job, int] | None:
        """Work for the windows that have closed since the last call, and the first of them."""
        first, self._closed = self._closed + 1, self._last_closed()
        if first > self._closed:
            return None
        unit = self._unit
        held = unit.state.recent.held
        if unit.doubtful is None or len(unit.doubtful) != len(held):
            return self._job(held, first)
        return self._job(held.compress(~unit.doubtful), first, screened=True)

    def prompt(self) -> tuple[Job, int] | None:
        """First, work for the open windows, which the wall clock says are over. Then, an event."""
        aligner, quiet = self._unit.aligner, self._patience()[1]
        if self._prompted:
            self._due = np.inf
            time = aligner.clock() or 0
            self._context.event("stream_quiet", time, None, f"no reading for {quiet:g} s")
            return None
        self._prompted, self._due = True, quiet
        stream = join(self._unit.state.recent.held, aligner.peek())
        return self._job(stream, self._last_closed() + 1)

    def provisional(self, estimates: Estimates, first: int) -> None:
        """Publish the outcome of `preview` or `prompt`."""
        self._publish(estimates.after(int(estimates.windows.searchsorted(first))), 1, "provisional")
        for width in self._crossed(first, int(estimates.windows[-1])):
            if coarse := copy(self._unit.state.learnt.fuser.views[width]).add(estimates, width):
                shown = int(coarse.windows.searchsorted(first // width))
                self._publish(coarse.after(shown), width, "provisional")

    def _patience(self) -> tuple[float, float]:
        """Seconds after the last reading until its window must be over, and until it is quiet."""
        aligner, window = self._unit.aligner, self._context.window
        strides = (max(gate.strides) for gate in aligner.state.gates.values() if gate.strides)
        stride, grace = min(strides, default=0), self._context.instrument.grace
        # The reading that closes the window is given time to come, so that it seldom is preempted.
        over = window - (aligner.clock() or 0) % window + min(2 * stride, window // 2)
        quiet = max(_QUIET_WINDOWS * window, _QUIET_STRIDES * stride)
        return (over + grace) / SECOND, (quiet + grace) / SECOND

    def _last_closed(self) -> int:
        return self._unit.state.open.closed // self._context.window - 1

    def _crossed(self, first: int, last: int) -> list[int]:
        return [width for width in self._widths if (last + 1) // width > first // width]

    def _job(
        self, unsettled: Rows, first: int, *, screened: bool = False
    ) -> tuple[Job, int] | None:
        state, blocks = self._unit.state, self._unit.blocks
        rows = join(blocks.unfinal(state.learnt.rows), state.recent.block)
        if len(unsettled):
            rows = join(rows, self._summarise(unsettled, screened=screened))
        if len(state.learnt.calibration.scales.seen) < len(set(self._context.groups.tolist())):
            rows = rows.take(blocks.corrector.aligned(rows["sensor"]))
        if not len(rows) or rows["window"][-1] < first:
            return None
        learner = state.learnt.learner
        learner = msgspec.structs.replace(learner, noises=dict(learner.noises))
        observed = blocks.corrector.observe(rows)
        learner.meet(rows)
        learner.begin(observed)
        nodes = learner.nodes(observed)
        if learner.windows and len(
            used := copy(state.learnt.arbiter).hear(observed, nodes)[0]
        ) < len(rows):
            if not len(used) or rows["window"][used[-1]] < first:
                return None
            nodes = learner.nodes(observed.take(used))
        # Windows of a gap before `first` were not shown when they closed: nothing bounded them.
        start = int(nodes.windows.searchsorted(first))
        carry = state.learnt.fuser.carry
        first = int(nodes.windows[start - 1]) + 1 if start else carry.window + 1 if carry else first
        if self._crossed(first, int(nodes.windows[-1])):
            start = 0  # a coarse window needs all of its fine ones that are not final
        return state.learnt.fuser.preview(nodes, learner.kernel, start), first

    def _summarise(self, stream: Rows, *, screened: bool) -> Rows:
        recent, window = self._unit.state.recent, self._context.window
        if not screened:
            verdicts = screen(stream, stream["time"] // window, recent.pasts, final=True)
            stream = stream.compress(~verdicts.outlier)
        series = {}
        for sensor, dose in enumerate(recent.doses):
            if len(own := stream.compress(stream["sensor"] == sensor)):
                exposure = np.where(np.isnan(own["exposure"]), dose.total, own["exposure"])
                series[sensor] = Series(own["time"], own["value"], exposure)
        return summarise(series, window)

    def _publish(
        self, estimates: Estimates | None, width: int, status: Literal["provisional", "final"]
    ) -> None:
        if estimates is None or not len(estimates.windows):
            return
        context, means = self._context, estimates.means
        correction = estimates.doubt * np.abs(means)
        std = np.sqrt(estimates.variances + correction**2)
        context.results.fused.append(
            Fused(
                context.instrument.name,
                context.unit,
                width * context.window / SECOND,
                status,
                estimates.windows * (width * context.window),
                means,
                std,
                means - _Z95 * std,
                means + _Z95 * std,
                correction,
                estimates.counts,
            )
        )
