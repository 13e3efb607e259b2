"""Check that `ingest` runs on any pool, resumes, and keeps the old store until the new one is complete."""

import os

import numpy as np
import pytest
import tifffile
import xarray as xr

import frft_dask as fd
from frft_dask import ingest
from frft_dask.engine.ingesting import layout
from frft_dask.storage.disk import DiskFiles
from frft_dask.storage.objects import ObjectFiles
from tests.support import cli, workflow

IMAGES = np.random.default_rng(0).integers(0, 60_000, (40, 12, 16)).astype(np.uint16)


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "frames").mkdir()
    for number, image in enumerate(IMAGES):
        tifffile.imwrite(tmp_path / f"frames/{number}.tif", image)
    return tmp_path / "frames"


@pytest.fixture(params=["disk", "s3"])
def target(request, tmp_path):
    if request.param == "s3":
        request.getfixturevalue("s3")
    return "s3://bucket/in.zarr" if request.param == "s3" else str(tmp_path / "in.zarr")


def stored(target):
    options = {"storage_options": {"skip_instance_cache": True}} if "://" in target else {}
    return xr.open_zarr(target, **options)["data"].values


def copied_by(*arguments, stop_at=None, **options):
    """Ingest, and interrupt that after `stop_at` units if it is given. Return the number of units that were copied."""
    seen = []

    def listener(phase, done, total):
        if phase == "copying":
            seen.append(done)
            if done == stop_at:
                raise KeyboardInterrupt

    if stop_at is None:
        ingest(*arguments, scheduler="sync", progress=listener, **options)
    else:
        with pytest.raises(KeyboardInterrupt):
            ingest(*arguments, scheduler="sync", progress=listener, **options)
    return seen[-1] - seen[0]


def test_it_resumes_and_redoes_only_files_that_changed(folder, target, tmp_path):
    copied_by(folder, target, stop_at=8)
    assert cli("status", target, "--json")["state"] == "interrupted"
    with pytest.raises(fd.InputError, match="did not finish"):
        fd.run(workflow(tmp_path, [{"save": "y"}], path=target))
    tifffile.imwrite(folder / "1.tif", IMAGES[0])
    assert 1 < copied_by(folder, target) <= 20 - 8 + 1
    np.testing.assert_array_equal(stored(target), IMAGES[[0, 0, *range(2, 40)]])


def test_the_old_store_stays_until_the_new_one_is_complete(folder, target):
    ingest(folder / "7.tif", target)
    copied_by(folder, target, overwrite=True, stop_at=19)
    np.testing.assert_array_equal(stored(target), IMAGES[7])
    (folder / "39.tif").write_bytes((folder / "39.tif").read_bytes()[:-100])
    with pytest.raises(fd.InputError, match=r"39\.tif"):
        ingest(folder, target, overwrite=True)
    np.testing.assert_array_equal(stored(target), IMAGES[7])
    tifffile.imwrite(folder / "39.tif", IMAGES[39])
    assert copied_by(folder, target, overwrite=True) == 1
    np.testing.assert_array_equal(stored(target), IMAGES)


def test_a_replacement_that_is_cut_short_at_any_write_is_finished_by_the_next(folder, target, monkeypatch):
    names, kind = [folder / "1.tif", folder / "2.tif"], ObjectFiles if "://" in target else DiskFiles
    left = [np.inf]

    def failing(method):
        def change(self, key, *rest):
            if "lease" not in str(key):
                left[0] -= 1
            if left[0] < 0:
                raise KeyboardInterrupt
            return method(self, key, *rest)

        return change

    for name in ("write", "write_all", "remove"):
        monkeypatch.setattr(kind, name, failing(getattr(kind, name)))
    for count in range(0, 100, 2):
        left[0] = np.inf
        ingest(folder / "7.tif", target, overwrite=True)
        left[0] = count
        try:
            ingest(names, target, overwrite=True, scheduler="sync")
            break
        except KeyboardInterrupt:
            left[0] = np.inf
        ingest(names, target, overwrite=True)
        np.testing.assert_array_equal(stored(target), IMAGES[1:3])
    assert 8 < count < 98


def test_a_cluster_shares_out_files_and_parts_of_a_long_one(folder, tmp_path, processes, monkeypatch):
    address, _ = processes.scheduler()
    processes.worker(address)
    assert "copying: 20/20" in cli("ingest", folder, tmp_path / "a.zarr", "--scheduler", address)
    np.testing.assert_array_equal(stored(str(tmp_path / "a.zarr")), IMAGES)
    assert sorted(os.listdir(tmp_path / "a.zarr")) == ["data", "file", "zarr.json"]
    monkeypatch.setattr(layout, "_UNIT_BYTES", 1)
    np.save(tmp_path / "long.npy", long := np.arange(700_000.0))
    assert "copying: 3/3" in cli("ingest", tmp_path / "long.npy", tmp_path / "b.zarr", "--scheduler", address)
    np.testing.assert_array_equal(stored(str(tmp_path / "b.zarr")), long)
    (folder / "20.tif").write_text("no image")
    assert "20.tif cannot be read" in cli("ingest", folder, tmp_path / "c.zarr", "--scheduler", address, status=2)
