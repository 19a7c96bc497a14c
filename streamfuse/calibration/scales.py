"""Brings groups of sensors onto one scale. A group is a family, or an independent sensor.

Wherever groups report in one window, or one takes over from another, the log of their ratio is a
measurement of their scales. The sums of that least-squares problem are all that is kept, so a
sensor that left decades ago still links those that overlapped it.
"""

from collections.abc import Collection, Iterator, Mapping
from itertools import combinations
from typing import NamedTuple

import msgspec
import numpy as np

from streamfuse.arrays import starts
from streamfuse.readings import Floats, Ints

_VAGUE = 1.0  # prior precision of a log scale that nothing has measured
_SHARPEST = 1e18  # the precision of a log, as good as exact
_CLEAR = 9.0  # a mean must stand three standard errors from zero to be divided by
_CHANCE = 1.5  # the reduced chi-square up to which blocks are taken to scatter by noise alone
_STEP, _SETTLED = 8, 6  # standard errors that make a step, after so many blocks


class Level(NamedTuple):
    """One group's log mean in one window, on its own scale."""

    precision: float
    log: float
    relative_std: float  # the standard error of its curve


class Edge(msgspec.Struct):
    """The log ratio of two groups' scales, measured once a block."""

    first: int
    second: int
    blocks: int = 0
    precision: float = 0.0
    ratio: float = 0.0
    squares: float = 0.0  # of the blocks about it, times their precisions
    inherited: float = 0.0  # how far an error in the curve that sets the scale would move it
    stepped: bool = False  # in the last block

    @property
    def variance(self) -> float:
        """Includes the drift between the two: being there at any time, it does not average out."""
        return (1 + max(self.squares - _CHANCE * self.blocks, 0)) / self.precision

    def add(self, ratio: float, variance: float, inherited: float) -> float:
        """Take a block: equation (7.1). Returns the size of a step that it begins, or 0."""
        shift, before = ratio - self.ratio, self.stepped
        self.stepped = self.blocks >= _SETTLED and shift**2 > _STEP**2 * (variance + self.variance)
        share = 1 / (1 + self.precision * variance)
        self.squares += self.precision * share * shift**2
        self.ratio += share * shift
        self.inherited += share * (inherited - self.inherited)
        self.precision += 1 / variance
        self.blocks += 1
        return shift if self.stepped and not before else 0.0


class Scales(msgspec.Struct):
    """Groups are numbered by their main, or by their only sensor."""

    seen: list[int] = []  # in the order in which they first reported
    edges: list[Edge] = []
    logs: dict[int, float] = {}
    stds: dict[int, float] = {}

    def compare(
        self,
        levels: Mapping[int, Mapping[int, Level]],
        taken: int,
        increment_variance: float,
        given: Collection[int],
    ) -> list[tuple[int, int, float]]:
        """Take a block's levels, by window and group. Returns each step, with its two groups.

        The window `taken` belongs to the block before. `increment_variance` is the signal's
        over one window, relative to its square.
        """
        sums: dict[tuple[int, int], Floats] = {}
        for (one, a), (two, b), weight in _links(levels, taken, increment_variance):
            inherited = a.relative_std * (one in given) - b.relative_std * (two in given)
            terms = weight * np.array(
                [1, a.log - b.log, a.relative_std**2 + b.relative_std**2, inherited]
            )
            sums[one, two] = sums.get((one, two), 0) + terms
        edges, steps = {(edge.first, edge.second): edge for edge in self.edges}, []
        for groups, total in sums.items():
            ratio, relative_std, inherited = (total[1:] / total[0]).tolist()
            # A block measured under a doubtful curve soon gives way to those under a better one.
            edge = edges.setdefault(groups, Edge(*groups))
            if step := edge.add(ratio, 1 / float(total[0]) + relative_std, inherited):
                steps.append((*groups, float(np.expm1(step))))
        self.edges = list(edges.values())
        return steps

    def solve(self, given: Mapping[int, float]) -> None:
        """Every group's log scale and its standard error, from those `given`: equation (7.2)."""
        place = {group: index for index, group in enumerate(self.seen)}
        information, information_vectors = (
            np.zeros((len(place), len(place))),
            np.zeros((len(place), 2)),
        )
        for edge in self.edges:
            ends, signs = [place[edge.first], place[edge.second]], np.array([1, -1])
            information[np.ix_(ends, ends)] += np.outer(signs, signs) / edge.variance
            information_vectors[ends] += (
                np.outer(signs, [edge.ratio, edge.inherited]) / edge.variance
            )
        self.logs, self.stds = dict(given), dict.fromkeys(given, 0.0)
        free = [group for group in self.seen if group not in given]
        if not free:
            return
        rows, held = [place[group] for group in free], [place[group] for group in given]
        information_vectors[rows, 0] -= information[np.ix_(rows, held)] @ list(given.values())
        inner = information[np.ix_(rows, rows)]
        covariance = np.linalg.inv(inner + np.eye(len(rows)) * (_VAGUE + 1e-14 * inner.diagonal()))
        logs, inherited = (covariance @ information_vectors[rows]).T
        logs += covariance @ (
            information_vectors[rows, 0] - inner @ logs
        )  # takes back the prior's pull
        stds = np.sqrt(np.abs(covariance.diagonal()) + inherited**2)
        self.logs.update(zip(free, logs.tolist(), strict=True))
        self.stds.update(zip(free, stds.tolist(), strict=True))


def levels_of(
    windows: Ints, groups: Ints, means: Floats, variances: Floats, relative_std: Floats
) -> dict[int, dict[int, Level]]:
    """By window and group, from rows on their groups' own scales."""
    clear = np.flatnonzero(means**2 > _CLEAR * variances)
    order = clear[np.lexsort((groups[clear], windows[clear]))]
    levels: dict[int, dict[int, Level]] = {}
    if len(order):
        first = np.flatnonzero(starts(windows[order]) | starts(groups[order]))
        weights = np.minimum(means[order] ** 2 / variances[order], _SHARPEST)
        terms = np.array([np.ones(len(order)), np.log(np.abs(means[order])), relative_std[order]])
        sums = np.add.reduceat(weights * terms, first, axis=1)
        sums[1:] /= sums[0]
        for row, level in zip(order[first].tolist(), sums.T.tolist(), strict=True):
            levels.setdefault(int(windows[row]), {})[int(groups[row])] = Level(*level)
    return levels


def _links(
    levels: Mapping[int, Mapping[int, Level]], taken: int, increment_variance: float
) -> Iterator[tuple[tuple[int, Level], tuple[int, Level], float]]:
    """Pairs of levels that measure a ratio of scales, with the precision of that."""
    last = None
    for window, present in levels.items():
        total = sum(level.precision for level in present.values())
        for a, b in combinations(present.items(), 2) if window > taken else ():
            yield a, b, a[1].precision * b[1].precision / total
        if last is not None and levels[last].keys().isdisjoint(present):
            a, b = sorted(
                max(each.items(), key=lambda it: it[1]) for each in (levels[last], present)
            )
            yield (
                a,
                b,
                1
                / (1 / a[1].precision + 1 / b[1].precision + increment_variance * (window - last)),
            )
        last = window
