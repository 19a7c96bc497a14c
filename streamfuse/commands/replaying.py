"""The work of `streamfuse replay`: a record in, through the engine, to files and a report."""

import logging
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Literal

from tqdm import tqdm

from streamfuse.commands.summary import Summary
from streamfuse.commands.tally import Tally
from streamfuse.config.instrument import Instrument
from streamfuse.config.service import Config
from streamfuse.engine.engine import Snapshot
from streamfuse.engine.replay import replay
from streamfuse.errors import StreamfuseError
from streamfuse.files import Record, ResultWriter, read_notes
from streamfuse.files.sorted_record import SortedRecord
from streamfuse.monitoring.isolation import Isolation
from streamfuse.monitoring.logs import LimitedLog
from streamfuse.page.report import Report
from streamfuse.readings import Note, Readings
from streamfuse.results import Rejection, Results
from streamfuse.state.archive import write_archive


class Replay:
    """One run."""

    def __init__(
        self, config: Config, out: Path, format: Literal["csv", "parquet"], *, hindsight: bool
    ) -> None:
        self._config = config
        self._instruments, self._out, self._hindsight = config.instruments, out, hindsight
        self._format: Literal["csv", "parquet"] = format
        self._isolation = Isolation("the report met an internal error", time.monotonic)
        self._report = Report(config.instruments, hindsight, self._isolation)
        self._log = LimitedLog(logging.getLogger(__name__), time.monotonic)
        self._tally, self._summary = Tally(config.instruments), Summary(config.instruments)

    def run(
        self, files: Sequence[str] | None, state: Path | None, service: Path | None = None
    ) -> int:
        """Write the results, and print what became of the input: the topics, if not `files`."""
        logging.basicConfig(format="streamfuse: %(message)s")
        record = self._record(files)
        bad: list[Rejection] = []
        notes = read_notes(self._instruments, service, bad.append) if service else {}
        snapshots: dict[str, Snapshot] = {}
        with self._staged() as self._writer, record:
            self._take(Results(rejected=bad))
            for instrument in filter(record.count, self._instruments):
                log = notes.get(instrument.name, []) + record.notes[instrument.name]
                for results in replay(
                    instrument,
                    partial(_with_progress, record, instrument, count(1)),
                    notes=self._of_known_units(log, record, instrument),
                    hindsight=self._hindsight,
                    describe=record.describe,
                    keep=partial(snapshots.__setitem__, instrument.name) if state else None,
                ):
                    self._take(results)
        self._summarise(record, self._write_report())
        if failure := self._tally.failure():
            raise StreamfuseError(f"{failure}: see the events in {self._out}")
        if state:
            write_archive(state, snapshots)
        return 0

    def _record(self, files: Sequence[str] | None) -> SortedRecord:
        if files is not None:
            return Record(self._instruments, files, True, self._reject)
        from streamfuse.kafka.tools.record import TopicRecord  # files need no Kafka client

        return TopicRecord(self._config, self._reject)

    @contextmanager
    def _staged(self) -> Iterator[ResultWriter]:
        """Earlier results are replaced only by whole ones."""
        self._out.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(prefix=".partial-", dir=self._out) as staging:
            with ResultWriter(Path(staging), self._instruments, self._format) as writer:
                yield writer
            for path in Path(staging).iterdir():
                path.replace(self._out / path.name)

    def _write_report(self) -> Path:
        """Gives the report, or the folder if there is none: no earlier or partial one stays."""
        path = self._out / "report.html"
        with self._isolation:
            try:
                self._report.write(path)
            except BaseException:
                path.unlink(missing_ok=True)
                raise
        return path if path.is_file() else self._out

    def _of_known_units(
        self, notes: Sequence[Note], record: SortedRecord, instrument: Instrument
    ) -> list[Note]:
        units = set(record.units(instrument))
        for *_, unit, (origin, original) in notes:
            if unit not in units:
                message = f"the {record.medium} hold no reading of the unit {unit!r}"
                self._reject(Rejection(instrument.name, unit, origin, "bad_key", message, original))
        known = [note for note in notes if note.unit in units]
        self._tally.counts["notes"] += len(known)
        return known

    def _reject(self, rejection: Rejection) -> None:
        self._take(Results(rejected=[rejection]))

    def _take(self, results: Results) -> None:
        if not results:
            return
        self._writer.write(results)
        self._tally.add(results)
        with self._isolation:
            self._report.observe(results)
            self._summary.add(results)
        for each in results.rejected:
            self._log.warn(each.reason, f"rejected {each.origin} ({each.reason}): {each.message}")

    def _summarise(self, record: SortedRecord, written: Path) -> None:
        tally = self._tally.counts
        notes = f" and {tally['notes']:,} notes" if tally["notes"] else ""
        print(
            f"Read {record.read:,} readings{notes}. Skipped {record.missing:,} missing values, "
            f"{tally['repeats']:,} repeats and {record.skipped:,} other lines. "
            f"Rejected {tally['rejected']:,}."
        )
        if tally["same_time"]:
            print(
                f"{tally['same_time']:,} readings shared their time with a different value of the "
                "same sensor. Each was used, and added exposure."
            )
        events = ", ".join(f"{kind} ({n:,})" for kind, n in self._tally.events.most_common())
        print(f"Flagged {tally['outliers']:,} outliers. Events: {events or 'none'}.")
        with self._isolation:
            print(self._summary.text(hindsight=self._hindsight))
        if faults := self._isolation.faults:
            print(f"Internal errors ({faults:,}) spoilt the report, but none of the results.")
        place = str(written).encode(errors="backslashreplace").decode()
        print(f"Wrote {tally['estimates']:,} estimates: see {place}")


def _with_progress(
    record: SortedRecord, instrument: Instrument, passes: Iterator[int]
) -> Iterator[Readings]:
    title, total = f"{instrument.name}, pass {next(passes)}", record.count(instrument)
    with tqdm(desc=title, total=total, unit_scale=True, leave=False, disable=None) as bar:
        for readings in record.readings(instrument):
            yield readings
            bar.update(len(readings))
