"""What a note of the service log does to a sensor's gain and zero: equation (4.3).

Each service period has an error of its own about a level that they share. So errors do not add up
over many periods, and past periods show how large the next one's will be.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from streamfuse.calibration.record.periods import Boundary, ends
from streamfuse.calibration.response import GAIN
from streamfuse.calibration.terms.term import NAMES, Basis, Points, Prior, Term, Units
from streamfuse.readings import Floats

_ERRORS = {"replaced": 0.3, "recalibrated": 0.1, "cleaned": 0.01}  # in units
_ADJUSTED = 0.5  # of the error of its make. The prior's heavy tail allows for all of it
_UNDONE = 0.1  # of a sensor's wear, which a cleaning may well leave
_MAKE = 0.015  # in log gain: sensors of one make differ so much, however steady the signal is


@dataclass(frozen=True)
class Periods(Basis):
    """A level of its own from each start until its end."""

    starts: tuple[int, ...]
    ends: tuple[int, ...]

    def columns(self, points: Points) -> Floats:
        time = points.time[:, None]
        return ((time >= np.array(self.starts)) & (time < np.array(self.ends))).astype(float)


def terms(
    sensor: int,
    boundaries: Sequence[Boundary],
    effects: Sequence[int],
    units: Units,
    off: Mapping[int, float],
    worn: float,
) -> Iterator[Term]:
    """For each kind of note that the sensor has had.

    By effect, its make reads `off` by so much. A technician may well have adjusted that away.
    `worn` is the most that its log gain has worn by, which a cleaning may not undo.
    """
    own = [each for each in boundaries if each.sensor == sensor]
    for kind, error in _ERRORS.items():
        if not (starts := tuple(each.time for each in own if each.kind == kind)):
            continue
        shapes = {kind: Periods(starts, ends(own, starts, {kind, "replaced"}))}
        if kind == "recalibrated":  # the technician's standard is not the maker's
            firsts = dict(zip(ends(own, starts, {"replaced"})[::-1], starts[::-1], strict=True))
            shapes["standard"] = Periods(tuple(firsts.values()), tuple(firsts))
        for effect in effects:
            least = {"replaced": _MAKE, "cleaned": _UNDONE * worn}.get(kind, 0) * (effect == GAIN)
            for name, shape in shapes.items():
                adjusted = _ADJUSTED * off.get(effect, 0) * (name == "standard")
                typical = max(error * units.of(effect), least, adjusted)
                prior = Prior(typical, most=max(units.level(effect) / 2, 4 * adjusted))
                yield Term(f"{name} {NAMES[effect]} {sensor}", shape, effect, (sensor,), prior)
