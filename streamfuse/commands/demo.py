"""Run the daemon, an embedded broker and a simulated instrument, and show how well it does."""

import argparse

from streamfuse.errors import ConfigError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--for",
        dest="duration",
        default="30s",
        metavar="DURATION",
        help="a second simulates a day (default: %(default)s)",
    )


def execute(arguments: argparse.Namespace) -> int:
    from streamfuse.config.section import parse_duration

    try:
        seconds = parse_duration(arguments.duration) / 1e6
    except ValueError as error:
        raise ConfigError(f"--for: {error}") from None
    print("Starting an embedded broker and the daemon...", flush=True)

    from streamfuse.commands.demonstration import demonstrate

    demonstrate(seconds)
    return 0
