"""Says which sensor made a step: equation (7.3)."""

import math

import numpy as np

from streamfuse.calibration.fit import Fit
from streamfuse.calibration.periods import Boundary, Place
from streamfuse.calibration.step_scan import Scan

_CERTAIN = 0.99  # the probability from which a step is put down to one sensor alone


def attributed(
    fit: Fit, scans: dict[int, Scan], start: int, end: int, spans: list[Place]
) -> Boundary:
    """Weighs each sensor by the comparisons, and by whether its own readings jumped.

    `spans` lie between the bins that the step may part, the likeliest first.
    """
    model, window, time = fit.model, fit.model.setup.window, spans[0].end
    bins, found = model.comparisons.bins, []
    sharpest = min(model.calibration.sensors[sensor].jumps.std for sensor in scans)

    def jumped(sensor: int, size: float) -> tuple[float, list[Place]]:
        jumps = model.calibration.sensors[sensor].jumps
        each = [jumps.evidence(span.start, span.end, size, window) for span in spans]
        odds = np.average(np.exp([log for log, _ in each]), weights=[s.probability for s in spans])
        # Where its moves scatter more than another's, that is mostly a signal that the other saw.
        weight = (sharpest / jumps.std) ** 2 if jumps.std > sharpest else 1
        return weight * math.log(odds), each[0][1]

    # The allowance for heavy tails must not favour the sensors that do not get it.
    alike = model.setup.drifts[list(scans)].all()
    for sensor, scan in scans.items():
        place = int(bins["time"][scan.rows].searchsorted(time))
        if 0 < place < len(scan.rows):
            own, places = jumped(sensor, size := float(scan.sizes[place]))
            odds = own + float((scan.odds if alike else scan.plain)[place])
            found.append((odds, sensor, size, places, own))
    (odds, sensor, size, places, own), *others = sorted(found, key=lambda each: -each[0])
    rivals = [(each[0] - odds, [each[1]]) for each in others[:1]]
    checked = model.comparisons.checked
    if fit.variances.moving and checked.any() and bins["time"][checked].max() < time and others:
        # Sensors that erred together beside the reference may as well have stepped together.
        together = [each[1] for each in others]
        jumps = np.mean([jumped(each, -size)[0] for each in together]) - own
        rivals.append((min(float(jumps), 0), together))
    step = Boundary("step", sensor, start, end, confirmed=False, size=size, places=places)
    if rivals and (share := 1 / (1 + math.exp(max(rivals)[0]))) < _CERTAIN:
        step.partners, step.share = max(rivals)[1], share
    return step
