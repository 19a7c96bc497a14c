"""The coarser views: a sparser lattice, each point of which is the signal's mean over a span.

Its posterior follows exactly from the finest one, which is a Markov chain. So the views agree
with each other, and a coarse window is final as soon as its last fine window is.
"""

from collections.abc import Sequence

import msgspec
import numpy as np

from streamfuse.arrays import join_columns
from streamfuse.calibration.terms.wander import MEMORIES, averaging
from streamfuse.fusion.estimates import Estimates


class CoarseWindow(msgspec.Struct):
    """The sums over the fine windows so far of one coarse window."""

    window: int = 0
    filled: int = 0
    total: float = 0.0
    variance: float = 0.0  # of the total
    shared: float = 0.0  # the total's covariance with the last fine window
    correction_std: float = 0.0
    wander: float = 0.0
    count: int = 0

    def add(
        self, fine: Estimates, width: int, memories: Sequence[float] = (), *, final: bool = False
    ) -> Estimates | None:
        """The coarse windows, `width` fine ones each, that these estimates complete: (9.8)."""
        shares = zip(memories, MEMORIES, strict=False)
        left = float(sum(share * averaging(width, memory) for share, memory in shares)) or 1.0
        done: list[Estimates] = []
        columns = fine.windows, fine.means, fine.variances, fine.regression
        for row, (window, mean, variance, regression) in enumerate(
            zip(*(column.tolist() for column in columns), strict=True)
        ):
            if window // width != self.window:
                done += self._close()
                self.window = window // width
            inherited = self.shared * regression
            self.variance += variance + 2 * inherited
            self.shared = variance + inherited
            self.filled += 1
            self.total += mean
            self.correction_std += fine.correction_std.item(row)
            self.wander += left * fine.wander.item(row)
            self.count += fine.counts.item(row)
            if (window + 1) % width == 0:
                done += self._close()
        if final:
            done += self._close()
        return join_columns(done) if done else None

    def _close(self) -> list[Estimates]:
        if not (filled := self.filled):
            return []
        closed = Estimates(
            windows=np.array([self.window]),
            means=np.array([self.total / filled]),
            variances=np.array([self.variance / filled**2]),
            regression=np.zeros(1),
            correction_std=np.array([self.correction_std / filled]),
            wander=np.array([self.wander / filled]),
            counts=np.array([self.count]),
        )
        self.filled = self.count = 0
        self.total = self.variance = self.shared = self.correction_std = self.wander = 0.0
        return [closed]
