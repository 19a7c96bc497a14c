"""How a reading follows from the signal: equation (1.1). No other module has this formula.

    reading = pivot.reading + exp(slope) * (exp(gain) * signal + zero - pivot.signal)

The three effects are what the model's terms move. `gain` is the sensor's sensitivity, which wears.
`zero` is in the signal's units, so its priors hold whatever the sensor's own units are. `slope`
turns the line about a usual reading. Doubt about it therefore leaves that reading where it is.

Within one fit, a change of the slope scales only the zero's mean, `pivot.zero`. The zero's changes
about that mean stay as they are in the sensor's own units, at `pivot.slope`. Otherwise the fit
could make any drift of the zero look smaller by raising the slope.
"""

from typing import NamedTuple

import numpy as np

from streamfuse.readings import Floats, Ints

GAIN, SLOPE, ZERO = EFFECTS = range(3)  # the rows of an array of effects


class Pivot(NamedTuple):
    """The point about which a sensor's line is turned."""

    reading: Floats  # a usual one
    signal: Floats  # that it would stand for if the sensor had no zero
    slope: Floats  # as last fitted, and
    zero: Floats  # the mean of the zero then

    def of(self, sensors: Ints | int) -> "Pivot":
        """From arrays that are by sensor."""
        return Pivot._make([column[sensors] for column in self])


class Line(NamedTuple):
    """The response as it is published: `reading = exp(log_gain) * signal + offset`."""

    log_gain: Floats
    offset: Floats

    def reading(self, signal: Floats) -> Floats:
        """What the sensor reads, without its noise."""
        return np.exp(self.log_gain) * signal + self.offset

    def signal(self, reading: Floats) -> Floats:
        """The corrected reading: equation (1.4)."""
        return (reading - self.offset) * np.exp(-self.log_gain)

    def turned(self, factor: float, signal: float) -> "Line":
        """With `factor` times the gain, and the same reading of this signal."""
        moved = np.exp(self.log_gain) * signal * (1 - factor)
        return Line(self.log_gain + np.log(factor), self.offset + moved)


def line_of(effects: Floats, pivot: Pivot) -> Line:
    """The line that these effects give."""
    gain, slope, zero = effects
    turned = (np.exp(slope) - np.exp(pivot.slope)) * (pivot.zero - pivot.signal)
    return Line(gain + slope, pivot.reading + np.exp(pivot.slope) * (zero - pivot.signal) + turned)


def effects_of(line: Line, pivot: Pivot) -> Floats:
    """The effects that give this line at the pivot's slope."""
    zero = (line.offset - pivot.reading) * np.exp(-pivot.slope) + pivot.signal
    return np.array([line.log_gain - pivot.slope, pivot.slope, zero])


def line_derivatives(effects: Floats, pivot: Pivot) -> Floats:
    """Of the line's log gain and of its offset, each by the three effects."""
    turned, one = np.exp(effects[SLOPE]) * (pivot.zero - pivot.signal), np.ones_like(effects[SLOPE])
    return np.array([[one, one, 0 * one], [0 * one, turned, np.exp(pivot.slope) * one]])


def signal_derivatives(effects: Floats, pivot: Pivot, signal: Floats) -> Floats:
    """For each effect, the change of the signal that would move the reading as much."""
    inverse = np.exp(-effects[GAIN])
    return np.array([signal, signal + (pivot.zero - pivot.signal) * inverse, inverse])


def step(change: Floats) -> Floats:
    """The step to take where a linearised fit asks for this change of the effects.

    The reading is linear in the gain and the slope themselves, not in their logs, so the step is
    exact in those. It is shortened as a whole where it would take away over half of either.
    """
    change = change / max(-2 * change[:ZERO].min(initial=0), 1)
    return np.vstack((np.log1p(change[:ZERO]), change[ZERO]))
