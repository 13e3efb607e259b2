"""Check that the labels of a NetCDF or HDF5 input count as those of a Zarr store do. xarray is the oracle."""

import numpy as np
import pytest
import xarray as xr

import frft_dask as fd
from tests.oracles import noise
from tests.support import members_of

LABELS = pytest.mark.parametrize("labels", [["red", "green", "blue"], [7, 2, 11], [0.63, 0.53, 0.45]], ids=str)
KINDS = pytest.mark.parametrize(
    ("extension", "layout"), [("nc", "NETCDF4"), ("nc", "NETCDF3_CLASSIC"), ("h5", "NETCDF4")]
)


def channels(labels, seed=0):
    return xr.DataArray(noise((3, 16), seed).real, {"c": labels}, ("c", "time"), "values", {"sample_rate": 8.0})


def run(folder, source, steps):
    flow = {"input": source, "steps": [*steps, {"save": "y"}], "output": {"path": str(folder / "out.zarr")}}
    return fd.run(flow, scheduler="sync", overwrite=True).output


@KINDS
@LABELS
def test_by_is_matched_by_the_files_labels_also_after_ingest(tmp_path, extension, layout, labels):
    data, gains = channels(labels), xr.DataArray([1.0, 2.0, 3.0], {"c": labels[::-1]}, "c", "gains")
    data.to_netcdf(path := tmp_path / f"a.{extension}", format=layout, engine="netcdf4")
    gains.to_netcdf(tmp_path / "by.nc")
    fd.ingest(path, tmp_path / "in.zarr")
    steps, expected = [{"multiply": str(tmp_path / "by.nc")}], (data * gains).sel(c=labels)
    in_place = fd.open_result(run(tmp_path, {"files": str(path)}, steps)).array("y", path.name).compute()
    ingested = fd.open_result(run(tmp_path, {"path": str(tmp_path / "in.zarr")}, steps)).array("y")
    for got in (in_place, ingested):
        np.testing.assert_array_equal(got, expected)
        assert got.c.values.tolist() == labels


@LABELS
def test_files_are_stacked_by_their_labels(tmp_path, labels):
    (tmp_path / "in").mkdir()
    first, second = channels(labels), channels(labels[::-1], seed=1)
    first.to_netcdf(tmp_path / "in/a.nc")
    second.to_netcdf(tmp_path / "in/b.nc")
    stack = xr.concat([first, second.sel(c=labels)], "file")
    fd.ingest(tmp_path / "in", tmp_path / "in.zarr")
    np.testing.assert_array_equal(xr.open_zarr(tmp_path / "in.zarr", consolidated=False).data, stack)
    steps = [{"reduce": {"name": "mean", "along": "file"}}, {"subtract": "mean"}]
    got = members_of(run(tmp_path, {"files": str(tmp_path / "in")}, steps), "y")
    np.testing.assert_allclose(got["b.nc"], (stack - stack.mean("file"))[1], atol=1e-15)


def test_other_labels_are_refused_and_other_times_are_not(tmp_path):
    (tmp_path / "in").mkdir()
    for name, labels in {"a": [1, 2, 3], "b": [1, 2, 4]}.items():
        channels(labels).to_netcdf(tmp_path / f"in/{name}.nc")
    with pytest.raises(fd.InputError, match="labels along c"):
        fd.ingest(tmp_path / "in", tmp_path / "in.zarr")
    for day, name in enumerate("ab"):
        dates = np.datetime64("2024-01-01", "ns") + np.timedelta64(1, "h") * (24 * day + np.arange(3))
        channels(dates).to_netcdf(tmp_path / f"in/{name}.nc")
    fd.ingest(tmp_path / "in", tmp_path / "in.zarr", axes=[1])
    assert xr.open_zarr(tmp_path / "in.zarr", consolidated=False).data.shape == (2, 3, 16)
