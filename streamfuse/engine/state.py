"""A unit's state, and its stored form.

A stored part is `SFUS`, a 16-bit format number, a CRC-32 of the rest, and MessagePack. Arrays
carry their own dtype. The parts change at different rates, so that a commit rewrites little.
Changing any struct that these hold changes the format: raise FORMAT, and migrate the old one.
"""

import struct
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import msgspec
import numpy as np

from streamfuse.calibration.exposure import Dose
from streamfuse.calibration.family import Family, Link
from streamfuse.calibration.scales import Scales
from streamfuse.engine.roster import Roster
from streamfuse.engine.watch import Watch
from streamfuse.errors import StateError
from streamfuse.fusion.arbiter import Arbiter
from streamfuse.fusion.fuser import Fuser
from streamfuse.fusion.learner import Learner
from streamfuse.readings import READING, Rows
from streamfuse.windows.aligner import OpenWindows
from streamfuse.windows.redelivery import Memory
from streamfuse.windows.screen import Past
from streamfuse.windows.summary import SUMMARY

FORMAT = 1
_MAGIC = b"SFUS"
_HEADER = struct.Struct(">4sHI")


def _no_rows() -> Rows:
    return np.empty(0, SUMMARY)


class Recent(msgspec.Struct):
    """Changes whenever a window closes. Lists are by sensor."""

    memories: list[Memory] = []
    pasts: list[Past] = []
    doses: list[Dose] = []
    links: dict[int, dict[int, Link]] = {}  # by main, then partner
    watch: Watch = msgspec.field(default_factory=Watch)
    held: Rows = msgspec.field(default_factory=lambda: np.empty(0, READING))  # behind a suspect
    block: Rows = msgspec.field(default_factory=_no_rows)
    began: int | None = None  # the first reading's time


class Calibration(msgspec.Struct):
    """All that corrects a reading."""

    families: dict[int, Family] = {}  # by main
    scales: Scales = msgspec.field(default_factory=Scales)
    version: int = 0
    time: int = 0  # of this version


class Learnt(msgspec.Struct):
    """Changes whenever a block closes."""

    roster: Roster
    calibration: Calibration = msgspec.field(default_factory=Calibration)
    learner: Learner = msgspec.field(default_factory=Learner)
    arbiter: Arbiter = msgspec.field(default_factory=Arbiter)
    fuser: Fuser = msgspec.field(default_factory=Fuser)
    rows: Rows = msgspec.field(default_factory=_no_rows)  # not yet final, or not yet learnt from
    unlearnt: int = 0  # how many of the last rows
    windows: int = 0  # with readings, in closed blocks


@dataclass
class State:
    """Everything that a unit knows."""

    learnt: Learnt
    recent: Recent = field(default_factory=Recent)
    open: OpenWindows = field(default_factory=OpenWindows)


PARTS: dict[str, type[Any]] = {"learnt": Learnt, "recent": Recent, "open": OpenWindows}


def dump(state: State, parts: Iterable[str]) -> dict[str, bytes]:
    """The stored form of some parts."""
    bodies = {part: _ENCODER.encode(getattr(state, part)) for part in parts}
    return {
        part: _HEADER.pack(_MAGIC, FORMAT, zlib.crc32(body)) + body for part, body in bodies.items()
    }


def load(stored: Mapping[str, bytes]) -> State:
    """The state that `dump` stored. Raises StateError with the cause."""
    parts = {}
    for part, data in stored.items():
        if len(data) < _HEADER.size or not data.startswith(_MAGIC):
            raise StateError(f"is corrupt: its part {part!r} is not streamfuse state")
        _, version, checksum = _HEADER.unpack_from(data)
        if version > FORMAT:
            raise StateError(
                f"has the newer format {version}, and this release reads up to {FORMAT}: "
                "run the release that wrote it, or a later one"
            )
        body = memoryview(data)[_HEADER.size :]
        if zlib.crc32(body) != checksum or version < 1:
            raise StateError(f"is corrupt: its part {part!r} fails its checksum")
        try:
            parts[part] = _DECODERS[part].decode(body)
        except (KeyError, ValueError, TypeError, msgspec.DecodeError) as error:
            raise StateError(f"is corrupt: its part {part!r} is unreadable ({error})") from error
    if missing := PARTS.keys() - parts.keys():
        raise StateError(f"is corrupt: its part {min(missing)!r} is missing")
    return State(**parts)


@cache
def _spell(dtype: "np.dtype[Any]") -> str:
    if dtype.fields is None:
        return dtype.str
    fields = (f"{name}:{kind.str}:{offset}" for name, (kind, offset, *_) in dtype.fields.items())
    return " ".join((str(dtype.itemsize), *fields))


def _encode_array(array: Any) -> object:
    if isinstance(array, np.generic):
        return array.item()
    return _spell(array.dtype), array.shape, array.tobytes()


_DTYPES = {_spell(np.dtype(kind)): kind for kind in ("<f8", "<f4", "<u4", READING, SUMMARY)}


def _decode_array(_: type, stored: Any) -> object:
    spelling, shape, data = stored
    return np.frombuffer(data, _DTYPES[spelling]).reshape(shape).copy()


_ENCODER = msgspec.msgpack.Encoder(enc_hook=_encode_array)
_DECODERS = {
    part: msgspec.msgpack.Decoder(kind, dec_hook=_decode_array) for part, kind in PARTS.items()
}
