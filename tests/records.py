"""Real records, with their owners' own results or methods to compare with."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from streamfuse.readings import COVARIATES, new_readings
from tests.bench import PAIR, independents, instrument, merged, rms, rows_of, run


def team_series(records):
    """Their corrected daily PMO6-V series, version 6_005_1805, in W/m2."""
    text = (records / "virgo_tsi_d_v6_005_1805.dat").read_text()
    days, values = zip(*re.findall(r"(?m)^ *(\d{8}) .* (\S+) *$", text), strict=True)
    series = pd.Series(map(float, values), pd.to_datetime(days))
    return series[series > 0]


class Score(NamedTuple):
    """On the reference's readings that were held back."""

    error: float
    by_hand: float
    covered: float


def _fused(sensors, series, hindsight, **settings):
    """The outcome, and its estimates by time."""
    parts = [
        rows_of(each.index.as_unit("us").asi8, each.to_numpy(float), sensor)
        for sensor, each in enumerate(series)
    ]
    outcome = run(
        instrument(sensors, fusion={"engine": "svgp"}, **settings), merged(*parts), hindsight
    )
    fused = outcome.fused()
    return outcome, pd.DataFrame(fused, fused["time"].astype("datetime64[us]"))


def colocated(records, parameter, column, hindsight):
    """Three cheap units, whose clocks are five hours behind, and a monitor's hourly means."""
    rows = pd.read_csv(records / "airnowtech_example_reference_data.csv.gz")
    rows = rows[rows["Param"].eq(parameter) & rows["QC Code"].eq(0)]
    monitor = rows["Value"].set_axis(pd.to_datetime(rows["Date (UTC)"] + " " + rows["Time (UTC)"]))
    units = []
    for path in sorted(records.glob("toco_toucan_RT0?_raw.csv.gz")):
        table = pd.read_csv(path, skiprows=6, index_col="Time", parse_dates=True)
        units.append(pd.to_numeric(table[column], errors="coerce").dropna().shift(freq="5h"))
    hourly = pd.concat([each.resample("h").mean() for each in units], axis=1).mean(axis=1)
    both = pd.DataFrame({"units": hourly, "monitor": monitor}).dropna()
    given, held = both[:"2019-08-10"], both["2019-08-11":]
    line = np.polynomial.Polynomial.fit(given["units"], given["monitor"], 1)

    sensors = [{"name": "monitor", "role": "reference"}, *independents(*"abc")]
    series = [given["monitor"].shift(freq="30min"), *units]
    fused = _fused(sensors, series, hindsight, window="1h", degradation={"offset": True})[1]
    fused, truth = fused.loc[held.index], held["monitor"]
    covered = truth.between(fused["lower"], fused["upper"]).mean()
    return Score(rms(fused["mean"] - truth), rms(line(held["units"]) - truth), covered)


_WEATHER = ["temperature", "humidity"]
# The file, the sensor, the monitor, the covariates, and the days of the first comparison.
CHANNELS = {
    "CO, mg/m³; metal oxide": (
        "uci_hourly",
        "s1",
        "ref_co",
        [*_WEATHER, "s2", "s3", "s4", "s5"],
        14,
    ),
    "NO2, µg/m³; metal oxide": (
        "uci_hourly",
        "s5",
        "ref_no2",
        [*_WEATHER, "s1", "s2", "s3", "s4"],
        14,
    ),
    "NO2, ppb; electrodes": (
        "satvam_electrodes",
        "no2_we",
        "ref_no2",
        [*_WEATHER, "no2_ae", "ox_we", "ox_ae"],
        10,
    ),
    "NO2, ppb; a commercial unit": ("quant_no2", "no2", "ref_no2", ["o3"], 14),
}


def channels(records, title, revisited):
    """A sensor and its other channels, beside a regression on all the comparisons so far."""
    file, sensor, monitor, covariates, days = CHANNELS[title]
    table = pd.read_csv(records / f"{file}.csv.gz", index_col="time", parse_dates=True)
    table = table.dropna(subset=[sensor, *covariates])
    day, truth = (table.index - table.index[0]).days.to_numpy(), table[monitor].to_numpy()
    visited = (day < days) | (day % 30 < 3)
    given, held = (
        ~np.isnan(truth) & each for each in (visited if revisited else day < days, ~visited)
    )
    columns, counts = np.column_stack((0 * day + 1, table[[sensor, *covariates]])), given.cumsum()
    by_hand = np.empty(len(table))
    for count in np.unique(counts[held]):
        weights = np.linalg.lstsq(columns[given][:count], truth[given][:count])[0]
        by_hand[counts == count] = columns[counts == count] @ weights

    times, fields = (
        table.index.as_unit("us").asi8,
        dict(zip(COVARIATES, columns.T[2:], strict=False)),
    )
    own = new_readings(len(times), time=times, value=columns[:, 1], **fields)
    other = new_readings(given.sum(), len(fields), time=times[given], value=truth[given], sensor=1)
    rows = np.concatenate((own, other))
    settings = {
        "covariates": covariates,
        "degradation": {"offset": True},
        "outliers": "contradicted",
    }
    config = instrument(
        [PAIR[0], {"name": "b", "role": "reference"}], "1h", {"engine": "svgp"}, **settings
    )
    fused = run(config, rows[rows["time"].argsort(kind="stable")]).fused()
    fused, truth = pd.DataFrame(fused, fused["time"]).loc[times[held]], truth[held]
    covered = ((fused["lower"] <= truth) & (truth <= fused["upper"])).mean()
    return Score(rms(fused["mean"] - truth), rms(by_hand[held] - truth), covered)


def reef(records, hindsight):
    """A light sensor's daily sums, and a reference's on every third day."""
    days = pd.read_csv(records / "lizard_island_light.csv", index_col="date", parse_dates=True)
    days = days.groupby(level=0).first().tz_convert(None)
    sensor, truth, given = days["sumx"], days["sumy"], np.arange(len(days)) % 3 == 0

    def error(corrected):
        quarters = (corrected / truth - 1)[~given].groupby(pd.Grouper(freq="QS"))
        return 100 * rms(quarters.median()[quarters.count() >= 5])

    sensors = [PAIR[0], {"name": "b", "role": "reference"}]
    outcome, fused = _fused(sensors, [sensor, truth[given]], hindsight, window="1d")
    median = (sensor / truth)[given].rolling(9, 1, center=hindsight).median()
    fused = fused.reindex(days.index.floor("D")).set_axis(days.index)
    covered = truth.between(fused["lower"], fused["upper"])[~given].mean()
    by_hand = sensor / median.reindex(days.index, method="ffill")
    return Score(error(outcome.corrected("a")["value"]), error(by_hand), covered)
