"""Run the daemon: readings in from Kafka, corrected and fused estimates out."""

import _thread
import argparse
import gc
import logging
import signal
import threading
from pathlib import Path

_log = logging.getLogger(__name__)
# Messages come and go by the ten thousand and form no cycles, so collecting often is waste.
_ALLOCATIONS_PER_COLLECTION = 100_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", type=Path, metavar="CONFIG")


def execute(arguments: argparse.Namespace) -> int:
    stop = threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        # From another thread, since the interrupted one may hold the event's lock.
        signal.signal(number, lambda *_: _thread.start_new_thread(stop.set, ()))

    from streamfuse.config.load import load_config
    from streamfuse.threads import limit_threads

    config = load_config(arguments.config)
    limit_threads(config.threads)

    from streamfuse.kafka.daemon import Daemon
    from streamfuse.monitoring import Monitor, configure_logs, serve

    configure_logs(config.secrets())
    gc.set_threshold(_ALLOCATIONS_PER_COLLECTION)
    monitor = Monitor(config)
    with serve(monitor, config.http) as server:
        _log.info("Started; the status page is at %s/", server.url, extra={"url": server.url})
        Daemon(config, monitor).run(stop)
    _log.info("Stopped")
    return 0
