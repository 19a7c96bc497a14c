"""Calibrations made of bins with known truth, for tests below the engine."""

import numpy as np

from streamfuse.calibration.bins import in_order, new_bins
from streamfuse.calibration.fit import Fit, Model
from streamfuse.calibration.history import Calibration, SensorHistory, Variances
from streamfuse.calibration.refit import Request, refit
from streamfuse.calibration.setup import Setup
from streamfuse.config.instrument import Degradation

WINDOW = 1_000_000


def setup_of(*roles, **settings):
    groups = np.array([0 if role == "backup" else index for index, role in enumerate(roles)])
    unstated = np.full(len(roles), np.nan)
    return Setup(roles, groups, unstated, unstated, Degradation(**settings), 0, WINDOW)


def white_of(noise):
    return lambda sensors, values: np.full(np.shape(values), noise**2)


def bins_of(first, second, exposures=(0, 0), link=(0, 1)):
    """One a window, each of one simultaneous pair."""
    bins = new_bins(link, len(first))
    bins["time"] = bins["start"] = bins["end"] = WINDOW * np.arange(1, len(bins) + 1)
    bins["value"], bins["weight"] = np.column_stack((first, second)), 1
    bins["exposure"][:, 0], bins["exposure"][:, 1] = exposures
    return bins


def twins(curve, count=200, noise=1e-3, thinning=5, gain=1.0, span=10_000, seed=0):
    main, random = np.linspace(span / count, span, count), np.random.default_rng(seed)
    exposures = main, main / thinning
    first, second = (curve(each) + random.normal(0, noise, count) for each in exposures)
    return bins_of(first, gain * second, exposures)


def calibration_of(*tables):
    bins, sensors = in_order(*tables), {}
    for sensor in np.unique(bins["sensor"]).tolist():
        reached = float(bins["exposure"][bins["sensor"] == sensor].max())
        sensors[sensor] = SensorHistory([0, int(bins["time"][-1])], [0.0, reached])
    return Calibration(sensors, bins)


def fit_of(bins, setup, noise, boundaries=(), **variances):
    calibration = calibration_of(bins)
    model = Model(calibration.bins, calibration, setup, white_of(noise))
    return Fit(model, boundaries, Variances(**variances), np.ones(len(bins)), {})


def refitted(calibration, setup, noise=1e-3):
    now = int(calibration.bins["time"][-1])
    return refit(calibration, Request(setup, white_of(noise), 0, now)).calibration
