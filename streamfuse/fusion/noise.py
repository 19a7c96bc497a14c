"""Each sensor's white noise, and how far the signal moves within a window."""

import math

import msgspec
import numpy as np

from streamfuse.fusion.variance import Levels, LevelVariance, Octave, winsorize
from streamfuse.readings import Floats, Ints, Rows

_DIRECT = 20  # degrees of freedom within windows, from which they are trusted for the noise
_FEW = 10  # degrees of freedom, at which the noise may well be twice what they show
_GUESS = 0.01  # of the level: the noise of a sensor that has shown none yet, beside others
UNKNOWN_NOISE = 0.2  # the same where no sensor has shown any: wide, since nothing is known
_PRIOR_NOISE, _PRIOR_FREEDOM = 0.05, 0.5  # of the increments' variance; and the prior's weight
_FINEST = 1e-20  # variance over the squared level: below it, only rounding is left
_SMALLEST = 1e-100  # keeps products of precisions finite when every reading is zero


def least_variance(level: float) -> float:
    """Below this, a variance at that level is rounding."""
    return max(_FINEST * level**2, _SMALLEST)


class Noise(msgspec.Struct, frozen=True):
    """What is known of the variance of one sensor's raw readings."""

    between: LevelVariance  # from how its window means sit against the smoothed signal
    within: LevelVariance = LevelVariance()  # from successive readings

    @property
    def direct(self) -> bool:
        """Whether successive readings have told enough."""
        return self.within.freedom >= _DIRECT

    @property
    def white(self) -> LevelVariance:
        """The variance of one reading."""
        return self.within if self.within.freedom >= _DIRECT else self.between

    @classmethod
    def guessed(cls, rows: Rows, others: float | None, lent: float | None = None) -> "Noise":
        """From a sensor's first summaries, which mistakes some of the signal for noise.

        With too few, it has the `lent` standard deviation, or else it is as quiet as the quietest
        of the `others`, relative to its level.
        """
        level, inner = float(np.abs(rows["mean"]).max()), int(rows["count"].sum()) - len(rows)
        guess = min(others or _GUESS**2, _GUESS**2) * level**2
        if lent:
            guess = lent**2
        elif others is None:
            guess = (UNKNOWN_NOISE * level) ** 2
        if inner >= 3:
            guess = float(rows["scatter"].sum()) / inner * (1 + _FEW / inner)
        elif len(rows) >= 3:
            guess = float(np.mean(np.diff(rows["mean"], 2) ** 2)) / 6  # 1 + 4 + 1 variances
        first = Octave(max(guess, least_variance(level)), 1, level**2)
        return cls(LevelVariance().updated({Levels.of(np.array([level]))[0].number: first}))

    def with_readings(self, rows: Rows) -> "Noise":
        """With an epoch's successive readings: equation (10.3). `rows` must all be `telling`."""
        epoch, white = {}, self.white
        for number, own, power in Levels.of(rows["mean"]):
            counts, squares = rows["count"][own], rows["noise_squares"][own]
            freedom, expected = (
                sum(counts.tolist()) - 3.0 * len(own),
                white.floor + white.slope * power,
            )
            squares = np.sign(squares) * counts * winsorize(np.abs(squares) / counts, expected)
            error = float(squares @ squares) + (2 * least_variance(power**0.5) * freedom) ** 2
            epoch[number] = Octave(math.fsum(squares.tolist()), freedom, power, error)
        return Noise(self.between, self.within.updated(epoch))

    def with_residuals(
        self, levels: list[Levels], squares: Floats, freedom: Floats, increments: Floats
    ) -> "Noise":
        """With an epoch's residuals against the smoothed signal: equation (10.4).

        By row, `increments` is the noise that would move its mean as much as the signal moves in
        a window. Residuals cannot show a noise far below that, so there the prior decides.
        """
        epoch = {}
        share = _PRIOR_FREEDOM / (sum(len(each.rows) for each in levels) + self.between.freedom)
        squares, freedom = squares + share * _PRIOR_NOISE * increments, freedom + share
        for number, own, power in levels:
            total, count = math.fsum(squares[own].tolist()), math.fsum(freedom[own].tolist())
            epoch[number] = Octave(
                max(total, least_variance(power**0.5) * (count + 1)), count, power
            )
        return Noise(self.between.updated(epoch), self.within)


def telling(rows: Rows) -> Ints:
    """Where summaries show noise. Equal readings show a clamp or a coarse last digit instead."""
    least = least_variance(float(np.abs(rows["mean"]).max()))
    return np.flatnonzero((rows["count"] > 3) & (rows["scatter"] > least * rows["count"]))


def movement(rows: Rows, means: Floats, white: Floats, amplification: Floats) -> dict[int, Octave]:
    """What the scatter within windows shows of the signal, beyond the noise: equation (10.6).

    `means` are the corrected ones, and `white` is each row's raw noise variance.
    """
    epoch = {}
    for number, own, power in Levels.of(means):
        counts, gain, noise = rows["count"][own], amplification[own], white[own]
        scatter = counts * winsorize(rows["scatter"][own] / counts, float(noise.sum()) / len(own))
        moved = float(gain @ (scatter - (counts - 1) * noise))
        error = 2 * float(np.square(gain * noise) @ counts) ** 0.5
        spans = float((counts + 1).sum()) / 6  # a unit random walk's expected scatter
        epoch[number] = Octave(max(moved - 2 * error, 0), spans, power)
    return epoch
