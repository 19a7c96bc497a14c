import os
from pathlib import Path

import pytest
from hypothesis import settings

from streamfuse.threads import limit_threads
from tests.tools import lacking

pytest_plugins = ["tests.broker"]

limit_threads(1)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def records():
    """The folder of real records, which the project does not ship."""
    folder = os.environ.get("STREAMFUSE_RECORDS", "")
    if not folder or not Path(folder).is_dir():
        lacking("the real records", "name their folder in STREAMFUSE_RECORDS")
    return Path(folder)
