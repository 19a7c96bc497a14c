"""The names of the model's random processes, and the variance that wander adds to a value.

Each process moves a sensor's log gain or its zero. Wander forgets itself within hours or days, and
is only allowed for. A walk in time and a trend with exposure last, and are corrected.
"""

from functools import cache
from typing import Literal, NamedTuple

import numpy as np

from streamfuse.calibration.history import Variances
from streamfuse.calibration.setup import Setup
from streamfuse.readings import Floats, Ints, Rows

Kind = Literal["wander", "walk", "line", "bend"]
LASTING: tuple[Kind, ...] = ("walk", "line", "bend")
SHARED = -1  # the owner of a term that all but the references have in common

MEMORIES = (1, 5, 25, 125, 625)  # of wander, in windows; sums of these fill in between


class Term(NamedTuple):
    """One process."""

    kind: Kind
    on_zero: bool
    owner: int
    memory: int = 0  # of wander, in windows

    @property
    def name(self) -> str:
        """Its key in `Variances.terms`, as in "wander gain 2 25"."""
        return f"{self.kind} {'zero' if self.on_zero else 'gain'} {self.owner} {self.memory}"


@cache
def _wander_names(owner: int, on_zero: bool, memories: tuple[int, ...]) -> list[str]:
    return [Term("wander", on_zero, owner, memory).name for memory in memories]


def wander_terms(
    variances: Variances, owner: int, memories: tuple[int, ...] = MEMORIES
) -> list[float]:
    """The variance of a window's mean at a level of 0, and its growth with the level's square."""
    if not variances.moving:
        return [0.0, 0.0]
    return [
        sum(variances.terms.get(name, 0.0) for name in _wander_names(owner, on_zero, memories))
        for on_zero in (True, False)
    ]


def wander(
    variances: Variances, owners: Ints, levels: Floats, memories: tuple[int, ...] = MEMORIES
) -> Floats:
    """The variance of a window's mean that wander causes, in the units of `levels`: (5.6)."""
    if not variances.moving:
        return np.zeros(np.shape(levels))
    everyone = [*range(int(owners.max(initial=0)) + 1), SHARED]
    absolute, relative = np.array([wander_terms(variances, each, memories) for each in everyone]).T
    return np.asarray(absolute[owners] + relative[owners] * np.square(levels))


def wander_in(
    bins: Rows, variances: Variances, setup: Setup, memories: tuple[int, ...] = MEMORIES
) -> Floats:
    """By side, that variance for a bin's raw values, the shared wander's included."""
    if not variances.moving:
        return np.zeros((len(bins), 2))
    levels, factors = bins["value"] - bins["zero"], np.exp(bins["gain"].astype(float))
    shared = wander(variances, np.full(levels.shape, SHARED), levels / factors, memories)
    own = wander(variances, bins["sensor"], levels, memories)
    return np.asarray(own + shared * factors**2 * ~setup.reference[bins["sensor"]])


def memory_shares(bins: Rows, variances: Variances, setup: Setup) -> list[float]:
    """The share of each of MEMORIES in the wander, as it is in these bins."""
    if not variances.moving:
        return []
    parts = [
        float((wander_in(bins, variances, setup, (m,)) * np.exp(-2.0 * bins["gain"])).sum())
        for m in MEMORIES
    ]
    return [part / sum(parts) for part in parts] if any(parts) else []


def averaging(length: Floats | float, memory: float) -> Floats:
    """The variance of the wander's mean over so many windows, over that of one window's."""
    spans = np.array([np.ones_like(length), length]) / memory
    single, found = (spans + np.expm1(-spans)) / spans**2
    return np.asarray(found / single)
