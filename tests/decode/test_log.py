from streamfuse.decode import RejectionLog
from streamfuse.results import Rejection


def test_a_flood_logs_a_few_examples_of_each_reason_and_then_a_count(caplog):
    now = [0.0]
    log = RejectionLog(lambda: now[0])
    log.note([Rejection("i", "", "t[0]@1", "malformed", "why", b"")] * 1000)
    log.note([Rejection("i", "", "t[0]@2", "late", "how", b"")])
    assert caplog.messages == [
        *["rejected t[0]@1 (malformed): why"] * 3,
        "rejected t[0]@2 (late): how",
    ]
    now[0] = 61
    log.note([])
    assert caplog.messages[4:] == ["rejected 997 more (malformed)"]
