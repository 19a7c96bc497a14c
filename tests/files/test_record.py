import bz2
import gzip
import io
import json
import lzma
import random
import tempfile
import tracemalloc
import zipfile
from contextlib import suppress
from datetime import UTC, datetime
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.parquet
import pytest

from streamfuse.errors import StreamfuseError
from streamfuse.files import Record, content, ordering, spool
from streamfuse.readings import new_readings
from tests.files.reading import read
from tests.formats.sources import at, instrument

T = 1_600_000_000
VALUES = (np.random.default_rng(0).normal(size=60) * 10.0 ** np.arange(-30, 30)).tolist()
ITEMS = [{"time": T + n, "sensor": "ab"[n % 2], "value": v} for n, v in enumerate(VALUES)]
EXPECTED = [((T + n) * 10**6, n % 2, v) for n, v in enumerate(VALUES)]
COLUMNS = {key: [item[key] for item in ITEMS] for key in ITEMS[0]}


def parquet(columns, **options):
    buffer = io.BytesIO()
    pyarrow.parquet.write_table(pa.table(columns), buffer, **options)
    return buffer.getvalue()


def zipped(*members, name="data"):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for number, member in enumerate(members):
            archive.writestr(name + "x" * number, member)
    return buffer.getvalue()


def lines(template):
    return "".join(template.format(**item) + "\n" for item in ITEMS).encode()


FORMATS = {
    "csv": b"time,sensor,value\n" + lines("{time},{sensor},{value}"),
    "spaced": b"time sensor value\n" + lines("{time} {sensor} {value}"),
    "json": json.dumps(ITEMS).encode(),
    "indented json": json.dumps(ITEMS, indent=2).encode("utf-16"),
    "wrapped json": json.dumps({"about": {"x": "]}"}, "data": ITEMS}, indent=1).encode(),
    "json of columns": json.dumps(COLUMNS).encode(),
    "json lines": "\r\n".join(["# note", *map(json.dumps, ITEMS), ""]).encode(),
    "json in a row": "".join(json.dumps(item, indent=1) for item in ITEMS).encode(),
    "influx": lines("m,sensor={sensor} value={value} {time}000000000"),
    "parquet": parquet(COLUMNS),
}


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_every_format_gives_the_very_values(tmp_path, monkeypatch, name, pack):
    monkeypatch.setattr(content, "PIECE", 777 if pack is bytes else content.PIECE)
    found = read(tmp_path, pack(FORMATS[name]), sensors="ab")
    assert (found.rows, found.rejected) == (EXPECTED, [])


@pytest.mark.parametrize("pack", [bz2.compress, lzma.compress, zipped])
def test_other_compressions_are_read(tmp_path, pack):
    assert read(tmp_path, pack(FORMATS["csv"]), sensors="ab").rows == EXPECTED


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (gzip.compress(FORMATS["csv"])[:-20], "damaged or cut short"),
        (FORMATS["parquet"][:-20], "not readable Parquet"),
        (parquet({"t": [T], "value": [1]}), "no column 'time'"),
        (zipped(b"1", b"2"), "a zip of 2 files"),
        (zipped(b"", name="[Content_Types].xml"), "save the sheet as CSV"),
        (b"\x89HDF\r\n", "HDF5"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_a_file_that_cannot_be_read_says_why(tmp_path, data, cause):
    with pytest.raises(StreamfuseError, match=cause):
        read(tmp_path, data)


@pytest.mark.parametrize("name", FORMATS)
def test_a_damaged_file_yields_readings_or_a_clear_error(tmp_path, name):
    rng, outcomes = random.Random(name), 0
    for trial in range(400):  # one damaged Parquet file in sixteen can still be read
        if trial >= 25 and outcomes:
            break
        data = bytearray(FORMATS[name])
        for _ in range(rng.choice([1, 3, 30])):
            start = rng.choice([rng.randrange(30), rng.randrange(len(data))])
            data[start : start + rng.choice([0, 1, 1, 9])] = rng.choice(
                [rng.randbytes(1), *b'" , { ] \\ #'.split(), b"\n", b""]
            )
        with suppress(StreamfuseError):
            outcomes += bool(read(tmp_path, bytes(data), sensors="ab").rows)
    assert outcomes


def test_a_parquet_page_that_fails_its_checksum_is_refused(tmp_path):
    data = parquet(COLUMNS, write_page_checksum=True, compression="none")
    assert read(tmp_path, data, sensors="ab").rows == EXPECTED
    value = np.float64(VALUES[30])
    with pytest.raises(StreamfuseError, match=r"not readable Parquet.*checksum"):
        read(tmp_path, data.replace(value.tobytes(), (value / 2).tobytes()), sensors="ab")


def test_a_bad_item_of_a_json_array_spares_the_others(tmp_path):
    good = json.dumps(ITEMS[0])
    found = read(tmp_path, f'[\n{good},\n{{"time": oops}},\n{good},\n{{"time": 16')
    assert (len(found.rows), found.faults) == (2, [(3, "malformed"), (5, "malformed")])
    assert found.rejected[0].original == b'{"time": oops}'
    assert found.described[1] == (f"{tmp_path}/file0:4", good.encode())


def test_parquet_types_are_understood(tmp_path):
    noon = datetime(2020, 3, 1, 12, tzinfo=UTC)
    columns = {
        "Time": pa.array([noon, None, noon], pa.timestamp("ns", "Asia/Tokyo")),
        "sensor": pa.array(["a"] * 3).dictionary_encode(),
        "x": [{"y": Decimal("1.25")}, {"y": Decimal("2.50")}, None],
    }
    found = read(tmp_path, parquet(columns), fields={"value": "x.y"})
    assert (found.rows, found.faults) == ([(at("2020-03-01 12:00"), 0, 1.25)], [(2, "bad_time")])
    assert json.loads(found.rejected[0].original)["x.y"] == "2.50"
    for time, expected in ((noon.replace(tzinfo=None), "11:00"), (noon.date(), "00:00")):
        zone = "+01:00" if expected == "11:00" else "UTC"
        found = read(tmp_path, parquet({"time": [time], "value": [1]}), zone=zone)
        assert found.rows == [(at(f"2020-03-01 {expected}"), 0, 1)]


def test_a_file_for_one_sensor_takes_no_other_sensors_rows(tmp_path, caplog):
    found = read(tmp_path, "time,value\n2020-03-01,1\n", bind="b=", sensors="ab")
    assert found.rows == [(at("2020-03-01"), 1, 1)]
    assert "no reading of the sensor a" in caplog.text
    mixed = "time,sensor,value\n2020-03-01,b,1\n2020-03-01,a,2\n2020-03-01,c,3\n"
    assert read(tmp_path, mixed, bind="b=", sensors="ab").values == [1]
    with pytest.raises(StreamfuseError, match="'c' is not one of the sensors: a, b"):
        read(tmp_path, mixed, bind="c=", sensors="ab")


def test_units_and_quality_come_from_their_columns(tmp_path):
    text = f"time,value,site,q\n{T},1,x,0\n{T + 1},2, y,4\n{T + 2},3,,0\n{T + 3},4,x,\n"
    found = read(tmp_path, text, keyed=True, fields={"unit": "site", "quality": "q"})
    rows = [
        (found.first.units[unit], bad) for unit, bad in found.first.rows[["unit", "bad"]].tolist()
    ]
    assert (rows, found.faults) == ([("x", False), ("y", True), ("x", False)], [(4, "bad_key")])


def test_instruments_may_share_files(tmp_path):
    one, two = instrument("ab", name="one"), instrument("ac", name="two")
    texts = {
        "named": f"time,instrument,sensor,value\n{T},one,a,1\n{T},two,a,2\n{T},six,a,0\n",
        "bare": f"time,sensor,value\n{T + 1},c,3\n{T + 1},one.a,4\n{T + 1},a,0\n",
        "own": f"time,value\n{T + 2},5\n",
    }
    for name, text in texts.items():
        (tmp_path / name).write_text(text)
    files = [f"{tmp_path}/named", f"{tmp_path}/bare", f"two.a={tmp_path}/own"]
    with Record([one, two], files) as record:
        found = [
            next(record.readings(each)).rows[["sensor", "value"]].tolist() for each in (one, two)
        ]
        assert found == [[(0, 1), (0, 4)], [(0, 2), (1, 3), (0, 5)]]
        assert (record.count(one), record.rejected) == (2, 2)


@pytest.mark.parametrize("order", ["shuffled", "reversed", "overlapping", "equal"])
def test_a_spool_sorts_any_order_and_loses_nothing(tmp_path, monkeypatch, order):
    monkeypatch.setattr(spool, "_CHUNK", 100)
    monkeypatch.setattr(spool, "_LEAST_SHARE", 3)
    rows = new_readings(3000)
    rows["position"] = index = np.arange(3000)
    times = {"shuffled": np.random.default_rng(0).integers(-500, 500, 3000), "reversed": -index}
    rows["time"] = (times | {"overlapping": index % 1100, "equal": index % 2})[order]
    kept = spool.Spool(tmp_path / "spool")
    for start in range(0, 3000, 70):
        kept.add(rows[start : start + 70])
    for _ in range(2):
        chunks = list(kept.sorted())
        merged = np.concatenate(chunks)
        assert (np.diff(merged["time"]) >= 0).all() and max(map(len, chunks)) <= 200
        assert repr(merged[merged["position"].argsort()].tolist()) == repr(rows.tolist())


def test_memory_does_not_grow_with_a_files_length(tmp_path, monkeypatch):
    monkeypatch.setattr(content, "PIECE", 1 << 16)
    monkeypatch.setattr(spool, "_CHUNK", 5000)
    monkeypatch.setattr(ordering, "_SLAB", 10_000)
    monkeypatch.setattr(ordering, "_CARRIED", 2500)
    peaks = []
    for count in (10, 30_000, 300_000):
        (tmp_path / "f").write_text("time,value\n" + "".join(f"{T + n},1\n" for n in range(count)))
        tracemalloc.start()
        with Record([instrument()], [str(tmp_path / "f")]) as record:
            assert sum(map(len, record.readings(instrument()))) == count
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]


def test_nothing_is_left_on_disk_even_after_a_failure(tmp_path, monkeypatch):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    read(tmp_path, FORMATS["csv"])
    with pytest.raises(StreamfuseError):
        read(tmp_path, FORMATS["csv"], "")
    assert not list(scratch.iterdir())


@pytest.mark.parametrize(
    ("name", "time", "value", "time_format", "missing", "count", "mean"),
    [
        ("sorce_tsi_L3_c24h_latest.txt", 2, 5, "julian", [0], 5449, 1360.90700),
        ("acrim3_0503_hdr.res", 1, 2, "decimal_year", [], 1763, 1366.44593),
        ("virgo_tsi_d_v6_005_1805.dat", 1, 5, "%Y%m%d", [-99], 7873, 1365.58672),
        ("sorce_tsi_24hr.json", "time", "tsi_1au", "auto", [], 3746, 1360.83409),
        ("AirQualityUCI.csv", ["Date", "Time"], "C6H6(GT)", "auto", [-200], 8991, 10.08311),
    ],
)
def test_real_archives_are_read_whole(
    tmp_path, records, name, time, value, time_format, missing, count, mean
):
    settings = {"fields": {"time": time, "value": value}, "time_format": time_format}
    found = read(tmp_path, (records / name).read_bytes(), missing=missing, **settings)
    assert (len(found.rows), found.rejected) == (count, [])
    assert np.mean(found.values) == pytest.approx(mean, abs=1e-5)
