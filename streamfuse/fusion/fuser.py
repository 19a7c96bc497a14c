"""Slides the lattice along the stream.

Windows become final a block at a time, once enough later ones hold readings. What they told is
folded into one observation, which heads the next lattice.
"""

import msgspec
import numpy as np

from streamfuse.fusion.estimates import SmoothingTask
from streamfuse.fusion.lattice import Kernel, Lattice, lattice_of
from streamfuse.fusion.observations import Observations
from streamfuse.fusion.timescales import CoarseWindow
from streamfuse.readings import Ints

BLOCK = 16  # windows with readings that become final together
_POINTS = 24  # of a lattice: the carried past, a block, and the start of what follows


class FoldedPast(msgspec.Struct):
    """All readings up to the last final window, as one observation of that window."""

    window: int
    mean: float
    variance: float
    relative_std: float


class Fuser(msgspec.Struct):
    """What is kept of the final windows."""

    past: FoldedPast | None = None
    views: dict[int, CoarseWindow] = {}  # by width, in windows

    def finalise(self, observations: Observations, kernel: Kernel, count: int) -> SmoothingTask:
        """A task for the first `count` of the observations that are not final yet; they now are."""
        lattice, windows = self._lattice(observations, kernel)
        last = count - (self.past is None)
        task = self._task(lattice.fold(0, min(len(windows), _POINTS) - 1), observations, 0, count)
        folded = Lattice(
            lattice.steps[:last],
            lattice.values[: last + 1],
            lattice.precisions[: last + 1],
            lattice.mean,
            lattice.scale,
        ).fold(last, last)
        self.past = FoldedPast(
            window=int(windows[last]),
            mean=float(folded.mean + folded.scale * folded.values[0]),
            variance=float(folded.scale**2 / folded.precisions[0]),
            relative_std=float(observations.relative_std[count - 1]),
        )
        return task

    def preview(self, observations: Observations, kernel: Kernel, first: int) -> SmoothingTask:
        """A task for the observations from `first` on, which changes nothing."""
        lattice, windows = self._lattice(observations, kernel)
        start = max(first - (self.past is None), 0)
        return self._task(
            lattice.fold(start, len(windows) - 1), observations, first, len(observations.windows)
        )

    def rescale(self, factor: float) -> None:
        """Follow a change of the fused scale."""
        if self.past:
            self.past.mean *= factor
            self.past.variance *= factor**2
        for view in self.views.values():
            view.total *= factor
            view.variance *= factor**2
            view.shared *= factor**2

    def _lattice(self, observations: Observations, kernel: Kernel) -> tuple[Lattice, Ints]:
        windows, means, variances = observations.windows, observations.means, observations.variances
        if past := self.past:
            windows = np.concatenate(([past.window], windows))
            means = np.concatenate(([past.mean], means))
            variances = np.concatenate(([past.variance], variances))
        return lattice_of(windows, means, variances, kernel)[0], windows

    def _task(
        self, lattice: Lattice, observations: Observations, first: int, stop: int
    ) -> SmoothingTask:
        wanted = slice(max(first - 1, 0), stop)
        windows, counts = observations.windows[wanted], observations.counts[wanted]
        relative_std, sampling_variance = (
            observations.relative_std[wanted],
            observations.sampling_variance[wanted],
        )
        if self.past and not first:
            windows = np.concatenate(([self.past.window], windows))
            relative_std = np.concatenate(([self.past.relative_std], relative_std))
            counts, sampling_variance = (
                np.concatenate(([0], counts)),
                np.concatenate(([0], sampling_variance)),
            )
        return SmoothingTask(
            lattice,
            windows,
            counts,
            relative_std,
            sampling_variance,
            carried=bool(first or self.past),
        )
