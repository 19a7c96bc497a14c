"""What can be known of the image and the Compose file without a container engine."""

import re
import tomllib

import yaml

from streamfuse.config.load import load_config
from tests.deploy.chart import CHART, DEPLOY, ROOT

DOCKERFILE = (DEPLOY / "Dockerfile").read_text()
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
SERVICES = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]


def test_the_image_is_given_every_file_that_the_package_is_built_from():
    lines = re.findall(r"^COPY (?!--from)(.*) \S+$", DOCKERFILE, re.M)
    copied = {name for line in lines for name in line.split()}
    allowed = re.findall(r"^!(.*)", (ROOT / ".dockerignore").read_text(), re.M)
    needed = {"pyproject.toml", "streamfuse", PROJECT["readme"], *PROJECT["license-files"]}
    needed.add("deploy/compile_kernels.py")
    assert copied == set(allowed) == needed


def test_the_image_asks_for_the_packages_own_range_of_torch_and_for_extras_that_exist():
    assert re.search('"(torch.*?)"', DOCKERFILE)[1] in PROJECT["dependencies"]
    extras = re.search("^ARG EXTRAS=(.*)", DOCKERFILE, re.M)[1].split(",")
    assert set(extras) <= PROJECT["optional-dependencies"].keys()  # pip would only warn


def test_every_dependency_has_a_lower_bound_for_make_lowest_to_try():
    extras = [each for name, each in PROJECT["optional-dependencies"].items() if name != "dev"]
    wanted = [each for group in (PROJECT["dependencies"], *extras) for each in group]
    bounded = {re.match(r"[\w.-]+", each)[0] for each in wanted if re.match(r"[^<>=]+>=\d", each)}
    assert bounded == {re.match(r"[\w.-]+", each)[0] for each in wanted} - {"streamfuse"}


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
