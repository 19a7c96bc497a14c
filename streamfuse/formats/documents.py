"""Finds the rows in a JSON document, whatever wraps them."""

import base64
import json
import re
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from functools import lru_cache
from typing import Any

import msgspec
import numpy as np

from streamfuse.charsets import detect_encoding, fold
from streamfuse.config.source import Field
from streamfuse.formats.limits import DEEPEST_NESTING, Unusable, quote
from streamfuse.formats.rules import Row, Rules

_ABSENT: Any = object()
_LONGEST_KEY = 200  # that is matched in any case; folded keys are cached, so they must be small
_decode = msgspec.json.Decoder().decode
_LONGEST_SHARED = 1_000  # characters of a field that is read again for each row of an array
_fold = lru_cache(maxsize=4096)(fold)
_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_DEPTH = np.zeros(256, np.int8)
_DEPTH[list(b"[{")], _DEPTH[list(b"]}")] = 1, -1
_ENVELOPE = {"schema", "payload"}
_CONNECT = "org.apache.kafka.connect.data."
_CONNECT_STEPS = {  # logical types that count from the epoch
    _CONNECT + "Timestamp": timedelta(milliseconds=1),
    _CONNECT + "Date": timedelta(days=1),
}


def parse_json(data: bytes) -> Any:
    """Also takes NaN, a byte-order mark, and several documents in a row, as an array."""
    if len(data) > 2 * DEEPEST_NESTING and data.count(b"[") + data.count(b"{") > DEEPEST_NESTING:
        steps = _DEPTH[np.frombuffer(_STRING.sub(b"", data), np.uint8)]
        if steps[steps != 0].cumsum().max(initial=0) > DEEPEST_NESTING:
            raise Unusable("limit", f"it is nested more than {DEEPEST_NESTING} deep")
    try:
        return _decode(data)
    except (ValueError, msgspec.DecodeError):
        text = data.decode(detect_encoding(data), "replace").strip("\0 \t\r\n")
    try:
        try:
            return json.loads(text)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data" or text[0] != "{":
                raise
            return [json.loads(line) for line in text.split("\n") if line.strip()]
    except (ValueError, RecursionError) as error:
        hint = ": for Avro, set `format: avro`" if data[0] == 0 else ""
        raise Unusable("malformed", f"it is not JSON ({str(error)[:80]}){hint}") from None


def find_rows(document: Any, rules: Rules) -> Iterator[Row | Unusable]:
    """The rows of a document. Arrays give one each, and share the fields outside them."""
    if not isinstance(document, dict):
        if not isinstance(document, list):  # a bare number, as MQTT bridges send
            yield document if isinstance(document, Unusable) else {"value": document}
            return
        if not document or _is_table(document):
            for item in document:
                yield from find_rows(item, rules)
            return
    elif isinstance(document.get("fields"), dict):
        document = _telegraf(document)
    found = _gather(document, rules, loosely=False)
    if not (_has_value(found, rules) and rules.time_fields <= found.keys()):
        found = _gather(document, rules, loosely=True)
        if isinstance(document, dict) and not _has_value(found, rules):
            if document.keys() == _ENVELOPE:
                yield from find_rows(_typed(document["payload"], document["schema"]), rules)
                return
            arrays = [each for each in document.values() if _is_table(each)]
            if len(arrays) == 1:  # such as Telegraf's {"metrics": [...]}
                found = _shared(found)
                for inner in find_rows(arrays[0], rules):
                    yield inner if isinstance(inner, Unusable) else {**found, **inner}
                return
    if list in map(type, found.values()):
        yield from _spread(found, rules)
    else:
        yield found


def _has_value(found: Row, rules: Rules) -> bool:
    return not rules.value_fields.isdisjoint(found)


def _is_table(node: object) -> bool:
    return isinstance(node, list) and bool(node) and isinstance(node[0], dict | list | Unusable)


def _gather(document: Any, rules: Rules, loosely: bool) -> dict[Field, Any]:
    found, keys = {}, rules.keys
    if isinstance(document, dict):
        found = {keys[key]: each for key, each in document.items() if key in keys}
        if loosely:
            for key, each in document.items():
                if key not in keys and len(key) < _LONGEST_KEY and _fold(key) in rules.folded_keys:
                    found.setdefault(rules.folded_keys[_fold(key)], each)
    for key, name in rules.paths if isinstance(document, dict) else keys.items():
        if name not in found and (value := _find(document, key)) is not _ABSENT:
            found[name] = value
    return found


def _find(node: Any, path: str) -> Any:
    """Follow a dotted path. A key that itself holds dots is tried first."""
    if isinstance(node, dict):
        if path in node:
            return node[path]
        head, dot, rest = path.partition(".")
        return _find(node.get(head), rest) if dot else _ABSENT
    if not isinstance(node, list) or not node:
        return _ABSENT
    head, dot, rest = path.partition(".")
    if head.isdecimal() and len(head) < 9 and not isinstance(node[0], list):
        item = node[int(head) - 1] if 0 < int(head) <= len(node) else _ABSENT
        return _find(item, rest) if dot else item
    items = [_find(item, path) for item in node]
    return items if any(item is not _ABSENT for item in items) else _ABSENT


def _spread(found: dict[Field, Any], rules: Rules) -> Iterator[Row]:
    arrays = {name: each for name, each in found.items() if isinstance(each, list)}
    if harmless := arrays.keys() & rules.harmless_fields:
        lengths = {len(each) for name, each in arrays.items() if name not in harmless}
        arrays = {name: each for name, each in arrays.items() if len(each) in lengths}
    if not arrays:
        yield found
        return
    if len({len(each) for each in arrays.values()}) > 1:
        names = " and ".join(sorted(map(repr, arrays)))
        raise Unusable("malformed", f"the arrays {names} differ in length")
    found = _shared(found)
    for items in zip(*arrays.values(), strict=True):
        row = found | dict(zip(arrays, items, strict=True))
        yield from _spread({k: each for k, each in row.items() if each is not _ABSENT}, rules)


def _shared(found: dict[Field, Any]) -> dict[Field, Any]:
    """Fields that many rows will share, which must therefore be quick to read."""
    for name, each in found.items():
        if isinstance(each, str | bytes) and len(each) > _LONGEST_SHARED:
            raise Unusable("limit", f"the field {name!r} is over {_LONGEST_SHARED:,} characters")
    return {name: {} if isinstance(each, dict | list) else each for name, each in found.items()}


def _telegraf(metric: dict[str, Any]) -> dict[str, Any]:
    """Tags and fields go by their bare names too, and the timestamp by `time`."""
    tags = metric.get("tags")
    flat = {**(tags if isinstance(tags, dict) else {}), **metric["fields"]}
    if "timestamp" in metric:
        flat["time"] = metric["timestamp"]
    return {"measurement": metric.get("name")} | flat | metric


def _typed(payload: Any, schema: Any) -> Any:
    """A Kafka Connect payload, with its schema's times and decimals decoded."""
    if not isinstance(schema, dict) or payload is None:
        return payload
    try:
        if isinstance(payload, dict):
            schemas = {each["field"]: each for each in schema.get("fields", ())}
            return {key: _typed(each, schemas.get(key)) for key, each in payload.items()}
        if isinstance(payload, list):
            return [_typed(each, schema.get("items")) for each in payload]
        if step := _CONNECT_STEPS.get(schema.get("name", "")):
            return datetime(1970, 1, 1, tzinfo=UTC) + payload * step
        if schema.get("name") == _CONNECT + "Decimal" and isinstance(payload, str):
            unscaled = int.from_bytes(base64.b64decode(payload, validate=True), signed=True)
            return float(Decimal(f"{unscaled}e{-int(schema['parameters']['scale'])}"))
    except (TypeError, KeyError, ValueError, ArithmeticError):
        raise Unusable("malformed", f"{quote(payload)} does not fit its Connect schema") from None
    return payload
