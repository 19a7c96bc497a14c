"""The work of `streamfuse replay`: files in, through the engine, to files and a report."""

import logging
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Literal

from tqdm import tqdm

from streamfuse.config.instrument import Instrument
from streamfuse.config.service import Config
from streamfuse.engine.engine import Snapshot
from streamfuse.engine.replay import replay
from streamfuse.errors import StreamfuseError
from streamfuse.files import Record, ResultWriter, read_notes
from streamfuse.monitoring.logs import LimitedLog
from streamfuse.page.report import Report
from streamfuse.readings import Note, Readings
from streamfuse.results import Rejection, Results
from streamfuse.state.archive import write_archive


class Replay:
    """One run, with its tally."""

    def __init__(
        self, config: Config, out: Path, format: Literal["csv", "parquet"], *, hindsight: bool
    ) -> None:
        self._instruments, self._out, self._hindsight = config.instruments, out, hindsight
        self._format: Literal["csv", "parquet"] = format
        self._report = Report(config.instruments, hindsight)
        self._log = LimitedLog(logging.getLogger(__name__), time.monotonic)
        self._tally: Counter[str] = Counter()
        self._events: Counter[str] = Counter()

    def run(self, files: Sequence[str], state: Path | None, service: Path | None = None) -> int:
        """Write the results, and print what became of the input."""
        logging.basicConfig(format="streamfuse: %(message)s")
        record = Record(self._instruments, files, True, self._reject)
        bad: list[Rejection] = []
        notes = read_notes(self._instruments, service, bad.append) if service else {}
        snapshots: dict[str, Snapshot] = {}
        with self._staged() as self._writer, record:
            self._take(Results(rejected=bad))
            for instrument in filter(record.count, self._instruments):
                for results in replay(
                    instrument,
                    partial(_with_progress, record, instrument, count(1)),
                    notes=self._of_known_units(notes.get(instrument.name, []), record, instrument),
                    hindsight=self._hindsight,
                    describe=record.describe,
                    keep=partial(snapshots.__setitem__, instrument.name) if state else None,
                ):
                    self._take(results)
        self._report.write(self._out / "report.html")
        self._summarise(record)
        if failed := self._events["unit_failed"]:
            raise StreamfuseError(f"{failed} of the units failed: see the events in {self._out}")
        if state:
            write_archive(state, snapshots)
        return 0

    @contextmanager
    def _staged(self) -> Iterator[ResultWriter]:
        """Earlier results are replaced only by whole ones."""
        self._out.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(prefix=".partial-", dir=self._out) as staging:
            with ResultWriter(Path(staging), self._instruments, self._format) as writer:
                yield writer
            for path in Path(staging).iterdir():
                path.replace(self._out / path.name)

    def _of_known_units(
        self, notes: Sequence[Note], record: Record, instrument: Instrument
    ) -> list[Note]:
        units = set(record.units(instrument))
        for *_, unit, (origin, original) in notes:
            if unit not in units:
                message = f"the files hold no reading of the unit {unit!r}"
                self._reject(Rejection(instrument.name, unit, origin, "bad_key", message, original))
        known = [note for note in notes if note.unit in units]
        self._tally["notes"] += len(known)
        return known

    def _reject(self, rejection: Rejection) -> None:
        self._take(Results(rejected=[rejection]))

    def _take(self, results: Results) -> None:
        self._writer.write(results)
        self._report.observe(results)
        for each in results.rejected:
            self._log.warn(each.reason, f"rejected {each.origin} ({each.reason}): {each.message}")
        self._tally["rejected"] += len(results.rejected)
        self._tally["repeats"] += results.skipped.total()
        self._tally["outliers"] += sum(int(rows.outlier.sum()) for rows in results.corrected)
        self._tally["estimates"] += sum(len(rows.time) for rows in results.fused)
        self._events.update(event.kind for event in results.events)

    def _summarise(self, record: Record) -> None:
        tally = self._tally
        notes = f" and {tally['notes']:,} notes" if tally["notes"] else ""
        print(
            f"Read {record.read:,} readings{notes}. Skipped {record.missing:,} missing values, "
            f"{tally['repeats']:,} repeats and {record.skipped:,} other lines. "
            f"Rejected {tally['rejected']:,}."
        )
        events = ", ".join(f"{kind} ({count:,})" for kind, count in self._events.most_common())
        print(f"Flagged {tally['outliers']:,} outliers. Events: {events or 'none'}.")
        print(f"Wrote {tally['estimates']:,} estimates: see {self._out / 'report.html'}")


def _with_progress(
    record: Record, instrument: Instrument, passes: Iterator[int]
) -> Iterator[Readings]:
    title, total = f"{instrument.name}, pass {next(passes)}", record.count(instrument)
    with tqdm(desc=title, total=total, unit_scale=True, leave=False, disable=None) as bar:
        for readings in record.readings(instrument):
            yield readings
            bar.update(len(readings))
