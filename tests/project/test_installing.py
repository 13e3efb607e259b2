"""Check that the package installs with all that it needs, loads no library needlessly, and has help with examples."""

import os
import shutil
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import zarr

from frft_dask.cli.main import main
from tests.support import ROOT, cli


def call(*words, **options):
    outcome = subprocess.run([str(word) for word in words], capture_output=True, text=True, **options)
    assert outcome.returncode == 0, outcome.stdout + outcome.stderr
    return outcome.stdout


def files_of(package):
    found = (path for path in package.rglob("*") if path.is_file() and "__pycache__" not in path.parts)
    return {path.relative_to(package): path.read_bytes() for path in found}


@pytest.mark.timeout(600)
def test_a_wheel_and_a_git_url_each_install_all_that_the_demo_needs(tmp_path):
    """The environment is new and lacks the extras, so that an undeclared dependency shows."""
    source, programs = tmp_path / "source", tmp_path / "env/bin"
    shutil.copytree(ROOT / "frft_dask", source / "frft_dask", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    git = ["git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@localhost"]
    for words in (["init"], ["add", "."], ["commit", "-m", "Copy"]):
        call(*git, *words)
    uv, python = [sys.executable, "-m", "uv"], ["--python", programs / "python"]
    call(*uv, "build", "--wheel", "--python", sys.executable, source)
    call(*uv, "venv", "--python", sys.executable, programs.parent)
    for install in (
        [*uv, "pip", "install", *python, *source.glob("dist/*.whl")],
        [sys.executable, "-m", "pip", *python, "install", f"git+{source.as_uri()}"],
    ):
        call(*uv, "pip", "uninstall", *python, "frft-dask")
        call(*install)
        (installed,) = programs.parent.glob("lib/*/site-packages/frft_dask")
        assert files_of(installed) == files_of(ROOT / "frft_dask")

    # The same files, from the place for which the kernels are already compiled.
    program = partial(call, programs / "frft-dask", cwd=tmp_path, env={**os.environ, "PYTHONPATH": str(ROOT)})
    assert "Found 192 chirps" in program("demo")
    program("export", "frft-demo/images-result.zarr", "a.tif")
    for name in ("a.tif", "frft-demo/recording.wav"):
        assert "Copied 1 file" in program("ingest", name, "s.zarr", "--overwrite")


def test_help_loads_no_heavy_library():
    heavy = {"numpy", "scipy", "dask", "zarr", "pydantic", "numba"}
    code = f"import sys, frft_dask.cli.main; print(*{heavy} & set(sys.modules))"
    assert call(sys.executable, "-c", code).strip() == ""


def test_a_small_run_loads_no_library_that_it_does_not_use(tmp_path):
    zarr.create_array(tmp_path / "in.zarr", data=np.ones((4, 64), np.complex64))
    steps = [{"transform": {"order": 0.5}}, {"save": "y"}]
    flow = {"input": {"path": "in.zarr"}, "steps": steps, "output": {"path": "out.zarr"}}
    unused = {"pandas", "pyarrow", "PIL", "matplotlib", "xarray", "distributed", "numba", "scipy.signal"}
    code = f"import sys, frft_dask; frft_dask.run({flow}); print(*{unused} & set(sys.modules))"
    assert call("env", "-u", "FRFT_DASK_FFT", sys.executable, "-c", code, cwd=tmp_path).strip() == ""


@pytest.mark.parametrize("name", main.commands)
def test_help_has_examples(name):
    assert f"  frft-dask {name}" in cli(name, "--help").partition("Examples:")[2]
