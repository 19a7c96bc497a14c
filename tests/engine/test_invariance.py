"""Results depend on the readings alone."""

from functools import cache

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from streamfuse.engine.engine import Engine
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
    decay,
    independents,
    instrument,
    run,
)

TRIO = [*PAIR, *independents("c")]


def untidy(seed, ticks=1_500, covariates=0):
    """Each sensor's topic, with gaps, spikes, a stuck spell, repeats, late and wild times."""
    bench = Bench(ticks, seed, covariates=covariates)
    random, tick = bench.random, bench.tick
    lit = (tick < 500) | (tick > 640)
    bench.sensor(0.9, decay(0.2, 600), on=lit).sensor(
        0.8, decay(0.2, 600), on=lit & (tick % 90 < 20)
    )
    bench.sensor(0.3, gain=1.1, on=lit & (tick > 300))
    topics = []
    for rows in bench.parts:
        rows["value"][random.random(len(rows)) < 0.01] += 5
        rows["bad"][random.random(len(rows)) < 0.01] = True
        if len(rows) > 1_000:
            rows["value"][800:900] = rows["value"][800]
        order = np.arange(len(rows), dtype=float)
        order[random.integers(10, len(rows) - 80, 4)] += random.integers(1, 60, 4)  # delayed
        again = random.integers(10, len(rows) - 80, 5)
        rows = np.concatenate((rows, rows[again]), dtype=rows.dtype)
        rows = rows[np.argsort(np.concatenate((order, again + random.integers(0, 50, 5))))]
        rows["time"][random.integers(20, len(rows) - 20)] += 365 * 1440 * TICK
        topics.append(rows)
    return topics


def drive(config, topics, random, largest, restarts, notes=()):
    """Deliver the topics in random batches and order, restoring from stored parts at times."""
    engine, stored, results = Engine(config), {}, Results()
    engine.note(notes)
    left = dict(zip("abc", topics, strict=True))
    clock = 0.0
    while left:
        source = random.choice(list(left))
        size = random.integers(1, largest + 1)
        engine.push(Readings(left[source][:size]), source)
        left[source] = left[source][size:]
        left = {name: rows for name, rows in left.items() if len(rows)}
        clock += random.choice([0, 1e4])
        for _ in range(random.integers(3)):
            results.extend(engine.advance(left, clock if random.random() < 0.3 else None))
        if random.random() < restarts:
            for unit, parts in engine.snapshot(changed=True).items():
                stored.setdefault(unit, {}).update(parts)
            engine = Engine(config, stored)
    while engine.busy:
        results.extend(engine.advance())
    for step in engine.finish():
        results.extend(step)
    return Outcome(results)


@cache
def undisturbed(seed, engine, exposure):
    fusion = {"engine": engine, "timescales": ["1h"]}
    config = instrument(TRIO, fusion=fusion, degradation={"exposure": exposure}, grace="3m")
    driver = Driver(config)
    for source, rows in zip("abc", untidy(seed), strict=True):
        driver.engine.push(Readings(rows), source)
    driver.advance()
    return config, driver.finish()


@settings(max_examples=20, phases=[Phase.generate])
@given(
    record=st.integers(0, 7),
    seed=st.integers(0, 2**32),
    largest=st.sampled_from([5, 40, 200, 2_000]),
    restarts=st.sampled_from([0, 0.05, 0.3]),
)
def test_batches_interleaving_and_restores_change_nothing(record, seed, largest, restarts):
    config, expected = undisturbed(record, "kalman", ["count", "sum"][record % 2])
    found = drive(config, untidy(record), np.random.default_rng(seed), largest, restarts)
    assert_same(found, expected, rtol=0)
    assert sorted(found.reasons) == sorted(expected.reasons)
    assert found.results.skipped == expected.results.skipped
    assert sorted(e for e in found.events if e[0] != "stream_quiet") == sorted(expected.events)


IN_SERVICE = {
    "reference": {"degradation": {"offset": True, "tolerance": 0.01}, "covariates": ["heat"]},
    "dirt": {"degradation": {"recovers": True}, "outliers": "contradicted"},
    "cycle": {
        "fusion": {"engine": "svgp", "kernel": "matern32", "period": "4h"},
        "outliers": "off",
    },
}
NOTES = [
    Note(START + tick * TICK, 0, action)
    for tick, action in [
        (333, "cleaned"),
        (702, "paused"),
        (731, "resumed"),
        (1_111, "recalibrated"),
    ]
]


def in_service():
    topics = untidy(0, covariates=1)
    for rows in topics:
        rows["covariate_0"] = np.where(
            rows["position"] % 7, np.sin(rows["time"] / TICK / 30), np.nan
        )
    topics[1]["serial"] = 1 + (topics[1]["position"] > 150)
    topics[0]["value"][topics[0]["position"] > 1_100] *= 1.1
    return topics


@pytest.mark.parametrize("case", IN_SERVICE)
def test_the_settings_for_sensors_in_the_field_leave_that_true(case):
    config = instrument([*PAIR, {"name": "c", "role": "reference"}], grace="3m", **IN_SERVICE[case])
    expected, *others = (
        drive(config, in_service(), np.random.default_rng(size), size, restarts, NOTES)
        for size, restarts in [(2_000, 0), (200, 0.5), (20, 0.1)][: 2 if case == "cycle" else 3]
    )
    assert {"cleaned", "replaced", "recalibrated"} <= {each.kind for each in expected.curve.periods}
    for found in others:
        assert_same(found, expected, rtol=1e-9 * (case == "cycle"))


def test_the_untidy_record_exercises_what_it_claims_to():
    _, outcome = undisturbed(0, "kalman", "count")
    assert {"late", "wild_time"} == set(outcome.reasons)
    assert outcome.reasons.count("wild_time") == 3
    assert outcome.results.skipped["bench", "duplicate"] == 15
    assert ("sensor_stuck", "a") in outcome.events
    assert outcome.curve.sensitivity[-1] < 0.9
    assert (outcome.fused()["count"] == 0).sum() > 10


@settings(max_examples=3, phases=[Phase.generate])
@given(seed=st.integers(0, 2**32))
def test_the_svgp_gives_the_same_alone_stacked_and_restored(seed):
    config, expected = undisturbed(0, "svgp", "count")
    assert_same(drive(config, untidy(0), np.random.default_rng(seed), 100, 0.3), expected)


@pytest.mark.parametrize("engine", ["kalman", "svgp"])
def test_each_unit_of_a_fleet_gets_what_it_would_alone(engine):
    units = [Bench(1_200, seed).pair(decay(0.1 * seed, 500)).rows for seed in range(3)]
    for number, rows in enumerate(units):
        rows["unit"] = number
    rows = np.concatenate(units, dtype=units[0].dtype)
    fleet = Driver(instrument(fusion={"engine": engine}, keyed=True))
    for part in np.array_split(rows[np.argsort(rows["time"], kind="stable")], 7):
        fleet.push(part, units=["x", "y", "z"], now=0)
    results = fleet.finish().results
    for name, own in zip("xyz", units, strict=True):
        kinds = (results.corrected, results.fused, results.curves)
        found = Results(*([table for table in kind if table.unit == name] for kind in kinds))
        assert_same(Outcome(found), run(instrument(fusion={"engine": engine}), own))


@pytest.mark.parametrize("case", ["reference", "dirt"])
def test_a_unit_gets_the_same_bits_in_any_company(case):
    """Its company starts at other times, lacks sensors, and is as untidy."""
    sensors = [*PAIR, {"name": "c", "role": "reference"}]
    config = instrument(sensors, grace="3m", keyed=True, **IN_SERVICE[case])
    units = [in_service(), untidy(1), untidy(2)[:1], [rows[300:] for rows in untidy(3)]]

    def last_of(count):
        driver, names = Driver(config), "wxyz"
        driver.engine.note([note._replace(unit="w") for note in NOTES])
        for part in range(12):
            for unit in reversed(range(count)):
                for source, rows in zip("abc", units[unit], strict=False):
                    own = Readings(np.array_split(rows, 12)[part], [names[unit]])
                    driver.engine.push(own, source)
            driver.advance("abc" * (part < 11), now=part)
        results = driver.finish().results
        kinds = (results.corrected, results.fused, results.curves, results.events)
        return Outcome(Results(*([row for row in kind if row.unit == "w"] for kind in kinds)))

    alone, together = last_of(1), last_of(4)
    assert_same(together, alone, rtol=0)
    assert together.events == alone.events
    provisional = [each.fused(status="provisional")["mean"].tolist() for each in (alone, together)]
    assert provisional[0] == provisional[1] != []


def test_thousands_of_late_readings_count_alike_in_any_batch():
    rows, random = Bench(20_000).sensor().rows, np.random.default_rng(0)
    rows = rows[np.argsort(np.arange(len(rows)) + 30.5 * (random.random(len(rows)) < 0.1))]
    whole, driver = run(instrument(), rows), Driver()
    for part in np.array_split(rows, 50):
        driver.push(part)
    assert len(whole.reasons) > 1_500
    assert_same(driver.finish(), whole, rtol=0)
