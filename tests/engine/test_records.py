"""Real records from the field, against what their owners do by hand."""

import pytest

from tests.records import colocated, reef


@pytest.mark.parametrize("hindsight", [False, True])
def test_cheap_ozone_sensors_do_nearly_as_well_as_a_line_after_the_monitor_leaves(
    records, hindsight
):
    score = colocated(records, "O3", "O3 (ppb)", hindsight)
    assert score.error < 1.35 * score.by_hand
    assert score.covered > 0.85


def test_a_light_sensor_that_is_swapped_with_no_log_beats_a_running_median(records):
    score = reef(records, hindsight=True)
    assert score.error < score.by_hand
