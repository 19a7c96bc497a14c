"""The quadratic program against another solver, and warm starts against cold ones."""

import signal

import clarabel
import numpy as np
import osqp
import pytest
from scipy import sparse

from streamfuse.calibration.wear import loops, priors
from streamfuse.calibration.wear.grid import GRID, KNOTS, PAIRED, interpolation
from streamfuse.calibration.wear.monotone import Monotone
from tests.bench import Bench, Driver, decay
from tests.calibration.bins import calibration_of, refitted, setup_of, twins


def fitted(bins, previous=None, **settings):
    calibration = calibration_of(bins)
    calibration.curves = {0: previous} if previous else {}
    return refitted(calibration, setup_of("main", "backup", **settings)).curves[0]


@pytest.mark.parametrize("loss", [0.3, 1e-5], ids=["30%", "10ppm"])
@pytest.mark.parametrize("shape", ["smooth", "isotonic"])
def test_osqp_agrees_with_an_interior_point_solver(loss, shape):
    shares = np.linspace(0, 1, 150)
    wavy = -loss * (shares + 0.2 * np.sin(12 * shares))  # rises in places, so constraints bind
    target = wavy + np.random.default_rng(0).normal(0, loss / 50, 150)
    design = interpolation(shares)
    features = (
        priors.features(0) @ priors.shapes(False)[-2] if shape == "smooth" else priors.ramps(-GRID)
    )
    seen = design @ features * 50  # in units of the noise
    found = loss * features @ Monotone(loss * features, seen, rise=0).fit(target / loss * 50)

    falls = sparse.csc_matrix(np.diff(features[KNOTS], axis=0) / np.diff(GRID[KNOTS])[:, None])
    options = clarabel.DefaultSettings()
    options.verbose = False
    options.tol_gap_abs = options.tol_gap_rel = options.tol_feas = 1e-12
    weights = clarabel.DefaultSolver(
        sparse.csc_matrix(np.triu(seen.T @ seen + np.eye(seen.shape[1]))),
        -seen.T @ (target / loss * 50),
        falls,
        np.zeros(falls.shape[0]),
        [clarabel.NonnegativeConeT(falls.shape[0])],
        options,
    ).solve()
    expected = features @ np.array(weights.x)
    assert (np.abs(np.diff(expected[KNOTS])) < 1e-7).any()
    np.testing.assert_allclose(found[KNOTS] / loss, expected[KNOTS], atol=2e-4)  # 1% of the noise


@pytest.mark.parametrize("model", ["smooth_monotonic", "isotonic"])
@pytest.mark.parametrize("emptied", [False, True])
def test_a_warm_start_saves_iterations_and_gives_the_cold_answer(model, emptied):
    cold = warm = 0
    for seed in range(4):
        bins = twins(decay(0.3, 3_000), seed=seed)
        if emptied:
            bins = np.delete(bins, slice(80, 120))
        earlier = fitted(bins[:-8], model=model)
        fresh, resumed = fitted(bins, model=model), fitted(bins, earlier, model=model)
        cold, warm = cold + fresh.iterations, warm + resumed.iterations
        error = np.abs(fresh.table - resumed.table)[KNOTS].max()
        assert error < 0.15 * fresh.stds[PAIRED]
    assert warm < 0.8 * cold


def test_the_loop_reaches_the_curve_from_a_flat_start_and_sooner_from_the_last_refits(monkeypatch):
    iterates, converge = [], loops.converge

    def watched(passes, error):
        iterates.clear()
        return converge((iterates.append(each) or each for each in passes), error)

    monkeypatch.setattr(loops, "converge", watched)
    truth, flat, warm = decay(0.3, 3_000), 0, 0
    for seed in range(4):
        bins = twins(truth, seed=seed)
        curve = fitted(bins)
        assert not iterates[0][0].any()
        assert len(curve.changes) == len(iterates) > 2  # so the joint program was not called
        assert curve.changes[0] < 0.8 * abs(curve.table[PAIRED])  # one pass does not get there
        expected = truth(GRID[KNOTS] * curve.span)
        np.testing.assert_allclose(np.exp(curve.table[KNOTS]), expected, atol=3e-3)
        flat += curve.iterations
        warm += fitted(bins, fitted(bins[:-8])).iterations
        assert iterates[0][0].any()
    assert warm < 0.8 * flat


def sabotage(monkeypatch, spoil):
    solve = osqp.OSQP.solve

    def spoiled(self, **options):
        result = solve(self, **options)
        spoil(result)
        return result

    monkeypatch.setattr(osqp.OSQP, "solve", spoiled)


@pytest.mark.parametrize("factor", [np.nan, -1.0], ids=["NaN", "rising"])
def test_a_bad_solution_keeps_the_last_good_curve_and_raises_an_event(monkeypatch, factor):
    rows, driver = Bench(8_000).pair().rows, Driver()
    good = driver.push(rows[:4_000]).curve
    assert not driver.outcome.events
    sabotage(monkeypatch, lambda result: setattr(result, "x", result.x * factor))
    outcome = driver.push(rows[4_000:])
    assert set(outcome.events) == {("refit_failed", "a")}
    assert outcome.curve is good
    assert outcome.corrected()["curve"][-1] == good.version
    assert np.isfinite(outcome.fused()["mean"]).all()


def test_a_sigint_that_osqp_catches_is_passed_on_and_the_fit_starts_over(monkeypatch):
    bins, caught, statuses = twins(decay()), [], [osqp.SolverStatus.OSQP_SIGINT]
    expected = fitted(bins)
    sabotage(monkeypatch, lambda it: statuses and setattr(it.info, "status_val", statuses.pop()))
    usual = signal.signal(signal.SIGINT, lambda number, _: caught.append(number))
    try:
        found = fitted(bins)
    finally:
        signal.signal(signal.SIGINT, usual)
    assert caught == [signal.SIGINT]
    np.testing.assert_array_equal(found.table, expected.table)
