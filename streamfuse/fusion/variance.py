"""Variances that are learnt epoch by epoch: constant ones, and ones that grow with the level."""

import math
from typing import NamedTuple

import msgspec
import numpy as np

from streamfuse.compiled import Int, Longs, Vector, local
from streamfuse.fusion.lattice import JUMP
from streamfuse.readings import Floats, Ints

_FADE = 0.8  # the weight that earlier epochs keep at each new one
_KEPT = 100  # degrees of freedom, below which they fade more slowly: a rare sensor has no more
_USUAL = 0.8  # the quantile that shows whether large squares are common
_OCTAVES = 12  # of the level that are told apart; lower levels count as the lowest
_ZERO = -(2**15)  # the octave of a level of 0
_KNEES = 2.0 ** -np.arange(-1, _OCTAVES, 0.5)  # levels, over the highest, where growth may set in
_GROWS = 40  # the drop in deviance that shows growth; these squares scatter more than chi-square
_FORGOTTEN = 1e-4  # of all the degrees of freedom: an octave with fewer is dropped


class Variance(msgspec.Struct, frozen=True):
    """An estimate as a sum of squares and its degrees of freedom."""

    squares: float = 0.0
    freedom: float = 0.0

    @property
    def value(self) -> float:
        """The estimate."""
        return self.squares / self.freedom

    def updated(self, squares: float, freedom: float) -> "Variance":
        """With one more epoch: equation (10.1)."""
        return Variance(_FADE * self.squares + squares, _FADE * self.freedom + max(freedom, 1e-6))

    def rescaled(self, factor: float) -> "Variance":
        """For values that are multiplied by this."""
        return Variance(self.squares * factor**2, self.freedom)


class Octave(msgspec.Struct, frozen=True):
    """The squares that were seen at levels within a factor of two."""

    squares: float
    freedom: float
    power: float  # the mean squared level
    error: float = 0.0  # the variance of `squares`, where its terms may be negative

    @property
    def shown(self) -> float:
        """`squares`, unless that is lost in its error: then it counts as that error."""
        squares = max(self.squares, 0)
        return squares + self.error / max(squares + math.sqrt(self.error), 1e-300)


class LevelVariance(msgspec.Struct, frozen=True):
    """`floor + slope * level**2`, fitted to squares that are summed by octave of the level."""

    floor: float = 0.0
    slope: float = 0.0
    octaves: dict[int, Octave] = {}

    @property
    def freedom(self) -> float:
        """How much it rests on."""
        total = 0.0
        for octave in self.octaves.values():
            total += octave.freedom
        return total

    @property
    def typical(self) -> float:
        """Its mean over the levels that were seen."""
        return self.floor + self.slope * self._power if self.slope else self.floor

    @property
    def relative(self) -> float:
        """That mean over the mean squared level."""
        return self.typical / (self._power or 1)

    @property
    def _power(self) -> float:
        return sum(each.power * each.freedom for each in self.octaves.values()) / (
            self.freedom or 1
        )

    def updated(self, epoch: dict[int, Octave]) -> "LevelVariance":
        """With one more epoch: equations (10.1) and (10.2)."""
        lowest = max(self.octaves.keys() | epoch.keys()) - _OCTAVES
        sums: dict[int, list[float]] = {}
        fade = 1 - (1 - _FADE) * min(self.freedom / _KEPT, 1)
        for weight, octaves in ((fade, self.octaves), (1.0, epoch)):
            for number, each in octaves.items():
                terms = sums.setdefault(max(number, lowest), [0.0] * 4)
                terms[0] += weight * each.squares
                terms[1] += weight * each.freedom
                terms[2] += weight * (each.power * each.freedom)
                terms[3] += weight * (weight * each.error)
        least = _FORGOTTEN * sum([terms[1] for terms in sums.values()])
        octaves = {
            number: Octave(squares, freedom, power / freedom, error)
            for number, (squares, freedom, power, error) in sorted(sums.items())
            if freedom >= least
        }
        found = LevelVariance(octaves=octaves)
        floor, slope = sum([each.shown for each in octaves.values()]) / found.freedom, 0.0
        if len(octaves) > 1 and floor > 0:
            squares, freedom, power = np.array(
                [(each.shown, each.freedom, each.power) for each in octaves.values()]
            ).T
            knees = _KNEES**2 * power.max()
            shapes = 1 + power / knees[:, None]
            floors = (squares / shapes).sum(1) / freedom.sum()
            deviances = np.log(floors[:, None] * shapes / floor) @ freedom
            best = deviances.argmin()
            if deviances[best] < -_GROWS:
                floor, slope = float(floors[best]), float(floors[best] / knees[best])
        return LevelVariance(floor, slope, octaves)

    def rescaled(self, factor: float) -> "LevelVariance":
        """For levels that are `factor` times as large."""
        shift, square = round(np.log2(factor)), factor**2
        octaves = {
            number + shift: Octave(
                octave.squares * square,
                octave.freedom,
                octave.power * square,
                octave.error * square**2,
            )
            for number, octave in self.octaves.items()
        }
        return LevelVariance(self.floor * square, self.slope, octaves)


class Levels(NamedTuple):
    """Rows whose levels are within a factor of two."""

    number: int  # of their octave
    rows: Ints
    power: float  # the mean squared level

    @classmethod
    def of(cls, levels: Floats, rows: Ints | None = None) -> list["Levels"]:
        """Some rows, by default all, by their octave."""
        rows = np.arange(len(levels)) if rows is None else rows
        own: Vector = levels
        places: Longs = rows
        numbers = [math.frexp(own[row])[1] if own[row] else _ZERO for row in places]
        lowest: Int = max(numbers) - _OCTAVES
        members: dict[int, list[int]] = {}
        for index in range(len(places)):
            members.setdefault(max(numbers[index], lowest), []).append(int(places[index]))
        return [cls(number, np.array(some), _power(own, some)) for number, some in members.items()]


@local
def _power(levels: Vector, rows: list[int]) -> float:
    total: float = 0.0
    for index in range(len(rows)):
        row: Int = rows[index]
        total += levels[row] ** 2
    return float(total / len(rows))


def winsorize(squares: Floats, expected: float) -> Floats:
    """Capped, so that a few wild ones cannot outweigh the rest; but not if many are large."""
    ranked, place = squares.copy(), int(_USUAL * len(squares)) - 1
    ranked.sort()
    usual = ranked.item(place) if place > 0 else 0
    return np.minimum(squares, JUMP * max(expected, usual / 2))
