"""Parses a batch of flat JSON messages of one shape straight into columns."""

from collections.abc import Sequence
from functools import lru_cache
from operator import attrgetter
from typing import Any, Literal

import msgspec
import numpy as np
import pyarrow as pa

from streamfuse.config.source import Field
from streamfuse.formats.documents import parse_json
from streamfuse.formats.limits import DEEPEST_NESTING, Unusable
from streamfuse.formats.rules import Rules
from streamfuse.readings import Ints

_LONGEST = 4000  # bytes; beyond, a number in a skipped field could be too long for `json`
_ARROW = {str: pa.string(), int: pa.int64(), float: pa.float64(), bool: pa.bool_()}
_NEVER = Literal["\0 absent"]  # the type of a field that the shape lacks: nothing fits it
_Shape = tuple[tuple[str, type | None], ...]


def parse_flat(
    rules: Rules, values: Sequence[Any], example: bytes | None
) -> tuple[dict[Field, pa.Array], Ints]:
    """The columns of the messages that are shaped like the example, and their indices."""
    none = {}, np.zeros(0, np.int64)  # type: ignore[var-annotated]
    if not (shape := _shape(rules, example)):
        return none
    decode = _decoder(shape).decode
    try:
        rows, indices = list(map(decode, values)), np.arange(len(values))
        text = b"".join(values)
        # Skipped fields are not checked against the limits, so rule out that any could be past.
        shallow = b"[" not in text and text.count(b"{") == len(values)
        if not shallow or max(map(len, values)) > _LONGEST:
            indices = np.flatnonzero(list(map(_is_small, values)))
            rows = [rows[index] for index in indices]
    except (TypeError, ValueError, RecursionError, msgspec.DecodeError):
        rows, fitting = [], []
        for index, value in enumerate(values):
            try:
                if value and _is_small(value):
                    rows.append(decode(value))
                    fitting.append(index)
            except (ValueError, msgspec.DecodeError):
                continue
        indices = np.array(fitting, np.int64)
    try:
        columns = {
            key: pa.array(list(map(attrgetter(f"f{number}"), rows)), _ARROW[kind])
            for number, (key, kind) in enumerate(shape)
            if kind
        }
    except OverflowError:
        return none
    return {name: columns[str(name)] for name in rules.fields if str(name) in columns}, indices


def _is_small(value: bytes) -> bool:
    return len(value) <= _LONGEST and value.count(b"{") + value.count(b"[") <= DEEPEST_NESTING


def _shape(rules: Rules, example: bytes | None) -> _Shape | None:
    """The type of each field, if the example has a time and a value as plain keys."""
    try:
        document = parse_json(example) if example and _is_small(example) else None
    except Unusable:
        return None
    if not isinstance(document, dict) or "fields" in document:  # Telegraf's are not flat
        return None
    present = {name for name in rules.fields if str(name) in document}
    if not (rules.time_fields <= present and rules.value_fields & present):
        return None
    shape: dict[str, type | None] = {"fields": None}
    only_numbers = rules.number_fields - rules.time_fields - rules.choosing_fields
    for name in rules.fields:
        key = str(name)
        if not key.isprintable() or {*key} & {*'"\\'}:  # msgspec cannot name these
            return None
        if name in present:
            kind = type(document[key])
            is_number = name in only_numbers and kind in (int, type(None))
            shape[key] = float if is_number else str if document[key] is None else kind
            if shape[key] not in _ARROW:
                return None
        elif key.partition(".")[0] in document:
            return None
        else:
            shape[key] = shape[key.partition(".")[0]] = None
    return tuple(sorted(shape.items()))


@lru_cache(maxsize=1024)
def _decoder(shape: _Shape) -> msgspec.json.Decoder[Any]:
    fields: list[Any] = [
        (f"f{number}", kind | None) if kind else (f"f{number}", _NEVER, None)
        for number, (_, kind) in enumerate(shape)
    ]
    rename = {f"f{number}": key for number, (key, _) in enumerate(shape)}
    row = msgspec.defstruct("Row", fields, rename=rename, kw_only=True, gc=False)
    return msgspec.json.Decoder(row)
