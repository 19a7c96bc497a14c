"""The covariance functions of the random processes, for a size of 1: equation (5.4)."""

import numpy as np

from streamfuse.calibration.comparisons import Points
from streamfuse.calibration.setup import Setup
from streamfuse.calibration.terms import Kind
from streamfuse.readings import Floats, Rows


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
    lengths = end - start

    def twice_integrated(a: Floats, b: Floats) -> Floats:
        lags = np.subtract.outer(a, b)
        lags /= memory
        decays = np.maximum(np.negative(np.abs(lags, out=lags)), -40)
        return np.add(lags, np.exp(decays, out=decays), out=lags)

    across = twice_integrated(end, start)
    base = across + across.T
    base -= twice_integrated(start, start)
    base -= twice_integrated(end, end)
    base /= np.outer(lengths, lengths * 2 * (1 / memory + np.expm1(-1 / memory)))
    # Windows that fill only part of the span average less of it away.
    run = np.minimum(bins["windows"] / np.maximum(bins["bursts"], 1e-9), max(2 * memory, 1))
    unfilled = np.maximum(1 - bins["windows"] / lengths, 0)
    base.flat[:: len(base) + 1] += np.minimum(run / bins["windows"], 1) * unfilled
    return base
