"""Run the manual's commands and code and the example workflows as they are written, and check what the pages state."""

import doctest
import inspect
import operator
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from filelock import FileLock

import frft_dask as fd
from frft_dask.engine import settings
from tests.project.figures import FIGURES, assert_page_states_its_figures, blocks, script_of
from tests.support import ROOT, cli, command, in_a_browser, paths_matching

PAGES = [ROOT / "README.md", *paths_matching(ROOT / "docs", "**/*.md")]
PAGES_WITH_EXAMPLES = [page for page in PAGES if blocks(page)]


@pytest.fixture(scope="session")
def demo(tmp_path_factory):
    """Run the demo once for all test processes. Return its folder and what it printed."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "demo"
    folder.mkdir(exist_ok=True)
    with FileLock(folder / "lock"):
        if not (folder / "printed").exists():
            (folder / "printed").write_text(command("demo", cwd=folder))
    return folder / "frft-demo", (folder / "printed").read_text()


@pytest.fixture
def folder(demo, tmp_path):
    shutil.copytree(demo[0], tmp_path / "frft-demo")
    return tmp_path


def test_the_demo(demo, tmp_path):
    folder, printed = demo
    assert "Found 192 chirps" in printed
    assert printed.index("focus at order 1.2506") < printed.index("Found 192")
    assert "rings from 6 of 6" in printed
    assert "pings.html" in printed
    assert (folder / "pings.html").exists()
    (tmp_path / "pings.yaml").write_text("mine")
    cli("demo", tmp_path, status=2)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize("page", PAGES_WITH_EXAMPLES, ids=lambda page: page.name)
def test_what_a_page_shows(page, folder, monkeypatch):
    monkeypatch.chdir(folder)
    env = {**os.environ, "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    # A page's Python runs as one script, so it runs when the last block of it is reached.
    last_python = max((at for at, (language, _) in enumerate(blocks(page)) if language == "python"), default=None)
    for at, (language, text) in enumerate(blocks(page)):
        if language == "yaml":
            (folder / text.split()[1]).write_text(text)  # Its first line is a comment with its name.
        elif language == "sh" and all(re.fullmatch(r"frft-dask [^<>|*$#]*", line) for line in text.splitlines()):
            for line in text.splitlines():  # A process for each would spend most of its time on imports.
                cli(*shlex.split(line)[1:])
        elif language == "sh" or at == last_python:
            words = ["bash", "-ec", text] if language == "sh" else [sys.executable, "-c", script_of(page)]
            outcome = subprocess.run(words, cwd=folder, env=env, capture_output=True, text=True)
            assert outcome.returncode == 0, outcome.stderr
    assert_page_states_its_figures(page)


def test_every_page_with_figures_is_run():
    assert FIGURES.keys() <= {page.name for page in PAGES_WITH_EXAMPLES}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            assert anchor in [
                line.strip("# ").lower().replace(" ", "-") for line in path.read_text("utf-8").splitlines()
            ]


@pytest.mark.parametrize("path", paths_matching(ROOT / "workflows", "*.yaml"), ids=lambda path: path.name)
def test_example_workflows(path, folder):
    (folder / "workflows").mkdir()
    summary = cli("run", shutil.copy(path, folder / "workflows"), "--config", ROOT / "configs/laptop.yaml", "--json")
    assert summary["units_computed"] == summary["units_total"]
    cli("verify", summary["output"])


PUBLIC = [*sorted(set(fd.__all__) - {"__version__"}), "nn.FrFT", "nn.FrFT2"]


def public(name):
    return operator.attrgetter(name)(fd)


def test_the_reference_has_every_public_name_with_its_parameters():
    listed = re.findall(r":: (?:frft_dask\.)?(\S+)", (ROOT / "docs/reference.md").read_text("utf-8"))
    assert set(PUBLIC) <= set(listed)
    for name in PUBLIC:
        # A dataclass or a named tuple without a docstring gets its signature for one.
        text = inspect.getdoc(public(name))
        assert not text.startswith(f"{name}("), name
        if inspect.isfunction(public(name)):
            assert "\nReturns\n" in text and "\n>>> " in text, name
            section = text.partition("\nParameters\n")[2].partition("\nReturns\n")[0]
            described = re.findall(r"\w+", " ".join(re.findall(r"^[\w*].*", section, re.M)))
            assert sorted(described) == sorted(inspect.signature(public(name)).parameters), name


@pytest.mark.usefixtures("own_steps", "undrawn")
def test_the_docstrings_examples(folder, monkeypatch):
    monkeypatch.chdir(folder)
    runner = doctest.DocTestRunner()
    for name in PUBLIC:
        runner.run(
            doctest.DocTestParser().get_doctest(inspect.getdoc(public(name)), {"fd": fd, "np": np}, name, None, 0)
        )
    assert runner.tries > len(PUBLIC) and not runner.failures


def test_the_site_builds_fetches_nothing_and_can_be_searched(tmp_path):
    """Sphinx warns of a broken link."""
    words = [sys.executable, "-m", "sphinx", "-q", "-W", "--keep-going", ROOT / "docs", tmp_path]
    outcome = subprocess.run(words, capture_output=True, text=True)
    assert outcome.returncode == 0, outcome.stderr
    for page in (*tmp_path.rglob("*.html"), *tmp_path.rglob("*.css")):
        fetched = r"""(?:src=|<link[^>]*href=|url\(|@import )["']?(?:https?:)?//"""
        assert not re.search(fetched, page.read_text("utf-8")), page
    terms = in_a_browser(tmp_path / "search.html", "Object.keys(this.contentWindow.eval('Search')._index.terms)")
    assert all(f",{word}," in terms for word in ("lfm", "glrt", "cfar", "dechirp"))


def test_the_design_page_names_only_files_that_exist():
    named = re.findall(r"`([\w/]+(?:\.py|/))`", (ROOT / "docs/design.md").read_text("utf-8"))
    assert len(named) > 20
    assert [name for name in named if not any((top / name).exists() for top in (ROOT, ROOT / "frft_dask"))] == []


def test_profiles():
    """The profile for TLS is tested in test_cluster.py."""
    assert settings.load(ROOT / "configs/workstation.yaml", workers=3).memory == 2 << 30
    assert settings.load(ROOT / "configs/cluster.yaml", timeout=5).timeout == 5
