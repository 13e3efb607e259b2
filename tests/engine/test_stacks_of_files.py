"""Test reductions in a collection: within each member, and along `file`."""

import numpy as np
import pytest
import tifffile

import frft_dask as fd
from tests.oracles import error, noise
from tests.support import flip, interrupted, members_of

pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")


def reducing(name, along, statistic="median", **options):
    return {"reduce": {"name": name, "along": along, "statistic": statistic, **options}}


def on_files(folder, steps, **given):
    return {"input": {"files": str(folder / "in"), **given}, "steps": steps, "output": {"path": str(folder / "out")}}


def put(folder, name, shape):
    (folder / "in").mkdir(exist_ok=True)
    values = (5 + noise(shape, sum(name.encode())).real).astype("f4")
    tifffile.imwrite(folder / "in" / name, values, imagej=True, metadata={"axes": "TYX"[-len(shape) :]})
    return values


def test_each_member_has_its_own_background_and_tiles(tmp_path):
    movies = {name: put(tmp_path, name, shape) for name, shape in (("a.tif", (7, 300, 400)), ("b.tif", (5, 40, 30)))}
    steps = [reducing("background", 0), {"divide": "background"}, {"save": "tiles"}]
    flow = on_files(
        tmp_path, [*steps, {"save": {"name": "even", "merge_tiles": True}}], tiles={"size": 256, "overlap": 9}
    )
    output, tree = fd.run(flow, memory="8MiB").output, fd.lazy(flow)
    for name, movie in movies.items():
        np.testing.assert_array_equal(members_of(output, "background")[name], np.median(movie, 0))
        np.testing.assert_array_equal(members_of(output, "even")[name], movie / np.median(movie, 0))
    np.testing.assert_array_equal(tree.even[0], members_of(output, "even")["a.tif"])


def test_a_member_that_does_not_fit_is_taken_by_rows_and_columns(tmp_path):
    image = put(tmp_path, "large.tif", (900, 1000))
    flow = on_files(tmp_path, [{"transform": {"order": 0.4}}, {"save": "z"}])
    assert error(members_of(fd.run(flow, memory="12MiB").output, "z")["large.tif"].values, fd.frft2(image, 0.4)) < 1e-6


def test_along_file_follows_the_members_as_they_come_and_go(tmp_path):
    frames = {f"f{j}.tif": put(tmp_path, f"f{j}.tif", (40, 50)) for j in range(6)}
    put(tmp_path, "odd.tif", (41, 50))
    (tmp_path / "in/torn.tif").write_bytes(b"II*\0")
    flow = on_files(
        tmp_path, [{"subtract": 1}, reducing("background", "file"), {"divide": "background"}, {"save": "z"}]
    )

    def assert_right(summary):
        result, background = fd.open_result(summary.output), np.median(np.stack(list(frames.values())) - 1, 0)
        np.testing.assert_array_equal(result.array("background"), background)
        for name, frame in frames.items():
            np.testing.assert_array_equal(result.array("z", name), (frame - 1) / background)
        assert set(summary.failures) == {"odd.tif", "torn.tif"} and "that of most files" in summary.failures["odd.tif"]
        assert fd.verify(summary.output).sound and fd.status(summary.output).state == "done"

    assert_right(fd.run(flow))
    assert fd.run(flow).files_computed == 0
    frames["f9.tif"] = put(tmp_path, "f9.tif", (40, 50))
    assert fd.plan(flow).input["files_left"] == 9
    interrupted(flow, 1, "reducing")
    assert_right(fd.run(flow))
    (tmp_path / "in/f0.tif").unlink()
    del frames["f0.tif"]
    assert_right(fd.run(flow))
    flip(tmp_path / "out/background/c/0/0")
    assert fd.verify(tmp_path / "out").units_bad == 1 and fd.status(tmp_path / "out").state == "interrupted"
    assert_right(fd.run(flow))
    fd.export(tmp_path / "out", tmp_path / "background.tif", name="background")
    with pytest.raises(fd.InputError, match=r"odd\.tif cannot be computed"):
        fd.lazy(flow)
    usable = on_files(tmp_path, flow["steps"], files=str(tmp_path / "in/f*.tif"))
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "background.tif"), fd.lazy(usable).background)
    assert_right(fd.run(flow, overwrite=True))


def test_a_rolling_one_after_each_members_own_on_a_cluster(tmp_path, processes):
    movies = np.stack([put(tmp_path, f"m{j}.tif", (3, 20, 30)) for j in range(5)])
    steps = [reducing("own", 0, "max"), {"divide": "own"}, reducing("near", "file", "mean", window=3)]
    flow = on_files(tmp_path, [*steps, reducing("all", ["file", 0], "sum"), {"subtract": "near"}, {"save": "z"}])
    address, _ = processes.scheduler()
    processes.worker(address)
    result, even = fd.open_result(fd.run(flow, scheduler=address).output), movies / movies.max(1, keepdims=True)
    near = np.stack([even[max(0, j - 1) : j + 2].mean(0) for j in range(5)])
    for got in (result.array, fd.lazy(flow).__getitem__):
        assert error(got("all").values, even.sum((0, 1))) < 1e-6
        assert error(got("near").values, near) < 1e-6
        assert error(got("z").values, even - near) < 1e-5
    np.testing.assert_array_equal(result.array("near", "m2.tif"), result.array("near").sel(file="m2.tif"))


def test_a_member_that_has_gone_has_no_part_in_a_rolling_one(tmp_path):
    frames = [put(tmp_path, f"f{j}.tif", (8, 9)) for j in range(3)]
    fd.run(flow := on_files(tmp_path, [reducing("near", "file", "max", window=3), {"save": "z"}]))
    (tmp_path / "in/f2.tif").unlink()
    result = fd.open_result(fd.run(flow).output)
    np.testing.assert_array_equal(result.array("near", "f1.tif"), np.max(frames[:2], 0))
    np.testing.assert_array_equal(result.array("z", "f2.tif"), frames[2])
    with pytest.raises(fd.InputError, match="no array 'near'"):
        result.array("near", "f2.tif")


def test_a_reduction_along_file_may_be_all_that_is_written(tmp_path):
    frames = [put(tmp_path, f"f{j}.tif", (8, 9)) for j in range(3)]
    output = fd.run(on_files(tmp_path, [reducing("least", "file", "min")])).output
    np.testing.assert_array_equal(fd.open_result(output).array("least"), np.min(frames, 0))
