"""Chooses which of a block's pairs and summaries are compared."""

from collections.abc import Iterator

import numpy as np

from streamfuse.arrays import starts
from streamfuse.calibration.record.bins import by_link
from streamfuse.calibration.record.history import Calibration
from streamfuse.calibration.record.weighing import BY_MEANS
from streamfuse.calibration.setup import Setup
from streamfuse.readings import LARGEST_SINGLE, Floats, Rows

_RANKS = ("reference", "main", "backup", "independent")  # from the most trusted
_MEANS = 1.5  # times the pairs' weight that summaries need, as clouds may pass for noise


def chosen(bins: Rows, block: Rows, setup: Setup) -> Rows:
    """Of each link's bins in a block, one direction's, or the summaries' if they tell far more."""
    count, sides = len(setup.roles), bins["side"]
    codes = bins["sensor"][:, 0].astype(np.int64) * count + bins["sensor"][:, 1]
    weights = np.bincount(3 * codes + sides, bins["weight"], 3 * count**2).reshape(-1, 3)
    best = np.full(count**2, BY_MEANS)
    for link in setup.links:
        own = weights[code := link[0] * count + link[1]].tolist()
        own[BY_MEANS] /= _MEANS
        if any(own):
            best[code] = max([*_directions(link, block, setup), BY_MEANS], key=own.__getitem__)
    return bins.compress(best[codes] == sides)


def rates(rows: Rows, bins: Rows, window: int) -> Floats:
    """At each bin, the change of its first sensor's summaries in one window."""
    found = np.zeros(len(bins))
    for sensor in set(bins["sensor"][:, 0].tolist()):
        own, which = rows.compress(rows["sensor"] == sensor), bins["sensor"][:, 0] == sensor
        if len(own) > 1:
            times = (own["time"] - own["time"][0]) / window
            at = (bins["time"][which] - own["time"][0]) / window
            ends = np.clip([at - 1, at + 1], 0, times[-1])
            before, after = np.interp(ends, times, own["mean"])
            found[which] = (after - before) / np.maximum(ends[1] - ends[0], 1)
    return found.clip(-LARGEST_SINGLE, LARGEST_SINGLE)


def mark_means(rows: Rows, setup: Setup) -> None:
    """Where a reference's readings each stand for a whole window, make its summaries say so."""
    for sensor in setup.references:
        if _reports_means(rows, sensor):
            own = rows["sensor"] == sensor
            rows["sampling_error"][own], rows["phase"][own] = 0, 0.5
            rows["time"][own] = (2 * rows["window"][own] + 1) * setup.window // 2


def _reports_means(rows: Rows, sensor: int) -> bool:
    """Whether a sensor gives one reading in window after window, as a monitor its averages.

    Unless some other sensor reads more often, it makes no difference what its readings stand for.
    """
    if len(own := rows.compress(rows["sensor"] == sensor)) < 2:
        return False
    adjacent = np.count_nonzero(np.diff(own["window"]) == 1)
    return bool(2 * adjacent >= len(own) and (own["count"] == 1).all() and rows["count"].max() > 1)


def _directions(link: tuple[int, int], block: Rows, setup: Setup) -> list[int]:
    """The sides whose runs may be paired in this block.

    A reference's sparse readings are taken as they are, not interpolated. Its means over whole
    windows are compared with the other's.
    """
    if not setup.reference[link[1]]:
        return [0, 1]
    first, reference = (block.compress(block["sensor"] == sensor) for sensor in link)
    if (reference["sampling_error"] == 0).any():
        return []
    return [1] if reference["count"].sum() < first["count"].sum() else [0, 1]


def couples(rows: Rows, old: int, setup: Setup, calibration: Calibration) -> list[tuple[int, int]]:
    """The summaries to compare, after the first `old`. The more trusted one comes second.

    Links that are paired reading by reading are left out, except those with a reference.
    """
    # Several notes may lie between the same two summaries, which are still one comparison.
    found = list(dict.fromkeys(_across_boundaries(rows, old, setup, calibration)))
    sensors, groups = rows["sensor"].tolist(), setup.groups.tolist()
    if len({groups[sensor] for sensor in sensors[max(old - 1, 0) :]}) < 2:
        return found
    ranks = [(_RANKS.index(setup.roles[sensor]), sensor) for sensor in sensors]
    paired = {link for link in setup.links if not setup.reference[link[1]]}
    linked = set(map(frozenset, by_link(calibration.bins)))
    edges, last = np.flatnonzero(starts(rows["window"])).tolist(), dict[int, int]()
    for start, stop in zip(edges, [*edges[1:], len(rows)], strict=True):
        leaders: dict[int, int] = {}
        for row in sorted(range(start, stop), key=ranks.__getitem__):
            leaders.setdefault(groups[sensors[row]], row)
        hub, *others = leaders.values()
        if start >= old:
            for row in others:  # every group is compared with the most trusted one there
                link = sensors[row], sensors[hub]
                if not (link in paired or link[::-1] in paired or setup.reference[link[0]]):
                    found.append((row, hub))
            if last and last.keys().isdisjoint(leaders):  # one takes over from another
                second, first = sorted((hub, next(iter(last.values()))), key=ranks.__getitem__)
                link = sensors[first], sensors[second]
                if frozenset(link) not in linked or not {link, link[::-1]} & {*setup.links}:
                    found += [(first, second)] * (not setup.reference[link[0]])
        last = leaders
    return found


def _across_boundaries(
    rows: Rows, old: int, setup: Setup, calibration: Calibration
) -> Iterator[tuple[int, int]]:
    """A sensor against itself before a note, which the signal's continuity allows."""
    for each in calibration.boundaries:
        if each.kind != "step" and not setup.reference[each.sensor]:
            own = np.flatnonzero(rows["sensor"] == each.sensor)
            place = int(rows["time"][own].searchsorted(each.time))
            if 0 < place < len(own) and own[place] >= old:
                yield int(own[place]), int(own[place - 1])
