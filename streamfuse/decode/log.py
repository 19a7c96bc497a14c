"""Logs rejections without letting a flood of them flood the log."""

import logging
import time
from collections import Counter
from collections.abc import Callable, Iterable

from streamfuse.results import Rejection

_log = logging.getLogger("streamfuse.rejected")
_PERIOD = 60.0  # seconds
_EXAMPLES = 3  # of each reason in a period


class RejectionLog:
    """Logs a few examples of each reason a minute, then how many more there were."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._since = clock()
        self._seen: Counter[str] = Counter()

    def note(self, rejections: Iterable[Rejection]) -> None:
        """Take the next rejections. Called with none, it still reports a period that is over."""
        if self._clock() - self._since >= _PERIOD:
            self.flush()
        for each in rejections:
            self._seen[each.reason] += 1
            if self._seen[each.reason] <= _EXAMPLES:
                _log.warning("rejected %s (%s): %s", each.origin, each.reason, each.message)

    def flush(self) -> None:
        """Report the rejections that were not logged, and start a new period."""
        for reason, count in self._seen.items():
            if count > _EXAMPLES:
                _log.warning("rejected %d more (%s)", count - _EXAMPLES, reason)
        self._seen.clear()
        self._since = self._clock()
