"""Brings groups of sensors onto one scale. A group is a family, or an independent sensor.

Wherever groups report in one window, or one takes over from another, the log of their ratio is a
measurement of their scales. The sums of that least-squares problem are all that is kept, so a
sensor that left decades ago still links those that overlapped it.
"""

from collections.abc import Mapping

import msgspec
import numpy as np

from streamfuse.arrays import starts
from streamfuse.readings import Floats, Ints

_VAGUE = 1.0  # prior precision of a log scale that nothing has measured
_SHARPEST = 1e18  # the precision of a log, as good as exact
_CLEAR = 9.0  # a mean must stand three standard errors from zero to be divided by


class Edge(msgspec.Struct, array_like=True):
    """The evidence on the log ratio of two groups' scales."""

    first: int
    second: int
    precision: float = 0.0
    pull: float = 0.0  # the log ratios, times their precisions
    doubt: float = 0.0  # likewise, the share of them that an error in the anchor's curve would be


class Scales(msgspec.Struct):
    """Groups are numbered by their main, or by their only sensor."""

    seen: list[int] = []  # in the order in which they first reported
    edges: list[Edge] = []
    logs: dict[int, float] = {}
    stds: dict[int, float] = {}

    def compare(
        self,
        windows: Ints,
        groups: Ints,
        means: Floats,
        variances: Floats,
        doubt: Floats,
        drift: float,
    ) -> None:
        """Take rows on their groups' own scales. Those of the first window have been taken before.

        `drift` is relative to the squared signal; `doubt` is 0 outside the anchor's family.
        """
        clear = np.flatnonzero(means**2 > _CLEAR * variances)
        order = clear[np.lexsort((groups[clear], windows[clear]))]
        if not len(order):
            return
        first = np.flatnonzero(starts(windows[order]) | starts(groups[order]))
        weights = np.minimum(means**2 / variances, _SHARPEST)[order]
        precision = np.add.reduceat(weights, first)
        logs, doubts = (
            np.add.reduceat(weights * column[order], first) / precision
            for column in (np.log(np.maximum(np.abs(means), 1e-300)), doubt)
        )
        nodes: dict[int, dict[int, tuple[float, float, float]]] = {}
        for window, group, *rest in zip(
            *(column.tolist() for column in (windows[order][first], groups[order][first])),
            *(column.tolist() for column in (precision, logs, doubts)),
            strict=True,
        ):
            nodes.setdefault(window, {})[group] = (rest[0], rest[1], rest[2])

        edges = {(edge.first, edge.second): edge for edge in self.edges}
        last = None
        for window, node in nodes.items():
            total = sum(entry[0] for entry in node.values())
            links = [
                (one, two, node[one], node[two], node[one][0] * node[two][0] / total)
                for one in node
                for two in node
                if one < two and window > windows[0]
            ]
            if last is not None and nodes[last].keys().isdisjoint(node):
                (one, a), (two, b) = sorted(
                    max(each.items(), key=lambda item: item[1]) for each in (nodes[last], node)
                )
                links.append((one, two, a, b, 1 / (1 / a[0] + 1 / b[0] + drift * (window - last))))
            for one, two, a, b, weight in links:
                edge = edges.setdefault((one, two), Edge(one, two))
                edge.precision += weight
                edge.pull += weight * (a[1] - b[1])
                edge.doubt += weight * (a[2] - b[2])
            last = window
        self.edges = list(edges.values())

    def solve(self, anchors: Mapping[int, float]) -> None:
        """Find every group's log scale and its standard error, given those of some groups."""
        place = {group: index for index, group in enumerate(self.seen)}
        information, pulls = np.zeros((len(place), len(place))), np.zeros((len(place), 2))
        for edge in self.edges:
            ends, signs = [place[edge.first], place[edge.second]], np.array([1, -1])
            information[np.ix_(ends, ends)] += edge.precision * np.outer(signs, signs)
            pulls[ends] += np.outer(signs, [edge.pull, edge.doubt])
        self.logs, self.stds = dict(anchors), dict.fromkeys(anchors, 0.0)
        free = [group for group in self.seen if group not in anchors]
        if not free:
            return
        rows, held = [place[group] for group in free], [place[group] for group in anchors]
        pulls[rows, 0] -= information[np.ix_(rows, held)] @ list(anchors.values())
        inner = information[np.ix_(rows, rows)]
        covariance = np.linalg.inv(inner + np.eye(len(rows)) * (_VAGUE + 1e-14 * inner.diagonal()))
        logs, inherited = (covariance @ pulls[rows]).T
        stds = np.sqrt(np.abs(covariance.diagonal()) + inherited**2)
        self.logs.update(zip(free, logs.tolist(), strict=True))
        self.stds.update(zip(free, stds.tolist(), strict=True))
