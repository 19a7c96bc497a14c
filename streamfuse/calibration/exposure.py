"""Accumulates one sensor's exposure."""

import msgspec
import numpy as np

from streamfuse.readings import Floats, Mask


class Exposure(msgspec.Struct):
    """How much a sensor has been exposed so far."""

    total: float
    last_good: float = 0.0  # stands in for a spoiled value when values are summed

    def expose(self, values: Floats, stated: Floats, spoiled: Mask, *, by_value: bool) -> Floats:
        """The exposure at each reading, itself included: equation (1.2). A stated one wins."""
        steps = self._doses(values, spoiled) if by_value else np.ones(len(values))
        missing = np.isnan(stated)
        if missing.all():
            exposure = np.cumsum(np.concatenate(([self.total], steps)))[1:]
        else:
            exposure = stated.copy()
            for index in np.flatnonzero(missing).tolist():
                exposure[index] = (exposure[index - 1] if index else self.total) + steps[index]
        self.total = float(exposure[-1])
        return exposure

    def _doses(self, values: Floats, spoiled: Mask) -> Floats:
        latest = np.maximum.accumulate(np.where(spoiled, 0, np.arange(1, len(values) + 1)))
        doses = np.concatenate(([self.last_good], np.maximum(values, 0)))[latest]
        self.last_good = float(doses[-1])
        return doses
