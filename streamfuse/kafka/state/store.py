"""A shard's state as records of the compacted topic. No broker calls.

Each part of each unit is cut into chunks, keyed [instrument, shard, unit, part, chunk]. The
record keyed [instrument, shard] holds the input offsets and the sum of all chunks' checksums, so
a record that was altered, lost or left behind is found out.
"""

import struct
import zlib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import count
from typing import Any

import msgspec

from streamfuse.engine.engine import Snapshot
from streamfuse.errors import StateError
from streamfuse.kafka.client.cluster import Partition

ShardName = tuple[str, int]  # the instrument, and an index among its shards
Record = tuple[bytes, bytes | None]  # key and value; no value deletes the key

_MAGIC = b"SF"
_FORMAT = 1
_HEADER = struct.Struct(">2sBI")  # magic, format, CRC-32 of the key and the payload
_PART_KEY = msgspec.json.Decoder(tuple[str, int, str, str, int])
_PROGRESS_KEY = msgspec.json.Decoder(tuple[str, int])


class Cursor(msgspec.Struct):
    """How far one input partition has been read, and what its decoder has settled."""

    topic: str
    partition: int
    offset: int
    settled: Any = None

    @property
    def source(self) -> Partition:
        """The input partition."""
        return Partition(self.topic, self.partition)


class _Progress(msgspec.Struct):
    cursors: list[Cursor]
    digest: int


@dataclass
class Stored:
    """What was found. The snapshot holds only the units that look intact."""

    snapshot: Snapshot = field(default_factory=dict)
    cursors: list[Cursor] = field(default_factory=list)
    corrupt_units: set[str] = field(default_factory=set)
    incomplete: bool = False  # records are missing or corrupt, and we cannot tell whose


def by_shard(records: Iterable[Record]) -> dict[ShardName, dict[bytes, bytes]]:
    """Compact a log. Keys that are not ours are passed over: no checksum counts them."""
    latest: dict[bytes, bytes | None] = dict(records)
    shards: dict[ShardName, dict[bytes, bytes]] = {}
    for key, value in latest.items():
        if value is not None and (name := _shard_of(key)):
            shards.setdefault(name, {})[key] = value
    return shards


def _shard_of(key: bytes) -> ShardName | None:
    for decoder in (_PART_KEY, _PROGRESS_KEY):
        with suppress(msgspec.DecodeError, UnicodeDecodeError):
            fields = decoder.decode(key)
            if msgspec.json.encode(fields) == key:
                return fields[0], fields[1]
    return None


def _seal(key: bytes, payload: bytes) -> tuple[bytes, int]:
    checksum = zlib.crc32(payload, zlib.crc32(key))
    return _HEADER.pack(_MAGIC, _FORMAT, checksum) + payload, checksum


def _unseal(key: bytes, value: bytes) -> tuple[bytes, int] | None:
    if len(value) < _HEADER.size or not value.startswith(_MAGIC):
        return None
    _, version, checksum = _HEADER.unpack_from(value)
    if version > _FORMAT:
        raise StateError(
            f"the state record {key.decode()} has format {version}, and this streamfuse reads "
            f"up to {_FORMAT}: run the newer streamfuse that wrote it"
        )
    payload = value[_HEADER.size :]
    intact = version == _FORMAT and zlib.crc32(payload, zlib.crc32(key)) == checksum
    return (payload, checksum) if intact else None


class Store:
    """Knows which records of one shard exist, so that it can write only what changes."""

    def __init__(self, name: ShardName, chunk_bytes: int) -> None:
        self._name = name
        self._chunk_bytes = chunk_bytes
        self._key = msgspec.json.encode(name)
        self._checksums: dict[bytes, int] = {}
        self._digest = 0

    def load(self, records: Mapping[bytes, bytes]) -> Stored:
        """Read this shard's compacted records. Raises StateError if they are too new."""
        stored = Stored()
        chunks = []
        for key, value in records.items():
            if key == self._key:
                continue
            _, _, unit, part, index = _PART_KEY.decode(key)
            if opened := _unseal(key, value):
                chunks.append((unit, part, index, opened[0]))
                self._checksums[key] = opened[1]
            else:
                stored.corrupt_units.add(unit)
        for unit, part, _, payload in sorted(chunks):
            if unit not in stored.corrupt_units:
                parts = stored.snapshot.setdefault(unit, {})
                parts[part] = parts.get(part, b"") + payload
        self._digest = sum(self._checksums.values())
        if opened := _unseal(self._key, records.get(self._key, b"")):
            progress = msgspec.json.decode(opened[0], type=_Progress)
            stored.cursors = progress.cursors
            stored.incomplete = progress.digest != self._digest and not stored.corrupt_units
        else:
            stored.incomplete = bool(records)
        return stored

    def write(self, changed: Snapshot, cursors: list[Cursor]) -> list[Record]:
        """The records that bring the topic up to date. They must be committed together."""
        records: list[Record] = []
        for unit, parts in changed.items():
            for part, content in parts.items():
                records += self._write_part(unit, part, content)
        progress = msgspec.json.encode(_Progress(cursors, self._digest))
        return [*records, (self._key, _seal(self._key, progress)[0])]

    def _write_part(self, unit: str, part: str, content: bytes) -> Iterable[Record]:
        for index in count():
            key = msgspec.json.encode((*self._name, unit, part, index))
            start = index * self._chunk_bytes
            before = self._checksums.pop(key, None)
            self._digest -= before or 0
            if start < len(content) or not index:
                value, checksum = _seal(key, content[start : start + self._chunk_bytes])
                self._checksums[key] = checksum
                self._digest += checksum
                yield key, value
            elif before is None:
                return
            else:
                yield key, None
