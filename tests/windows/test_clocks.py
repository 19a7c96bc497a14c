"""One sensor's clock costs no other sensor a reading, live, on a backlog, or in a file."""

import gzip
import itertools
from pathlib import Path

import msgspec
import numpy as np
import pytest
from hypothesis import Phase, assume, example, given, settings
from hypothesis import strategies as st

import streamfuse
from streamfuse.engine.engine import Arrival
from streamfuse.files.ordering import Ordering
from streamfuse.readings import DAY, SECOND, Readings
from streamfuse.windows.bursts import BURST, Timing
from tests.bench import START, TICK, Driver, assert_same, instrument, merged, rows_of, run

HOUR, YEAR = 60 * TICK, 365 * DAY
WINDOW = 10 * TICK
TIMING = Timing(WINDOW, 5 * SECOND)


def pair(ticks=400, duty=0.3, seed=0):
    """The readings in their true order. A position is an index, and so gives the true time."""
    random, tick = np.random.default_rng(seed), np.arange(ticks)
    times = [tick, tick[(random.random(ticks) < duty) | (tick < 4)]]
    rows = merged(
        *(
            rows_of(START + TICK * own, random.normal(10, 0.05, len(own)), sensor)
            for sensor, own in enumerate(times)
        )
    )
    rows["position"] = np.arange(len(rows))
    return rows


def shifted(rows, sensor, first, count, shift):
    rows = rows.copy()
    wrong = np.flatnonzero(rows["sensor"] == sensor)[first : first + count]
    rows["time"][wrong] += shift
    return rows, wrong


def live(rows, sent=None, *, batch=7, shared=False, restart=False, driver=None):
    """As they come. With `sent`, their true times, the wall clock is known."""
    driver = driver or Driver()
    for start in range(0, len(rows), batch):
        part = rows[start : start + batch]
        parts = {"": part} if shared else {s: part[part["sensor"] == "ab".index(s)] for s in "ab"}
        for source, own in parts.items():
            arrival = () if sent is None else (Arrival(int(sent[part["position"]].max())),)
            driver.engine.push(Readings(own), source, None, *arrival)
        driver.advance()
        if restart and start % (10 * batch) == 0:
            driver.restart()
    return driver


def backlog(rows, batch, stamps=None):
    """Each sensor on its own topic, and all of it written before any is read."""
    driver, left = Driver(), {s: rows[rows["sensor"] == "ab".index(s)] for s in "ab"}
    arrival = () if stamps is None else (Arrival(START + 50 * YEAR, lambda at: int(stamps[at])),)
    while left:
        for source, own in list(left.items()):
            driver.engine.push(Readings(own[:batch]), source, None, *arrival)
            left = {s: rest for s, rest in (left | {source: own[batch:]}).items() if len(rest)}
            driver.advance(left)
    return driver.finish()


def from_file(rows, folder):
    wild = []
    ordering = Ordering(folder / "spool", 0, TIMING, wild.extend)
    ordering.add(rows)
    ordering.end_file()
    return run(instrument(), np.concatenate(list(ordering.readings()), dtype=rows.dtype)), wild


def has_all(outcome, rows, sensor):
    own = rows["time"][rows["sensor"] == sensor]
    return outcome.corrected("ab"[sensor])["time"].tolist() == own.tolist()


SHIFTS = st.one_of(
    st.integers(1, 30 * 60), st.integers(30 * 60, 86_400), st.integers(86_400, 20 * 31_536_000)
)
LENGTHS = st.one_of(st.integers(1, 12), st.integers(13, BURST), st.just(BURST))


@settings(max_examples=30, phases=[Phase.explicit, Phase.generate])
@example(sensor=0, count=506, seconds=1798, sign=1, seed=0, shared=True, wall=True)
@example(sensor=0, count=5, seconds=1675, sign=1, seed=74, shared=True, wall=True)
@example(sensor=0, count=BURST, seconds=1266, sign=1, seed=0, shared=True, wall=False)
@example(sensor=0, count=BURST, seconds=1146, sign=1, seed=0, shared=True, wall=False)
@example(sensor=1, count=BURST, seconds=1244, sign=1, seed=27, shared=True, wall=True)
@example(sensor=1, count=79, seconds=1420, sign=1, seed=45, shared=False, wall=False)
@given(
    sensor=st.integers(0, 1),
    count=LENGTHS,
    seconds=SHIFTS,
    sign=st.sampled_from([1, -1]),
    seed=st.integers(0, 99),
    shared=st.booleans(),
    wall=st.booleans(),
)
def test_a_burst_of_wrong_times_loses_no_reading_of_another_sensor(
    sensor, count, seconds, sign, seed, shared, wall
):
    true = pair(150 + count * (1 + sensor), 0.6, seed)
    rows, _ = shifted(true, sensor, 20 + seed % 20, count, sign * seconds * SECOND)
    driver = live(
        rows,
        true["time"] if wall else None,
        batch=1 + seed % 9 + count // 20,
        shared=shared,
        restart=True,
    )
    assert has_all(driver.finish(), true, 1 - sensor)


@settings(max_examples=20)
@example(sensor=1, count=13, beyond=1, sign=1, seed=0)
@example(sensor=0, count=1, beyond=97, sign=-1, seed=80)
@given(
    sensor=st.integers(0, 1),
    count=LENGTHS,
    beyond=st.integers(1, 20 * 525_600),
    sign=st.sampled_from([1, -1]),
    seed=st.integers(0, 99),
)
def test_a_backlog_and_a_file_reject_the_same_burst_and_give_the_same_rows(
    tmp_path_factory, sensor, count, beyond, sign, seed
):
    true = pair(200 + count * (1 + sensor), 0.6, seed)
    own = true["time"][true["sensor"] == sensor][20 + seed % 20 :]
    shift = own[count] - own[0] + 4 * WINDOW + beyond * TICK  # longer than the burst lasts
    rows, wrong = shifted(true, sensor, 20 + seed % 20, count, sign * shift)
    # One or two times that fall into holes of an irregular series may well be merely unsorted.
    inside = START - 10 * TICK <= rows["time"][wrong[-1]] <= true["time"][-1] + 20 * TICK
    assume(count > 2 or not inside)
    daemon = backlog(rows, 5 + 7 * seed)
    replayed, wild = from_file(rows, tmp_path_factory.mktemp("file"))
    assert len(daemon.reasons) == len(replayed.reasons) + len(wild) == count
    assert len(daemon.corrected()["time"]) == len(rows) - len(wrong)
    assert_same(daemon, replayed, rtol=0)


@pytest.mark.parametrize(("count", "shift"), [(4, 10 * YEAR), (5, 2 * HOUR)])
@pytest.mark.parametrize("shared", [False, True])
def test_a_backups_burst_is_wild_and_changes_nothing_else(count, shift, shared):
    true = pair()
    rows, wrong = shifted(true, 1, 30, count, shift)
    outcome = live(rows, shared=shared, restart=True).finish()
    assert outcome.reasons == ["wild_time"] * count
    assert_same(outcome, run(instrument(), np.delete(true, wrong)), rtol=0)


@pytest.mark.parametrize("shift", [90 * SECOND, 2 * HOUR, 10 * YEAR])
@pytest.mark.parametrize("first", [0, 50])
def test_a_clock_that_stays_fast_takes_no_window_past_the_wall_clock(shift, first):
    true = pair(2_400, 0.02)
    rows, _ = shifted(true, 0, first, len(true), shift)
    driver = live(rows, true["time"], batch=3)
    assert driver.engine.watermark() <= true["time"][-1]
    outcome = driver.finish()
    assert has_all(outcome, true, 1)
    warned = "wild_time" in outcome.reasons or ("clock_fault", "a") in outcome.events
    assert warned == (shift > WINDOW)


@pytest.mark.parametrize("batch", [700, 5_000])
def test_a_long_burst_on_a_backlog_is_told_by_its_kafka_timestamps(batch):
    true = pair(3_000)
    rows, wrong = shifted(true, 0, 100, 2_500, YEAR)
    outcome = backlog(rows, batch, stamps=true["time"])
    assert outcome.reasons == ["wild_time"] * 2_500
    assert_same(outcome, run(instrument(), np.delete(true, wrong)), rtol=0)


def test_timestamps_that_were_always_slow_cost_nothing():
    true = pair(600, 0.03)
    outcome = backlog(true, 50, stamps=true["time"] - 3 * HOUR * (true["sensor"] == 1))
    assert not outcome.reasons


@pytest.mark.parametrize("begins", [-YEAR, -10 * HOUR, 0, 10 * YEAR])
@pytest.mark.parametrize("duty", [0, 0.02])
def test_a_simulation_in_fast_time_runs_into_the_future(begins, duty):
    rows = pair(2_500, duty)
    driver = live(rows, START - begins + rows["position"] * 1000, batch=40)
    assert driver.engine.watermark() >= rows["time"][-1] - 2 * WINDOW
    assert_same(driver.finish(), run(instrument(), rows), rtol=0)
    assert "clock_fault" not in dict(driver.outcome.events)


@pytest.mark.parametrize("delay", [0, DAY])
def test_after_an_outage_the_main_alone_goes_on_at_once(delay):
    rows = pair(700, 0)
    sent, rows = rows["time"] + delay, rows[(rows["position"] < 100) | (rows["position"] > 660)]
    assert live(rows, sent, batch=1).engine.watermark() >= rows["time"][-1] - WINDOW


def test_without_a_wall_clock_a_night_like_the_last_is_not_waited_on():
    rows = pair(3 * 1440, 0.3)
    day = (rows["time"] - START) % DAY < 4 * HOUR
    rows = rows[day & ((rows["sensor"] == 0) | (rows["time"] < START + 2 * DAY))]
    assert live(rows, batch=30).engine.watermark() >= rows["time"][-1] - WINDOW


@pytest.mark.parametrize("count", [12, 1_500])
def test_a_unit_that_was_carried_into_the_future_comes_back(count):
    true = pair(2_400)
    rows, cut = true.copy(), true["time"].searchsorted(START + TICK * np.array([400, 400 + count]))
    rows["time"][cut[0] : cut[1]] += 10 * YEAR
    driver = live(rows[: cut[1]], batch=100)  # as where nothing knew the wall clock
    assert driver.engine.watermark() > START + YEAR
    driver.restart()
    outcome = live(rows[cut[1] :], true["time"], batch=5, driver=driver).finish()
    assert outcome.events.count(("clock_fault", "")) == 1
    assert "unit_failed" not in dict(outcome.events)
    resumed = START + (410 + count) * TICK
    for table, expected in (
        (outcome.corrected(), true["time"]),
        (outcome.fused(), START + WINDOW * np.arange(240)),
    ):
        times = table["time"][(resumed <= table["time"]) & (table["time"] < START + YEAR)]
        assert times.tolist() == expected[expected >= resumed].tolist()
    assert np.abs(outcome.fused()["mean"] - 10).max() < 0.2


@pytest.mark.parametrize("again", [slice(90, 160), slice(150, 170), slice(120, 200)])
def test_a_redelivery_soon_after_a_gap_is_no_burst(again):
    rows = rows_of(
        START + TICK * np.delete(np.arange(460), range(100, 160)), np.arange(400) / 1e3 + 9
    )
    sent = np.concatenate((rows[:200], rows[again], rows[200:]), dtype=rows.dtype)
    outcome = run(instrument(), sent)
    assert not outcome.reasons
    assert_same(outcome, run(instrument(), rows), rtol=0)


@pytest.mark.parametrize("run_length", [1, 7, 12, 60])
def test_a_sensor_without_a_key_may_move_between_partitions(run_length):
    rows, driver = pair(900, 0), Driver()
    partition = np.random.default_rng(0).integers(0, 3, len(rows))[rows["position"] // run_length]
    names = np.where(rows["sensor"] == 1, "b", np.array(["a0", "a1", "a2"])[partition])
    for start in range(0, len(rows), 50):
        for name in set(names[(part := slice(start, start + 50))]):
            driver.engine.push(Readings(rows[part][names[part] == name]), name)
        driver.advance()
    assert driver.engine.watermark() == START + 890 * TICK
    assert_same(driver.finish(), run(instrument(), rows), rtol=0)


@pytest.mark.parametrize("last_used_before", [True, False])
@pytest.mark.parametrize(
    "order", list(itertools.permutations(["a0", "a1", "a2", "b"])), ids=" ".join
)
def test_a_backlog_without_a_key_is_released_to_its_end_in_any_order(order, last_used_before):
    """The twin may vouch for the start of the last run before the run ahead of that is read."""
    ticks, driver = np.arange(900), Driver()
    main = rows_of(START + TICK * ticks, np.full(900, 10.0), 0)
    backup = rows_of(START + TICK * ticks[::25], np.full(36, 10.0), 1)
    runs = np.digitize(ticks, [100, 300, 500, 700])
    names = np.array(["a0", "a2" if last_used_before else "a1", "a1", "a0", "a2"])[runs]
    for done, name in enumerate(order, 1):
        driver.engine.push(Readings(backup if name == "b" else main[names == name]), name)
        driver.advance(order[done:])
    assert driver.engine.watermark() == START + 890 * TICK


def test_the_order_within_a_message_does_not_matter():
    rows = pair(360)
    rows["position"] = (rows["time"] - START) // (3 * HOUR)
    upload = np.concatenate([rows[rows["position"] == at][::-1] for at in (0, 1)], dtype=rows.dtype)
    driver = Driver()
    driver.push(upload)
    assert_same(driver.finish(), run(instrument(), rows), rtol=0)


@pytest.mark.parametrize("engine", ["kalman", "svgp"])
def test_provisional_estimates_do_not_wait_for_the_grace_and_are_revised(engine):
    config, rows = instrument(grace="30h", fusion={"engine": engine}), pair(1_560, 1)
    driver = Driver(config)
    main, backup = (rows[rows["sensor"] == sensor] for sensor in (0, 1))
    for start in range(0, len(main), 120):
        shown = driver.push(main[start : start + 120], "a", now=0).fused(status="provisional")
        assert shown["time"][-1] == main["time"][start + 100]
    assert shown["count"].tolist() == [10] * 155
    for hour in np.random.default_rng(0).permutation(26):
        driver.push(backup[60 * hour : 60 * hour + 60][::-1], "b", now=0)
    shown = driver.outcome.fused(status="provisional")
    assert set(dict(zip(shown["time"], shown["count"], strict=True)).values()) == {20}
    assert_same(driver.finish(), run(config, rows), rtol=0)


def test_a_reading_that_two_exports_round_differently_is_one():
    rows = pair()
    rows["value"] = rows["value"].round(4)
    for coarse in (rows["value"].round(2), rows["value"].astype(np.float32)):
        again = rows.copy()
        again["value"] = coarse
        outcome = run(instrument(), merged(rows, again[100:300]))
        assert outcome.results.skipped["bench", "duplicate"] == 200
        assert_same(outcome, run(instrument(), rows), rtol=1e-3)


def test_a_sensor_that_reads_twice_at_each_time_keeps_both():
    values = np.random.default_rng(0).normal(10, 0.05, 2_000).round(2)
    values[1::2] += 0.01 * (values[1::2] == values[::2])
    outcome = run(instrument(), rows_of(START + TICK * (np.arange(2_000) // 2), values.round(2)))
    assert len(outcome.corrected()["time"]) == 2_000


def blocks(rows, order):
    parts = np.array_split(rows, len(order))
    return np.concatenate([parts[each] for each in order], dtype=rows.dtype)


UNSORTED = {
    "newest first": lambda rows: rows[::-1],
    "shuffled": lambda rows: np.random.default_rng(0).permutation(rows),
    "sensor by sensor": lambda rows: rows[np.argsort(rows["sensor"], kind="stable")],
    "by file name": lambda rows: blocks(rows, sorted(range(12), key=str)),
    "two blocks swapped": lambda rows: blocks(rows, [0, 4, 2, 3, 1, 5]),
    "the last block misplaced": lambda rows: blocks(rows, [0, 1, 5, 2, 3, 4]),
    "a dump that repeats": lambda rows: np.concatenate((rows[:500], rows[300:]), dtype=rows.dtype),
    "as they arrived": lambda rows: rows[
        np.argsort(rows["time"] + 2 * HOUR * (rows["position"] % 37 == 0), kind="stable")
    ],
}


@pytest.mark.parametrize("disorder", UNSORTED)
def test_a_file_that_is_merely_unsorted_loses_nothing(disorder, tmp_path):
    rows = pair(900)
    outcome, wild = from_file(UNSORTED[disorder](rows), tmp_path)
    assert not wild
    assert_same(outcome, run(instrument(), rows), rtol=0)


@pytest.mark.parametrize("place", [slice(500, 510), slice(500, 2_500), slice(2_000, None)])
@pytest.mark.parametrize("order", [1, -1])
def test_a_logger_that_restarts_in_the_year_2000_loses_those_rows_alone(place, order, tmp_path):
    true = pair(2_400)
    rows = true.copy()
    rows["time"][place] -= 20 * YEAR
    outcome, wild = from_file(rows[::order], tmp_path)
    assert len(wild) == len(rows[place])
    assert_same(outcome, run(instrument(), np.delete(true, place)), rtol=0)


@pytest.mark.parametrize("shift", [-97.3 * TICK, 33.5 * TICK, 200 * TICK])
def test_one_wrong_time_in_a_regular_file_is_rejected_and_one_moved_row_is_not(shift, tmp_path):
    true = pair(600, 1)
    rows, wrong = shifted(true, 0, 300, 1, int(shift))
    outcome, wild = from_file(rows, tmp_path)
    assert len(outcome.reasons) + len(wild) == 1
    moved = np.insert(np.delete(true, wrong), wrong[0] + int(2 * shift / TICK), true[wrong])
    (tmp_path / "moved").mkdir()
    assert_same(from_file(moved, tmp_path / "moved")[0], run(instrument(), true), rtol=0)


def test_a_unit_that_the_first_release_left_in_the_future_recovers_its_late_readings():
    path = Path(__file__).parents[1] / "fixtures/format-1/stranded.gz"
    driver = Driver(snapshot=msgspec.msgpack.decode(gzip.decompress(path.read_bytes())))
    assert driver.engine.watermark() > START + 9 * YEAR
    true = pair(1_500)
    outcome = live(true[true["time"] >= START + 700 * TICK], true["time"], driver=driver).finish()
    assert outcome.events == [("clock_fault", "")]
    times = outcome.corrected("a")["time"]
    assert times[times >= START + 630 * TICK].tolist() == list(START + TICK * np.arange(630, 1_500))
    assert np.diff(outcome.fused()["time"]).tolist() == [WINDOW] * (
        len(outcome.fused()["time"]) - 1
    )


def test_a_wild_reading_is_rejected_though_its_topic_never_speaks_again():
    true = pair(400, 1)
    spoken = (true["sensor"] == 0) | (true["time"] < START + 9 * TICK)
    rows, _ = shifted(true, 1, 8, 1, 10 * YEAR)
    assert live(rows[spoken], true["time"]).outcome.reasons == ["wild_time"]


@pytest.mark.parametrize("shift", [-20 * YEAR, -5 * HOUR, 5 * HOUR])
def test_arrays_are_screened_as_files_are(shift):
    time, values = (START + TICK * np.arange(900)) // SECOND, pair(900, 1)["value"].reshape(-1, 2)
    time[500:510] += shift // SECOND + 1
    found = streamfuse.correct(time, *values.T, window="10m")
    assert len(found.tables.rejected) == 20
    assert np.flatnonzero(np.isnan(found.main)).tolist() == list(range(500, 510))
