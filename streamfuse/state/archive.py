"""The file that `state export` and `replay --state` write, and `state import` reads."""

from collections.abc import Mapping
from pathlib import Path

import msgspec

from streamfuse.errors import ConfigError, StateError
from streamfuse.state.framing import Corrupt, Foreign, Frame, TooNew

_MAGIC = b"streamfuse state"
_FRAME = Frame(_MAGIC, 1)  # around MessagePack; each part in it has its own format

Snapshot = dict[str, dict[str, bytes]]  # unit -> part -> bytes


def check_replaceable(path: Path, flag: str) -> None:
    """Raises ConfigError if this is some other file, as when a state's name has been left out."""
    if path.exists():
        with path.open("rb") as file:
            if not _MAGIC.startswith(file.read(len(_MAGIC))):
                raise ConfigError(
                    f"{path} is not a state file, and would be overwritten: choose another {flag}"
                )


def write_archive(path: Path, snapshots: Mapping[str, Snapshot]) -> None:
    """Write each instrument's snapshot. An earlier file is replaced only by a whole one."""
    partial = path.with_name(f"{path.name}.partial")
    partial.write_bytes(_FRAME.seal(msgspec.msgpack.encode(dict(snapshots)))[0])
    partial.replace(path)


def read_archive(path: Path) -> dict[str, Snapshot]:
    """Each instrument's snapshot. Raises StateError."""
    try:
        payload = _FRAME.open(path.read_bytes()).payload
        return msgspec.msgpack.decode(payload, type=dict[str, Snapshot])
    except Foreign:
        raise StateError(
            f"{path} is not a state file: make one with `streamfuse state export` or "
            "`streamfuse replay --state`"
        ) from None
    except TooNew as new:
        raise StateError(f"{path} has the newer format {new.version}: upgrade streamfuse") from None
    except (Corrupt, msgspec.DecodeError):
        raise StateError(f"{path} is corrupt or cut short: copy it or make it again") from None
