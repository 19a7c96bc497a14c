"""The claims of Kolar, Sikonja and Treven (arXiv 2009.03091)."""

import numpy as np
import pytest

from tests.bench import Bench, decay, instrument, rms

METHODS = ["correct_one", "correct_both"]
MODELS = ["smooth_monotonic", "isotonic", "exp", "exp_lin"]


@pytest.mark.parametrize("method", METHODS)
def test_without_noise_the_signal_and_the_curve_are_recovered(method):
    bench = Bench(10_000).sensor(1, decay(), 0).sensor(np.arange(10_000) % 2, decay(), 0)
    outcome = bench.run(instrument(degradation={"method": method}), hindsight=True)
    np.testing.assert_allclose(outcome.corrected("a")["value"], bench.signal, rtol=2e-5)
    np.testing.assert_allclose(outcome.corrected("b")["value"], bench.signal[1::2], rtol=2e-5)
    curve = outcome.curve
    np.testing.assert_allclose(curve.sensitivity, decay()(curve.exposure), rtol=2e-5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("model", MODELS)
def test_with_noise_every_curve_recovers_an_exponential_loss_and_flattens_the_ratio(method, model):
    bench = Bench().pair()
    config = instrument(degradation={"method": method, "model": model})
    outcome = bench.run(config, hindsight=True)
    # A ratio of two exponential curves is not one, and CorrectBoth cannot take back an overshoot.
    limit = 0.005 if (method, model[:3]) == ("correct_both", "exp") else 0.0013
    assert bench.curve_error(outcome) < (0.003 if model == "isotonic" else limit)
    assert len(outcome.curve.changes) > 1  # it was the loop that got there
    assert (np.diff(outcome.curve.sensitivity) <= 0).all()
    a, b = outcome.corrected("a"), outcome.corrected("b")
    ratio = np.interp(b["time"], a["time"], a["value"]) / b["value"]
    assert all(abs(part.mean() - 1) < 1.5 * limit for part in np.array_split(ratio, 8))
    assert bench.fused_error(bench.run(config)) < 0.03 + 10 * limit


def test_exp_lin_follows_a_linear_tail_that_exp_cannot():
    bench = Bench().pair(lambda exposure: decay(0.1, 1_500)(exposure) - 1e-5 * exposure)
    plain, linear = (
        bench.curve_error(bench.run(instrument(degradation={"model": model}), hindsight=True))
        for model in ("exp", "exp_lin")
    )
    assert linear < min(0.003, plain / 3)


@pytest.mark.parametrize("model", MODELS[:2])
@pytest.mark.parametrize(
    "curve, fits",
    [(decay(), True), (lambda e: 1 - 2e-5 * e, True), (lambda e: 1 - (e / 40_000) ** 2, False)],
    ids=["decay", "line", "concave"],
)
def test_the_convex_option_gives_a_convex_curve(model, curve, fits):
    bench = Bench().pair(curve)
    outcome = bench.run(instrument(degradation={"model": model, "convex": True}), hindsight=True)
    slopes = np.diff(outcome.curve.sensitivity) / np.diff(outcome.curve.exposure)
    assert np.diff(slopes).min() > -1e-12
    assert (bench.curve_error(outcome) < 0.003) == fits


def test_exposure_can_be_the_sum_of_the_values():
    bench = Bench(step=0.002)
    bench.signal *= 1 + 0.6 * np.sin(bench.tick / 2_500)
    for duty in (0.9, 0.2):
        bench.sensor(duty)
        values = bench.parts[-1]["value"]
        total = 0.0
        for index, value in enumerate(values):
            bench.factors[-1][index] = decay(0.3, 80_000)(total)
            values[index] = value * bench.factors[-1][index]
            total += values[index]
    summed = bench.run(instrument(degradation={"exposure": "sum"}), hindsight=True)
    assert summed.corrected("b")["exposure"][-1] == pytest.approx(total)
    assert bench.curve_error(summed) < min(0.001, bench.curve_error(bench.run(hindsight=True)) / 3)


def test_a_readings_own_exposure_wins():
    bench = Bench().pair()
    for index, rows in enumerate(bench.parts):
        rows["exposure"] = np.arange(1, len(rows) + 1)
        kept = slice(None, None, 3 if index == 0 else 1)
        bench.parts[index], bench.factors[index] = rows[kept], bench.factors[index][kept]
    assert bench.curve_error(bench.run(hindsight=True)) < 0.0017


@pytest.mark.parametrize("engine", ["svgp", "kalman"])
def test_more_inducing_points_show_more_detail(engine):
    bench = Bench(12_000).pair()
    outcome = bench.run(instrument(fusion={"engine": engine, "timescales": ["100m", "1000m"]}))
    errors = []
    for timescale in (60_000, 6_000, 600):
        fused = outcome.fused(timescale)
        times = bench.parts[0]["time"][0] // 600_000_000 * 600_000_000 + 60_000_000 * bench.tick
        errors.append(
            rms(fused["mean"][fused["time"].searchsorted(times, "right") - 1] - bench.signal)
        )
    assert errors[0] > 2 * errors[1] > 3 * errors[2]
