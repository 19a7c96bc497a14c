"""One monitor for many units, and units that move."""

import numpy as np
import pytest
from pydantic import ValidationError

from streamfuse.engine.engine import Arrival, Engine
from streamfuse.engine.replay import replay
from streamfuse.errors import StateError
from streamfuse.readings import SHARED, Note, Readings
from streamfuse.results import Results
from tests.bench import (
    START,
    TICK,
    Bench,
    Outcome,
    assert_same,
    instrument,
    merged,
    rms,
    rows_of,
    ticks_of,
)

UNITS, PARK, TICKS = ("u", "v", "w"), 7, 3_000
GAINS, STREETS = (0.8, 1.1, 1.3), (-4, 0, 5)
OWN = [{"name": "a", "role": "main"}, {"name": "m", "role": "reference"}]
SHARING = [OWN[0], OWN[1] | {"shared": True}]


def config(sensors=SHARING, **settings):
    return instrument(sensors, keyed=True, **{"fields": {"site": "site"}, **settings})


class Network:
    """Three units stand in the park with the monitor, and leave for their own streets."""

    def __init__(self, seed=0, beside=lambda unit, tick: tick < 1_000):
        bench = Bench(TICKS, seed, step=0.03)
        tick, random = bench.tick, bench.random
        self.monitor = rows_of(START + tick * TICK, bench.signal + random.normal(0, 0.01, TICKS), 1)
        self.monitor["site"] = PARK
        self.units, self.signals = [], []
        for unit, (gain, street) in enumerate(zip(GAINS, STREETS, strict=True)):
            here = beside(unit, tick)
            self.signals.append(bench.signal + street * ~here)
            rows = rows_of(
                START + tick * TICK, gain * self.signals[-1] + random.normal(0, 0.03, TICKS)
            )
            rows["unit"], rows["site"] = unit, np.where(here, PARK, 100 + unit)
            self.units.append(rows)

    def run(self, settings=None, hindsight=False, notes=(), rows=None):
        rows, results = merged(*self.units, self.monitor) if rows is None else rows, Results()
        record = [Readings(rows[at : at + 700], UNITS) for at in range(0, len(rows), 700)]
        for step in replay(settings or config(), lambda: record, notes=notes, hindsight=hindsight):
            results.extend(step)
        return results

    def error(self, results, unit, start=150):
        rows = of(results, unit).latest()
        return rms((rows["mean"] - self.signals[unit].reshape(-1, 10).mean(1))[start:])


def of(results, unit):
    name, kinds = (
        UNITS[unit] if unit >= 0 else "",
        ("corrected", "fused", "curves", "events", "revised"),
    )
    return Outcome(
        Results(**{k: [e for e in getattr(results, k) if e.unit == name] for k in kinds})
    )


def test_a_monitor_s_store_stays_bounded_when_all_units_fall_silent(monkeypatch):
    monkeypatch.setattr("streamfuse.engine.monitors._MOST_ROWS", 5_000)
    network, engine, sizes = Network(), Engine(config()), []
    engine.push(Readings(merged(network.units[0], network.monitor), UNITS))
    for period in range(1, 41):
        rows = network.monitor.copy()
        rows["time"] += period * TICKS * TICK
        engine.push(Readings(rows, UNITS))
        engine.advance()
        while engine.busy:
            engine.advance()
        sizes.append(sum(map(len, engine.snapshot()[SHARED].values())))
    assert max(sizes[20:]) < 1.2 * max(sizes[:20])


@pytest.mark.parametrize("hindsight", [False, True])
def test_units_keep_their_own_streets_and_are_not_taken_to_have_stepped(hindsight):
    network = Network(beside=lambda unit, tick: (tick < 1_005) | (tick > 2_605))
    results = network.run(hindsight=hindsight)
    assert max(network.error(results, unit, 110) for unit in range(3)) < 0.15  # 10 s of each move
    assert not [each for each in results.events if "step" in each.kind]
    assert {each.unit for each in results.fused} == set(UNITS)


@pytest.mark.parametrize("held", [None, 7.0])
def test_a_monitor_that_freezes_before_the_units_leave_does_not_spoil_them(held):
    """It reports once in a window, so it is flagged only after 24 of them."""
    network = Network()
    network.monitor = monitor = network.monitor[5::10].copy()
    monitor["value"][65:] = held or monitor["value"][65]
    results = network.run()
    for unit in range(len(UNITS)):
        assert network.error(results, unit) < 0.1
        assert ("sensor_step", "a") not in of(results, unit).events
    assert [each.faults for each in results.conditions] == [()] * len(UNITS)


@pytest.mark.parametrize(("seed", "late"), [(0, 180), (1, 180), (2, 180), (0, 30), (1, 70)])
def test_a_site_that_is_changed_some_hours_late_makes_no_step(seed, late):
    network = Network(seed)
    for rows in network.units:
        rows["site"][1_000 : 1_000 + late] = PARK
    results = network.run()
    assert max(network.error(results, unit, start=180) for unit in range(len(UNITS))) < 0.1


def test_the_monitors_rows_are_published_once_and_belong_to_no_unit():
    network = Network()
    network.monitor["unit"] = np.arange(TICKS) % 3
    results = network.run(rows=merged(*network.units, network.monitor, network.monitor[::5]))
    assert np.array_equal(of(results, -1).corrected("m")["raw"], network.monitor["value"])
    assert not any(len(of(results, unit).corrected("m")["raw"]) for unit in range(3))
    assert results.skipped.total() == TICKS // 5


def test_it_gives_what_a_copy_for_each_unit_would_also_through_outages():
    network = Network(beside=lambda unit, tick: tick >= 0)
    network.units = [
        rows[(ticks_of(rows) + 100 * n) % 700 < 600] for n, rows in enumerate(network.units)
    ]
    copies = [network.monitor[: ticks_of(rows)[-1] + 1].copy() for rows in network.units]
    for unit, rows in enumerate(copies):
        rows["unit"] = unit
    shared, copied = network.run(), network.run(config(OWN), rows=merged(*network.units, *copies))
    for unit in range(3):
        np.testing.assert_array_equal(
            of(shared, unit).fused()["mean"], of(copied, unit).fused()["mean"]
        )


def test_a_reference_may_travel_and_several_may_stand_at_once():
    network = Network(beside=lambda unit, tick: tick < 0)
    visits = [
        rows[(ticks_of(rows) // 400 == n) | (n == 2)].copy() for n, rows in enumerate(network.units)
    ]
    for unit, rows in enumerate(visits):
        rows["sensor"], rows["value"] = 1, network.signals[unit][ticks_of(rows)]
    network.monitor = merged(*visits)
    results = network.run()
    assert max(network.error(results, unit) for unit in range(3)) < 0.03


def test_without_sites_it_is_compared_with_all():
    network = Network(beside=lambda unit, tick: tick >= 0)
    network.monitor = network.monitor[:1_000]
    for rows in (network.monitor, *network.units):
        rows["site"] = 0
    results = network.run(config(fields={}))
    assert max(network.error(results, unit) for unit in range(3)) < 0.03 and not results.siteless


def test_a_reading_with_no_site_is_compared_with_nothing_and_is_counted():
    network = Network()
    network.units[0]["site"], network.monitor["site"][2_000:] = 0, 0
    results = network.run()
    assert results.siteless == {"bench": TICKS + 1_000}
    assert network.error(results, 0) > 0.5 and network.error(results, 1) < 0.03


def test_a_reference_with_a_key_of_its_own_is_named_unless_it_is_shared():
    network = Network()
    network.units, network.monitor["unit"] = network.units[:2], 2
    [event] = [e for e in network.run(config(OWN)).events if e.kind == "reference_unused"]
    assert (event.unit, event.sensor) == ("w", "m") and "`shared: true`" in event.message
    assert "reference_unused" not in {each.kind for each in network.run().events}


def test_notes_about_the_monitor_reach_every_unit():
    network = Network()
    network.monitor["value"][500:1_000] *= np.linspace(1, 1.4, 500)
    notes = [Note(START + 500 * TICK, 1, "paused"), Note(START + 7, 1, "withdrawn")]
    results = network.run(notes=notes)
    assert max(network.error(results, unit) for unit in range(3)) < 0.05
    assert network.error(network.run(), 1) > 0.5


def on_topics(network, settings, seed, largest, restarts, delay=0):
    """The units on one topic and the monitor on another, read in any order as they are sent."""
    random, results, stored, engine = np.random.default_rng(seed), Results(), {}, Engine(settings)
    left, now = {"units": merged(*network.units), "monitor": network.monitor.copy()}, START
    for name, rows in left.items():
        rows["position"] = rows["time"] + delay * TICK * (name == "monitor") + 1  # its timestamp

    def behind():
        return [name for name, rows in left.items() if len(rows) and rows["position"][0] <= now]

    while any(map(len, left.values())):
        now += random.integers(1, largest + 1) * TICK
        while behind():
            rows = left[source := random.choice(behind())]
            size = min(random.integers(1, largest + 1), np.sum(rows["position"] <= now))
            engine.push(Readings(rows[:size], UNITS), source, arrival=Arrival(2 * START, int))
            left[source] = rows[size:]
            results.extend(engine.advance(behind()))
            while engine.busy:
                results.extend(engine.advance(behind()))
            if random.random() < restarts:
                for unit, parts in engine.snapshot(changed=True).items():
                    stored.setdefault(unit, {}).update(parts)
                engine = Engine(settings, stored)
    for step in engine.finish():
        results.extend(step)
    return results


@pytest.mark.parametrize(("revise", "delay"), [(None, 0), ("1d", 300)])
def test_batches_the_order_of_topics_and_restores_change_nothing(revise, delay):
    network, settings = Network(), config(revise=revise)
    network.units = [rows[:1_500] for rows in network.units]
    network.monitor = network.monitor[:1_100]  # it falls silent, and holds nothing up
    expected, *others = (
        on_topics(network, settings, size, size, restarts, delay)
        for size, restarts in [(80, 0), (200, 0.5), (10_000, 0)]
    )
    for unit in range(3):
        assert of(expected, unit).curve.gain["a"] == pytest.approx(GAINS[unit], rel=0.01)
        assert len(of(expected, unit).fused()["time"]) == 150
        for found in others:
            assert_same(of(found, unit), of(expected, unit), rtol=0)
    assert bool(expected.revised) == bool(revise)
    assert len(of(expected, -1).corrected()["time"]) == 1_100


@pytest.mark.parametrize("revise", [None, "3d"])
def test_a_monitor_that_comes_after_the_windows_have_closed_is_used_or_named(revise):
    network, engine, results = Network(), Engine(config(revise=revise)), Results()
    units = merged(*network.units)
    for rows in (units[:4_500], network.monitor[:1_000], units[4_500:]):
        engine.push(Readings(rows, UNITS))
        while engine.busy:
            results.extend(engine.advance())
    for step in engine.finish():
        results.extend(step)
    named = [each for each in results.events if each.kind == "reference_unused"]
    assert len(named) == (0 if revise else 3) and all("`revise`" in each.message for each in named)
    assert (network.error(results, 0, 0) < 0.05) == bool(revise)


def test_its_stored_readings_are_bounded_and_follow_the_configuration():
    settings, sizes = config(window="1h"), []
    engine = Engine(settings)
    for day in range(20):
        rows = rows_of(START + (day * 1_440 + np.arange(0, 1_440, 10)) * TICK, 1.0 + day, 1)
        engine.push(Readings(rows, UNITS))
        engine.advance()
        sizes.append(sum(map(len, engine.snapshot()[SHARED].values())))
    assert max(sizes[10:]) < 1.1 * max(sizes[:10])
    reordered = Engine(config(SHARING[::-1], window="1h"), engine.snapshot())
    rows["sensor"] = 0
    reordered.push(Readings(rows, UNITS))
    assert reordered.advance().skipped.total() == len(rows)
    unshared = Engine(config(OWN, window="1h"), engine.snapshot())
    assert not any(unshared.snapshot(changed=True)[SHARED].values()) and not unshared.snapshot()


def test_a_corrupt_part_of_its_store_is_refused_with_the_cause():
    engine = Engine(config())
    engine.push(Readings(Network().monitor[:100], UNITS))
    parts = engine.snapshot()[SHARED]
    for name, data in parts.items():
        with pytest.raises(StateError, match="corrupt"):
            Engine(config(), {SHARED: parts | {name: data[:-1] + bytes([data[-1] ^ 1])}})
    assert len(parts) > 1


@pytest.mark.parametrize(
    ("sensors", "words"),
    [
        ([OWN[0] | {"shared": True}, OWN[1]], "only a reference"),
        (SHARING[1:], "all its sensors"),
        ([OWN[0] | {"fields": {"site": "x"}}, SHARING[1]], "only some sensors"),
    ],
)
def test_settings_that_cannot_work_are_refused(sensors, words):
    with pytest.raises(ValidationError, match=words):
        config(sensors, fields={})
