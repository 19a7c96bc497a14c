"""The command line. Parsing imports nothing heavy, so help and mistakes answer at once."""

import argparse
import atexit
import gc
import sys
from collections.abc import Sequence
from importlib.metadata import version

from streamfuse.commands import (
    check,
    demo,
    feed,
    init,
    replay,
    run,
    schema,
    service,
    simulate,
    state,
)
from streamfuse.errors import ConfigError, StreamfuseError
from streamfuse.threads import limit_threads

_COMMANDS = (init, run, demo, replay, feed, service, simulate, check, state, schema)
# Imports make lasting objects, and messages form no cycles, so collecting often is waste.
_ALLOCATIONS_PER_COLLECTION = 100_000


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="streamfuse",
        description="Correct wearing sensors against their backups, and fuse them, live.",
    )
    parser.add_argument("--version", action="version", version=version("streamfuse"))
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in _COMMANDS:
        summary = (module.__doc__ or "").partition("\n")[0]
        name = module.__name__.rpartition(".")[2]
        command = commands.add_parser(name, help=summary, description=module.__doc__)
        module.add_arguments(command)
        command.set_defaults(execute=module.execute)
    return parser


def main(argv: Sequence[str] | None = None) -> None:
    """Run one command, and exit with its status."""
    arguments = _parser().parse_args(argv)
    if argv is None:  # the process is ours
        gc.set_threshold(_ALLOCATIONS_PER_COLLECTION)
        atexit.register(gc.freeze)  # spares the last collections, which walk all of torch
    limit_threads(1)  # before BLAS loads; a command raises it to the configured count
    try:
        sys.exit(arguments.execute(arguments))
    except (StreamfuseError, OSError) as error:
        print(f"streamfuse: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, ConfigError) else 1)
    except KeyboardInterrupt:
        sys.exit(130)
