"""Tells a reading that comes again from a new one, in an open window or after it has closed."""

import msgspec
import numpy as np
from numpy.typing import NDArray

from streamfuse.arrays import starts
from streamfuse.readings import LARGEST_SINGLE, Floats, Ints, Rows

Prints = NDArray[np.uint32]

_PAGE = 256  # readings are forgotten a page at a time, so batching cannot move the horizon
_MOST_DECIMALS = 12  # of a value that has been rounded
_MIX = np.uint64(0x9E3779B97F4A7C15)  # 2**64 over the golden ratio


def distinct(stream: Rows, window: int) -> Rows:
    """Whole windows, in the order of time, sensor and value, without their repeats.

    Two exports may round one reading differently. A sensor that truly reads several times at one
    time gives such pairs by chance, so they count as one only in a window that has no other kind.
    """
    again = ~(starts(stream["time"]) | starts(stream["sensor"]))
    if not again.any():
        return stream
    kept = ~again | starts(stream["value"])
    stream, later = stream.compress(kept), np.flatnonzero(again[kept])
    pairs = np.array([stream["value"][later - 1], stream["value"][later]])
    digits = _last_digits(pairs)
    single = (pairs.clip(-LARGEST_SINGLE, LARGEST_SINGLE).astype(np.float32) == pairs[::-1]).any(0)
    rounded = (digits[0] != digits[1]) & (np.ptp(pairs, axis=0) <= 0.500001 * digits.max(0))
    keys = stream["time"][later] // window << 9 | stream["sensor"][later]
    repeats = ~np.isin(keys, keys[~(rounded | single)])
    coarser = later - (digits[0] > digits[1])
    return stream.take(np.delete(np.arange(len(stream)), coarser[repeats]))


def _last_digits(values: Floats) -> Floats:
    """The place of each value's last decimal digit; 1 for a whole number."""
    found = np.zeros(values.shape)
    for decimals in range(_MOST_DECIMALS, -1, -1):
        found[values.round(decimals) == values] = 10.0**-decimals
    return found


def fingerprints(times: Ints, values: Floats) -> Prints:
    """A hash of each reading."""
    mixed = times.astype(np.uint64) * _MIX + (values + 0.0).view(np.uint64)
    mixed = (mixed ^ (mixed >> np.uint64(32))) * _MIX
    return (mixed >> np.uint64(32)).astype(np.uint32)


class Fingerprints(msgspec.Struct):
    """Fingerprints of one sensor's last few pages of readings."""

    prints: Prints = msgspec.field(default_factory=lambda: np.empty(0, np.uint32))
    page_ends: list[int] = []  # the place in the stream at which each full page ended
    horizon: int | None = None  # readings up to this time may have been forgotten

    def covers(self, time: int) -> bool:
        """Whether a reading of that time would be remembered, had it been seen."""
        return self.horizon is None or time > self.horizon

    def holds(self, time: int, value: float) -> bool:
        """Whether this reading was seen before."""
        return bool((self.prints == fingerprints(np.array([time]), np.array([value]))).any())

    def add(self, prints: Prints, places: Ints, pages: int) -> None:
        """Remember readings. `places` are their times in the stream: later, for a late one."""
        self.page_ends += places[_PAGE - 1 - len(self.prints) % _PAGE :: _PAGE].tolist()
        self.prints = np.concatenate((self.prints, prints))
        if (excess := len(self.page_ends) - pages) > 0:
            self.horizon = self.page_ends[excess - 1]
            self.page_ends = self.page_ends[excess:]
            self.prints = self.prints[excess * _PAGE :].copy()
