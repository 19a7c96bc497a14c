"""Sensors in the field, against known truth. Each event has a case where it fires, and all cases
list their events in full."""

import numpy as np
import pytest
from scipy.signal import lfilter

from benchmarks import checks
from streamfuse.readings import Note
from tests.bench import (
    PAIR,
    START,
    TICK,
    Bench,
    Driver,
    decay,
    independents,
    instrument,
    rms,
    run,
    ticks_of,
)

REFERENCE = {"name": "b", "role": "reference"}
CHECKED, TWO = [PAIR[0], REFERENCE], independents("a", "b")
TICKS = np.arange(12_000)


def bench_of(seed=0, swing=0, covariates=0):
    bench = Bench(len(TICKS), seed, step=0.005, covariates=covariates)
    bench.signal += swing * np.sin(2 * np.pi * TICKS / 1440)
    return bench


def red(bench, std, memory):
    keep = np.exp(-1 / memory)
    return lfilter([std * (1 - keep**2) ** 0.5], [1, -keep], bench.random.normal(size=len(TICKS)))


def note(tick, action, sensor=0):
    return Note(START + tick * TICK, sensor, action)


def kinds(outcome):
    return {kind for kind, _ in outcome.events}


def standardised(bench, outcome, sensor="a"):
    rows = outcome.corrected(sensor)
    return (rows["value"] - bench.signal[ticks_of(rows)]) / rows["std"]


@pytest.mark.parametrize("hindsight", [False, True])
@pytest.mark.parametrize(
    "visits", [TICKS >= 0, TICKS % 3_000 < 300, TICKS % 500 == 5], ids=["always", "visits", "spot"]
)
def test_a_reference_sets_the_units_and_measures_the_wear(visits, hindsight):
    bench = bench_of().sensor(1, decay(0.1), gain=1.1).sensor(1, noise=0.01, on=visits)
    outcome = bench.run(instrument(CHECKED), hindsight)
    assert outcome.curve.gain == pytest.approx({"a": 1.1, "b": 1}, abs=0.012)
    assert bench.fused_error(outcome) < (0.04 if hindsight else 0.12)
    # Live, the first visit's five hours cannot tell such fast wear from wander.
    fused, scored = outcome.fused(), slice(0 if hindsight else 300, None)
    assert np.mean((np.abs(fused["mean"] - bench.truth(fused)) < 1.96 * fused["std"])[scored]) > 0.9
    assert outcome.events == []


def test_sensors_that_err_together_do_not_outvote_a_reference_and_are_doubted_after_it():
    bench = bench_of(swing=3)
    shared, there = red(bench, 0.3, 100), TICKS < 6_000
    bench.sensor(noise=0.02, on=there)
    for _ in range(3):
        bench.sensor().parts[-1]["value"] += shared
    config = instrument(
        [REFERENCE | {"name": "a"}, *independents(*"bcd")], degradation={"offset": True}
    )
    outcome = bench.run(config)
    fused = outcome.fused()
    errors = fused["mean"] - bench.truth(fused)
    assert rms(errors[50:590]) < 0.02
    assert 0.7 < rms(fused["std"][610:]) / rms(errors[610:]) < 2.5
    assert kinds(outcome) - {"sensors_drift"} == {"model_misfit"}


@pytest.mark.parametrize("told", ["stated", "learnt"])
def test_an_offset_is_removed_from_a_signal_that_crosses_zero(told):
    bench = bench_of(swing=15)
    bench.sensor().sensor(gain=1.05).parts[1]["value"] += 4
    stated = told == "stated"
    config = instrument(
        [TWO[0], TWO[1] | {"offset": 4} if stated else TWO[1]], degradation={"offset": not stated}
    )
    outcome = bench.run(config, hindsight=True)
    assert outcome.curve.offset["b"] == pytest.approx(4, abs=0.01)
    assert outcome.curve.gain["b"] == pytest.approx(1.05, abs=0.001)
    assert bench.fused_error(outcome) < 0.02
    assert outcome.events == []


@pytest.mark.parametrize("seed", [0, 3, 7])
def test_a_zero_that_creeps_with_exposure_is_followed(seed):
    bench = bench_of(seed, swing=8).pair(decay(0.1))
    for rows in bench.parts:
        rows["value"] += 1e-4 * np.arange(len(rows))
    outcome = bench.run(instrument(degradation={"offset": True}))
    assert bench.fused_error(outcome) < 0.25  # of 0.6: what both sensors share cannot be seen
    assert bench.coverage(outcome) > 0.9
    assert outcome.events == []


def warmed(bench):
    """The first sensor's gain follows a temperature that its readings carry."""
    temperature = 15 + 8 * np.sin(TICKS / 100) + red(bench, 3, 500)
    bench.sensor().sensor(noise=0.02, on=TICKS < 6_000)
    bench.scale(0, np.exp(0.004 * (temperature - 15)))
    bench.parts[0]["covariate_0"] = temperature
    return bench


def test_a_covariates_coefficient_is_learnt_and_a_reading_without_it_is_less_certain():
    bench = warmed(bench_of(covariates=1))
    bench.parts[0]["covariate_0"][10_000:] = np.nan
    outcome = bench.run(instrument([TWO[0], REFERENCE], covariates=["temperature"]))
    assert outcome.curve.coefficient["a"]["temperature"] == pytest.approx(0.004, rel=0.02)
    stds, z = outcome.corrected("a")["std"], standardised(bench, outcome)
    assert stds[10_000:].min() > 3 * np.median(stds[6_000:10_000])
    assert 0.7 < rms(z[6_000:10_000]) < 1.2
    assert 0.7 < rms(z[10_000:]) < 1.4
    assert outcome.events == []


def soiled(bench, rains):
    dirt = np.cumsum(8e-6 * (1.5 + np.sin(TICKS / 2_000)))
    for tick, left in rains:
        dirt[tick:] -= (1 - left) * dirt[tick]
    bench.sensor(noise=0.02).sensor(noise=0.02, on=TICKS % 200 < 20)
    bench.scale(0, np.exp(-dirt))
    return bench


RAINS = [(2_500, 0), (5_100, 0.3), (7_700, 0), (10_300, 0)]


@pytest.mark.parametrize("logged", [False, True])
def test_dirt_is_followed_through_rain_and_cleanings(logged):
    bench = soiled(bench_of(), [(tick, left * (not logged)) for tick, left in RAINS])
    notes = [note(tick, "cleaned") for tick, _ in RAINS if logged]
    outcome = run(instrument(CHECKED, degradation={"recovers": True}), bench.rows, notes=notes)
    assert outcome.events == [("sensor_step", "a")] * (0 if logged else 4)
    assert outcome.curve.loss["a"] == pytest.approx(1 - bench.factors[0][-1], abs=0.004)
    assert bench.fused_error(outcome) < 0.03
    assert bench.coverage(outcome) > 0.9


def test_the_loss_to_dirt_leaves_out_what_a_covariate_does():
    bench = soiled(bench_of(covariates=1), RAINS)
    loss, temperature = 1 - bench.factors[0][-1], 15 + 8 * np.sin(TICKS / 70)
    bench.scale(0, np.exp(0.004 * (temperature - 15)))
    bench.parts[0]["covariate_0"] = temperature
    config = instrument(CHECKED, degradation={"recovers": True}, covariates=["temperature"])
    curve = bench.run(config).curve
    assert curve.loss["a"] == pytest.approx(loss, abs=0.004)
    assert 0 < curve.loss_std["a"] < 0.004


def test_a_cleaning_takes_back_no_rise_that_was_larger_than_the_dirt():
    bench = soiled(bench_of(), [(5_100, 0), (9_100, 0)])
    bench.scale(0, np.where(TICKS > 1_500, 1.25, 1))
    notes = [note(5_100, "cleaned"), note(9_100, "cleaned")]
    outcome = run(instrument(CHECKED, degradation={"recovers": True}), bench.rows, notes=notes)
    assert outcome.events == [("sensor_step", "a")]
    fused = outcome.fused()
    assert rms((fused["mean"] - bench.truth(fused))[200:]) < 0.03


def offset_pair(bench):
    bench.signal += 5 * np.sin(TICKS / 50)
    bench.sensor().sensor().parts[1]["value"] += 3
    return bench


@pytest.mark.parametrize(
    "make, sensors, setting",
    [
        (offset_pair, TWO, "degradation.offset"),
        (warmed, [TWO[0], REFERENCE], "covariates"),
        (lambda bench: soiled(bench, RAINS), CHECKED, "degradation.recovers"),
    ],
    ids=["offset", "covariates", "recovers"],
)
def test_a_misfit_names_the_setting_that_would_explain_it_and_widens_the_interval(
    make, sensors, setting
):
    bench = make(bench_of(covariates=1))
    outcome = bench.run(instrument(sensors))
    advice = [event.message for event in outcome.results.events if event.kind == "model_misfit"]
    assert any(f"`{setting}" in message for message in advice)
    assert bench.coverage(outcome) > 0.85


def replaced(at=6_000):
    bench, new = bench_of(), at <= TICKS
    bench.sensor(1).sensor(0.2, decay())
    bench.scale(0, decay()(TICKS + 1 - at * new) * np.where(new, 1.03, 1))
    return bench


@pytest.mark.parametrize("by", ["note", "serial"])
def test_a_replacement_starts_a_new_age_and_gain(by):
    bench = replaced()
    bench.parts[0]["serial"] = (1 + (TICKS >= 6_000)) * (by == "serial")
    outcome = run(instrument(), bench.rows, notes=[note(6_000, "replaced")] * (by == "note"))
    assert outcome.corrected("a")["exposure"][-1] == 6_000
    assert outcome.curve.gain["a"] == pytest.approx(1.03, abs=0.003)
    assert bench.fused_error(outcome) < 0.04
    assert bench.coverage(outcome) > 0.9
    assert outcome.events == []


def test_a_stated_counter_may_begin_anew_with_the_new_sensor():
    bench = replaced(at=3_000)
    bench.parts[0]["exposure"] = TICKS + 1 - 3_000 * (TICKS >= 3_000)
    outcome = run(instrument(), bench.rows, notes=[note(3_000, "replaced")])
    assert outcome.corrected("a")["exposure"][3_000:].tolist() == list(range(1, 9_001))
    assert bench.fused_error(outcome) < 0.05
    assert outcome.events == []


def test_a_note_may_come_before_the_first_block_has_shown_the_covariates():
    bench = Bench(600).pair()
    config = instrument(covariates=["temperature", "humidity"])
    events = run(config, bench.rows, notes=[note(55, "cleaned")]).results.events
    assert [event.kind for event in events] == ["covariate_fault"] * 2
    assert all("has been missing" in event.message for event in events)


def test_a_note_that_comes_days_late_puts_later_estimates_right():
    bench, driver = replaced(), Driver()
    early = ticks_of(bench.rows) < 9_000
    driver.push(bench.rows[early])
    driver.engine.note([note(6_000, "replaced")])
    driver.push(bench.rows[~early])
    outcome = driver.finish()
    assert [change.kind for change in outcome.curve.periods] == ["replaced"]
    assert outcome.corrected("a")["exposure"][-1] == pytest.approx(6_000, abs=10)
    fused = outcome.fused()
    assert rms((fused["mean"] - bench.truth(fused))[920:]) < 0.03


def test_readings_in_a_pause_are_flagged_and_teach_nothing():
    bench, paused = bench_of().pair(), abs(TICKS - 5_000) < 500
    bench.scale(0, np.where(paused, 0.9, 1))
    outcome = run(instrument(), bench.rows, notes=[note(4_501, "paused"), note(5_500, "resumed")])
    rows = outcome.corrected("a")
    assert (rows["outlier"] == paused[ticks_of(rows)]).mean() > 0.9995
    assert bench.fused_error(outcome) < 0.04
    assert outcome.events == []


@pytest.mark.parametrize("sensor, size", [(0, 0.95), (1, 1.05), (0, 1.05)])
def test_a_knock_is_put_down_to_its_sensor_and_does_not_bend_the_curve(sensor, size):
    bench = bench_of().pair()
    bench.scale(sensor, np.where(TICKS > 7_345, size, 1))
    driver = Driver()
    driver.push(bench.rows)
    driver.restart()
    outcome = driver.finish()
    assert outcome.events == [("sensor_step", "ab"[sensor]), ("ratio_step", "ab"[sensor])]
    assert (outcome.results.events[0].time - START) / TICK == pytest.approx(7_345, abs=15)
    curve = outcome.curve
    np.testing.assert_allclose(curve.sensitivity, decay()(curve.exposure), atol=0.004)
    assert bench.fused_error(outcome) < 0.04
    assert bench.coverage(outcome) > 0.9


@pytest.mark.parametrize("tick", range(3_000, 3_200, 13))
def test_a_knock_is_its_sensors_also_if_it_falls_inside_a_bin(tick):
    bench = Bench(4_000, step=0.003).pair()
    bench.parts[0]["value"][ticks_of(bench.parts[0]) > tick] *= 1.04
    assert bench.run().events == [("sensor_step", "a"), ("ratio_step", "a")]


@pytest.mark.parametrize("size", [0.95, 1.06])
def test_a_mains_knock_is_not_blamed_on_the_sensor_that_it_is_judged_by(size):
    bench = Bench(len(TICKS), step=0.001)
    bench.signal += 10
    bench.sensor(curve=decay(0.1)).sensor(0.3)
    bench.scale(0, np.where(TICKS > 8_000, size, 1) * (1 + red(bench, 0.003, 30)))
    outcome = bench.run(instrument([PAIR[0], {"name": "b", "role": "independent", "gain": 1}]))
    assert [sensor for kind, sensor in outcome.events if kind == "sensor_step"] == ["a"]
    assert bench.coverage(outcome) > 0.9


def test_a_recalibration_between_visits_at_different_levels_is_not_taken_for_an_offset():
    bench = bench_of()
    bench.signal += 10 + 2 * np.clip(TICKS / 1_000 - 8, 0, 1)
    bench.sensor(curve=decay(0.1)).sensor(noise=0.02, on=TICKS % 2_500 < 300)
    bench.scale(0, np.where(TICKS > 9_000, 0.92, 1) * (1 + red(bench, 0.003, 30)))
    driver = Driver(instrument(CHECKED))
    driver.engine.note([note(9_001, "recalibrated")])
    driver.push(bench.rows)
    outcome = driver.finish()
    assert not any("offset" in event.message for event in outcome.results.events)
    assert np.median(outcome.corrected("a")["std"][-1_000:]) < 0.3


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_a_first_visit_in_which_the_signal_only_rises_leaves_the_zero_near_the_truth(seed):
    bench = Bench(2_400, seed, step=0.001)
    bench.signal += 10 + 5 * np.sin(2 * np.pi * bench.tick / 1440)
    bench.sensor(0.9, decay(0.2)).sensor(noise=0.025, on=bench.tick < 100)
    outcome = bench.run(instrument(CHECKED, degradation={"offset": True}))
    assert bench.fused_error(outcome) < 1.5


@pytest.mark.parametrize("period, gap", [(1_440, 360), (240, 120)])
def test_a_gap_in_a_smooth_cycle_has_an_interval_that_holds_it(period, gap):
    bench = bench_of()
    bench.signal += 10 + 5 * np.sin(2 * np.pi * TICKS / period)
    bench.sensor(on=(TICKS < 3_000) | (gap <= TICKS % 1_570))
    fused = bench.run(instrument(independents("a"))).fused()
    z = ((fused["mean"] - bench.truth(fused)) / fused["std"])[fused["count"] == 0]
    assert len(z) > gap / 4 and 0.4 < rms(z) < 1.3


def test_a_step_that_nothing_can_place_is_said_to_be_either_sensors_and_widens_the_interval():
    bench, there = Bench(len(TICKS), step=0.02), abs(TICKS - 6_000) > 1_000
    bench.signal += 10
    bench.sensor(on=there).sensor(on=there)
    bench.scale(0, np.where(TICKS > 6_000, 1.02, 1))
    outcome = bench.run(instrument(TWO))
    assert [kind for kind, _ in outcome.events] == ["ratio_step"]
    assert bench.coverage(outcome) > 0.9


@pytest.mark.parametrize("drift", [0, 0.2])
def test_sensors_that_drift_apart_are_reported_and_the_estimate_does_not_step_when_one_leaves(
    drift,
):
    bench = bench_of().sensor().sensor(on=TICKS < 11_900)
    bench.scale(1, 1 + drift * TICKS / len(TICKS))
    outcome = bench.run(instrument(TWO))
    assert kinds(outcome) == ({"sensors_drift"} if drift else set())
    fused = outcome.fused()
    assert np.abs(np.diff(fused["mean"] - bench.truth(fused))[-100:]).max() < 0.08
    assert bench.coverage(outcome) > 0.9


def test_a_joining_sensors_first_rows_say_that_their_scale_is_unknown():
    bench = bench_of().sensor().sensor(gain=1.5, on=TICKS > 6_000)
    outcome = bench.run(instrument(TWO))
    assert np.abs(standardised(bench, outcome, "b")).max() < 5
    assert outcome.corrected("b")["std"][-1] < 0.04
    assert bench.fused_error(outcome) < 0.02


def test_noise_that_grows_with_the_level_makes_nights_more_certain_than_noons():
    bench = bench_of()
    bench.signal = 800 * np.maximum(np.sin(2 * np.pi * TICKS / 1440), 0)
    for rows in bench.pair(noise=0.3).parts:
        rows["value"] *= 1 + bench.random.normal(0, 0.01, len(rows))
    outcome = bench.run()
    z, level = standardised(bench, outcome)[3_000:], outcome.corrected("a")["value"][3_000:]
    assert 0.4 < rms(z[level < 2]) < 1.15  # no ratio shows how far a zero wanders in the dark
    assert rms(z[level > 500]) == pytest.approx(1, abs=0.15)
    fused = outcome.fused()
    assert (
        np.median(fused["std"][fused["mean"] < 1])
        < np.median(fused["std"][fused["mean"] > 500]) / 10
    )
    assert outcome.events == []


def test_error_that_wanders_is_not_taken_for_wear_and_is_in_the_interval():
    bench = bench_of().pair(np.ones_like, duty=0.3)
    for rows in bench.parts:
        rows["value"] += red(bench, 0.04, 100)[ticks_of(rows)]
    outcome = bench.run()
    assert outcome.curve.sensitivity.min() > 0.995
    assert 0.85 < bench.coverage(outcome) < 0.995
    assert outcome.events == []


def test_the_nights_of_a_sensor_that_reads_by_day_get_no_estimates_and_no_events():
    by_day = TICKS % 1440 < 720
    for max_gap in (1_000, 10):
        bench = bench_of().sensor(on=by_day)
        outcome = bench.run(instrument(TWO[:1], fusion={"max_gap": max_gap}))
        fused = outcome.fused()
        assert (fused["count"][ticks_of(fused) > 1440] > 0).all()
        assert (fused["std"][fused["count"] == 0] > 5).all()  # the first night may be an outage
        assert outcome.events == []
    outage = (
        bench_of()
        .sensor(on=abs(TICKS - 6_000) > 360)
        .run(instrument(TWO[:1], fusion={"max_gap": 10}))
    )
    assert outage.events == [("gap_too_long", "")]


def test_the_state_stays_bounded_over_hundreds_of_service_periods():
    bench, driver, sizes = bench_of(), Driver(instrument(CHECKED)), []
    bench.sensor(noise=0.02).sensor(0.3, noise=0.02)
    bench.scale(0, decay(0.05, 100)(TICKS % 50 + 1))
    for period, rows in enumerate(
        np.split(bench.rows, ticks_of(bench.rows).searchsorted(TICKS[50::50]))
    ):
        driver.engine.note([note(50 * period, "cleaned")])
        driver.push(rows)
        sizes.append(sum(map(len, driver.engine.snapshot()[""].values())))
    assert max(sizes[160:]) < 1.1 * max(sizes[60:120]) < 100_000
    outcome = driver.finish()
    assert outcome.curve.sensitivity[-1] == pytest.approx(
        decay(0.05, 100)(outcome.curve.exposure[-1]), abs=0.002
    )
    assert outcome.events == []


def test_checks_on_demand_keep_the_tolerance_where_as_many_even_ones_do_not():
    asked = checks.on_demand([1, 2])
    assert (
        asked.within >= checks.WITHIN > checks.fixed([1, 2], asked.readings / checks.BURST).within
    )


@pytest.mark.parametrize("tolerance, due", [(0.005, 1), (0.2, 0)])
def test_a_check_is_due_once_when_the_error_nears_the_tolerance(tolerance, due):
    bench = bench_of().pair(decay(0.1), on=TICKS < 5_000)
    outcome = bench.run(instrument(degradation={"tolerance": tolerance}))
    late = [
        e for e in outcome.results.events if e.kind == "check_due" and e.time > START + 5_500 * TICK
    ]
    assert len(late) == due
