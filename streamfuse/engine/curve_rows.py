"""A unit's calibration, as it is published."""

from dataclasses import replace

import numpy as np

from streamfuse.calibration.record.bins import lines, usable
from streamfuse.calibration.record.history import Calibration
from streamfuse.calibration.record.moments import centred
from streamfuse.calibration.setup import Setup
from streamfuse.calibration.wear.grid import GRID, KNOTS, PAIRED
from streamfuse.engine.context import Context
from streamfuse.engine.forecast import next_check, outlook
from streamfuse.engine.state import Learnt
from streamfuse.fusion.fuser import BLOCK
from streamfuse.readings import Floats
from streamfuse.results import Change, Refit

_NONE = np.empty(0)
_HORIZON = 0.25  # of the record so far: as far ahead as a loss is forecast


def curve_rows(context: Context, learnt: Learnt) -> list[Refit]:
    """One row for each family with a curve, or one row with no curve if there is none."""
    calibration, bare, rows = learnt.calibration, _without_curve(context, learnt), []
    for main, curve in calibration.curves.items():
        # The knots go on past the last bin as far as the curve is being extrapolated.
        oldest = max(
            _age(calibration, s) for s in calibration.sensors if context.setup.groups[s] == main
        )
        reach = min(int(GRID.searchsorted(oldest / curve.span)) + 1, len(GRID))
        knots = np.concatenate((np.arange(len(GRID))[KNOTS], np.arange(PAIRED + 1, reach)))
        sensitivity = np.exp(curve.table[knots])
        exposures, ratios = _ratios(context.setup, learnt, main)
        row = replace(
            bare,
            family=context.sensors[main].family,
            exposure=GRID[knots] * curve.span,
            sensitivity=sensitivity,
            std=sensitivity * curve.stds[knots],
            ratio_exposure=exposures,
            ratio=ratios,
            changes=np.array(curve.changes),
            iterations=0 if calibration.blocks else curve.iterations,
        )
        rows.append(row)
    return rows or [bare]


def _without_curve(context: Context, learnt: Learnt) -> Refit:
    setup, calibration, hyperparameters = context.setup, learnt.calibration, learnt.hyperparameters
    began = min(history.times[0] for history in calibration.sensors.values())
    horizon = max(int(_HORIZON * (calibration.time - began)), BLOCK * setup.window)
    check = next_check(setup, calibration, calibration.time)
    row = Refit(
        instrument=context.instrument.name,
        unit=context.unit,
        family="",
        time=calibration.time,
        version=calibration.version,
        exposure=_NONE,
        sensitivity=_NONE,
        std=_NONE,
        gain={},
        noise={},
        offset={},
        coefficient={},
        loss={},
        loss_std={},
        forecast_time=calibration.time + horizon,
        forecast_loss={},
        forecast_std={},
        next_check=check[0] if check else None,
        ratio_exposure=_NONE,
        ratio=_NONE,
        changes=_NONE,
        iterations=0,
        periods=[
            Change(
                each.moment, str(context.names[each.sensor]), each.kind, float(np.expm1(each.size))
            )
            for each in calibration.boundaries
            if each.confirmed
        ],
    )
    for sensor in sorted(calibration.sensors.keys() & hyperparameters.noises.keys()):
        name, trajectory = context.sensors[sensor].name, calibration.sensors[sensor].trajectory
        gain, zero = setup.stated_gains[sensor], setup.offsets[sensor]
        if trajectory:
            now = trajectory.means[:, trajectory.knots.searchsorted(0)]
            gain, zero = now[0], now[1] if trajectory.has_zero else zero
            coefficients = now[1 + trajectory.has_zero :].tolist()
            if coefficients and not setup.reference[sensor]:
                row.coefficient[name] = dict(
                    zip(context.instrument.covariates, coefficients, strict=False)
                )
        if setup.comparison.fits_zeros or zero:
            row.offset[name] = float(zero)
        dirt = setup.soils[sensor] and trajectory
        clean = max(gain, _cleanest(calibration, sensor)) if dirt else gain
        row.gain[name] = float(np.exp(clean))
        row.noise[name] = hyperparameters.typical_noise(sensor)
        curve = calibration.curves.get(int(setup.groups[sensor]))
        if trajectory and (dirt or curve):
            age = _age(calibration, sensor)
            lost = gain - clean if dirt else calibration.sensors[sensor].ageing
            last = calibration.sensors[sensor].times[-1]
            times = np.array([min(trajectory.time, last), last, row.forecast_time])
            gains, stds = outlook(setup, calibration, sensor, times)
            left, stds = np.exp(lost + gains[1:] - gains[0]), stds[1:]
            row.loss[name], row.forecast_loss[name] = (1 - left).tolist()
            row.loss_std[name], row.forecast_std[name] = (left * stds).tolist()
            # The correction may be known better than the share of it that is wear.
            if curve and not setup.drifts[sensor]:
                row.loss_std[name] = float(left[0] * np.interp(age / curve.span, GRID, curve.stds))
    return row


def _age(calibration: Calibration, sensor: int) -> float:
    history = calibration.sensors[sensor]
    time = max(history.times[-1], history.trajectory.time if history.trajectory else 0)
    return float(calibration.age(sensor, np.array([time]), np.array(history.exposures[-1:]))[0])


def _cleanest(calibration: Calibration, sensor: int) -> float:
    """The highest log gain that the sensor now in service has been fitted with."""
    bins, until = calibration.bins, calibration.fitted_until or 0
    renewals = (
        each for each in calibration.boundaries if each.kind in ("replaced", "recalibrated")
    )
    since = max((each.time for each in renewals if each.sensor == sensor), default=-(2**62))
    fitted = (since <= bins["time"]) & (bins["end"] < until)
    own, trajectory = (
        (bins["sensor"] == sensor) & fitted[:, None],
        calibration.sensors[sensor].trajectory,
    )
    gains = bins["gain"][own].astype(float)
    if trajectory and (count := trajectory.covariates):  # a gain is stated at their centres
        given = bins["covariates"][own][:, :count].astype(float)
        gains -= centred(calibration.covariates, given)[0] @ trajectory.means[-count:, 0]
    return float(gains.max(initial=-np.inf))


def _ratios(setup: Setup, learnt: Learnt, main: int) -> tuple[Floats, Floats]:
    """Each bin's older sensor's age, and its sensitivity as the bin alone gives it."""
    calibration = learnt.calibration
    bins = calibration.bins.compress(usable(calibration.bins, setup, learnt.hyperparameters.white))
    ages = calibration.ages(bins, setup) * (setup.groups[bins["sensor"]] == main)
    corrected = lines(bins).signal(bins["value"])
    corrected = np.where(ages[:, :1] >= ages[:, 1:], corrected, corrected[:, ::-1])
    shown = np.flatnonzero(ages.any(1) & (corrected.prod(1) > 0))
    shown = shown[ages[shown].max(1).argsort()]
    ages, (older, other) = ages[shown].max(1), corrected[shown].T
    return ages, older / other * np.exp(calibration.curves[main].at(ages))
