"""Equations (1.2) and (3.1) to (3.5), against loops."""

from itertools import pairwise

import numpy as np
import pytest

from streamfuse.calibration import bins
from streamfuse.calibration.exposure import Exposure
from streamfuse.calibration.family import Pairer
from streamfuse.calibration.pairs import Pairing
from streamfuse.windows.summary import Series

WINDOW = 100


def series(seed, count):
    random = np.random.default_rng(seed)
    time = np.sort(random.choice(30 * WINDOW, count, replace=False))
    return Series(time, random.normal(10, 1, count), np.arange(count) + 1.0)


def between(own, start, stop):
    return Series(*(column[(start <= own.time) & (own.time < stop)] for column in own))


def slow_pairs(own, other):
    for start, stop in pairwise([other.time[0] - 1, *other.time]):
        run = between(own, start + 1, stop + 1)
        if len(run.time):
            middle = run.time.mean()
            yield {
                "window": stop // WINDOW,
                "count": len(run.time),
                "interpolation_error": (middle - start) * (stop - middle) / (stop - start) / WINDOW,
                "own": run.value.mean(),
                "other": np.interp(middle, other.time, other.value),
                "own_exposure": run.exposure.mean(),
                "other_exposure": np.interp(middle, other.time, other.exposure),
            }


@pytest.mark.parametrize("counts", [(900, 60), (60, 900), (400, 400)])
@pytest.mark.parametrize("batch", [1, 7, 30])
def test_pairs_equal_a_loop_over_the_runs_in_any_batches(counts, batch):
    own, other, pairing = series(0, counts[0]), series(1, counts[1]), Pairing()
    spans = [(start, start + batch * WINDOW) for start in range(0, 30 * WINDOW, batch * WINDOW)]
    found = np.concatenate(
        [pairing.pairs(between(own, *span), between(other, *span), WINDOW) for span in spans]
    )
    for pair, expected in zip(found, slow_pairs(own, other), strict=True):
        assert {name: pair[name] for name in expected} == pytest.approx(expected)


def test_a_block_keeps_the_heavier_direction_as_one_weighted_bin_a_window():
    main, backup, pairer = series(0, 900), series(1, 60), Pairer()
    noises, process = (0.04, 0.01), 0.3
    pairer.add(pairer.pair(main, backup, WINDOW), noises, process)
    directions = []
    for own, other, (mine, theirs) in ((main, backup, noises), (backup, main, noises[::-1])):
        pairs = list(slow_pairs(own, other))
        for pair in pairs:
            variance = mine / pair["count"] + theirs + process * pair["interpolation_error"]
            pair["weight"] = sum(noises) / variance
            pair["main"] = pair["own" if own is main else "other"]
        directions.append(pairs)
    pairs = max(directions, key=lambda each: sum(pair["weight"] for pair in each))
    windows = sorted({pair["window"] for pair in pairs})
    for found, window in zip(pairer.take(), windows, strict=True):
        weights, mains = zip(
            *((p["weight"], p["main"]) for p in pairs if p["window"] == window), strict=True
        )
        assert found["weight"] == pytest.approx(sum(weights))
        assert found["main"] == pytest.approx(np.average(mains, weights=weights))


def test_thinning_keeps_every_weighted_sum_and_the_low_exposures_finest():
    random, table = np.random.default_rng(0), np.zeros(5_000, bins.BIN)
    for name in ("weight", "main", "partner"):
        table[name] = random.uniform(1, 2, len(table))
    table["main_exposure"] = np.arange(len(table))
    table["partner_exposure"] = table["main_exposure"] / 5
    thinned = bins.thinned(table, 100)
    assert 60 < len(thinned) <= 100
    assert thinned["weight"].sum() == pytest.approx(table["weight"].sum())
    for name in ("main", "partner", "main_exposure", "partner_exposure"):
        assert thinned["weight"] @ thinned[name] == pytest.approx(table["weight"] @ table[name])
    widths = np.diff(thinned["main_exposure"])
    assert 0 < widths[:10].mean() < widths[-10:].mean() / 10


def test_a_ratio_scatters_as_its_precision_says():
    random, table = np.random.default_rng(0), np.zeros(20_000, bins.BIN)
    table["weight"] = 4
    for name, noise in (("main", 0.2), ("partner", 0.1)):
        table[name] = random.normal(-10, noise, (len(table), 4)).mean(1)
    ratio, precision = bins.log_ratios(table, 0.2**2 + 0.1**2)
    assert np.mean(precision * ratio**2) == pytest.approx(1, rel=0.03)


def test_only_bins_far_off_their_neighbours_lose_precision():
    ratio = -np.arange(40) / 100 + np.random.default_rng(0).normal(0, 0.01, 40)
    ratio[20] += 0.5
    precision = np.full(40, 1e4)
    padded = np.pad(ratio, 3, "edge")
    z = np.array([abs(ratio[k] - np.median(padded[k : k + 7])) * 100 for k in range(40)])
    limit = 5 * max(1, 1.5 * np.median(z))
    expected = [1e4 * (limit / each) ** 4 if each > limit else 1e4 for each in z]
    np.testing.assert_allclose(bins.robust_precision(ratio, precision), expected)
    assert np.flatnonzero(np.array(expected) < 1e4).tolist() == [20]


def test_exposure_sums_good_values_above_zero_and_goes_on_from_a_stated_one():
    values, stated = np.array([2.0, -1, 3, 99, 4, 5]), np.array([*[np.nan] * 4, 50, np.nan])
    found = Exposure(10).expose(values, stated, values > 90, by_value=True)
    assert found.tolist() == [12, 12, 15, 18, 50, 55]
