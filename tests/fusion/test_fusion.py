"""Fusion through the engine, against known truth."""

import numpy as np
import pytest

from streamfuse.readings import Readings
from streamfuse.results import Results
from tests.bench import (
    PAIR,
    START,
    TICK,
    Bench,
    Driver,
    Outcome,
    assert_same,
    decay,
    independents,
    instrument,
    merged,
    rows_of,
    run,
)


@pytest.fixture(params=["svgp", "kalman"])
def fusion(request):
    return {"engine": request.param}


def test_both_engines_give_the_same_estimates():
    bench = Bench(6_000).pair()
    assert_same(bench.run(instrument(fusion={"engine": "svgp"})), bench.run(), rtol=1e-8)


@pytest.mark.parametrize("window", ["10m", "1m"], ids=["dense", "one reading a window"])
def test_each_sensors_noise_is_learnt_and_published(fusion, window):
    noises = {"a": 0.02, "b": 0.3, "c": 0.06}
    bench = Bench(3_000)
    for noise in noises.values():
        bench.sensor(noise=noise)
    outcome = bench.run(instrument(independents(*noises), window, fusion))
    assert outcome.curve.noise == pytest.approx(noises, rel=0.15)


@pytest.mark.parametrize("step", [1e-4, 0.01, 0.1])
def test_the_kernel_is_learnt_so_intervals_are_honest_at_every_timescale(fusion, step):
    bench = Bench(30_000, step=step)
    bench.signal += 100
    outcome = bench.sensor(0.8, noise=0.2).run(
        instrument(independents("a"), fusion=fusion | {"timescales": ["1h"]})
    )
    assert 0.92 < bench.coverage(outcome) < 0.995
    assert 0.92 < bench.coverage(outcome, width=60) < 0.995
    assert bench.fused_error(outcome) < (0.02 if step < 0.001 else 0.1)


def test_the_noise_that_correction_amplifies_widens_the_interval(fusion):
    fused = (
        Bench(step=0.03)
        .pair(decay(0.6, 3_000), 0.2, duty=0.1)
        .run(instrument(fusion=fusion))
        .fused()
    )
    own = np.sqrt(fused["std"] ** 2 - fused["correction_std"] ** 2)
    assert np.median(own[-200:]) > 1.4 * np.median(own[:100])


def test_gaps_are_bridged_with_wider_intervals(fusion):
    bench = Bench(8_000)
    bench.sensor(on=(bench.tick < 4_000) | (bench.tick >= 5_000))
    outcome = bench.run(instrument(independents("a"), fusion=fusion))
    fused = outcome.fused()
    assert (fused["count"] == 0).sum() == 100
    assert fused["std"][450] == pytest.approx(0.01 * np.sqrt(1_000 / 4), rel=0.25)
    assert bench.coverage(outcome) > 0.9


@pytest.mark.parametrize("hindsight", [False, True])
def test_independent_sensors_that_come_and_go_are_chained_onto_the_firsts_scale(fusion, hindsight):
    bench, gains = Bench(), {"a": 1, "b": 1.05, "c": 0.5, "d": 30}
    spans = [(0, 6_000), (4_000, 11_000), (10_000, 15_000), (15_020, 20_000)]  # d overlaps no one
    for gain, (start, stop) in zip(gains.values(), spans, strict=True):
        bench.sensor(gain=gain, noise=0.05 * gain, on=(bench.tick >= start) & (bench.tick < stop))
    outcome = bench.run(instrument(independents(*gains), fusion=fusion), hindsight)
    assert outcome.curve.gain == pytest.approx(gains, rel=0.01)
    assert outcome.curve.gain["c"] == pytest.approx(0.5, rel=0.001)
    assert bench.coverage(outcome) > 0.9
    share = outcome.fused()["correction_std"]
    assert share[100] < share[1_300] / 2 < share[1_900] / 8


def test_a_main_that_joins_late_takes_over_the_scale():
    bench = Bench()
    later = bench.tick > 3_000
    bench.sensor(0.9, on=later).sensor(0.2, on=later).sensor(gain=2)
    config = instrument([*PAIR, *independents("c")])
    live, after = bench.run(config), bench.run(config, hindsight=True)
    assert ("scale_changed", "a") in live.events
    errors = np.abs(live.fused()["mean"] - bench.truth(live.fused()))
    assert errors[:250].min() > 5
    assert errors[310:].max() < 0.1
    assert bench.fused_error(after) < 0.02


def test_a_provisional_estimate_comes_when_its_window_closes_and_a_final_one_once(fusion):
    bench = Bench(1_000).sensor()
    driver = Driver(instrument(independents("a"), fusion=fusion | {"timescales": ["1h"]}))
    for window in range(100):
        outcome = driver.push(bench.rows[max(10 * window - 8, 0) : 10 * window + 2], now=0)
        assert len(outcome.fused(600, "provisional")["time"]) == window
        assert len(outcome.fused(3_600, "provisional")["time"]) == window // 6
    provisional, final = outcome.fused(600, "provisional"), outcome.fused()
    assert final["time"].tolist() == provisional["time"][:80].tolist()
    assert np.abs(provisional["mean"] - bench.truth(provisional)).max() < 0.07
    assert final["std"][40:].mean() < provisional["std"][40:80].mean()
    coarse = outcome.fused(3_600, "provisional")
    assert np.abs(coarse["mean"] - bench.truth(coarse, 60)).max() < 0.03


@pytest.mark.parametrize("ticks", [1, 5, 495])
def test_when_all_sensors_go_quiet_the_last_window_still_comes_and_then_an_event(fusion, ticks):
    driver = Driver(instrument(fusion=fusion))
    last = START + (ticks - 1) // 10 * 10 * TICK
    outcome = driver.push(Bench(ticks).sensor().rows, now=0)
    assert last not in driver.advance(now=200).fused(600, "provisional")["time"]
    assert driver.advance(now=800).fused(600, "provisional")["time"][-1] == last
    assert not outcome.events
    for now in (1_300, 9_000):
        assert driver.advance(now=now).events == [("stream_quiet", "")]


AWKWARD = {
    "one reading": (np.array([0]), [3.0]),
    "equal times": (np.zeros(50, int), np.arange(50.0)),
    "constant": (np.arange(3_000), 7.0),
    "zeros": (np.arange(3_000), 0.0),
    "negative": (np.arange(3_000), -5 + np.sin(np.arange(3_000))),
    "about zero": (np.arange(3_000), np.sin(np.arange(3_000) / 40)),
    "zeros, then huge": (np.arange(3_000), 1e60 * (np.arange(3_000) > 1_500)),
    "tiny": (np.arange(3_000), 1e-300 * (2 + np.sin(np.arange(3_000)))),
    "wild": (np.arange(3_000), np.tan(np.arange(3_000.0)) ** 9),
}


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_signals_give_finite_estimates(fusion, case):
    ticks, values = AWKWARD[case]
    rows = rows_of(START + TICK * ticks, values)
    others = [
        rows_of(rows["time"][::step], rows["value"][::step], sensor)
        for sensor, step in [(1, 4), (2, 3)]
    ]
    driver = Driver(instrument([*PAIR, *independents("c")], fusion=fusion))
    for part in np.array_split(merged(rows, *others), 9):
        driver.push(part, now=0)
    outcome = driver.finish()
    assert all(np.isfinite(column).all() for column in outcome.fused().values())
    assert all(np.isfinite(column).all() for column in outcome.fused(600, "provisional").values())
    assert np.isfinite(outcome.corrected()["value"]).all()
    assert len(outcome.fused()["time"]) == ticks[-1] // 10 + 1
    assert "unit_failed" not in dict(outcome.events)
    assert "refit_failed" not in dict(outcome.events) or case == "wild"
    if np.ndim(values) == 0:
        np.testing.assert_allclose(outcome.fused()["mean"], values, atol=1e-9)


@pytest.mark.parametrize("scale, years", [(2.0**-20, 0), (2.0**20, 0), (-1, 0), (1, 60), (1, -80)])
def test_scaled_values_and_shifted_times_give_the_equivalent_result(fusion, scale, years):
    rows = Bench(5_000).pair().rows
    expected = run(instrument(fusion=fusion), rows).fused()
    rows["value"] *= scale
    rows["time"] += years * 365 * 1440 * TICK
    found = run(instrument(fusion=fusion), rows).fused()
    np.testing.assert_allclose(found["mean"] / scale, expected["mean"], rtol=1e-6)
    np.testing.assert_allclose(found["std"] / abs(scale), expected["std"], rtol=1e-4)


def test_other_units_change_estimates_by_a_fraction_of_their_error():
    rows = Bench(5_000).pair().rows
    expected = run(instrument(), rows).fused()
    rows["value"] *= 1e6  # the noise is learnt by octave of the level, and the octaves now differ
    found = run(instrument(), rows).fused()
    assert (np.abs(found["mean"] / 1e6 - expected["mean"]) < 0.2 * expected["std"]).all()


def test_a_crowd_of_units_gets_its_provisional_estimates_first_and_the_same_finals():
    rows, names = Bench(600).pair().rows, [str(number) for number in range(60)]
    crowd, alone = Driver(instrument(keyed=True)), Driver()
    for part in np.array_split(rows, 40):
        alone.push(part, now=0)
        copies = np.tile(part, 60)
        copies["unit"] = np.arange(60).repeat(len(part))
        crowd.engine.push(Readings(copies, names))
        first = crowd.engine.advance(now=0)
        assert not first.corrected
        assert [table.status for table in first.fused] == ["provisional"] * 60
        crowd.outcome.results.extend(first)
        crowd.advance(now=0)
    own = Outcome(Results(fused=[t for t in crowd.outcome.results.fused if t.unit == "7"]))
    np.testing.assert_array_equal(own.fused()["mean"], alone.outcome.fused()["mean"])
    found, expected = own.fused(600, "provisional"), alone.outcome.fused(600, "provisional")
    assert found["time"].tolist() == expected["time"].tolist()
    # They differ only where a block closed in the same step, and so changed the models.
    difference = np.abs(found["mean"] - expected["mean"])
    assert np.mean(difference < 1e-6) > 0.8
    assert (difference < 3 * found["std"]).all()
