"""Reduces judged readings to what the models take: exposures, summaries and pairs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamfuse.arrays import Segments, join, starts
from streamfuse.calibration.record.exposure import Exposure, expose
from streamfuse.calibration.record.pairs import Pairing, pair, pair_dtype
from streamfuse.calibration.setup import Setup
from streamfuse.columnar import columnar
from streamfuse.engine.state import Recent
from streamfuse.readings import Floats, Mask, Rows
from streamfuse.windows.aligner import LATE
from streamfuse.windows.summary import Series, covariates_of, summarise


class Reduced(NamedTuple):
    """One unit's stream."""

    exposure: Floats  # at each reading
    totals: list[Exposure]  # by sensor, after the stream
    rows: Rows  # of SUMMARY
    pairs: Rows  # in the order of their last window, and of `pairings`
    pairings: list[Pairing]  # after the stream


@columnar
def reduce(calls: Sequence[tuple[Setup, Recent, Rows, Mask, bool]]) -> list[Reduced]:
    """A call has the setup, the state, whole windows, their outliers, and whether to pair them."""
    (setup, *_), recents, parts, flags, pairing = zip(*calls, strict=True)
    units, stream, outlier = Segments.of(parts), join(*parts), np.concatenate(flags)
    owners, count = units.owners(), len(setup.roles)
    keys = owners * count + stream["sensor"]
    order = keys.argsort(kind="stable")
    segments, numbers = Segments.by(keys[order])

    totals = [list(recent.exposures) for recent in recents]
    found, after = expose(
        [totals[number // count][number % count] for number in numbers],
        segments,
        stream["value"][order] if setup.settings.exposure == "sum" else None,
        stream["exposure"][order],
        # A late reading is no use to the models, but nothing says that its value is wrong.
        (outlier & (stream["position"] != LATE))[order],
    )
    for number, total in zip(numbers, after, strict=True):
        totals[number // count][number % count] = total
    exposure = np.empty(len(stream))
    exposure[order] = found

    for recent, part, own in zip(recents, parts, units.slices, strict=True):
        if recent.service.waiting:
            outlier[own] |= recent.service.superseded(part, setup.window)
    ranks = (starts(stream["time"]) | starts(owners)).cumsum()
    columns = owners, stream["sensor"], ranks, stream["time"], stream["value"], exposure
    usable = order[~outlier[order]]
    series = Series._make(c[usable] for c in (*columns, covariates_of(stream, setup.covariates)))
    rows, owners = summarise(series, setup.window, leaps=setup.rarely_compared)
    pairs, pairings = _pairs(setup, recents, series, units, wanted=any(pairing))
    return list(
        map(
            Reduced, units.split(exposure), totals, units.among(owners).split(rows), pairs, pairings
        )
    )


def _pairs(
    setup: Setup, recents: Sequence[Recent], series: Series, units: Segments, *, wanted: bool
) -> tuple[list[Rows], list[list[Pairing]]]:
    pairings = [list(recent.pairings) for recent in recents]
    tables, owners = [np.empty(0, pair_dtype(setup.covariates))], [np.empty(0, np.int64)]
    linked = {sensor for link in setup.links for sensor in link} if wanted else set()
    by_sensor = {sensor: series.of_sensor(sensor) for sensor in linked}
    for index, each in enumerate(pairings[0] if wanted else ()):
        own, other = by_sensor[each.link[each.side]], by_sensor[each.link[1 - each.side]]
        if len(own.time) or len(other.time):
            table, whose, after = pair([unit[index] for unit in pairings], own, other, setup.window)
            tables.append(table)
            owners.append(whose)
            for unit, pairing in zip(pairings, after, strict=True):
                unit[index] = pairing
    pairs, whose = join(*tables), np.concatenate(owners)
    order = np.lexsort((pairs["end"] // setup.window, whose))
    return units.among(whose).split(pairs.take(order)), pairings
