"""Equations (2.1) to (2.4), against loops and against what they are meant to estimate."""

import numpy as np
import pytest

from streamfuse.windows.summary import summarise
from tests.bench import judged, together

WINDOW = 1_000


def series(random, count, **whose):
    time = np.sort(random.choice(20 * WINDOW, count, replace=False)) - 7 * WINDOW
    values = random.normal(10, 1, count)
    return judged(time, values, covariates=random.normal(size=(count, 1)), **whose)


def test_summaries_equal_a_loop_over_each_window():
    random = np.random.default_rng(0)
    sensors = {n: series(random, count, sensor=n) for n, count in [(1, 200), (3, 25), (4, 90)]}
    spoilt = series(random, 30, sensor=3)
    spoilt.outlier[:] = True
    rows = summarise(together(*sensors.values(), spoilt), WINDOW, leaps=True)
    keys = sorted({(t // WINDOW, sensor) for sensor, own in sensors.items() for t in own.time})
    assert list(zip(rows["window"], rows["sensor"], strict=True)) == keys
    for row in rows:
        own = sensors[row["sensor"]]
        inside = own.time // WINDOW == row["window"]
        y, steps = own.value[inside], np.diff(own.value[inside])
        assert row["count"] == len(y)
        assert row["mean"] == pytest.approx(y.mean())
        assert row["exposure"] == pytest.approx(own.exposure[inside].mean())
        assert row["covariates"][0] == pytest.approx(own.covariates[inside].mean(), abs=1e-6)
        assert row["scatter"] == pytest.approx(len(y) * y.var())
        products = [steps[k] * (steps[k + 2] - steps[k + 1]) for k in range(len(y) - 3)]
        assert row["noise_squares"] == pytest.approx(sum(products))
        if len(y) < 8:
            assert not row["leap"].any()
            continue
        moves = 2 * steps / (y[1:] + y[:-1])
        others = np.delete(moves, top := np.abs(moves - moves.mean()).argmax())
        scatter = (np.pi / 2) ** 0.5 * np.abs(others - others.mean()).sum() / (len(y) - 3)
        phase = own.time[inside][top : top + 2].mean() / WINDOW % 1
        assert row["leap"] == pytest.approx([moves[top] - others.mean(), scatter, phase], rel=1e-5)


@pytest.mark.parametrize("times", [[0], [500], [10, 20, 30], [125, 375, 625, 875], [3, 700, 999]])
def test_the_sampling_error_is_that_of_a_random_walk(times):
    instants = np.concatenate((times, np.arange(WINDOW) + 0.5)) / WINDOW
    weights = np.concatenate((np.full(len(times), 1 / len(times)), np.full(WINDOW, -1 / WINDOW)))
    expected = weights @ np.minimum.outer(instants, instants) @ weights
    (row,) = summarise(judged(np.array(times), np.ones(len(times))), WINDOW)
    assert row["sampling_error"] == pytest.approx(expected, rel=1e-4)


def test_the_noise_is_told_from_a_trend_and_a_random_walk():
    random, time = np.random.default_rng(0), np.arange(400_000) * 50
    signal = 0.3 * np.arange(len(time)) + np.cumsum(random.normal(0, 0.5, len(time)))
    rows = summarise(judged(time, signal + random.normal(0, 0.4, len(time))), WINDOW)
    assert rows["noise_squares"].sum() / (rows["count"] - 3).sum() == pytest.approx(0.16, rel=0.03)
