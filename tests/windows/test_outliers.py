import numpy as np
import pytest

from tests.bench import Bench, independents, instrument, rms

LONE, TWO = instrument(independents("a")), instrument(independents("a", "b"))


def flagged(bench, config=LONE):
    return np.flatnonzero(bench.run(config).corrected("a")["outlier"]).tolist()


@pytest.mark.parametrize("spoiled", [[0], [3], [700], [700, 701, 702, 703, 704], [1_999]])
def test_gross_outliers_are_flagged_wherever_they_fall(spoiled):
    bench = Bench(2_000).sensor()
    bench.parts[0]["value"][spoiled] -= 4
    assert flagged(bench) == spoiled


def test_outliers_are_kept_out_of_both_models():
    clean, spiked = Bench().pair(), Bench().pair()
    for rows in spiked.parts:
        rows["value"][::97] *= 50
    outcome = spiked.run()
    assert spiked.fused_error(outcome) < 1.15 * clean.fused_error(clean.run())
    assert spiked.curve_error(spiked.run(hindsight=True)) < 0.002


@pytest.mark.parametrize(
    "change",
    [
        lambda tick: 5.0 * (tick >= 1_003),
        lambda tick: 5.0 * ((tick >= 1_003) & (tick < 1_013)),
        lambda tick: -5 * np.exp(-0.5 * ((tick - 1_003) / 4) ** 2),
        lambda tick: np.clip(tick - 1_003, 0, 8),
    ],
    ids=["step", "pulse", "dip", "ramp"],
)
def test_a_real_fast_change_is_no_outlier_and_is_followed(change):
    bench = Bench(2_000, step=1e-4)
    bench.signal += change(bench.tick)
    outcome = bench.sensor().run(LONE)
    fused = outcome.fused()
    assert not outcome.corrected()["outlier"].any()
    assert np.abs(fused["mean"] - bench.truth(fused)).max() < 0.1


def test_a_flash_that_another_sensor_sees_is_real():
    bench = Bench(2_000)
    bench.signal[900] += 6
    assert flagged(bench.sensor()) == [900]
    assert flagged(bench.sensor(gain=2), TWO) == []


def test_what_two_sensors_see_is_real_whatever_their_baselines():
    bench = Bench(2_000)
    bench.signal[900] += 6
    bench.sensor().sensor(gain=0.5).parts[1]["value"] += 300
    assert flagged(bench, instrument(TWO.sensors, degradation={"offset": True})) == []


def test_two_spikes_with_calm_readings_between_them_are_two_faults():
    bench = Bench(2_000).sensor().sensor(on=np.arange(2_000) % 5 == 1)
    bench.parts[0]["value"][900] -= 4
    bench.parts[1]["value"][180] -= 4
    assert flagged(bench, TWO) == [900]


@pytest.mark.parametrize(
    "mode, expected", [("auto", [500, 1_500]), ("contradicted", [500]), ("off", [])]
)
def test_each_mode_flags_what_it_should(mode, expected):
    bench = Bench(2_000).sensor().sensor(on=np.arange(2_000) < 1_000)
    bench.parts[0]["value"][[500, 1_500]] += 6
    assert flagged(bench, instrument(TWO.sensors, outliers=mode)) == expected


@pytest.mark.parametrize("real", [True, False])
def test_a_signal_that_keeps_proving_spiky_is_told_from_sensors_that_do(real):
    bench = Bench(4_000)
    bench.signal[100::100] += 6 * real
    bench.sensor().sensor().parts[0]["value"][100::100] += 6 * (not real)
    advice = [event.message for event in bench.run(TWO).results.events]
    assert ["`outliers: contradicted`" in message for message in advice] == [True] * real


def test_a_coarse_sensors_flicker_is_neither_an_outlier_nor_stuck():
    bench = Bench(5_000, step=1e-4).sensor(noise=0.02)
    bench.parts[0]["value"] = bench.parts[0]["value"].round(1)
    outcome = bench.run(LONE)
    assert not outcome.corrected()["outlier"].any()
    assert not outcome.events


def test_daylight_with_dark_nights_passes_and_is_corrected():
    bench = Bench(30_000)
    bench.signal = np.maximum(800 * np.sin(2 * np.pi * bench.tick / 1440), 0)
    bench.pair(noise=1.0)
    for rows in bench.parts:
        rows["value"][bench.signal[(rows["time"] - rows["time"][0]) // 60_000_000] == 0] = 0
    outcome = bench.run(hindsight=True)
    assert outcome.corrected()["outlier"].mean() < 0.002
    assert not outcome.events
    fused = outcome.fused()
    assert rms(fused["mean"] - bench.truth(fused)) < 2


def test_readings_marked_bad_count_for_exposure_only():
    bench = Bench(500).sensor()
    bench.parts[0]["bad"][100:200] = True
    outcome = bench.run(LONE)
    assert outcome.corrected()["exposure"][-1] == 500
    assert outcome.corrected()["outlier"].sum() == 100
    assert outcome.fused()["count"].sum() == 400
