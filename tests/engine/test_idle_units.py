"""Units leave memory and come back, and nothing in the results shows it."""

import sqlite3

import numpy as np
import pytest

from streamfuse.engine.engine import Engine
from streamfuse.readings import Readings
from streamfuse.results import Results
from streamfuse.state.spill import Spill
from tests.bench import Bench, Driver, Outcome, assert_same, instrument, merged

FLEET, NAMES = instrument(keyed=True), ["u", "v", "w", "x"]


def fleet(ticks=700):
    parts = [Bench(ticks, seed).pair().rows for seed in range(len(NAMES))]
    for unit, rows in enumerate(parts):
        rows["unit"] = unit
    return merged(*parts)


def of_unit(results, name):
    kinds = ("corrected", "fused", "curves")
    return Outcome(
        Results(**{k: [t for t in getattr(results, k) if t.unit == name] for k in kinds})
    )


def through(engine, rows):
    results = Results()
    while engine:
        for part in np.array_split(rows, 9):
            engine.push(Readings(part, NAMES))
            while engine.busy:
                results.extend(engine.advance())
            assert len(engine.active) <= engine.max_units
        for step in engine.finish():
            results.extend(step)
        ended, engine = engine, engine.next_pass()
    results.extend(ended.curves())
    return results


@pytest.mark.parametrize("pass_", ["live", "calibration"])
def test_a_unit_that_was_idle_gives_the_same_rows(pass_):
    roomy, tight = (
        through(Engine(FLEET, max_units=most, spill=Spill, pass_=pass_), fleet()) for most in (9, 1)
    )
    assert not tight.rejected
    for name in NAMES:
        assert len(of_unit(tight, name).fused()["time"]) == 70
        assert_same(of_unit(tight, name), of_unit(roomy, name), rtol=0)


def test_what_an_idle_unit_has_not_stored_is_in_the_next_snapshot():
    driver, stored = Driver(FLEET, max_units=1), {}
    for part in np.array_split(fleet(), 5):
        driver.push(part, units=NAMES)
        for name, parts in driver.engine.snapshot(changed=True).items():
            stored.setdefault(name, {}).update(parts)
    assert driver.engine.take_moves() == (NAMES[:3], [])
    assert stored == driver.engine.snapshot()
    assert not driver.engine.snapshot(changed=True)
    restored = Engine(FLEET, stored, max_units=2)
    assert (len(restored.active), sorted(restored.units)) == (2, NAMES)


def test_units_that_left_while_a_topic_was_behind_close_their_windows_when_it_is_not():
    driver = Driver(FLEET, max_units=1)
    assert not driver.push(fleet(), "a", behind={"b"}, units=NAMES).results
    results = driver.advance().results
    assert all(len(of_unit(results, name).corrected()["time"]) > 600 for name in NAMES)


def test_a_unit_that_has_long_been_quiet_leaves_memory():
    driver = Driver(FLEET)
    driver.push(fleet(50), units=NAMES, now=0)
    for now in (1, 5_000, 10_000, 80_000):
        driver.advance(now=now)
    assert len(driver.engine.active) == 4
    driver.advance(now=90_000)
    assert (len(driver.engine.active), len(driver.engine.units)) == (0, 4)
    assert driver.outcome.events == [("stream_quiet", "")] * 4


def test_without_a_temporary_folder_idle_units_stay_in_memory(monkeypatch, caplog):
    def refuse(*_, **__):
        raise sqlite3.OperationalError("unable to open database file")

    monkeypatch.setattr(sqlite3, "connect", refuse)
    spill = Spill()
    spill.update(a=b"1", b=b"2")
    assert (spill.pop("a"), dict(spill)) == (b"1", {"b": b"2"})
    assert caplog.text.count("TMPDIR") == 1


def test_a_key_that_came_once_gets_its_reading_back_with_a_wide_interval():
    rows = fleet(1)[:1]
    driver = Driver(instrument(keyed=True, fusion={"timescales": ["1h"]}))
    driver.push(rows, units=NAMES)
    outcome = driver.finish()
    assert outcome.corrected()["value"] == outcome.fused(3600)["mean"] == rows["value"]
    assert outcome.corrected()["exposure"] == outcome.fused()["count"] == 1
    assert outcome.fused()["std"] > 0.05 * rows["value"]
