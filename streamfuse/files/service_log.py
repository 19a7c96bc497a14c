"""Reads a service log from a file."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from streamfuse.config.instrument import Instrument
from streamfuse.errors import StreamfuseError
from streamfuse.files.formats import read_chunks
from streamfuse.formats.notes import NoteRules
from streamfuse.readings import Note, Origin
from streamfuse.results import Rejection


def read_notes(
    instruments: Sequence[Instrument], path: Path, reject: Callable[[Rejection], None]
) -> dict[str, list[Note]]:
    """The notes of each instrument. Raises StreamfuseError if the file is no table of notes."""
    if not path.exists() or path.is_dir():
        raise StreamfuseError(f"{path}: there is no such file")
    rules = NoteRules(instruments)
    notes: dict[str, list[Note]] = {each.name: [] for each in instruments}
    owner = instruments[0].name if len(instruments) == 1 else ""
    try:
        for chunk in read_chunks(path, rules):
            describe = partial(_describe, path, chunk.lines, chunk.text.split(b"\n"))
            for instrument, note in rules.notes(chunk.decoded, describe):
                notes[instrument].append(note)
            for index, reason, message in chunk.decoded.rejected:
                origin, original = describe(index)
                reject(Rejection(owner, "", origin, reason, message, original))
    except StreamfuseError as error:
        raise StreamfuseError(
            f"{path}: {error}. A service log has the columns time, sensor and action, and its "
            "times may always be in ISO 8601"
        ) from None
    return notes


def _describe(path: Path, lines: Sequence[int], rows: Sequence[bytes], index: int) -> Origin:
    return f"{path}:{lines[index]}", b"".join(rows[index : index + 1])
