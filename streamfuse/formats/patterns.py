"""Times that are read by a strptime pattern, with what strptime itself ignores or refuses."""

import re
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta, tzinfo

from streamfuse.config.source import parse_zone
from streamfuse.errors import ConfigError

# An offset follows the name of UTC or a time of day. Elsewhere a dash only parts numbers.
_OFFSET = re.compile(
    r"(?:(?i:utc|gmt)|%Z|:%[MS]|%H%M(?:%S)?|%[fp]|:00) ?\(?([+-]\d\d?(?::?[0-5]\d)?)(?![\d%])"
)
_DIGITS = re.compile(r"(\d+)")
_UTC = re.compile(r"(?i)(?<![a-z])(z|utc?|gmt)(?![a-z])")
ZONE_NAME = re.compile(r"(?<![A-Za-z%])(?!GMT)([A-Z]{1,3}[SD]T|[A-Z]{2}T|MES?Z|MSK)(?![A-Za-z])")


class Pattern:
    """A `time_format` with directives."""

    def __init__(self, text: str, zone: str) -> None:
        """Raises ConfigError if the pattern names a zone, and `zone` does not say which that is."""
        self._text, stated = text, stated_zone(text)
        self.zone = stated or parse_zone(zone)
        name = ZONE_NAME.search(literal(text))
        if name and zone == "UTC" and not stated and "%z" not in text:
            raise ConfigError(
                f"the `time_format` {text!r} names the zone {name[0]}, but `zone` is UTC: "
                "set `zone` to its offset, such as +12:00"
            )
        self._packed = list(_packed_numbers(text))

    def read(self, text: str) -> datetime:
        """The time as it is written. Raises ValueError."""
        if "%Z" in self._text and "%z" not in self._text and not re.search("(?i)utc|gmt", text):
            raise ValueError  # strptime also takes the names of this machine's zone, and drops them
        # Loggers write 00:30 as the number 30, which strptime's %H%M would take for 03:00.
        for index, width, may_pad in self._packed:
            parts = _DIGITS.split(text)
            if (at := 2 * index + 1) < len(parts) and len(parts[at]) < width:
                if not may_pad:
                    raise ValueError
                parts[at] = parts[at].zfill(width)
                text = "".join(parts)
        try:
            moment = datetime.strptime(text, self._text)
        except ValueError:  # loggers end a day at 24:00, which strptime refuses
            midnight = re.sub(r"(?<=[ T])24(?=([:. ]?00){0,2}$)", "00", text)
            moment = datetime.strptime(midnight, self._text)
            if moment.hour or moment.minute:
                raise
            return moment + timedelta(days=1)
        if "%p" in self._text:  # strptime heeds it only beside %I
            is_afternoon = "pm" in text.lower()
            if moment.hour > 12 and not is_afternoon:
                raise ValueError
            return moment.replace(hour=moment.hour % 12 + 12 * is_afternoon)
        return moment


def _packed_numbers(pattern: str) -> Iterator[tuple[int, int, bool]]:
    """Of each number that has several parts: which it is, its digits, and if zeros may lead it."""
    example = datetime(2001, 2, 3, tzinfo=UTC)
    for found in re.finditer("%%|(%[YymdjHMS]){2,}", pattern):
        pieces = pattern[: found.start()], found[0], pattern[found.end() :]
        before, own, after = map(example.strftime, pieces)
        if found[1] and not before[-1:].isdigit() and not after[:1].isdigit():
            yield len(_DIGITS.findall(before)), len(own), "Y" not in found[0]


def literal(pattern: str) -> str:
    """The pattern without its directives."""
    return re.sub("%.", " ", pattern)


def stated_zone(pattern: str) -> tzinfo | None:
    """UTC or an offset, if it is written into the pattern."""
    if offset := _OFFSET.search(pattern):
        try:
            return parse_zone(offset[1])
        except ValueError as error:
            raise ConfigError(f"in the `time_format` {pattern!r}, {error}") from None
    return UTC if "%Z" in pattern or _UTC.search(literal(pattern)) else None
