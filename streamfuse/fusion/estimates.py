"""Turns a posterior into an estimate for every window, those inside gaps too."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamfuse.fusion.lattice import Lattice, Posterior
from streamfuse.readings import Floats, Ints


@dataclass(frozen=True)
class SmoothingTask:
    """A lattice to smooth, and which of its windows are wanted."""

    lattice: Lattice
    windows: Ints  # these four cover the lattice's first points: those that are wanted
    counts: Ints
    relative_std: Floats
    sampling_variance: Floats
    carried: bool  # the first point only carries the past: its own window is not wanted


class Estimates(NamedTuple):
    """The signal's average in successive windows."""

    windows: Ints
    means: Floats
    variances: Floats  # without the correction's share
    regression: Floats  # covariance with the window before, over that window's variance
    relative_std: Floats  # the correction's standard error, relative to the mean
    counts: Ints

    def after(self, count: int) -> "Estimates":
        """All but the first `count`."""
        return Estimates._make(column[count:] for column in self)

    @staticmethod
    def join(parts: list["Estimates"]) -> "Estimates":
        """One after the other."""
        if len(parts) == 1:
            return parts[0]
        return Estimates(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def estimate(task: SmoothingTask, posterior: Posterior, max_gap: int) -> Estimates:
    """The wanted windows, and those in gaps of up to `max_gap` windows between them."""
    count, lattice = len(task.windows), task.lattice
    means, variances, links = (column[:count] for column in posterior)
    windows, counts, relative_std, sampling_variance = (
        task.windows,
        task.counts,
        task.relative_std,
        task.sampling_variance,
    )
    links = links[: count - 1]
    if windows[-1] - windows[0] >= count:
        spans = np.diff(windows)
        filled = np.where(spans > max_gap + 1, 1, spans)
        # Each window lies between the points `left` and `left + 1`, or on the latter.
        left = np.repeat(np.arange(count - 1), filled)
        short = np.repeat(np.cumsum(filled), filled) - np.arange(len(left)) - 1
        share, on = 1 - short / spans[left], short == 0
        between = _Between(posterior, left, lattice.steps[left])
        means = np.concatenate((means[:1], between.mean(share)))
        variances = np.concatenate((variances[:1], between.covariance(share, share)))
        links = between.covariance(np.maximum(share - 1 / filled[left], 0), share)
        windows = np.concatenate((windows[:1], windows[left + 1] - short))
        relative_std = np.interp(windows - windows[0], task.windows - windows[0], relative_std)
        counts = np.concatenate((counts[:1], counts[left + 1] * on))
        sampling_variance = np.concatenate(
            (sampling_variance[:1], sampling_variance[left + 1] * on)
        )
    variances = np.maximum(variances, 1e-30) + sampling_variance / lattice.scale**2
    regression = np.concatenate(([0], links / variances[:-1]))
    means, variances = lattice.mean + lattice.scale * means, lattice.scale**2 * variances
    return Estimates(windows, means, variances, regression, relative_std, counts).after(
        task.carried
    )


class _Between:
    """The posterior between neighbouring points: their weighted mean, plus an Ornstein-Uhlenbeck
    bridge, equation (8.6). Places are shares of the way from the left point to the right."""

    def __init__(self, posterior: Posterior, left: Ints, steps: Floats) -> None:
        self._posterior, self._left, self._steps = posterior, left, steps

    def mean(self, share: Floats) -> Floats:
        first, second = self._weights(share)
        means = self._posterior.means
        return first * means[self._left] + second * means[self._left + 1]

    def covariance(self, earlier: Floats, later: Floats) -> Floats:
        (a1, b1), (a2, b2) = self._weights(earlier), self._weights(later)
        _, variances, covariances = self._posterior
        bridge = self._fresh(earlier) * self._fresh(1 - later) / self._fresh(1.0)
        return np.asarray(
            bridge * np.exp((earlier - later) * self._steps)
            + a1 * a2 * variances[self._left]
            + b1 * b2 * variances[self._left + 1]
            + (a1 * b2 + b1 * a2) * covariances[self._left]
        )

    def _fresh(self, share: Floats | float) -> Floats:
        """The variance that the process gains over a share of the step."""
        return -np.expm1(-2 * share * self._steps)

    def _weights(self, share: Floats) -> tuple[Floats, Floats]:
        whole = self._fresh(1.0)
        return (
            np.exp(-share * self._steps) * self._fresh(1 - share) / whole,
            np.exp((share - 1) * self._steps) * self._fresh(share) / whole,
        )
