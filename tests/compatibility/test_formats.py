"""State that each release wrote opens whole, and carries on.

The models may change, so these tests hold results only to what no model may change.
"""

import gzip
import json
from collections import Counter
from datetime import datetime

import msgspec
import numpy as np
import pytest

from streamfuse import Stream
from streamfuse.commands.main import main
from streamfuse.config.instrument import Instrument
from streamfuse.engine.engine import Engine
from streamfuse.state.archive import read_archive
from tests.compatibility import aged, scenario
from tests.kafka.rig import START, Rig, until

pytestmark = pytest.mark.xdist_group("formats")  # one broker takes the fixed topic names once

UNITS = [(name, unit) for name, units in scenario.UNITS.items() for unit in units]
KINDS = ("corrected", "fused", "curve", "events", "rejected")
PUBLISHED = {
    release: json.loads((scenario.FIXTURES / release / "published.json").read_text())
    for release in scenario.FORMATS
}
CHECKED = START + 60 * scenario.CHECKED


def fixture(release, name):
    return gzip.decompress((scenario.FIXTURES / release / f"{name}.gz").read_bytes())


def seconds(row):
    return datetime.fromisoformat(row["time"]).timestamp()


def command(*words):
    with pytest.raises(SystemExit, match=r"^0$"):
        main(list(map(str, words)))


def from_snapshots(release):
    rows = {kind: [] for kind in KINDS}
    for name, unit in UNITS:
        stream = Stream(scenario.unkeyed(name), fixture(release, f"snapshot-{unit or name}"))
        tables = scenario.push(stream, [each for each in scenario.after(name) if each.unit == unit])
        for kind, found in scenario.as_messages(name, unit, tables).items():
            rows[kind] += found
    return rows


def from_export(release, rig):
    scenario.deploy(rig, rig.name)
    (rig.folder / "export").write_bytes(fixture(release, "export"))
    command("state", "import", rig.path, rig.folder / "export")
    return carry_on(rig)


def from_topics(release, rig):
    scenario.deploy(rig, release)
    producer = rig.producer()
    for kind, messages in msgspec.msgpack.decode(fixture(release, "topics")).items():
        partitions = 1 + max(message["partition"] for message in messages)
        rig.create_topic(rig.topic(kind), partitions, **{"cleanup.policy": "compact"})
        for message in messages:
            producer.produce(rig.topic(kind), **message)
    assert not producer.flush(60)
    if release == "format-1":
        for index, name in enumerate(scenario.INSTRUMENTS):  # the stored offsets lie past these
            rig.send(scenario.before(name), index)
        return carry_on(rig)
    # Later formats know their topics' ids, so they read these new ones from the start.
    rows = carry_on(rig)
    assert {row["kind"] for row in rows["events"]} == {"offsets_expired"}
    return rows | {"events": []}


def carry_on(rig):
    """A daemon's results. A second one must then be able to open what the first has written."""
    for index, name in enumerate(scenario.INSTRUMENTS):
        rig.send(scenario.after(name), index)
    rig.configure(*scenario.INSTRUMENTS.values())  # parts now take fewer messages than they did
    daemon = rig.start()

    def has_passed(name, unit):
        daemon.ready()  # raises what it failed with
        final = scenario.own(rig.rows("fused"), name, unit)
        return final and seconds(final[-1]) > CHECKED + 7_200

    until(lambda: all(has_passed(*each) for each in UNITS), "the results")
    daemon.stop()
    until(rig.start().ready, "a restart")
    rig.stop()
    return {kind: rig.all_rows(kind) for kind in KINDS}


@pytest.fixture(scope="module", params=scenario.FORMATS)
def release(request):
    return request.param


@pytest.fixture(scope="module", params=[from_snapshots, from_export, from_topics])
def upgraded(request, release, tmp_path_factory):
    """What the release had published, and all rows since the upgrade."""
    if request.param is from_snapshots:
        return PUBLISHED[release]["api"], from_snapshots(release)
    address = request.getfixturevalue("own_broker").address
    with Rig(address, tmp_path_factory.mktemp("rig")) as rig:
        return PUBLISHED[release]["kafka"], request.param(release, rig)


@pytest.fixture(params=UNITS, ids=lambda each: each[1] or each[0])
def case(request, upgraded):
    """One unit: its instrument, its name, what was published before, and its rows since."""
    (name, unit), (published, rows) = request.param, upgraded
    since = {kind: scenario.own(found, name, unit) for kind, found in rows.items()}
    return name, unit, published[f"{name}/{unit}"], since


def test_each_reading_comes_out_once_and_exposure_continues(case):
    name, unit, before, since = case
    counts, expected = Counter(), []
    for each in scenario.record(name, stop=scenario.CHECKED):
        if each.unit == unit:
            counts[each.sensor] += 1
            expected.append((each.time, each.sensor, each.value, counts[each.sensor]))
    expected = expected[before["corrected"] :]
    assert expected[0][0] < START + 60 * scenario.UPGRADE, "no window was open"
    rows = [row for row in since["corrected"] if seconds(row) < CHECKED]
    assert [(seconds(row), row["sensor"], row["raw"]) for row in rows] == [e[:3] for e in expected]
    for row, (time, sensor, _, count) in zip(rows, expected, strict=True):
        # The late reading wore its sensor too. It counts from the first window that it can.
        late = (name, sensor) == ("open", scenario.LATE.sensor)
        possible = (
            {count + late} if time >= START + 60 * scenario.UPGRADE else {count, count + late}
        )
        assert row["exposure"] in possible


def test_no_window_is_lost_or_finalised_twice(case):
    name, unit, before, since = case
    times = [each.time for each in scenario.record(name) if each.unit == unit]
    assert len(before["final"]) == 1 + (name == "open")
    for timescale, done in before["final"].items():
        width = int(timescale)
        counts = Counter(time // width * width for time in times)
        rows = [r for r in since["fused"] if r["timescale"] == width and seconds(r) < CHECKED]
        assert list(map(seconds, rows)) == list(range(START + done * width, CHECKED, width))
        # A rare reading may be taken for an outlier.
        lacking = [counts[seconds(row)] - row["count"] for row in rows]
        assert min(lacking) >= 0 and max(lacking) <= 1 and sum(lacking) <= 3


def test_readings_are_corrected_by_the_stored_curve_until_its_next_version(case):
    _, _, before, since = case
    stored = before["curve"]
    versions = [row["version"] for row in since["curve"]]
    assert versions and versions == list(stored["version"] + 1 + np.arange(len(versions)))
    assert since["corrected"][0]["curve"] == stored["version"]
    # The backup's, since the main is past the last knot, where the model decides.
    rows = [r for r in since["corrected"] if (r["curve"], r["sensor"]) == (stored["version"], "b")]
    assert rows
    for row in rows:
        sensitivity = np.interp(row["exposure"], stored["exposure"], stored["sensitivity"])
        factor = sensitivity * stored["gain"]["b"]
        assert row["raw"] / row["value"] == pytest.approx(factor, rel=1e-4)


def test_estimates_stay_near_the_truth(case):
    _, unit, _, since = case
    for row in since["fused"]:
        minutes = np.arange(0, row["timescale"], 60)
        truth = np.mean([scenario.truth(seconds(row) + each, unit) for each in minutes])
        assert abs(row["mean"] - truth) < 0.2  # uncorrected, the main reads over 6 too low


def test_only_the_strays_that_awaited_their_verdict_are_rejected(case):
    name, _, _, since = case
    reasons = sorted(row["reason"] for row in since["rejected"])
    assert reasons == (["late", "wild_time"] if name == "open" else [])
    assert since["events"] == []


@pytest.mark.parametrize("name", scenario.INSTRUMENTS)
def test_the_curves_and_gains_are_the_stored_ones(release, name, tmp_path):
    (tmp_path / "export").write_bytes(fixture(release, "export"))
    engine = Engine(
        Instrument(**scenario.INSTRUMENTS[name]), read_archive(tmp_path / "export")[name]
    )
    curves = engine.curves().curves
    assert sorted(curve.unit for curve in curves) == scenario.UNITS[name]
    for curve in curves:
        stored = PUBLISHED[release]["kafka"][f"{name}/{curve.unit}"]["curve"]
        sensitivity = np.interp(stored["exposure"], curve.exposure, curve.sensitivity)
        assert curve.version == stored["version"]
        assert sensitivity == pytest.approx(stored["sensitivity"], rel=1e-9)
        assert curve.gain == pytest.approx(stored["gain"], rel=1e-9)


@pytest.mark.parametrize("release", scenario.FORMATS[1:])
def test_a_calibration_in_service_goes_on_with_its_terms_and_its_waiting_note(release):
    snapshot = fixture(release, "snapshot-in-service")
    engine = Engine(Instrument(name="x", **scenario.IN_SERVICE), msgspec.msgpack.decode(snapshot))
    (curve,), stored = engine.curves().curves, PUBLISHED[release]["api"]["in-service"]
    assert {name: getattr(curve, name) for name in stored} == stored
    assert [each.kind for each in curve.periods] == ["replaced"]

    given, truth = scenario.in_service(scenario.UPGRADE, scenario.END)
    tables = Stream(scenario.IN_SERVICE, snapshot).push(**given)
    rows = tables.corrected[tables.corrected["sensor"] == "a"]
    minutes = (rows["time"].astype("M8[s]").astype(int) - START) // 60 - scenario.UPGRADE
    errors = np.abs(rows["value"] - truth[minutes])
    assert errors[(minutes >= 0) & (minutes < 900)].max() < 0.15
    assert errors[minutes > 2_000].max() < 0.15
    assert "sensor_step" not in tables.events["kind"]


@pytest.mark.parametrize("name, unit", UNITS)
def test_the_first_refit_moves_no_estimate_beyond_its_interval(release, name, unit):
    stream = Stream(scenario.unkeyed(name), fixture(release, f"snapshot-{unit or name}"))
    tables = scenario.push(stream, [each for each in scenario.after(name) if each.unit == unit])
    assert_no_jump(tables, lambda time: scenario.truth(time + 270, unit))


@pytest.mark.parametrize("name", aged.UNITS)
@pytest.mark.parametrize("release", scenario.FORMATS[1:])
def test_a_unit_with_a_long_past_keeps_what_it_has_learnt(release, name):
    stream = Stream(aged.UNITS[name][0], fixture(release, f"snapshot-{name}"))
    tables = aged.push(stream, name, aged.UPGRADE, aged.END)
    means = aged.SIGNAL.reshape(-1, 4).mean(1)
    errors, stds = assert_no_jump(tables, lambda time: means[(time - aged.START) // 3_600])
    assert np.mean(np.abs(errors) < 3 * stds) > 0.95  # a scale's error is one draw for them all
    assert np.median(stds) < {"washed": 0.25, "renewed": 0.5, "visited": 1.5}[name]
    assert not {"refit_failed", "sensor_step", "ratio_step"} & set(tables.events["kind"])


def assert_no_jump(tables, truth):
    """At the first new version, the mean error over a few windows moves less than the interval."""
    fused = tables.fused[tables.fused["status"] == "final"]
    fused = fused[fused["timescale"] == fused["timescale"].min()]
    errors = fused["mean"] - list(map(truth, fused["time"].astype("M8[s]").astype(int).tolist()))
    rows = tables.corrected
    refitted = fused["time"].searchsorted(rows["time"][rows["curve"] > rows["curve"][0]][0])
    # The windows that were not final yet are estimated under the new version too.
    before, after = errors[: max(refitted - 32, 8)][-8:], errors[refitted : refitted + 8]
    assert abs(after.mean() - before.mean()) < 1.96 * fused["std"][refitted : refitted + 8].mean()
    return errors, fused["std"]
