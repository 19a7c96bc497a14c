"""Brings a unit's state from each earlier format to the next.

A step changes plain MessagePack values in place, all parts at once. It uses no working class and
nothing of schema.py, which move on while the step must stay as it is.
"""

from collections.abc import Callable
from typing import Any

from streamfuse.state.from_format_1 import from_format_1
from streamfuse.state.from_format_2 import from_format_2

# By the format that each takes.
_STEPS: dict[int, Callable[[dict[str, Any]], None]] = {1: from_format_1, 2: from_format_2}


def migrate(parts: dict[str, Any], version: int) -> None:
    """Bring the parts from the format `version` to the current one."""
    for start in range(version, len(_STEPS) + 1):
        _STEPS[start](parts)
