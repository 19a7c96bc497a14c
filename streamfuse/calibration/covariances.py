"""The covariance functions of the random processes, for a size of 1: equation (5.4)."""

import numpy as np

from streamfuse.calibration.comparisons import Points
from streamfuse.calibration.setup import Setup
from streamfuse.calibration.terms import Kind
from streamfuse.readings import Floats, Rows

_FORGOTTEN = 40  # memories, after which a correlation is below rounding


def lasting(kind: Kind, one: Points, other: Points, began: int, setup: Setup) -> Floats:
    """A walk since `began`, or a trend, whose rate is a constant (`line`) plus a walk (`bend`)."""
    if kind == "walk":  # where the loss is dirt, so is this, and a cleaning undoes it
        start = np.maximum(one.cleaned, other.cleaned) if setup.settings.recovers else began
        return np.asarray(np.maximum(np.minimum(one.time, other.time) - start, 0) / setup.window)
    if kind == "line":
        return one.age * other.age

    def integrated(a: Floats, b: Floats) -> Floats:
        low = np.minimum(a, b)
        return np.asarray(low * low * (3 * np.maximum(a, b) - low) / 6)

    a, b = one.exposure - one.age, other.exposure - other.age
    found = integrated(one.exposure, other.exposure)
    if a.any() or b.any():
        found = (
            found - integrated(one.exposure, b) - integrated(a, other.exposure) + integrated(a, b)
        )
    return found


def between_bins(bins: Rows, memory: float, began: int, window: int) -> Floats:
    """Wander, an Ornstein-Uhlenbeck process, averaged over each bin's span: equation (5.3)."""
    middle, start, end = ((bins[n] - began) / window for n in ("time", "start", "end"))
    merged = bins["windows"] > 1
    start, end = np.where(merged, start, middle) - 0.5, np.where(merged, end, middle) + 0.5
    lengths, start, end = end - start, start / memory, end / memory

    def twice_integrated(lags: Floats) -> Floats:
        return np.abs(lags) + np.exp(-np.minimum(np.abs(lags), _FORGOTTEN))

    # Between spans that do not overlap, which is nearly all, it decays with the gap alone.
    gaps = start - end[:, None]
    gaps, reach = np.maximum(gaps, gaps.T), -np.expm1(-lengths / memory)
    near, base = (gaps >= 0) & (gaps < _FORGOTTEN), np.zeros_like(gaps)
    base[near] = np.exp(-gaps[near])
    base *= np.outer(reach, reach)
    one, other = np.divmod(np.flatnonzero(gaps < 0), len(gaps))
    across = twice_integrated(end[one] - start[other]) + twice_integrated(start[one] - end[other])
    along = twice_integrated(start[one] - start[other]) + twice_integrated(end[one] - end[other])
    base[one, other] = across - along
    base /= np.outer(lengths, lengths * 2 * (1 / memory + np.expm1(-1 / memory)))
    # Windows that fill only part of the span average less of it away.
    run = np.minimum(bins["windows"] / np.maximum(bins["bursts"], 1e-9), max(2 * memory, 1))
    unfilled = np.maximum(1 - bins["windows"] / lengths, 0)
    base.flat[:: len(base) + 1] += np.minimum(run / bins["windows"], 1) * unfilled
    return base
