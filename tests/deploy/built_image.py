"""Builds the image with buildah and runs its daemon on real Kafka: `make image-test`, as root.

It needs no container engine or image registry: the base image is a stand-in from debootstrap.
It takes minutes and gigabytes, so its name keeps it out of the other tests' runs.
"""

import json
import os
import shutil
import ssl
import subprocess
from pathlib import Path

import pytest

from streamfuse.config.load import load_config
from tests.deploy.chart import DEPLOY, ROOT
from tests.kafka.rig import Rig, pair, record
from tests.monitoring.probe import eventually, get

CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "streamfuse" / "debs"
AUTHORITIES = "/etc/ssl/certs/ca-certificates.crt"
# As `docker run --read-only --tmpfs /tmp`, in a mount namespace that ends with the process.
READ_ONLY = """
mount --bind "$1" "$1"; mount -o remount,bind,ro "$1"
mount -t tmpfs tmpfs "$1/tmp"; mount -t proc proc "$1/proc"; mount --rbind /dev "$1/dev"
root=$1 user=$2; shift 2; exec chroot --userspec "$user" "$root" /usr/bin/env -i "$@"
"""


def output(*command):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.strip()


@pytest.fixture
def buildah(tmp_path):
    """The command, with a store of its own that is deleted afterwards."""
    if os.geteuid() or not (shutil.which("buildah") and shutil.which("debootstrap")):
        pytest.fail("needs root, and: apt-get install buildah debootstrap", pytrace=False)
    command = ("buildah", "--root", tmp_path / "store", "--runroot", tmp_path / "run")
    yield command
    output(*command, "rm", "--all")
    output(*command, "rmi", "--all", "--force")


def make_stand_in(buildah):
    """Debian with Python, which trusts the same certificate authorities as this machine."""
    CACHE.mkdir(parents=True, exist_ok=True)
    container = output(*buildah, "from", "scratch")
    root = output(*buildah, "mount", container)
    packages = "--include=python3,python3-venv,python3-dev,python-is-python3,ca-certificates"
    output("debootstrap", "--variant=minbase", packages, f"--cache-dir={CACHE}", "bookworm", root)
    shutil.copy(ssl.get_default_verify_paths().cafile or AUTHORITIES, root + AUTHORITIES)
    environment = ("--env", f"PIP_CERT={AUTHORITIES}", "--env", "PATH=/usr/sbin:/usr/bin")
    output(*buildah, "config", *environment, container)
    output(*buildah, "commit", "--quiet", "--rm", container, "localhost/stand-in")


def test_the_built_image_runs_the_daemon_as_its_own_user_on_a_read_only_root(
    buildah, broker, tmp_path
):
    make_stand_in(buildah)
    arguments = ["--build-arg", "BASE=localhost/stand-in"]
    if "TORCH_INDEX" in os.environ:
        arguments += ["--build-arg", "TORCH_INDEX=" + os.environ["TORCH_INDEX"]]
    image = "localhost/streamfuse"
    arguments += ["--isolation", "chroot", "--pull-never", "-f", DEPLOY / "Dockerfile", "-t", image]
    subprocess.run([*buildah, "build", *arguments, ROOT], check=True)
    settings = json.loads(output(*buildah, "inspect", "--type", "image", image))["OCIv1"]["config"]
    root = output(*buildah, "mount", output(*buildah, "from", "--pull-never", image))

    with Rig(broker.address, tmp_path) as rig:
        rig.configure(pair(fusion={})).create().send(record(900))  # the default engine, on torch
        expected, url = rig.expected(), f"http://{load_config(rig.path).http}"
        (config := Path(root + settings["Cmd"][-1])).parent.mkdir(exist_ok=True)
        config.write_bytes(rig.path.read_bytes())
        command = ["unshare", "--mount", "sh", "-ec", READ_ONLY, "sh", root, settings["User"]]
        command += [*settings["Env"], *settings["Entrypoint"], *settings["Cmd"]]
        with subprocess.Popen(command, stdin=subprocess.DEVNULL) as process:
            try:
                eventually(lambda: process.poll() is not None or get(f"{url}/readyz")[0] == 200)
                assert process.poll() is None
                status = Path(f"/proc/{process.pid}/status").read_text()
                assert "\nUid:\t10001\t10001\t" in status and "\nGid:\t10001\t10001\t" in status
                assert os.statvfs(f"/proc/{process.pid}/root").f_flag & os.ST_RDONLY
                assert "uPlot" in get(url)[1]  # the page's files were installed
                rig.wait_for(expected)
                process.terminate()
                assert process.wait(30) == 0
            finally:
                process.kill()
        rig.assert_undisturbed(expected)
