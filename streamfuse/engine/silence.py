"""Notices sensors that stop reporting while the others go on."""

import math
from collections.abc import Iterator, Mapping

import msgspec
import numpy as np

from streamfuse.readings import DAY, Ints, Rows

_LEAST = 12  # windows of silence that are never remarked on
_UNKNOWN = 500  # likewise, while a sensor's cadence is not known yet
_SETTLED = 4  # windows with readings, after which it is
_PATIENCE = 3  # times the sensor's longest recent pause
_FORGET = 0.9995  # the share of that pause that is remembered after each window with a reading
# A backup's schedule is often thinned, so it may also rest a share of the record, up to a month.
_REST, _MONTH = 0.1, 30 * DAY


class Cadence(msgspec.Struct):
    """How one sensor reports. Time is counted in windows in which any sensor did."""

    last: int = 0
    pause: float = 0.0
    reports: int = 0
    missed: bool = False


class SilenceDetector(msgspec.Struct):
    """The cadences of a unit's sensors."""

    cadences: list[Cadence] = []
    windows: int = 0
    last: int | None = None  # the time of the unit's last reading, a reference's apart
    gap: float = 0.0  # its longest recent gap, which fades within ten times its own length
    ended: int = 0  # when the last gap did

    def note_rhythm(self, times: Ints, window: int) -> None:
        """Take the times of its next readings."""
        if not len(times):
            return
        before = times.item(0) if self.last is None else self.last
        if times.item(-1) // window - before // window > 1:
            gaps = np.diff(times // window, prepend=before // window)
            for place in (gaps > 1).nonzero()[0].tolist():
                end = times.item(place) // window * window
                self.gap, self.ended = max(self._faded(end), gaps.item(place) * window), end
        self.last = times.item(-1)

    def patience(self, window: int) -> int:
        """How long the unit may be without a reading before it is silent."""
        return int(_PATIENCE * max(self._faded(self.last or 0), window))

    def _faded(self, time: int) -> float:
        return self.gap and self.gap * math.exp((self.ended - time) / (10 * self.gap))

    def silences(
        self, rows: Rows, roles: Mapping[int, str], window: int
    ) -> Iterator[tuple[int, int, int]]:
        """Take whole windows. Yields the window, the sensor and the length of each new silence."""
        present: dict[int, list[int]] = {}
        for number, sensor in zip(rows["window"].tolist(), rows["sensor"].tolist(), strict=True):
            present.setdefault(number, []).append(sensor)
        watched = [each for each in roles.items() if each[1] != "reference"]  # which comes and goes
        for number, sensors in present.items():
            self.windows += 1
            for sensor in sensors:
                cadence = self.cadences[sensor]
                if cadence.reports:
                    cadence.pause = max(self.windows - cadence.last, _FORGET * cadence.pause)
                cadence.last, cadence.missed = self.windows, False
                cadence.reports += 1
            for sensor, role in watched:
                cadence = self.cadences[sensor]
                silence = self.windows - cadence.last
                if silence > _LEAST and not cadence.missed and self._overdue(cadence, role, window):
                    cadence.missed = True
                    yield number, sensor, silence

    def _overdue(self, cadence: Cadence, role: str, window: int) -> bool:
        if role == "independent" and not cadence.reports:
            return False  # it may join years from now
        allowed = _PATIENCE * cadence.pause
        if cadence.reports < (_SETTLED if cadence.pause > 1 else _LEAST):  # one burst shows none
            allowed = max(allowed, _UNKNOWN)
        if role == "backup":
            allowed = max(allowed, min(_REST * self.windows, _MONTH / window))
        return self.windows - cadence.last > allowed
