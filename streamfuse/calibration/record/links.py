"""Turns a block's pairs and summaries into bins of one window each."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from streamfuse.arrays import Segments, join, means_of_given, starts
from streamfuse.calibration.record.bins import new_bins
from streamfuse.calibration.record.history import Calibration
from streamfuse.calibration.setup import Setup
from streamfuse.columnar import columnar
from streamfuse.readings import Floats, Ints, Rows

_RANKS = ("reference", "main", "backup", "independent")  # from the most trusted
_BY_MEANS = 2  # the `side` of a bin that compares summaries
_MEANS = 1.5  # times the pairs' weight that summaries need, as clouds may pass for noise
_BLIND = 100.0  # the process variance over the noise's, until that is known: simultaneous pairs win


class Errors(NamedTuple):
    """What makes two sensors' values differ, beside their calibration. Each is by sensor."""

    floors: Floats  # of the noise's variance, or NaN for a sensor that has shown none yet
    slopes: Floats
    process_floors: Floats  # the same for the signal's process variance
    process_slopes: Floats
    factors: Floats  # roughly what its readings are divided by
    zeros: Floats

    def white(self, sensors: Ints, values: Floats) -> Floats:
        """The variance of single raw readings."""
        return self.floors[sensors] + self.slopes[sensors] * np.square(values)

    def process_variance(self, sensors: Ints, levels: Floats) -> Floats:
        """Of the signal that these sensors watch."""
        return self.process_floors[sensors] + self.process_slopes[sensors] * np.square(levels)

    def with_guesses(self, rows: Rows, sensors: Sequence[int]) -> "Errors":
        """With factors for these sensors that bring them to the size of the others' summaries."""
        if not sensors:
            return self
        factors, index = self.factors.copy(), rows["sensor"]
        sizes = np.abs(rows["mean"] - self.zeros[index]) / factors[index]
        known = sizes[~np.isin(index, sensors)]
        for sensor in sensors if known.any() else ():
            if (own := sizes[index == sensor]).any():
                factors[sensor] *= own.mean() / known.mean()
        return self._replace(factors=factors)

    def weigh(
        self, sensors: Ints, values: Floats, counts: Floats, gap: Floats
    ) -> tuple[Floats, Floats]:
        """The weight and the coincidence of comparisons, a row each: equation (3.2).

        `gap` is the variance that their times' mismatch would cause in a unit random walk.
        """
        factors = self.factors[sensors]
        noise = self.white(sensors, values) / np.square(factors)
        levels = np.add(*((values - self.zeros[sensors]) / factors).T) / 2
        movement = self.process_variance(sensors[:, 0], levels)
        if (unknown := np.isnan(noise)).any():
            blind, noise = unknown.all(1), np.where(unknown, noise[:, ::-1], noise)
            noise[blind], movement[blind] = 1, _BLIND
        averaged = np.add(*(noise / counts).T)
        total = averaged + movement * gap
        return np.add(*noise.T) / total, averaged / total


@columnar
def from_pairs(calls: Sequence[tuple[Rows, Sequence[Sequence[float]], int]]) -> list[Rows]:
    """A bin for each window and direction of some pairs, which must be in that order.

    A call has the pairs, the terms of `Errors` for each sensor, and the window.
    """
    parts, terms, (window, *_) = zip(*calls, strict=True)
    units, pairs = Segments.of(parts), join(*parts)
    errors = Errors._make(np.array([each for unit in terms for each in unit]).T)
    owners, columns = units.owners(), pairs["columns"]
    sensors = pairs["sensor"] + len(terms[0]) * owners[:, None]
    weight, coincidence = errors.weigh(
        sensors, columns[..., 0], pairs["readings"], pairs["interpolation_error"]
    )
    edge = pairs["end"] // window * window
    route = (sensors[:, 0] * len(terms[0]) + sensors[:, 1]) * 2 + pairs["side"]
    first = (starts(edge) | starts(route) | starts(owners)).nonzero()[0]
    bins = new_bins(pairs["sensor"][first], len(first), columns.shape[2] - 2)
    bins["weight"] = total = np.add.reduceat(weight, first)
    means = means_of_given(columns, weight[:, None, None], first)
    bins["value"], bins["exposure"] = means[..., 0], means[..., 1]
    bins["covariates"] = means[..., 2:]
    bins["coincidence"] = np.add.reduceat(weight * coincidence, first) / total
    bins["start"], bins["end"] = pairs["start"][first], np.maximum.reduceat(pairs["end"], first)
    since = np.add.reduceat(weight * (pairs["time"] - edge), first) / total
    time = np.maximum(edge[first] + since.astype(np.int64), bins["start"])
    bins["time"], bins["side"] = np.minimum(time, bins["end"]), pairs["side"][first]
    return units.among(owners[first]).split(bins)


def chosen(bins: Rows, block: Rows, setup: Setup) -> Rows:
    """Of each link's bins in a block, one direction's, or the summaries' if they tell far more."""
    count, sides = len(setup.roles), bins["side"]
    codes = bins["sensor"][:, 0].astype(np.int64) * count + bins["sensor"][:, 1]
    weights = np.bincount(3 * codes + sides, bins["weight"], 3 * count**2).reshape(-1, 3)
    best = np.full(count**2, _BY_MEANS)
    for link in setup.links:
        own = weights[code := link[0] * count + link[1]].tolist()
        own[_BY_MEANS] /= _MEANS
        if any(own):
            best[code] = max([*_directions(link, block, setup), _BY_MEANS], key=own.__getitem__)
    return bins.compress(best[codes] == sides)


def reports_means(rows: Rows, sensor: int) -> bool:
    """Whether a sensor gives one reading in window after window, as a monitor its averages.

    Unless some other sensor reads more often, it makes no difference what its readings stand for.
    """
    own = rows.compress(rows["sensor"] == sensor)
    adjacent = np.count_nonzero(np.diff(own["window"]) == 1)
    return bool(
        (own["count"] == 1).all() and rows["count"].max() > 1 and 2 * adjacent >= len(own) > 1
    )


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
    if len({setup.groups.item(each) for each in calibration.sensors}) < 2:
        return found
    sensors, groups = rows["sensor"].tolist(), setup.groups.tolist()
    ranks = [(_RANKS.index(setup.roles[sensor]), sensor) for sensor in sensors]
    paired = {link for link in setup.links if not setup.reference[link[1]]}
    linked = set(map(frozenset, calibration.bins["sensor"].tolist()))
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


def moves(rows: Rows, errors: Errors, window: int) -> tuple[Floats, Floats]:
    """The relative move from each summary to the next, and its standard deviation.

    They mean something where both are of one sensor.
    """
    sensors, time, counts = rows["sensor"], rows["time"], rows["count"]
    factors = errors.factors[sensors]
    levels = (rows["mean"] - errors.zeros[sensors]) / factors
    noise = errors.white(sensors, rows["mean"]) / factors**2 / counts
    middle = (levels[1:] + levels[:-1]) / 2
    # The means of two windows are nearer than two instants a window apart: by a third, if full.
    apart = np.maximum((time[1:] - time[:-1]) / window - (counts[1:] > 1) / 3, 0)
    variance = noise[1:] + noise[:-1] + errors.process_variance(sensors[1:], middle) * apart
    middle = np.where(np.abs(middle) > 1e-100, middle, 1e-100)
    return (levels[1:] - levels[:-1]) / middle, np.sqrt(variance) / np.abs(middle)


def from_summaries(
    rows: Rows, couples: Sequence[tuple[int, int]], errors: Errors, window: int
) -> Rows:
    """A bin for each couple of rows, which may lie in different windows."""
    both = rows.take(np.array(couples))
    bins = new_bins((0, 0), len(both), rows["covariates"].shape[1])
    for name in ("sensor", "exposure", "covariates"):
        bins[name] = both[name]
    bins["value"], bins["side"] = both["mean"], _BY_MEANS
    bins["start"], bins["end"] = both["time"].min(1), both["time"].max(1)
    bins["time"] = bins["start"] + (bins["end"] - bins["start"]) // 2
    apart = (bins["end"] - bins["start"]) / window
    # Readings that spread over one window overlap, so a shift counts for much less than a gap.
    spread = (np.ptp(both["window"], axis=1) == 0) & (both["count"] > 1).any(1)
    gap = np.where(spread, np.maximum(np.ptp(both["sampling_error"], axis=1), apart**2), apart)
    bins["weight"], bins["coincidence"] = errors.weigh(
        both["sensor"], both["mean"], both["count"], gap
    )
    return bins
