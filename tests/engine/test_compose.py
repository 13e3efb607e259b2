"""Test docker-compose.yml without a Docker engine: the file is validated, and its commands run as processes."""

import os
import shutil
import subprocess
import sys

import pytest
from ruamel.yaml import YAML

from tests.engine.test_cluster import assert_ends_right
from tests.support import ROOT, free_port, until


@pytest.fixture
def services(case):
    if not (program := shutil.which("docker-compose")):
        assert not os.environ.get("CI"), "docker-compose is missing"
        pytest.skip("docker-compose is not installed")
    env = {**os.environ, "WORKFLOW": case.path}
    text = subprocess.run([program, "config"], cwd=ROOT, env=env, check=True, capture_output=True, text=True).stdout
    return YAML(typ="safe").load(text)["services"]


def test_not_root_and_on_loopback(services):
    assert all(int(service["user"].split(":")[0]) > 0 for service in services.values())
    ports = [str(port) for service in services.values() for port in service.get("ports", [])]
    assert ports
    assert all("127.0.0.1" in port for port in ports)
    assert "container_name" not in services["worker"]
    assert "\nUSER frft\n" in (ROOT / "Dockerfile").read_text()


def test_the_services_own_commands(services, case, processes):
    swaps = {
        "0.0.0.0": "127.0.0.1",
        "//scheduler": "//127.0.0.1",
        **{port: str(free_port()) for port in ("8786", "8787", "8790")},
    }

    def here(words):
        for old, new in swaps.items():
            words = [word.replace(old, new) for word in words]
        return words

    for name in ("scheduler", "worker"):
        _, _, *check = here(services[name]["healthcheck"]["test"])

        def healthy(check=check):
            return subprocess.run([sys.executable, *check], capture_output=True).returncode == 0

        assert not healthy()
        processes.start(*here(services[name]["command"]), *(["--host", "127.0.0.1"] if name == "worker" else []))
        until(healthy)
    assert processes.start(*here(services["submit"]["command"])).wait() == 0
    assert_ends_right(case)
