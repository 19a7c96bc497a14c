"""What the reader of each file format yields."""

from collections.abc import Sequence
from dataclasses import dataclass

from streamfuse.formats.rules import DecodedBatch


@dataclass
class Chunk:
    """Consecutive rows of a file. The positions in `decoded` count from the first of them."""

    decoded: DecodedBatch
    lines: Sequence[int]  # where each row stands in the file
    text: bytes  # the rows as written, one to a line; may be empty
    skipped: int = 0  # rows that are not data
