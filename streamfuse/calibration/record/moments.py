"""The recent mean and spread of a sensor's readings, or of the covariates."""

import math

import msgspec
import numpy as np

from streamfuse.arrays import MAD, median
from streamfuse.readings import Floats

_MEMORY = 2_000  # values, beyond which earlier ones fade
WILD = 12  # standard deviations from its mean, beyond which a covariate is not believed


class Moments(msgspec.Struct):
    """Of one quantity."""

    count: float = 0.0
    mean: float = 0.0
    variance: float = 0.0
    centre: float = 0.0  # the first block's mean. It never changes, so terms can turn about it
    offered: int = 0  # of a covariate: how many windows could have had a value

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

    def screened(self, values: Floats) -> Floats:
        """Take a covariate's values, and return those among them that are still wild then.

        A wild value counts as if it lay at the limit, and only once. So a code for "missing" hardly
        widens the limits, and a covariate that has really moved on soon does.
        """
        given, self.offered = values[~np.isnan(values)], self.offered + len(values)
        if not len(given):
            return given
        middle, spread = self.mean, self.std
        if not self.varies:  # a code is one value, however often it comes
            given = np.append(given, [self.mean] * bool(self.count))
            middle = median(distinct := np.unique(given))
            spread = MAD * median(np.abs(distinct - middle)) or math.inf
            if abs(self.mean - middle) > WILD * spread:
                self.count = self.mean = self.variance = 0.0
        wild = np.abs(given - middle) > WILD * spread
        if not wild.any():
            self.add(given.tolist())
            return given[:0]
        limited = np.unique(given[wild]).clip(middle - WILD * spread, middle + WILD * spread)
        self.add([*given[~wild].tolist(), *(limited.tolist() if self.varies else ())])
        return np.asarray(given[wild & (np.abs(given - self.mean) > WILD * self.std)])

    @property
    def size(self) -> float:
        """The root of the mean square."""
        return math.hypot(self.mean, self.variance**0.5)

    @property
    def varies(self) -> bool:
        """By more than single precision rounds."""
        return self.variance > (1e-7 * self.mean) ** 2

    @property
    def std(self) -> float:
        """1 if it has not varied."""
        return math.sqrt(self.variance) if self.varies else 1.0


def believed(moments: list[Moments], values: Floats) -> Floats:
    """Covariates, along the last axis, with those that are wild made missing."""
    means, stds = np.array([(each.mean, each.std) for each in moments[: values.shape[-1]]]).T
    return np.where(np.abs(values - means) > WILD * stds, np.nan, values)
