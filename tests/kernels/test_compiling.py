"""Check compiling, the cache of machine code, and other processors, each in processes of its own."""

import json
import os
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import llvmlite.binding as llvm
import pytest
from filelock import FileLock

from frft_dask.kernels.compiling import compiled
from frft_dask.kernels.processor import VECTOR_BYTES
from frft_dask.service import precompiling
from tests.support import ROOT, command, snapshot

PROBE = """
import json, sys, numpy as np, frft_dask as fd
x = np.random.default_rng(0).normal(size=(int(sys.argv[1]), 1000)).astype("f4")
miss = np.abs(fd.frft(x, 1) - np.fft.fftshift(np.fft.fft(np.fft.ifftshift(x, 1), norm="ortho"), 1)).max()
print(json.dumps({"right": bool(miss < 1e-5), "numba": "numba" in sys.modules, "home": fd.__path__[0]}))
"""


def probe(folder, cache, signals=200, before="", **env):
    """Run a transform with the package that is in `folder`, and return what the process reports."""
    env = {**os.environ, "FRFT_DASK_CACHE": str(cache), "FRFT_DASK_FFT": "", "PYTHONDONTWRITEBYTECODE": "1", **env}
    words = [sys.executable, "-c", before + PROBE, str(signals)]
    outcome = subprocess.run(words, cwd=folder, env=env, capture_output=True, text=True)
    assert outcome.returncode == 0, outcome.stderr
    report = json.loads(outcome.stdout)
    assert report.pop("home") == str(folder / "frft_dask")
    return report | {"said": outcome.stderr}


QUIET_AND_RIGHT = {"right": True, "numba": True, "said": ""}


@pytest.fixture
def install(tmp_path):
    shutil.copytree(ROOT / "frft_dask", tmp_path / "install/frft_dask", ignore=shutil.ignore_patterns("__pycache__"))
    return tmp_path / "install"


def test_the_cache_is_filled_once_waited_for_repaired_and_never_stale(install, tmp_path):
    cache, as_installed = tmp_path / "cache", snapshot(install)
    with ThreadPoolExecutor(3) as pool:
        at_once = list(pool.map(lambda _: probe(install, cache), range(3)))
    assert all(each["right"] for each in at_once)
    assert sum("Compiling" in each["said"] for each in at_once) == 1
    stamps = {path: path.stat().st_mtime_ns for path in cache.rglob("*.nb?")}
    assert probe(install, cache) == QUIET_AND_RIGHT
    assert {path: path.stat().st_mtime_ns for path in cache.rglob("*.nb?")} == stamps
    assert snapshot(install) == as_installed

    (lock,) = cache.rglob("*.lock")
    impatient = (
        "from unittest import mock\n"
        "mock.patch.multiple('frft_dask.kernels.compiling', _SILENT_SECONDS=0, _LOCK_TIMEOUT_SECONDS=1).start()\n"
    )
    with FileLock(lock):
        kept_out = probe(install, cache, before=impatient)
    assert kept_out["right"] and "cache folder" not in kept_out["said"]
    assert "Waiting for another process" in kept_out["said"] and f"another one has held {lock}" in kept_out["said"]

    (code,) = cache.rglob("*.nbc")
    content = bytearray(code.read_bytes())
    content[5000] ^= 1
    code.write_bytes(content)
    repaired = probe(install, cache)
    assert repaired["right"]
    assert "Compiling" in repaired["said"]

    # Not in the entry point's file, and with the same size and time, so that only the content can tell.
    source = install / "frft_dask/kernels/butterflies.py"
    status = source.stat()
    source.write_text(source.read_text().replace("math.sin(4 * math.pi / 5)", "math.sin(3 * math.pi / 5)"))
    os.utime(source, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert not probe(install, cache)["right"]


def test_a_cache_folder_that_cannot_be_written(install, tmp_path):
    (tmp_path / "file").touch()
    as_installed, report = snapshot(install), probe(install, tmp_path / "file/cache")
    assert report["right"]
    assert "Set FRFT_DASK_CACHE" in report["said"]
    assert snapshot(install) == as_installed


@pytest.mark.parametrize("options", [{"signals": 8}, {"FRFT_DASK_FFT": "scipy"}, {"NUMBA_DISABLE_JIT": "1"}], ids=str)
def test_calls_that_compile_nothing(tmp_path, options):
    assert probe(ROOT, tmp_path, **options) == {"right": True, "numba": "NUMBA_DISABLE_JIT" in options, "said": ""}
    assert not any(tmp_path.iterdir())


def test_a_numba_that_cannot_be_loaded(tmp_path):
    (tmp_path / "numba.py").write_text("raise ImportError('needs an older NumPy')")
    report = probe(ROOT, tmp_path, PYTHONPATH=str(tmp_path))
    assert report["right"]
    assert "needs an older NumPy" in report["said"]


@pytest.mark.parametrize(("name", "needs", "vector_bytes"), [("haswell", "avx2", 32), ("generic", None, 16)])
def test_the_kernels_on_another_processor(name, needs, vector_bytes):
    if needs and not llvm.get_host_cpu_features().get(needs):
        pytest.skip(f"this processor lacks {needs}")
    if vector_bytes == VECTOR_BYTES:
        pytest.skip("test_results.py runs at this width already")
    env = {**os.environ, "NUMBA_CPU_NAME": name, "NUMBA_CPU_FEATURES": ""}
    width = "from frft_dask.kernels.processor import VECTOR_BYTES; print(VECTOR_BYTES)"
    assert int(subprocess.check_output([sys.executable, "-c", width], env=env)) == vector_bytes
    words = [sys.executable, "-m", "pytest", "-q", "-x", "-p", "no:cacheprovider", "tests/kernels/test_results.py"]
    outcome = subprocess.run(words, cwd=ROOT, env=env, capture_output=True, text=True)
    assert outcome.returncode == 0, outcome.stdout[-3000:]
    assert re.search(r"^\d+ passed in ", outcome.stdout, re.M), outcome.stdout[-3000:]


def test_compile_leaves_nothing_to_compile(tmp_path):
    """The tests share their cache, so this adds only what no other has needed yet."""
    folder = Path(command("compile").split(" is in ")[1].strip())
    loops = re.findall(r"@_entry\ndef (\w+)", (ROOT / "frft_dask/chirps/images/loops.py").read_text())
    wanted = ["search_signals-chirp", "execute-complex64", "execute-complex128", *(f"{name}-ring" for name in loops)]
    assert len(loops) > 10 and all(list(folder.glob(f"{name}-*/checksum")) for name in wanted)
    with mock.patch("frft_dask.chirps.images.loops.compiled", wraps=compiled) as watched:
        precompiling.PARTS["images"]()
    assert {call.args[0].__name__ for call in watched.mock_calls} == set(loops)
    (tmp_path / "file").touch()
    assert "Set FRFT_DASK_CACHE" in command(
        "compile", status=2, env={**os.environ, "FRFT_DASK_CACHE": str(tmp_path / "file")}
    )
