"""Check that a container's time axis and rate come from the array itself, or from the user."""

import h5py
import numpy as np
import pytest
import scipy.io
import xarray as xr

import frft_dask as fd
from tests.support import cli, workflow

pytestmark = pytest.mark.usefixtures("undrawn")

SAMPLES = np.random.default_rng(0).normal(size=(80, 5))
TIMES = np.arange(80) / 250


def write(path, arrays):
    if path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file.update(arrays)
    elif path.suffix == ".nc":
        xr.Dataset({"x": (("step", "locus"), arrays["x"])}).to_netcdf(path)
    elif path.suffix == ".mat":
        scipy.io.savemat(path, arrays)
    elif path.suffix == ".npy":
        np.save(path, arrays["x"])
    else:
        np.savez(path, **arrays)
    return path


def saved(folder, **given):
    flow = {"input": {"files": str(folder)} | given, "steps": [{"save": "x"}], "output": {"path": f"{folder}.out"}}
    return fd.open_result(fd.run(flow, overwrite=True).output)


@pytest.mark.parametrize("name", ["a.h5", "a.nc", "a.mat", "a.npz", "a.npy"])
def test_an_array_that_does_not_say_where_time_is(tmp_path, ingested, refused, name):
    (folder := tmp_path / "in").mkdir()
    path = write(folder / name, {"x": SAMPLES})
    messages = [refused(path), cli("clean", path, "--out", tmp_path / "cleaned", status=2)]
    messages.append(cli("find", folder, "--out", tmp_path / "found", status=2))
    for message in messages:
        assert "(80, 5)" in message and "--axes" in message and "input.axes" in message
    np.testing.assert_array_equal(ingested(path, "--axes", 0), SAMPLES.T)
    np.testing.assert_array_equal(saved(folder, axes=0).array("x", name), SAMPLES.T)
    np.testing.assert_array_equal(saved(folder, axes=-1).array("x", name), SAMPLES)


@pytest.mark.parametrize(
    "arrays",
    [
        {"x": SAMPLES.T},
        {"x": SAMPLES, "header/dimensionNames": [b"time", b"distance"]},
        {"x": SAMPLES, "time": TIMES**2},
        {"x": SAMPLES[:5], "time": TIMES[:5]},
        {"x": np.ones((80, 32, 32)), "time": TIMES},
    ],
    ids=["wide", "names in another group", "uneven times", "square", "perhaps a movie"],
)
def test_what_does_not_settle_the_axis(tmp_path, refused, arrays):
    assert "--axes" in refused(write(tmp_path / "a.h5", arrays), "--variable", "x")


@pytest.mark.parametrize("shape", [(80, 1), (1, 80), (80, 1, 1), (1, 80, 1)])
def test_one_long_axis_is_time(tmp_path, ingested, shape):
    got = ingested(write(tmp_path / "a.npz", {"x": SAMPLES[:, 0].reshape(shape)}))
    assert got.shape[-1] == 80
    np.testing.assert_array_equal(got.squeeze(), SAMPLES[:, 0])


@pytest.mark.parametrize("name", ["a.h5", "a.npy"])
def test_two_columns_as_i_and_q(tmp_path, ingested, name):
    got = ingested(write(tmp_path / name, {"x": SAMPLES[:, :2]}), "--iq")
    np.testing.assert_array_equal(got, SAMPLES[:, 0] + 1j * SAMPLES[:, 1])


def test_an_index_or_a_name_means_the_same_in_every_container(tmp_path):
    (folder := tmp_path / "in").mkdir()
    write(folder / "bare.nc", {"x": SAMPLES})
    np.testing.assert_array_equal(saved(folder, axes="step").array("x", "bare.nc"), SAMPLES.T)
    write(folder / "timed.h5", {"x": SAMPLES, "time": TIMES})
    for axis, expected in enumerate([SAMPLES.T, SAMPLES]):
        result = saved(folder, axes=axis)
        for name in ("bare.nc", "timed.h5"):
            np.testing.assert_array_equal(result.array("x", name), expected)


def test_clean_in_place_with_a_stated_axis(tmp_path):
    (folder := tmp_path / "in").mkdir()
    write(folder / "a.h5", {"x": SAMPLES})
    cli("clean", folder, "--axes", 0, "--out", tmp_path / "out")
    np.testing.assert_allclose(np.load(tmp_path / "out/cleaned/a.h5.npy"), SAMPLES, atol=1e-12)


@pytest.mark.parametrize(
    ("others", "listed"),
    [
        ({"adc/SamplingRate": 2e8, "out/DataRate": 250}, ["200000000 Hz by 'adc/SamplingRate'", "250 Hz"]),
        ({"fs": 1000}, ["1000 Hz by 'fs'"]),
        ({"other/x": TIMES, "other/fs": 10}, ["10 Hz by 'other/fs'"]),
        ({"run/fs": 1e8, "header/dt": 0.004}, ["100000000 Hz by 'run/fs'", "250 Hz by 'header/dt'"]),
        ({"run/fs": 1000, "run/dt": 0.004}, ["1000 Hz", "250 Hz"]),
        ({"run/t": TIMES * 1000 + 0.5, "header/fs": 250}, ["0.25 Hz by 'run/t'", "250 Hz"]),
    ],
)
def test_a_rate_that_is_not_the_arrays_own_is_listed(tmp_path, ingested, refused, others, listed):
    path = write(tmp_path / "a.h5", {"run/x": SAMPLES[:, 0]} | others)
    message = refused(path, "--variable", "run/x")
    assert all(words in message for words in (*listed, "--sample-rate"))
    assert ingested(path, "--variable", "run/x", "--sample-rate", 7).sample_rate == 7
    with pytest.raises(fd.InputError, match=r"input\.sample_rate"):
        saved(path, variable="run/x")


def test_the_axis_and_the_rate_are_asked_for_at_once(tmp_path, refused):
    message = refused(write(tmp_path / "a.h5", {"x": SAMPLES, "adc/rate": 250}))
    assert "--axes" in message and "250 Hz by 'adc/rate'" in message


def test_a_steps_file_needs_neither_axes_nor_a_rate(tmp_path, ingested):
    ingested(write(tmp_path / "a.npz", {"x": SAMPLES}), "--axes", "0,1")
    write(tmp_path / "light.h5", {"x": np.full(SAMPLES.shape, 4.0), "camera/rate": 30})
    fd.run(workflow(tmp_path, [{"divide": str(tmp_path / "light.h5")}, {"save": "even"}], axes=[0, 1]))
    np.testing.assert_allclose(fd.open_result(tmp_path / "out.zarr").array("even"), SAMPLES / 4)
