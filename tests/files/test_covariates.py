"""Covariates and serial numbers, from messages and files, and back to messages."""

import json

import numpy as np
import pandas as pd
import pytest

from streamfuse.config.instrument import Instrument
from streamfuse.files import Record, encode_readings
from streamfuse.formats import Decoder
from tests.kafka.rig import START, pair

SETTINGS = pair(covariates=["air.rh", "temp"], fields={"serial": "head"})
TEMPERATURES = [21.3, -4, None, "warm", 1e39, 1e300, True, "7.5", {}, [], [1, 2]]
EXPECTED = np.float32([21.3, -4, *[np.nan] * 5, 7.5, *[np.nan] * 3])


def decode(values, instrument):
    return Decoder(instrument, "probe.a").decode(values, None, lambda _: None)


@pytest.mark.parametrize("repeats", [1, 50], ids=["by row", "by column"])
def test_an_unusable_covariate_is_missing_and_costs_no_reading(repeats):
    rows = [{"time": START, "value": 1.0, "temp": each} for each in TEMPERATURES] * repeats
    decoded = decode([json.dumps(row).encode() for row in rows], Instrument(**SETTINGS))
    assert not decoded.rejected
    np.testing.assert_array_equal(decoded.readings.rows["covariate_1"], np.tile(EXPECTED, repeats))
    assert np.isnan(decoded.readings.rows["covariate_0"]).all()


def test_paths_and_arrays_give_each_reading_its_own():
    row = {"time": [START, START + 1], "value": [1, 2], "air": {"rh": [40, 41]}, "temp": [9]}
    rows = decode([json.dumps(row).encode()], Instrument(**SETTINGS)).readings.rows
    assert rows["covariate_0"].tolist() == [40, 41] and np.isnan(rows["covariate_1"]).all()


def test_a_serial_number_is_the_same_as_text_or_as_a_number():
    rows = [{"time": START, "value": 1, "head": each} for each in (17, "17", 17.0, "X9", None, "")]
    found = decode([json.dumps(row).encode() for row in rows], Instrument(**SETTINGS))
    first, second, third, other, *none = found.readings.rows["serial"].tolist()
    assert 0 != first == second == third != other != 0 and none == [0, 0]


@pytest.mark.parametrize("wire", ["json", "influx"])
@pytest.mark.parametrize("writer", ["to_csv", "to_parquet", "to_json"])
def test_files_give_them_and_feeding_keeps_them(tmp_path, writer, wire):
    columns = {"air.rh": [40.1, None, 1e39], "temp": ["1.5", "x", "3"], "head": ["A1", None, "B 2"]}
    table = pd.DataFrame({"time": START + np.arange(3), "sensor": "a", "value": 1.0, **columns})
    getattr(table, writer)(tmp_path / "f", **{"orient": "records"} if writer == "to_json" else {})
    instrument, serials = Instrument(**SETTINGS, format=wire), {}
    with Record([instrument], [str(tmp_path / "f")], serials=serials) as record:
        [readings] = record.readings(instrument)
    values = [value for *_, value in encode_readings(instrument, readings, serials)]
    assert b'"B 2"' in values[2] and b"40.1," in values[0]
    for rows in (readings.rows, decode(values, instrument).readings.rows):
        np.testing.assert_array_equal(rows["covariate_0"], np.float32([40.1, np.nan, np.nan]))
        np.testing.assert_array_equal(rows["covariate_1"], [1.5, np.nan, 3])
        assert [serials.get(each) for each in rows["serial"].tolist()] == ["A1", None, "B 2"]


def test_a_file_without_the_column_gets_a_warning(tmp_path, caplog):
    (tmp_path / "f").write_text(f"time,value,temp\n{START},1,20\n")
    with Record([Instrument(**SETTINGS)], [f"a={tmp_path / 'f'}"]) as record:
        assert record.read == 1
    assert "'air.rh'" in caplog.text and "'head'" in caplog.text and "'temp'" not in caplog.text
