"""Times of day that `auto` would misread one by one, but whose form shows in a sample of many."""

import re
from collections.abc import Sequence

from streamfuse.formats.limits import Unusable, quote

PERIOD = re.compile(r" (\d\d?):(\d\d)(?::\d\d)? ?-(\d\d?):(\d\d)$")
_DAY_AND_NUMBER = re.compile(r"(?:\d{8}|\d+[-/.]\w+[-/.]\d+) (\d{1,4})(?:\.(\d+))?")
_LEAST_PERIODS = 3  # different ends, which is more offsets than one place has
_STRAY = 0.1  # the largest share of times that may be put down to mistyping


def refuse_lookalikes(sample: Sequence[object]) -> None:
    """Raises Unusable if these are periods, decimal hours, or hours and minutes as one number."""
    texts = [raw.strip() for raw in sample if isinstance(raw, str)]
    periods = [found for text in texts if (found := PERIOD.search(text))]
    ends = {found.group(3, 4) for found in periods}
    if len(ends) >= _LEAST_PERIODS and len(set(map(_length, periods))) == 1:
        raise _refusal(periods[0], "is a period: keep only its start or its end")
    numbers = [found for text in texts if (found := _DAY_AND_NUMBER.fullmatch(text))]
    packed = [found for found in numbers if len(found[1]) == 3]
    if len(packed) > _STRAY * len(texts):  # so 10 is ten minutes past midnight
        advice = "set `time_format` to a pattern such as '%Y-%m-%d %H%M'"
        raise _refusal(packed[0], f"has its hour and minute in one number: {advice}")
    dotted = [found for found in numbers if found[2] and found[2].strip("0")]
    past_59 = sum(found[2] >= "6" for found in dotted)
    are_halves = {found[2] for found in numbers} == {"00", "50"} and len(numbers) > 1 / _STRAY
    if past_59 > _STRAY * len(texts) or are_halves:
        advice = "write the time of day as 12:30"
        raise _refusal(dotted[0], f"seems to hold a fraction of an hour or a day: {advice}")


def _length(period: re.Match[str]) -> int:
    """In minutes."""
    hour, minute, last_hour, last_minute = map(int, period.groups())
    return (60 * (last_hour - hour) + last_minute - minute) % (24 * 60)


def _refusal(found: re.Match[str], problem: str) -> Unusable:
    return Unusable("bad_time", f"the time {quote(found.string)} {problem}")
