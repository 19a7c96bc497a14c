"""Short ways to describe a source, and to see what it yields."""

import json
from datetime import UTC, datetime, timedelta

from streamfuse.config.instrument import Instrument
from streamfuse.formats import Decoder

KAFKA_TIME = 1_500_000_000_123  # ms


def at(text):
    """Microseconds of a UTC time."""
    return (datetime.fromisoformat(text).replace(tzinfo=UTC) - datetime.fromtimestamp(0, UTC)) // (
        timedelta(microseconds=1)
    )


def instrument(sensors="a", **settings):
    """Each sensor is a name or its settings. All are on the topic t."""
    sensors = [{"name": each} if isinstance(each, str) else each for each in sensors]
    sensors = [{"role": "independent", "topic": "t", **each} for each in sensors]
    return Instrument(**{"name": "i", "window": "1h", "sensors": sensors, **settings})


def wire(message):
    return message if isinstance(message, bytes | None) else json.dumps(message).encode()


def decode(messages, keys=None, registry=None, **settings):
    decoder = Decoder(instrument(**settings), "t", registry or {})
    return decoder.decode(list(map(wire, messages)), keys, lambda _: KAFKA_TIME)


def readings(decoded, *columns):
    return decoded.readings.rows[list(columns or ("time", "value"))].tolist()


def reasons(decoded):
    return [(index, reason) for index, reason, _ in decoded.rejected]
