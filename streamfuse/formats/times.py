"""Times in every format, as microseconds since the Unix epoch.

`auto` has two things to settle: the unit of a Unix time, and whether day or month comes first.
Until it has, it reads only times that are unambiguous on their own. After, it never changes its
mind, and refuses times that disagree.
"""

import calendar
import math
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta, tzinfo
from decimal import Decimal
from typing import Any

from streamfuse.config.source import SINCE, parse_zone
from streamfuse.formats.dates import read_date
from streamfuse.formats.limits import EARLIEST, LATEST, Unusable, quote
from streamfuse.formats.lookalikes import refuse_lookalikes
from streamfuse.formats.patterns import Pattern
from streamfuse.readings import DAY

PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
# Unix seconds from 1973 to 2286, and as far before 1970. No two units overlap on this range.
PLAUSIBLE = 10**8, 10**10
_QUORUM = 3  # times in a row that settle a topic, so that one stray time cannot
_STEPS = {"millisecond": 1000, "second": 10**6, "minute": 60 * 10**6, "hour": DAY // 24}
_JULIAN_ZERO = -210_866_760_000 * 10**6
_EPOCH, _MICROSECOND = datetime(1970, 1, 1, tzinfo=UTC), timedelta(microseconds=1)
_STAMP = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d+)?(Z|[+-]\d\d:[0-5]\d)?", re.ASCII)
_NUMBER = re.compile(r"([+-]?\d{1,20})|[+-]?(\d+(\.\d*|,\d+)?|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_PACKED = re.compile(r"(1[6-9]|2[01])\d\d(0[1-9]|1[0-2])([0-2]\d|3[01])(([01]\d|2[0-4])(\d\d)*)?")
_ORDERS = {"dmy": "day first", "mdy": "month first"}
_FIXED_ZONE = "if the source ignores daylight saving, set `zone` to an offset such as +01:00"


class Ambiguous(Unusable):
    """A time that `time_format` would make readable."""

    def __init__(self, raw: object, doubt: str, advice: str) -> None:
        super().__init__("bad_time", f"the time {quote(raw)} {doubt}: set `time_format` {advice}")


class Repeated(Unusable):
    """A local time that comes twice. `first` is the earlier of its instants."""

    def __init__(self, first: int, zone: tzinfo) -> None:
        local = (_EPOCH + first * _MICROSECOND).astimezone(zone)
        super().__init__(
            "bad_time",
            f"the clocks of {zone} repeat {local:%Y-%m-%d %H:%M}, and no order of readings tells "
            f"which is meant: give the time its offset, or {_FIXED_ZONE}",
        )
        self.first = first


class Clock:
    """Reads the times of one source."""

    def __init__(self, time_format: str, zone: str, unit: str | None = None) -> None:
        """`unit` is the one that the wire format prescribes for a time of no plausible size."""
        self.format, self.zone, self._default = time_format, parse_zone(zone), unit
        self.settled: dict[str, Any] = {}  # "unit" or "order" -> [the choice, times in a row]
        self.is_fresh = True
        self.pattern = Pattern(time_format, zone) if "%" in time_format else None
        self.counts_locally = False  # on the wall clock, as spreadsheets do
        # A count of steps from an origin: (origin, step, resolution), all in microseconds.
        self.count: tuple[int, int, int] | None = None
        if time_format == "julian":  # a double resolves a Julian date to 40 microseconds
            self.count = _JULIAN_ZERO, DAY, 1000
        elif since := SINCE.fullmatch(time_format):
            step = _STEPS.get(since[1].lower(), DAY)
            origin = datetime.fromisoformat(since[2])
            self.counts_locally = not origin.tzinfo and self.zone is not UTC
            origin = origin if origin.tzinfo else origin.replace(tzinfo=UTC)
            self.count = self._instant(origin), step, 1000 if step > 10**6 else 1

    def choice(self, question: str) -> str | None:
        """What `auto` has settled on, if it has."""
        answer, votes = self.settled.get(question, (None, 0))
        return answer if votes >= _QUORUM else None

    def read(self, raw: object) -> int:
        """Raises Unusable."""
        self.is_fresh = False
        try:
            time = self._read(raw.strip() if isinstance(raw, str) else raw)
        except (ValueError, ArithmeticError):
            wanted = "a time: see `time_format`"
            if isinstance(raw, str) and raw.startswith("="):
                wanted = "a time, but a formula: have a spreadsheet calculate and save it"
            elif self.format != "auto":
                wanted = f"a time in the `time_format` {self.format!r}"
            raise Unusable("bad_time", f"{quote(raw)} is not {wanted}") from None
        if not EARLIEST <= time <= LATEST:
            raise Unusable("bad_time", f"the time {quote(raw)} is outside the years 1 to 9999")
        return time

    def resembles(self, raw: object) -> bool:
        """Whether this is a time, or would be given a `time_format`. Settles nothing."""
        settled, self.settled = self.settled, {}
        try:
            self.read(raw)
        except Unusable as error:
            return isinstance(error, Ambiguous | Repeated)
        finally:
            self.settled = settled
        return True

    def survey(self, sample: Sequence[object]) -> None:
        """Settle by the majority of a file's first times. Raises Unusable if they cannot."""
        if self.format != "auto":
            return
        refuse_lookalikes(sample)
        votes: Counter[tuple[str, str]] = Counter()
        doubts: list[Ambiguous] = []
        readable = False
        dated = []  # whether each Unix time could also be a date without separators
        for raw in sample:
            self.settled = {}
            try:
                self.read(raw)
                readable = True
            except Ambiguous as doubt:
                doubts.append(doubt)
            except Unusable:
                continue
            votes.update([(key, answer) for key, (answer, _) in self.settled.items()])
            if "unit" in self.settled:
                text = str(raw).strip()  # below 19, it is far likelier a Unix time of our day
                dated.append(raw if _PACKED.fullmatch(text) and text >= "19" else None)
        self.settled = {key: [answer, _QUORUM] for (key, answer), _ in votes.most_common()[::-1]}
        if len(dated) > 1 and all(dated):
            raise Ambiguous(dated[0], "may be a date or a Unix time", "to '%Y%m%d%H' or s")
        if doubts and not readable:
            raise doubts[0]
        swappable = [doubt for doubt in doubts if "swapped" in str(doubt)]
        lead = abs(votes["order", "dmy"] - votes["order", "mdy"])
        # One mistyped date must not decide for a file of ambiguous ones.
        if swappable and (not lead or (lead < _QUORUM and len(swappable) > 12 * _QUORUM)):
            raise swappable[0]

    def _read(self, raw: object) -> int:
        if type(raw) is int:
            return self._by_number(raw)
        if isinstance(raw, str):
            if self.pattern:
                with suppress(ValueError):
                    return self._instant(self.pattern.read(raw), self.pattern.zone)
            if _STAMP.fullmatch(raw):
                try:
                    moment = datetime.fromisoformat(raw)
                except ValueError:  # perhaps 24:00 or a leap second
                    return self._by_form(raw)
                if moment.tzinfo or self.format == "auto":
                    return self._instant(moment)
            if not (number := _NUMBER.fullmatch(raw)):
                return self._by_form(raw)
            raw = int(raw) if number[1] else float(raw.replace(",", "."))
        if isinstance(raw, (int, float, Decimal)) and not isinstance(raw, bool):
            return self._by_number(float(raw) if raw % 1 else int(raw))
        if isinstance(raw, date):  # typed by Avro or Parquet
            is_moment = isinstance(raw, datetime)
            return self._instant(raw if is_moment else datetime(*raw.timetuple()[:3]))  # type: ignore[arg-type]
        raise ValueError

    def _by_number(self, number: float) -> int:
        if self.pattern:
            return self._instant(self.pattern.read(str(number)), self.pattern.zone)
        whole = math.floor(number)
        if self.count:
            origin, step, grain = self.count
            time = origin + whole * step + round((number - whole) * (step // grain)) * grain
            if self.counts_locally:
                return self._instant((_EPOCH + time * _MICROSECOND).replace(tzinfo=None))
            return time
        if self.format == "decimal_year":
            length = (365 + calendar.isleap(whole)) * DAY // 1000
            start = self._instant(datetime(whole, 1, 1, tzinfo=UTC))
            return start + round((number - whole) * length) * 1000
        unit = self.format
        if unit == "auto":
            unit = self.choice("unit") or ""
            if unit and PLAUSIBLE[0] <= abs(number) // PER_SECOND[unit] < PLAUSIBLE[1]:
                return _from_unix(number, unit)
            if 16e6 < number < 22e12 and _PACKED.fullmatch(text := str(number)):
                if len(text) in (8, 14):  # as Unix times these would not be plausible
                    return self._by_form(text)
                if len(text) == 12 and not self.choice("unit"):
                    raise Ambiguous(number, "may be a date or a Unix time", "to '%Y%m%d%H%M' or ms")
            unit = self._unit(number)
        return _from_unix(number, unit)

    def _unit(self, number: float) -> str:
        low, high = PLAUSIBLE
        settled = self.choice("unit")
        if settled:
            raise Ambiguous(number, f"is not in {settled} like the others", "if it is right")
        for unit, scale in PER_SECOND.items():
            if low * scale <= abs(number) < high * scale:
                return self._vote("unit", unit)
        if self._default:
            return self._default
        advice = "to s, ms, us, ns, julian, decimal_year or 'days since DATE'"
        raise Ambiguous(number, "does not show its unit", advice)

    def _by_form(self, text: str) -> int:
        readings = read_date(text) if self.format == "auto" and len(text) < 100 else {}
        if "" in readings:
            return self._instant(readings[""])
        if not readings:
            raise ValueError
        if order := self.choice("order"):
            if order not in readings:
                raise Ambiguous(text, f"is not {_ORDERS[order]} like the others", "if it is right")
        elif len(readings) == 1:
            order = self._vote("order", *readings)
        elif readings["dmy"] != readings["mdy"]:
            advice = "to a pattern such as '%d/%m/%Y %H:%M' or '%m/%d/%Y %H:%M'"
            raise Ambiguous(text, "could have its day and month swapped", advice)
        return self._instant(readings[order or "dmy"])

    def _vote(self, question: str, answer: str) -> str:
        leader, votes = self.settled.get(question, (None, 0))
        if votes < _QUORUM:
            self.settled[question] = [answer, votes + 1 if answer == leader else 1]
        return answer

    def _instant(self, moment: datetime, zone: tzinfo | None = None) -> int:
        if moment.tzinfo is None:
            zone = zone or self.zone
            moment = moment.replace(tzinfo=zone, fold=0)
            if zone is not UTC and (shift := _shift(moment)):
                if shift > timedelta():
                    raise Repeated((moment - _EPOCH) // _MICROSECOND, zone)
                skipped = f"the clocks of {zone} skip {moment:%Y-%m-%d %H:%M}"
                raise Unusable("bad_time", f"{skipped}: {_FIXED_ZONE}")
        return (moment - _EPOCH) // _MICROSECOND


def _shift(moment: datetime) -> timedelta:
    """Positive if the clocks repeat this local time, and negative if they skip it."""
    first, second = (each.utcoffset() or timedelta() for each in (moment, moment.replace(fold=1)))
    return first - second


def _from_unix(number: float, unit: str) -> int:
    whole, step = math.floor(number), 10**6 // PER_SECOND[unit]
    return whole * step + round((number - whole) * step) if step else whole // 1000
