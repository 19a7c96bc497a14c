"""The work of `streamfuse validate`: a record in, and scores, a report and a verdict out."""

import csv
import logging
import math
import textwrap
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from streamfuse.arrays import copied
from streamfuse.commands.logbook import read_log
from streamfuse.commands.workers import all_cores
from streamfuse.config.instrument import Instrument
from streamfuse.config.load import load_config
from streamfuse.config.service import Config
from streamfuse.drafting.searched import columns_of, searched_config, with_columns_to_try
from streamfuse.errors import ConfigError, StreamfuseError
from streamfuse.files import Record
from streamfuse.files.sorted_record import SortedRecord
from streamfuse.outputs import check_output, staged, writing
from streamfuse.readings import Readings
from streamfuse.results import Rejection
from streamfuse.validation import report
from streamfuse.validation.checks import Unit, units_of
from streamfuse.validation.outcome import validated
from streamfuse.validation.scores import Compared, Score, checkable, scores

_SCORES, _REPORT, _CONFIG = "scores.csv", "report.html", "config.yaml"


def validate(
    path: Path, files: Sequence[str] | None, service: Path | None, out: Path, *, search: bool
) -> None:
    """The record is in the topics, if not in `files`."""
    logging.basicConfig(format="streamfuse: %(message)s")
    config, rejected = load_config(path), list[Rejection]()
    record, instruments = _record(config, files, rejected, search=search)
    if out.exists() and not out.is_dir():
        raise ConfigError(f"--out names a folder, but {out} is a file")
    out.mkdir(parents=True, exist_ok=True)
    inputs = [path, *filter(None, [service]), *getattr(record, "paths", ())]
    for name in (_SCORES, _REPORT, *[_CONFIG] * search):
        check_output(out / name, "--out", inputs)
    fleets = _read(record, instruments, service, rejected)

    with all_cores() as runner:
        outcomes = {
            each.name: validated(fleets[each.name], each, runner, search=search)
            for each in config.instruments
            if each.name in fleets
        }
    sections = [(each.compared, each.sentences) for each in outcomes.values()]
    searches = {name: each.found for name, each in outcomes.items() if each.found}
    table = [score for compared, _ in sections for score in scores(compared)]
    with staged(out) as folder, writing(out):
        with (folder / _SCORES).open("w", newline="", encoding="utf-8") as file:
            rows = (["" if each != each else each for each in score] for score in table)
            csv.writer(file, lineterminator="\n").writerows([Score._fields, *rows])
        (folder / _REPORT).write_text(report.page(sections), encoding="utf-8")
        if search:
            (folder / _CONFIG).write_text(searched_config(path, config, searches), encoding="utf-8")
    for section in sections:
        _show(*section)
    if reasons := Counter(each.reason for each in rejected):
        print("Rejected:", ", ".join(f"{reason} ({n:,})" for reason, n in reasons.most_common()))
    print(f"See {out / _REPORT}" + f", and use {out / _CONFIG}" * search)


def _record(
    config: Config, files: Sequence[str] | None, rejected: list[Rejection], *, search: bool
) -> tuple[SortedRecord, Sequence[Instrument]]:
    """With the instruments as it is read for: in a search, with every spare column."""
    instruments = config.instruments
    if files is None:
        from streamfuse.kafka.tools.record import TopicRecord  # files need no Kafka client

        return TopicRecord(config, rejected.append), instruments
    if search:
        columns = columns_of(Record(instruments, files).paths)
        instruments = [with_columns_to_try(each, columns) for each in instruments]
    return Record(instruments, files, True, rejected.append), instruments


def _read(
    record: SortedRecord,
    instruments: Sequence[Instrument],
    service: Path | None,
    rejected: list[Rejection],
) -> dict[str, list[Unit]]:
    """By instrument, the units with checks. Raises StreamfuseError if no instrument has any."""
    notes = read_log(instruments, service, rejected.append) if service else {}
    fleets, problems = {}, []
    with record:
        for each in filter(record.count, instruments):
            rows = copied(*(part.rows for part in record.readings(each)))
            log = notes.get(each.name, []) + record.notes[each.name]
            units = list(units_of(each, Readings(rows, record.units(each)), log))
            try:
                fleets[each.name] = kept = checkable(units, each.name)
            except StreamfuseError as error:
                problems.append(str(error))
                continue
            if len(kept) < len(units):
                problems.append(
                    f"{len(units) - len(kept)} units of {each.name} have too few checks"
                )
    if not fleets:
        raise StreamfuseError(
            "; ".join(problems) or "there is nothing to hide: no reading was found"
        )
    for problem in problems:
        logging.getLogger(__name__).warning("left out: %s", problem)
    return fleets


def _show(compared: Sequence[Compared], sentences: Sequence[str]) -> None:
    print(f"{compared[0].unit.instrument.name}: {sentences[0]}")
    for each in sentences[1:]:
        print(textwrap.fill(each, 100, initial_indent="  ", subsequent_indent="  "))
    print(f"\n  {'method':14}{'mode':10}{'RMS error':>10}{'bias':>11}{'covered':>9}")
    for score in (each for each in scores(compared) if not each.unit):
        covered = "" if math.isnan(score.coverage) else f"{score.coverage:.0%}"
        line = (
            f"  {score.method:14}{score.mode:10}{score.rmse:10.3g}{score.bias:+11.2g}{covered:>9}"
        )
        print(line.rstrip())
    print()
