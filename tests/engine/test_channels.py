"""Raw sensors beside a reference: several channels, other units, a bend, and faulty covariates.

Each record has hourly windows of two readings. Unless a test says otherwise, the reference leaves
after `COMPARED` days, and the corrected readings of the days after that are scored.
"""

import json
import re
from functools import cache
from typing import NamedTuple

import numpy as np
import pytest

from streamfuse import Stream
from streamfuse.arrays import recast
from streamfuse.engine.state import State
from streamfuse.errors import StreamfuseError
from streamfuse.files import encode_readings
from streamfuse.formats import Decoder
from streamfuse.readings import COVARIATES, Readings, new_readings, reading_dtype
from streamfuse.state import codec
from tests.bench import Driver, assert_same, independents, instrument, merged, rms, run
from tests.engine.test_cliffs import Field

SENSORS = [*independents("a"), {"name": "b", "role": "reference"}]
DAYS, COMPARED = 16, 12
COVERED = 0.85  # two readings in a window do not show their noise, so a part of it is missed


def settings_of(covariates=(), offset=True, **more):
    more |= {"covariates": list(covariates), "degradation": {"offset": offset}}
    return instrument(SENSORS, "1h", outliers="off", **more)


class Site(Field):
    """A gas and the weather. `noise` is what one reading of a good sensor adds to the signal."""

    def __init__(self, days=DAYS, seed=0):
        super().__init__(days, seed)
        self.signal = 40 + 8 * self.red(0.3) + 6 * self.daily
        self.heat = 15 + 4 * self.red(0.5) + 3 * np.cos(2 * np.pi * self.day)
        self.noise, self.reference_noise = self.random.normal(0, [[0.5], [0.1]], (2, len(self.day)))
        self.compared = self.day < COMPARED

    def rows(self, raw, covariates=()):
        columns = dict(zip(COVARIATES, covariates, strict=False))
        own = new_readings(len(raw), time=self.time, value=raw, **columns)
        seen = self.signal + self.reference_noise
        reference = new_readings(len(raw), time=self.time, value=seen, sensor=1)
        rows = merged(own, reference[self.compared])
        rows["position"] = np.arange(len(rows))
        return rows

    def corrected(self, raw, covariates=(), **settings):
        covariates = dict(covariates)
        outcome = run(settings_of(covariates, **settings), self.rows(raw, covariates.values()))
        assert "refit_failed" not in {kind for kind, _ in outcome.events}
        rows = outcome.corrected("a")
        return Corrected(outcome, ~self.compared, rows["value"], rows["std"], self.signal)

    def regression_error(self, *columns):
        """Of the multiple regression that an owner would fit by hand."""
        design, seen = np.column_stack((np.ones(len(self.day)), *columns)), self.compared
        weights = np.linalg.lstsq(design[seen], (self.signal + self.reference_noise)[seen])[0]
        return rms((design @ weights - self.signal)[~seen])


class Corrected(NamedTuple):
    outcome: object
    scored: np.ndarray
    value: np.ndarray
    std: np.ndarray
    truth: np.ndarray

    def at(self, scored):
        return self._replace(scored=scored)

    @property
    def error(self):
        return rms((self.value - self.truth)[self.scored])

    @property
    def coverage(self):
        return np.mean((np.abs(self.value - self.truth) < 1.96 * self.std)[self.scored])

    @property
    def width(self):
        return np.median(self.std[self.scored])

    @property
    def slope(self):
        """Of the values on the truth: below 1 if they are flattened."""
        return np.polyfit(self.truth[self.scored], self.value[self.scored], 1)[0]

    @property
    def faults(self):
        events = self.outcome.results.events
        return [each.message for each in events if each.kind == "covariate_fault"]

    def __repr__(self):
        return f"error {self.error:.3g}, std {self.width:.3g}, coverage {self.coverage:.2f}"


def test_an_additive_effect_is_learnt_on_the_zero_and_not_on_the_gain():
    site = Site()
    found = site.corrected(site.signal + site.noise + 5 + 1.5 * site.heat, {"heat": site.heat})
    assert found.error < 0.6 and found.coverage > COVERED  # the effect itself is about 7
    curve = found.outcome.curve
    assert curve.offset_coefficient["a"]["heat"] == pytest.approx(1.5, rel=0.05)
    assert curve.coefficient["a"]["heat"] == pytest.approx(0, abs=0.002)
    assert found.outcome.events == []


@pytest.mark.parametrize("effect", ["zero", "gain"])
def test_a_curved_effect_is_learnt_where_a_straight_one_would_not_do(effect):
    site = Site()
    zero, gain = 3 * np.exp((site.heat - 15) / 6), np.exp(0.002 * (site.heat - 15) ** 2)
    raw = site.noise + (site.signal + zero if effect == "zero" else site.signal * gain)
    found = site.corrected(raw, {"heat": site.heat}, offset=effect == "zero")
    assert found.error < 0.65 and found.coverage > COVERED
    assert site.regression_error(raw, site.heat, raw * site.heat) > 1


@pytest.mark.parametrize("seed", range(3))
def test_a_working_and_an_auxiliary_electrode_do_about_as_well_as_a_multiple_regression(seed):
    """Both follow a baseline that moves six times as far as the gas moves the working one."""
    site = Site(seed=seed)
    baseline = 3 * site.heat + 10 * site.red(0.3)
    working = 230 + 0.3 * (site.signal + site.noise) + baseline
    auxiliary = 210 + 0.9 * baseline + 0.02 * site.signal + site.random.normal(0, 0.1, len(working))
    assert np.corrcoef(working, auxiliary)[0, 1] > 0.97
    found = site.corrected(working, {"auxiliary": auxiliary, "heat": site.heat})
    assert found.error < 1.2 * site.regression_error(working, auxiliary, site.heat)
    assert found.coverage > COVERED and found.faults == []


@pytest.mark.parametrize(
    "gain, baseline",
    [(-1, 100), (-8, 900), (25, 400), (0.001, 0), (0.001, 40), (-0.001, 40), (0.001, 2_500)],
    ids=["falling", "falling mV", "mV", "volts", "weak", "weak and falling", "weak and far off"],
)
def test_a_reading_in_any_units_does_as_well_as_a_regression(gain, baseline):
    """The weak readings are near the signal in size, and have a thousandth of its spread."""
    site = Site()
    raw = baseline + gain * (site.signal + site.noise)
    found = site.corrected(raw)
    assert found.error < 1.1 * site.regression_error(raw) and found.coverage > COVERED
    assert found.width < 3 * found.error
    assert found.outcome.curve.gain["a"] == pytest.approx(gain, rel=0.03)
    assert found.outcome.events == []
    fused = found.outcome.fused()["mean"][24 * COMPARED :]
    assert rms(fused - site.signal.reshape(-1, 2).mean(1)[24 * COMPARED :]) < 0.6


def saturated(signal):
    return -60 * np.expm1(-signal / 60)


@pytest.mark.parametrize("offset", [True, False])
def test_a_monotone_response_learns_a_saturation(offset):
    site = Site()
    raw = saturated(site.signal + site.noise / 5)
    found = site.corrected(raw, response="monotone", offset=offset)
    assert found.error < 0.3 * site.regression_error(raw) and found.coverage > COVERED


def response_of(driver, readings):
    """What the latest fit makes of these readings at one time: their values and their stds."""
    unit, none = driver.engine._units.active[""], np.zeros(len(readings), int)
    calibration, setup = unit.state.learnt.calibration, unit.context.setup
    times = none + calibration.sensors[0].trajectory.time
    found = calibration.correct(setup, none, times, 0.0 * none, readings, np.empty((len(none), 0)))
    return found.values, found.variance**0.5


@pytest.mark.parametrize("sign", [1, -1], ids=["rising", "falling"])
def test_a_response_stays_monotone_where_the_comparisons_would_turn_it_back(sign, monkeypatch):
    site = Site(COMPARED)
    level = site.signal
    site.signal = level - 0.06 * np.maximum(level - 40, 0) ** 2  # which falls again above 48
    raw = 100 + sign * (level + site.noise / 5)
    assert np.mean(level > 50) > 0.05

    def steps():
        driver = Driver(settings_of(response="monotone"))
        driver.push(site.rows(raw))
        return np.diff(response_of(driver, 100 + sign * np.linspace(0, 100, 400))[0])

    assert steps().min() > 0
    monkeypatch.setattr("streamfuse.calibration.refit.constrained", lambda term, fit: term)
    monkeypatch.setattr("streamfuse.calibration.tables.FLATTENS", np.inf)
    assert steps().min() < -0.05


def test_beyond_the_compared_range_a_response_goes_on_straight_and_its_interval_grows():
    site, driver = Site(COMPARED), Driver(settings_of(response="monotone"))
    raw = saturated(site.signal + site.noise / 5)
    driver.push(site.rows(raw))
    inside, stds = response_of(driver, np.linspace(raw.min(), raw.max(), 9))
    assert np.diff(inside)[-1] > 1.5 * np.diff(inside)[0]
    for edge, sign, last in (
        (raw.min(), -1, -np.diff(inside)[0]),
        (raw.max(), 1, np.diff(inside)[-1]),
    ):
        values, beyond = response_of(driver, edge + sign * np.ptp(raw) / 8 * np.arange(6))
        np.testing.assert_allclose(np.diff(values), np.diff(values)[0], rtol=1e-3)
        assert np.diff(values)[0] == pytest.approx(last, rel=0.15)
        assert (np.diff(beyond) > 0).all() and beyond[-1] > 3 * np.median(stds)


@pytest.mark.parametrize("curved", [False, True], ids=["straight", "curved"])
def test_weather_that_no_comparison_has_seen_widens_the_interval(curved):
    site = Site()
    hot = site.day >= DAYS - 2
    heat = site.heat + 22 * hot
    effect = 3 * np.exp((heat - 15) / 15) if curved else 0.3 * heat
    found = site.corrected(site.signal + site.noise + effect, {"heat": heat})
    assert found.at(hot).width > 2 * found.at(~site.compared & ~hot).width
    assert found.at(hot).coverage > COVERED
    assert found.at(hot).error < 0.5 * (effect[hot].mean() - effect[~hot].mean())


@pytest.mark.parametrize("seed", range(4))
def test_a_sensor_that_was_checked_only_on_a_steady_signal_is_not_sure_of_it_when_it_moves(seed):
    """While it is checked, its slow error is ten times the signal's variation."""
    site = Site(seed=seed)
    site.signal = 40 + 0.1 * site.red(0.5) + 15 * site.daily * ~site.compared
    found = site.corrected(site.signal + site.red(1) + site.noise / 5 + 3)
    assert found.at(~site.compared & (np.abs(site.daily) > 0.5)).coverage > COVERED


@cache
def cell():
    """A sensor whose zero follows the heat, and its result with that covariate alone."""
    site = Site()
    raw = site.signal + site.noise + 1.5 * site.heat
    return site, raw, site.corrected(raw, {"heat": site.heat})


IDLE = {
    "constant": (lambda heat: 0 * heat + 21.3, "has not varied"),
    "missing": (lambda heat: np.nan * heat, "has been missing"),
    "copy": (lambda heat: heat, "is a copy of 'heat'"),
    "copy in other units": (lambda heat: 1.8 * heat + 32, "is a copy of 'heat'"),
    "always a code": (lambda heat: 0 * heat - 9_999, "has not varied"),
}


@pytest.mark.parametrize("kind", IDLE)
def test_a_covariate_that_adds_nothing_is_named_once_and_does_no_harm(kind):
    (site, raw, plain), (make, words) = cell(), IDLE[kind]
    found = site.corrected(raw, {"heat": site.heat, "other": make(site.heat)})
    (message,) = found.faults
    assert f"'other' {words}" in message and plain.faults == []
    assert found.error < 1.05 * plain.error and found.coverage > COVERED
    assert found.width < 1.1 * plain.width


# By the number of the reading. A block has 64 of them, and the reference leaves at 576.
WILD = {
    "single readings": np.s_[100::97],
    "a stretch while compared": np.s_[200:400],
    "a stretch afterwards": np.s_[600:700],
    "the first reading": np.s_[:1],
    "a few in the first block": np.s_[3:40:9],
    "most of the first block": np.s_[10:60],
    "the first days": np.s_[:150],
}


@cache
def with_code(where, code=-9_999):
    (site, raw, _), wild = cell(), np.zeros(48 * DAYS, bool)
    wild[WILD[where]] = True
    return site.corrected(raw, {"heat": np.where(wild, code, site.heat)}), wild


@pytest.mark.parametrize("where", WILD)
def test_a_covariate_that_is_wildly_out_of_range_is_named_with_its_value(where):
    faults = with_code(where)[0].faults
    assert any(re.search(r"'heat' averaged -(9999|49\d\d)", message) for message in faults), faults


@pytest.mark.parametrize("where", WILD)
def test_a_covariate_that_is_wildly_out_of_range_spoils_no_other_reading(where):
    (found, wild), (site, _, plain) = with_code(where), cell()
    others = ~site.compared & ~wild
    assert found.at(others).error < 1.2 * plain.at(others).error
    assert found.at(others).width < 1.5 * plain.at(others).width
    assert found.at(others).coverage > COVERED
    assert (np.abs(found.value - found.truth) < 4 * found.std)[wild & (site.day > 2)].all()


def test_seventeen_covariates_are_an_error_that_names_the_setting_and_the_limit():
    settings = {"window": "1h", "sensors": SENSORS, "fusion": {"engine": "kalman"}}
    Stream(settings | {"covariates": list(COVARIATES)})
    with pytest.raises(StreamfuseError, match=r"covariates.*at most 16"):
        Stream(settings | {"covariates": [*COVARIATES, "one more"]})


NAMES = [f"channel {index}" for index in range(16)]


def sixteen_channels(days):
    """A bending sensor, compared throughout. The first and the last channel act on its zero."""
    site = Site(days)
    site.compared = site.day >= 0
    channels = [10 * index + site.red(0.2) for index in range(16)]
    raw = saturated(site.signal + site.noise) + channels[0] + 2 * (channels[15] - 150)
    channels[7][::13] = np.nan
    return site, site.rows(raw, channels)


def effect_of_the_last(curve):
    """On a usual reading. The sensor bends before it is added, so the gain takes a part of it."""
    on_gain = curve.coefficient["a"][NAMES[15]] * curve.gain["a"] * 40
    return curve.offset_coefficient["a"][NAMES[15]] + on_gain


def test_a_state_with_sixteen_covariates_stays_under_300_kb():
    driver, sizes = Driver(settings_of(NAMES, response="monotone")), []
    for part in np.array_split(sixteen_channels(120)[1], 59):
        driver.push(part)
        sizes.append(sum(map(len, driver.engine.snapshot()[""].values())))
    assert max(sizes) < 300_000
    assert max(sizes[40:]) < 1.1 * max(sizes[10:30])


def test_results_with_sixteen_covariates_do_not_depend_on_batches_or_restarts():
    settings, rows = settings_of(NAMES, response="monotone"), sixteen_channels(8)[1]
    driver, random = Driver(settings), np.random.default_rng(0)
    for part in np.split(rows, np.sort(random.choice(len(rows), 60, replace=False))):
        driver.push(part)
        if random.random() < 0.5:
            driver.restart()
    found, expected = driver.finish(), run(settings, rows)
    assert effect_of_the_last(expected.curve) == pytest.approx(2, rel=0.1)
    assert_same(found, expected, rtol=0)


def through_messages(settings, rows):
    """By topic, the readings as a daemon decodes them from what `feed` sends."""
    topics = {}
    for topic, _, value in encode_readings(settings, Readings(rows)):
        topics.setdefault(topic, []).append(value)
    return {
        topic: Decoder(settings, topic).decode(values, None, lambda _: None).readings.rows
        for topic, values in topics.items()
    }


@pytest.mark.parametrize("count", [9, 200], ids=["by row", "by column"])
def test_sixteen_covariates_pass_through_messages_and_a_stored_state(count):
    settings, rows = settings_of(NAMES), sixteen_channels(3)[1][:count]
    own, (_, _, first) = rows[rows["sensor"] == 0], next(encode_readings(settings, Readings(rows)))
    assert json.loads(first).keys() >= {*NAMES} - {NAMES[7]}
    driver = Driver(settings)
    for topic, decoded in through_messages(settings, rows).items():
        driver.push(decoded, topic, behind=["a topic that holds every window open"])
    state, _ = codec.load(driver.engine.snapshot()[""], State)
    stored = state.open.buffers["bench.a"].rows()
    for name in ("time", "value", *COVARIATES):
        np.testing.assert_array_equal(stored[name], own[name], err_msg=name)


@pytest.mark.parametrize("before", [0, 1])
def test_covariates_that_are_added_at_a_restart_are_learnt_from_the_messages_after_it(before):
    """The restart falls inside a window, so readings, summaries and bins all lack the new ones."""
    site, rows = sixteen_channels(DAYS)
    driver, cut = Driver(settings_of(NAMES[:before], response="monotone")), 4 * 24 * 4 + 10
    for names, part in ((NAMES[:before], rows[:cut]), (NAMES, rows[cut:])):
        driver.restart(settings := settings_of(names, response="monotone"))
        part = recast(part, reading_dtype(len(names)))
        driver.push(merged(*through_messages(settings, part).values()))
    outcome = driver.finish()
    assert not {"unit_failed", "refit_failed", "covariate_fault"} & {k for k, _ in outcome.events}
    assert effect_of_the_last(outcome.curve) == pytest.approx(2, rel=0.1)
    values = outcome.corrected("a")["value"]
    assert rms((values - site.signal)[site.day > COMPARED]) < 1  # about 4 without them
