import json
import logging

import pytest

from streamfuse.monitoring import Monitor, configure_logs
from streamfuse.results import Event, Rejection, Results
from tests.monitoring import made_up

SECRET = 'se"same\\1'


@pytest.fixture
def start_logs(capsys, monkeypatch):
    """Configures logs, gives a reader of their lines, and afterwards restores pytest's logging."""
    monkeypatch.setattr(logging.root, "handlers", [])

    def start():
        configure_logs(["", "same", SECRET])
        return lambda: [json.loads(line) for line in capsys.readouterr().err.splitlines()]

    yield start
    logging.captureWarnings(False)
    logging.getLogger("streamfuse").setLevel(logging.NOTSET)


def test_a_record_is_one_json_line_with_its_fields_whatever_they_hold(start_logs):
    lines = start_logs()
    fields = {"unit": 'x\n{"level": "error"}', "level": "forged", "n": 3, "v": float("nan")}
    logging.getLogger("streamfuse.test").info("took %d%%", 5, extra=fields)
    (line,) = lines()
    assert line.pop("time").endswith("Z")
    head = {"level": "info", "logger": "streamfuse.test", "message": "took 5%"}
    assert line == fields | head | {"v": "nan"}


def test_secrets_reach_neither_the_log_nor_the_probes(start_logs):
    lines = start_logs()
    try:
        raise ValueError(SECRET)
    except ValueError:
        logging.getLogger("library").exception("with %s", SECRET, extra={"in": {"a": [SECRET]}})
    (line,) = lines()
    assert (line["message"], line["in"]) == ("with [redacted]", {"a": ["[redacted]"]})
    assert line["exception"].endswith("ValueError: [redacted]")

    monitor = Monitor(made_up.config().model_copy(update={"kafka": {"sasl.password": SECRET}}))
    monitor.set_ready(False, f"{SECRET} was refused")
    assert monitor.health.why_not_ready() == "[redacted] was refused"


def test_a_flood_of_rejections_floods_no_log_and_hides_no_event(start_logs):
    lines, now = start_logs(), [0.0]
    monitor = Monitor(made_up.config(), lambda: now[0])
    rejection = Rejection("rig", "", "t[0]@1", "malformed", "not JSON", b"{")
    monitor.observe(Results(rejected=[rejection] * 1000))
    monitor.observe(Results(events=[Event("rig", "", 0, "sensor_stuck", "main", "100% stuck")]))
    assert [line["message"] for line in lines()] == ["not JSON"] * 10 + ["100% stuck"]

    now[0] = 61
    monitor.observe(Results(rejected=[rejection]))
    assert [(line["origin"], line["suppressed"]) for line in lines()] == [("t[0]@1", 990)]
