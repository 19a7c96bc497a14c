"""The chart, as the real Helm renders it."""

import os
import shutil
import subprocess
from pathlib import Path

import yaml

from tests.tools import lacking

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
CHART = DEPLOY / "helm" / "streamfuse"
ALERTS = CHART / "files" / "alerts.yaml"
DASHBOARD = CHART / "files" / "dashboard.json"


def helm(*arguments, values=None):
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "streamfuse" / "bin"
    program = shutil.which("helm") or shutil.which("helm", path=cache)
    if not program:
        lacking("Helm", f"GOBIN={cache} go install helm.sh/helm/v4/cmd/helm@v4.3.2")
    command = [program, *arguments, CHART, "--namespace", "lab", "--values", "-"]
    return subprocess.run(command, input=yaml.dump(values or {}), capture_output=True, text=True)


def render(**values):
    """The manifests by kind. The dashboard's ConfigMap goes by the kind "Dashboard"."""
    done = helm("template", "sun", values=values)
    assert done.returncode == 0, done.stderr
    return {
        "Dashboard" if each["metadata"]["name"].endswith("-dashboard") else each["kind"]: each
        for each in yaml.safe_load_all(done.stdout)
    }
