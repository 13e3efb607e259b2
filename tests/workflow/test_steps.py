"""Test the steps `transform`, `filter`, `sweep` and `save`, frames, and the layouts of the output."""

import json

import numpy as np
import pytest
import scipy.signal
import xarray as xr
import zarr

import frft_dask as fd
from tests.oracles import error, grid, noise, pulse, rings
from tests.support import cli, command, result_of, store, workflow, written

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("scheduler", [["--workers", 2], ["--scheduler", "local", "--workers", 2]], ids=str)
def test_echosounder_from_the_command_line(data, tmp_path, scheduler):
    store(tmp_path / "in.zarr", np.load(data / "signals/ek80_ping.npy"), (1, 500))
    steps = [{"sweep": {"orders": {"start": 0, "stop": 2, "count": 201}, "method": "polyphase"}}, "find_chirps"]
    command("run", written(tmp_path / "w.yaml", workflow(tmp_path, steps, sample_rate=125e3)), *scheduler)
    chirps, sweep = (xr.open_zarr(tmp_path / "out.zarr", group=name) for name in ("chirps", "sweep"))
    np.testing.assert_allclose(chirps.rate, np.full((4, 1), 3.906e7), rtol=0.01)
    assert chirps.rate.units == "Hz/s"
    np.testing.assert_allclose(sweep.peak.idxmax("order"), chirps.order[:, 0], atol=0.01)


def test_images_come_back(tmp_path):
    x = noise((7, 45, 64)).real.astype(np.float32)
    store(tmp_path / "in.zarr", x, (2, 20, 30))
    steps = [{"transform": {"order": [0.6, 0.3]}}, {"save": "there"}, {"transform": {"order": [-0.6, -0.3]}}]
    got = result_of(workflow(tmp_path, [*steps, {"save": "back"}], axes=[-2, -1]))
    assert got["back"].dtype == np.complex64
    assert error(got["back"][:], x) < 1e-5
    assert error(got["there"][:], fd.frft2(x, (0.6, 0.3))) < 1e-6


@pytest.mark.parametrize(
    ("options", "call"),
    [
        *[
            ({"order": 0.7, "method": name.upper()}, lambda x, name=name: fd.frft(x, 0.7, 1, method=name))
            for name in ("shear", "polyphase", "ozaktas", "fresnel", "candan", "pei", "krawtchouk", "weighted")
        ],
        (
            {"order": 0.7, "method": "candan", "approx_order": 4},
            lambda x: fd.frft(x, 0.7, 1, method="candan", approx_order=4),
        ),
        ({"order": 0.7, "kind": "cosine"}, lambda x: fd.frct(x, 0.7, 1)),
        ({"order": 0.7, "kind": "sine"}, lambda x: fd.frst(x, 0.7, 1)),
        ({"orders": np.arange(24) / 9}, lambda x: fd.mfrft(x, np.arange(24) / 9, 1)),
        (
            {"orders": np.arange(24) / 9, "method": "givens"},
            lambda x: fd.mfrft(x, np.arange(24) / 9, 1, method="givens"),
        ),
    ],
)
def test_every_transform_along_a_middle_axis(tmp_path, options, call):
    x = noise((3, 24, 5))
    store(tmp_path / "in.zarr", x, (2, 7, 2))
    assert (
        error(result_of(workflow(tmp_path, [{"transform": options}, {"save": "y"}], axes=[1]))["y"][:], call(x)) < 1e-12
    )


def test_the_papers_gaussian_is_freed_from_its_chirp(tmp_path):
    x = grid(1024)
    gaussian = np.exp(-np.pi * (x - 4) ** 2)
    store(tmp_path / "in.zarr", gaussian + np.exp(-1j * np.pi * x**2) * (np.abs(x) <= 8))
    got = result_of(workflow(tmp_path, [{"filter": {"order": 0.5, "keep": [[556, 650]]}}, {"save": "y"}]))
    # What stays is the ringing of the chirp's hard ends at |x| = 8.
    assert np.abs(got["y"][:] - gaussian)[np.abs(x) < 6.5].max() < 0.03
    assert np.linalg.norm(got["y"][:] - gaussian) < 0.04 * np.sqrt(np.sum(np.abs(x) <= 8))


def test_filter_on_images(tmp_path):
    x = noise((2, 12, 16))
    store(tmp_path / "in.zarr", x)
    step = {"filter": {"order": [0.4, 1.2], "remove": [[[2, 5], [-4, 16]], [[0, 1], [0, 3]]]}}
    focused = fd.frft2(x, (0.4, 1.2))
    focused[:, 2:5, 12:] = focused[:, :1, :3] = 0
    got = result_of(workflow(tmp_path, [step, {"save": "y"}], axes=[1, 2]))
    assert error(got["y"][:], fd.ifrft2(focused, (0.4, 1.2))) < 1e-12


@pytest.mark.parametrize("keep", ["magnitude", "power", "complex"])
@pytest.mark.parametrize("method", ["shear", "candan"])
def test_sweep(tmp_path, keep, method):
    x = noise((600, 40))
    x[7, 3] = np.nan
    store(tmp_path / "in.zarr", x, (100, 8))
    step = {"sweep": {"orders": {"start": 0, "stop": 2, "count": 65}, "keep": keep, "method": method, "name": "s"}}
    got = result_of(workflow(tmp_path, [step], axes=[0]))["s"]
    expected = fd.sweep(x, np.linspace(0, 2, 65), 0, method=method)
    kept = {"magnitude": np.abs(expected), "power": np.abs(expected) ** 2, "complex": expected}[keep]
    np.testing.assert_array_equal(got["order"], np.linspace(0, 2, 65))
    np.testing.assert_allclose(got["values"][:], kept, atol=1e-10)
    np.testing.assert_allclose(got["peak"][:], np.abs(expected).max(axis=1), atol=1e-10)
    np.testing.assert_array_equal(got["position"], np.where(np.arange(40) == 3, -1, np.abs(expected).argmax(axis=1)))


def test_a_grid_of_orders_on_images(tmp_path):
    store(tmp_path / "in.zarr", rings((64, 48), (0.3249, -0.3249), (40, 20))[None])
    ranges = [{"start": 1, "stop": 1.4, "count": 3}, {"start": 0.6, "stop": 1, "count": 5}]
    fd.run(workflow(tmp_path, [{"sweep": {"orders": ranges}}, "find_chirps"], axes=[1, 2]))
    tree = xr.open_datatree(tmp_path / "out.zarr", engine="zarr")
    best = tree["sweep"].peak.values.argmax()
    np.testing.assert_allclose(tree["sweep"].order[best], [1.2, 0.8])
    np.testing.assert_allclose(tree["sweep"].position[best, 0], tree["chirps"].position[0, 0], atol=1)
    assert tree["chirps"].center.sel(axis="x").item() == pytest.approx(20)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"as": "magnitude"}, np.abs),
        ({"as": "power", "dtype": "float32"}, lambda x: (np.abs(x) ** 2).astype(np.float32)),
        ({"as": "phase"}, np.angle),
        ({"as": "real", "dtype": "uint8"}, lambda x: np.rint(x.real).clip(0, 255).astype(np.uint8)),
        ({"dtype": "complex64"}, lambda x: x.astype(np.complex64)),
    ],
)
def test_save(tmp_path, options, expected):
    x = 300 * noise((4, 9))
    store(tmp_path / "in.zarr", x)
    got = result_of(workflow(tmp_path, [{"save": {"name": "y", **options}}]))["y"][:]
    np.testing.assert_allclose(got, expected(x), rtol=1e-15, strict=True)


@pytest.mark.parametrize("between", [[], [{"transform": {"order": 0.4}}, {"transform": {"order": -0.4}}]], ids=len)
@pytest.mark.parametrize(
    "frames",
    [
        {"length": 512, "hop": 128, "window": "hann"},
        {"length": 301, "hop": 97, "window": "blackman"},
        {"length": 256},
        {"length": 30_000, "hop": 10_000, "window": "hann"},
    ],
    ids=str,
)
def test_frames_merge_into_the_recording(tmp_path, frames, between):
    x = noise((20_011, 3), dtype=np.complex64)
    store(tmp_path / "in.zarr", x, (1000, 2))
    steps = [*between, {"save": {"name": "y", "merge_frames": True}}]
    got = result_of(workflow(tmp_path, steps, axes=[0], frames=frames), memory="32MiB")["y"][:]
    assert np.abs(got - x).max() < 1e-5


def test_frames_that_only_touch_lose_nothing_to_the_window(tmp_path):
    x = np.arange(1000, dtype=np.int16)
    store(tmp_path / "in.zarr", x)
    steps = [{"save": {"name": "y", "merge_frames": True}}]
    np.testing.assert_allclose(
        result_of(workflow(tmp_path, steps, frames={"length": 64, "window": "hann"}))["y"][:], x, 1e-6
    )


def test_frames_are_windowed_and_padded(tmp_path):
    x = noise((100, 2))
    store(tmp_path / "in.zarr", x)
    frames = {"length": 32, "hop": 24, "window": "hann"}
    fd.run(workflow(tmp_path, [{"save": "y"}], axes=[0], frames=frames, sample_rate=10))
    got = xr.open_zarr(tmp_path / "out.zarr").y
    padded = np.pad(x, ((0, 4), (0, 0)))
    expected = [padded[at : at + 32] * scipy.signal.get_window("hann", 32)[:, None] for at in (0, 24, 48, 72)]
    assert got.dims == ("frame", "sample", "dim_1")
    np.testing.assert_allclose(got, expected, atol=1e-15)
    np.testing.assert_allclose(got.frame_start, [0, 2.4, 4.8, 7.2])


def test_framed_results_do_not_depend_on_the_chunks(tmp_path):
    kept = 0.05 * noise((2, 40_000)) + pulse(40_000, 0, 0.4, 0.2)
    x = kept + sum(pulse(40_000, 2e-3, 0, 3, start=at, length=200) for at in range(900, 39_000, 3001))
    steps = [{"remove_chirps": {"max_chirps": 2}}, {"save": {"name": "y", "merge_frames": True}}]
    results = []
    for j, chunks in enumerate([(2, 40_000), (1, 777)]):
        store(tmp_path / "in.zarr", x, chunks)
        flow = workflow(
            tmp_path, steps, {"path": tmp_path / f"{j}.zarr"}, frames={"length": 512, "hop": 128, "window": "hann"}
        )
        results.append(result_of(flow))
    assert results[0]["removed/rate"].chunks != results[1]["removed/rate"].chunks
    for name in ("y", "removed/rate", "removed/time"):
        np.testing.assert_allclose(results[0][name][:], results[1][name][:], rtol=1e-7, atol=1e-9)
    assert np.linalg.norm(results[0]["y"][:] - kept) < 0.03 * np.linalg.norm(x - kept)


@pytest.mark.parametrize("window", ["hann", "boxcar"])
def test_the_pulse_and_its_echo(data, tmp_path, window):
    store(tmp_path / "in.zarr", np.load(data / "signals/ek80_ping.npy"), (4, 300))
    fd.run(workflow(tmp_path, ["find_chirps"], sample_rate=125e3, frames={"length": 512, "hop": 128, "window": window}))
    cli("export", tmp_path / "out.zarr", tmp_path / "pulses.csv", "--distinct")
    table = np.genfromtxt(tmp_path / "pulses.csv", delimiter=",", names=True)
    for receiver in range(4):
        rows = table[table["dim_0"] == receiver]
        (sent,), (echo,) = (rows[np.abs(rows["time"] * 125e3 - start - 128) < 100] for start in (129, 1104))
        np.testing.assert_allclose([sent["rate"], echo["rate"]], 3.90625e7, rtol=0.01)
        assert abs((echo["time"] - sent["time"]) * 125e3 - 975) <= 8


@pytest.mark.parametrize(
    "output",
    [
        {"chunks": [11, 17]},
        {"chunks": [11, 17], "shards": [33, 34], "compression": "zstd"},
        {"chunks": {"dim_0": 13}, "compression": "blosc"},
        {"shards": [29, -1], "compression": "gzip"},
        {"chunks": [5000, 5000]},
    ],
    ids=str,
)
def test_coprime_grids(tmp_path, output):
    x = noise((701, 256), dtype=np.complex64)
    store(tmp_path / "in.zarr", x, (7, 50), shards=(49, 100))
    steps = [{"transform": {"order": 0.4}}, {"save": "y"}, {"sweep": {"orders": [0.6], "keep": "complex"}}]
    got = result_of(workflow(tmp_path, steps, output), workers=4)
    assert error(got["y"][:], fd.frft(x, 0.4)) < 1e-6
    assert error(got["sweep/values"][0], fd.frft(fd.frft(x, 0.4), 0.6)) < 1e-6
    if isinstance(output.get("chunks"), list):
        assert list(got["y"].chunks) == output["chunks"]
    assert (got["y"].shards is not None) == ("shards" in output)


def test_the_result_describes_itself_and_can_be_run_again(tmp_path):
    store(tmp_path / "in.zarr", pulse(64, 0.004)[None])
    mark = result_of(workflow(tmp_path, [{"find_chirps": {"rates": [0, np.inf]}}])).attrs["frft_dask"]
    assert (mark["format_version"], mark["versions"]["zarr"]) == (1, zarr.__version__)
    assert mark["workflow"]["steps"][0]["find_chirps"]["false_alarm"] == 1e-3
    # Python reads a bare Infinity or NaN, which strict JSON lacks.
    json.loads((tmp_path / "out.zarr/zarr.json").read_text(), parse_constant=pytest.fail)
    assert fd.run(mark["workflow"]).units_skipped == 1
