"""Says by how much each note and each step changed its sensor, as a fit has it."""

from collections.abc import Sequence

import numpy as np

from streamfuse.calibration.inference.fit import Fit
from streamfuse.calibration.inference.prediction import Predictor
from streamfuse.calibration.model import Model
from streamfuse.calibration.record.periods import Boundary
from streamfuse.calibration.record.points import points_at
from streamfuse.calibration.response import GAIN, ZERO
from streamfuse.calibration.terms import step


def with_sizes(boundaries: Sequence[Boundary], model: Model, fit: Fit) -> list[Boundary]:
    """Sets their sizes. A step that the fit no longer needs goes, as when a note explains it."""
    notes = [each for each in boundaries if each.kind != "step"]
    changes = iter(_across(notes, model, fit) if notes else ())
    kept = [each for each in boundaries if each.kind != "step" or _is_needed(each, fit)]
    for each in kept:
        if each.kind == "step":
            units, (gain, *zeros) = model.units(each.sensor), fit.values(step.name(each))[::2]
            gain, zero = gain * units.gain, sum(zeros) * units.zero
        else:
            gain, zero = next(changes)
        each.size, each.zero = float(gain), float(zero / model.steepness(each.sensor))
    return kept


def _is_needed(found: Boundary, fit: Fit) -> bool:
    """Whether any of its weights exceeds its standard error."""
    own = fit.slices[step.name(found)]
    return bool((np.abs(fit.weights[own]) >= np.linalg.norm(fit.root[own], axis=1)).any())


def _across(notes: list[Boundary], model: Model, fit: Fit) -> list[list[float]]:
    """The gain and the zero just after each note, less those just before it."""
    calibration, exposures = model.calibration, []
    for each in notes:
        logged = calibration.sensors[each.sensor].exposure_at(np.array([each.time])).item()
        exposures += [each.origin or logged, logged if each.origin is None else each.origin]
    sensors = np.repeat([each.sensor for each in notes], 2)
    times = np.ravel([(each.start, each.time) for each in notes])
    points = points_at(calibration, model.setup, sensors, times, np.array(exposures))
    means = Predictor(fit.background, points).of(fit).effects[[GAIN, ZERO]]
    changes: list[list[float]] = (means[:, 1::2] - means[:, ::2]).T.tolist()
    return changes
