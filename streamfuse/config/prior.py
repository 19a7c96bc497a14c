"""The file of a prior: what other units of a make have shown. `streamfuse prior` writes it."""

import zlib
from datetime import datetime
from functools import cached_property
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from streamfuse.config.section import Duration, Section

_Positive = Annotated[float, Field(gt=0)]


class Spread(Section):
    """Some quantities of a unit that has not been seen, as a Gaussian distribution."""

    means: list[float]
    stds: list[_Positive]
    """Between units. They are widened for the number of lenders."""
    correlations: list[list[float]]

    @model_validator(mode="after")
    def _is_a_distribution(self) -> Self:
        count = len(self.means)
        if not count or {len(self.stds), len(self.correlations), *map(len, self.correlations)} != {
            count
        }:
            raise ValueError("should have a std and a row of correlations for each mean")
        import numpy as np

        if np.linalg.eigvalsh(self.correlations).min() <= 0:
            raise ValueError("these correlations are impossible together")
        return self


class Input(Section):
    """The reading or a covariate. It is counted in steps from its centre."""

    centre: float
    step: _Positive


class Response(Spread):
    """What the reference reads beside a new sensor, as a polynomial in the sensor's inputs."""

    reading: Input
    covariates: list[Input]
    terms: list[str]
    """The polynomial's terms, in the order of the coefficients in `means`."""


class Wear(Spread):
    """The log of the sensitivity, along the curve that a main shares with its backups."""

    exposures: list[_Positive]


class SensorPrior(Section):
    """What the lenders have shown of one sensor. A part that none has shown is absent."""

    role: str
    family: str = ""
    lenders: Annotated[int, Field(ge=0)] = 0
    noise: _Positive | None = None
    """The standard deviation of one raw reading."""
    sizes: dict[str, _Positive] = Field(default={})
    """The typical sizes of its drift, wander and dirt, and of what a service changes."""
    rates: dict[str, float] = Field(default={})
    """How far the lenders' log gain and their zero, in the reference's units, drift in a year."""
    response: Response | None = None
    wear: Wear | None = None


class Prior(Section):
    """What the units of an instrument have in common, and how they differ."""

    version: Literal[1]
    window: Duration
    exposure: str
    offset: bool
    response: str
    covariates: list[str]
    sensors: dict[str, SensorPrior]
    lenders: dict[str, tuple[datetime, datetime]]
    """By unit, the span of time that it has lent. It does not borrow that back."""

    @cached_property
    def digest(self) -> int:
        """Tells it from other priors. It is never 0."""
        return zlib.crc32(self.model_dump_json().encode()) + 1
