"""The stored form of a unit's state, in the current format. Nothing else decides what is stored.

The working classes are copied to these, and back, by attribute name. So:

- To rename an attribute, rename it here too, and keep its stored name: `field(name="old")`.
- To add one, add it here, with a default that is right for state that lacks it.
- To add a column to a table, only add it to the table's dtype: see TABLES.
- For any other change to a released format, raise FORMAT and add a step to migrations.py.

Structs of which there are many are stored as arrays, so their fields may only be appended to.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from msgspec import Struct, field
from numpy.typing import NDArray

from streamfuse.arrays import RowBuffer
from streamfuse.calibration.record.bins import bin_dtype
from streamfuse.engine.past import PUBLISHED
from streamfuse.readings import END, OPTIONAL_NUMBERS, READING, reading_dtype
from streamfuse.windows.samples import SAMPLE
from streamfuse.windows.summary import summary_dtype

FORMAT = 3

Array = NDArray[Any]  # stored with its dtype and shape
Origin = tuple[str, bytes]


class Table(NamedTuple):
    """A structured array is stored column by column, and read by their names."""

    dtype: Callable[[int], "np.dtype[Any]"]  # by the number of covariates
    unknown: tuple[str, ...] = ()  # columns that are NaN where they were not stored; others are 0


TABLES = {
    "readings": Table(reading_dtype, OPTIONAL_NUMBERS),
    "summaries": Table(summary_dtype, ("covariates",)),
    "bins": Table(bin_dtype, ("covariates", "covariate_spreads")),
    "samples": Table(lambda _: SAMPLE),
    "published": Table(lambda _: PUBLISHED),
}


# The part "open": readings whose windows have not closed.


class Clock(Struct, array_like=True):
    time: int | None
    strides: list[int]
    discount: int
    steady: int
    doubt: int
    doubted: int
    lead: int
    ahead_since: tuple[int, int] | None


class Quarantine(Struct, array_like=True):
    rows: Array
    origins: list[Origin]
    arrivals: list[int]


class Watermark(Struct, array_like=True):
    clock: Clock
    count: int
    quarantine: Quarantine
    sensor: int
    jump: int
    gap: tuple[int, int] | None


class Late(Struct):
    place: int
    sensor: int
    time: int
    value: float
    origin: Origin


class Discards(Struct):
    refused: list[tuple[str, str, Origin]]
    duplicates: int


class LateResults(Struct, array_like=True):
    rows: dict[str, RowBuffer] = {}
    sent: dict[str, int] = {}
    lagged: int = -END
    revise: int = 0
    since: int = -END


class Open(Struct):
    watermarks: dict[str, Watermark]
    buffers: dict[str, RowBuffer]
    late: list[Late]
    discards: Discards
    closed: int
    results: LateResults = field(default_factory=LateResults)


# The part "recent": what changes with every window.


class Fingerprints(Struct):
    prints: Array
    page_ends: list[int]
    horizon: int | None


class Runs(Struct, array_like=True, frozen=True):
    value: float = math.nan
    length: int = 0
    verdict: int = 0
    count: int = 0
    longest: float = 1.0
    rest: float = 0.0
    step: float = 0.0
    digit: float = math.inf
    low: float = math.inf
    high: float = -math.inf
    floor: float = math.nan
    ceiling: float = math.nan


class RecentValues(Struct):
    values: Array
    exposures: Array
    stuck: bool
    runs: Runs = Runs()


class Starts(Struct, array_like=True):
    last: int
    strides: tuple[int, int]
    began: int
    count: int
    trails: list[list[tuple[int, float]]]


class Extremes(Struct, array_like=True):
    latest: list[tuple[int, float]]
    count: int
    low: float
    high: float
    largest: float


class Episodes(Struct, array_like=True):
    latest: list[tuple[int, int, str]] = []


class Exposure(Struct):
    total: float
    last_good: float


class Pairing(Struct, array_like=True):
    link: tuple[int, int]
    side: int
    time: int | None
    previous: list[float]
    sums: list[float]


class Spikes(Struct, array_like=True):
    lead: int


class Check(NamedTuple):
    standard: float
    reading: float
    std: float


class Entry(Struct, array_like=True):
    time: int
    sensor: int
    action: str
    origin: Origin
    check: Check | None = None
    sent: int = 0
    matched: bool = False


class ServiceLog(Struct, array_like=True):
    waiting: list[Entry]
    pauses: list[Entry]
    serials: dict[int, int]
    deferred: list[Entry] = []
    swaps: dict[int, tuple[int, int]] = {}


class Pending(Struct, array_like=True):
    checks: Array = field(default_factory=lambda: np.empty(0, bin_dtype(0)))
    results: Array = field(default_factory=lambda: np.empty(0, READING))
    withdrawals: list[Entry] = []
    revision: bool = False


class Cadence(Struct, array_like=True):
    last: int
    pause: float
    reports: int
    missed: bool


class Silence(Struct):
    cadences: list[Cadence]
    windows: int
    last: int | None = None
    gap: float = 0.0
    ended: int = 0


class Whereabouts(Struct, array_like=True):
    stays: list[tuple[int, int, int]] = []
    seen: int = 0
    joined: int = -END


class Recent(Struct):
    fingerprints: list[Fingerprints]
    recent_values: list[RecentValues]
    exposures: list[Exposure]
    pairings: list[Pairing]
    spikes: Spikes
    service: ServiceLog
    silence: Silence
    held: Array
    block: Array
    bins: Array
    began: int | None
    starts: list[Starts] = []
    unsettled: list[int] = []
    extremes: list[Extremes] = []
    episodes: Episodes = field(default_factory=Episodes)
    samples: Array = field(default_factory=lambda: np.empty(0, SAMPLE))
    pending: Pending = field(default_factory=Pending)
    whereabouts: Whereabouts = field(default_factory=Whereabouts)
    covariates: dict[int, list[Runs]] = {}
    frozen: list[int] = []


# The part "learnt": what changes with every block.


class IndexedSensor(Struct):
    name: str
    role: str
    family: str
    starting_exposure: float
    topic: str = ""


class SensorIndex(Struct):
    window: int
    exposure: str
    keyed: bool
    sensors: tuple[IndexedSensor, ...]
    covariates: tuple[str, ...]


class Hypothesis(Struct, array_like=True):
    shape: int
    amplitude: int
    gains: int


class Curve(Struct):
    span: float
    table: Array
    stds: Array
    known: bool
    prior: Hypothesis
    duals: Array
    changes: list[float]
    iterations: int


class Jump(Struct, array_like=True):
    time: int
    into: float
    out: float
    std: float
    windows: float


class Jumps(Struct, array_like=True):
    latest: list[Jump]
    since: int | None
    std: float


class Effects(Struct):
    usual: Array
    knots: Array
    bases: Array
    weights: Array
    doubts: Array
    fitted: Array
    root: Array
    ties: Array


class Trajectory(Struct):
    time: int
    age: float
    rate: float
    knots: Array
    means: Array
    covariances: Array
    has_zero: bool
    effects: Effects | None


class Moments(Struct, array_like=True):
    count: float
    mean: float
    variance: float
    centre: float
    offered: int = 0


class SensorHistory(Struct):
    times: list[int]
    exposures: list[float]
    readings: Moments
    digit: float
    finest: float
    repeats: bool
    jumps: Jumps
    compared: bool
    origin: float
    trajectory: Trajectory | None
    nominal: float | None
    slope: float | None
    ageing: float
    wander: tuple[float, float, float, float]
    moved: float = 0.0


class Place(NamedTuple):
    start: int
    end: int
    probability: float


class Boundary(Struct, array_like=True):
    kind: str
    sensor: int
    start: int
    time: int
    origin: float | None
    partners: list[int]
    share: float
    confirmed: bool
    size: float
    zero: float
    places: list[Place]


class Past(Struct):
    time: int
    levels: dict[int, tuple[tuple[float, float], tuple[float, float]]]
    points: Array
    loadings: Array
    observed: Array


class Suspicion(Struct, array_like=True):
    kind: str
    sensor: int
    start: int
    before: float
    after: float
    end: int
    sure: int
    told: bool
    conversion: tuple[float, float] | None


class Calibration(Struct):
    sensors: dict[int, SensorHistory]
    bins: Array
    boundaries: list[Boundary]
    past: Past | None
    covariates: list[Moments]
    curves: dict[int, Curve]
    sizes: dict[str, float]
    refits: int
    fitted_standard: int | None
    fitted_until: int | None
    fitted_windows: float
    blocks: int
    version: int
    time: int
    suspicions: list[Suspicion] = []
    prior: int = 0
    lent_until: int | None = None


class Variance(Struct, array_like=True):
    squares: float
    freedom: float


class Octave(Struct, array_like=True):
    squares: float
    freedom: float
    power: float
    error: float


class LevelVariance(Struct, array_like=True):
    floor: float
    slope: float
    octaves: dict[int, Octave]


class Noise(Struct, array_like=True):
    between: LevelVariance
    within: LevelVariance


class Hyperparameters(Struct):
    noises: dict[int, Noise]
    increment_variance: Variance
    inner_variance: LevelVariance
    mean: float
    variance: float
    complete: float
    windows: int
    noise_shares: dict[int, float]
    memories: list[float]
    slope_variance: Variance = field(default_factory=lambda: Variance(0, 1e-6))
    borrowed: bool = False


class FaultDetector(Struct):
    aside: list[int]
    agreed: float


class FoldedPast(Struct, array_like=True):
    window: int
    mean: float
    variance: float
    correction_std: float
    wander: float


class CoarseWindow(Struct):
    window: int
    filled: int
    total: float
    variance: float
    shared: float
    correction_std: float
    wander: float
    count: int


class Sample(Struct):
    smoothness: float
    period: float | None
    windows: Array
    means: Array
    variances: Array
    parameters: list[float]
    seen: int
    learnt: int


class Schedule(Struct, array_like=True):
    misses: list[int]


class Fuser(Struct):
    past: FoldedPast | None
    sample: Sample | None
    schedule: Schedule
    views: dict[int, CoarseWindow]


class Findings(Struct, array_like=True):
    drifts: dict[int, dict[int, float]]
    misfits: list[tuple[str, int]]
    offset: float
    unknown: list[int]
    checking: bool | None
    covariates: list[tuple[str, int]] = []
    references: dict[int, tuple[int, int]] = {}
    levels: dict[int, tuple[float, float]] = {}
    doubted: list[tuple[int, float]] = []


class Learnt(Struct):
    sensor_index: SensorIndex
    calibration: Calibration
    hyperparameters: Hyperparameters
    fault_detector: FaultDetector
    fuser: Fuser
    rows: Array
    unlearnt: int
    windows: int
    tail: Array
    findings: Findings
    checks: list[tuple[int, int, Check]] = []
    episodes: Episodes = field(default_factory=Episodes)
    now: int = -END
    tabulated: int | None = None
    outdated: tuple[int, int] | None = None


# The parts "past NUMBER", which only a unit with `revise` has.


class Stretch(Struct):
    rows: Array
    unused: Array
    samples: Array
    published: Array


# The parts of the shared references, which are stored as if they were one more unit's.


class Shared(Struct):
    sensors: list[str]
    missed: Array
    forgotten: int
    notes: list[Entry]
    released: int
    latest: int
    lagged: int


class Chunk(Struct):
    rows: Array


PARTS: dict[str, type[Struct]] = {"learnt": Learnt, "recent": Recent, "open": Open}
PAST = "past"
