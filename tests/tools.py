"""What tests do when a tool that they need is absent."""

import os

import pytest


def lacking(what, remedy):
    """Skip by name, or fail in CI, where every tool must be present."""
    message = f"needs {what}: {remedy}"
    if os.environ.get("CI"):
        pytest.fail(message, pytrace=False)
    pytest.skip(message)
