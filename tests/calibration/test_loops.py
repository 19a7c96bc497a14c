"""The two loops against Algorithms 1 and 2 of the paper, transcribed line by line."""

from itertools import islice

import numpy as np
import pytest

from streamfuse.calibration.wear import loops, priors
from streamfuse.calibration.wear.grid import GRID, KNOTS, interpolation
from streamfuse.calibration.wear.monotone import Monotone
from streamfuse.calibration.wear.solve import Problem, solve
from streamfuse.config.instrument import Degradation

E_A = np.linspace(0.01, 1, 100)
E_B = E_A / 3
AT_A, AT_B, PRECISION = interpolation(E_A), interpolation(E_B), np.full(100, 1e5)
_RANDOM = np.random.default_rng(0)
A, B = (
    (10 + np.sin(9 * E_A)) * (0.7 + 0.3 * np.exp(-2 * e)) + _RANDOM.normal(0, 0.02, 100)
    for e in (E_A, E_B)
)
RATIO = np.log(A / B)
FEATURES = 0.3 * priors.features(0) @ priors.shapes(False)[1]
_SEEN = (AT_A - AT_B) @ FEATURES * PRECISION[:, None] ** 0.5
_COVARIANCE = np.linalg.inv(_SEEN.T @ _SEEN + np.eye(_SEEN.shape[1]))
FREE = FEATURES @ _COVARIANCE @ _SEEN.T @ (RATIO * PRECISION**0.5)
_WHITE = PRECISION[0] ** 0.5
SEEN_A, SEEN_B, OBSERVED = _WHITE * AT_A @ FEATURES, _WHITE * AT_B @ FEATURES, _WHITE * RATIO
FLAT = np.zeros(FEATURES.shape[1])
PROBLEM = Problem(
    lambda curves: (_WHITE * AT_A @ curves, _WHITE * AT_B @ curves),
    OBSERVED,
    0,
    FEATURES,
    FREE,
    1e-3,
)


def log_fit():
    return Monotone(FEATURES, SEEN_A, rise=0).fit


def fit_curve_to(r):
    table = FEATURES @ log_fit()(_WHITE * np.log(r))
    return lambda e: np.exp(np.interp(e, GRID, table))


def algorithm_1(a, b, passes):
    a_c, b_c = a, b
    for _ in range(passes):
        r = a / b_c
        f = fit_curve_to(r)
        a_c = a / f(E_A)
        b_c = b / f(E_B)
    d_c = f
    return a_c, b_c, d_c


def algorithm_2(a, b, passes):
    raw = a  # the paper writes `a` for both this and the corrected signal
    for _ in range(passes):
        r = a / b
        f = fit_curve_to(r)
        a = a / f(E_A)
        b = b / f(E_B)
    a_c, b_c = a, b
    r_c = raw / b_c
    d_c = fit_curve_to(r_c)
    return a_c, b_c, d_c


def tables(step):
    return (FEATURES @ weights for _, weights in loops.repeated(step, FLAT))


def one():
    return tables(loops.correct_one(log_fit(), SEEN_B, OBSERVED))


def both():
    return tables(loops.correct_both(log_fit(), SEEN_A, SEEN_B, OBSERVED))


@pytest.mark.parametrize("loop, algorithm", [(one, algorithm_1), (both, algorithm_2)])
def test_each_iterate_is_the_papers(loop, algorithm):
    for passes, table in enumerate(islice(loop(), 6), 1):
        a_c, b_c, _ = algorithm(A, B, passes)
        np.testing.assert_allclose(A / np.exp(AT_A @ table), a_c, rtol=1e-6)
        np.testing.assert_allclose(B / np.exp(AT_B @ table), b_c, rtol=1e-6)


def test_the_loops_share_their_first_pass_and_then_differ():
    gaps = [np.abs(x - y)[KNOTS].max() for x, y in islice(zip(one(), both(), strict=True), 8)]
    assert gaps[0] == 0
    assert gaps[-1] > 1e-4  # a hundred times the tolerance of the test above


def solved(method):
    return solve(PROBLEM, Degradation(method=method), np.zeros(len(GRID)), None)


def test_correct_both_ends_with_the_papers_last_fit():
    found = solved("correct_both")
    d_c = algorithm_2(A, B, len(found.changes))[2]
    np.testing.assert_allclose(np.exp(found.table[KNOTS]), d_c(GRID[KNOTS]), rtol=1e-6)


def test_with_the_backups_term_correct_one_reaches_the_joint_fit():
    """Equations (6.7) and (6.9)."""
    found = solve(PROBLEM, Degradation(), np.zeros(len(GRID)), None)
    joint = FEATURES @ Monotone(FEATURES, SEEN_A - SEEN_B, rise=0).fit(OBSERVED)
    assert len(found.changes) > 3
    np.testing.assert_allclose(found.table[KNOTS], joint[KNOTS], atol=0.1 * PROBLEM.std)
    np.testing.assert_allclose(joint[KNOTS], FREE[KNOTS], atol=1e-6)


@pytest.mark.parametrize("thinning", [2, 10])
@pytest.mark.parametrize("method", ["correct_one", "correct_both"])
def test_the_number_of_passes_grows_with_the_logarithm_of_the_precision(method, thinning):
    shares = np.linspace(0, 1, 200)
    features = priors.features(0)[:, :1]
    a, b = (1e7 * interpolation(each) @ features for each in (shares, shares / thinning))
    truth, counts = np.array([-0.25]), []
    for tolerance in (1e-3, 1e-5, 1e-7):
        fit, sides = Monotone(features, a, rise=0).fit, [a, b][method == "correct_one" :]
        passes = loops.repeated(getattr(loops, method)(fit, *sides, (a - b) @ truth), 0 * truth)
        limit = loops.converge(passes, lambda change, most=tolerance: abs(change.item()) / most)
        assert abs(limit.curve - truth) < 2 * tolerance
        counts.append(len(limit.changes))
    # Each pass divides the error by the ratio of the exposures.
    np.testing.assert_allclose(np.diff(counts), np.log(100) / np.log(thinning), atol=1)
