"""Remembers a sensor's latest readings, to tell a late reading from a redelivered one."""

import msgspec
import numpy as np
from numpy.typing import NDArray

from streamfuse.readings import Floats, Ints

_PAGE = 256  # readings are forgotten a page at a time, so batching cannot move the horizon
_MIX = np.uint64(0x9E3779B97F4A7C15)  # 2**64 over the golden ratio


def _fingerprints(times: Ints, values: Floats) -> NDArray[np.uint32]:
    mixed = times.astype(np.uint64) * _MIX + (values + 0.0).view(np.uint64)
    mixed = (mixed ^ (mixed >> np.uint64(32))) * _MIX
    return (mixed >> np.uint64(32)).astype(np.uint32)


class Fingerprints(msgspec.Struct):
    """Fingerprints of one sensor's last few pages of readings."""

    prints: NDArray[np.uint32] = msgspec.field(default_factory=lambda: np.empty(0, np.uint32))
    page_ends: list[int] = []  # the place in the stream at which each full page ended
    horizon: int | None = None  # readings up to this time may have been forgotten

    def covers(self, time: int) -> bool:
        """Whether a reading of that time would be remembered, had it been seen."""
        return self.horizon is None or time > self.horizon

    def holds(self, time: int, value: float) -> bool:
        """Whether this reading was seen before."""
        return bool((self.prints == _fingerprints(np.array([time]), np.array([value]))).any())

    def add(self, times: Ints, values: Floats, places: Ints, pages: int) -> None:
        """Remember readings. `places` are their times in the stream: later, for a late one."""
        self.page_ends += places[_PAGE - 1 - len(self.prints) % _PAGE :: _PAGE].tolist()
        self.prints = np.concatenate((self.prints, _fingerprints(times, values)))
        if (excess := len(self.page_ends) - pages) > 0:
            self.horizon = self.page_ends[excess - 1]
            self.page_ends = self.page_ends[excess:]
            self.prints = self.prints[excess * _PAGE :].copy()
