"""The whole model on the bins, under one hypothesis about boundaries, variances and outliers."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import msgspec
import numpy as np

from streamfuse.calibration import terms
from streamfuse.calibration.comparisons import Comparisons
from streamfuse.calibration.curve import Prior
from streamfuse.calibration.design import Curves, Design
from streamfuse.calibration.evidence import odds
from streamfuse.calibration.gaussian import Errors, Gaussian
from streamfuse.calibration.history import Calibration, Variances
from streamfuse.calibration.periods import Boundary
from streamfuse.calibration.processes import Processes
from streamfuse.calibration.setup import Setup, White
from streamfuse.readings import Floats, Rows

DOUBTED = 0.5  # the trust below which a bin counts as an outlier
_DEPENDENCIES = {
    "design": {"boundaries"},
    "_processes": {"variances"},
    "_errors": {"variances", "trust"},
}


class Model:
    """What all hypotheses share."""

    def __init__(self, bins: Rows, calibration: Calibration, setup: Setup, white: White) -> None:
        self.calibration, self.setup, self.white = calibration, setup, white
        wander = (
            terms.wander_in(bins, calibration.variances, setup) / np.sqrt(bins["windows"])[:, None]
        )
        self.comparisons = Comparisons(bins, calibration, setup, white, wander)
        self.curves = Curves(self.comparisons, calibration, setup)
        self.processes = Processes(self.comparisons, calibration, setup, white)

        # A bin that alone sets a gain, as at a hand-over, cannot prove better than expected.
        self.untested = np.zeros(len(bins))
        for (first, second), own in self.comparisons.links.items():
            self.untested[own] = len(own) == 1 or first == second

        # A missing covariate is one more error, by the last coefficients.
        self.missing = np.zeros(len(bins))
        for sensor, history in calibration.sensors.items() if setup.covariates else ():
            if (last := history.trajectory) and last.covariates == setup.covariates:
                squares = np.square(last.means[-setup.covariates :, 0])
                for side, variance in enumerate(self.comparisons.missing):
                    self.missing += (self.comparisons.sensors[:, side] == sensor) * (
                        variance @ squares
                    )
        self.missing *= self.comparisons.on_gain[:, 0] ** 2 / bins["windows"]


@dataclass(frozen=True)
class Fit:
    """Its curves may take their last priors, or any smooth shape."""

    model: Model
    boundaries: tuple[Boundary, ...]
    variances: Variances
    trust: Floats
    priors: dict[int, Prior]

    def given(self, **changes: Any) -> "Fit":
        """Another hypothesis, which keeps what the change leaves valid."""
        found = replace(self, **changes)
        for name, needs in _DEPENDENCIES.items():
            if name in vars(self) and not needs & changes.keys():
                vars(found)[name] = vars(self)[name]
        return found

    def with_variances(self, **changes: Any) -> "Fit":
        """The same, with some of the variances changed."""
        return self.given(variances=msgspec.structs.replace(self.variances, **changes))

    @cached_property
    def design(self) -> Design:
        """The columns."""
        model = self.model
        return Design(
            model.curves, model.comparisons, model.calibration, model.setup, self.boundaries
        )

    @cached_property
    def gaussian(self) -> Gaussian:
        """The posterior."""
        design = self.design
        root = design.root(self.priors, broad=True)
        return Gaussian(design.matrix, design.observed, root, self._errors[0])

    @cached_property
    def evidence(self) -> float:
        """The log marginal likelihood, over the priors of each curve in turn."""
        arguments = self.design, self.gaussian.gram, len(self.trust)
        found = [
            odds(*arguments, main, self.priors).evidence
            for main in self.model.curves.families or [None]
        ]
        return max(found) - self.gaussian.errors.log_det / 2

    @cached_property
    def independent(self) -> tuple[Floats, Floats]:
        """Each bin's variance from the noise, and from the interpolation."""
        comparisons = self.model.comparisons
        noise = comparisons.white * comparisons.bins["coincidence"]
        scale = np.maximum(self.variances.interpolation, self.model.untested)
        return self.variances.noise * noise, scale * (comparisons.white - noise)

    @property
    def own_variance(self) -> Floats:
        """Each bin's, from the independent errors and the wander, if it is trusted."""
        return self._errors[1]

    @property
    def independent_variance(self) -> Floats:
        """Each bin's from the errors that no other shares, and from any lack of trust."""
        return (
            np.add(*self.independent)
            + self.model.missing
            + self.own_variance * (1 / self.trust - 1)
        )

    @cached_property
    def left_out(self) -> tuple[Floats, Floats]:
        """Each bin's residual against the fit to all others, and its variance if it is trusted."""
        variance = 1 / self.gaussian.precisions
        trusted = variance - self.own_variance * (1 / self.trust - 1)
        return self.gaussian.alpha * variance, np.maximum(trusted, self.own_variance / 1e3)

    def at_bins(self, weights: Floats) -> tuple[Floats, Floats]:
        """By side, the fitted log gain and zero."""
        gains, zeros = self.model.processes.at_bins(
            self.variances, self.gaussian.alpha_for(weights)
        )
        weights = np.concatenate((weights, [1]))
        for side, columns in enumerate(self.design.sides):
            gains[:, side] += columns[0] @ weights
            zeros[:, side] += columns[1] @ weights
        return gains, zeros

    @cached_property
    def outlier_rate(self) -> float:
        """Among the bins of single windows, with a prior of one in two hundred."""
        single = self.trust[self.model.comparisons.bins["windows"] <= 1]
        return float((np.count_nonzero(single < DOUBTED) + 0.1) / (len(single) + 20))

    @cached_property
    def _processes(self) -> tuple[Floats | None, Floats]:
        return self.model.processes.covariance(self.variances)

    @cached_property
    def _errors(self) -> tuple[Errors, Floats]:
        correlated, wander = self._processes
        independent = np.add(*self.independent) + self.model.missing
        own = independent + wander
        return Errors(independent + own * (1 / self.trust - 1), correlated), own
