"""What the engine returns. Times are microseconds since the Unix epoch."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import NDArray

from streamfuse.health import Condition
from streamfuse.readings import Action, Floats, Ints, Mask

EventKind = Literal[
    "backup_overdue",
    "sensor_silent",
    "sensor_stuck",
    "ratio_step",
    "exposures_alike",
    "curve_unknown",
    "refit_failed",
    "scale_changed",
    "gap_too_long",
    "stream_quiet",
    "unit_failed",
    "offsets_expired",
    "not_copartitioned",
    "buffer_full",
    "sensor_step",
    "sensors_drift",
    "model_misfit",
    "check_due",
    "clock_fault",
    "covariate_fault",
    "serial_fault",
    "reference_unused",
    "prior_mismatch",
    "sensor_clipped",
    "sensor_leap",
    "reference_suspect",
    "recovered",
]
Reason = Literal[
    "empty",  # a null or empty message
    "malformed",  # not the configured format
    "bad_time",
    "bad_value",
    "bad_key",
    "unknown_sensor",
    "late",
    "wild_time",
    "limit",  # past one of the stated limits
    "unit_failed",  # its unit met an internal error
]
Flag = Literal[
    "",
    "spike",
    "stuck",
    "clipped",
    "quality",
    "exposure",
    "paused",
    "warming",
    "serviced",
    "withdrawn",
    "standard",
]
FLAGS: dict[Flag, int] = {name: code for code, name in enumerate(get_args(Flag))}
FLAG_NAMES = np.array(list(FLAGS), object)  # by code


@dataclass(frozen=True)
class Corrected:
    """One row per reading, in time order."""

    instrument: str
    unit: str
    time: Ints
    sensor: NDArray[np.str_]
    raw: Floats
    value: Floats
    exposure: Floats
    outlier: Mask
    curve: Ints  # the version used; 0 is the flat curve
    std: Floats  # of `value`, from the noise and the correction
    flag: NDArray[np.object_]  # of Flag


@dataclass(frozen=True)
class Fused:
    """One row per window of one timescale, in time order."""

    instrument: str
    unit: str
    timescale: float  # seconds
    status: Literal["provisional", "final"]
    time: Ints  # the window's start
    mean: Floats
    std: Floats
    lower: Floats
    upper: Floats
    correction_std: Floats  # the share of `std` due to curves and gains; it does not average out
    count: Ints
    curve: Ints


@dataclass(frozen=True)
class Revised(Fused):
    """Rows that replace final ones, or earlier revisions."""

    revision: Ints

    # For pages; not published. They are NaN for a window that had no estimate.
    replaced_mean: Floats
    replaced_std: Floats


@dataclass(frozen=True)
class Checked:
    """One comparison with a standard or a reference, for pages. It is not published."""

    instrument: str
    unit: str
    time: int
    sensor: str
    reference: str  # "" for a standard
    value: float  # of the standard, or as the reference read it
    reading: float
    expected: float  # the reading, by the calibration before this check
    std: float  # of their difference
    curve: int  # the version of that calibration
    used: bool = True  # False if it was left out as mistyped


@dataclass(frozen=True)
class Change:
    """Where a sensor's calibration begins anew: at a note of the service log, or at a step."""

    time: int
    sensor: str
    kind: Action | Literal["step"]
    size: float  # the relative change of its gain, as last fitted


@dataclass(frozen=True)
class EffectCurves:
    """What one sensor's inputs do, over the range in which they have been compared.

    The inputs are the reading, whose effect is the bend, and then the covariates. The rows are the
    log gain, and the offset in the sensor's own units.
    """

    inputs: Floats  # by input and knot
    means: Floats  # by row, input and knot
    stds: Floats  # all 0 for an effect that is not in the model
    clear: Mask  # by row and input, whether the effect stands out from its error
    curved: Mask  # likewise, whether its departure from a straight line does


@dataclass(frozen=True)
class Refit:
    """One version of a family's curve, with the evidence behind it."""

    instrument: str
    unit: str
    family: str  # "" for the default family, and for an instrument of independent sensors
    time: int
    version: int
    exposure: Floats  # the knots
    sensitivity: Floats
    std: Floats
    gain: dict[str, float]  # by sensor, for every sensor that has reported
    noise: dict[str, float]  # standard deviation of one raw reading
    offset: dict[str, float]  # in the sensor's own units, for sensors that have one
    coefficient: dict[str, dict[str, float]]  # by sensor and covariate: log gain per unit of it
    loss: dict[str, float]  # the share of its sensitivity that each wearing sensor has lost
    forecast_time: int
    forecast_loss: dict[str, float]  # at `forecast_time`, if it is used as of late
    forecast_std: dict[str, float]
    next_check: int | None  # when the correction's error will pass `tolerance`, if that is set

    # For pages and metrics; not published.
    ratio_exposure: Floats  # the more exposed sensor's exposure in each bin of pairs
    ratio: Floats  # its readings over the other's corrected ones: these scatter about the curve
    changes: Floats  # the largest change of the log curve in each pass of the loop
    iterations: int  # of OSQP, over all passes
    periods: list[Change]  # the latest, oldest first
    loss_std: dict[str, float]
    effects: dict[str, EffectCurves] = field(default_factory=dict)  # with covariates or a bend

    # These are published too, and are by sensor.
    gain_std: dict[str, float] = field(default_factory=dict)
    offset_std: dict[str, float] = field(default_factory=dict)
    coefficient_std: dict[str, dict[str, float]] = field(default_factory=dict)
    offset_coefficient: dict[str, dict[str, float]] = field(default_factory=dict)
    offset_coefficient_std: dict[str, dict[str, float]] = field(default_factory=dict)
    calibration: dict[str, dict[str, Any]] = field(default_factory=dict)  # as in the message


@dataclass(frozen=True)
class Event:
    """Something that an operator should know."""

    instrument: str
    unit: str
    time: int
    kind: EventKind
    sensor: str  # "" if it concerns no one sensor
    message: str


@dataclass(frozen=True)
class Rejection:
    """A message, row or reading that could not be used."""

    instrument: str
    unit: str
    origin: str  # "TOPIC[PARTITION]@OFFSET" or "FILE:LINE"
    reason: Reason
    message: str
    original: bytes


@dataclass
class Results:
    """Everything that one step produced."""

    corrected: list[Corrected] = field(default_factory=list)
    fused: list[Fused] = field(default_factory=list)
    curves: list[Refit] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    rejected: list[Rejection] = field(default_factory=list)
    revised: list[Revised] = field(default_factory=list)
    conditions: list[Condition] = field(default_factory=list)  # at the end of a replay
    checks: list[Checked] = field(default_factory=list)
    # Used after their windows had closed, by (instrument, "reading" or "note").
    late: Counter[tuple[str, str]] = field(default_factory=Counter)
    siteless: Counter[str] = field(default_factory=Counter)  # readings, by instrument
    # Readings dropped without a row, by (instrument, "missing" or "duplicate").
    skipped: Counter[tuple[str, str]] = field(default_factory=Counter)

    def __bool__(self) -> bool:
        return any(vars(self).values())

    def extend(self, other: "Results") -> None:
        """Append another step's results to these."""
        self.corrected += other.corrected
        self.fused += other.fused
        self.curves += other.curves
        self.events += other.events
        self.rejected += other.rejected
        self.revised += other.revised
        self.conditions += other.conditions
        self.checks += other.checks
        if other.siteless:
            self.siteless += other.siteless
        if other.late:
            self.late += other.late
        if other.skipped:
            self.skipped += other.skipped
