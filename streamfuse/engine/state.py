"""All that a unit knows, in three parts that change at different rates.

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
from streamfuse.engine.sensor_index import SensorIndex
from streamfuse.engine.service import ServiceLog
from streamfuse.engine.silence import SilenceDetector
from streamfuse.fusion.faults import FaultDetector
from streamfuse.fusion.fuser import Fuser
from streamfuse.fusion.hyperparameters import Hyperparameters
from streamfuse.readings import READING, Rows
from streamfuse.windows.aligner import OpenWindows
from streamfuse.windows.duplicates import Fingerprints
from streamfuse.windows.outliers import RecentValues, Spikes
from streamfuse.windows.summary import SUMMARY, summary_dtype


def _no_rows() -> Rows:
    return np.empty(0, SUMMARY)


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


class Findings(msgspec.Struct):
    """What events have reported, so that each is reported once."""

    drifts: dict[int, dict[int, float]] = {}  # by the two sensors, the size last reported
    misfits: list[tuple[str, int]] = []  # the setting and the sensor
    offset: float = 0.0  # the largest that the last refit saw, and the settings do not allow
    unknown: list[int] = []  # the mains whose curves cannot be known
    checking: bool | None = None  # while a check is due: whether the last block had comparisons
    covariates: list[tuple[str, int]] = []  # what is wrong, and with which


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


@dataclass
class State:
    """Everything that a unit knows."""

    learnt: Learnt
    recent: Recent = field(default_factory=Recent)
    open: OpenWindows = field(default_factory=OpenWindows)

    def widen(self, covariates: int) -> None:
        """Give its summaries and bins so many covariates: the configuration may have added some."""
        learnt, recent = self.learnt, self.recent
        learnt.rows, learnt.tail, recent.block = (
            recast(each, summary_dtype(covariates))
            for each in (learnt.rows, learnt.tail, recent.block)
        )
        for owner in (learnt.calibration, recent):
            owner.bins = recast(owner.bins, bin_dtype(covariates))


PARTS = ("learnt", "recent", "open")
