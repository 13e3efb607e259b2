"""Test `reduce`, and the steps that use what it wrote, against NumPy and pandas."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from numpy.lib.stride_tricks import sliding_window_view
from PIL import Image

import frft_dask as fd
from frft_dask.workflow.passes import reducing_views
from tests.oracles import error, noise
from tests.support import arrays_of, assert_same_result, store, workflow

pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")
STATISTICS = ("mean", "sum", "std", "min", "max", "median")


def by_numpy(statistic, values, axis):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        wide = values.astype(np.result_type(values, np.float64)) if values.dtype.kind in "fc" else values
        return getattr(np, f"nan{statistic}")(wide, axis)


def sample(shape, dtype):
    """Return random values. Floats have an offset far above their spread, gaps, and a place that is all gaps."""
    rng = np.random.default_rng(sum(shape))
    if np.dtype(dtype).kind in "iub":
        return rng.integers(0, 2 if dtype == "?" else np.iinfo(dtype).max // 1000 + 100, shape).astype(dtype)
    values = (1e4 + rng.normal(size=shape) + (1j * rng.normal(size=shape) if dtype[0] == "c" else 0)).astype(dtype)
    values[rng.random(shape) < 0.1] = values[..., 2, 3] = np.nan
    return values


def reductions(along, statistics=STATISTICS, **options):
    return [{"reduce": {"name": name, "along": along, "statistic": name, **options}} for name in statistics]


def stack(folder, values, chunks, dims="tyx"):
    store(folder / "in.zarr", values, chunks, dimension_names=tuple(dims), compressors=None)
    return values


@pytest.mark.parametrize("dtype", ["f4", "f8", "u2", "i8", "?", "c8"])
@pytest.mark.parametrize(("along", "axis"), [("t", 0), (["c", "t"], (0, 1)), (1, 1)])
def test_statistics_are_numpys(tmp_path, dtype, along, axis):
    x = stack(tmp_path, sample((300, 2, 5, 6), dtype), (7, 1, 5, 4), "tcyx")
    names = STATISTICS[:3] if dtype == "c8" else STATISTICS
    got = arrays_of(fd.run(workflow(tmp_path, reductions(along, names), axes=["y", "x"])).output)
    for name in names:
        expected = by_numpy(name, x, axis)
        if expected.dtype.kind in "iub":
            np.testing.assert_array_equal(got[name], expected, strict=True)
        else:
            np.testing.assert_allclose(got[name], expected, rtol=2e-7 if dtype in ("f4", "c8") else 1e-10, err_msg=name)


def test_infinities_count(tmp_path):
    x = sample((9, 4, 5), "f8")
    x[1, 0, :2], x[2, 0, 1], x[:6, 1, 0] = np.inf, -np.inf, np.inf
    stack(tmp_path, x, (2, 4, 5))
    got = arrays_of(fd.run(workflow(tmp_path, reductions("t"), axes=[1, 2])).output)
    for name in STATISTICS:
        np.testing.assert_allclose(got[name], by_numpy(name, x, 0), 1e-10, err_msg=name)


@pytest.mark.parametrize("window", [1, 4, 7, 200])
def test_rolling_statistics_are_those_of_pandas(tmp_path, window):
    x = stack(tmp_path, sample((5, 60, 6), "f8") - 1e4, (5, 8, 6), "ytx")
    got = arrays_of(fd.run(workflow(tmp_path, reductions("t", window=window), axes=["y", "x"]), memory="3MiB").output)
    rolling = pd.DataFrame(np.moveaxis(x, 1, 0).reshape(60, -1)).rolling(window, center=True, min_periods=0)
    for name in STATISTICS:
        expected = getattr(rolling, name)(**{"ddof": 0} if name == "std" else {}).to_numpy().reshape(60, 5, 6)
        np.testing.assert_allclose(got[name], np.moveaxis(expected, 0, 1), atol=1e-7, err_msg=name)


def test_values_follow_neither_the_memory_nor_the_schedule(tmp_path, monkeypatch):
    monkeypatch.setattr(reducing_views, "_GROUP", 6)
    x = stack(tmp_path, sample((200, 40, 50), "f8"), (1, 40, 50))
    rolling = [{"reduce": {"name": f"near {n}", "along": "t", "statistic": n, "window": 5}} for n in ("std", "median")]
    steps = [*reductions("t"), *rolling, {"subtract": "near median"}, {"divide": "std"}, {"save": "z"}]
    flow = workflow(tmp_path, steps, axes=[1, 2])
    other = flow | {"output": {"path": str(tmp_path / "other.zarr")}}
    assert fd.plan(flow, memory="3MiB").staged
    assert fd.run(flow, memory="3MiB").units_total > fd.run(other, scheduler="sync").units_total
    assert_same_result(tmp_path / "out.zarr", tmp_path / "other.zarr")
    got, tree = arrays_of(tmp_path / "out.zarr"), fd.lazy(flow, memory="8MiB").compute()
    np.testing.assert_allclose(got["z"], (x - got["near median"]) / by_numpy("std", x, 0), atol=1e-9)
    for name in got:
        np.testing.assert_array_equal(tree[name], got[name], name)


@pytest.mark.parametrize("statistic", ["sum", "median"])
@pytest.mark.parametrize("method", ["shear", "candan"])
def test_the_power_of_a_sweep_is_integrated_over_pulses(tmp_path, statistic, method):
    x, orders = stack(tmp_path, noise((150, 2, 64)), (50, 1, 64), ("pulse", "beam", "time")), [0.2, 0.7, 1.1]
    reduce = {"name": "power", "of": "sweep", "along": "pulse", "statistic": statistic, "as": "power"}
    steps = [{"multiply": 2}, {"sweep": {"orders": orders, "method": method}}, "log", {"reduce": reduce}]
    got = fd.open_result(fd.run(workflow(tmp_path, steps)).output).array("power")
    expected = [by_numpy(statistic, abs(fd.frft(2 * x, order, method=method)) ** 2, 0) for order in orders]
    assert (got.dims, got.order.values.tolist()) == (("order", "beam", "time"), orders)
    assert error(got.values, np.array(expected)) < 1e-12


@pytest.mark.parametrize("statistic", ["mean", "median"])
def test_frames_are_reduced_after_a_transform(tmp_path, statistic):
    x = stack(tmp_path, noise((2, 64 * 300)), (1, 1000), ("channel", "time"))
    reduce = {"name": "floor", "along": "frame", "statistic": statistic, "as": "magnitude"}
    steps = [{"transform": {"order": 1}}, {"reduce": reduce}, {"divide": "floor"}, {"transform": {"order": -1}}]
    flow = workflow(tmp_path, [*steps, {"save": {"name": "y", "merge_frames": True}}], frames={"length": 64})
    got, spectra = arrays_of(fd.run(flow).output), fd.frft(x.reshape(2, 300, 64), 1)
    floor = by_numpy(statistic, abs(spectra), 1)
    assert error(got["floor"], floor) < 1e-12
    assert error(got["y"], fd.frft(spectra / floor[:, None], -1).reshape(2, -1)) < 1e-12


def test_a_slow_step_is_taken_once_and_a_quick_one_again(tmp_path):
    stack(tmp_path, noise((6, 256)), (2, 256), ("t", "time"))
    after = [*reductions("t", ["mean"]), {"subtract": "mean"}, {"save": "y"}]
    names = [
        [each["name"] for each in fd.plan(workflow(tmp_path, [first, *after])).passes]
        for first in ("remove_chirps", {"transform": {"order": 0.5}})
    ]
    assert names[0] == ["remove_chirps", "mean, the mean along t", "subtract, save y"]
    assert names[1] == ["mean, the mean along t", "transform, subtract, save y"]
    y = arrays_of(fd.run(workflow(tmp_path, ["remove_chirps", *after])).output)["y"]
    assert abs(y.mean(axis=0)).max() < 1e-12 < abs(y).max()


@pytest.mark.parametrize(
    ("dims", "shape", "index"),
    [
        (("x", "t"), (6, 6), lambda other: other.T[:, None, None, :]),
        (("t",), (6,), lambda other: other[:, None, None, None]),
        (None, (5, 6), lambda other: other),
        (None, (3,), lambda other: other[:, None, None]),
        (None, (6, 3, 5, 6), lambda other: other),
        (("band", "y", "x"), (1, 5, 6), lambda other: other),
        (None, (5, 3), lambda other: other.T[:, :, None]),
    ],
)
def test_dimensions_are_matched_by_name_or_if_they_have_none_by_size(tmp_path, dims, shape, index):
    x, other = stack(tmp_path, noise((6, 3, 5, 6)).real, (2, 2, 5, 6), "tcyx"), noise(shape, 1).real
    path = store(tmp_path / "other.zarr", other, dimension_names=dims)
    steps = [{"subtract": path}, {"save": "less"}, {"multiply": {"by": path}}, {"save": "times"}]
    got = arrays_of(fd.run(workflow(tmp_path, steps, axes=["y", "x"])).output)
    np.testing.assert_array_equal(got["less"], x - index(other))
    np.testing.assert_array_equal(got["times"], (x - index(other)) * index(other))


def test_counts_below_a_dark_frame_do_not_wrap_and_a_changed_store_is_refused(tmp_path):
    x, dark = stack(tmp_path, np.full((3, 4, 5), 7, "u2"), (1, 4, 5)), np.full((4, 5), 9, "u2")
    Image.fromarray(dark).save(tmp_path / "dark.tif")
    xr.DataArray(dark, dims=("y", "x"), name="gain").to_zarr(tmp_path / "gain.zarr")
    steps = [{"subtract": str(tmp_path / "dark.tif")}, {"multiply": str(tmp_path / "gain.zarr")}, {"save": "z"}]
    flow = workflow(tmp_path, steps, axes=[1, 2])
    np.testing.assert_array_equal(arrays_of(fd.run(flow).output)["z"], np.full(x.shape, -18))
    zarr.open_array(tmp_path / "gain.zarr/gain")[0] = 1
    with pytest.raises(fd.InputError, match=r"multiply\.by was"):
        fd.run(flow)
    with pytest.raises(fd.InputError, match="which a step reads"):
        fd.run(flow | {"steps": [{"divide": str(tmp_path / "out.zarr/z")}, {"save": "z"}]}, overwrite=True)


@pytest.mark.parametrize(
    ("steps", "words"),
    [
        (reductions("x", ["sum"]), "an axis of each item"),
        (reductions("tt", ["sum"]), "Did you mean 't'"),
        (reductions("t", ["medain"]), "Did you mean 'median'"),
        (reductions(["t", "c"], ["sum"], window=3), "one dimension"),
        (reductions("t", ["sum"], of="sweep"), "No earlier sweep"),
        ([{"transform": {"order": 1}}, *reductions("t", ["max"])], "as: magnitude"),
        ([*reductions("t", ["median"]), {"divide": "medain"}, {"save": "z"}], "Did you mean 'median'"),
        ([{"divide": "sum"}, *reductions("t", ["sum"])], "No earlier reduce"),
        ([*reductions("t", ["sum"]), {"crop": {"y": [0, 2]}}, {"divide": "sum"}], "before any crop"),
        ([*reductions("t", ["sum"]), {"save": "sum"}], "also names"),
        ([{"divide": 0}, {"save": "z"}], "only zeros"),
    ],
)
def test_what_cannot_be_done_is_refused(tmp_path, steps, words):
    stack(tmp_path, noise((6, 3, 5, 4)).real, (2, 2, 5, 4), "tcyx")
    with pytest.raises(fd.InputError, match=words):
        fd.run(workflow(tmp_path, steps, axes=["y", "x"]))
    assert not (tmp_path / "out.zarr").exists()


@pytest.mark.parametrize(("samples", "hop"), [(103, 16), (103, 5), (103, 20), (96, 16), (11, 16)])
def test_a_padded_frame_counts_only_if_it_is_the_only_one(tmp_path, samples, hop):
    x = stack(tmp_path, sample((2, samples), "u2") + 7, (1, 40), ("channel", "time"))
    rolling = [
        {"reduce": {"name": f"near {n}", "along": "frame", "statistic": n, "window": 3}} for n in ("min", "median")
    ]
    swept = {"reduce": {"name": "swept", "along": ["frame", "channel"], "of": "sweep", "as": "power"}}
    steps = [*reductions("frame"), *rolling, {"sweep": {"orders": [1]}}, swept]
    got = fd.lazy(workflow(tmp_path, steps, frames={"length": 16, "hop": hop})).compute(scheduler="sync")
    frames = sliding_window_view(np.pad(x, [(0, 0), (0, max(0, 16 - samples))]), 16, axis=1)[:, ::hop]
    for name in STATISTICS:
        np.testing.assert_allclose(got[name], expected := by_numpy(name, frames, 1), 1e-12, err_msg=name)
        assert got[name].dtype == expected.dtype
    for name in ("min", "median"):
        windows = [frames[:, max(0, at - 1) : at + 2] for at in range(got.sizes["frame"])]
        np.testing.assert_array_equal(got[f"near {name}"], np.stack([by_numpy(name, w, 1) for w in windows], 1))
    spectra = np.fft.fftshift(abs(np.fft.fft(frames, norm="ortho")) ** 2, -1)
    np.testing.assert_allclose(got["swept"][0], spectra.mean((0, 1)), rtol=1e-4, atol=1e-2)


def test_a_frame_counts_once_the_recording_has_filled_it(tmp_path):
    x = noise((1, 200)).real
    stack(tmp_path, x[:, :70], (1, 10), ("channel", "time"))
    steps = [*reductions("frame", ["mean"]), {"reduce": {"name": "near", "along": "frame", "window": 3}}]
    fd.run(flow := workflow(tmp_path, steps, frames={"length": 16}))
    zarr.open_array(tmp_path / "in.zarr").append(x[:, 70:], axis=1)
    got, frames = arrays_of(fd.run(flow).output), x[:, :192].reshape(1, 12, 16)
    np.testing.assert_allclose(got["mean"], by_numpy("mean", frames, 1))
    np.testing.assert_allclose(got["near"][:, 3], by_numpy("mean", frames[:, 2:5], 1))


def test_the_padding_of_shorter_files_does_not_count(tmp_path):
    files = {"a": np.full(40, 3, "i2"), "b": np.full(70, 5, "i2"), "c": np.full(70, 7, "i2")}
    for name, values in files.items():
        np.save(tmp_path / name, values)
    fd.ingest([tmp_path / f"{name}.npy" for name in files], tmp_path / "in.zarr", pad=True)
    frames = fd.lazy(workflow(tmp_path, reductions("frame", ["mean"]), frames={"length": 16}))
    np.testing.assert_array_equal(frames["mean"], np.broadcast_to([[3], [5], [7]], (3, 16)))
    across = fd.lazy(workflow(tmp_path, [{"crop": [30, 50]}, *reductions("file", ["min"])]))
    assert across["min"].values.tolist() == [3] * 10 + [5] * 10
    steps = [*reductions("frame", ["mean"]), {"reduce": {"name": "all", "along": ["file", "frame"]}}]
    given = {"files": str(tmp_path / "[bc].npy"), "frames": {"length": 16}}
    result = fd.open_result(fd.run(workflow(tmp_path, steps) | {"input": given}, scheduler="sync").output)
    assert (set(result.array("mean", "b.npy").values), set(result.array("all").values)) == ({5}, {6})


@pytest.mark.parametrize("statistic", ["mean", "std", "max", "median"])
@pytest.mark.parametrize("along", [["t", "y", "x"], ["y", "x"], ["t", "c", "y", "x"]], ids="".join)
def test_whole_images_are_reduced_to_a_number(tmp_path, statistic, along):
    store(tmp_path / "in.zarr", x := 5 + noise((3, 2, 150, 140)).real, (1, 1, 64, 64), dimension_names="tcyx")
    steps = [{"reduce": {"name": "level", "along": along, "statistic": statistic}}, {"divide": "level"}, {"save": "z"}]
    got = arrays_of(fd.run(workflow(tmp_path, steps, axes=["y", "x"])).output)
    level = getattr(np, statistic)(x, axis=tuple(map("tcyx".index, along)), keepdims=True)
    np.testing.assert_allclose(got["level"], level.squeeze(), rtol=1e-12)
    np.testing.assert_allclose(got["z"], x / level, rtol=1e-12)
