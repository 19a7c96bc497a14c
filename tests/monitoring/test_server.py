import socket
from contextlib import ExitStack

import pytest

from streamfuse.errors import StreamfuseError
from streamfuse.monitoring import Monitor, serve
from tests.monitoring import made_up
from tests.monitoring.probe import get, samples


class Clock:
    now = 0.0

    def __call__(self):
        return self.now


@pytest.fixture
def served():
    clock = Clock()
    monitor = Monitor(made_up.config(), clock)
    with serve(monitor, "127.0.0.1:0") as server:
        yield monitor, server.url, clock


def test_readiness_fails_with_its_reason_until_the_daemon_is_ready(served):
    monitor, url, _ = served
    assert get(f"{url}/readyz") == (503, "starting\n")
    assert get(f"{url}/healthz") == (200, "ok\n")
    monitor.set_ready(True, "")
    assert get(f"{url}/readyz") == (200, "ok\n")
    monitor.set_ready(False, "no broker")
    assert get(f"{url}/readyz") == (503, "no broker\n")
    assert samples(monitor)["ready",] == 0


def test_liveness_fails_when_beats_stop_or_a_problem_is_set(served):
    monitor, url, clock = served
    clock.now = 300
    assert get(f"{url}/healthz") == (503, "the processing loop has been stuck for 300 s\n")
    monitor.beat()
    assert get(f"{url}/healthz")[0] == 200
    monitor.set_live_problem("lag without progress")
    assert get(f"{url}/healthz") == (503, "lag without progress\n")
    monitor.set_live_problem(None)
    assert samples(monitor)["live",] == 1


def test_it_is_read_only_and_serves_no_files(served):
    _, url, _ = served
    assert get(url, data=b"x")[0] == 501
    assert get(f"{url}/style.css")[0] == 404


def test_slow_clients_stall_neither_processing_nor_the_probes(served):
    monitor, url, _ = served
    address = ("127.0.0.1", int(url.rpartition(":")[2]))
    with ExitStack() as stack:
        clients = [stack.enter_context(socket.create_connection(address, 5)) for _ in range(100)]
        for client in clients[-10:]:
            client.sendall(b"GET /page.json?overview=1 HTTP/1.1\r\nUnfinished: ")
        monitor.observe(made_up.record(1))
        assert get(f"{url}/healthz")[0] == 200
        assert 'kind="corrected"} 60.0' in get(f"{url}/metrics")[1]
        assert clients[0].recv(1) == b""  # dropped to make room


def test_a_busy_port_is_a_clear_error(served):
    monitor, url, _ = served
    busy = serve(monitor, url.removeprefix("http://"))
    with pytest.raises(StreamfuseError, match=r"already in use.*Set `http`"), busy:
        pass
