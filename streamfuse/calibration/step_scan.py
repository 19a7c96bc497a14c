"""The odds of a step of one sensor before each of its bins: equation (7.2)."""

from typing import NamedTuple

import numpy as np

from streamfuse.calibration.fit import Fit
from streamfuse.readings import Floats, Ints

_SIZE = 0.1  # the prior standard deviation of a step, in log gain or in largest readings
_ODDS = 10.0  # the log odds that a step must reach, which noise does not in a lifetime of bins
_RAIN_ODDS = 3.0  # the same for a recovery where the loss is dirt, and such steps are common
LATEST = 64  # bins of a sensor, among which a refit looks,
_AGAIN = 32  # and in any case, those that no refit has seen and so many before them
_TAILS = 10  # degrees of freedom of real wander and drift, which have fits that pass for steps


class Scan(NamedTuple):
    """For a step of one sensor just before each of some bins."""

    rows: Ints
    odds: Floats  # less those required
    plain: Floats  # the same, if drift had no heavy tails
    required: Floats
    sizes: Floats


def _required(fit: Fit, sensor: int, sizes: Floats) -> Floats:
    setup = fit.model.setup
    return np.where((sizes > 0) & setup.wears[sensor] & setup.settings.recovers, _RAIN_ODDS, _ODDS)


def scan_bins(fit: Fit, sensor: int, scale: float, everywhere: bool) -> Scan:
    """At every bin, or at the latest ones. `scale` multiplies the standard errors."""
    comparisons, calibration = fit.model.comparisons, fit.model.calibration
    own = comparisons.sensors == sensor
    rows = np.not_equal(*own.T).nonzero()[0]
    if (folded := calibration.folded_until) is not None:
        rows = rows[comparisons.bins["time"][rows] >= folded]
    if not everywhere and (until := calibration.fitted_until) is not None:
        seen = int(np.count_nonzero(comparisons.bins["end"][rows] < until))
        rows = rows[max(min(len(rows) - LATEST, seen - _AGAIN), 0) :]
    inverse, alpha = fit.gaussian.precision(rows) / scale**2, fit.gaussian.alpha[rows] / scale**2
    kinds = [(comparisons.on_gain, _SIZE)]
    if fit.model.setup.settings.offset:
        kinds.append((comparisons.on_zero, _SIZE * np.abs(comparisons.bins["value"][own]).max()))
    odds = plain = np.full(len(rows), -np.inf)
    sizes = np.zeros(len(rows))
    for slopes, size in kinds:
        vector = np.add(*(slopes * own).T)[rows]
        pull = (vector * alpha)[::-1].cumsum()[::-1]
        weighted = inverse * vector * vector[:, None]
        upper = weighted[:, ::-1].cumsum(1)[:, ::-1].diagonal()
        information = (2 * upper - weighted.diagonal())[::-1].cumsum()[::-1]
        variance = size**2 / (1 + size**2 * np.maximum(information, 0))
        squares, cost = pull**2 * variance, np.log(variance / (size**2 or 1) + 1e-300)
        plain = np.maximum(plain, (squares + cost) / 2)
        if fit.variances.moving and fit.model.setup.drifts[sensor]:
            squares = (_TAILS + 1) * np.log1p(squares / _TAILS)
        found = (squares + cost) / 2
        sizes = np.where(found > odds, pull * variance * _SIZE / (size or 1), sizes)
        odds = np.maximum(odds, found)
    # A step is the likelier, the longer the sensor went unchecked.
    times, lapse = comparisons.bins["time"][rows], np.zeros(len(rows))
    if len(apart := np.maximum(times[1:] - times[:-1], fit.model.setup.window)):
        lapse[1:] = np.log(np.maximum(apart / (apart.sum() / len(apart)), 1))
    required = _required(fit, sensor, sizes) - lapse
    return Scan(rows, odds - required, plain - required, required, sizes)
