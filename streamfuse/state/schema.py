"""The stored form of a unit's state, in the current format. Nothing else decides what is stored.

The working classes are copied to these, and back, by attribute name. So:

- To rename an attribute, rename it here too, and keep its stored name: `field(name="old")`.
- To add one, add it here, with a default that is right for state that lacks it.
- To add a column to a table, only add it to the table's dtype: see TABLES.
- For any other change to a released format, raise FORMAT and add a step to migrations.py.

Structs of which there are many are stored as arrays, so their fields may only be appended to.
"""

from typing import Any, NamedTuple

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from streamfuse.arrays import RowBuffer
from streamfuse.calibration.bins import BIN
from streamfuse.readings import OPTIONAL_NUMBERS, READING
from streamfuse.windows.summary import SUMMARY

FORMAT = 2

Array = NDArray[Any]  # stored with its dtype and shape
Origin = tuple[str, bytes]


class Table(NamedTuple):
    """A structured array is stored with its table's name and its columns', and read by those."""

    dtype: "np.dtype[Any]"
    unknown: tuple[str, ...] = ()  # columns that are NaN where they were not stored; others are 0


TABLES = {
    "readings": Table(READING, OPTIONAL_NUMBERS),
    "summaries": Table(SUMMARY),
    "bins": Table(BIN),
}


# The part "open": readings whose windows have not closed.


class Watermark(Struct):
    clock: int | None
    strides: list[int]
    count: int
    quarantine: Array
    origins: list[Origin]


class Late(Struct):
    place: int
    sensor: int
    time: int
    value: float
    origin: Origin


class Discards(Struct):
    refused: list[tuple[str, str, Origin]]
    duplicates: int


class Open(Struct):
    watermarks: dict[str, Watermark]
    buffers: dict[str, RowBuffer]
    late: list[Late]
    discards: Discards
    closed: int


# The part "recent": what changes with every window.


class Fingerprints(Struct):
    prints: Array
    page_ends: list[int]
    horizon: int | None


class RecentValues(Struct):
    values: Array
    exposures: Array
    stuck: bool


class Exposure(Struct):
    total: float
    last_good: float


class Pairing(Struct):
    previous: tuple[int, float, float] | None
    sums: list[float]


class Pairer(Struct):
    pairings: tuple[Pairing, Pairing]
    fresh: list[Array]


class Cadence(Struct, array_like=True):
    last: int
    pause: float
    reports: int
    missed: bool


class Silence(Struct):
    cadences: list[Cadence]
    windows: int


class Recent(Struct):
    fingerprints: list[Fingerprints]
    recent_values: list[RecentValues]
    exposures: list[Exposure]
    links: dict[int, dict[int, Pairer]]
    silence: Silence
    held: Array
    block: Array
    began: int | None


# The part "learnt": what changes with every block.


class IndexedSensor(Struct):
    name: str
    role: str
    family: str
    starting_exposure: float


class SensorIndex(Struct):
    window: int
    exposure: str
    keyed: bool
    sensors: tuple[IndexedSensor, ...]


class Anchor(Struct):
    exposure: float
    level: float
    variance: float
    weight: float
    checked: float


class Curve(Struct):
    span: float
    table: Array
    log_gains: list[float]
    stds: Array
    reduced_chi2: float
    known: bool
    anchor: Anchor | None
    duals: Array
    changes: list[float]
    iterations: int


class History(Struct):
    bins: Array
    noise: float
    latest: Array


class Family(Struct):
    histories: dict[int, History]
    curve: Curve | None
    exposure: float
    steps: list[tuple[int, float]]
    warning_sent: bool
    blocks: int
    pending_precision: float
    weighted_residual: float
    pending_exposure: float


class Edge(Struct, array_like=True):
    first: int
    second: int
    blocks: int
    precision: float
    ratio: float
    squares: float
    inherited: float
    stepped: bool


class Scales(Struct):
    seen: list[int]
    edges: list[Edge]
    logs: dict[int, float]
    stds: dict[int, float]


class Calibration(Struct):
    families: dict[int, Family]
    scales: Scales
    version: int
    time: int


class Variance(Struct, array_like=True):
    squares: float
    freedom: float


class Noise(Struct, array_like=True):
    between: Variance
    within: Variance


class Hyperparameters(Struct):
    noises: dict[int, Noise]
    increment_variance: Variance
    inner_variance: float
    mean: float
    variance: float
    windows: int


class FaultDetector(Struct):
    aside: list[int]
    agreed: float


class FoldedPast(Struct, array_like=True):
    window: int
    mean: float
    variance: float
    relative_std: float


class CoarseWindow(Struct):
    window: int
    filled: int
    total: float
    variance: float
    shared: float
    relative_std: float
    count: int


class Fuser(Struct):
    past: FoldedPast | None
    views: dict[int, CoarseWindow]


class Learnt(Struct):
    sensor_index: SensorIndex
    calibration: Calibration
    hyperparameters: Hyperparameters
    fault_detector: FaultDetector
    fuser: Fuser
    rows: Array
    unlearnt: int
    windows: int


PARTS: dict[str, type[Struct]] = {"learnt": Learnt, "recent": Recent, "open": Open}
