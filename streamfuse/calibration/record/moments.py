"""The recent mean and spread of a sensor's readings, or of the covariates."""

import math

import msgspec
import numpy as np

from streamfuse.readings import Floats

_MEMORY = 2_000  # values, beyond which earlier ones fade


class Moments(msgspec.Struct):
    """Of one quantity."""

    count: float = 0.0
    mean: float = 0.0
    variance: float = 0.0
    centre: float = 0.0  # the first block's mean. It never changes, so terms can turn about it

    def add(self, values: list[float]) -> None:
        """Take a block's values. Missing ones are NaN."""
        if not (given := [each for each in values if not math.isnan(each)]):
            return
        mean = math.fsum(given) / len(given)
        variance = math.fsum([(each - mean) ** 2 for each in given]) / len(given)
        self.centre = self.centre if self.count else mean
        self.count = min(self.count, _MEMORY) + len(given)
        share, shift = len(given) / self.count, mean - self.mean
        self.mean += share * shift
        self.variance += share * (variance - self.variance + (1 - share) * shift**2)

    @property
    def size(self) -> float:
        """The root of the mean square."""
        return math.hypot(self.mean, self.variance**0.5)

    @property
    def std(self) -> float:
        """1 if it has not varied."""
        return math.sqrt(self.variance) or 1.0


def centred(moments: list[Moments], values: Floats) -> tuple[Floats, Floats]:
    """Covariates less their centres, and their variances: a missing one counts as its mean."""
    if not (count := values.shape[1]):
        return values, values
    means, centres, stds = np.array([(m.mean, m.centre, m.std) for m in moments[:count]]).T
    missing = np.isnan(values)
    return np.where(missing, means, values) - centres, missing * np.square(stds)
