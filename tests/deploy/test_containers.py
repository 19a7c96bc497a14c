"""What can be known of the image and the Compose file without a container engine."""

import re
import tomllib

import yaml

from streamfuse.config.load import load_config
from tests.deploy.chart import CHART, DEPLOY, ROOT

DOCKERFILE = (DEPLOY / "Dockerfile").read_text()
SERVICES = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]


def test_the_image_is_given_every_file_that_the_package_is_built_from():
    lines = re.findall(r"^COPY (?!--from)(.*) \S+$", DOCKERFILE, re.M)
    copied = {name for line in lines for name in line.split()}
    allowed = re.findall(r"^!(.*)", (ROOT / ".dockerignore").read_text(), re.M)
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    needed = {"pyproject.toml", "streamfuse", project["readme"], *project["license-files"]}
    assert copied == set(allowed) == needed


def test_the_chart_runs_as_the_images_user():
    context = yaml.safe_load((CHART / "values.yaml").read_text())["podSecurityContext"]
    assert f"--uid {context['runAsUser']} " in DOCKERFILE
    assert f"USER {context['runAsUser']}:{context['runAsGroup']}\n" in DOCKERFILE


def test_compose_mounts_files_that_exist_and_publishes_on_loopback_only():
    for service in SERVICES.values():
        assert all((DEPLOY / mount.split(":")[0]).is_file() for mount in service.get("volumes", []))
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))


def test_composes_services_find_each_other():
    config = load_config(DEPLOY / "compose" / "streamfuse.yaml")
    listeners = SERVICES["kafka"]["environment"]["KAFKA_ADVERTISED_LISTENERS"]
    assert f"//{config.kafka['bootstrap.servers']}," in listeners
    (job,) = yaml.safe_load((DEPLOY / "compose" / "prometheus.yaml").read_text())["scrape_configs"]
    assert job["static_configs"][0]["targets"] == [config.http.replace("0.0.0.0", "streamfuse")]
