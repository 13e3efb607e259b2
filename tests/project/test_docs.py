"""The docs' commands and code, and the example workflows, are run as they are written."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from frft_dask.engine import settings
from tests.support import ROOT, cli, command

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page):
    """A block marked `text` needs a cluster or a tool that is not here. `make` is what runs these tests."""
    found = re.findall(r"```(sh|yaml|python)\n(.*?)```", page.read_text("utf-8"), re.S)
    return [(kind, text) for kind, text in found if not text.startswith("make ")]


@pytest.fixture(scope="session")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    return folder / "frft-demo", command("demo", cwd=folder)


@pytest.fixture
def folder(demo, tmp_path):
    shutil.copytree(demo[0], tmp_path / "frft-demo")
    return tmp_path


def test_the_demo(demo, tmp_path):
    folder, printed = demo
    assert "Found 192 chirps" in printed
    assert "rings from 6 of 6" in printed
    assert "pings.html" in printed
    assert (folder / "pings.html").exists()
    (tmp_path / "pings.yaml").write_text("mine")
    cli("demo", tmp_path, status=2)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_what_a_page_shows(page, folder):
    env = {**os.environ, "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    code = ""
    # A page's Python runs as one script, so it runs when the last block of it is reached.
    last = max((at for at, (kind, _) in enumerate(blocks(page)) if kind == "python"), default=None)
    for at, (kind, text) in enumerate(blocks(page)):
        code += text * (kind == "python")
        if kind == "yaml":
            (folder / text.split()[1]).write_text(text)
        elif kind == "sh" or at == last:
            words = ["bash", "-ec", text] if kind == "sh" else [sys.executable, "-c", code]
            outcome = subprocess.run(words, cwd=folder, env=env, capture_output=True, text=True)
            assert outcome.returncode == 0, outcome.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            assert anchor in [
                line.strip("# ").lower().replace(" ", "-") for line in path.read_text("utf-8").splitlines()
            ]


@pytest.mark.parametrize("path", sorted((ROOT / "workflows").glob("*.yaml")), ids=lambda path: path.name)
def test_example_workflows(path, folder):
    (folder / "workflows").mkdir()
    summary = cli("run", shutil.copy(path, folder / "workflows"), "--config", ROOT / "configs/laptop.yaml", "--json")
    assert summary["units_computed"] == summary["units_total"]
    cli("verify", summary["output"])


def test_profiles():
    """The one for TLS is used in test_cluster."""
    assert settings.load(ROOT / "configs/workstation.yaml", workers=3).memory == 2 << 30
    assert settings.load(ROOT / "configs/cluster.yaml", timeout=5).timeout == 5
