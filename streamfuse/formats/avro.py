"""Avro data, by their writer's schema."""

import io
import json
from collections.abc import Callable, Mapping
from typing import Any

import fastavro

from streamfuse.formats.documents import Parse
from streamfuse.formats.limits import DEEPEST_NESTING, Unusable
from streamfuse.formats.logical import LOGICAL_TYPES, to_logical
from streamfuse.formats.registry import Schemas, Types

_TYPES = {str: "string", float: "double", int: "long", bool: "boolean"}
# fastavro lacks some logical types, and fails a whole message for one field that is out of range.
# So schemas are given a logical type of this name instead, which no other user of fastavro has.
_OURS = "streamfuse"


def _convert(raw: object, schema: Any, _: object) -> object:
    return to_logical(raw, schema[_OURS], schema.get("scale", 0))


for _kind in ("int", "long", "bytes", "fixed", "record"):
    fastavro.read.LOGICAL_READERS[f"{_kind}-{_OURS}"] = _convert


def reader(schemas: Schemas) -> Parse:
    """Reads one datum."""
    named: dict[str, Any] = {}
    for text in dict.fromkeys(schemas.values()):
        parsed = json.loads(text, object_hook=_with_our_types)
        # fastavro would parse each branch of an outer union without the names met so far.
        field = {"name": "datum", "type": parsed}
        outer = {"type": "record", "name": f"{_OURS}{len(named)}", "fields": [field]}
        schema = fastavro.parse_schema(outer, named)
    _takes_bytes(schema, named, -1)

    def read(data: bytes) -> Any:
        stream = io.BytesIO(data)
        try:
            record: Any = fastavro.schemaless_reader(stream, schema)
        except Exception as error:  # fastavro raises whatever the bytes happen to cause
            problem = f"it does not fit its Avro schema ({type(error).__name__})"
            raise Unusable("malformed", problem) from None
        if stream.read(1):
            raise Unusable("malformed", "it is longer than its Avro schema allows")
        return record["datum"]

    return read


def writer(types: Types) -> tuple[str, Callable[[Mapping[str, Any]], bytes]]:
    """A schema whose fields are all optional, and what writes a datum under it."""

    def describe(name: str, kind: type | Types) -> Any:
        if isinstance(kind, type):
            return _TYPES[kind]
        fields = [
            {"name": key, "type": ["null", describe(f"{name}_{at}", each)], "default": None}
            for at, (key, each) in enumerate(kind.items())
        ]
        return {"type": "record", "name": name, "namespace": _OURS, "fields": fields}

    text = json.dumps(describe("Reading", types))
    schema = fastavro.parse_schema(json.loads(text))

    def write(row: Mapping[str, Any]) -> bytes:
        fastavro.schemaless_writer(stream := io.BytesIO(), schema, row)
        return stream.getvalue()

    return text, write


def _with_our_types(node: dict[str, Any]) -> dict[str, Any]:
    stated = node.pop("logicalType", None)
    names = [node.get("connect.name"), stated]
    if stated == "decimal":  # only Avro's own type says where the scale is
        names.reverse()
    for name in names:
        if isinstance(name, str) and name in LOGICAL_TYPES:
            return node | {"logicalType": _OURS, _OURS: name}
    return node


def _takes_bytes(schema: Any, named: Mapping[str, Any], depth: int) -> bool:
    """Whether a datum takes any bytes. Refuses schemas under which a few could expand endlessly."""
    if depth > DEEPEST_NESTING:
        raise Unusable("limit", f"its schema is recursive, or over {DEEPEST_NESTING} deep")
    if isinstance(schema, str):
        return _takes_bytes(named[schema], named, depth) if schema in named else schema != "null"
    if isinstance(schema, list):
        inner = schema
    elif "fields" in schema:
        return sum(_takes_bytes(each["type"], named, depth + 1) for each in schema["fields"]) > 0
    else:
        inner = [schema[key] for key in ("items", "values") if key in schema]
    sized = [_takes_bytes(each, named, depth + 1) for each in inner]
    if isinstance(schema, list):
        return True
    if schema["type"] == "array" and not all(sized):
        raise Unusable("limit", "its schema has an array of items that take no bytes")
    return bool(schema["type"] != "null" and schema.get("size") != 0)
