"""The bins as linear equations in the sensors' log gains and zeros: equations (3.4) and (3.5)."""

from typing import NamedTuple

import numpy as np

from streamfuse.calibration import bins as binning
from streamfuse.calibration.history import Calibration, side_times
from streamfuse.calibration.setup import Setup, White
from streamfuse.readings import Floats, Ints, Rows

SIGNS = np.array([1.0, -1.0])  # of a bin's two sides


class Points(NamedTuple):
    """Sensors at times: the sides of bins, or the knots of a trajectory."""

    sensor: Ints
    time: Ints
    exposure: Floats
    age: Floats
    cleaned: Ints  # the time from which `age` counts
    covariates: Floats  # less their centres


class Comparisons:
    """`observed` is `on_gain * log gain + on_zero * zero` over both sides, plus error."""

    def __init__(
        self, bins: Rows, calibration: Calibration, setup: Setup, white: White, wander: Floats
    ) -> None:
        """`wander` is, by side, the variance of the raw value that does not average out."""
        self.bins, self.links = bins, binning.by_link(bins)
        self.sensors = bins["sensor"].astype(np.int64)
        self.checked = setup.reference[self.sensors[:, 1]]  # the bins with a reference
        self._counts = np.bincount(self.sensors.ravel(), minlength=len(setup.roles))
        self.factors = np.exp(self.mean(bins["gain"].astype(float)))  # by sensor, its usual gain
        self.largest = np.zeros(len(setup.roles))  # by sensor, among its values
        np.maximum.at(self.largest, self.sensors.ravel(), np.abs(bins["value"]).ravel())
        self.compared: list[int] = self._counts.nonzero()[0].tolist()  # the sensors that have bins
        self.white = binning.variances(bins, setup, white)
        self.ages, times = calibration.ages(bins, setup), side_times(bins)
        covariates = bins["covariates"][:, :, : setup.covariates].astype(float)
        centred = [calibration.covariates.centred(covariates[:, side]) for side in range(2)]
        self.missing = [variance for _, variance in centred]  # by side, that of each covariate
        self.sides = [
            Points(
                self.sensors[:, i],
                times[:, i],
                bins["exposure"][:, i],
                self.ages[:, i],
                calibration.renewed(self.sensors[:, i], times[:, i]),
                centred[i][0],
            )
            for i in range(2)
        ]
        inverse = np.exp(-bins["gain"].astype(float))
        corrected = (bins["value"] - bins["zero"]) * inverse
        errors = white(self.sensors, bins["value"]) / bins["weight"][:, None] + wander
        weights = 1 / (errors * inverse**2)
        # So weighted, the error of the signal's level is uncorrelated with the difference.
        level = (corrected * weights).sum(1) / weights.sum(1)
        if setup.settings.offset:
            level = self._flattened(level, 1 / weights.sum(1))
            self.on_gain, self.on_zero = level[:, None] * SIGNS, inverse * SIGNS
            self.observed: Floats = (
                bins["value"] * inverse + level[:, None] * bins["gain"]
            ) @ SIGNS
        else:
            self.on_gain = np.ones((len(bins), 1)) * SIGNS
            self.on_zero = inverse / level[:, None] * SIGNS
            self.observed = -np.log(np.divide(*binning.sensitivities(bins, setup).T))

    def __len__(self) -> int:
        return len(self.bins)

    def mean(self, column: Floats) -> Floats:
        """By sensor, of a column with an entry for each side; 0 for a sensor that has no bins."""
        totals = np.bincount(self.sensors.ravel(), column.ravel(), len(self._counts))
        return totals / np.maximum(self._counts, 1)

    def _flattened(self, level: Floats, variances: Floats) -> Floats:
        """Less the share of its variation that is error: noise tells no slope."""
        for own in self.links.values():
            centre = np.average(level[own], weights=1 / variances[own])
            off, errors = level[own] - centre, variances[own]
            real = max(np.average(np.square(off) - errors, weights=1 / errors), 0)
            level[own] = centre + off * np.sqrt(real / (real + errors))
        return level
