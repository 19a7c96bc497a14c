"""The coarser views: a sparser lattice, each point of which is the signal's mean over a stretch.

Its posterior follows exactly from the finest one, which is a Markov chain. So the views agree
with each other, and a coarse window is final as soon as its last fine window is.
"""

import msgspec
import numpy as np

from streamfuse.fusion.estimates import Estimates


class Coarse(msgspec.Struct):
    """The sums over the fine windows so far of one coarse window."""

    window: int = 0
    filled: int = 0
    total: float = 0.0
    variance: float = 0.0  # of the total
    shared: float = 0.0  # the total's covariance with the last fine window
    doubt: float = 0.0
    count: int = 0

    def add(self, fine: Estimates, width: int, *, final: bool = False) -> Estimates | None:
        """The coarse windows, `width` fine ones each, that these estimates complete."""
        done: list[tuple[float, ...]] = []
        for window, mean, variance, carry_over, doubt, count in zip(
            *(column.tolist() for column in fine), strict=True
        ):
            if window // width != self.window:
                done += self._close()
                self.window = window // width
            inherited = self.shared * carry_over
            self.variance += variance + 2 * inherited
            self.shared = variance + inherited
            self.filled += 1
            self.total += mean
            self.doubt += doubt
            self.count += count
            if (window + 1) % width == 0:
                done += self._close()
        if final:
            done += self._close()
        return Estimates(*map(np.array, zip(*done, strict=True))) if done else None

    def _close(self) -> list[tuple[float, ...]]:
        if not (n := self.filled):
            return []
        row = (self.window, self.total / n, self.variance / n**2, 0.0, self.doubt / n, self.count)
        self.filled = self.count = 0
        self.total = self.variance = self.shared = self.doubt = 0.0
        return [row]
