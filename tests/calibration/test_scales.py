"""Equations (7.1) and (7.2), against weighted least squares."""

import numpy as np
import pytest

from streamfuse.calibration.scales import Edge, Scales


def test_an_edge_keeps_the_weighted_mean_and_scatter_of_its_blocks():
    random, edge = np.random.default_rng(0), Edge(0, 1)
    ratios, variances = random.normal(0.1, 0.03, 50), random.uniform(1e-4, 4e-4, 50)
    for ratio, variance in zip(ratios, variances, strict=True):
        edge.add(ratio, variance, 0)
    mean = np.average(ratios, weights=1 / variances)
    excess = np.sum((ratios - mean) ** 2 / variances) - 1.5 * 50
    assert excess > 0
    assert (edge.ratio, edge.variance) == pytest.approx(
        (mean, (1 + excess) / np.sum(1 / variances))
    )


def test_scales_solve_the_least_squares_problem_of_all_edges():
    random, ends = np.random.default_rng(0), [(0, 1), (1, 2), (0, 2), (2, 3)]
    ratios, stds = random.normal(0, 0.1, 4), random.uniform(1e-3, 3e-3, 4)
    edges = [
        Edge(*pair, blocks=1, precision=std**-2, ratio=ratio)
        for pair, ratio, std in zip(ends, ratios, stds, strict=True)
    ]
    scales = Scales(seen=[0, 1, 2, 3], edges=edges)
    scales.solve({0: 0.5})
    design = np.array([np.eye(4)[one] - np.eye(4)[two] for one, two in ends]) / stds[:, None]
    logs = np.linalg.lstsq(design[:, 1:], ratios / stds - 0.5 * design[:, 0])[0]
    errors = np.sqrt(np.linalg.inv(design[:, 1:].T @ design[:, 1:]).diagonal())
    assert list(scales.logs.values()) == pytest.approx([0.5, *logs], abs=1e-9)
    assert list(scales.stds.values()) == pytest.approx([0, *errors], rel=1e-4)
