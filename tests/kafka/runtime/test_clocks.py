"""Wrong clocks and devices that upload later, against a running daemon."""

import gzip
import time

import msgspec
import pytest

from streamfuse.commands.main import main
from streamfuse.state.archive import write_archive
from tests.compatibility.scenario import FIXTURES
from tests.kafka.rig import START, in_steps, pair, record, undisturbed, until

pytestmark = pytest.mark.xdist_group("daemon")
HOUR, DECADE = 3_600, 3_653 * 86_400


def _twins(minutes):
    """With a backup that reads every third minute."""
    mains = [each for each in record(minutes) if each.sensor == "a"]
    return sorted(mains + [each._replace(sensor="b") for each in mains[::3]])


@pytest.mark.parametrize(("count", "shift"), [(4, DECADE), (5, 2 * HOUR)])
def test_a_backups_wrong_times_are_wild_and_cost_nothing_through_a_restart(rig, count, shift):
    readings = _twins(700)
    wrong = [each for each in readings if each.sensor == "b"][100 : 100 + count]
    sent = [each._replace(time=each.time + shift * (each in wrong)) for each in readings]
    cut = readings.index(wrong[-1]) + 1
    rig.configure(pair()).create()
    daemon = rig.start()
    rig.stream(sent[:cut])
    until(lambda: daemon.metric("readings_total", instrument="probe") == cut, "the wrong times")
    daemon.stop()
    rig.start()
    for step in in_steps(sent[cut:], 40):
        rig.stream(step)
    right = [each for each in readings if each not in wrong]
    rig.assert_undisturbed(undisturbed(rig.config.instruments[0], right), rejected=count)
    assert {row["reason"] for row in rig.rows("rejected")} == {"wild_time"}


def test_one_sensor_takes_no_unit_past_the_wall_clock_however_long_it_insists(rig):
    now = int(time.time())
    readings = [each._replace(time=each.time - START + now - 1_800 * 60) for each in _twins(1_800)]
    late = readings[400].time
    sent = [
        r._replace(time=r.time + DECADE * (r.sensor == "a" and r.time > late)) for r in readings
    ]
    rig.configure(pair()).create()
    rig.start()
    for step in in_steps(sent, 300):
        rig.stream(step)
    backups = sum(each.sensor == "b" for each in readings)
    until(
        lambda: sum(row["sensor"] == "b" for row in rig.rows("corrected")) > backups - 12,
        "the backup's readings",
    )
    assert {row["reason"] for row in until(lambda: rig.rows("rejected"), "some")} == {"wild_time"}


def test_a_unit_that_the_first_release_left_in_the_future_comes_back(rig):
    packed = (FIXTURES / "format-1/stranded.gz").read_bytes()
    stranded = msgspec.msgpack.decode(gzip.decompress(packed))
    rig.configure(pair()).create()
    write_archive(rig.folder / "state", {"probe": stranded})
    with pytest.raises(SystemExit, match=r"^0$"):
        main(["state", "import", str(rig.path), str(rig.folder / "state")])
    rig.start()
    later = [each for each in _twins(1_000) if each.time >= START + 700 * 60]
    rig.stream([each._replace(value=each.value / 10) for each in later])
    until(lambda: len(rig.rows("corrected")) > len(later), "these readings, and the late ones")
    assert len(until(lambda: rig.events("clock_fault"), "the event")) == 1
    assert {row["reason"] for row in rig.rows("rejected")} <= {"wild_time"}


def test_uploads_newest_first_are_shown_at_once_and_end_as_punctual_ones_do(rig):
    readings = _twins(1_080)
    rig.configure(pair(grace="6h")).create()
    rig.start()
    for upload, hours in enumerate(in_steps(readings, 240), 1):
        for sensor in "ab":
            rows = [{"time": r.time, "value": r.value} for r in hours[::-1] if r.sensor == sensor]
            rig.producer().produce(rig.topic(f"probe.{sensor}"), msgspec.json.encode(rows))
            rig.producer().flush()
            count = 10 if sensor == "a" else 13

            def shown(count=count, upload=upload):
                latest = {row["time"]: row["count"] for row in rig.rows("fused")}
                return sum(each >= count for each in latest.values()) >= 18 * upload - 1

            until(shown, "provisional estimates of what has been uploaded")
    rig.assert_undisturbed(undisturbed(rig.config.instruments[0], readings))
