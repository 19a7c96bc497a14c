"""Publishes a simulated instrument in fast time."""

import threading
import time
from collections.abc import Iterator

import numpy as np

from streamfuse.config.service import Config
from streamfuse.errors import ConfigError
from streamfuse.files import encode_readings
from streamfuse.kafka.client import settings
from streamfuse.kafka.client.cluster import Cluster
from streamfuse.kafka.client.topics import input_topics
from streamfuse.kafka.client.writer import Batch, Writer
from streamfuse.readings import Readings
from streamfuse.simulation import TICK, TICKS_A_DAY, Period, Simulation

_WRITES_A_SECOND = 10  # at least, so that the page moves smoothly
_TICKS_A_SECOND = TICKS_A_DAY


def publish_simulation(
    config: Config, simulation: Simulation, stop: threading.Event, *, create_topics: bool = True
) -> Iterator[Period]:
    """Publish as the first instrument's main and backup, yielding each period before it goes."""
    instrument = config.instruments[0]
    roles = [sensor.role for sensor in instrument.sensors]
    if "backup" not in roles:
        raise ConfigError(f"instrument {instrument.name!r} needs a main and a backup to simulate")
    sensors = np.array([roles.index("main"), roles.index("backup")])
    # No more than the grace is on its way at once, so neither topic can make the other late.
    ticks = min(max(instrument.grace // TICK, 1), _TICKS_A_SECOND // _WRITES_A_SECOND)
    with Cluster(config, create=create_topics) as cluster:
        cluster.create({topic: (-1, {}) for topic in input_topics(instrument)})
        writer = Writer(cluster, settings.transactional(config))
        while not stop.is_set():
            began, period = time.monotonic(), simulation.take(ticks)
            yield period
            rows = period.readings.copy()
            rows["sensor"] = sensors[rows["sensor"]]
            messages = encode_readings(instrument, Readings(rows, ["simulated"]))
            writer.commit([Batch(topic, key, (value,)) for topic, key, value in messages])
            stop.wait(began + ticks / _TICKS_A_SECOND - time.monotonic())
