"""What input may not exceed, each set well above real use, and how input is refused."""

from streamfuse.results import Reason

LARGEST_MESSAGE = 4 << 20  # bytes of a message or a line; Kafka's own default is 1 MB
DEEPEST_NESTING = 32  # Telegraf inside an envelope reaches 5
MOST_READINGS = 100_000  # in one message; Telegraf batches 1,000
LONGEST_UNIT = 200  # bytes of a key, which is repeated in every result
LARGEST_DOCUMENT = 64 << 20  # bytes of one JSON value in a file; an outer array is streamed
LARGEST_EXPANSION = 500  # of a compressed file; tables of readings reach about 30
_LONGEST_QUOTE = 60  # characters: enough to recognise the input, on one line
EARLIEST = -62_135_596_800_000_000  # 0001-01-01, in microseconds
LATEST = 253_402_300_799_999_999  # the end of 9999


class Unusable(Exception):
    """One message, row or reading must be rejected."""

    def __init__(self, reason: Reason, message: str) -> None:
        super().__init__(message)
        self.reason = reason


def quote(raw: object) -> str:
    """A short form of some input, for an explanation."""
    if isinstance(raw, dict | list):
        return "an object" if isinstance(raw, dict) else "an array"
    text = repr(raw)
    return text if len(text) <= _LONGEST_QUOTE else text[: _LONGEST_QUOTE - 3] + "..."
