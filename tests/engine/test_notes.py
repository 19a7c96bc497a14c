"""Notes and serial numbers that once did harm."""

import numpy as np
import pytest

from streamfuse.engine.engine import Engine
from streamfuse.errors import StateError
from streamfuse.readings import Note
from tests.bench import PAIR, START, TICK, Bench, Driver, decay, instrument, run


@pytest.mark.parametrize("serials", [lambda n: 1 + n % 2, lambda n: 1 + n], ids=["two", "ever new"])
def test_a_serial_number_that_keeps_changing_is_named_once_and_is_no_replacement(serials):
    bench = Bench(3_000).pair()
    rows = bench.parts[0]
    rows["serial"] = np.where(rows["position"] < 1_000, 1, serials(rows["position"]))
    outcome = bench.run(instrument(fields={"serial": "device"}))
    [event] = [each for each in outcome.results.events if each.kind == "serial_fault"]
    assert event.sensor == "a" and "'device'" in event.message
    assert sum(each.kind == "replaced" for each in outcome.curve.periods) == 2
    assert len(outcome.results.curves) < 30


@pytest.mark.parametrize("hindsight", [False, True])
@pytest.mark.parametrize("offset", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_the_recalibration_of_a_lone_sensor_is_believed(seed, offset, hindsight):
    bench = Bench(12_000, seed).sensor(noise=0.02)
    bench.scale(0, 1 + bench.tick % 3_000 / 30_000)
    raw = run(config := instrument(PAIR[:1], degradation={"offset": offset}), bench.rows, hindsight)
    notes = [Note(START + tick * TICK, 0, "recalibrated") for tick in (3_000, 6_000, 9_000)]
    outcome = run(config, bench.rows, hindsight, notes)
    errors = outcome.fused()["mean"] - bench.truth(outcome.fused())
    assert np.abs(errors[[302, 602, 902]]).max() < 0.05
    assert bench.fused_error(outcome) < (0.7 if hindsight else 1) * bench.fused_error(raw)


def test_a_backup_cannot_be_renamed_on_stored_state():
    def config(name, topic="spare"):
        return instrument([PAIR[0], {"name": name, "role": "backup", "topic": topic}])

    driver = Driver(config("b"))
    driver.push(Bench(500).pair().rows)
    with pytest.raises(StateError, match="the backup on the topic spare set to 'b'"):
        Engine(config("second"), driver.engine.snapshot())
    assert Engine(config("second", "another"), driver.engine.snapshot()).units


def test_a_cleaning_that_leaves_some_wear_is_allowed_for_until_the_next_comparison():
    covered, curve = [], decay(0.2, 3_000)
    for seed in range(5):
        bench = Bench(4_000, seed, step=0.03).sensor(noise=0.05)
        tick = bench.tick
        bench.sensor(noise=0.05, on=(tick % 100 < 5) & (tick < 2_800))
        bench.scale(0, np.where(tick < 3_000, curve(tick), 0.98 * curve(tick - 3_000)))
        bench.parts[1]["value"] *= curve(np.arange(len(bench.parts[1])))
        notes = [Note(START + 3_000 * TICK, 0, "cleaned")]
        rows = run(instrument(), bench.rows, notes=notes).fused()
        covered.append(np.mean((abs(rows["mean"] - bench.truth(rows)) < 1.96 * rows["std"])[303:]))
    assert np.mean(covered) > 0.8
