"""Checks in standards, in the stream and as notes."""

import numpy as np
import pandas as pd
import pytest

import streamfuse
from streamfuse.readings import Check, Note
from tests.bench import PAIR, START, TICK, Bench, Driver, assert_same, instrument, rms, run
from tests.engine.test_invariance import drive

LONE = PAIR[:1]
ZERO = {"degradation": {"offset": True}}


def analyser(response, levels=(8.0, 13.0), every=400, ticks=6_000, seed=0, length=1):
    """A lone sensor that reads `response(signal, tick)`, and now and then is in each standard."""
    bench = Bench(ticks, seed, step=0.03).sensor()
    rows, tick = bench.parts[0], bench.tick
    place = (tick % every - 20) // length
    rows["standard"] = np.select([place == n for n in range(len(levels))], levels, np.nan)
    seen = np.where(np.isnan(rows["standard"]), bench.signal, rows["standard"])
    rows["value"] = response(seen, tick) + bench.random.normal(0, 0.02, ticks)
    return bench


def as_notes(bench, std=0.0):
    """Takes the readings in standards out of the stream."""
    rows = bench.parts[0]
    own = ~np.isnan(rows["standard"])
    bench.parts[0] = rows[~own]
    return [
        Note(time, 0, "checked", check=Check(standard, value, std))
        for time, standard, value in rows[own][["time", "standard", "value"]].tolist()
    ]


def errors(bench, outcome, since=1_000):
    rows = outcome.corrected("a")
    ticks = (rows["time"] - START) // TICK
    kept = (rows["flag"] == "") & (ticks >= since)
    return (rows["value"] - bench.signal[ticks])[kept], rows["std"][kept]


def drifting(signal, tick):
    return (1.2 - tick / 60_000) * signal + 2 + tick / 20_000


@pytest.mark.parametrize("hindsight", [False, True])
@pytest.mark.parametrize("by", ["stream", "notes"])
def test_two_standards_tell_the_gain_and_the_zero(by, hindsight):
    bench = analyser(drifting)
    notes = as_notes(bench) if by == "notes" else []
    fields = {"fields": {"standard": "tank"}} if by == "stream" else {}
    outcome = run(instrument(LONE, **ZERO, **fields), bench.rows, hindsight, notes)
    error, std = errors(bench, outcome)
    assert rms(error) < 0.04  # the raw readings are 3.5 off
    assert np.mean(np.abs(error) < 1.96 * std) > 0.9 and np.median(std) < 0.1
    assert bench.fused_error(outcome) < 0.5 and not outcome.results.rejected


def test_a_standard_enters_no_estimate_and_is_no_outlier():
    bench = analyser(lambda signal, _: signal, levels=(0.0, 400.0), length=3)
    outcome = run(instrument(LONE, **ZERO), bench.rows)
    rows = outcome.corrected("a")
    assert np.array_equal(rows["flag"] == "standard", ~np.isnan(bench.rows["standard"]))
    assert not rows["outlier"][rows["flag"] == "standard"].any()
    assert np.abs(outcome.fused()["mean"] - bench.truth(outcome.fused())).max() < 0.3


def test_one_reading_in_one_standard_tells_the_correction_there():
    bench = analyser(lambda signal, _: 1.3 * signal, levels=(10.0,), every=9_000, ticks=1_000)
    error, std = errors(bench, run(instrument(LONE), bench.rows), since=40)
    assert rms(error) < 0.1 and np.mean(np.abs(error) < 1.96 * std) > 0.9


@pytest.mark.parametrize("offset", [False, True])
def test_three_standards_tell_a_bend_and_two_leave_it_in_the_interval(offset):
    def saturating(signal, _):
        return signal / (1 + signal / 25)

    found = {}
    for levels in [(1.0, 10.0, 19.0), (1.0, 19.0)]:
        bench = analyser(saturating, levels)
        config = instrument(LONE, response="monotone", degradation={"offset": offset})
        found[len(levels)] = error, std = errors(bench, run(config, bench.rows))
        assert np.mean(np.abs(error) < 3 * std) > 0.85
    assert rms(found[3][0]) < 0.15  # a straight line through the ends is 2 off
    assert np.median(found[2][1]) > 2 * np.median(found[3][1])


def test_a_zero_that_comes_first_does_not_fix_the_units():
    bench = analyser(lambda signal, _: 300 * signal + 40, levels=(0.0, 15.0), length=30)
    assert rms(errors(bench, run(instrument(LONE, **ZERO), bench.rows))[0]) < 0.02


def test_the_first_readings_in_a_standard_need_not_have_settled():
    bench = analyser(lambda signal, _: 1.1 * signal, levels=(20.0,), length=10)
    rows = bench.parts[0]
    for step, share in enumerate((0.6, 0.8, 0.95)):
        rows["value"][bench.tick % 400 == 20 + step] *= share
    assert rms(errors(bench, run(instrument(LONE), rows))[0]) < 0.03


def test_a_run_that_a_windows_end_cuts_short_does_not_count_by_its_unsettled_start():
    def response(signal, _):
        return 1.05 * (0.9 * signal + 0.1 * np.roll(signal, 1)) + 1

    bench = analyser(response, levels=(0.0, 20.0), length=3)
    bench.parts[0]["time"] += 6 * TICK  # the second standard begins in a window's last minute
    rows = run(instrument(LONE, **ZERO), bench.rows).corrected("a")
    error = (rows["value"] - bench.signal)[rows["flag"] == ""][1_000:]
    assert abs(error.mean()) < 0.05


def test_a_reading_that_falls_as_the_standards_rise_is_calibrated():
    bench = analyser(lambda signal, _: 414 - 59 * signal, levels=(4.0, 7.0, 10.0))
    outcome = run(instrument(LONE, **ZERO), bench.rows)
    assert rms(errors(bench, outcome, since=100)[0]) < 0.01
    assert ("refit_failed", "a") not in outcome.events and outcome.curve.gain["a"] < 0


def test_a_few_rounds_of_zero_and_span_show_that_offset_is_needed():
    bench = analyser(lambda signal, _: 1.1 * signal + 2, levels=(0.0, 20.0), ticks=1_400)
    events = run(instrument(LONE), bench.rows).results.events
    assert any("offset: true" in each.message for each in events)


def test_the_stated_error_of_a_standard_widens_the_interval():
    stds = []
    for std in (0.0, 0.5):
        bench = analyser(lambda signal, _: 1.1 * signal, levels=(10.0,), every=2_000)
        notes = as_notes(bench, std)
        stds.append(np.median(errors(bench, run(instrument(LONE), bench.rows, notes=notes))[1]))
    assert stds[0] < 0.1 and 0.15 < stds[1] < 0.6


@pytest.mark.parametrize("action", ["cleaned", "recalibrated"])
def test_the_checks_around_a_service_tell_the_state_before_and_after_it(action):
    def fouling(signal, tick):
        return signal * (1 - (tick - 21) % 2_000 / 10_000)

    bench = analyser(fouling, levels=(10.0, 10.0), every=2_000, ticks=6_030)
    notes = as_notes(bench)
    notes += [
        Note(START + (tick + 20) * TICK + TICK // 2, 0, action) for tick in (2_000, 4_000, 6_000)
    ]
    notes = [note for note in notes if note.time > START + 20 * TICK]
    paused = [
        Note(START + tick * TICK, 0, a) for tick, a in ((2_010, "paused"), (2_030, "resumed"))
    ]
    outcome = run(instrument(LONE), bench.rows, True, notes + paused)
    assert rms(errors(bench, outcome, 100)[0]) < 0.25  # uncorrected, 1.2
    assert len(outcome.results.checks) == 7


def test_each_check_is_listed_with_what_was_expected():
    bench = analyser(lambda signal, tick: signal * np.where(tick < 4_000, 1.1, 1.0), (10.0,))
    checks = run(instrument(LONE), bench.rows).results.checks
    assert [each.time for each in checks] == [START + n * TICK for n in range(20, 6_000, 400)]
    assert {(each.sensor, each.reference, each.value) for each in checks} == {("a", "", 10.0)}
    assert checks[0].expected == pytest.approx(10) and checks[0].curve == 0
    assert checks[9].expected == pytest.approx(11, abs=0.05) == checks[10].expected
    assert checks[10].reading < checks[10].expected - 5 * checks[10].std


def test_a_tolerance_asks_for_a_check_in_a_standard():
    bench = analyser(drifting, ticks=12_000)
    bench.parts[0] = bench.parts[0][np.isnan(bench.parts[0]["standard"]) | (bench.tick < 2_000)]
    config = instrument(LONE, degradation={"offset": True, "tolerance": 0.02})
    outcome = run(config, bench.rows)
    [due] = [event for event in outcome.results.events if event.kind == "check_due"]
    assert "in a standard" in due.message and due.time > START + 2_000 * TICK
    assert outcome.curve.next_check is not None


def test_in_hindsight_very_many_checks_keep_their_resolution():
    zero = np.cumsum(np.random.default_rng(1).normal(0, 0.02, 12_000))
    bench = analyser(lambda signal, tick: signal + zero[tick], every=30, ticks=12_000)
    outcome = run(instrument(LONE, **ZERO), bench.rows, hindsight=True)
    assert rms(errors(bench, outcome)[0]) < 0.06  # between checks the zero strays by 0.045
    versions = [each.version for each in outcome.results.curves]
    assert len(versions) > 5 and set(outcome.fused()["curve"]) == set(versions[:-1])


def test_a_references_own_standards_are_only_kept_out():
    bench = Bench(3_000).sensor(gain=1.2).sensor(noise=0.01)
    nightly = bench.tick % 1_440 < 15
    bench.parts[1]["standard"][nightly], bench.parts[1]["value"][nightly] = 400, 400
    outcome = run(instrument([*LONE, {"name": "b", "role": "reference"}]), bench.rows)
    assert outcome.curve.gain["a"] == pytest.approx(1.2, rel=0.01)
    assert set(outcome.corrected("b")["flag"][nightly]) == {"standard"}


@pytest.mark.parametrize("by", ["stream", "notes"])
def test_batches_and_restores_change_nothing(by):
    bench = analyser(drifting, every=170, ticks=1_500, length=4 if by == "stream" else 1)
    notes = as_notes(bench) if by == "notes" else []
    notes.append(Note(START + 702 * TICK, 0, "recalibrated"))
    topics, config = [bench.rows, bench.rows[:0], bench.rows[:0]], instrument(LONE, **ZERO)
    expected, *others = (
        drive(config, topics, np.random.default_rng(size), size, restarts, notes)
        for size, restarts in [(2_000, 0), (100, 0.5), (7, 0.2)]
    )
    for found in others:
        assert_same(found, expected, rtol=0)
        assert found.results.checks == expected.results.checks


def test_a_check_that_comes_twice_counts_once_and_one_that_is_withdrawn_not_at_all():
    bench = analyser(lambda signal, _: 1.1 * signal, levels=(10.0,), every=1_000, ticks=4_000)
    notes, rows, driver = as_notes(bench), bench.rows, Driver(instrument(LONE))
    wrong = Note(START + 2_500 * TICK, 0, "checked", check=Check(10.0, 12.2))
    driver.engine.note([*notes[:3], wrong])
    driver.push(rows[:2_800])
    driver.engine.note([notes[1], wrong._replace(action="withdrawn", check=None)])
    outcome = driver.push(rows[2_800:])
    assert len(outcome.results.checks) == 4 and not outcome.results.rejected
    assert rms(errors(bench, outcome, since=2_830)[0]) < 0.04


def test_the_api_takes_standards_as_a_column_an_argument_or_a_log():
    bench = analyser(drifting, ticks=2_000)
    rows, config = (
        bench.rows,
        {"window": "10m", "sensors": LONE, "fusion": {"engine": "kalman"}, **ZERO},
    )
    times = pd.to_datetime(rows["time"], unit="us")
    frame = pd.DataFrame({"a": rows["value"], "tank": rows["standard"]}, times)
    column = streamfuse.hindsight(config | {"fields": {"standard": "tank"}}, frame)
    argument = streamfuse.hindsight(config, frame[["a"]], standard={"a": frame["tank"]})
    checks = frame.dropna().set_axis(["reading", "standard"], axis=1)
    log = checks.assign(sensor="a", action="checked")
    noted = streamfuse.hindsight(config, frame[frame["tank"].isna()][["a"]], notes=log)
    for tables in (column, argument, noted):
        assert tables.gain["a"] == pytest.approx(1.18, abs=0.03)
    with pytest.raises(streamfuse.StreamfuseError, match="has no `reading`"):
        streamfuse.hindsight(config, frame[["a"]], notes=[(times[5], "a", "checked", 7.0)])


def test_a_mistyped_check_is_named_and_left_out_but_a_second_one_counts():
    def outcome(*wrong):
        notes = as_notes(bench := analyser(drifting))
        for index in wrong:
            check = notes[index].check
            notes[index] = notes[index]._replace(check=check._replace(reading=2 * check.reading))
        found = run(instrument(LONE, **ZERO), bench.rows, notes=notes)
        assert found.events.count(("reference_suspect", "a")) == 1
        assert len(found.results.checks) == len(notes)
        [left_out] = [each for each in found.results.checks if not each.used]
        assert left_out.time == notes[wrong[0]].time
        assert left_out.reading / left_out.expected == pytest.approx(2, rel=0.02)
        return rms(errors(bench, found)[0])

    assert outcome(9) < 0.04
    outcome(27, 29)
