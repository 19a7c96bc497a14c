"""What became of a replay's readings, and whether the run counts as a failure."""

import math
from collections import Counter
from collections.abc import Iterable

import numpy as np

from streamfuse.config.instrument import Instrument
from streamfuse.results import Corrected, Refit, Results


class Tally:
    """Takes all the results of a run."""

    def __init__(self, instruments: Iterable[Instrument]) -> None:
        self.counts: Counter[str] = Counter()
        self.events: Counter[str] = Counter()  # by kind
        self._instruments = {instrument.name: instrument for instrument in instruments}
        self._refit_failures: dict[tuple[str, str], str] = {}  # by unit, the last one's message
        self._checked: set[tuple[str, str]] = set()  # against a reference or a standard
        self._calibrated: set[tuple[str, str]] = set()

    def add(self, results: Results) -> None:
        """Take one step's results."""
        self.counts["rejected"] += len(results.rejected)
        self.counts["repeats"] += results.skipped.total()
        self.counts["siteless"] += results.siteless.total()
        self.counts["estimates"] += sum(len(table.time) for table in results.fused)
        self.counts["revisions"] += sum(len(table.time) for table in results.revised)
        self.counts["checks"] += len(results.checks)
        self._checked.update((each.instrument, each.unit) for each in results.checks)
        for table in results.corrected:
            self.counts["same_time"] += _at_one_time(table)
        for refit in results.curves:
            unit = refit.instrument, refit.unit
            if _corrects(refit, self._instruments[refit.instrument], checked=unit in self._checked):
                self._calibrated.add(unit)
        for event in results.events:
            self.events[event.kind] += 1
            if event.kind == "refit_failed":
                self._refit_failures[event.instrument, event.unit] = event.message

    def failure(self) -> str | None:
        """Why the results must not be taken for a success, if there is a reason."""
        if failed := self.events["unit_failed"]:
            return f"{failed} of the units failed"
        uncorrected = [unit for unit in self._refit_failures if unit not in self._calibrated]
        if not uncorrected:
            return None
        first, more = uncorrected[0], len(uncorrected) - 1
        which = "/".join(filter(None, first)) + (f" and {more:,} more" if more else "")
        return (
            f"the readings of {which} are uncorrected, because every refit that could have "
            f"corrected them failed (refit_failed: {self._refit_failures[first]})"
        )


def _at_one_time(table: Corrected) -> int:
    """The readings that share their sensor and time with a different value. They are adjacent."""
    time, sensor, raw = table.time, table.sensor, table.raw
    same = time[1:] == time[:-1]
    tied = same.nonzero()[0]
    same[tied] = sensor[tied] == sensor[tied + 1]
    if not same.any():
        return 0
    group = np.append(0, np.cumsum(~same))
    return int(np.isin(group, group[1:][same & (raw[1:] != raw[:-1])]).sum())


def _corrects(refit: Refit, instrument: Instrument, *, checked: bool) -> bool:
    """Whether anything has been learnt. A flat curve needs no solver, and so proves nothing."""
    sensors = instrument.sensors
    roles = {sensor.role for sensor in sensors}
    if "main" in roles and not checked and not instrument.degradation.recovers:
        return bool((refit.sensitivity != 1).any())
    stated = {sensor.name: sensor.gain or 1 for sensor in sensors}
    return not all(math.isclose(gain, stated[name]) for name, gain in refit.gain.items())
