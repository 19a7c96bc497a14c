import gzip
import json

import pandas as pd
import pytest

from streamfuse.commands.main import main
from streamfuse.config.instrument import Instrument
from streamfuse.errors import StreamfuseError
from streamfuse.files import read_notes
from tests.kafka.rig import START, pair, record

NOON = 1_709_294_400_000_000  # 2024-03-01 12:00 UTC
LOG = pd.DataFrame(
    {"time": ["2024-03-01T12:00:00Z"] * 2, "sensor": ["b", "a"], "action": ["Cleaned", " PAUSED"]}
)


def read(folder, content, *instruments):
    (path := folder / "log").write_bytes(content.encode() if isinstance(content, str) else content)
    rejected = []
    chosen = [Instrument.model_validate(each) for each in instruments or [pair()]]
    notes = read_notes(chosen, path, rejected.append)
    faults = [(int(each.origin.rpartition(":")[2]), each.reason) for each in rejected]
    return {name: [note[:4] for note in own] for name, own in notes.items()}, faults


@pytest.mark.parametrize(
    "content",
    [
        LOG.to_csv(index=False),
        LOG.to_csv(sep=";").encode("utf-16"),
        LOG.rename(columns=str.title).to_string(index=False),
        gzip.compress(LOG.to_csv().encode(), mtime=0),
        LOG.to_json(orient="records", indent=2),
        LOG.to_json(orient="records", lines=True),
        LOG.assign(time=pd.to_datetime(LOG["time"])).to_parquet(),
        f'log,sensor=b action="cleaned" {NOON}000\nlog,sensor=a action="paused" {NOON}000\n',
    ],
    ids=["csv", "spreadsheet", "spaced", "gzip", "json", "lines", "parquet", "influx"],
)
def test_every_format_of_records_serves(tmp_path, content):
    expected = [(NOON, 1, "cleaned", ""), (NOON, 0, "paused", "")]
    assert read(tmp_path, content) == ({"probe": expected}, [])


def test_bad_notes_are_rejected_and_the_rest_go_on(tmp_path):
    rows = ["soon,a,cleaned", "{},a,polished", "{},z,cleaned", "{},a,", "{},,cleaned", "{},a,1"]
    text = "\n".join(["time,sensor,action", *rows, "{},a,replaced"]).replace("{}", "1709294400")
    notes, faults = read(tmp_path, text)
    assert notes == {"probe": [(NOON, 0, "replaced", "")]}
    reasons = "bad_time bad_value unknown_sensor bad_value unknown_sensor bad_value"
    assert faults == list(enumerate(reasons.split(), 2))


def test_times_follow_the_instrument_but_its_fields_do_not_and_iso_always_serves(tmp_path):
    settings = {"time_format": "%d.%m.%Y %H:%M", "zone": "+01:00", "fields": {"time": "stamp"}}
    text = "time,sensor,action\n01.03.2024 13:00,a,cleaned\n2024-03-01 13:00,a,cleaned\n"
    assert read(tmp_path, text, pair(**settings)) == ({"probe": [(NOON, 0, "cleaned", "")] * 2}, [])


def test_instruments_share_a_log(tmp_path):
    rows = ["a,,", "a,one,", "fleet.b,,u1", "b,fleet,", "a,other,"]
    text = "sensor,instrument,unit,time,action\n" + "".join(
        f"{r},1709294400,cleaned\n" for r in rows
    )
    notes, faults = read(tmp_path, text, pair("one"), pair("fleet", keyed=True))
    assert notes == {"one": [(NOON, 0, "cleaned", "")], "fleet": [(NOON, 1, "cleaned", "u1")]}
    assert faults == [(2, "unknown_sensor"), (5, "bad_key"), (6, "unknown_sensor")]


def test_a_log_may_be_empty_but_must_have_its_columns(tmp_path):
    assert read(tmp_path, "time,sensor,action\n") == ({"probe": []}, [])
    with pytest.raises(StreamfuseError, match=r"no column 'action'.*'did'"):
        read(tmp_path, "time,sensor,did\n1709294400,a,cleaned\n")


def test_replay_applies_a_log_to_its_unit_and_rejects_a_unit_that_it_lacks(tmp_path):
    (tmp_path / "c").write_text(json.dumps({"instruments": [pair(keyed=True)]}))
    pd.DataFrame(record(600, ["u1", "u2"])).to_csv(tmp_path / "r")
    log = f"time,sensor,action,unit\n{START + 18_000},a,cleaned,u1\n{START},a,cleaned,u3\n"
    (tmp_path / "s").write_text(log)
    with pytest.raises(SystemExit, match="0"):
        main(f"replay {tmp_path}/c {tmp_path}/r --service {tmp_path}/s --out {tmp_path}".split())
    ages = pd.read_csv(tmp_path / "corrected.csv").query("sensor == 'a'").groupby("unit").last()
    assert ages["exposure"]["u2"] - ages["exposure"]["u1"] == 300
    rejected = pd.read_csv(tmp_path / "rejected.csv")
    assert rejected[["unit", "reason"]].values.tolist() == [["u3", "bad_key"]]
