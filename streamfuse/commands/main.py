"""The command line. Parsing imports nothing heavy, so help and mistakes answer at once."""

import argparse
import atexit
import gc
import io
import os
import signal
import sys
from collections.abc import Sequence
from contextlib import suppress
from importlib.metadata import version

from streamfuse.allocation import reuse_memory
from streamfuse.commands import (
    check,
    demo,
    feed,
    init,
    prior,
    replay,
    run,
    schema,
    service,
    simulate,
    state,
    validate,
)
from streamfuse.errors import ConfigError, StreamfuseError
from streamfuse.outputs import NO_ROOM
from streamfuse.threads import limit_threads

_COMMANDS = (
    init,
    run,
    demo,
    replay,
    validate,
    feed,
    service,
    simulate,
    check,
    state,
    prior,
    schema,
)
# Imports make lasting objects, and messages form no cycles, so collecting often is waste.
ALLOCATIONS_PER_COLLECTION = 100_000
_SIGNALLED = 128  # shells add a signal's number to this, for the status of a process that it ended
_SIGPIPE = 13


class _Terminated(KeyboardInterrupt):
    """Cleans up as Ctrl-C does. Its argument is the signal's number."""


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
    if isinstance(sys.stdout, io.TextIOWrapper):  # names may hold what the locale cannot show
        sys.stdout.reconfigure(errors="backslashreplace")
    if argv is None:  # the process is ours
        gc.set_threshold(ALLOCATIONS_PER_COLLECTION)
        reuse_memory()
        atexit.register(gc.freeze)  # spares the last collections, which walk all of torch
        atexit.register(_drop_unwritable_output)
        for number in signal.Signals:
            if number.name in ("SIGTERM", "SIGHUP") and signal.getsignal(number) == signal.SIG_DFL:
                signal.signal(number, _terminate)
    arguments = _parser().parse_args(argv)
    limit_threads(1)  # before BLAS loads; a command raises it to the configured count
    try:
        status = arguments.execute(arguments)
        print(end="", flush=True)
    except BrokenPipeError:  # the reader has seen enough, as `head` does
        status = _SIGNALLED + _SIGPIPE
    except (StreamfuseError, OSError) as error:
        status = 2 if isinstance(error, ConfigError) else 1
        with suppress(OSError):
            print(f"streamfuse: {_describe(error)}", file=sys.stderr)
    except KeyboardInterrupt as stop:
        status = _SIGNALLED + (stop.args[0] if isinstance(stop, _Terminated) else signal.SIGINT)
    sys.exit(status)


def _terminate(number: int, _: object) -> None:
    # `timeout` sends its signal twice, and the second must not cut the cleaning up short.
    if not isinstance(sys.exception(), KeyboardInterrupt):
        raise _Terminated(number)


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.errno in NO_ROOM:
        # Every file that a command writes adds its own name.
        return f"could not write {error.filename or 'the standard output'}: {error.strerror}"
    return str(error)


def _drop_unwritable_output() -> None:
    """Python would try to write it once more as it exits, and print that error too."""
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
