"""Flags gross outliers and stuck readings.

A reading that agrees with its sensor's past passes at once. One that does not is a suspect. It
passes if another sensor went there too. Otherwise it waits for the readings after it: if they stay
where it went, the signal has changed. A verdict depends on the readings around it alone, not on
when it is reached.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import msgspec
import numpy as np

from streamfuse.arrays import MAD, Segments, join, starts
from streamfuse.columnar import columnar
from streamfuse.readings import Floats, Ints, Mask, Rows
from streamfuse.windows.spikes import NEIGHBOURS, SAMPLE, THRESHOLD, are_spikes, at_level
from streamfuse.windows.trailing import Trailing, trailing_medians

Mode = Literal["auto", "contradicted", "off"]

_CONTEXT = NEIGHBOURS + SAMPLE
_FIRST = 16  # a sensor's first readings have too little past to pass on
_WAIT_WINDOWS, _WAIT_READINGS = 8, 32  # a suspect waits until both have gone by
_SEEN, _MOVED = 1 / 3, 3  # a witness shows this share of a spike, and this many of its own scatter
_PROOF = 20  # spikes that another sensor saw too, after which the signal counts as spiky
_EXPOSURES = 7  # stated exposures in the running median, which withstands three wild ones
_STUCK = 24  # equal readings in a row, which a sensor that varies never gives by chance
_ARRIVAL = 4  # times the largest recent step: a signal comes to rest no faster than that
_VARYING, _NEARLY_ALL = 32, 0.9  # readings before them, and the share of those that must differ
_NONE = np.empty(0)


class RecentValues(msgspec.Struct, frozen=True):
    """One sensor's latest values."""

    values: Floats = msgspec.field(default_factory=lambda: _NONE)
    exposures: Floats = msgspec.field(default_factory=lambda: _NONE)  # as stated
    stuck: bool = False


class Flags(NamedTuple):
    """Verdicts on the whole windows of a stream in which every verdict is in."""

    outlier: Mask
    recent_values: list[RecentValues]  # after those windows
    onsets: list[tuple[int, int]]  # the time and the sensor, where one has stuck
    witnessed: list[tuple[int, int]]  # under `auto`: a spike's time, and 1 if another saw it or -1


class Spikes(msgspec.Struct):
    """Whether spikes, where there was a witness, have mostly been real."""

    lead: int = 0  # of those that were over those that were not, since it was last 0

    def prove_real(self, witnessed: list[tuple[int, int]]) -> int | None:
        """The time of the spike that completes the proof, if one of these does."""
        for time, seen in witnessed if self.lead < _PROOF else ():
            self.lead = max(self.lead + seen, 0)
            if self.lead == _PROOF:
                return time
        return None


class _Deviations(NamedTuple):
    """Each reading of the stream against its own sensor's past."""

    level: Floats
    residual: Floats
    scatter: Floats


@columnar
def find_outliers(
    calls: Sequence[tuple[Rows, list[RecentValues], Sequence[Mode], int, bool]],
) -> list[Flags]:
    """A call has a stream, the values before it, the modes, the window, and whether it is final."""
    parts, by_unit, (modes, *_), (window, *_), final = zip(*calls, strict=True)
    units, stream, count = Segments.of(parts), join(*parts), len(modes)
    owners, pasts = units.owners(), [past for own in by_unit for past in own]
    series, good = owners * count + stream["sensor"], ~stream["bad"]
    values = Trailing(stream["value"], series, good, [past.values for past in pasts], _CONTEXT)
    given = good & ~np.isnan(stream["exposure"])
    stated = Trailing(stream["exposure"], series, given, [p.exposures for p in pasts], _FIRST)

    # Windows are renumbered, so that one order serves all units and no wait spans two of them.
    windows = stream["time"] // window
    steps = np.minimum(windows - np.concatenate((windows[:1], windows[:-1])), _WAIT_WINDOWS + 1)
    steps[units.firsts] = _WAIT_WINDOWS + 1
    windows, ends = steps.cumsum(), units.firsts + units.counts
    spikes, undecided = _judge(stream, windows, values, modes, units.spread(ends))
    for index in undecided:
        if not final[unit := owners[index]]:
            ends[unit] = min(ends[unit], windows.searchsorted(windows[index]))
    decided = np.arange(len(stream)) < units.spread(ends)

    outlier, stuck = ~good, _stuck_readings(values, pasts)
    outlier[values.rows[stuck]] = outlier[stated.rows[_wild_exposures(stated)]] = True
    found = [
        Flags(outlier[own.start : end], list(before), [], [])
        for own, end, before in zip(units.slices, ends.tolist(), by_unit, strict=True)
    ]
    for index, witness in spikes:
        outlier[index] |= witness <= 0
        if witness and decided[index] and modes[stream["sensor"][index]] == "auto":
            found[owners[index]].witnessed.append((int(stream["time"][index]), witness))
    was_stuck = np.concatenate((stuck[:1], stuck[:-1]))
    was_stuck[values.segments.firsts] = [pasts[number].stuck for number in values.numbers]
    for index in values.rows[stuck & ~was_stuck & decided[values.rows]].tolist():
        found[owners[index]].onsets.append(stream[["time", "sensor"]].item(index))
    exposures = {number: latest for number, latest, _ in stated.latest(decided)}
    for number, latest, last in values.latest(decided):
        after = RecentValues(
            latest, exposures.get(number, pasts[number].exposures), stuck.item(last)
        )
        found[number // count].recent_values[number % count] = after
    return found


def _judge(
    stream: Rows, windows: Ints, values: Trailing, modes: Sequence[Mode], ends: Ints
) -> tuple[list[tuple[int, int]], list[int]]:
    """The spikes, each with what `_witness` says; and the suspects that later readings may decide.

    `ends` has, for each reading, where its unit's stream ends.
    """
    deviations, at = _Deviations(*np.empty((3, len(stream)))), values.places
    level = trailing_medians(values.padded, NEIGHBOURS)
    sizes, real = values.padded.copy(), np.isfinite(values.padded)
    np.abs(np.subtract(sizes, level, out=sizes, where=real), out=sizes, where=real)
    residual, scatter = values.padded[at] - level[at], MAD * trailing_medians(sizes, SAMPLE)[at]
    for column, own in zip(deviations, (level[at], residual, scatter), strict=True):
        column[values.rows] = own
    suspect = (np.abs(residual) > THRESHOLD * scatter) | (values.earlier < _FIRST)
    suspect &= np.array([mode != "off" for mode in modes])[stream["sensor"][values.rows]]
    if not len(suspects := suspect.nonzero()[0]):
        return [], []

    rows, at = values.rows[suspects], at[suspects, None]
    horizon = windows.searchsorted(windows[rows] + _WAIT_WINDOWS, "right")
    horizon = np.minimum(np.maximum(horizon, rows + _WAIT_READINGS), ends[rows])
    later = values.following(suspects, horizon)[:, None]
    padded, ahead = np.where(real, values.padded, np.nan), np.arange(1, NEIGHBOURS + 1)
    after = np.where(ahead <= later, padded.take(at + ahead, mode="clip"), np.nan)
    sample = padded[at + np.arange(-SAMPLE, 0)]
    usual = at_level(scatter[suspects], sample, after) * (values.earlier[suspects] >= _FIRST)
    spiky = are_spikes(stream["value"][rows], sample[:, -NEIGHBOURS:], after, usual)
    waiting = (later[:, 0] < NEIGHBOURS) & (horizon == ends[rows])

    spikes, undecided, doubtful = [], [], spiky | waiting
    columns = rows, stream["sensor"][rows], spiky, waiting
    for index, sensor, is_spike, waits in sorted(
        zip(*(c[doubtful].tolist() for c in columns), strict=True)
    ):
        lenient = modes[sensor] == "contradicted"
        witness = _witness(index, stream, windows, deviations) if is_spike or lenient else 0
        if not lenient or witness < 0:
            spikes += [(index, witness)] * is_spike
            undecided += [index] * waits
    return spikes, undecided


def _witness(index: int, stream: Rows, windows: Ints, deviations: _Deviations) -> int:
    """1 if another sensor saw what this reading did, -1 if one read then and did not, else 0."""
    first, last = windows.searchsorted([windows[index], windows[index] + 1]).tolist()
    first, last = max(first, index - _WAIT_READINGS), min(last, index + _WAIT_READINGS)
    near, reading = stream[first:last], stream[index]
    own, apart = near["sensor"] == reading["sensor"], np.abs(near["time"] - reading["time"])
    if not (others := ~own & ~near["bad"]).any():
        return 0
    stride = apart[own & (apart > 0)].min(initial=apart.max() * 2 + 1)
    level, residual, scatter = (float(column[index]) for column in deviations)
    close = others & ((apart < stride) | (apart == apart[others].min()))
    calm = np.abs(deviations.residual[first:last]) <= _MOVED * deviations.scatter[first:last]
    for other in (first + np.flatnonzero(close)).tolist():
        # Two spikes with a calm reading of either sensor between them are two faults.
        start, end = sorted((reading["time"], stream["time"][other]))
        between = calm & ~near["bad"] & (start <= near["time"]) & (near["time"] <= end)
        between &= own | (near["sensor"] == stream["sensor"][other])
        between[[index - first, other - first]] = False
        if between.any():
            continue
        its_level, its_residual, its_scatter = (float(column[other]) for column in deviations)
        # The two may share a unit, a zero or only their noise, so each way of scaling is tried.
        scales = 1, abs(level / (its_level or 1)), scatter / (its_scatter or 1)
        moved = its_residual * residual > 0 and abs(its_residual) > _MOVED * its_scatter
        if moved and max(scales) * abs(its_residual) > _SEEN * abs(residual):
            return 1
        # A sensor that reads seldom has no recent level, but may have arrived at the same value.
        if abs(stream["value"][other] - reading["value"]) < _SEEN * abs(residual):
            return 1
    return -int(2 * apart[others].min() <= stride)


def _wild_exposures(stated: Trailing) -> Mask:
    """Stated exposures that are over twice, or under half, those just before them."""
    exposures = stated.padded[stated.places]
    usual = trailing_medians(stated.padded, _EXPOSURES)[stated.places]
    wild = ((exposures > 2 * usual) | (exposures < usual / 2)) & (usual > 0)
    return np.asarray(wild & (stated.earlier >= _FIRST))


def _stuck_readings(values: Trailing, pasts: Sequence[RecentValues]) -> Mask:
    stuck, at = np.zeros(len(values.rows), bool), values.places
    changes = starts(values.padded).cumsum()
    for owner in set(values.owners[changes[at] == changes[at + 1 - _STUCK]].tolist()):
        own, past = values.segments.slices[owner], pasts[values.numbers[owner]]
        whole = np.concatenate((past.values, values.padded[at[own]]))
        stuck[own] = _stuck(whole, past.stuck)[len(past.values) :]
    return stuck


def _stuck(values: Floats, was_stuck: bool) -> Mask:
    """Readings deep in a run of equal values, from a sensor that used to vary."""
    stuck = np.zeros(len(values), bool)
    edges = np.concatenate(([0], np.flatnonzero(np.diff(values)) + 1, [len(values)]))
    for run in np.flatnonzero(np.diff(edges) >= _STUCK).tolist():
        start, stop = edges[run : run + 2].tolist()
        if start <= _VARYING:  # what came before has left the context: its verdict stands
            faulty = was_stuck and stop >= _CONTEXT
        else:
            steps = np.abs(np.diff(values[start - _VARYING - 1 : start + 1]))
            # A signal may also come to rest at the end of a range, as light does at dusk.
            value, others = values[start], values[start - _VARYING : start]
            limit = not value or (value.is_integer() and not others.min() < value < others.max())
            resting = limit and steps[-1] <= _ARRIVAL * steps[:-1].max()
            faulty = np.count_nonzero(steps) > _NEARLY_ALL * _VARYING and not resting
        stuck[start + _STUCK - 1 : stop] = faulty
    return stuck
