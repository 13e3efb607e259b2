"""Provide the two ways in which the tests of formats call `frft-dask ingest`."""

import pytest
import xarray as xr

from tests.support import cli, snapshot


@pytest.fixture
def ingested(tmp_path):
    """Return a function that ingests files and returns the array. Its attribute `said` is what the command printed."""

    def ingest(*arguments):
        ingest.said = cli("ingest", *arguments, tmp_path / "in.zarr", "--overwrite")
        return xr.open_zarr(tmp_path / "in.zarr")["data"].load()

    return ingest


@pytest.fixture
def refused(tmp_path):
    """Return a function that checks that `ingest` refuses and writes nothing, and returns the message."""

    def refuse(*arguments):
        before = snapshot(tmp_path)
        message = cli("ingest", *arguments, tmp_path / "new.zarr", status=2)
        assert snapshot(tmp_path) == before
        assert not (tmp_path / "new.zarr").exists()
        return message

    return refuse
