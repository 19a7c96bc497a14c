"""Results as JSON messages. `messages.py` describes them."""

import base64
import re
from collections.abc import Iterable, Iterator
from datetime import datetime, timedelta
from itertools import repeat
from typing import Any

import msgspec

from streamfuse.formats.limits import EARLIEST, LATEST
from streamfuse.formats.messages import MODELS
from streamfuse.readings import Ints
from streamfuse.results import Corrected, Event, Fused, Refit, Rejection, Results

LARGEST_ORIGINAL = 400_000  # bytes; escaping at most doubles them, inside Kafka's 1 MB
_LONGEST_MESSAGE = 2_000  # characters of a rejection's explanation
_RUN = 500  # rows encoded at once, so that their text stays in the processor's cache
_CONTROL = re.compile(rb"[\x00-\x08\x0b\x0c\x0e-\x1f]")
_ENCODER = msgspec.json.Encoder()
_CorrectedRow, _FusedRow = (
    msgspec.defstruct(kind, list(MODELS[kind].model_fields), gc=False)
    for kind in ("corrected", "fused")
)


def messages(
    results: Results, largest: int = LARGEST_ORIGINAL
) -> Iterator[tuple[str, bytes, list[bytes]]]:
    """The kind, key and values of each run of messages, in the order to publish them.

    A rejection keeps up to `largest` bytes of its original.
    """
    for refit in results.curves:
        yield "curve", _key(refit), [_ENCODER.encode(_curve_row(refit))]
    for corrected in results.corrected:
        for start in range(0, len(corrected.time), _RUN):
            yield "corrected", _key(corrected), _corrected(corrected, slice(start, start + _RUN))
    for fused in results.fused:
        yield "fused", _key(fused), _fused(fused)
    for event in results.events:
        yield "events", _key(event), [_ENCODER.encode(vars(event) | {"time": iso(event.time)})]
    for rejection in results.rejected:
        yield "rejected", _key(rejection), [_ENCODER.encode(rejected_row(rejection, largest))]


def iso(time: int) -> str:
    """Microseconds since the epoch in ISO 8601, with a fraction only if there is one."""
    elapsed = timedelta(microseconds=min(max(int(time), EARLIEST), LATEST))
    return (datetime(1970, 1, 1) + elapsed).isoformat() + "Z"


def rejected_row(rejection: Rejection, largest: int = LARGEST_ORIGINAL) -> dict[str, Any]:
    """A rejection's published fields. The original stays readable if it is text."""
    kept = rejection.original[:largest]
    try:
        text = None if _CONTROL.search(kept) else kept.decode()
    except UnicodeDecodeError:
        text = None
    return {
        "instrument": rejection.instrument,
        "unit": _valid(rejection.unit),
        "origin": _valid(rejection.origin),
        "reason": rejection.reason,
        "message": _valid(rejection.message),
        "original": base64.b64encode(kept).decode() if text is None else text,
        "encoding": "base64" if text is None else "utf-8",
        "size": len(rejection.original),
    }


def _valid(text: str) -> str:
    """File names and quoted input can hold lone surrogates, which UTF-8 cannot."""
    return text[:_LONGEST_MESSAGE].encode(errors="backslashreplace").decode()


def _key(result: Corrected | Fused | Refit | Event | Rejection) -> bytes:
    key = f"{result.instrument}/{result.unit}" if result.unit else result.instrument
    return key.encode(errors="backslashreplace")


def _curve_row(refit: Refit) -> dict[str, Any]:
    return {
        "instrument": refit.instrument,
        "unit": refit.unit,
        "time": iso(refit.time),
        "family": refit.family,
        "version": int(refit.version),
        "exposure": refit.exposure.tolist(),
        "sensitivity": refit.sensitivity.tolist(),
        "std": refit.std.tolist(),
        "gain": {name: float(gain) for name, gain in refit.gain.items()},
        "noise": {name: float(noise) for name, noise in refit.noise.items()},
    }


def _corrected(table: Corrected, part: slice) -> list[bytes]:
    columns = (table.sensor, table.raw, table.value, table.exposure, table.outlier, table.curve)
    rows = map(_CorrectedRow, *_leading(table, part), *[each[part].tolist() for each in columns])
    return _lines(rows, b'","sensor":')


def _fused(table: Fused) -> list[bytes]:
    seconds = float(table.timescale)
    constants = repeat(int(seconds) if seconds.is_integer() else seconds), repeat(table.status)
    columns = (table.mean, table.std, table.lower, table.upper, table.correction_std, table.count)
    rows = map(_FusedRow, *_leading(table), *constants, *[column.tolist() for column in columns])
    return _lines(rows, b'","timescale":')


def _leading(table: Corrected | Fused, part: slice = slice(None)) -> tuple[Iterable[object], ...]:
    time: Ints = table.time[part]
    if len(time) and (time[0] < EARLIEST or time[-1] > LATEST):  # a window astride the calendar
        time = time.clip(EARLIEST, LATEST)
    return repeat(table.instrument), repeat(table.unit), time.astype("M8[us]").tolist()


def _lines(rows: Iterable[object], after_time: bytes) -> list[bytes]:
    # numpy makes only naive datetimes quickly, so the Z is added to the encoded text. Quotes
    # inside strings are escaped, so `after_time` cannot occur anywhere else.
    text = _ENCODER.encode_lines(list(rows)).replace(after_time, b"Z" + after_time)
    return text.split(b"\n")[:-1]
