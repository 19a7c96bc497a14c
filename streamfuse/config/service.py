"""The top level of the configuration."""

from typing import Annotated

from pydantic import Field

from streamfuse.config.instrument import Instrument
from streamfuse.config.section import Section


class Config(Section):
    """One deployment of streamfuse."""

    name: str = "streamfuse"
    """The consumer group, and the prefix of the output topics."""
    kafka: dict[str, str | int | float | bool] = Field(default={}, repr=False)
    """librdkafka settings, passed through."""
    schema_registry: dict[str, str | int | float | bool] = Field(default={}, repr=False)
    """Settings of the Schema Registry client, for Avro."""
    http: str = "127.0.0.1:9464"
    """Where /metrics, /healthz, /readyz and the status page are served."""
    threads: Annotated[int, Field(ge=1)] = 1
    """For torch and BLAS."""
    instruments: Annotated[list[Instrument], Field(min_length=1)]
