"""How the signal follows from a reading: equation (1.1).

    signal = exp(-gain) * ((reading - offset - slope * (reading - centre)) / exp(nominal) - zero)

The three effects are what the model's terms move. `gain` is the log of the sensor's sensitivity,
which wears. `zero` is in the signal's units, so its priors hold whatever the sensor's own units
are. `slope` turns the line about a usual reading, so doubt about it leaves that reading where it
is. The signal is linear in it: at 1 the reading tells nothing, and above 1 it falls as the signal
rises.

No other module has this formula. The compiled loops that correct readings repeat only its last
step, `Line.signal`, and `steepness`.
"""

from typing import NamedTuple

import numpy as np

from streamfuse.readings import Floats, Ints

GAIN, SLOPE, ZERO = EFFECTS = range(3)  # the rows of an array of effects
FLATTEST = 0.02  # a steepness nearer to 0 counts as this, so that no reading seems free of noise


class Frame(NamedTuple):
    """What a sensor's effects are measured from."""

    nominal: Floats  # the log gain that is to be expected
    offset: Floats  # as stated, or 0
    centre: Floats  # the reading about which the line is turned

    def of(self, sensors: Ints | int) -> "Frame":
        """From arrays that are by sensor."""
        return Frame._make([column[sensors] for column in self])


class Line(NamedTuple):
    """The response at one time and one reading, with all that then acts on the gain and zero."""

    log_gain: Floats
    offset: Floats  # in the sensor's units

    def signal(self, reading: Floats) -> Floats:
        """The corrected reading: equation (1.4)."""
        return (reading - self.offset) * np.exp(-self.log_gain)


def line_of(effects: Floats, frame: Frame, reading: Floats) -> Line:
    """The line that these effects give."""
    gain, slope, zero = effects
    turned = slope * (reading - frame.centre)
    return Line(frame.nominal + gain, frame.offset + np.exp(frame.nominal) * zero + turned)


def effects_of(line: Line, frame: Frame, reading: Floats, slope: Floats) -> Floats:
    """The effects with this slope that give this line."""
    zero = (line.offset - frame.offset - slope * (reading - frame.centre)) * np.exp(-frame.nominal)
    return np.array([line.log_gain - frame.nominal, slope, zero])


def derivatives(effects: Floats, frame: Frame, reading: Floats, signal: Floats) -> Floats:
    """How far the corrected value falls with each effect, at this reading of this signal."""
    inverse = np.exp(-effects[GAIN])
    return np.array([signal, (reading - frame.centre) * np.exp(-frame.nominal) * inverse, inverse])


def steepness(slope: Floats | float) -> Floats:
    """The factor by which a slope scales a change of the reading."""
    return np.asarray(np.copysign(np.maximum(np.abs(1 - slope), FLATTEST), 1 - slope))
