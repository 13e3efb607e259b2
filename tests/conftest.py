"""Set up the scratch folder and the cache for all tests, and define the fixtures that several folders share."""

import gc
import os
import tempfile
from pathlib import Path
from unittest import mock

import pytest
from hypothesis import settings

from tests.gateway import s3_environment, s3_gateway
from tests.support import ROOT, Processes

_MEMORY = "/dev/shm"

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_configure():
    """Scratch files go into memory where there is plenty. A run syncs every file, which a disk makes slow."""
    if "TMPDIR" not in os.environ and os.access(_MEMORY, os.W_OK):
        status = os.statvfs(_MEMORY)
        if status.f_bavail * status.f_frsize > 8 << 30 and not status.f_flag & os.ST_NOEXEC:
            os.environ["TMPDIR"] = tempfile.tempdir = _MEMORY


def pytest_collection_finish():
    """The libraries' objects stay for good, so the garbage collector need not visit them in every test."""
    gc.freeze()
    gc.set_threshold(10_000)


@pytest.fixture(scope="session")
def cache_with_kernels(tmp_path_factory):
    """Return a function that makes a cache folder, which is empty but for the machine code that all tests share."""
    kernels = ROOT / "build/kernels"
    kernels.mkdir(parents=True, exist_ok=True)

    def make():
        folder = tmp_path_factory.mktemp("cache")
        (folder / "kernels").symlink_to(kernels)
        return folder

    return make


@pytest.fixture(scope="session", autouse=True)
def _private_cache(cache_with_kernels):
    """No test reads or fills the user's cache folder, or asks a cloud for credentials."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("FRFT_DASK_CACHE", str(cache_with_kernels()))
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("NO_GCE_CHECK", "true")
        patch.setenv("AZURE_TOKEN_CREDENTIALS", "EnvironmentCredential")
        yield


@pytest.fixture(scope="session")
def data():
    """Return the folder of other people's recordings and images."""
    folder = os.environ.get("FRFT_DASK_TEST_DATA")
    if not folder:
        pytest.skip("FRFT_DASK_TEST_DATA is not set")
    assert Path(folder).is_dir(), f"FRFT_DASK_TEST_DATA names {folder}, which is missing"
    return Path(folder).resolve()


@pytest.fixture(params=["numba", "scipy"])
def either_fft(request, monkeypatch):
    """Run a test on the kernels and on SciPy's FFT, however small its data."""
    monkeypatch.setenv("FRFT_DASK_FFT", request.param)


@pytest.fixture
def s3(monkeypatch):
    with s3_gateway() as gateway:
        for name, value in s3_environment(gateway.url).items():
            monkeypatch.setenv(name, value)
        yield gateway


@pytest.fixture
def own_steps():
    """Steps that a test registers are gone after it."""
    from frft_dask.workflow.steps.registry import REGISTERED

    with mock.patch.dict(REGISTERED):
        yield


@pytest.fixture
def undrawn(monkeypatch):
    """Make a page's figures without turning them into pixels, for tests that look at no picture."""
    monkeypatch.setattr("frft_dask.outputs.plots.encoded", lambda figure: "")
    monkeypatch.setattr("frft_dask.outputs.sample._FINEST_PLANE", 0)
    monkeypatch.setattr("frft_dask.outputs.sample._PLANE_SAMPLES", 1 << 13)


@pytest.fixture
def short_waits(monkeypatch):
    """Shorten the waits between retries, for faults that outlast every retry."""
    monkeypatch.setattr("frft_dask.storage.retry._LONGEST_WAITS", (0.01,) * 6)


@pytest.fixture
def processes(tmp_path_factory):
    started = Processes(tmp_path_factory.mktemp("logs"))
    yield started
    started.end()
