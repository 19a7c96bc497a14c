import json
from dataclasses import replace

import numpy as np
import pytest

from streamfuse.page import views
from streamfuse.page.history import History
from streamfuse.results import Event, Results
from tests.monitoring import made_up


def view_of(*steps):
    history = History(made_up.config().instruments)
    for results in steps:
        history.observe(results)
    return json.loads(views.encode(views.detail(history, "rig", "")))


@pytest.mark.parametrize("batch", [7, 600])
def test_a_point_is_the_mean_of_a_sensors_readings_that_are_not_outliers(batch):
    def with_spikes(first, count):
        table = made_up.corrected(first, count)
        spike = table.exposure % 50 == 33
        return replace(table, raw=np.where(spike, 1e9, table.raw), outlier=spike)

    steps = [Results([with_spikes(first, batch)]) for first in range(0, 4200, batch)]
    main = view_of(*steps)["whole"]["sensors"][0]

    table = with_spikes(0, 4200)
    good = ((table.sensor == "main") & ~table.outlier).reshape(-1, 60)
    assert main["raw"] == pytest.approx(table.raw.reshape(-1, 60).mean(1, where=good), abs=1e-5)
    assert main["outliers"] == np.sum(table.outlier & (table.sensor == "main"))


@pytest.mark.parametrize("batch", [120, 6_000])
def test_a_bounded_sample_of_windows_pairs_a_sensor_with_its_reference(batch):
    history, count = History(made_up.serviced(1)[0].instruments), 120_000
    for first in range(0, count, batch):
        table = made_up.corrected(first, batch)
        hours = (table.time - made_up.START) // made_up.HOUR
        unchecked = (table.sensor == "backup") & (hours % 2 == 1)
        history.observe(Results([replace(table, raw=-hours, value=1.0 * hours, outlier=unchecked)]))
    main, reference = views.detail(history, "rig", "")["sensors"]
    hours, raw, corrected = map(np.array, main["compared"].values())
    assert len(hours) == 600 and (hours == corrected).all() and (hours == -raw).all()
    assert set(hours % 24) == set(range(0, 24, 2)) and np.diff(hours).max() < 12
    assert "compared" not in reference


def test_the_history_does_not_keep_the_tables_of_a_calibration():
    history = History(made_up.config().instruments)
    history.observe(Results(curves=[replace(made_up.refit(60), calibration={"main": {}})]))
    assert history.units["rig", ""].refit.calibration == {}


def test_a_span_of_flagged_readings_runs_across_gaps_and_a_lone_spike_is_none():
    table = made_up.corrected(0, 3000)
    table = replace(table, time=made_up.START + (table.time - made_up.START) * 12)
    table.outlier[[100, 200, 210, 220, 2970, 2980, 2990]] = True  # the backup's, 2 h apart
    main, backup = view_of(Results([table]))["whole"]["sensors"]
    hours = (np.array(backup["flagged"]) - made_up.START / 1e6) / 3600
    assert (main["flagged"], hours.tolist()) == ([], [[40, 45], [594, 599]])


@pytest.mark.parametrize("hindsight, latest", [(False, 1), (True, 2)])
def test_the_latest_event_is_the_last_to_come_but_in_hindsight_the_last_in_time(hindsight, latest):
    history = History(made_up.config().instruments, hindsight=hindsight)
    events = [Event("rig", "", second * 10**6, "ratio_step", "main", "") for second in (2, 1)]
    history.observe(Results(events=events))
    assert views.detail(history, "rig", "")["events"][0]["time"] == latest


def test_a_provisional_estimate_gives_way_to_a_later_one_and_to_the_final_one():
    view = view_of(
        Results(fused=[made_up.fused(0, 3, status="provisional", offset=5)]),
        Results(fused=[made_up.fused(2, 2, status="provisional", offset=2)]),
        Results(fused=[made_up.fused(0, 1)]),
    )
    expected = made_up.fused(0, 4)
    assert view["whole"]["mean"] - expected.mean == pytest.approx([0, 5, 2, 2], abs=1e-3)
    assert view["whole"]["provisional"] == expected.time[1] / 1e6
    assert view["estimate"]["status"] == "provisional"


def test_a_long_record_is_shown_whole_in_few_points_and_its_end_window_by_window():
    view = view_of(*(Results(fused=[made_up.fused(i, 1000)]) for i in range(0, 100_000, 1000)))
    whole, recent = view["whole"], view["recent"]
    assert 750 <= len(whole["time"]) <= 1500
    assert 0 <= whole["time"][-1] + whole["step"] - whole["time"][0] - 3.6e8 < 2 * whole["step"]
    assert recent["mean"] == pytest.approx(made_up.fused(98_500, 1500).mean, abs=1e-5)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_rounding_keeps_a_part_per_million_at_any_scale(scale):
    table = made_up.fused(0, 50)
    mean = (1 + 1e-6 * np.sin(np.arange(50))) * scale
    shown = view_of(Results(fused=[replace(table, mean=mean)]))["whole"]["mean"]
    assert np.abs(shown / mean - 1).max() < 1e-9


def test_a_version_that_needed_no_fit_keeps_the_last_fits_convergence():
    fitted = made_up.refit(600)
    unfitted = replace(fitted, version=2, changes=np.empty(0), iterations=0)
    (curve,) = view_of(Results(curves=[fitted, unfitted]))["curves"]
    assert (curve["version"], curve["changes"]) == (2, fitted.changes.tolist())
