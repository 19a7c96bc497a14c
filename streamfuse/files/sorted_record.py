"""What records in files and in Kafka share: readings that are sorted on disk, and served."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Self

from streamfuse.config.instrument import Instrument
from streamfuse.files.ordering import Ordering
from streamfuse.files.spool import Originals
from streamfuse.readings import Note, Origin, Readings, Rows
from streamfuse.results import Rejection
from streamfuse.windows.aligner import WHY
from streamfuse.windows.bursts import Timing


class SortedRecord(ABC):
    """Entering reads the whole record. Raises StreamfuseError if it yields nothing usable."""

    medium: str  # "files" or "topics", for messages

    def __init__(
        self, instruments: Sequence[Instrument], reject: Callable[[Rejection], None]
    ) -> None:
        self.read = 0  # readings
        self.missing = 0  # values that are missing, and rows that `where` leaves out
        self.skipped = 0  # lines that are not data: headers, comments and empty rows
        self.notes: dict[str, list[Note]] = defaultdict(list)  # by instrument, if it holds any
        self._instruments, self._reject = instruments, reject
        self._units: dict[str, dict[str, int]] = {each.name: {} for each in instruments}

    def __enter__(self) -> Self:
        self._folder = TemporaryDirectory(prefix="streamfuse-")
        folder = Path(self._folder.name)
        self._orderings = {
            each.name: Ordering(
                folder / str(at),
                len(each.covariates),
                Timing(each.window, each.grace),
                partial(self._reject_wild, each),
            )
            for at, each in enumerate(self._instruments)
        }
        self._originals = Originals(folder / "originals")
        try:
            self._read_all()
        except BaseException:
            self._folder.cleanup()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._folder.cleanup()

    def readings(self, instrument: Instrument) -> Iterator[Readings]:
        """In time order but for late ones, repeats included. Every chunk has the same units."""
        units = self.units(instrument)
        return (Readings(rows, units) for rows in self._orderings[instrument.name].readings())

    def units(self, instrument: Instrument) -> list[str]:
        """Those that the record names."""
        return list(self._units[instrument.name]) if instrument.keyed else [""]

    def count(self, instrument: Instrument) -> int:
        """How many readings `readings` gives."""
        return self._orderings[instrument.name].count

    @abstractmethod
    def describe(self, position: int) -> Origin:
        """Of a reading."""

    @abstractmethod
    def _read_all(self) -> None:
        """Fill the orderings and the originals."""

    def _reject_wild(self, instrument: Instrument, rows: Rows) -> None:
        units, why = self.units(instrument), WHY["wild_time"]
        for unit, position in rows[["unit", "position"]].tolist():
            origin, original = self.describe(position)
            self._reject(
                Rejection(instrument.name, units[unit], origin, "wild_time", why, original)
            )
