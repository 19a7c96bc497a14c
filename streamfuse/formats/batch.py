"""Applies the rules to a batch of messages, be they from a topic or the lines of a file."""

import zlib
from collections.abc import Callable, Sequence

import numpy as np

from streamfuse.formats.columns import read_columns
from streamfuse.formats.documents import Parse, find_rows, parse_json
from streamfuse.formats.flat import parse_flat
from streamfuse.formats.limits import LARGEST_MESSAGE, MOST_READINGS, Unusable
from streamfuse.formats.repeated_hour import UNPLACED, RepeatedHour, shifts_near
from streamfuse.formats.rules import REPEATED, DecodedBatch, Row, Rules
from streamfuse.formats.times import Repeated

_WORTH_COLUMNS = 32  # messages; fewer are quicker one at a time
_SHAPES = 3  # tried in one batch; each costs a pass over the messages that are left
_OPENING = 8  # messages of a new source that are read one at a time, for `auto` to settle


def read_batch(
    rules: Rules,
    parse: Parse,
    values: Sequence[bytes | None],
    stamp: Callable[[int], int | None] | None = None,
) -> DecodedBatch:
    """Each reading's position is its message's index."""
    decoded = DecodedBatch()

    def one_at_a_time(indices: Sequence[int]) -> None:
        for index in indices:
            try:
                for row in message_rows(rules, parse, values[index]):
                    if isinstance(row, Unusable):
                        decoded.reject(index, row)
                    else:
                        rules.read(row, index, decoded, stamp)
            except Unusable as error:
                decoded.reject(index, error)

    if parse is not parse_json or len(values) < _WORTH_COLUMNS:
        one_at_a_time(range(len(values)))
        return decoded
    start = _OPENING * all(clock.is_fresh for clock in rules.clocks.values())
    one_at_a_time(range(start))
    # Columns take only times that settle nothing, so the rest may follow them, in order.
    left, odd = np.arange(start, len(values)), []
    for attempt in range(_SHAPES):
        if len(left) < _WORTH_COLUMNS - _OPENING:
            break
        batch = [values[index] for index in left.tolist()] if attempt else values[start:]
        columns, taken = parse_flat(rules, batch, batch[attempt * len(batch) // _SHAPES])
        if len(taken):
            positions = left[taken]
            odd += positions[read_columns(rules, columns, positions, decoded)].tolist()
            left = np.delete(left, taken)
    one_at_a_time(sorted(odd + left.tolist()))
    return decoded


def place_repeated(
    rules: Rules,
    decoded: DecodedBatch,
    hour: RepeatedHour,
    units: Sequence[str] | None = None,
    stamp: Callable[[int], int | None] = lambda _: None,
) -> None:
    """Give the readings of a repeated hour their times, or reject them. Every batch needs this.

    `units` names the readings' units, unless their numbers are the same in every batch.
    """
    if not rules.changing_zones:
        return
    rows = decoded.readings()
    repeated = rows["time"] > REPEATED // 2
    times, shifts = rows["time"] - REPEATED * repeated, np.zeros(len(rows), np.int64)
    for zone, sensors in rules.changing_zones.items():
        own = np.isin(rows["sensor"], sensors) if len(sensors) < len(rules.rules) else slice(None)
        shifts[own] = shifts_near(zone, times[own])
    if hour.is_idle and not (shifts.any() or repeated.any()):
        return
    by_index = {rule.index: rule for rule in rules.rules}

    def name(series: int) -> str:
        unit, sensor = divmod(series, 1 << 16)
        if units is None:
            return str(series)
        return f"{zlib.crc32(ascii((by_index[sensor].name, units[unit])).encode()):x}"

    def sent(at: int) -> int | None:
        milliseconds = stamp(int(rows["position"][at]))
        return None if milliseconds is None else milliseconds * 1000

    series = (rows["unit"].astype(np.int64) << 16) + rows["sensor"]
    rows["time"] = hour.place(times, repeated, shifts, series, name, sent)
    lost = rows["time"] == UNPLACED
    decoded.drop(
        lost,
        [
            Repeated(time, by_index[sensor].clock.zone)
            for time, sensor in zip(times[lost].tolist(), rows["sensor"][lost], strict=True)
        ],
    )


def message_rows(rules: Rules, parse: Parse, value: bytes | None) -> list[Row | Unusable]:
    """The rows of one message. Raises Unusable if the whole of it is."""
    if not value:
        raise Unusable("empty", "the message is empty")
    if len(value) > LARGEST_MESSAGE:
        raise Unusable("limit", f"it is over {LARGEST_MESSAGE >> 20} MB")
    found, count = [], 0
    for row in find_rows(parse(value), rules):
        found.append(row)
        count += isinstance(row, Unusable) or len(rules.value_fields.intersection(row)) or 1
        if count > MOST_READINGS:
            raise Unusable("limit", f"it holds over {MOST_READINGS:,} readings")
    if not found:
        raise Unusable("empty", "it holds no row")
    return found
