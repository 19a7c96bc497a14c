"""Pairs a sensor's readings with its reference's, and with the other columns of its rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from streamfuse.config.instrument import Instrument
from streamfuse.config.load import validate
from streamfuse.drafting.sensors import Sensor, Trial, usual_step
from streamfuse.readings import COVARIATES, Floats, Ints, Mask, Rows

LEAST_PAIRS = 48  # of a unit, for any test
_MOST_UNITS = 20  # of a fleet; those with most readings stand for it
_MOST_WINDOWS = 20_000  # of a sensor, with its reference and again without; the rest add little
_PERIODS = 20  # at most, into which the pairs are cut
_LEAST_IN_PERIOD = 6  # pairs


@dataclass
class Pairs:
    """One unit's means in windows that its sensor read in. NaN stands for a missing mean."""

    unit: str
    window: int
    numbers: Ints  # of the windows, in order
    counts: Floats  # of the sensor's readings
    reading: Floats
    reference: Floats
    totals: dict[str, Floats] = field(default_factory=dict)  # by column, its counts and its sums

    @property
    def is_paired(self) -> Mask:
        """Which windows have both a reading and a reference."""
        return np.isfinite(self.reading + self.reference)

    def column(self, name: str) -> Floats:
        """A column's means, without its gross errors."""
        return _means(self.totals.get(name, np.zeros((2, len(self.numbers)))))


def pair(sensor: Sensor, reference: Sensor, longest: int) -> list[Pairs]:
    """For each unit. No window is longer than `longest`."""
    both = {
        u: (own, reference.series[u]) for u, own in sensor.series.items() if u in reference.series
    }
    units = sorted(both, key=lambda unit: -min(map(len, both[unit])))[:_MOST_UNITS]
    found = []
    for unit in units:
        # A slow reference may give means or single readings, so either sensor's step may suit.
        windows = sorted({min(usual_step(rows) or longest, longest) for rows in both[unit]})
        tried = [_pairs(unit, *both[unit], each, _MOST_WINDOWS // len(units)) for each in windows]
        found.append(max(tried, key=_merit))
    return found


def add_columns(trial: Trial, columns: Sequence[str], pairs: Mapping[str, list[Pairs]]) -> None:
    """Read a source again with these columns as covariates, as `replay` would read them."""
    wanted = {
        (at, each.unit): each
        for at, sensor in enumerate(trial.sensors)
        for each in pairs.get(sensor.name, ())
    }
    for start in range(0, len(columns) if wanted else 0, len(COVARIATES)):
        names = columns[start : start + len(COVARIATES)]
        instrument = validate(Instrument, trial.settings | {"covariates": names})
        for readings, _ in trial.preview.read(instrument):
            for unit, rows in readings.by_unit():
                for at in np.unique(rows["sensor"]).tolist():
                    if own := wanted.get((at, unit)):
                        good = rows.compress((rows["sensor"] == at) & ~rows["bad"])
                        for name, slot in zip(names, COVARIATES, strict=False):
                            known = good[["time", slot]][~np.isin(good[slot], trial.columns[name])]
                            totals = _totals(own.numbers, own.window, known, slot)
                            own.totals[name] = own.totals.get(name, 0) + totals


def periods(times: Ints) -> Ints:
    """Numbers the contiguous periods, from 0. Each holds about as many of the times."""
    distinct, order = np.unique(times, return_inverse=True)
    return order * min(_PERIODS, len(distinct) // _LEAST_IN_PERIOD) // len(distinct)


def standard(values: Floats) -> Floats:
    """With mean 0 and variance 1. A missing value counts as the mean, as it does in the model."""
    known = values[np.isfinite(values)]
    if not len(known) or np.ptp(known) <= 1e-6 * np.abs(known).max():  # single precision
        return np.zeros(len(values))
    scaled: Floats = np.nan_to_num((values - known.mean()) / known.std())
    return scaled


def correlation(one: Floats, other: Floats) -> float:
    """Where both are known. It is 0 if either is constant."""
    both = np.isfinite(one + other)
    return float(standard(one[both]) @ standard(other[both]) / max(1, both.sum()))


def _pairs(unit: str, ours: Rows, theirs: Rows, window: int, most: int) -> Pairs:
    numbers, chance = np.unique(ours["time"] // window), np.random.default_rng(0)
    is_shared = np.isin(numbers, theirs["time"] // window)
    kept = [chance.permutation(numbers[each])[:most] for each in (is_shared, ~is_shared)]
    numbers = np.sort(np.concatenate(kept))
    own, trusted = (_totals(numbers, window, rows, "value") for rows in (ours, theirs))
    return Pairs(unit, window, numbers, own[0], _means(own), _means(trusted))


def _merit(own: Pairs) -> tuple[int, float]:
    return min(LEAST_PAIRS, int(own.is_paired.sum())), abs(correlation(own.reading, own.reference))


def _totals(numbers: Ints, window: int, rows: Rows, name: str) -> Floats:
    """The count and the sum of a field's values in each of the numbered windows."""
    own = rows["time"] // window
    at = numbers.searchsorted(own).clip(max=len(numbers) - 1)
    keep = (numbers[at] == own) & np.isfinite(rows[name])
    return np.array([np.bincount(at[keep], w, len(numbers)) for w in (None, rows[name][keep])])


def _means(totals: Floats) -> Floats:
    """A few means far beyond all others would decide a fit by least squares, so they go."""
    values: Floats = totals[1] / np.where(totals[0], totals[0], np.nan)
    if np.isnan(values).all():
        return values
    low, high = np.nanpercentile(values, [5, 95])
    return np.where(np.abs(values - (low + high) / 2) <= 2 * (high - low), values, np.nan)
