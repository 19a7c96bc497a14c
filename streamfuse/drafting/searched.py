"""The configuration in a search: the columns that it may try, and the file of what it found."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

from streamfuse.config.instrument import Instrument
from streamfuse.config.load import parse_yaml
from streamfuse.config.service import Config
from streamfuse.drafting.columns import numeric_columns
from streamfuse.drafting.files import preview_file
from streamfuse.drafting.names import is_of_monitor
from streamfuse.drafting.preview import Told
from streamfuse.errors import StreamfuseError
from streamfuse.validation.search import WORTH, Found, with_spare_columns


def columns_of(paths: Sequence[Path]) -> list[str]:
    """The names of the files' columns of numbers."""
    columns: list[str] = []
    for path in paths:
        with suppress(StreamfuseError):  # reading it for good names the fault
            columns += numeric_columns(preview_file(str(path), Told()))
    return columns


def with_columns_to_try(instrument: Instrument, columns: Sequence[str]) -> Instrument:
    """Not those that are named like its reference, since they would leave with the monitor."""
    names: dict[bool, list[str]] = {True: [], False: []}
    for sensor in instrument.sensors:
        column = sensor.inheriting(instrument).fields.value
        names[sensor.role == "reference"] += [sensor.name, str(column)]
    own = [each for each in columns if not is_of_monitor(each, names[True], names[False])]
    return with_spare_columns(instrument, own)


def searched_config(path: Path, config: Config, searches: Mapping[str, Found]) -> str:
    """The file at `path`, with each instrument's best settings in place of the given ones."""
    tree: Any = parse_yaml(path)
    lines = [f"# {path.name}, with the settings that `streamfuse validate --search` found."]
    for at, instrument in enumerate(config.instruments):
        own = tree["instruments"][at] = dict(tree["instruments"][at])  # it may be an alias
        if instrument.prior:
            own["prior"] = str((path.parent / Path(instrument.prior).expanduser()).resolve())
        if instrument.name not in searches:
            continue
        given, best, errors = searches[instrument.name]
        lines += [
            "#",
            f"# The live errors of {instrument.name!r} on the checks that were searched.",
            f"# A setting is kept only if it lowers the error by {WORTH:.0%}, and a covariate by "
            f"{WORTH / 2:.0%}.",
        ]
        for choice in sorted(errors, key=errors.__getitem__):
            chosen = " (chosen)" * (choice == best)
            lines.append(f"#   {errors[choice]:<9.3g} {choice.changes(given)}{chosen}")
        own |= searches[instrument.name].written(own, instrument)
    comments = "\n".join(" ".join(line.splitlines()) for line in lines)
    return f"{comments}\n{yaml.safe_dump(tree, sort_keys=False, allow_unicode=True)}"
