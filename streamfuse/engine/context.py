"""What the stages of a unit share: its settings, and the place where its results go."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Literal

import numpy as np

from streamfuse.config.instrument import Instrument
from streamfuse.engine.sensor_index import SensorIndex
from streamfuse.results import Event, EventKind, Results

Timer = Callable[[Literal["refit"]], AbstractContextManager[object]]
# Hindsight goes over a record up to three times: for the curves, for the scales, for the results.
Pass = Literal["live", "curves", "scales", "results"]


class Context:
    """Sensors are numbered by the sensor_index."""

    def __init__(
        self,
        instrument: Instrument,
        unit: str,
        sensor_index: SensorIndex,
        timer: Timer,
        pass_: Pass,
    ) -> None:
        self.instrument, self.unit, self.timer, self.pass_ = instrument, unit, timer, pass_
        self.window = instrument.window
        self.sensors = sensor_index.sensors
        self.names = np.array([sensor.name for sensor in self.sensors])
        self.groups = np.array(sensor_index.groups())
        self.partners = sensor_index.partners()
        place = {sensor.name: index for index, sensor in enumerate(self.sensors)}
        self.configured = {place[sensor.name]: sensor for sensor in instrument.sensors}
        self.results = Results()

    @property
    def learns(self) -> bool:
        """Whether curves are fitted in this pass."""
        return self.pass_ in ("live", "curves")

    @property
    def publishes(self) -> bool:
        """Whether corrected and fused rows come out of this pass."""
        return self.pass_ in ("live", "results")

    def log_gain(self, sensor: int) -> float | None:
        """The log of a sensor's stated gain."""
        settings = self.configured.get(sensor)
        return float(np.log(settings.gain)) if settings and settings.gain else None

    def event(self, kind: EventKind, time: int, sensor: int | None, message: str) -> None:
        """Tell the operator."""
        if self.learns or kind == "unit_failed":
            name = "" if sensor is None else self.sensors[sensor].name
            self.results.events.append(
                Event(self.instrument.name, self.unit, time, kind, name, message)
            )

    def ratio_step(self, time: int, sensor: int, other: int, step: float) -> None:
        """Tell the operator that a sensor's ratio to another has stepped."""
        message = (
            f"the ratio of {self.sensors[sensor].name} to this sensor stepped by {step:+.3%}, "
            "which wear does not do: check both for damage or a change"
        )
        self.event("ratio_step", time, other, message)
