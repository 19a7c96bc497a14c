"""How readings are found in a message or a row. Set on an instrument, or on one sensor."""

from typing import Literal

from streamfuse.config.section import Section

Field = str | int


class Fields(Section):
    """Each is a name, a dotted path into JSON, or a column number counted from 1."""

    time: Field | list[Field] = "time"
    value: Field = "value"
    exposure: Field = "exposure"
    sensor: Field = "sensor"


class Source(Section):
    """The settings that a sensor inherits from its instrument unless it gives its own."""

    format: Literal["json"] = "json"
    fields: Fields = Fields()
    time_format: str = "auto"
    missing: list[float | str] = []
