"""The file that `state export` and `replay --state` write, and `state import` reads."""

import struct
import zlib
from collections.abc import Mapping
from pathlib import Path

import msgspec

from streamfuse.engine.engine import Snapshot
from streamfuse.errors import StateError

_MAGIC = b"streamfuse state"
_FORMAT = 1
_HEADER = struct.Struct(f">{len(_MAGIC)}sBI")  # magic, format, CRC-32 of the MessagePack after it


def write_archive(path: Path, snapshots: Mapping[str, Snapshot]) -> None:
    """Write each instrument's snapshot. An earlier file is replaced only by a whole one."""
    body = msgspec.msgpack.encode(dict(snapshots))
    partial = path.with_name(f"{path.name}.partial")
    with partial.open("wb") as file:
        file.write(_HEADER.pack(_MAGIC, _FORMAT, zlib.crc32(body)))
        file.write(body)
    partial.replace(path)


def read_archive(path: Path) -> dict[str, Snapshot]:
    """Each instrument's snapshot. Raises StateError."""
    content = memoryview(path.read_bytes())
    if len(content) < _HEADER.size or content[: len(_MAGIC)] != _MAGIC:
        raise StateError(
            f"{path} is not a state file: make one with `streamfuse state export` or "
            "`streamfuse replay --state`"
        )
    _, version, checksum = _HEADER.unpack_from(content)
    if version > _FORMAT:
        raise StateError(f"{path} has the newer format {version}: upgrade streamfuse")
    body = content[_HEADER.size :]
    try:
        if zlib.crc32(body) == checksum:
            return msgspec.msgpack.decode(body, type=dict[str, Snapshot])
    except msgspec.DecodeError:
        pass
    raise StateError(f"{path} is corrupt or cut short: copy it or make it again")
