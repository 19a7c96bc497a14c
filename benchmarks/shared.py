"""1,000 units beside one shared monitor, against the same units with a copy of it each."""

import gc
import time
from collections.abc import Iterator

import msgspec
import numpy as np

from benchmarks.harness import Row, Setting
from streamfuse.commands.main import ALLOCATIONS_PER_COLLECTION
from streamfuse.engine.engine import Engine
from streamfuse.formats import Decoder, encode
from streamfuse.readings import Floats
from tests.bench import START, TICK, instrument
from tests.kafka.rig import units

_UNITS, _WINDOWS, _TICKS = 1_000, 24, 10  # with a reading at each of a window's ticks


class _Fleet:
    """The daemon's work, without a broker. It adds up its seconds of CPU."""

    def __init__(self, *, shared: bool) -> None:
        monitor = {"name": "m", "role": "reference", "shared": shared}
        sensors = [{"name": "a", "role": "main"}, monitor]
        settings = instrument(sensors, keyed=True, fields={"site": "site"})
        self._engine, self._shared = Engine(settings), shared
        self._decoders = [Decoder(settings, settings.topic_of(each)) for each in settings.sensors]
        self._keys = [name.encode() for name in units(_UNITS)]
        self.calibrated: set[str] = set()
        self.seconds = self.in_engine = 0.0

    def take(self, times: list[str], own: Floats, signal: Floats) -> None:
        """One window's readings, with a row for each time and a column for each unit."""
        tables = own, signal.repeat(1 if self._shared else _UNITS, 1)
        topics = [(_messages(times, t), self._keys[: t.shape[1]] * len(times)) for t in tables]
        began, results = time.process_time(), []
        decoded = [
            decoder.decode(*topic, lambda _: None).readings
            for decoder, topic in zip(self._decoders, topics, strict=True)
        ]
        entered = time.process_time()
        for source, readings in zip("am", decoded, strict=True):
            self._engine.push(readings, source)
        while self._engine.busy:
            results.append(self._engine.advance())
        self._engine.snapshot(changed=True)
        self.in_engine += time.process_time() - entered
        for each in results:
            for _, _, values in encode.messages(each):
                list(values)
            self.calibrated.update(curve.unit for curve in each.curves)
        self.seconds += time.process_time() - began


def _messages(times: list[str], table: Floats) -> list[bytes]:
    return [
        msgspec.json.encode({"time": when, "value": value, "site": "park"})
        for when, row in zip(times, table.round(4).tolist(), strict=True)
        for value in row
    ]


def measure(_: Setting) -> Iterator[Row]:
    # As in the daemon. Otherwise a collection of both fleets' objects is charged to either.
    gc.set_threshold(ALLOCATIONS_PER_COLLECTION)
    random, fleets = np.random.default_rng(0), [_Fleet(shared=True), _Fleet(shared=False)]
    gains = random.normal(1, 0.1, _UNITS)
    signals = 10 + np.cumsum(random.normal(0, 0.03, _WINDOWS * _TICKS))
    for window, signal in enumerate(signals.reshape(_WINDOWS, _TICKS, 1)):
        times = [encode.iso(START + TICK * (window * _TICKS + tick)) for tick in range(_TICKS)]
        own = signal * gains + random.normal(0, 0.03, (_TICKS, _UNITS))
        if not window:  # or the first fleet would pay for what is imported on first use
            _Fleet(shared=True).take(times, own, signal)
        for fleet in fleets[:: -1 if window % 2 else 1]:
            fleet.take(times, own, signal)
    shared, copied = fleets
    assert len(shared.calibrated) == len(copied.calibrated) == _UNITS
    yield Row(
        f"{_UNITS:,} units with a shared monitor, against a copy of it each",
        f"{shared.seconds:.1f} s of CPU against {copied.seconds:.1f}",
        f"{shared.seconds / copied.seconds:.2f} times its time",
        "at most 1",
        shared.seconds <= copied.seconds,
    )
    yield Row(
        "... in the engine alone",
        f"{shared.in_engine:.1f} s of CPU against {copied.in_engine:.1f}",
        f"{shared.in_engine / copied.in_engine:.2f} times its time",
    )
