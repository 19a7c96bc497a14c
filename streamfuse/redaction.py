"""Keeps the configuration's secrets out of logs, errors and probes."""

from collections.abc import Iterable


def redact(text: str, secrets: Iterable[str]) -> str:
    """The text without any of the secrets."""
    for secret in sorted(filter(None, secrets), key=len, reverse=True):  # one may hold another
        text = text.replace(secret, "[redacted]")
    return text
