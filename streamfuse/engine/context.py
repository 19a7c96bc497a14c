"""What the stages of a unit share: its settings, and the place where its results go."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Literal

import numpy as np

from streamfuse.calibration.model import setup_of
from streamfuse.config.instrument import Instrument
from streamfuse.engine.sensor_index import SensorIndex
from streamfuse.results import Event, EventKind, Results
from streamfuse.windows.outliers import Mode

Timer = Callable[[Literal["refit"]], AbstractContextManager[object]]
Pass = Literal["live", "calibration", "results"]  # hindsight goes over a record twice


class Settings:
    """An instrument's settings, by the numbers that an index gives its sensors."""

    def __init__(self, instrument: Instrument, index: SensorIndex) -> None:
        self.instrument, self.index = instrument, index
        self.names = np.array([sensor.name for sensor in index.sensors])
        place = {sensor.name: number for number, sensor in enumerate(index.sensors)}
        self.configured = {place[sensor.name]: sensor for sensor in instrument.sensors}
        self.roles = {number: sensor.role for number, sensor in self.configured.items()}
        gains, offsets = np.full((2, len(place)), np.nan)
        for number, sensor in self.configured.items():
            gains[number] = np.nan if sensor.gain is None else sensor.gain
            offsets[number] = np.nan if sensor.offset is None else sensor.offset
        roles = tuple(sensor.role for sensor in index.sensors)
        self.setup = setup_of(instrument, roles, np.array(index.groups()), gains, offsets)
        # A reference may be read seldom, so a reading far off its last ones proves nothing.
        lenient = instrument.outliers == "auto"
        self.outliers: list[Mode] = [
            "contradicted" if lenient and sensor.role == "reference" else instrument.outliers
            for sensor in index.sensors
        ]


class Context:
    """One unit in one pass."""

    def __init__(self, settings: Settings, unit: str, timer: Timer, pass_: Pass) -> None:
        self.settings, self.unit, self.timer, self.pass_ = settings, unit, timer, pass_
        self.instrument = settings.instrument
        self.setup = settings.setup
        self.names = settings.names
        self.sensors, self.window = settings.index.sensors, settings.instrument.window
        self.results = Results()

    @property
    def learns(self) -> bool:
        """Whether the calibration is fitted in this pass."""
        return self.pass_ != "results"

    @property
    def publishes(self) -> bool:
        """Whether corrected and fused rows come out of this pass."""
        return self.pass_ != "calibration"

    def event(
        self,
        kind: EventKind,
        time: int,
        sensor: int | None,
        message: str,
        *,
        of_results: bool = False,
    ) -> None:
        """Tell the operator: in the pass that learns, or if `of_results` the one that publishes."""
        if (self.publishes if of_results else self.learns) or kind == "unit_failed":
            name = "" if sensor is None else self.sensors[sensor].name
            self.results.events.append(
                Event(self.instrument.name, self.unit, time, kind, name, message)
            )
