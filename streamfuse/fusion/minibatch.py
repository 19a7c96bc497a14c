"""The observations that the SVGP sees at once, for kernels whose past does not fold into a point.

They are the latest ones, and older ones thinned so that they span several periods. Any subset of
observations has the exact likelihood, so this loses only what the others would have added.
"""

from dataclasses import dataclass

import msgspec
import numpy as np

from streamfuse.fusion.lattice import Posterior
from streamfuse.readings import Floats, Ints

_LATEST, _OLDER = 48, 112  # final observations; the cost grows with the cube of their sum
_PER_PERIOD = 24  # older ones in a period, which resolves its first few harmonics
_STRIDE = 4  # windows between older ones where there is no period
_EPOCH = 256  # final observations, at most, between two updates of the kernel


@dataclass(frozen=True)
class Minibatch:
    """Observations and the kernel to smooth them with."""

    windows: Ints
    means: Floats
    variances: Floats
    smoothness: float  # the Matern kernel's nu
    period: float | None  # in windows
    parameters: list[float]  # as kernels.py orders them

    def predict(self, windows: Ints) -> Posterior:
        """The posterior of the signal in these windows."""
        from streamfuse.fusion import kernels  # loads torch

        return kernels.predict(self, windows)


class Sample(msgspec.Struct):
    """The final observations that are kept, and the kernel that was learnt on them."""

    smoothness: float
    period: float | None
    windows: Ints = msgspec.field(default_factory=lambda: np.empty(0, np.int64))
    means: Floats = msgspec.field(default_factory=lambda: np.empty(0))
    variances: Floats = msgspec.field(default_factory=lambda: np.empty(0))
    parameters: list[float] = []
    seen: int = 0  # final observations so far
    learnt: int = 0  # how many there were at the last update

    def with_next(self, windows: Ints, means: Floats, variances: Floats) -> Minibatch:
        """These observations after the kept ones."""
        return Minibatch(
            windows=np.concatenate((self.windows, windows)),
            means=np.concatenate((self.means, means)),
            variances=np.concatenate((self.variances, variances)),
            smoothness=self.smoothness,
            period=self.period,
            parameters=self.parameters,
        )

    def advance(self, windows: Ints, means: Floats, variances: Floats, count: int) -> Minibatch:
        """The minibatch that makes the first `count` of these final. Learns from it, if due."""
        if self.seen - self.learnt >= min(self.learnt, _EPOCH):
            from streamfuse.fusion import kernels

            self.parameters = kernels.learn(self.with_next(windows, means, variances), self.seen)
            self.learnt = self.seen
        batch = self.with_next(windows, means, variances)
        final = batch.windows[: len(self.windows) + count]
        stride = max(int(self.period // _PER_PERIOD), 1) if self.period else _STRIDE
        older = np.unique(final[:-_LATEST] // stride, return_index=True)[1][-_OLDER:]
        kept = np.concatenate((older, np.arange(len(final))[-_LATEST:]))
        self.windows, self.means = batch.windows[kept], batch.means[kept]
        self.variances, self.seen = batch.variances[kept], self.seen + count
        return batch

    def rescale(self, factor: float, shift: float) -> None:
        """Follow a change of the fused scale and zero. The parameters are relative to it."""
        self.means, self.variances = self.means * factor + shift, self.variances * factor**2
