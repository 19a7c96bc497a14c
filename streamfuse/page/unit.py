"""What is remembered of one unit for pages and metrics. Its size does not grow with age."""

from typing import NamedTuple

import numpy as np

from streamfuse.arrays import starts
from streamfuse.config.instrument import Instrument, Sensor
from streamfuse.page.comparisons import Comparisons
from streamfuse.page.trace import Trace
from streamfuse.readings import SECOND, Floats, Ints, Mask
from streamfuse.results import Corrected, Event, Fused, Refit

# A trace's columns: these for the estimates, then the next for each sensor. Columns of values are
# sums, over `windows` estimates and over `readings` readings that are not outliers.
ESTIMATE_COLUMNS = ("windows", "mean", "lower", "upper")
SENSOR_COLUMNS = ("readings", "raw", "corrected", "outliers")
_BATCH = 160  # rows that wait, packed, since summing costs much the same for few as for many
_PACKED = 5  # numbers in a packed row


class InstrumentSpec:
    """What the units of one instrument share."""

    def __init__(self, instrument: Instrument) -> None:
        self.instrument = instrument
        self.sensors = sorted(instrument.sensors, key=lambda sensor: sensor.name)
        self.names = np.array([sensor.name for sensor in self.sensors])
        self.references = np.array([sensor.role == "reference" for sensor in self.sensors])
        self.columns = len(ESTIMATE_COLUMNS) + len(SENSOR_COLUMNS) * len(self.sensors)


class Reading(NamedTuple):
    """A sensor's last reading."""

    time: int
    raw: float
    value: float
    exposure: float


class Estimate(NamedTuple):
    """The latest estimate at the window's own timescale."""

    time: int
    status: str
    mean: float
    lower: float
    upper: float
    std: float
    correction_std: float


class UnitHistory:
    """One unit's series, last readings, curves and events. Call `settle` before reading series."""

    def __init__(self, spec: InstrumentSpec) -> None:
        self.spec = spec
        self.trace = Trace(spec.columns)  # readings and final estimates
        self.timescales: dict[int, Trace] = {}  # coarser final estimates, by width in µs
        self.provisional: Floats = np.empty((0, _PACKED))  # window number, then ESTIMATE_COLUMNS
        self.comparisons = Comparisons(spec.references) if spec.references.any() else None
        self.last: dict[str, Reading] = {}
        self.estimate: Estimate | None = None
        self.refits: dict[str, Refit] = {}  # by family
        self.events: list[Event] = []
        self._final_until = -np.inf
        self._packed = {"readings": bytearray(), "final": bytearray(), "provisional": bytearray()}

    def add_readings(self, table: Corrected, points: int) -> None:
        """Take corrected readings, except those of sensors that are no longer configured."""
        names = self.spec.names
        sensor = names.searchsorted(table.sensor)
        rows = (names.take(sensor, mode="clip") == table.sensor).nonzero()[0]
        kept = rows if len(rows) < len(sensor) else slice(None)  # a slice copies nothing
        sensor = sensor[kept]
        latest = np.full(len(names), -1)
        latest[sensor] = rows
        for known, row in zip(self.spec.sensors, latest.tolist(), strict=True):
            if row >= 0:
                numbers = (table.raw.item(row), table.value.item(row), table.exposure.item(row))
                self.last[known.name] = Reading(table.time.item(row), *numbers)
        windows = table.time[kept] // self.spec.instrument.window
        columns = (windows, sensor, table.raw[kept], table.value[kept], table.outlier[kept])
        if len(windows) >= _BATCH:
            self._sum_readings(*columns, points)
        else:
            self._pack("readings", columns, points)

    def add_estimates(self, table: Fused, points: int) -> None:
        """Take fused estimates of any timescale."""
        width = round(table.timescale * SECOND)
        windows = table.time // width
        columns = (np.ones(len(windows)), table.mean, table.lower, table.upper)
        if width != self.spec.instrument.window:
            if table.status == "final":
                trace = self.timescales.setdefault(width, Trace(len(ESTIMATE_COLUMNS)))
                trace.add(windows, np.array(columns).T, points)
            return
        time = table.time.item(-1)
        if self.estimate is None or time >= self.estimate.time:
            numbers = (table.mean, table.lower, table.upper, table.std, table.correction_std)
            self.estimate = Estimate(time, table.status, *[column.item(-1) for column in numbers])
        self._pack(table.status, (windows, *columns), points)

    def settle(self, points: int) -> None:
        """Move the rows that wait into the series."""
        readings, final, provisional = (
            np.frombuffer(rows).reshape(-1, _PACKED) for rows in self._packed.values()
        )
        self._packed = {kind: bytearray() for kind in self._packed}
        if len(readings):
            windows, sensor = readings[:, :2].T.astype(np.int64)
            raw, value, outlier = readings[:, 2:].T
            self._sum_readings(windows, sensor, raw, value, outlier > 0, points)
        if len(final):
            sums = np.zeros((len(final), self.spec.columns))
            sums[:, : len(ESTIMATE_COLUMNS)] = final[:, 1:]
            self.trace.add(final[:, 0].astype(np.int64), sums, points)
            self._final_until = final[-1, 0]
        rows = np.concatenate((self.provisional, provisional))[::-1]
        rows = rows[rows[:, 0] > self._final_until]
        self.provisional = rows[np.unique(rows[:, 0], return_index=True)[1][-points:]]

    @property
    def refit(self) -> Refit | None:
        """The latest. Each family's says the same of the sensors."""
        return max(self.refits.values(), key=lambda refit: refit.version, default=None)

    def loss(self, sensor: Sensor) -> float | None:
        """At its last reading, along the forecast. None if it does not wear, or is not known."""
        refit, last, name = self.refit, self.last.get(sensor.name), sensor.name
        if not refit or name not in refit.loss:
            return None
        times, losses = (
            (refit.time, refit.forecast_time),
            (refit.loss[name], refit.forecast_loss[name]),
        )
        return float(np.interp(last.time if last else refit.time, times, losses))

    def _pack(self, kind: str, columns: tuple[object, ...], points: int) -> None:
        rows = self._packed[kind]
        rows += np.array(columns, np.float64).tobytes("F")
        if len(rows) >= _BATCH * _PACKED * 8:
            self.settle(points)

    def _sum_readings(
        self, windows: Ints, sensor: Ints, raw: Floats, value: Floats, outlier: Mask, points: int
    ) -> None:
        firsts = starts(windows).nonzero()[0]
        cells = len(firsts) * len(self.spec.sensors)
        first = np.arange(0, cells, len(self.spec.sensors))
        cell = first.repeat(np.diff(firsts, append=len(windows))) + sensor
        cell[outlier] += cells  # outliers are summed apart, and only their count is used
        counts = np.bincount(cell, minlength=2 * cells)
        values = (np.bincount(cell, column, cells)[:cells] for column in (raw, value))
        columns = np.stack((counts[:cells], *values, counts[cells:]), axis=1)
        sums = np.zeros((len(firsts), self.spec.columns))
        sums[:, len(ESTIMATE_COLUMNS) :] = columns.reshape(len(firsts), -1)
        self.trace.add(windows[firsts], sums, points)
        if self.comparisons:
            table = columns.reshape(len(firsts), -1, len(SENSOR_COLUMNS))
            self.comparisons.add(windows[firsts], table[..., 0], table[..., 1:3], points)
