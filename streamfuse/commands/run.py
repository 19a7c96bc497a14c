"""Run the daemon: readings in from Kafka, corrected and fused estimates out."""

import argparse
import logging
import signal
import threading
from pathlib import Path

_log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", type=Path, metavar="CONFIG")


def execute(arguments: argparse.Namespace) -> int:
    stop = _stop_on_signals()

    from streamfuse.config.load import load_config
    from streamfuse.threads import limit_threads

    config = load_config(arguments.config)
    limit_threads(config.threads)

    from streamfuse.kafka.runtime.daemon import Daemon
    from streamfuse.monitoring import Monitor, configure_logs, serve

    configure_logs(config.secrets())
    monitor = Monitor(config)
    with serve(monitor, config.http) as server:
        _log.info("Started; the status page is at %s/", server.url, extra={"url": server.url})
        Daemon(config, monitor).run(stop)
    _log.info("Stopped")
    return 0


def _stop_on_signals() -> threading.Event:
    """Every later thread inherits the mask, so no handler runs, not even the one OSQP installs."""
    stop, signals = threading.Event(), {signal.SIGTERM, signal.SIGINT}
    signal.pthread_sigmask(signal.SIG_BLOCK, signals)

    def wait() -> None:
        signal.sigwait(signals)
        stop.set()

    threading.Thread(target=wait, name="signals", daemon=True).start()
    return stop
