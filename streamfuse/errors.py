"""Errors that a user can act on. The command prints them without a traceback."""


class StreamfuseError(Exception):
    """Says what was wrong, where, and what to do."""


class ConfigError(StreamfuseError):
    """The configuration cannot be used."""


class StateError(StreamfuseError):
    """Stored state is corrupt, too new, or was made under settings that it cannot serve."""
