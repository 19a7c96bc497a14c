"""Slides the lattice along the stream.

Windows become final a block at a time, once enough later ones hold readings. What they told is
folded into one observation, which heads the next lattice.
"""

import msgspec
import numpy as np

from streamfuse.fusion.estimates import Job
from streamfuse.fusion.lattice import Kernel, Lattice, lay
from streamfuse.fusion.nodes import Nodes
from streamfuse.fusion.timescales import Coarse
from streamfuse.readings import Ints

BLOCK = 16  # windows with readings that become final together
_POINTS = 24  # of a lattice: the carried past, a block, and the start of what follows


class Carry(msgspec.Struct, array_like=True):
    """All readings up to the last final window, as one observation of that window."""

    window: int
    mean: float
    variance: float
    doubt: float


class Fuser(msgspec.Struct):
    """What is kept of the final windows."""

    carry: Carry | None = None
    views: dict[int, Coarse] = {}  # by width, in windows

    def finalise(self, nodes: Nodes, kernel: Kernel, count: int) -> Job:
        """A job for the first `count` of the nodes that are not final yet; they now are."""
        lattice, windows = self._lay(nodes, kernel)
        last = count - (self.carry is None)
        job = self._job(lattice.fold(0, min(len(windows), _POINTS) - 1), nodes, 0, count)
        past = Lattice(
            lattice.steps[:last],
            lattice.values[: last + 1],
            lattice.precisions[: last + 1],
            lattice.mean,
            lattice.scale,
        ).fold(last, last)
        self.carry = Carry(
            int(windows[last]),
            float(past.mean + past.scale * past.values[0]),
            float(past.scale**2 / past.precisions[0]),
            float(nodes.doubt[count - 1]),
        )
        return job

    def preview(self, nodes: Nodes, kernel: Kernel, first: int) -> Job:
        """A job for the nodes from `first` on, which changes nothing."""
        lattice, windows = self._lay(nodes, kernel)
        start = max(first - (self.carry is None), 0)
        return self._job(lattice.fold(start, len(windows) - 1), nodes, first, len(nodes.windows))

    def rescale(self, factor: float) -> None:
        """Follow a change of the fused scale."""
        if self.carry:
            self.carry.mean *= factor
            self.carry.variance *= factor**2
        for view in self.views.values():
            view.total *= factor
            view.variance *= factor**2
            view.shared *= factor**2

    def _lay(self, nodes: Nodes, kernel: Kernel) -> tuple[Lattice, Ints]:
        windows, means, variances = nodes[:3]
        if carry := self.carry:
            windows = np.concatenate(([carry.window], windows))
            means = np.concatenate(([carry.mean], means))
            variances = np.concatenate(([carry.variance], variances))
        return lay(windows, means, variances, kernel)[0], windows

    def _job(self, lattice: Lattice, nodes: Nodes, first: int, stop: int) -> Job:
        wanted = slice(max(first - 1, 0), stop)
        windows, counts = nodes.windows[wanted], nodes.counts[wanted]
        doubt, unseen = nodes.doubt[wanted], nodes.unseen[wanted]
        if self.carry and not first:
            windows = np.concatenate(([self.carry.window], windows))
            doubt = np.concatenate(([self.carry.doubt], doubt))
            counts, unseen = np.concatenate(([0], counts)), np.concatenate(([0], unseen))
        return Job(lattice, windows, counts, doubt, unseen, carried=bool(first or self.carry))
