"""What a fleet teaches its newcomers."""

import json
from functools import cache

import numpy as np
import pytest

from streamfuse.config.load import read_prior
from streamfuse.engine.lenders import prior_of
from streamfuse.errors import ConfigError, StreamfuseError
from streamfuse.readings import Note
from tests.bench import PAIR, START, TICK, Bench, Driver, decay, instrument, merged, rms, run

CHECKED = [PAIR[0], {"name": "b", "role": "reference"}]
CELL = {"degradation": {"offset": True}, "covariates": ["heat"]}
LIFE = 10_000


def twins(seed, ticks=LIFE, loss=0.3):
    """Units of one make lose about the same, at about the same pace."""
    random = np.random.default_rng([seed, 1])
    curve = decay(loss * random.lognormal(0, 0.08), 3_000 * random.lognormal(0, 0.08))
    return Bench(ticks, seed).pair(curve, noise=0.1, duty=0.02)


def cell(seed, beside=2_000, ticks=2_000, gain=2.0, zero=5.0):
    """It reads about twice the signal, from a zero that follows the heat."""
    bench, random = Bench(ticks, seed, step=0.1, covariates=1), np.random.default_rng([seed, 2])
    bench.signal = 10 + 3 * np.sin(bench.tick / 90 + seed) + 0.3 * (bench.signal - 10)
    bench.sensor(gain=gain * random.normal(1, 0.03), noise=0.1).sensor(
        noise=0.02, on=bench.tick < beside
    )
    heat, rows = 20 + 5 * np.sin(bench.tick / 37), bench.parts[0]
    rows["covariate_0"] = heat
    rows["value"] += random.normal(zero, 0.3) + random.normal(0.2, 0.01) * (heat - 20)
    return bench


def state_of(bench, settings):
    driver = Driver(settings)
    driver.push(bench.rows)
    return driver.engine.snapshot()[""]


@cache
def lender(kind, seed, **faults):
    if kind == "twins":
        return state_of(twins(seed), instrument())
    return state_of(cell(seed, **faults), instrument(CHECKED, **CELL))


def borrowing(kind, count, *more):
    settings = {"sensors": CHECKED, **CELL} if kind == "cell" else {}
    states = [*(lender(kind, seed) for seed in range(count)), *more]
    new = instrument(**settings)
    new.borrow(
        prior_of(instrument(**settings), [(f"old {n}", each) for n, each in enumerate(states)])
    )
    return new


def errors(bench, outcome):
    rows = outcome.fused()
    return rows["mean"] - bench.truth(rows), rows["std"]


def test_twenty_old_twins_halve_a_new_ones_error_in_its_first_tenth_of_life():
    settings, found = borrowing("twins", 20), []
    for seed in range(100, 130):
        bench = twins(seed, LIFE // 10)
        (alone, _), (error, std) = (
            errors(bench, bench.run(each)) for each in (instrument(), settings)
        )
        found.append((rms(alone), rms(error), np.mean(np.abs(error) < 1.96 * std), rms(std)))
    alone, error, covered, std = np.mean(found, 0)
    assert error < alone / 2 and covered > 0.9 and std < 2 * error


@pytest.mark.parametrize("seed", range(3))
def test_twins_of_another_make_recover_and_are_named(seed):
    bench, settings = twins(seed, loss=0.03), borrowing("twins", 20)
    outcome = bench.run(settings)
    assert outcome.events.count(("prior_mismatch", "")) == 1
    error, alone = (rms(errors(bench, each)[0][700:]) for each in (outcome, bench.run()))
    assert error < 1.5 * alone + 0.03  # the prior alone would be 3 off
    assert ("prior_mismatch", "") not in twins(100 + seed).run(settings).events


@pytest.mark.parametrize("hindsight", [False, True])
def test_a_unit_that_never_meets_a_reference_is_calibrated_with_an_honest_interval(hindsight):
    settings, found = borrowing("cell", 10), []
    for seed in range(100, 112):
        outcome = (bench := cell(seed, beside=0, ticks=600)).run(settings, hindsight)
        error, std = errors(bench, outcome)
        found.append((rms(error), np.mean(np.abs(error) < 1.96 * std), rms(std)))
    error, covered, std = np.mean(found, 0)
    assert error < 0.5 and covered > 0.85 and std < 3 * error  # the raw readings are 15 off
    assert outcome.curve.offset_coefficient["a"]["heat"] == pytest.approx(0.2, abs=0.1)


@pytest.mark.parametrize(("gain", "zero"), [(1.0, 5.0), (2.0, -10.0)])
def test_a_unit_that_contradicts_the_prior_follows_its_own_comparisons(gain, zero):
    bench = cell(100, beside=1_000, gain=gain, zero=zero)
    outcome = bench.run(borrowing("cell", 10))
    assert rms(errors(bench, outcome)[0][110:]) < 0.1
    assert outcome.events.count(("prior_mismatch", "")) == 1


def test_few_lenders_give_a_wide_prior_and_a_faulty_one_does_not_sway_it():
    def response(count, *more):
        found = borrowing("cell", count, *more).borrowed.sensors["a"].response
        step = found.reading.step
        return (found.reading.centre - 5) / found.means[0], found.stds[0], step / found.means[1]

    (_, one, _), (_, two, _), (level, ten, slope) = map(response, (1, 2, 10))
    assert min(one, two) > 2 * ten and (level, slope) == pytest.approx((2, 2), rel=0.04)
    swayed = response(10, lender("cell", 50, gain=0.5))
    assert swayed == pytest.approx((level, ten, slope), rel=0.2) and abs(swayed[0] - level) < 0.03


def test_a_replaced_sensor_is_taken_for_one_more_of_the_make():
    """The old one was far from typical, and the unit is off for a while when it is replaced."""
    settings, found = borrowing("cell", 10), []
    for seed in range(100, 106):
        bench = cell(seed, beside=600, ticks=1_500, zero=6.0, gain=2.15)
        new = cell(seed, ticks=1_500).parts[0][1_100:]
        bench.parts[0] = merged(bench.parts[0][:800], new)
        notes = [Note(START + 1_000 * TICK, 0, "replaced")]
        (alone, _), (error, std) = (
            errors(bench, run(each, bench.rows, notes=notes))
            for each in (instrument(CHECKED, **CELL), settings)
        )
        found.append((rms(alone[115:]), rms(error[115:]), rms(error[115:] / std[115:])))
    alone, error, z = np.mean(found, 0)
    assert error < 0.7 * alone and z < 1.3


def test_it_applies_to_stored_state_but_not_to_a_lenders():
    def resumed(beside, settings):
        bench, driver = cell(0, beside, ticks=3_000), Driver(instrument(CHECKED, **CELL))
        driver.push(bench.rows[bench.rows["time"] < START + 2_000 * TICK])
        driver.restart(settings)
        driver.push(bench.rows[bench.rows["time"] >= START + 2_000 * TICK])
        return [each[230:] for each in errors(bench, driver.finish())]

    plain, settings = instrument(CHECKED, **CELL), borrowing("cell", 10)
    assert rms(resumed(0, settings)[0]) < 0.7 < 10 < rms(resumed(0, plain)[0])
    alone = instrument(CHECKED, **CELL)
    alone.borrow(prior_of(plain, [("", lender("cell", 0))]))  # the unit's own name, and its record
    assert rms(resumed(2_000, alone)[1]) == pytest.approx(rms(resumed(2_000, plain)[1]), rel=0.05)


def test_units_that_were_never_compared_have_nothing_to_lend():
    with pytest.raises(StreamfuseError, match="anything to lend"):
        prior_of(instrument(CHECKED, **CELL), [("u", lender("cell", 0, beside=0))])


@pytest.mark.parametrize(
    ("change", "edit", "words"),
    [
        (
            {"covariates": ["damp"]},
            {},
            r"`covariates` \['heat'\], and this instrument has \['damp'\]",
        ),
        ({"sensors": PAIR}, {}, r"`sensors` \['a \(main\)'\], and this .* 'b \(backup\)'"),
        ({"degradation": {"offset": True, "exposure": "sum"}}, {}, "exposure` count, and .* sum"),
        ({}, {"version": 2}, "version 2: upgrade"),
        ({}, {"sensors": 3}, "not from `streamfuse prior`: sensors"),
        ({"prior": "absent.json"}, {}, "absent.json of 'bench' cannot be read"),
    ],
)
def test_a_prior_that_does_not_fit_is_refused_with_the_difference(tmp_path, change, edit, words):
    prior = borrowing("cell", 2).borrowed.model_dump(mode="json")
    (tmp_path / "p.json").write_text(json.dumps(prior | edit))
    with pytest.raises(ConfigError, match=words):
        read_prior(
            instrument(**{"sensors": CHECKED, **CELL, "prior": "p.json", **change}), tmp_path
        )


def drifter(seed, beside, loss):
    """Units of one make lose about the same share of their gain, at an even pace."""
    bench = cell(seed, beside, ticks=6_000)
    share = loss + np.random.default_rng([seed, 3]).normal(0, 0.01)
    rows = bench.parts[0]
    rows["value"] -= 2 * bench.signal * share * bench.tick / 6_000
    return bench


@pytest.mark.parametrize("loss", [0.1, -0.1, 0.0])
def test_a_drift_that_all_lenders_have_is_corrected_with_no_further_check(loss):
    plain, settings = instrument(CHECKED, **CELL), instrument(CHECKED, **CELL)
    lenders = [(f"old {n}", state_of(drifter(n, 6_000, loss), plain)) for n in range(10)]
    settings.borrow(prior_of(plain, lenders))
    found = []
    for seed in range(100, 108):
        bench = drifter(seed, 600, loss)
        error, std = (each[-100:] for each in errors(bench, bench.run(settings)))
        found.append((rms(error), np.mean(np.abs(error) < 1.96 * std), rms(std)))
    error, covered, std = np.mean(found, 0)
    assert error < 0.2 and covered > 0.85 and std < 0.4  # a drift of 10% is an error of 1


def test_a_lender_is_not_taken_for_faulty_because_it_has_seen_more_than_the_others():
    """Six were compared too briefly to show what the heat does, so their fits say: nothing."""
    plain = instrument(CHECKED, **CELL)

    def state(seed, brief):
        bench = cell(seed, beside=40 if brief else 2_000)
        rows = bench.parts[0]
        heat = 20 + 5 * np.sin(np.maximum(bench.tick - 100, 0) / 37) + 0.01 * np.sin(bench.tick)
        rows["value"] += 0.2 * (heat - rows["covariate_0"])
        rows["covariate_0"] = heat
        return state_of(bench, plain)

    prior = prior_of(plain, [(f"old {n}", state(n, brief=n < 6)) for n in range(10)])
    response = prior.sensors["a"].response
    by_degree = response.means[response.terms.index("heat")] / response.covariates[0].step
    assert by_degree == pytest.approx(-0.1, rel=0.2)


def test_lenders_that_could_not_show_their_slope_do_not_lend_the_default_as_a_fact():
    plain, settings = instrument(CHECKED, **CELL), instrument(CHECKED, **CELL)
    benches = [cell(seed, ticks=1_000, gain=1.4) for seed in range(12)]
    for bench in benches:
        bench.parts[1] = bench.parts[1][500:501]
    settings.borrow(prior_of(plain, [(str(n), state_of(b, plain)) for n, b in enumerate(benches)]))
    bench = cell(100, beside=0, ticks=600, gain=1.4)
    bench.signal = bench.signal + 15
    bench.parts[0]["value"] += 1.4 * 15
    error, std = errors(bench, bench.run(settings))
    assert np.mean(np.abs(error) < 1.96 * std) > 0.9


@pytest.mark.parametrize("seed", range(100, 103))
def test_another_make_that_reads_once_in_a_window_follows_its_own_comparisons(seed):
    def unit(seed, gain, beside):
        bench = Bench(300, seed, step=0.2)
        return bench.sensor(gain=gain, noise=0.1).sensor(noise=0.05, on=bench.tick < beside)

    plain, settings = (instrument(CHECKED, window="1m") for _ in range(2))
    lenders = [(str(n), state_of(unit(n, 1.4 + n / 100, 300), plain)) for n in range(8)]
    settings.borrow(prior_of(plain, lenders))
    outcome = (bench := unit(seed, 0.8, 100)).run(settings)
    estimates = outcome.fused(60)["mean"]
    assert len(estimates) == 300 and rms((estimates - bench.signal)[100:]) < 0.2


@pytest.mark.parametrize("seed", range(3))
def test_twins_that_wear_far_faster_than_the_lenders_are_not_taken_to_wander(seed):
    bench = Bench(LIFE // 2, seed).pair(decay(0.6, 800), noise=0.1, duty=0.02)
    error, alone = (rms(errors(bench, bench.run(e))[0]) for e in (borrowing("twins", 20), None))
    assert error < 3 * alone


def test_a_recalibration_may_have_adjusted_a_large_error_away():
    bench = cell(100, beside=0, ticks=1_200)
    rows = bench.parts[0]
    rows["value"][600:] = bench.signal[600:] + 0.2 * (rows["covariate_0"][600:] - 20)
    notes = [Note(START + 600 * TICK, 0, "recalibrated")]
    error, std = errors(bench, run(borrowing("cell", 10), bench.rows, notes=notes))
    assert np.mean((np.abs(error) < 1.96 * std)[65:]) > 0.8
