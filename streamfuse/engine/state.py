"""All that a unit knows, in parts that change at different rates.

These are working classes. state/schema.py says how they are stored.
"""

from dataclasses import dataclass, field

import msgspec
import numpy as np

from streamfuse.arrays import recast
from streamfuse.calibration.record.bins import bin_dtype, no_bins
from streamfuse.calibration.record.exposure import Exposure
from streamfuse.calibration.record.history import Calibration
from streamfuse.calibration.record.pairs import Pairing
from streamfuse.engine.episodes import Episodes
from streamfuse.engine.past import Stretch, part_of
from streamfuse.engine.sensor_index import SensorIndex
from streamfuse.engine.service import Entry, ServiceLog
from streamfuse.engine.silence import SilenceDetector
from streamfuse.engine.whereabouts import Whereabouts
from streamfuse.fusion.faults import FaultDetector
from streamfuse.fusion.fuser import Fuser
from streamfuse.fusion.hyperparameters import Hyperparameters
from streamfuse.readings import END, READING, Check, Rows
from streamfuse.windows.aligner import OpenWindows
from streamfuse.windows.duplicates import Fingerprints
from streamfuse.windows.extremes import Extremes
from streamfuse.windows.outliers import RecentValues, Spikes
from streamfuse.windows.runs import Runs
from streamfuse.windows.samples import SAMPLE
from streamfuse.windows.starts import Starts
from streamfuse.windows.summary import SUMMARY, summary_dtype


def _no_rows() -> Rows:
    return np.empty(0, SUMMARY)


class Pending(msgspec.Struct):
    """What waits for the block to close. If there is any, a live block closes with its window."""

    checks: Rows = msgspec.field(default_factory=no_bins)  # in standards
    results: Rows = msgspec.field(default_factory=lambda: np.empty(0, READING))  # that came late
    withdrawals: list[Entry] = []  # which may be of a reference's reading
    revision: bool = False  # a late note has changed the past

    def __bool__(self) -> bool:
        return bool(len(self.checks) or len(self.results) or self.withdrawals or self.revision)


class Recent(msgspec.Struct):
    """Changes whenever a window closes. Lists are by sensor."""

    fingerprints: list[Fingerprints] = []
    recent_values: list[RecentValues] = []
    exposures: list[Exposure] = []
    pairings: list[Pairing] = []  # by link and side
    spikes: Spikes = msgspec.field(default_factory=Spikes)
    service: ServiceLog = msgspec.field(default_factory=ServiceLog)
    silence: SilenceDetector = msgspec.field(default_factory=SilenceDetector)
    held: Rows = msgspec.field(default_factory=lambda: np.empty(0, READING))  # behind a suspect
    block: Rows = msgspec.field(default_factory=_no_rows)
    bins: Rows = msgspec.field(default_factory=no_bins)  # from the pairs of that block
    began: int | None = None  # the first reading's time
    starts: list[Starts] = []
    unsettled: list[int] = []  # the sensors that have been reported to need `warm_up`
    extremes: list[Extremes] = []
    episodes: Episodes = msgspec.field(default_factory=Episodes)  # of readings that are flagged
    samples: Rows = msgspec.field(default_factory=lambda: np.empty(0, SAMPLE))  # of that block
    pending: Pending = msgspec.field(default_factory=Pending)
    whereabouts: Whereabouts = msgspec.field(default_factory=Whereabouts)
    covariates: dict[int, list[Runs]] = {}  # by sensor and covariate
    frozen: list[int] = []  # the covariates that have been reported as stuck


class Findings(msgspec.Struct):
    """What events have reported, so that each is reported once."""

    drifts: dict[int, dict[int, float]] = {}  # by the two sensors, the size last reported
    misfits: list[tuple[str, int]] = []  # the setting and the sensor
    offset: float = 0.0  # the largest that the last refit saw, and the settings do not allow
    unknown: list[int] = []  # the mains whose curves cannot be known
    checking: bool | None = None  # while a check is due: whether the last block had comparisons
    covariates: list[tuple[str, int]] = []  # what is wrong, and with which
    # By reference, the last window in which it read, and the last in which the others agreed.
    references: dict[int, tuple[int, int]] = {}
    levels: dict[int, tuple[float, float]] = {}  # then, its value and that of the others
    doubted: list[tuple[int, float]] = []  # the sensors and standards of checks that lay far off


class Learnt(msgspec.Struct):
    """Changes whenever a block closes."""

    sensor_index: SensorIndex
    calibration: Calibration = msgspec.field(default_factory=Calibration)
    hyperparameters: Hyperparameters = msgspec.field(default_factory=Hyperparameters)
    fault_detector: FaultDetector = msgspec.field(default_factory=FaultDetector)
    fuser: Fuser = msgspec.field(default_factory=Fuser)
    rows: Rows = msgspec.field(default_factory=_no_rows)  # not yet final, or not yet learnt from
    unlearnt: int = 0  # how many of the last rows
    windows: int = 0  # with readings, in closed blocks
    tail: Rows = msgspec.field(default_factory=_no_rows)  # each sensor's last two summaries
    findings: Findings = msgspec.field(default_factory=Findings)
    checks: list[tuple[int, int, Check]] = []  # the latest `checked` notes, by time and sensor
    episodes: Episodes = msgspec.field(default_factory=Episodes)  # of sensors that are set aside
    now: int = -END  # the end of the last block
    # With `revise`: the time from which the last refit has tabulated the past, and the span of time
    # in which published estimates may be out of date.
    tabulated: int | None = None
    outdated: tuple[int, int] | None = None

    def outdate(self, start: int, end: int) -> None:
        """Widen that span."""
        before = self.outdated or (start, end)
        self.outdated = min(before[0], start), max(before[1], end)


@dataclass
class State:
    """Everything that a unit knows."""

    learnt: Learnt
    recent: Recent = field(default_factory=Recent)
    open: OpenWindows = field(default_factory=OpenWindows)
    past: dict[int, Stretch] = field(default_factory=dict)

    def parts(self) -> list[str]:
        """The names of them all."""
        return [*PARTS, *map(part_of, sorted(self.past))]

    def widen(self, covariates: int) -> None:
        """Give its summaries and bins so many covariates: the configuration may have added some."""
        learnt, recent = self.learnt, self.recent
        learnt.rows, learnt.tail, recent.block = (
            recast(each, summary_dtype(covariates))
            for each in (learnt.rows, learnt.tail, recent.block)
        )
        for owner in (learnt.calibration, recent):
            owner.bins = recast(owner.bins, bin_dtype(covariates))
        recent.pending.checks = recast(recent.pending.checks, bin_dtype(covariates))


PARTS = ("learnt", "recent", "open")
