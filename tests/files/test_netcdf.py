import sys

import netCDF4
import numpy as np
import pytest

from streamfuse.errors import StreamfuseError
from streamfuse.files import netcdf
from tests.files.reading import read
from tests.formats.sources import at

HOURS = np.arange(12)
A = 1361 + HOURS / 4
B = np.ma.masked_where(HOURS % 3 > 0, 1360 + HOURS / 8)
CSV = "time,a,b\n" + "".join(
    f"2020-03-01 {hour:02}:00,{a},{b or ''}\n" for hour, a, b in zip(HOURS, A, B, strict=True)
)
UNITS = {"units": "hours since 2020-03-01"}
TIME = ("time", HOURS, UNITS)
NAMES = ("station letter", np.array([[b"a", b""], [b"b", b""]]), {})
BOTH = np.ma.stack([A, B])
BY_NAME = {"fields": {"sensor": "name", "value": "tsi"}}


def dataset(folder, format="NETCDF4", **variables):
    """Each variable is its dimensions, values and attributes, and perhaps its type."""
    with netCDF4.Dataset(folder / "made", "w", format=format) as file:
        for name, (dimensions, values, attributes, *kind) in variables.items():
            for each, size in zip(dimensions.split(), np.shape(values), strict=True):
                if each not in file.dimensions:
                    file.createDimension(each, size)
            kind = kind or [{"i": "i4", "U": str}.get(values.dtype.kind, values.dtype)]
            attributes = dict(attributes)
            fill = attributes.pop("_FillValue", None)
            variable = file.createVariable(name, *kind, dimensions.split(), fill_value=fill)
            variable.setncatts(attributes)
            variable[...] = values
    return (folder / "made").read_bytes()


PACKED = {"scale_factor": 0.125, "add_offset": 1300.0, "_FillValue": -1}
WIDE = {"time": TIME, "a": ("time", A, {}, "f4"), "b": ("time", B, PACKED, "i2")}
RAGGED = {
    "name": NAMES,
    "time": ("obs", np.r_[HOURS, HOURS], UNITS),
    "tsi": ("obs", BOTH.ravel(), {}),
}
LAYOUTS = {
    "wide": (WIDE, {}),
    "missing_value": (WIDE | {"b": ("time", B.filled(-9), {"missing_value": -9.0})}, {}),
    "valid_range": (WIDE | {"b": ("time", B.filled(0), {"valid_range": [1.0, 2e3]})}, {}),
    "station first": ({"time": TIME, "name": NAMES, "tsi": ("station time", BOTH, {})}, BY_NAME),
    "time first": ({"time": TIME, "name": NAMES, "tsi": ("time station", BOTH.T, {})}, BY_NAME),
    "times by station": (
        {"time": ("station obs", np.stack([HOURS] * 2), UNITS), "name": NAMES}
        | {"tsi": ("station obs", BOTH, {})},
        BY_NAME,
    ),
    "by index": (
        {"time": TIME, "value": ("time station height", BOTH.T[..., None], {})},
        {"sensors": [{"name": n, "where": {"station": at}} for at, n in enumerate("ab")]},
    ),
    "contiguous ragged": (
        RAGGED | {"size": ("station", np.array([12, 12]), {"sample_dimension": "obs"})},
        BY_NAME,
    ),
    "indexed ragged": (
        RAGGED | {"of": ("obs", np.arange(24) // 12, {"instance_dimension": "station"})},
        BY_NAME,
    ),
    "own times": (
        WIDE | {"rare": ("rare", HOURS[::3], UNITS), "b": ("rare", B[::3], {})},
        {"sensors": ["a", {"name": "b", "fields": {"time": "rare"}}]},
    ),
}


@pytest.mark.parametrize("format", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA", "NETCDF4"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_netcdf_gives_the_readings_of_the_same_csv(tmp_path, monkeypatch, layout, format):
    monkeypatch.setattr(netcdf, "BATCH", 10)
    variables, settings = LAYOUTS[layout]
    found = read(tmp_path, dataset(tmp_path, format, **variables), **{"sensors": "ab"} | settings)
    assert sorted(found.rows) == read(tmp_path, CSV, sensors="ab").rows
    assert not found.rejected


def test_stations_may_be_a_fleet_and_variables_in_groups(tmp_path):
    variables = {"station": ("station", np.array(["Süd", "Nord"]), {}), "time": TIME}
    content = dataset(tmp_path, **variables, **{"roof/tsi": ("station time", BOTH, {})})
    found = read(tmp_path, content, keyed=True, fields={"unit": "station", "value": "roof.tsi"})
    assert found.first.units == ["Süd", "Nord"]
    assert found.first.rows["value"][found.first.rows["unit"] == 1].tolist() == B[::3].tolist()


@pytest.mark.parametrize(
    "units, count, expected",
    [
        ("seconds since 1992-10-8 15:15:42.5 -6:00", 1.25, "1992-10-08 21:15:43.75"),
        ("seconds since 2020-03-01 00:00:00 0:00", 60, "2020-03-01 00:01"),
        ("Days since 2020-01-01T00:00:00Z", 60 + 1 / 3, "2020-03-01 08:00"),
        ("minutes since 2020-03-01 12:00 +0530", -30, "2020-03-01 06:00"),
        ("hours since 1-1-1 00:00:0.0 UTC", 17_067_072, "1948-01-01 00:00"),  # a Julian origin
        ("nanoseconds since 1970-01-01 UTC", 1583020800000001000, "2020-03-01 00:00:00.000001"),
        ("hours since 2020-03-01", 9, "2020-03-01 00:00"),  # on the clock of `zone`
    ],
)
def test_cf_times_are_read(tmp_path, units, count, expected):
    time = ("time", np.array([count]), {"units": units}, type(count))
    content = dataset(tmp_path, time=time, a=("time", A[:1], {}))
    assert read(tmp_path, content, zone="Asia/Tokyo").rows == [(at(expected), 0, 1361)]


@pytest.mark.parametrize(
    "calendar, units, count, expected",
    [
        ("julian", "days since 2020-02-17 00:00Z", 1, "2020-03-02"),
        ("julian", "days since 1900-02-28 00:00Z", 2, "1900-03-14"),
        ("utc", "seconds since 2016-12-31 23:59:00", 59, "2016-12-31 23:59:59"),
        ("utc", "seconds since 2016-12-31 23:59:00", 62, "2017-01-01 00:00:01"),
        ("UTC", "seconds since 1970-01-01", 1583020827, "2020-03-01"),
        ("utc", "hours since 2020-03-01", 9, "2020-03-01 09:00"),
        ("tai", "seconds since 2020-03-01", 37, "2020-03-01"),
    ],
)
def test_real_calendars_give_their_instants(tmp_path, calendar, units, count, expected):
    time = ("time", np.array([count]), {"units": units, "calendar": calendar})
    content = dataset(tmp_path, time=time, a=("time", A[:1], {}))
    assert read(tmp_path, content, zone="Asia/Tokyo").rows == [(at(expected), 0, 1361)]


@pytest.mark.parametrize("wrong", [{"calendar": "noleap"}, {"units": "months since 2020-1-1"}])
def test_no_count_is_advised_that_would_give_other_dates(tmp_path, wrong):
    with pytest.raises(StreamfuseError, match="convert the file") as error:
        read(tmp_path, dataset(tmp_path, **WIDE | {"time": ("time", HOURS, UNITS | wrong)}))
    assert "time_format" not in str(error.value)


def test_a_count_that_overrides_a_models_calendar_gets_a_warning(tmp_path, caplog):
    content = dataset(tmp_path, **WIDE | {"time": ("time", HOURS, UNITS | {"calendar": "noleap"})})
    assert read(tmp_path, content, time_format=UNITS["units"]).values == A.tolist()
    assert "the calendar 'noleap', but `time_format` counts real days" in caplog.text


def stored(folder, kind, numbers, attributes):
    """The values that are read of a variable, which is written without any conversion."""
    with netCDF4.Dataset(folder / "made", "w") as file:
        file.createDimension("time", len(numbers))
        file.createVariable("time", "i4", "time")[:] = range(len(numbers))
        file["time"].setncatts(UNITS)
        file.createVariable("a", kind, "time")[:] = np.array(numbers, kind)
        file["a"].setncatts(attributes)
    return read(folder, (folder / "made").read_bytes()).values


HUNDREDTHS = {"scale_factor": 0.01}


@pytest.mark.parametrize(
    "kind, numbers, attributes, values",
    [
        ("f4", [1, -999.9], {"missing_value": -999.9}, [1]),
        ("f4", [1, -999.9, 1e20], {"missing_value": [-999.9, 1e20, 1e300]}, [1]),
        ("f8", [1, -999.9], {"missing_value": np.float32(-999.9)}, [1]),
        ("f8", [1, np.float32(-999.9)], {"missing_value": -999.9}, [1]),
        ("f4", [1, -1e34], {"missing_value": "-1.e+34f"}, [1]),
        ("f4", [1, 2], {"missing_value": "none"}, [1, 2]),
        ("f4", [0, 0.1, 40.1, 41], {"valid_range": [0.1, 40.1]}, [0.1, 40.1]),
        ("f8", [0, 0.1, 40.1, 41], {"valid_range": np.float32([0.1, 40.1])}, [0.1, 40.1]),
        ("f4", [-6, -5, 40, 41], {"valid_range": "-5, 40"}, [-5, 40]),
        ("f4", [0, 1, 41], {"valid_min": 0.1, "valid_max": "40.1"}, [1]),
        ("f4", [1, netCDF4.default_fillvals["f4"]], {}, [1]),
        ("u1", [1, 255], {}, [1, 255]),
        (">i2", [1, -32767], {}, [1]),
        ("i2", [1, -999], {"missing_value": -999.9}, [1]),
        ("i2", [1, -9999], {"missing_value": "-9999", "scale_factor": "0.5"}, [0.5]),
        ("i2", [100, -9990], HUNDREDTHS | {"missing_value": -99.9}, [1]),
        ("i2", [100, 4001], HUNDREDTHS | {"valid_range": np.int16([0, 4000])}, [1]),
        ("i2", [100, 4001], HUNDREDTHS | {"valid_range": [0.0, 4000.0]}, [1]),
        ("i2", [100, 4000, 4001], HUNDREDTHS | {"valid_range": [0.0, 40.0]}, [1, 40]),
        ("i1", [-56, -1], {"_Unsigned": "true", "valid_range": np.int8([0, -6])}, [200]),
        ("i1", [-56, -1], {"_Unsigned": "true", "missing_value": np.int16(255)}, [200]),
        ("i1", [-56, -1], {"_Unsigned": "true", "missing_value": np.int16(-1)}, [200]),
        ("u2", [1, 55537], {"missing_value": np.int16(-9999)}, [1]),
        ("i2", [1, -1], {"missing_value": 65535}, [1]),
        ("i4", [100, -999900], HUNDREDTHS | {"missing_value": -9999}, [1]),
        ("f4", [10, -9999], {"missing_value": -999.9, "scale_factor": np.float32(0.1)}, [1]),
        ("f4", [-999.8, -999.9], {"missing_value": -999.9}, [-999.8]),
    ],
)
@pytest.mark.filterwarnings("ignore:endian-ness")
def test_missing_values_are_found_whatever_the_type_of_their_attribute(
    tmp_path, kind, numbers, attributes, values
):
    assert stored(tmp_path, kind, numbers, attributes) == pytest.approx(values)


@pytest.mark.parametrize("format", ["NETCDF3_CLASSIC", "NETCDF4"])
@pytest.mark.parametrize("layout", ["wide", "station first", "time first"])
def test_characters_along_the_data_are_one_flag_each(tmp_path, layout, format):
    variables, settings = LAYOUTS[layout]
    dimensions, values, *_ = variables.get("tsi", WIDE["a"])
    flags = np.where(np.ma.filled(values, 0) % 1, b"4", b"1")
    content = dataset(tmp_path, format, **variables, qc=(dimensions, flags, {"_FillValue": b" "}))
    fields = settings.get("fields", {}) | {"quality": "qc"}
    rows = read(tmp_path, content, sensors="ab", fields=fields, good=[1]).first.rows
    assert rows["bad"][rows["sensor"] == 0].tolist() == (A % 1 > 0).tolist()


def test_a_name_keeps_its_spaces_and_loses_its_padding(tmp_path):
    letters = np.array([b"St Gall", b"Chur   "]).view("S1").reshape(2, 7)
    variables = LAYOUTS["station first"][0] | {
        "name": ("station letter", letters, {"_FillValue": b" "}),
        "letter": ("letter", np.arange(7), {}),  # as R's ncdf4 adds
    }
    fields = {"unit": "name", "value": "tsi"}
    found = read(tmp_path, dataset(tmp_path, **variables), keyed=True, fields=fields)
    assert found.first.units == ["St Gall", "Chur"]


@pytest.mark.parametrize("prefix", ["", "/site/", "../site/"])
@pytest.mark.parametrize("layout", ["contiguous ragged", "indexed ragged"])
def test_a_ragged_array_in_a_group_is_read_as_at_the_root(tmp_path, layout, prefix):
    with netCDF4.Dataset(tmp_path / "made", "w") as file:
        group = file.createGroup("site")
        for name, size in {"station": 2, "letter": 2, "obs": 24}.items():
            group.createDimension(name, size)
        for name, (dimensions, values, attributes) in LAYOUTS[layout][0].items():
            group.createVariable(name, values.dtype, dimensions.split())[...] = values
            group[name].setncatts({k: prefix * (k != "units") + v for k, v in attributes.items()})
    content, fields = (tmp_path / "made").read_bytes(), {"time": "site.time", "value": "site.tsi"}
    found = read(tmp_path, content, sensors="ab", fields=fields | {"sensor": "site.name"})
    assert sorted(found.rows) == read(tmp_path, CSV, sensors="ab").rows
    with pytest.raises(StreamfuseError, match=r"a series for each 'site\.station'"):
        read(tmp_path, content, fields=fields)


def test_a_depth_in_single_precision_can_be_chosen(tmp_path):
    depth = ("depth", np.float32([2.1, 5.3]), {})
    content = dataset(tmp_path, time=TIME, depth=depth, value=("depth time", BOTH, {}))
    assert read(tmp_path, content, where={"depth": 2.1}).values == A.tolist()


def test_a_missing_time_costs_its_row(tmp_path):
    time = ("time", np.ma.masked_equal(HOURS, 4), UNITS)
    assert read(tmp_path, dataset(tmp_path, **WIDE | {"time": time})).faults == [(5, "bad_time")]


@pytest.mark.parametrize(
    "variables, cause",
    [
        (WIDE | {"time": ("time", HOURS, UNITS | {"calendar": "360_day"})}, "calendar '360_day'"),
        (WIDE | {"time": ("time", HOURS, {"units": "months since 2020-1-1"})}, "no fixed step"),
        (WIDE | {"a": ("other", A, {})}, "does not run along 'time'"),
        ({"time": TIME, "x": WIDE["a"]}, "no column 'value'.*'x'"),
        *(
            (LAYOUTS[name][0] | {"a": LAYOUTS[name][0]["tsi"]}, "a series for each 'station'")
            for name in ("time first", "times by station", "indexed ragged")
        ),
    ],
)
def test_what_would_be_misread_is_refused(tmp_path, variables, cause):
    with pytest.raises(StreamfuseError, match=cause):
        read(tmp_path, dataset(tmp_path, **variables))


@pytest.mark.parametrize("format", ["NETCDF3_CLASSIC", "NETCDF4"])
@pytest.mark.parametrize("lost", [3, 60, 300])
def test_a_file_that_is_cut_short_is_refused(tmp_path, format, lost):
    with pytest.raises(StreamfuseError, match=r"cut short|not readable netCDF"):
        read(tmp_path, dataset(tmp_path, format, **WIDE)[:-lost])


def test_without_the_extra_the_error_names_it(tmp_path, monkeypatch):
    content = dataset(tmp_path, **WIDE)
    monkeypatch.setitem(sys.modules, "netCDF4", None)
    with pytest.raises(StreamfuseError, match=r"streamfuse\[netcdf\]"):
        read(tmp_path, content)


def as_stored(folder, stored, kind, attributes, of_time=None, of_file=None):
    """What is read of a variable that holds just these numbers, a minute apart."""
    with netCDF4.Dataset(folder / "made", "w") as file:
        file.setncatts(of_file or {})
        file.createDimension("time", len(stored))
        time = file.createVariable("time", "i2", ["time"])
        time[:] = 60 * np.arange(len(stored))
        time.setncatts({"units": "seconds since 1970-01-01"} | (of_time or {}))
        variable = file.createVariable("value", kind, ["time"])
        variable[:] = stored
        variable.setncatts(attributes)
    return read(folder, (folder / "made").read_bytes())


@pytest.mark.parametrize(
    ("stored", "kind", "attributes", "values"),
    [
        ([1, 20_000], "i2", {"scale_factor": np.int16(10)}, [10, 200_000]),
        ([1, 200], "u1", {"add_offset": np.uint8(100)}, [101, 300]),
        ([1, -999], "f4", {"FillValue": -999.0}, [1]),
        ([1, -999], "f4", {"Missing_Value": "-999"}, [1]),
        ([1, 2], "f4", {"missing_data": "see the note 2"}, [1, 2]),
        ([1, 1e20], "f8", {"missing_value": "1.0d20"}, [1]),
        ([1, 9.96921e36], "f8", {}, [1]),
        ([10, -9990], "i2", {"scale_factor": 0.1, "missing_value": -999.0}, [1]),
    ],
)
def test_unusual_packing_and_fill_values(tmp_path, stored, kind, attributes, values):
    assert as_stored(tmp_path, stored, kind, attributes).values == values


def test_a_fill_value_may_be_stated_for_the_whole_file(tmp_path):
    found = as_stored(tmp_path, [1, -9999], "f4", {}, of_file={"missing-data": "-9999"})
    assert found.values == [1]


def test_packed_times_keep_their_seconds(tmp_path):
    found = as_stored(tmp_path, [1, 2], "f4", {}, of_time={"add_offset": np.float32(1.6e9)})
    assert [time / 1e6 - 1.6e9 for time, _, _ in found.rows] == [0, 60]
