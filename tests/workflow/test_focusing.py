"""Test the steps that sweep, locate the peaks and write each item back in focus, with their tables and their page."""

import numpy as np
import pandas as pd
import pytest
import soundfile
import xarray as xr
from distributed import Client, LocalCluster

import frft_dask as fd
from tests.oracles import error, noise, pulse, rings
from tests.scenes import field_of_points, smeared_lines
from tests.support import arrays_of, assert_same_result, cli, store, workflow

GRID, ORDERS, N = {"start": 0.5, "stop": 1.5, "count": 41}, np.linspace(0.5, 1.5, 41), 256
K = np.array([0.2, -0.5, np.nan, 0.7, 0.1])
PINGS = (np.array([np.nan_to_num(pulse(N, k / N, 0.1, 2)) for k in K]) + 0.1 * noise((5, N))).astype("c8")
TRUTH = 1 + 2 / np.pi * np.arctan(K)
FOCUS = [{"sweep": {"orders": GRID, "peaks": 2}}, {"transform": {"order": "peaks"}}, {"save": "focused"}]
PLACES = np.array([(30.3, 40.5, 61.7), (70.1, 20.2, 93.2), (60.6, 125.4, 110.9)])
DEPTHS = {"distances": {"start": 40, "stop": 140, "count": 21}, "wavelength": 0.5, "peaks": 4, "separation": 5}


def run(folder, x, steps, chunks=None, **given):
    store(folder / "in.zarr", x, chunks)
    summary = fd.run(workflow(folder, steps, **given), overwrite=True)
    return summary, fd.open_result(summary.output)


def test_sweep_peaks_and_write_back(tmp_path):
    summary, result = run(tmp_path, PINGS, FOCUS, (2, N), sample_rate=100)
    table = result.table()
    assert list(table.dim_0) == [0, 1, 3, 4] and set(table.rate_unit) == {"Hz/s"}
    np.testing.assert_allclose(table.order, TRUTH[table.dim_0], atol=3e-4)
    np.testing.assert_allclose(table.rate, K[table.dim_0] * 100**2 / N, atol=0.02)
    np.testing.assert_allclose(table.frequency, 10, atol=0.01)
    focused = result.array("focused").values
    assert np.isnan(focused[2]).all() and any(
        "no order or distance was found for them: 1." in note for note in summary.notes
    )
    for row in table.itertuples():
        assert error(focused[row.dim_0], fd.frft(PINGS[row.dim_0], row.order)) < 1e-5
        assert np.abs(focused[row.dim_0]).argmax() == round(row.position)

    heights, volume = result.table("sweep"), np.abs(fd.sweep(PINGS, ORDERS)).swapaxes(0, 1)
    np.testing.assert_array_equal(heights.dim_0, np.repeat(range(5), 41))
    np.testing.assert_allclose(
        heights[["order", "peak"]].T, [np.tile(ORDERS, 5), volume.max(axis=2).ravel()], rtol=1e-5
    )
    best = heights.loc[heights[heights.dim_0 == 0].peak.idxmax()]
    assert (best.rate, best.frequency) == (pytest.approx(table.rate[0], abs=1), pytest.approx(10, abs=1))
    assert "--name sweep" in cli("export", summary.output, tmp_path / "peaks.parquet")
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "peaks.parquet"), table)
    assert "205 rows" in cli("export", summary.output, tmp_path / "sweep.csv", "--name", "sweep")


def test_lazy_a_cluster_and_a_sweep_without_heights_give_the_same(tmp_path):
    summary, result = run(tmp_path, PINGS, FOCUS, (2, N))
    lazy = fd.lazy(workflow(tmp_path, FOCUS))
    np.testing.assert_array_equal(lazy["focused"], result.array("focused"))
    np.testing.assert_array_equal(lazy["peaks"]["order"], result.array("peaks/order"))
    with (
        LocalCluster(
            1, threads_per_worker=2, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as cluster,
        Client(cluster) as client,
    ):
        remote = fd.run(workflow(tmp_path, FOCUS, {"path": str(tmp_path / "remote.zarr")}), client=client)
    assert_same_result(remote.output, summary.output)
    assert remote.notes == summary.notes
    table = result.table()
    summary, result = run(tmp_path, PINGS, [{"sweep": {"orders": GRID, "peaks": 2, "heights": False}}], (2, N))
    pd.testing.assert_frame_equal(result.table(), table)
    assert not any(name.startswith("sweep") for name in arrays_of(summary.output))


@pytest.mark.parametrize("source", [{"best_order": {"name": "found"}}, {"find_chirps": {"name": "found"}}])
@pytest.mark.parametrize("method", ["shear", "candan"])
def test_a_filter_and_an_inverse_take_each_items_order(tmp_path, source, method):
    at = {"order": "found", "method": method}
    steps = [source, {"transform": at}, {"transform": at | {"inverse": True}}, {"save": "back"}]
    x = PINGS[np.isfinite(K)]
    _, result = run(tmp_path, x, [*steps, {"filter": at | {"remove": [135, 165]}}, {"save": "rest"}], sample_rate=100)
    assert error(result.array("back").values, x) < 1e-5
    assert result.array("back")[result.array("back").dims[-1]].units == "s"
    assert result.array("rest").values.std() < 0.35 * x.std()


def test_an_inverse_undoes_a_plain_transform(tmp_path):
    _, result = run(tmp_path, PINGS, [{"transform": {"order": 0.3, "inverse": True}}, {"save": "y"}])
    assert error(result.array("y").values, fd.ifrft(PINGS, 0.3)) < 1e-6


def test_range_lines_share_an_order_across_chunks(tmp_path):
    lines, truth = zip(*map(smeared_lines, range(3)), strict=True)
    xr.DataArray(np.array(lines), dims=("look", "range", "pulse"), name="x").chunk(range=8).to_zarr(
        tmp_path / "in.zarr", consolidated=False
    )
    steps = [{"best_order": {"orders": [0.8, 1.2], "shared": "range"}}, {"transform": {"order": "best_order"}}]
    result = fd.open_result(fd.run(workflow(tmp_path, [*steps, {"save": "sharp"}])).output)
    table = result.table()
    assert list(table.columns[:2]) == ["look", "range"]
    np.testing.assert_allclose(table.order, np.repeat(truth, 32), atol=5e-4)
    assert error(result.array("sharp").values, fd.frft(np.array(lines), table.order.values.reshape(3, 32))) < 1e-5


def test_frames_are_filtered_at_their_own_orders_and_merged_in_any_units(tmp_path):
    x = (pulse(40 * N, 0.3 / N, amplitude=3) + noise(40 * N)).astype("c8")
    steps = [
        "best_order",
        {"filter": {"order": "best_order", "keep": [0, N]}},
        {"save": {"name": "y", "merge_frames": True}},
    ]
    frames = {"length": N, "hop": N // 2, "window": "hann"}
    store(tmp_path / "in.zarr", x, (N,))
    summary = fd.run(workflow(tmp_path, steps, {"chunks": [4 * N]}, frames=frames), memory="24MiB")
    result = fd.open_result(summary.output)
    np.testing.assert_allclose(result.table().rate[:-1] * N, 0.3, atol=0.01)
    assert error(result.array("y").values, x) < 1e-5


def test_orders_reach_a_reduction_and_a_step_beyond_one(tmp_path):
    x = np.array([rings((40, 48), k) for k in ((0.2, 0.5), (-0.4, 0.3), (0.6, 0.6))], "c8")
    steps = ["best_order", {"remove_chirps": {"rates": [5, 6]}}, {"reduce": {"name": "before", "along": 0}}]
    steps += [{"transform": {"order": "best_order"}}, {"reduce": {"name": "after", "along": 0, "as": "power"}}]
    _, result = run(tmp_path, x, steps, axes=[1, 2])
    expected = np.abs(fd.frft2(x, fd.best_order2(x).order)) ** 2
    assert error(result.array("after").values, expected.mean(axis=0)) < 1e-4


@pytest.mark.parametrize("tiles", [None, {"size": 128, "overlap": 64}])
def test_particles_have_one_row_each_in_the_images_units(tmp_path, tiles):
    field = (field_of_points((128, 200), PLACES, 0.5, 0.8) + 1e-3 * noise((128, 200))).astype("c8")
    _, result = run(
        tmp_path, field[None], [{"sweep": DEPTHS | {"min_snr_db": 22}}], axes=[1, 2], spacing=0.8, tiles=tiles
    )
    table = result.table(distinct=True).sort_values("distance")
    np.testing.assert_allclose(table[["center_y", "center_x"]], PLACES[:, :2], atol=0.3)
    np.testing.assert_allclose(table.distance, PLACES[:, 2], rtol=0.05)
    if tiles:
        assert len(result.table()) > 3
    else:
        assert len(result.table("sweep")) == 21


def test_a_sweep_over_distances_keeps_its_fields(tmp_path):
    x, step = noise((2, 20, 24)), {"distances": [-3, 7], "wavelength": 0.5, "keep": "complex"}
    reduce = {"reduce": {"name": "mean", "along": 0, "of": "sweep", "as": "power"}}
    _, result = run(tmp_path, x, [{"sweep": step}, reduce], axes=[1, 2], spacing=2)
    fields = np.array([fd.propagate(x, distance, wavelength=0.5, spacing=2) for distance in (-3, 7)])
    assert error(result.array("sweep/values").values, fields) < 1e-12
    assert error(result.array("mean").values, np.mean(np.abs(fields) ** 2, axis=1)) < 1e-12
    assert list(result.array("mean").distance) == [-3, 7]


@pytest.mark.parametrize("frames", [None, {"length": 2048, "hop": 1024}])
@pytest.mark.parametrize("is_real", [False, True])
def test_each_echo_of_a_replica_has_one_row(tmp_path, is_real, frames):
    starts, strengths, t = np.array([300.4, 1500, 1530.7, 5000.2]), np.array([30, 3, 10, 1]), np.arange(6000)

    def echo(start):
        return np.exp(2j * np.pi * (0.1 + 3e-4 * (t - start)) * (t - start)) * ((t >= start) & (t < start + 400))

    x = sum(a * echo(start) for a, start in zip(strengths, starts, strict=True)) + 0.3 * noise(6000)
    replica = echo(0)[:400]
    np.save(tmp_path / "replica.npy", replica.real if is_real else replica)
    step = {"replica": str(tmp_path / "replica.npy"), "peaks": 20, "min_snr_db": 14}
    _, result = run(tmp_path, x.real if is_real else x, [{"compress": step}], sample_rate=1e3, frames=frames)
    table = result.table(distinct=True).sort_values("time")
    np.testing.assert_allclose(table.time, starts / 1e3, atol=3e-4)
    np.testing.assert_allclose(table.height, strengths * (200 if is_real else 400) ** 0.5, rtol=0.25)
    assert set(table.time_unit) == {"s"}


def test_noise_gives_a_match_in_about_one_signal_of_a_hundred(tmp_path):
    step = {"compress": {"replica": {"rate": 3e-3, "duration": 100}, "peaks": 1}}
    assert 3 <= len(run(tmp_path, noise((1500, 2000), dtype="c8"), [step])[1].table()) <= 30


@pytest.mark.usefixtures("undrawn")
def test_a_collection_has_tables_a_note_and_a_page(tmp_path):
    (tmp_path / "in").mkdir()
    for name, n, k in (("a.wav", 512, 0.2), ("b.wav", 800, -0.3), ("quiet.wav", 300, np.nan)):
        soundfile.write(tmp_path / "in" / name, np.nan_to_num(pulse(n, k / n, 0.25, 0.5).real), 1000)
    flow = {
        "input": {"files": str(tmp_path / "in")},
        "steps": ["best_order", *FOCUS],
        "output": {"path": str(tmp_path / "o")},
    }
    summary = fd.run(flow)
    result = fd.open_result(summary.output)
    assert any("found for them: 1." in note for note in summary.notes)
    np.testing.assert_allclose(result.table().rate, [0.2e6 / 512, -0.3e6 / 800], rtol=1e-3)
    np.testing.assert_allclose(result.table("best_order").rate, [0.2e6 / 512, -0.3e6 / 800, np.nan], rtol=1e-3)
    assert list(result.table("sweep").file.value_counts()) == [41] * 3
    assert abs(result.array("focused", "b.wav")).max() > 5
    fd.report(summary.output, tmp_path / "page.html")
    assert "Peaks found: 2" in (tmp_path / "page.html").read_text()


@pytest.mark.usefixtures("undrawn")
@pytest.mark.parametrize(
    ("x", "steps", "titles"),
    [
        (
            PINGS,
            FOCUS,
            ["Peaks found: 4", "The strongest peaks", "Peak height against order", "Before and after focusing"],
        ),
        (PINGS, [{"best_order": {"shared": 0}}], ["Sharpness against the order", "share this order"]),
        (0 * PINGS, ["best_order", *FOCUS], ["Peaks found: 0", "there is no order"]),
        (
            PINGS,
            [{"compress": {"replica": {"rate": 0.2 / N, "duration": N, "frequency": 0.1}, "peaks": 2}}],
            ["Matches found"],
        ),
        (rings((40, 48), (0.3, 0.5)).real[None], ["best_order"], ["Sharpness against", "Before and after focusing"]),
        (
            field_of_points((90, 90), PLACES[:1], 0.5, 0.8)[None],
            [{"sweep": DEPTHS | {"spacing": 0.8}}],
            ["against distance", "highest peak"],
        ),
    ],
)
def test_the_page(tmp_path, x, steps, titles):
    summary, _ = run(tmp_path, x, steps, axes=[1, 2][: x.ndim - 1])
    fd.report(summary.output, tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert [title for title in titles if title not in page] == [] and "cannot be read" not in page


@pytest.mark.parametrize(
    ("steps", "words"),
    [
        ([{"transform": {"order": "peaks"}}], "no earlier step writes orders"),
        (["best_order", {"filter": {"order": "best", "keep": [0, 9]}}], "best_order"),
        (["best_order", {"crop": [[0, 99]]}, {"transform": {"order": "best_order"}}], "crop before both"),
        ([{"sweep": {"orders": GRID, "separation": 3}}], "Also give peaks"),
        ([{"sweep": {"orders": GRID, "distances": [1]}}], "not both"),
        ([{"sweep": {"distances": [1], "wavelength": 1}}], "are for images"),
        ([{"sweep": {"orders": GRID, "heights": False}}], "Give peaks"),
        ([FOCUS[0], {"sweep": {"orders": GRID, "peaks": 1, "name": "again"}}], "another peaks_name"),
        ([{"best_order": {"orders": [1.2, 0.8]}}], "range to search"),
    ],
)
def test_refusals(tmp_path, steps, words):
    with pytest.raises(fd.InputError, match=words):
        run(tmp_path, PINGS, [*steps, {"save": "y"}])
