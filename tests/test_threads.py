import numpy as np
import pytest
from threadpoolctl import ThreadpoolController

import streamfuse
from streamfuse.engine.engine import Engine
from streamfuse.threads import OneBlasThread

TIME, VALUES = 60 * np.arange(200), {"a": 10 + np.sin(np.arange(200))}
LONE = {
    "window": "10m",
    "sensors": [{"name": "a", "role": "independent"}],
    "fusion": {"engine": "kalman"},
}


@pytest.fixture
def threads():
    """Gives BLAS two threads, as a notebook might have, and tells how many it has."""
    assert streamfuse.Stream  # loads scipy's
    pools = ThreadpoolController().select(user_api="blas")
    with pools.limit(limits=2):
        if not (before := {pool["num_threads"] for pool in pools.info()}):
            pytest.skip("this BLAS's threads cannot be set")
        assert before == {2}
        yield lambda: {pool["num_threads"] for pool in pools.info()}


def test_the_api_computes_on_one_thread_and_restores_the_callers_setting(threads, monkeypatch):
    seen, fuse = [], Engine._fuse

    def watched(*args, **options):
        seen.extend(threads())
        return fuse(*args, **options)

    monkeypatch.setattr(Engine, "_fuse", watched)
    stream = streamfuse.Stream(LONE)
    for call in (
        lambda: streamfuse.hindsight(LONE, TIME, VALUES),
        lambda: stream.push(TIME, VALUES),
        stream.finish,
    ):
        seen.clear()
        call()
        assert set(seen) == {1}
        assert threads() == {2}
    with pytest.raises(streamfuse.StreamfuseError, match="has finished"):
        stream.finish()
    assert threads() == {2}


def test_the_setting_comes_back_when_the_last_of_two_callers_leaves(threads):
    limit = OneBlasThread()
    with limit:
        with limit:
            pass
        assert threads() == {1}
    assert threads() == {2}
