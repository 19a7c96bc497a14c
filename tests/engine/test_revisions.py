"""Late results, withdrawals, and the revised past."""

from functools import cache

import numpy as np
import pytest
from pydantic import ValidationError

from streamfuse.engine.engine import Arrival, Engine
from streamfuse.readings import Note, Readings
from streamfuse.results import Results
from tests.bench import (
    PAIR,
    START,
    TICK,
    Bench,
    Driver,
    Outcome,
    assert_same,
    instrument,
    merged,
    rms,
    run,
    ticks_of,
)

SENSORS = [PAIR[0], {"name": "b", "role": "reference"}]
NOW = START + 10**6 * TICK


def laboratory(seed=0, ticks=6_000, every=250, on=None):
    """A sensor that drifts by 10%, and a precise sample now and then."""
    bench = Bench(ticks, seed, step=0.03).sensor(noise=0.02)
    bench.scale(0, 1 + 0.1 * np.sin(bench.tick / 1_500) ** 2)
    return bench.sensor(noise=0.01, on=bench.tick % every == 33 if on is None else on)


def config(**settings):
    return instrument(SENSORS, **{"revise": "2d", **settings})


def delivered(bench, delay, settings=None, notes=None, step=100):
    """On one source, with the samples `delay` ticks late. `notes` are by the tick they come at."""
    driver, (sensor, samples) = Driver(settings or config()), bench.parts
    for tick in range(0, len(bench.tick) + delay, step):
        driver.engine.note((notes or {}).get(tick, []))
        own = (sensor, 0), (samples, delay)
        parts = [rows[(ticks_of(rows) + lag) // step == tick // step] for rows, lag in own]
        for rows in parts if delay else [merged(*parts)]:
            driver.push(rows)
    return driver.finish()


def error(bench, rows, start=0, stop=None):
    return rms((rows["mean"] - bench.truth(rows))[start:stop])


@pytest.mark.parametrize("delay", [0, 1_200])
def test_a_consumer_that_upserts_ends_up_close_to_hindsight(delay):
    """Now and then, the first few samples of so fast a drift are taken for wander."""
    ratios = []
    for bench in map(laboratory, range(5)):
        outcome, best = delivered(bench, delay), bench.run(config(), hindsight=True)
        latest, revised = outcome.latest(), outcome.revised()
        ratios.append([error(bench, latest) / error(bench, e.fused()) for e in (best, outcome)])
    assert (np.sort(ratios, 0)[-2] < [1.1, 0.9]).all()
    assert np.mean(np.abs(latest["mean"] - bench.truth(latest)) < 1.96 * latest["std"]) > 0.9
    assert not outcome.results.rejected and not best.results.revised
    assert len(outcome.corrected("b")["time"]) == len(bench.parts[1])
    assert outcome.results.late.total() == len(bench.parts[1]) * bool(delay)
    assert set(revised["curve"]) <= {each.version for each in outcome.results.curves}
    assert len(revised["time"]) < 5 * len(latest["time"])
    for time in np.unique(revised["time"]):
        numbers = revised["revision"][revised["time"] == time]
        assert numbers.tolist() == list(range(1, len(numbers) + 1))


@pytest.mark.parametrize("seed", [2, 3, 14])
def test_a_drift_that_goes_with_the_signal_is_not_taken_for_an_offset(seed):
    outcome = (bench := laboratory(seed)).run(config())
    assert ("model_misfit", "a") not in outcome.events
    assert outcome.fused()["std"][100:].max() < 0.5
    bench.signal, bench.parts = 10 + 3 * np.sin(bench.tick / 55), []
    bench.sensor(noise=0.02).sensor(noise=0.01, on=bench.tick % 250 == 33)
    bench.parts[0]["value"] += 2
    assert any("offset: true" in each.message for each in bench.run(config()).results.events)


def test_a_late_sample_is_part_of_its_windows_estimate():
    bench = laboratory()
    outcome = delivered(bench, 1_200)
    assert outcome.latest()["count"].sum() - outcome.fused()["count"].sum() == len(bench.parts[1])


@pytest.mark.parametrize("fusion", [{}, {"engine": "svgp", "kernel": "matern32"}])
def test_coarser_timescales_are_revised_in_step(fusion):
    bench = laboratory(ticks=2_400)
    outcome = delivered(bench, 600, config(fusion={"timescales": ["1h", "3d"], **fusion}))
    fine, coarse = outcome.latest(), outcome.latest(3_600)
    assert len(outcome.revised(3_600)["time"]) and not len(outcome.revised(3 * 86_400)["time"])
    assert (np.abs(fine["mean"].reshape(-1, 6).mean(1) - coarse["mean"]) < coarse["std"]).all()
    assert error(bench, fine) < 0.5 * error(bench, outcome.fused())


@pytest.mark.parametrize("hourly_means", [False, True])
def test_a_monitor_may_report_late(hourly_means):
    bench = laboratory(ticks=3_000, on=True)
    if hourly_means:
        means = bench.parts[1]["value"].reshape(-1, 10).mean(1)
        bench.parts[1] = bench.parts[1][::10]
        bench.parts[1]["value"] = means
    outcome = delivered(bench, 700)
    assert error(bench, outcome.latest()) < 0.02 < error(bench, outcome.fused())
    assert error(bench, outcome.fused(), 280) < 0.2  # raw readings are 0.8 off


@pytest.mark.parametrize(
    ("revise", "words"), [(None, "set `revise`"), ("12h", "`revise`, which is 12h")]
)
def test_a_result_that_is_too_late_is_rejected_and_names_the_setting(revise, words):
    bench = laboratory(ticks=3_000)
    bench.parts[1] = bench.parts[1][:6]
    outcome = delivered(bench, 1_200, config(revise=revise))
    assert outcome.reasons == ["late"] * 6 and not outcome.results.revised
    assert all(words in each.message for each in outcome.results.rejected)


@pytest.mark.parametrize("stamped", [False, True])
@pytest.mark.parametrize(("before", "forgotten"), [(None, 8), ("12h", 6)])
def test_a_result_from_before_revise_was_set_or_raised_is_rejected(before, forgotten, stamped):
    (sensor, samples), fusion = laboratory(ticks=4_000).parts, {"timescales": ["6h"]}
    driver = Driver(config(revise=before, fusion=fusion))
    driver.push(sensor[:2_020])
    driver.restart(config(fusion=fusion))
    driver.push(sensor[2_020:2_500])
    driver.restart()
    timing = {"arrival": Arrival(NOW, lambda _: START + 2_500 * TICK)} if stamped else {}
    driver.engine.push(Readings(samples[:10]), **timing)
    driver.push(sensor[2_500:])
    outcome = driver.finish()
    assert outcome.reasons == ["late"] * forgotten
    assert all("before `revise` was set" in each.message for each in outcome.results.rejected)
    fine, coarse = (outcome.latest(n)["count"] - outcome.fused(n)["count"] for n in (600, 21_600))
    assert fine.min() == coarse.min() == 0 and fine.sum() == 10 - forgotten


def test_a_revise_that_is_too_long_is_refused_with_the_limit():
    with pytest.raises(ValidationError, match="20,000 windows, which is 20000m"):
        config(window="1m", revise="90d")


def test_a_late_sample_that_comes_twice_counts_once():
    bench = laboratory(ticks=3_000)
    once, count = delivered(bench, 600), len(bench.parts[1])
    bench.parts[1] = bench.parts[1].repeat(2)
    twice = delivered(bench, 600)
    assert_same(twice, once)
    assert twice.results.skipped.total() == count


@pytest.mark.parametrize("revise", [None, "2d"])
@pytest.mark.parametrize("seed", range(4))
def test_late_samples_cost_no_reading_of_a_sensor_with_outages(seed, revise):
    bench = laboratory(seed, every=20, ticks=3_000)
    starts = bench.random.integers(100, 2_700, 3)
    bench.parts[0] = bench.parts[0][~((bench.tick[:, None] - starts) % 3_000 < 150).any(1)]
    outcome = delivered(bench, 100, config(revise=revise))
    assert len(outcome.corrected("a")["time"]) == len(bench.parts[0])


def note(tick, sensor, action):
    return Note(START + tick * TICK, sensor, action)


@cache
def without_mistakes():
    bench = laboratory()
    return error(bench, delivered(bench, 0).latest())


@pytest.mark.parametrize("action", ["replaced", "recalibrated"])
def test_a_withdrawn_note_leaves_no_trace(action):
    bench, notes = (
        laboratory(),
        {2_100: [note(2_150, 0, action)], 3_500: [note(2_150, 0, "withdrawn")]},
    )
    outcome = delivered(bench, 0, notes=notes)
    assert action not in {each.kind for each in outcome.curve.periods}
    assert (
        error(bench, outcome.latest()) < 1.15 * without_mistakes() and not outcome.results.rejected
    )


@pytest.mark.parametrize("delay", [0, 600])
def test_a_withdrawn_sample_leaves_no_trace_and_its_right_value_may_follow(delay):
    bench = laboratory()
    right, driver = bench.parts[1][8:9].copy(), Driver(config())
    bench.parts[1]["value"][8] += 1
    withdrawal = note(2_033, 1, "withdrawn")
    wrong = delivered(bench, delay)
    outcome = delivered(bench, delay, notes={3_500: [withdrawal]})
    assert error(bench, outcome.latest()) < 1.3 * without_mistakes() < error(bench, wrong.latest())
    assert outcome.latest()["count"][203] == 10 and not outcome.results.rejected

    driver.push(bench.rows[:3_000])
    driver.engine.note([withdrawal])
    driver.push(right)
    driver.push(bench.rows[3_000:])
    latest = driver.finish().latest()
    assert latest["count"][203] == 11 and error(bench, latest) < 1.15 * without_mistakes()


def test_without_revise_a_withdrawn_sample_no_longer_teaches():
    bench = laboratory(ticks=3_000, every=5_000)
    bench.parts[1]["value"] *= 1.05
    outcome = delivered(bench, 0, config(revise=None), {500: [note(33, 1, "withdrawn")]})
    assert error(bench, outcome.fused(), 10, 30) > 0.4
    assert error(bench, outcome.fused(), 55, 70) < 0.2
    assert not outcome.results.rejected


@pytest.mark.parametrize("hindsight", [False, True])
def test_in_a_replay_what_is_withdrawn_was_never_there(hindsight):
    bench = laboratory(ticks=3_000)
    notes = [note(1_205, 0, "replaced"), note(1_205, 0, "withdrawn"), note(1_033, 1, "withdrawn")]
    bench.parts[1]["value"][4] = 99
    outcome = run(config(), bench.rows, hindsight, notes)
    assert outcome.corrected("b")["flag"][4] == "withdrawn" and not outcome.results.rejected
    bench.parts[1] = np.delete(bench.parts[1], 4)
    expected = run(config(), bench.rows, hindsight)
    assert np.abs(outcome.latest()["mean"] - expected.latest()["mean"]).max() < 0.03


@pytest.mark.parametrize("sensor", [0, 1])
def test_a_withdrawal_that_matches_nothing_is_rejected_and_the_rest_go_on(sensor):
    bench = laboratory(ticks=2_000)
    outcome = delivered(
        bench, 0, notes={1_000: [note(500, sensor, "withdrawn"), note(700, 0, "cleaned")]}
    )
    [rejection] = outcome.results.rejected
    assert "nothing is withdrawn" in rejection.message
    assert "cleaned" in {each.kind for each in outcome.curve.periods}


def test_a_late_pause_takes_readings_out_of_the_past_and_its_withdrawal_puts_them_back():
    bench = laboratory(ticks=3_000)
    bench.parts[0]["value"][1_100:1_200] += np.linspace(2, 3, 100)
    pause = [note(1_100, 0, "paused"), note(1_200, 0, "resumed")]
    paused = delivered(bench, 0, notes={2_000: pause})
    assert (
        error(bench, paused.fused(), 110, 120) > 2 and error(bench, paused.latest(), 110, 120) < 0.4
    )
    assert not paused.latest()["count"][110:120].any()
    undone = delivered(bench, 0, notes={2_000: pause, 2_500: [note(1_100, 0, "withdrawn")]})
    assert error(bench, undone.latest(), 110, 120) > 2


def test_results_that_come_after_the_sensor_has_stopped_are_used():
    bench, driver = laboratory(ticks=2_000), Driver(config())
    driver.push(bench.parts[0], now=0)
    driver.push(bench.parts[1][:-1], now=1)
    for now in (10, 1e4, 2e4):
        outcome = driver.advance(now=now)
    assert error(bench, outcome.latest()) < 0.3 * error(bench, outcome.fused())


def on_topics(bench, delay, shared, seed, largest, restarts, notes=()):
    """With Kafka timestamps. Each step reads a batch of some topic that has messages by then."""
    random, results, stored = np.random.default_rng(seed), Results(), {}
    rows, engine, notes = bench.rows, Engine(settings := config()), list(notes)
    sent = rows["time"] + rows["sensor"] * np.int64(delay * TICK) + 1
    rows, sent = rows[sent.argsort(kind="stable")], np.sort(sent)
    rows["position"] = np.arange(len(rows))
    left = {"a": rows} if shared else {n: rows[rows["sensor"] == i] for i, n in enumerate("ab")}
    now = START
    while any(map(len, left.values())):
        now += random.integers(1, largest + 1) * TICK
        engine.note([each for each in notes if each.sent <= now])
        notes = [each for each in notes if each.sent > now]
        while behind := [
            n for n, own in left.items() if len(own) and sent[own["position"][0]] <= now
        ]:
            source = random.choice(behind)
            size = min(
                random.integers(1, largest + 1), np.sum(sent[left[source]["position"]] <= now)
            )
            engine.push(Readings(left[source][:size]), source, arrival=Arrival(NOW, sent.item))
            left[source] = left[source][size:]
            behind = [n for n, own in left.items() if len(own) and sent[own["position"][0]] <= now]
            results.extend(engine.advance(behind))
            if random.random() < restarts:
                stored.setdefault("", {}).update(engine.snapshot(changed=True).get("", {}))
                engine = Engine(settings, stored)
    while engine.busy:
        results.extend(engine.advance())
    for step in engine.finish():
        results.extend(step)
    return Outcome(results)


@pytest.mark.parametrize("shared", [False, True])
def test_by_their_timestamps_late_inputs_give_the_same_rows_live_on_a_backlog_and_through_restores(
    shared,
):
    bench = laboratory(ticks=3_000, every=150)
    bench.parts[1] = bench.parts[1][:14]
    late = [(400, 0, "cleaned", 900), (400, 0, "withdrawn", 1_500), (483, 1, "withdrawn", 1_700)]
    late += [(1_000, 0, "paused", 1_305), (1_050, 0, "resumed", 1_415)]
    notes = [note(*each[:3])._replace(sent=START + each[3] * TICK) for each in late]
    expected, *others = (
        on_topics(bench, 800, shared, size, size, restarts, notes)
        for size, restarts in [(5, 0), (40, 0.3), (400, 0.5), (10_000, 0)]
    )
    assert expected.results.late.total() == 19 and not expected.results.rejected
    for found in others:
        assert_same(found, expected, rtol=0)


def test_an_archive_that_is_loaded_at_once_has_no_late_results():
    bench, engine, results = laboratory(ticks=2_000), Engine(config()), Results()
    loaded = Arrival(NOW, lambda _: START + 2_500 * TICK)
    for source in (1, 0):
        engine.push(Readings(bench.parts[source]), str(source), arrival=loaded)
        results.extend(engine.advance(["0"] * source))
    for step in engine.finish():
        results.extend(step)
    assert not results.late and not results.rejected
    assert_same(Outcome(results), bench.run(config()))


def test_the_stored_past_is_bounded_and_a_usual_commit_leaves_it_alone():
    bench, driver = laboratory(ticks=14_000, every=2_000), Driver(config(revise="4d"))
    stored, sizes, written = {}, [], []
    for start in range(0, 14_000, 200):
        driver.push(bench.rows[start : start + 200])
        changed = driver.engine.snapshot(changed=True)[""]
        stored = {part: data for part, data in (stored | changed).items() if data}
        sizes.append(sum(map(len, stored.values())))
        written.append(sum(part.startswith("past") for part in changed))
    assert stored == driver.engine.snapshot()[""]
    assert max(sizes[55:]) < 1.1 * max(sizes[:55]) and len(stored) >= 3 + 5
    assert np.median(written) <= 2

    driver.restart(config(revise=None))
    assert {part for part, data in driver.engine.snapshot(changed=True)[""].items() if not data}
    assert len(driver.engine.snapshot()[""]) == 3


@pytest.mark.parametrize("factor", [1_000, 0.001])
def test_a_first_sample_in_other_units_leaves_nothing_behind_when_it_is_withdrawn(factor):
    bench = laboratory()
    first, bench.parts[1] = bench.parts[1][:1].copy(), bench.parts[1][4:]
    never = delivered(bench, 0)
    first["value"] *= factor
    bench.parts[1] = merged(first, bench.parts[1])
    outcome = delivered(bench, 0, notes={700: [Note(first["time"].item(), 1, "withdrawn")]})
    assert error(bench, outcome.latest(), 100) < 1.5 * error(bench, never.latest(), 100)
    assert np.median(outcome.latest()["std"]) < 1.5 * np.median(never.latest()["std"])
