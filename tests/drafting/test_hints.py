import re

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from streamfuse.drafting import hints
from streamfuse.drafting.names import is_of_monitor
from tests.drafting.drafts import init

SIZE = 1000
TIME = pd.date_range("2024-03-11", periods=SIZE, freq="1h", name="time")


def slow(random, memory=0.9):
    return lfilter([(1 - memory**2) ** 0.5], [1, -memory], random.normal(size=SIZE))


def record(seed=0, zero=0, gain=1.5, by_heat=0, noise=0.5):
    """A sensor `raw` beside `ref`, with autocorrelated errors in both."""
    random = np.random.default_rng(seed)
    signal, heat = 20 * np.exp(0.4 * slow(random)), slow(random)
    columns = {
        "raw": zero + gain * signal * (1 + by_heat * heat) + slow(random, 0.8),
        "ref": signal + noise * slow(random, 0.7),
        "heat": 15 + 5 * heat,
        "noise": random.normal(size=SIZE),
        "walk": random.normal(size=SIZE).cumsum(),
    }
    return pd.DataFrame(columns, TIME).round(3)


def drafted(folder, frame, flags="--value raw", write=pd.DataFrame.to_csv):
    write(frame, folder / "data")
    return init(folder, folder / "data", "--reference", "ref", *flags.split())


@pytest.mark.parametrize(
    "settings, reason",
    [
        ({"zero": 5}, r"raw reads about [45]\S*( to [45]\S*)? where ref reads 0"),
        ({"zero": -5}, "raw reads about -[45]"),
        ({"zero": 300, "gain": -2}, "raw falls as ref rises"),
    ],
)
def test_an_offset_is_drafted_with_its_reason(tmp_path, settings, reason):
    draft = drafted(tmp_path, record(**settings))
    assert draft.instrument.degradation.offset and re.search(reason, draft.text)


def test_a_falling_reading_is_seen_beside_a_better_channel(tmp_path):
    frame = record(zero=300, gain=-2)
    frame["raw"] += 10 * frame["noise"]
    draft = drafted(tmp_path, frame.assign(noise=record()["raw"] + frame["noise"]))
    assert "raw falls as ref rises" in draft.text and "noise" in draft.instrument.covariates


def test_a_noisy_reference_and_drift_seldom_give_an_offset_or_a_covariate(tmp_path):
    gain = np.linspace(1.5, 1, SIZE)
    found = [drafted(tmp_path, record(seed, gain=gain, noise=5)).instrument for seed in range(15)]
    assert not any(each.degradation.offset for each in found)
    assert sum(len(each.covariates) for each in found) <= 1


def test_a_covariate_that_follows_the_signal_gives_no_offset(tmp_path):
    frame = record()
    frame["heat"] += frame["ref"] / 2
    frame["raw"] *= 1 + 0.02 * (frame["heat"] - 25)
    instrument = drafted(tmp_path, frame).instrument
    assert instrument.covariates == ["heat"] and not instrument.degradation.offset


def as_long(frame, path):
    rows = frame.melt(["heat", "noise", "walk"], var_name="sensor", ignore_index=False)
    rows.loc[rows["sensor"] == "ref", "heat"] = np.nan
    rows.sort_index().to_csv(path)


def as_fleet(frame, path):
    other = record(1, gain=3, by_heat=0.1)
    pd.concat({"north": frame, "south": other}, names=["station"]).to_csv(path)


SAVED = {
    "wide": ("--value raw", pd.DataFrame.to_csv),
    "european": ("--value raw", lambda frame, path: frame.to_csv(path, sep=";", decimal=",")),
    "parquet": ("--value raw", pd.DataFrame.to_parquet),
    "netcdf": ("--value raw", lambda frame, path: frame.to_xarray().to_netcdf(path)),
    "long": ("--value value --sensor sensor", as_long),
    "fleet": ("--value raw", as_fleet),
}


@pytest.mark.parametrize("kind", SAVED)
def test_a_covariate_is_drafted_with_how_much_it_helps(tmp_path, kind):
    draft = drafted(tmp_path, record(by_heat=0.1), *SAVED[kind])
    assert draft.instrument.covariates == ["heat"]
    assert re.search(r"- heat +# guess: it cuts the error of raw by [4-6]\d%", draft.text)
    assert "'heat'" not in draft.text and "'walk'" in draft.text  # as left out


@pytest.mark.parametrize("how", ["first", "mean"])
def test_a_slow_reference_may_give_single_readings_or_means(tmp_path, how):
    frame = record(zero=9, by_heat=0.2)
    frame["ref"] = frame["ref"].resample("6h").agg(how)
    instrument = drafted(tmp_path, frame).instrument
    assert instrument.covariates == ["heat"] and instrument.degradation.offset


def test_copies_counters_and_constants_are_not_named(tmp_path):
    frame = record(by_heat=0.1)
    useless = {"volts": frame["raw"] / 7, "n": range(SIZE), "k": 3, "f": 1.8 * frame["heat"] + 32}
    frame = pd.concat([pd.DataFrame(useless, TIME), frame], axis=1)
    assert drafted(tmp_path, frame).instrument.covariates in (["heat"], ["f"])


def test_no_more_are_drafted_than_an_instrument_may_have(tmp_path, monkeypatch):
    monkeypatch.setattr(hints, "COVARIATES", ["only one"])
    frame = record(by_heat=0.2)
    frame["raw"] += 2 * frame["noise"]
    assert drafted(tmp_path, frame).instrument.covariates == ["heat"]


@pytest.mark.parametrize("kind", ["name", "presence", "copy"])
def test_a_column_of_the_monitor_is_only_mentioned(tmp_path, kind):
    frame = record(by_heat=0.1)
    name = "ref_co" if kind == "name" else "co"
    frame[name] = 2 * frame["ref"] + (kind != "copy") * frame["noise"]
    if kind == "presence":
        frame.loc[TIME[800:], ["ref", name]] = np.nan
    draft = drafted(tmp_path, frame)
    assert draft.instrument.covariates == ["heat"]
    assert re.search(f"same monitor .*'{name}'", draft.notes)


@pytest.mark.parametrize(
    "reference, sensor, theirs, ours",
    [
        ("ref_no2", "ox_we", "RefCO", "no2_ae"),
        ("CO(GT)", "PT08.S1(CO)", "NOx(GT)", "PT08.S3(NOx)"),
        ("teledyne_no2_ppb", "we", "teledyne_o3_ppb", "o3_ppb"),
        ("roof.no2", "roof.we", "refco", "roof.reflectance"),
    ],
)
def test_a_monitor_is_known_by_the_words_that_only_it_has(reference, sensor, theirs, ours):
    assert is_of_monitor(theirs, [reference], [sensor])
    assert not is_of_monitor(ours, [reference], [sensor])


def test_the_fill_value_of_a_covariate_is_drafted(tmp_path):
    frame = record(by_heat=0.1)
    frame.loc[TIME[::8], "heat"] = -999
    instrument = drafted(tmp_path, frame).instrument
    assert instrument.covariates == ["heat"] and instrument.sensors[0].missing == [-999]


@pytest.mark.parametrize("count", [0, 1, 40])
def test_few_pairs_get_a_note_and_nothing_else(tmp_path, count):
    frame = record(zero=20, by_heat=0.1)
    frame.loc[TIME[count:500], "ref"] = frame.loc[TIME[500:], "raw"] = np.nan
    draft = drafted(tmp_path, frame)
    assert re.search(f"too few pairs .*: {count} of the 48", draft.notes)
    assert not draft.instrument.covariates and not draft.instrument.degradation.offset


def test_it_asks_which_channel_is_the_sensor(tmp_path):
    frame = record().rename(columns={"raw": "s1", "noise": "s2"})
    assert "which column is the sensor" in drafted(tmp_path, frame, "").error
    assert drafted(tmp_path, frame, "--value s1").roles == {"s1": "main", "ref": "reference"}
