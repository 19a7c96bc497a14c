"""Avro in Confluent's framing, with schemas from a Schema Registry."""

from streamfuse.errors import StreamfuseError


class RegistryUnavailable(StreamfuseError):
    """The Schema Registry cannot answer now. The same messages should be tried again."""
