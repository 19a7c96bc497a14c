"""What the files of common instruments and archives say of their flags, clocks and arrays."""

import json

import netCDF4
import numpy as np
import pandas as pd
import pytest

from tests.drafting.drafts import init
from tests.drafting.test_init import OTHER, SIZE, TIME, WIDE, A, B, drafted, replayed, table

IS_BAD = np.arange(SIZE) % 10 == 3
MICROSECONDS = TIME.as_unit("us").asi8


def flags(good, bad, other=None):
    """`other` stands for a tenth of the good ones."""
    marks = np.where(IS_BAD, bad, good).astype(object)
    marks[::10] = good if other is None else other
    return marks


def marked(draft):
    """Which readings of each sensor are bad."""
    rows = replayed(draft)
    return [rows["bad"][rows["sensor"] == sensor].tolist() for sensor in (0, 1)]


ONLY_B = [[False] * SIZE, IS_BAD.tolist()]


@pytest.mark.parametrize(
    "name, marks",
    [
        ("b_flag", flags(1, 4)),
        ("b_flag", flags(0, 1)),
        ("B_QC", flags(1, 4, other=2)),
        ("bQC", flags(1, 4, other=0)),
        ("b_qartod", flags(1, 3)),
        ("b_flag", flags("Valid", "Invalid")),
        ("b status", flags("Valid", "Calibration")),
        ("b_check", flags("PASS", "FAIL")),
        ("b_valid", flags(1, 0)),
        ("b_flag", flags("", "suspect")),
        ("b_flag", flags("ok", "bad", other="NA")),
    ],
    ids=lambda each: each if isinstance(each, str) else f"{each[1]}-{each[3]}",
)
def test_the_usual_flags_are_used(tmp_path, name, marks):
    assert marked(drafted(tmp_path, table(a=A, b=B, **{name: marks}))) == ONLY_B


def test_a_guess_at_numbered_flags_gets_a_note(tmp_path):
    notes = drafted(tmp_path, table(a=A, b=B, b_flag=flags(1, 4))).notes
    assert "in 'b_flag', '1' was taken for good and '4' for bad" in notes


@pytest.mark.parametrize(
    "name, marks",
    [
        ("b_flag", flags(1, 0)),
        ("b_flag", flags("V", "X")),
        ("b_flag", flags("", "1")),
        ("flag", flags(False, True)),
        ("b_cd", flags("A", "P")),
        ("status", flags(192, 0)),
    ],
    ids=range(6),
)
def test_flags_that_cannot_be_told_are_named(tmp_path, name, marks):
    draft = drafted(tmp_path, table(a=A, b=B, **{name: marks}))
    assert f"{name!r} seems to hold flags" in draft.notes
    assert not replayed(draft)["bad"].any()


def test_flags_go_with_the_value_that_their_name_begins(tmp_path):
    columns = {"no2": A, "ref no2 (ppb)": B, "ref_flag": flags(1, 4), "remark": flags("", "rain")}
    assert marked(drafted(tmp_path, table(**columns), "--value 2 --value 3")) == ONLY_B


@pytest.mark.parametrize("kind", ["i1", "S1"])
def test_cf_attributes_say_which_flags_are_good_and_for_which_value(tmp_path, kind):
    meanings = "no_qc_performed good_data probably_good_data bad_data_that_are_correctable bad_data"
    values = np.arange(5, dtype="i1") if kind == "i1" else "0, 1, 2, 3, 4"
    marks = np.where(IS_BAD, 3, np.arange(SIZE) % 7 // 5).astype(kind)  # mostly 0

    def write(path):
        pd.DataFrame({"a": A, "b": B}, TIME).to_xarray().to_netcdf(path)
        with netCDF4.Dataset(path, "a") as file:
            file["b"].ancillary_variables = "verdict"
            file.createVariable("verdict", kind, "time")[:] = marks
            file["verdict"].setncatts({"flag_values": values, "flag_meanings": meanings})

    draft = drafted(tmp_path, write)
    assert marked(draft) == ONLY_B


def sea_bird(name, counts, values=A):
    names = ["t090C: Temperature [deg C]", f"{name}: Time", "p", "c", "s", "flag:  0.000e+00"]
    head = [f"# name {at} = {each}" for at, each in enumerate(names)]
    head += ["# start_time = Mar 11 2024 00:00:00", "# bad_flag = -9.990e-29", "*END*"]
    rows = [
        f"{a:11.5g} {n:.10f} 1.0 2.0 3.0 0.000e+00" for a, n in zip(values, counts, strict=True)
    ]
    return "\n".join(["* Sea-Bird SBE Data File:", *head, *rows, ""])


def since(origin, step="1s"):
    return (TIME - pd.Timestamp(origin)) / pd.Timedelta(step)


def counted(name, origin, title=""):
    return title + pd.DataFrame({name: since(origin).astype(int), "a": A}).to_csv(index=False)


@pytest.mark.parametrize(
    "content, value",
    [
        (sea_bird("timeK", since("2000")), "1"),
        (sea_bird("timeQ", since("2000")), "1"),
        (sea_bird("timeY", since("1970")), "1"),
        (sea_bird("timeS", since(TIME[0])), "1"),
        (sea_bird("timeH", since(TIME[0], "1h")), "1"),
        (sea_bird("timeJV2", since("2023-12-31", "1D")), "1"),
        (counted("timeK", "2000"), "a"),
        (counted("seconds since 1990-01-01", "1990"), "a"),
        (counted("time", "1904", "# Time is in seconds since January 1, 1904, as logged\n"), "a"),
        (counted("time", "1970", "# seconds since 1970-01-01T00:00:00Z\n"), "a"),
    ],
    ids=range(10),
)
def test_a_count_starts_where_the_file_says(tmp_path, content, value):
    draft = drafted(tmp_path, content, f"--value {value}")
    assert replayed(draft)["time"].tolist() == MICROSECONDS.tolist()
    assert not draft.notes


@pytest.mark.parametrize(
    "name, origin, title",
    [
        ("time", "2000", ""),
        ("time", "1904", ""),
        ("gps_time", "1980-01-06", ""),
        ("time", "1990", "Start time: 2024-03-11 00:00\n"),
    ],
)
def test_unix_times_that_may_have_another_epoch_get_a_note(tmp_path, name, origin, title):
    content = counted(name, origin, title)
    assert "another epoch, add --time-format" in drafted(tmp_path, content).notes
    told = drafted(tmp_path, content, f"--time-format 'seconds since {pd.Timestamp(origin)}'")
    assert replayed(told)["time"].tolist() == MICROSECONDS.tolist()


def test_the_fill_value_that_a_header_names_is_missing(tmp_path):
    values = np.where(np.arange(SIZE) == 7, -9.99e-29, A - 100)
    draft = drafted(tmp_path, sea_bird("timeK", since("2000"), values), "--value 1")
    assert replayed(draft)["time"].tolist() == np.delete(MICROSECONDS, 7).tolist()


def local(start, zone, *, title="", **columns):
    """Columns are strftime patterns. Returns the table, and its true times."""
    times = pd.date_range(start, periods=SIZE, freq="15min", tz="UTC")
    written = {name: times.tz_convert(zone).strftime(each) for name, each in columns.items()}
    text = pd.DataFrame(written | {"a": A}).to_csv(index=False)
    return title + text, times.as_unit("us").asi8.tolist()


STAMP = "%Y-%m-%d %H:%M"
ZONED = {
    "USGS in winter": local("2024-01-10", "America/Denver", datetime=STAMP, tz_cd="%Z"),
    "USGS in summer": local("2024-07-10", "America/Anchorage", datetime=STAMP, tz_cd="%Z"),
    "USGS in autumn": local("2024-11-01", "America/New_York", datetime=STAMP, tz_cd="%Z"),
    "hours": local("2024-01-10", "Asia/Kolkata", time=STAMP, UTCOffset="5.5"),
    "offset": local("2024-01-10", "America/Denver", time=STAMP, timezone="%z"),
    "place": local("2024-03-28", "Europe/Zurich", time=STAMP, timezone="Europe/Zurich"),
    "name": local("2024-01-10", "America/Los_Angeles", **{"Time (PST)": STAMP}),
    "label": local("2024-01-10", "Asia/Tokyo", title="# Time zone: Asia/Tokyo\n", time=STAMP),
    "sentence": local("2024-07-10", "Europe/Paris", title="All times are in CEST\n", time=STAMP),
}


@pytest.mark.parametrize("kind", ZONED)
def test_the_zone_that_a_file_states_is_used(tmp_path, kind):
    content, times = ZONED[kind]
    assert replayed(drafted(tmp_path, content))["time"].tolist() == times


@pytest.mark.parametrize("stray", ["mdt", "6s"])
def test_a_stray_cell_does_not_change_the_zone(tmp_path, stray):
    content, times = local("2024-07-10", "America/Denver", datetime=STAMP, tz_cd="%Z")
    draft = drafted(tmp_path, content.replace("MDT", stray, 1))
    assert (draft.instrument.zone, replayed(draft)["time"].tolist()) == ("-06:00", times)


def test_the_columns_in_gmt_come_before_the_local_ones(tmp_path):
    columns = {}
    for name, times in {"Local": TIME - pd.Timedelta("6h"), "GMT": TIME}.items():
        columns |= {f"Date {name}": times.date, f"Time {name}": times.strftime("%H:%M")}
    draft = drafted(tmp_path, pd.DataFrame(columns | {"a": A}).to_csv(index=False))
    assert replayed(draft)["time"].tolist() == MICROSECONDS.tolist()


def test_the_zone_that_a_pattern_names_is_drafted(tmp_path):
    content, times = local("2024-07-10", "Pacific/Auckland", time=f"{STAMP} %Z")
    draft = drafted(tmp_path, content, f"--time time --time-format '{STAMP} NZST'")
    assert replayed(draft)["time"].tolist() == times
    assert "NZST, which was taken for +12:00" in draft.notes


def test_offsets_that_change_are_asked_for_as_a_part_of_the_time(tmp_path):
    content, times = local("2024-03-28", "Europe/Zurich", time=STAMP, tz="%z")
    assert "--time 'tz'" in drafted(tmp_path, content).error
    assert replayed(drafted(tmp_path, content, "--time time --time tz"))["time"].tolist() == times
    assert "taken for UTC" in drafted(tmp_path, content, "--time time").notes


@pytest.mark.parametrize(
    "columns", [{"Local time": STAMP}, {"time": STAMP, "tz": "IST"}, {"time": STAMP, "tz": "-300"}]
)
def test_a_zone_that_is_not_known_gets_a_note(tmp_path, columns):
    assert "set the draft's `zone`" in drafted(tmp_path, local("2024", "UTC", **columns)[0]).notes


def uplinks():
    for at, time in enumerate(TIME):
        for name, values in (("a", A), ("b", B)):
            heard = [["roof"], ["mast"], ["roof", "mast", "hill"]][at % 3]
            radio = [{"id": each, "time": f"{time}Z", "rssi": -OTHER[at]} for each in heard]
            yield {"rx": radio, "at": f"{time}Z", "node": name, "data": {"t": values[at]}}


@pytest.mark.parametrize("prefix", ["", "result."])
def test_an_uplink_is_one_reading_however_many_gateways_heard_it(tmp_path, prefix):
    content = (
        json.dumps({"result": [*uplinks()]}) if prefix else "\n".join(map(json.dumps, uplinks()))
    )
    assert "--value" in drafted(tmp_path, content).error
    draft = drafted(tmp_path, content, f"--value {prefix}data.t --sensor {prefix}node")
    rows = replayed(draft)
    assert [rows["value"][rows["sensor"] == at].tolist() for at in (0, 1)] == [[*A], [*B]]
    assert f"'{prefix}rx' (an array without readings)" in draft.text


def test_a_workbook_with_merged_names_is_drafted(tmp_path):
    def write(path):
        with path.open("wb") as file:
            long = WIDE.melt(var_name="sensor", ignore_index=False).dropna().reset_index()
            long.set_index(["sensor", "time"]).to_excel(file, engine="openpyxl")

    assert np.bincount(replayed(drafted(tmp_path, write))["sensor"]).tolist() == [SIZE, SIZE // 5]


def with_fills(fills, written=str):
    """Lines of readings around 20, of which every tenth is one of the fills."""
    values = 20 + 3 * np.sin(np.arange(200) / 9)
    values[3::10] = np.resize(fills, 20)
    return "".join(f"{1_600_000_000 + 600 * at};{written(x)}\n" for at, x in enumerate(values))


@pytest.mark.parametrize(
    "above, fills, written",
    [
        ("", [-999.9], lambda x: f"{x:.3f}".replace(".", ",")),
        ("", [327.67], str),
        ("", [-999.25], str),
        ("", [-9999, -8888, -7777, -6666], str),
        ("", [9999], round),
        ("# Missing value: 16\n", [16], str),
    ],
    ids=["decimal commas", "overflow", "well logs", "several codes", "coarse digits", "stated"],
)
def test_fill_values_as_loggers_write_them(tmp_path, above, fills, written):
    (tmp_path / "log.csv").write_text(f"{above}time;temp\n{with_fills(fills, written)}")
    assert init(tmp_path, tmp_path / "log.csv").instrument.missing == fills


def test_a_rare_true_among_blank_flags_is_not_taken_for_good(tmp_path):
    lines = with_fills([20]).splitlines()
    rows = (f"{line};{'TRUE' * (at % 10 == 3)}\n" for at, line in enumerate(lines))
    (tmp_path / "log.csv").write_text("time;temp;flag\n" + "".join(rows))
    assert "'flag' seems to hold flags" in init(tmp_path, tmp_path / "log.csv").notes


def local_log(folder, header, time=lambda at: pd.Timestamp(2020, 3, 13) + pd.Timedelta(minutes=at)):
    rows = (f"{time(at)},{20 + np.sin(at / 9):.2f}\n" for at in range(200))
    (folder / "log.csv").write_text(f"{header}\n{''.join(rows)}", encoding="utf-8")
    return init(folder, folder / "log.csv")


@pytest.mark.parametrize(
    "header, zone",
    [
        ("Time (UTC\u221205:00),temp", "-05:00"),
        ("Time (UTC - 5),temp", "-05:00"),
        ("Time (UTC+5.5),temp", "+05:30"),
        ("time_utc_plus_1,temp", "+01:00"),
        ("time_cet,temp", "+01:00"),
        ("Time (Europe/Zurich),temp", "Europe/Zurich"),
        ("# timezone: Etc/GMT+5\ntime,temp", "Etc/GMT+5"),
        ("# Time zone: 5.5\ntime,temp", "+05:30"),
        ("# UTC offset: -5\ntime,temp", "-05:00"),
        ("# Start in UTC - 2020-03-13\ntime,temp", "UTC"),
        ("# Time zone: (UTC+01:00) Amsterdam, Berlin\ntime,temp", "+01:00"),
    ],
)
def test_zones_as_people_write_them(tmp_path, header, zone):
    draft = local_log(tmp_path, header)
    assert (draft.instrument.zone, list(draft.roles)) == (zone, ["temp"])


def test_a_year_and_its_month_are_no_decimal_year(tmp_path):
    draft = local_log(tmp_path, "date,temp", lambda at: f"{2000 + at // 12}.{at % 12 + 1:02}")
    assert "which column holds the time?" in draft.error
