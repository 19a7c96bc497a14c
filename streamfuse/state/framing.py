"""The frame around all stored bytes: a magic prefix, a format number, a CRC-32, the payload."""

import struct
import zlib
from typing import Literal, NamedTuple


class Foreign(Exception):
    """The bytes do not begin as this frame does."""


class Corrupt(Exception):
    """The payload fails its checksum."""


class TooNew(Exception):
    """A later release wrote this."""

    def __init__(self, version: int) -> None:
        super().__init__(version)
        self.version = version


class Opened(NamedTuple):
    """What a frame held."""

    payload: bytes
    version: int
    checksum: int


class Frame:
    """One kind of stored thing. It writes the format `version`, and opens that and all before."""

    def __init__(self, magic: bytes, version: int, width: Literal["B", "H"] = "B") -> None:
        """`width` is the format number's, as `struct` spells it."""
        self._magic, self.version = magic, version
        self._header = struct.Struct(f">{len(magic)}s{width}I")

    def seal(self, payload: bytes, key: bytes = b"") -> tuple[bytes, int]:
        """The framed payload and its checksum, which covers the `key` that it is stored under."""
        checksum = zlib.crc32(payload, zlib.crc32(key))
        return self._header.pack(self._magic, self.version, checksum) + payload, checksum

    def open(self, data: bytes, key: bytes = b"") -> Opened:
        """Raises Foreign, TooNew or Corrupt."""
        if len(data) < self._header.size or not data.startswith(self._magic):
            raise Foreign
        _, version, checksum = self._header.unpack_from(data)
        if version > self.version:
            raise TooNew(version)
        payload = data[self._header.size :]
        if version < 1 or zlib.crc32(payload, zlib.crc32(key)) != checksum:
            raise Corrupt
        return Opened(payload, version, checksum)
