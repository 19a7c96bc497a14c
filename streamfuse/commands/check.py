"""check."""

import argparse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""


def execute(arguments: argparse.Namespace) -> int:
    """Run the command."""
    raise NotImplementedError
