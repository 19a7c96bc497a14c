import os
import sysconfig
from pathlib import Path

import pytest
from hypothesis import settings

from streamfuse.threads import limit_threads
from tests.tools import lacking

pytest_plugins = ["tests.broker"]

limit_threads(1)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_sessionstart():
    """Python prefers a binary to its source, so an outdated one would hide a change."""
    suffix = sysconfig.get_config_var("EXT_SUFFIX")
    for binary in Path(__file__).parents[1].glob(f"streamfuse/**/*{suffix}"):
        source = binary.with_name(binary.name.removesuffix(suffix) + ".py")
        if source.exists() and source.stat().st_mtime > binary.stat().st_mtime:
            pytest.exit(f"{source} has changed since it was compiled: run `make kernels`", 1)


@pytest.fixture(scope="session")
def records():
    """The folder of real records, which the project does not ship."""
    folder = os.environ.get("STREAMFUSE_RECORDS", "")
    if not folder or not Path(folder).is_dir():
        lacking("the real records", "name their folder in STREAMFUSE_RECORDS")
    return Path(folder)
