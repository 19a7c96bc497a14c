"""Both engines against a dense, exact Gaussian process."""

import gc
from importlib import import_module

import numpy as np
import pytest

from streamfuse.fusion import kalman
from streamfuse.fusion.estimates import SmoothingTask, estimate
from streamfuse.fusion.fuser import Fuser
from streamfuse.fusion.hyperparameters import Hyperparameters
from streamfuse.fusion.lattice import Lattice
from streamfuse.fusion.observations import Observations
from streamfuse.fusion.timescales import CoarseWindow
from streamfuse.fusion.variance import Variance

LENGTH = 40.0  # windows


@pytest.fixture(params=["svgp", "kalman"])
def smooth(request):
    return import_module(f"streamfuse.fusion.{request.param}").smooth


def sample(count, seed=0):
    random = np.random.default_rng(seed)
    windows = np.cumsum(random.choice([1, 1, 1, 2, 9, 70], count))
    return windows, 0.8 * np.sin(windows / 50), 10 ** random.uniform(-6, 0, count)


def exact(windows, values, noise, at):
    def kernel(x, y):
        return np.exp(-np.abs(x[:, None] - y) / LENGTH)

    gain = np.linalg.solve(kernel(windows, windows) + np.diag(noise), kernel(windows, at)).T
    return gain @ values, kernel(at, at) - gain @ kernel(windows, at)


def lattice_of(windows, values, noise):
    return Lattice(np.diff(windows) / LENGTH, values, 1 / noise, 0.0, 1.0)


def test_lattices_of_any_size_get_the_exact_posterior(smooth):
    data = [sample(count, count) for count in (1, 2, 3, 17, 24, 24)]
    for each, found in zip(data, smooth([lattice_of(*each) for each in data]), strict=True):
        mean, covariance = exact(*each, each[0])
        np.testing.assert_allclose(found.means, mean, atol=1e-9)
        np.testing.assert_allclose(found.variances, covariance.diagonal(), rtol=1e-7)
        np.testing.assert_allclose(found.covariances, covariance.diagonal(1), atol=1e-11)


def test_a_lattice_that_is_not_finite_spoils_no_other():
    good, bad = lattice_of(*sample(9)), lattice_of(*sample(5))
    bad.values[2] = np.nan
    for found in kalman.smooth([good, bad, good])[::2]:
        np.testing.assert_array_equal(found.means, kalman.smooth([good])[0].means)


def test_folding_the_ends_loses_nothing(smooth):
    lattice = lattice_of(*sample(24))
    whole, part = smooth([lattice, lattice.fold(6, 13)])
    np.testing.assert_allclose(part.means, whole.means[6:14], atol=1e-10)
    np.testing.assert_allclose(part.variances, whole.variances[6:14], rtol=1e-9)


def test_gaps_and_coarser_views_are_exact(smooth):
    windows, *_ = data = sample(20)
    zeros = np.zeros(20)
    task = SmoothingTask(
        lattice_of(*data), windows, np.ones(20, int), zeros, zeros, zeros, zeros[1:], False
    )
    fine = estimate(task, smooth([task.data])[0], max_gap=100)
    mean, covariance = exact(*data, np.arange(windows[0], windows[-1] + 1))
    np.testing.assert_allclose(fine.means, mean, atol=1e-9)
    np.testing.assert_allclose(fine.variances, covariance.diagonal(), rtol=1e-7)

    coarse = CoarseWindow().add(fine, 12, final=True)
    average = (fine.windows // 12 == coarse.windows[:, None]).astype(float)
    average /= average.sum(1, keepdims=True)
    np.testing.assert_allclose(coarse.means, average @ mean, atol=1e-9)
    np.testing.assert_allclose(
        coarse.variances, (average @ covariance @ average.T).diagonal(), rtol=1e-7
    )


def test_sliding_carries_the_whole_past_across_blocks_and_gaps(smooth):
    windows, values, noise = sample(112)
    fuser = Fuser()
    learnt = Hyperparameters(variance=1.0, increment_variance=Variance(2 / LENGTH, 1))
    for start in range(0, 96, 16):
        seen, ones = slice(start, start + 32), np.ones(32)
        observations = Observations(
            windows[seen],
            values[seen],
            noise[seen],
            0 * ones,
            ones,
            0 * ones,
            0 * ones,
            None,
            None,
            None,
        )
        task = fuser.finalise(observations, learnt, 16, 1)
        found = estimate(task, smooth([task.data])[0], max_gap=100)
        past = slice(0, start + 32)
        mean, covariance = exact(windows[past], values[past], noise[past], found.windows)
        assert found.windows[-1] == windows[start + 15]
        np.testing.assert_allclose(found.means, mean, atol=1e-9)
        np.testing.assert_allclose(found.variances, covariance.diagonal(), rtol=1e-7)


def test_the_svgp_frees_its_matrices_at_once():
    svgp, torch = import_module("streamfuse.fusion.svgp"), import_module("torch")
    gc.collect()
    svgp.smooth([Lattice(np.ones(23), np.zeros(24), np.ones(24), 0.0, 1.0)])
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        gc.collect()
        sizes = [each.numel() for each in gc.garbage if isinstance(each, torch.Tensor)]
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
    assert max(sizes, default=0) <= 24
