import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import streamfuse
from streamfuse import StreamfuseError

TIME, VALUES = 60 * np.arange(200), 10 + np.sin(np.arange(200))
KALMAN = {"window": "10m", "fusion": {"engine": "kalman"}}
LONE = {"sensors": [{"name": "a", "role": "independent"}], **KALMAN}


def test_the_documented_examples_run():
    page = (Path(__file__).parents[1] / "docs" / "python.md").read_text()
    examples, names = re.findall(r"```python\n(.*?)```", page, re.S), {}
    for example in examples:
        exec(example, names)
    assert len(pd.DataFrame(names["tables"].fused)) == 334


def test_every_kind_of_time_gives_the_same_result():
    zoned = pd.to_datetime(TIME, unit="s", utc=True).tz_convert("Asia/Tokyo")
    expected = streamfuse.fuse(TIME, {"a": VALUES}, **KALMAN).fused
    for time in (TIME.astype("datetime64[s]"), zoned, pd.Series(zoned), TIME.tolist(), 1.0 * TIME):
        np.testing.assert_array_equal(
            streamfuse.fuse(time, {"a": VALUES}, **KALMAN).fused, expected
        )


def test_corrected_arrays_line_up_with_unsorted_input():
    order = np.random.default_rng(0).permutation(200)
    backup = np.where(np.arange(200) % 3, np.nan, VALUES)[order]
    pair = streamfuse.correct(TIME[order], VALUES[order], backup, window="10m")
    np.testing.assert_allclose(pair.main, VALUES[order], rtol=1e-5)
    np.testing.assert_allclose(pair.backup, backup, rtol=1e-5)


@pytest.mark.parametrize(
    "call, cause",
    [
        (lambda: streamfuse.fuse(TIME, {"a": VALUES[1:]}, **KALMAN), "shape"),
        (lambda: streamfuse.fuse(TIME, {"a": VALUES * np.inf}, **KALMAN), "infinite"),
        (lambda: streamfuse.fuse(TIME, {"a": ["x"] * 200}, **KALMAN), "numbers"),
        (lambda: streamfuse.fuse(TIME * 1e12, {"a": VALUES}, **KALMAN), "in seconds"),
        (lambda: streamfuse.fuse(TIME, {"a": VALUES}, window="soon"), "not a duration"),
        (lambda: streamfuse.correct(0 * TIME, VALUES, VALUES, window="1h"), "repeats"),
        (lambda: streamfuse.Stream(LONE | {"windw": "1h"}), "did you mean window"),
        (lambda: streamfuse.Stream(LONE).push(TIME, {"z": VALUES}), "'z' is not one of"),
        (lambda: streamfuse.hindsight(LONE, TIME, {}, covariates={"t": TIME}), "`covariates`"),
        (lambda: streamfuse.hindsight(LONE, TIME, {}, serial={"a": [1, 2]}), "one serial number"),
        (lambda: streamfuse.hindsight(LONE, TIME, {}, notes=[(0, "a", "hit")]), "action 'hit'"),
        (lambda: streamfuse.hindsight(LONE, TIME, {}, notes=[(0, "z", "paused")]), "'z' is not"),
        (lambda: streamfuse.hindsight(LONE, TIME, {}, notes=[(0, "a")]), "time, sensor, action"),
        (lambda: streamfuse.Stream(LONE, b"junk"), "corrupt"),
        (lambda: streamfuse.Stream(LONE, b""), "corrupt"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(StreamfuseError, match=cause):
        call()


def test_a_finished_stream_takes_no_more():
    stream = streamfuse.Stream(LONE)
    assert len(stream.finish().fused) == 0
    with pytest.raises(StreamfuseError, match="finished"):
        stream.push(TIME, {"a": VALUES})


def test_a_new_serial_number_is_a_note_of_replacement():
    sensors = [{"name": "a", "role": "main"}, {"name": "b", "role": "backup"}]
    values = {"a": VALUES * np.where(TIME < 6000, 1, 1.2), "b": VALUES}
    when = pd.Timestamp(6000, unit="s", tz="Asia/Tokyo")
    serial = {"a": np.where(TIME < 6000, "A1", "A2"), "b": 7}
    by_note, by_serial, unlogged = (
        streamfuse.Stream(KALMAN | {"sensors": sensors}).push(TIME, values, **given).corrected
        for given in ({"notes": [(when, "a", "Replaced")]}, {"serial": serial}, {})
    )
    np.testing.assert_array_equal(by_note, by_serial)
    assert by_note["exposure"][-2] == unlogged["exposure"][-2] - 100
