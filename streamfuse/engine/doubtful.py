"""Finds the checks in standards that are likelier to be mistyped than true."""

import math

import numpy as np

from streamfuse.engine.context import Context
from streamfuse.engine.corrector import Corrector
from streamfuse.engine.references import MISTYPED
from streamfuse.engine.state import Learnt
from streamfuse.readings import END, Floats, Mask, Rows

_GROSS = 0.15  # of the signal's size, which no sensor drifts by between two checks unforeseen
_MOST = 16  # standards of which the last check is remembered to have been left out
_LEFT_OUT = (
    "it read {reading:.6g} in the standard {standard:.6g}, which is corrected to {value:.4g}. The "
    "check is left out, but the next one in this standard counts even if it lies as far off. If it "
    "is mistyped, send the right one; otherwise check the standard"
)


def doubtful(checks: Rows, context: Context, learnt: Learnt, corrector: Corrector) -> Mask:
    """Those that lie grossly off, for the first time and with no service since the last check."""
    calibration, findings = learnt.calibration, learnt.findings
    values, found = _far_off(checks, learnt, corrector)
    for index, (sensor, number) in enumerate(checks["sensor"].tolist()):
        (reading, standard), time = checks["value"][index].tolist(), checks["time"].item(index)
        earlier = calibration.bins["time"][(calibration.bins["sensor"] == (sensor, number)).all(1)]
        notes = (b.time for b in calibration.boundaries if b.sensor == sensor and b.kind != "step")
        others = [
            (owner, level)
            for owner, level in findings.doubted
            if owner != sensor or not math.isclose(level, standard, rel_tol=_GROSS)
        ]
        found[index] &= max(notes, default=-END) < earlier.max(initial=-END)
        found[index] &= len(others) == len(findings.doubted)
        findings.doubted = [*others, *[(sensor, standard)] * found.item(index)][-_MOST:]
        if found[index]:
            text = _LEFT_OUT.format(reading=reading, standard=standard, value=values[index])
            context.event("reference_suspect", time, sensor, text)
    return found


def _far_off(checks: Rows, learnt: Learnt, corrector: Corrector) -> tuple[Floats, Mask]:
    """Their corrected readings, and which of those are far from their standards."""
    sensors, (readings, standards) = checks["sensor"][:, 0], checks["value"].T
    usual = np.array([learnt.calibration.sensors[each].readings.mean for each in sensors.tolist()])
    values, signals = (corrector.compared(checks, each).values for each in (readings, usual))
    # The error is that of the reading that was expected, since a wild one has a wide interval.
    slopes = np.divide(readings - usual, values - signals, 0 * usual, where=values != signals)
    stds = corrector.compared(checks, usual + slopes * (standards - signals)).stds
    stds = np.sqrt(np.square(stds) + checks["stated"] / checks["weight"])
    least = np.maximum(MISTYPED * stds, _GROSS * np.abs(signals))
    return values, np.abs(values - standards) > least
