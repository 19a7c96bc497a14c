"""The work of `streamfuse replay`: a record in, through the engine, to files and a report."""

import logging
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from itertools import count
from pathlib import Path
from typing import Literal

from tqdm import tqdm

from streamfuse.commands.summary import Summary
from streamfuse.commands.tally import Tally
from streamfuse.config.instrument import Instrument
from streamfuse.config.service import Config
from streamfuse.engine.engine import Snapshot
from streamfuse.engine.replay import replay
from streamfuse.errors import ConfigError, StreamfuseError
from streamfuse.files import Record, ResultWriter
from streamfuse.files.sorted_record import SortedRecord
from streamfuse.files.writer import UNITS, holds_result
from streamfuse.monitoring.isolation import Isolation
from streamfuse.monitoring.logs import LimitedLog
from streamfuse.outputs import check_output, staged, writing
from streamfuse.page.report import Report
from streamfuse.readings import Note, Readings
from streamfuse.results import Rejection, Results
from streamfuse.state.archive import check_replaceable, write_archive

_REPORT = "report.html"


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
        self, config: Path, files: Sequence[str] | None, state: Path | None, service: Path | None
    ) -> int:
        """Write the results, and print what became of the input: the topics, if not `files`."""
        logging.basicConfig(format="streamfuse: %(message)s")
        record = self._record(files)
        inputs = [config, service, *(record.paths if isinstance(record, Record) else ())]
        stale = self._stale()
        self._check_outputs(state, list(filter(None, inputs)), stale)
        # The earlier results, report and state stay until all of the new ones are whole.
        with ExitStack() as stack:
            folder = stack.enter_context(staged(self._out))
            state = state and stack.enter_context(staged(state.parent)) / state.name
            with writing(), ResultWriter(folder, self._instruments, self._format) as self._writer:
                snapshots = self._replay(record, service, keep=bool(state))
            has_report = self._write_report(folder / _REPORT)
            if not (failure := self._tally.failure()) and state:
                with writing(state):
                    write_archive(state, snapshots)
        for name in stale + [_REPORT] * (not has_report):  # they would describe other results
            (self._out / name).unlink(missing_ok=True)
        self._summarise(record, self._out / _REPORT if has_report else self._out)
        if failure:
            raise StreamfuseError(f"{failure}: see the events in {self._out}")
        return 0

    def _stale(self) -> list[str]:
        """An earlier run's revisions, if this one writes none. Another file of that name stays."""
        name, writes = f"revised.{self._format}", "revised" in self._config.result_kinds
        return [name] if not writes and holds_result(self._out / name, "revised") else []

    def _check_outputs(self, state: Path | None, inputs: Sequence[Path], stale: list[str]) -> None:
        if self._out.exists() and not self._out.is_dir():
            raise ConfigError(f"--out names a folder, but {self._out} is a file")
        self._out.mkdir(parents=True, exist_ok=True)  # the state may go there too
        results = [f"{kind}.{self._format}" for kind in self._config.result_kinds]
        for name in (_REPORT, UNITS, *results, *stale):
            check_output(self._out / name, "--out", inputs)
            if state and state.resolve() == (self._out / name).resolve():
                raise ConfigError(f"{state} is one of the results: choose another --state")
        if state:
            check_output(state, "--state", inputs)
            check_replaceable(state, "--state")

    def _replay(
        self, record: SortedRecord, service: Path | None, *, keep: bool
    ) -> dict[str, Snapshot]:
        """With `keep`, returns each instrument's state at the record's end."""
        bad: list[Rejection] = []
        notes = {}
        if service:
            from streamfuse.commands.logbook import read_log  # which loads what `init` needs

            notes = read_log(self._instruments, service, bad.append)
        snapshots: dict[str, Snapshot] = {}
        with record:
            self._take(Results(rejected=bad))
            for instrument in filter(record.count, self._instruments):
                log = notes.get(instrument.name, []) + record.notes[instrument.name]
                for results in replay(
                    instrument,
                    partial(_with_progress, record, instrument, count(1)),
                    notes=self._of_known_units(log, record, instrument),
                    hindsight=self._hindsight,
                    describe=record.describe,
                    keep=partial(snapshots.__setitem__, instrument.name) if keep else None,
                ):
                    self._take(results)
        return snapshots

    def _record(self, files: Sequence[str] | None) -> SortedRecord:
        if files is not None:
            return Record(self._instruments, files, True, self._reject)
        from streamfuse.kafka.tools.record import TopicRecord  # files need no Kafka client

        return TopicRecord(self._config, self._reject)

    def _write_report(self, path: Path) -> bool:
        """False after an internal error, which costs only the report. A disk's error is raised."""
        try:
            with writing(path):
                self._report.write(path)
        except OSError:
            raise
        except Exception:
            path.unlink(missing_ok=True)
            with self._isolation:
                raise
        return path.exists()

    def _of_known_units(
        self, notes: Sequence[Note], record: SortedRecord, instrument: Instrument
    ) -> list[Note]:
        units = {"", *record.units(instrument)}  # a shared reference's notes name none
        for _, _, _, unit, (origin, original), *_ in notes:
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
        if tally["siteless"]:
            print(
                f"{tally['siteless']:,} readings had no site, so none of them was in a comparison "
                "with a shared reference: see `fields.site`."
            )
        events = ", ".join(f"{kind} ({n:,})" for kind, n in self._tally.events.most_common())
        flags = ", ".join(f"{flag} ({n:,})" for flag, n in self._summary.flags.most_common())
        print(f"Flagged readings: {flags or 'none'}. Events: {events or 'none'}.")
        if tally["checks"]:
            print(f"Compared {tally['checks']:,} checks with what was expected of them.")
        summary = ""
        with self._isolation:
            summary = self._summary.text(hindsight=self._hindsight)
        print(summary)
        if faults := self._isolation.faults:
            print(f"Internal errors ({faults:,}) spoilt the report, but none of the results.")
        revisions = f" and {tally['revisions']:,} revisions" if tally["revisions"] else ""
        print(f"Wrote {tally['estimates']:,} estimates{revisions}: see {written}")


def _with_progress(
    record: SortedRecord, instrument: Instrument, passes: Iterator[int]
) -> Iterator[Readings]:
    title, total = f"{instrument.name}, pass {next(passes)}", record.count(instrument)
    with tqdm(desc=title, total=total, unit_scale=True, leave=False, disable=None) as bar:
        for readings in record.readings(instrument):
            yield readings
            bar.update(len(readings))
