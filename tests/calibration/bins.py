"""Calibrations made of bins with known truth, for tests below the engine."""

from copy import deepcopy
from unittest.mock import patch

import numpy as np

from streamfuse.calibration import model
from streamfuse.calibration.inference.fit import Fit
from streamfuse.calibration.record.bins import in_order, new_bins
from streamfuse.calibration.record.history import Calibration, SensorHistory
from streamfuse.calibration.refit import Request, refit
from tests.bench import instrument, run

WINDOW = 3_600_000_000


def setup_of(*roles, **settings):
    groups = np.array([0 if role == "backup" else index for index, role in enumerate(roles)])
    unstated = np.full(len(roles), np.nan)
    return model.setup_of(
        instrument(window="1h", degradation=settings), roles, groups, *[unstated] * 2
    )


def white_of(noise):
    return lambda sensors, values: np.full(np.shape(values), noise**2)


def bins_of(first, second, exposures=(0, 0), link=(0, 1)):
    """One a window, each of one simultaneous pair."""
    bins = new_bins(len(first))
    bins["sensor"] = link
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
        sensors[sensor] = SensorHistory([0, int(bins["time"][-1])], [0.0, reached], compared=True)
        sensors[sensor].readings.add(bins["value"][bins["sensor"] == sensor].tolist())
    return Calibration(sensors, bins)


def model_of(bins, setup, noise):
    return model.Model(calibration_of(bins), setup, white_of(noise))


def fit_of(found, terms=None, **sizes):
    terms = found.terms if terms is None else terms
    return Fit.of(found.design, terms, sizes, np.ones(found.design.size))


def last_refit(settings, rows, notes=()):
    """The calibration and the request with which the engine last asked for a refit."""
    asked = []

    def spy(calibration, request):
        asked[:] = deepcopy(calibration), request
        return refit(calibration, request)

    with patch("streamfuse.engine.calibrator.refit", spy):
        run(settings, rows, notes=notes)
    return asked


def refitted(calibration, setup, noise=1e-3, now=None):
    now = now or int(calibration.bins["time"][-1])
    return refit(calibration, Request(setup, white_of(noise), 0, now)).calibration
