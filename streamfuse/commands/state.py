"""List, export, import or reset what the daemon has learnt.

`list` and `export` are safe beside running daemons. `import` and `reset` refuse until all stop.
"""

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from streamfuse.errors import StreamfuseError
from streamfuse.outputs import check_output, staged, writing

if TYPE_CHECKING:
    from streamfuse.config.instrument import Instrument
    from streamfuse.engine.engine import Snapshot
    from streamfuse.kafka.client.cluster import Cluster
    from streamfuse.kafka.state.reading import InstrumentState

_ACTIONS = {
    "list": "show each unit, its shard and the size of its state",
    "export": "write the state to FILE",
    "import": "take the state in FILE, which `state export` or `replay --state` wrote",
    "reset": "discard an instrument's state, so that it learns afresh",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", required=True, metavar="ACTION")
    for name, summary in _ACTIONS.items():
        action = actions.add_parser(name, help=summary, description=summary)
        action.add_argument("config", type=Path, metavar="CONFIG")
        if name in ("export", "import"):
            action.add_argument("file", type=Path, metavar="FILE")
        action.add_argument(
            "--instrument", required=name == "reset", metavar="NAME", help="only this instrument"
        )
        action.add_argument("--unit", action="append", help="only this unit; may be repeated")
        if name in ("import", "reset"):
            action.add_argument(
                "--offsets",
                choices=("keep", "earliest", "latest"),
                default="keep",
                help="where all the instrument's units go on reading (default: where they were)",
            )
        if name == "import":
            action.add_argument("--replace", action="store_true", help="overwrite other state")


def execute(arguments: argparse.Namespace) -> int:
    from streamfuse.config.load import load_config

    config = load_config(arguments.config)
    instruments = {each.name: each for each in config.instruments}
    if (name := arguments.instrument) is not None:
        if name not in instruments:
            known = ", ".join(instruments)
            raise StreamfuseError(f"{arguments.config} has no instrument {name!r}, only {known}")
        instruments = {name: instruments[name]}
    if arguments.action == "export":
        from streamfuse.state.archive import check_replaceable

        check_output(arguments.file, "FILE", [arguments.config])
        check_replaceable(arguments.file, "FILE")

    from streamfuse.kafka.client.cluster import Cluster

    act = {"list": _list, "export": _export, "import": _import, "reset": _reset}[arguments.action]
    with Cluster(config) as cluster:
        return act(cluster, instruments, arguments)


def _list(
    cluster: "Cluster", instruments: dict[str, "Instrument"], arguments: argparse.Namespace
) -> int:
    from streamfuse.readings import SHARED

    states = _read_states(cluster, instruments)
    rows = [("INSTRUMENT", "UNIT", "SHARD", "BYTES")]
    for name, units in _select({n: h.snapshot for n, h in states.items()}, arguments).items():
        for unit, parts in sorted(units.items()):
            shown = (unit if unit.isprintable() else repr(unit)) or "-"
            size = sum(map(len, parts.values()))
            where = (
                ("(shared)", "all") if unit == SHARED else (shown, str(states[name].shards[unit]))
            )
            rows.append((name, *where, str(size)))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(map(str.ljust, row, widths)).rstrip())
    return _print_corruption(states)


def _export(
    cluster: "Cluster", instruments: dict[str, "Instrument"], arguments: argparse.Namespace
) -> int:
    from streamfuse.state.archive import write_archive

    states = _read_states(cluster, instruments)
    damaged = _print_corruption(states)
    snapshots = _select({name: held.snapshot for name, held in states.items()}, arguments)
    if not snapshots:
        raise StreamfuseError(f"{cluster.config.topic('state')} holds no such state to export")
    with staged(arguments.file.parent) as folder, writing(arguments.file):
        write_archive(folder / arguments.file.name, snapshots)
    print(f"Exported {_count(_units_in(snapshots))} to {arguments.file}")
    return damaged


def _import(
    cluster: "Cluster", instruments: dict[str, "Instrument"], arguments: argparse.Namespace
) -> int:
    from streamfuse.kafka.tools.editor import editing
    from streamfuse.state.archive import read_archive

    snapshots = read_archive(arguments.file)
    if arguments.instrument is not None:
        snapshots = {name: units for name, units in snapshots.items() if name in instruments}
    snapshots = _select(snapshots, arguments)
    if not snapshots:
        raise StreamfuseError(f"{arguments.file} holds no such state to import")
    if unknown := sorted(snapshots.keys() - instruments.keys()):
        raise StreamfuseError(
            f"{arguments.file} holds the instrument {unknown[0]!r}, which {arguments.config} "
            "lacks: add it, or choose another with --instrument"
        )
    with editing(cluster) as editor:
        for name, units in snapshots.items():
            editor.put(instruments[name], units, arguments.offsets, replace=arguments.replace)
    print(f"Imported {_count(_units_in(snapshots))} from {arguments.file}")
    return 0


def _reset(
    cluster: "Cluster", instruments: dict[str, "Instrument"], arguments: argparse.Namespace
) -> int:
    from streamfuse.kafka.tools.editor import editing

    with editing(cluster) as editor:
        count = editor.remove(instruments[arguments.instrument], arguments.unit, arguments.offsets)
    print(f"Discarded the state of {_count(count)} of {arguments.instrument}")
    return 0


def _read_states(
    cluster: "Cluster", instruments: dict[str, "Instrument"]
) -> dict[str, "InstrumentState"]:
    from streamfuse.kafka.state.layout import Layout
    from streamfuse.kafka.state.reading import read_instrument_state

    layout = Layout(cluster)
    if cluster.partition_counts([cluster.config.topic("layout")]):
        layout.refresh()
    return {
        name: read_instrument_state(cluster, name, layout.plans.get(name)) for name in instruments
    }


def _select(
    snapshots: dict[str, "Snapshot"], arguments: argparse.Namespace
) -> dict[str, "Snapshot"]:
    """The shared references' state goes with any of an instrument's units."""
    from streamfuse.readings import SHARED

    if wanted := set(arguments.unit or ()):
        if absent := wanted.difference(*snapshots.values()):
            raise StreamfuseError(f"there is no state of the unit {min(absent)!r}")
        snapshots = {
            name: {unit: units[unit] for unit in {*wanted, SHARED} & units.keys()}
            for name, units in snapshots.items()
            if wanted & units.keys()
        }
    return {name: units for name, units in snapshots.items() if units}


def _print_corruption(states: dict[str, "InstrumentState"]) -> int:
    from streamfuse.kafka.state.reading import describe_corruption

    problems = [
        problem for name, held in states.items() if (problem := describe_corruption(name, held))
    ]
    for problem in problems:
        print(f"streamfuse: {problem}", file=sys.stderr)
    return int(bool(problems))


def _units_in(snapshots: dict[str, "Snapshot"]) -> int:
    from streamfuse.readings import SHARED

    return sum(len(units.keys() - {SHARED}) for units in snapshots.values())


def _count(units: int) -> str:
    return f"{units:,} unit{'s' * (units != 1)}"
