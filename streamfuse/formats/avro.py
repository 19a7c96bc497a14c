"""Avro in Confluent's framing: a zero byte, a schema's id in four bytes, then one datum."""

import io
import json
import time
from collections.abc import Iterable, Mapping
from typing import Any

from streamfuse.errors import ConfigError, StreamfuseError
from streamfuse.formats.limits import DEEPEST_NESTING, Unusable

_CLIENT_DEFAULTS = {"timeout": 5, "max.retries": 0}  # the caller retries, and stays responsive
_UNKNOWN_FOR = 60.0  # seconds before an unknown id is asked for again
_MOST_SCHEMAS = 10_000  # that are remembered, so that random ids cannot fill the memory
_LONGEST_BESIDE_DECIMALS = 16_384  # bytes of a field; converting a decimal takes quadratic time


class RegistryUnavailable(StreamfuseError):
    """The Schema Registry cannot answer now. The same messages should be tried again."""


class _ShortFields(io.BytesIO):
    def read(self, size: int | None = -1, /) -> bytes:
        if (size or 0) > _LONGEST_BESIDE_DECIMALS:
            raise Unusable("limit", f"a field is over {_LONGEST_BESIDE_DECIMALS:,} bytes")
        return super().read(size)


class AvroParser:
    """Parses messages with their writers' schemas."""

    def __init__(self, settings: Mapping[str, Any]) -> None:
        try:
            import fastavro
            from confluent_kafka.schema_registry import SchemaRegistryClient
        except ImportError:
            raise ConfigError("`format: avro` needs: pip install 'streamfuse[avro]'") from None
        if "url" not in settings:
            raise ConfigError("`format: avro` needs `schema_registry: {url: ...}`")
        try:
            self._client = SchemaRegistryClient(_CLIENT_DEFAULTS | dict(settings))
        except (ValueError, TypeError, OSError) as error:
            problem = str(error)
            for value in settings.values():
                problem = problem.replace(value, "...") if isinstance(value, str) else problem
            raise ConfigError(f"schema_registry: {problem}") from None
        self._fastavro = fastavro
        self._schemas: dict[bytes, tuple[Any, type[io.BytesIO]] | Unusable] = {}
        self._since = time.monotonic()

    def prepare(self, values: Iterable[bytes | None]) -> None:
        """Fetch a batch's schemas, so that an outage strikes before any message is read."""
        if len(self._schemas) > _MOST_SCHEMAS or time.monotonic() - self._since > _UNKNOWN_FOR:
            self._schemas = {k: v for k, v in self._schemas.items() if isinstance(v, tuple)}
            self._since = time.monotonic()
        headers = {value[:5] for value in values if value and value[0] == 0 and len(value) >= 5}
        for header in headers - self._schemas.keys():
            try:
                self._schemas[header] = self._fetch(int.from_bytes(header[1:]))
            except Unusable as error:
                self._schemas[header] = error

    def __call__(self, data: bytes) -> Any:
        known = self._schemas.get(data[:5])
        if known is None:
            raise Unusable("malformed", "it does not begin with a zero byte and a schema's id")
        if isinstance(known, Unusable):
            raise Unusable(known.reason, str(known))
        schema, stream_type = known
        stream = stream_type(data[5:])
        try:
            datum = self._fastavro.schemaless_reader(stream, schema)
        except Unusable:
            raise
        except Exception as error:  # fastavro raises whatever the bytes happen to cause
            problem = f"it does not fit its Avro schema ({type(error).__name__})"
            raise Unusable("malformed", problem) from None
        if stream.read(1):
            raise Unusable("malformed", "it is longer than its Avro schema allows")
        return datum

    def _fetch(self, number: int) -> tuple[Any, type[io.BytesIO]]:
        from confluent_kafka.schema_registry import SchemaRegistryError

        unknown = Unusable("malformed", f"the Schema Registry has no schema {number}")
        if number >= 2**31:
            raise unknown
        try:
            texts = self._with_references(self._client.get_schema(number), 0)
        except Unusable:
            raise
        except SchemaRegistryError as error:
            if error.error_code in (40401, 40402, 40403):  # a bare 404 is a wrong URL or a proxy
                raise unknown from None
            problem = f"answered {error.http_status_code}: check `schema_registry`"
            raise RegistryUnavailable(f"the Schema Registry {problem}") from None
        except Exception as error:  # its text may hold the URL, and so a password
            problem = f"cannot be reached ({type(error).__name__})"
            raise RegistryUnavailable(f"the Schema Registry {problem}") from None
        named: dict[str, Any] = {}
        try:
            for text in dict.fromkeys(texts):
                schema = self._fastavro.parse_schema(json.loads(text), named)
        except Exception:
            raise Unusable("malformed", f"schema {number} is not a valid Avro schema") from None
        _takes_bytes(schema, named, 0)
        return schema, _ShortFields if any('"decimal"' in text for text in texts) else io.BytesIO

    def _with_references(self, schema: Any, depth: int) -> list[str]:
        if schema.schema_type not in (None, "AVRO") or depth > DEEPEST_NESTING:
            raise Unusable("malformed", f"its schema is {schema.schema_type}, not plain Avro")
        texts = []
        for each in schema.references or ():
            referred = self._client.get_version(each.subject, each.version, deleted=True).schema
            texts += self._with_references(referred, depth + 1)
        return [*texts, schema.schema_str]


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
