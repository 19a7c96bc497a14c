"""Looking at a monitor or a daemon from outside."""

import shutil
import time
from urllib.error import HTTPError
from urllib.request import ProxyHandler, build_opener

from prometheus_client import generate_latest
from prometheus_client.parser import text_string_to_metric_families

from tests.tools import lacking


def get(url, **request):
    """The status and body of an answer."""
    try:
        with build_opener(ProxyHandler({})).open(url, timeout=20, **request) as answer:
            return answer.status, answer.read().decode()
    except HTTPError as error:
        return error.code, error.read().decode()


def eventually(check, seconds=90):
    """The first true result of `check`, which may fail to connect at first."""
    deadline = time.monotonic() + seconds
    while True:
        try:
            if result := check():
                return result
        except OSError:
            pass
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.2)


def samples(monitor):
    """Each streamfuse series as scraped, by short name and then by label values in label order."""
    found = {}
    for family in text_string_to_metric_families(generate_latest(monitor.registry).decode()):
        for sample in family.samples:
            if (name := sample.name.removeprefix("streamfuse_")) != sample.name:
                found[name, *(value for _, value in sorted(sample.labels.items()))] = sample.value
    return found


def prometheus_tool(name):
    return shutil.which(name) or lacking(name, "apt-get install prometheus")
