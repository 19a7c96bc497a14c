"""JSON that was written under a JSON Schema, which matters only for Kafka Connect's types in it."""

import json
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import msgspec

from streamfuse.formats.documents import Parse, parse_json
from streamfuse.formats.limits import DEEPEST_NESTING
from streamfuse.formats.logical import LOGICAL_TYPES, by_connect_schema
from streamfuse.formats.registry import Schemas, Types

_TYPES = {str: "string", float: "number", int: "integer", bool: "boolean"}


def reader(schemas: Schemas) -> Parse:
    """`parse_json` itself, unless the schema has such a type."""
    documents = {name: json.loads(text) for name, text in schemas.items()}

    @cache
    def referred(name: str, pointer: str, depth: int) -> dict[str, Any]:
        node = documents.get(name)
        for step in pointer.split("/")[1:]:
            node = node.get(step) if isinstance(node, dict) else None
        return as_connect(node, name, depth)

    def as_connect(node: Any, within: str, depth: int) -> dict[str, Any]:
        """Connect's schema of the parts that hold a logical type; empty if none does."""
        if not isinstance(node, dict) or depth > DEEPEST_NESTING:
            return {}
        if "." in (title := str(node.get("title"))) and title in LOGICAL_TYPES:
            return {"name": title, "parameters": node.get("connect.parameters")}
        if "$ref" in node:
            name, _, pointer = node["$ref"].partition("#")
            return referred(name or within, pointer, depth + 1)
        found: dict[str, Any] = {}
        for each in (*node.get("oneOf", ()), *node.get("anyOf", ())):
            found |= as_connect(each, within, depth + 1)
        for name, each in node.get("properties", {}).items():
            if inner := as_connect(each, within, depth + 1):
                found["fields"] = [*found.get("fields", ()), {"field": name, **inner}]
        if items := as_connect(node.get("items"), within, depth + 1):
            found["items"] = items
        return found

    schema = referred("", "", 0)
    return (lambda data: by_connect_schema(parse_json(data), schema)) if schema else parse_json


def writer(types: Types) -> tuple[str, Callable[[Mapping[str, Any]], bytes]]:
    """A schema whose fields are all optional, and what writes a message under it."""

    def describe(kind: type | Types) -> dict[str, Any]:
        if isinstance(kind, type):
            return {"type": _TYPES[kind]}
        return {"type": "object", "properties": {k: describe(each) for k, each in kind.items()}}

    return json.dumps({"title": "Reading", **describe(types)}), msgspec.json.encode
