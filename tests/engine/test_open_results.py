"""Check that a collection's result opens without frft_dask: its members as Zarr groups, its tables as Parquet."""

import json
import threading

import numpy as np
import pandas as pd
import pytest
import soundfile
import tifffile
import xarray as xr
import zarr

import frft_dask as fd
from tests.engine.test_collections import counts, flow_on, sound
from tests.oracles import noise, pulse
from tests.support import TRANSFORM, arrays_of, flip, interrupted, store

pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")
TABLES = ["find_chirps", {"sweep": {"orders": [0.3, 0.9, 1.2], "peaks": 2}}, {"best_order": {}}]


def call(path, length, channels=()):
    path.parent.mkdir(parents=True, exist_ok=True)
    values = 0.01 * noise((length, *channels), length).real
    values.T[..., :400] += 0.3 * pulse(400, 4e-4, 0.2).real
    soundfile.write(path, values, 8000, subtype="FLOAT")


def group(output, name):
    return xr.open_zarr(output, group=f"files/{name}", consolidated=False)


def assert_tables_are_datasets(output, names=("chirps", "peaks", "best_order", "sweep")):
    for name in names:
        pd.testing.assert_frame_equal(pd.read_parquet(output / "tables" / name), fd.open_result(output).table(name))


@pytest.mark.parametrize("shape", [(3, 200), (700, 512)], ids=["small", "large"])
def test_a_member_is_the_group_that_its_result_alone_would_be(tmp_path, shape):
    values = xr.DataArray(noise(shape, dtype=np.complex64), {"depth": np.arange(shape[0]) * 0.5}, ("depth", "time"))
    values.to_dataset(name="v").to_zarr(path := tmp_path / "in/night/a.zarr")
    sound(tmp_path / "in/b.wav", 500)
    steps = [{"reduce": {"name": "mean", "along": "depth"}}, {"subtract": "mean"}, *TRANSFORM]
    fd.run(flow_on(tmp_path / "in", out := tmp_path / "out.zarr", steps))
    alone = fd.run({"input": {"path": str(path)}, "steps": steps, "output": {"path": str(tmp_path / "alone.zarr")}})
    xr.testing.assert_identical(
        group(out, "night/a.zarr").drop_attrs(deep=False), xr.open_zarr(alone.output).drop_attrs(deep=False)
    )
    xr.testing.assert_identical(xr.open_zarr(out / "files/night/a.zarr", consolidated=True), group(out, "night/a.zarr"))
    assert "night/a.zarr/y" in dict(zarr.open_group(out, mode="r")["files"].members(max_depth=None))


def test_an_ome_image_keeps_its_metadata_and_gets_its_pyramid(tmp_path):
    axes = [{"name": name, "type": "space", "unit": "micrometer"} for name in "yx"]
    levels = [{"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [0.5, 0.5]}]}]
    for name in "ab":
        attrs = {"ome": {"version": "0.5", "multiscales": [{"axes": axes, "datasets": levels}]}}
        zarr.create_group(tmp_path / f"in/{name}.zarr", attributes=attrs).create_array("0", data=noise((300, 520)).real)
    steps = [{"multiply": 2}, {"save": "twice"}]
    fd.run(flow_on(tmp_path / "in", out := tmp_path / "out.zarr", steps))
    given = {"path": str(tmp_path / "in/a.zarr"), "axes": ["y", "x"]}
    alone = fd.run({"input": given, "steps": steps, "output": {"path": str(tmp_path / "alone.zarr")}}).output
    assert zarr.open_group(out / "files/a.zarr").attrs["ome"] == zarr.open_group(alone).attrs["ome"]
    ours, wanted = arrays_of(out / "files/a.zarr"), arrays_of(alone)
    assert ours.keys() == wanted.keys() >= {"level_2/twice"}
    assert all(np.array_equal(ours[name], wanted[name]) for name in wanted)


def test_the_datasets_follow_the_members_as_they_come_change_fail_and_go(tmp_path):
    folder, out = tmp_path / "in", tmp_path / "out.zarr"
    call(folder / "10.wav", 900)
    call(folder / "2.wav", 700)
    flow = flow_on(folder, out, TABLES, frames={"length": 512})
    fd.run(flow)
    assert_tables_are_datasets(out)
    assert not list((out / "files").glob("*.wav"))
    call(folder / "1.wav", 800, (2,))  # It brings a column that the others lack.
    call(folder / "long.wav", 300_000)
    call(folder / "2.wav", 1500)
    assert counts(fd.run(flow)) == (4, 3, 0)
    assert_tables_are_datasets(out)
    rows = pd.read_parquet(out / "tables/chirps")
    assert list(rows.file.unique()) == ["1.wav", "2.wav", "10.wav", "long.wav"] and set(rows.channel) == {0, 1}
    (folder / "1.wav").unlink()
    (folder / "10.wav").write_text("torn")
    call(folder / "long.wav", 600)
    assert counts(fd.run(flow)) == (3, 1, 1)
    assert_tables_are_datasets(out)
    assert list(pd.read_parquet(out / "tables/sweep").file.unique()) == ["2.wav", "long.wav"]
    assert not list((out / "files").glob("*.wav"))


def test_a_table_without_rows_has_its_columns(tmp_path):
    sound(tmp_path / "in/quiet.wav", 500)
    fd.run(flow_on(tmp_path / "in", out := tmp_path / "out.zarr", ["find_chirps"]))
    assert (rows := pd.read_parquet(out / "tables/chirps")).empty and {"file", "rate"} <= set(rows)


@pytest.mark.parametrize("images", [False, True])
def test_the_arrays_of_a_table_come_back_from_its_rows(tmp_path, images):
    y, x = np.ogrid[:48, :64]
    values = noise((3, 48, 64)).real + (
        np.cos(0.01 * ((y - 20) ** 2 + (x - 30) ** 2)) * 3 if images else 9 * pulse(64, 2e-3, 0.2).real
    )
    values[1] = noise((48, 64), 5).real
    dates = np.datetime64("2020-01-01", "ns") + np.arange(3) * np.timedelta64(1, "h")
    xr.DataArray(values, {"taken": dates}, ("taken", "y", "x")).to_dataset(name="v").to_zarr(tmp_path / "in/a.zarr")
    given = {"axes": ["y", "x"] if images else ["x"]}
    steps = [{"remove_chirps": {"max_chirps": 2, "curved": True}}, *TABLES[1:]]
    result = fd.open_result(fd.run(flow_on(tmp_path / "in", tmp_path / "out.zarr", steps, **given)).output)
    flow = {"input": {"path": str(tmp_path / "in/a.zarr"), **given}, "steps": steps}
    alone = fd.open_result(output := fd.run(flow | {"output": {"path": str(tmp_path / "alone.zarr")}}).output)
    assert not (tmp_path / "out.zarr/files/a.zarr").exists() and len(alone.table()) >= 2
    for name in arrays_of(output):
        xr.testing.assert_identical(result.array(name, "a.zarr").drop_vars("file"), alone.array(name))
    for name in ("removed", "peaks", "best_order", "sweep"):
        pd.testing.assert_frame_equal(result.table(name).drop(columns="file"), alone.table(name))


@pytest.mark.parametrize("damaged", ["tables/chirps/*", "_frft_dask/units/*/*.parquet", "files/long.wav/y/c/3/0"])
@pytest.mark.parametrize("harm", [flip, lambda path: path.unlink()], ids=["flipped", "deleted"])
def test_damage_is_found_and_repaired(tmp_path, damaged, harm):
    call(tmp_path / "in/long.wav", 300_000)
    flow = flow_on(tmp_path / "in", out := tmp_path / "out.zarr", ["find_chirps", *TRANSFORM], frames={"length": 512})
    first = fd.run(flow)
    rows, values = pd.read_parquet(out / "tables/chirps"), group(out, "long.wav").y.values
    harm(next(out.glob(damaged)))
    assert not fd.verify(out).sound and fd.status(out).state == "interrupted"
    units_to_repair = {"tables": 0, "_frft_dask": first.units_total, "files": 1}[damaged.partition("/")[0]]
    assert fd.run(flow).units_computed == units_to_repair
    assert fd.verify(out).sound and fd.status(out).state == "done"
    pd.testing.assert_frame_equal(pd.read_parquet(out / "tables/chirps"), rows)
    np.testing.assert_array_equal(group(out, "long.wav").y, values)


def test_a_large_member_keeps_its_values_until_the_new_ones_are_complete(tmp_path):
    sound(path := tmp_path / "in/long.flac", 400_000)
    flow = flow_on(tmp_path / "in", out := tmp_path / "out.zarr", frames={"length": 256})
    fd.run(flow)
    before = group(out, "long.flac").y.values
    sound(path, 500_000)
    interrupted(flow, 3)
    np.testing.assert_array_equal(group(out, "long.flac").y, before)
    whole = path.read_bytes()
    path.write_bytes(whole[:-100_000] + bytes(100_000))
    assert counts(fd.run(flow)) == (1, 0, 1)
    np.testing.assert_array_equal(fd.open_result(out).array("y", "long.flac"), before)
    path.write_bytes(whole)
    interrupted(flow, 2, "moving")
    assert counts(fd.run(flow)) == (1, 1, 0)
    samples = np.pad(soundfile.read(path, dtype="f4")[0], (0, -500_000 % 256)).reshape(-1, 256)
    np.testing.assert_allclose(group(out, "long.flac").y, fd.frft(samples, 0.4), atol=1e-5)
    assert fd.verify(out).sound and not list(out.glob("_frft_dask/large/*/group"))


@pytest.mark.parametrize("extension", ["zarr", "tif", "npz"])
def test_a_large_member_is_shared_in_every_pass_beside_larger_ones(tmp_path, own_steps, extension):
    """Each call of a step waits for a second thread to make one too."""
    met = {"early": threading.Barrier(2), "late": threading.Barrier(2)}

    def meeting(x, name):
        if name in met and len(x) > 1 and x.shape[-1] == 128 and threading.current_thread().name.startswith("frft"):
            met[name].wait(30)
            met.pop(name, None)
        return x

    @fd.step
    def early(x):
        return meeting(x, "early")

    @fd.step
    def late(x):
        return meeting(x, "late")

    values, path = noise((200, 128, 128)).real.astype("f4"), tmp_path / f"in/stack.{extension}"
    path.parent.mkdir()
    if extension == "zarr":
        store(path, values, (1, 128, 128))
    elif extension == "tif":
        tifffile.imwrite(path, values)
    else:
        np.savez(path, values)
    for number in range(3):  # They make the stack a small share of all bytes.
        with open(tmp_path / f"in/ballast{number}.png", "wb") as file:
            file.truncate(1 << 30)
    steps = ["early", {"reduce": {"name": "mean", "along": 0}}, {"subtract": "mean"}, "late", {"save": "even"}]
    summary = fd.run(flow_on(tmp_path / "in", out := tmp_path / "out.zarr", steps, axes=[-2, -1]), workers=2)
    assert counts(summary) == (4, 1, 3) and not met
    np.testing.assert_allclose(group(out, path.name).even, values - values.mean(axis=0), atol=1e-5)
    assert not list(out.glob("_frft_dask/stage/*"))


def test_the_result_says_which_format_it_has(tmp_path):
    sound(tmp_path / "in/a.wav", 500)
    fd.run(flow_on(tmp_path / "in", out := tmp_path / "out.zarr"))
    assert json.loads((out / "zarr.json").read_text())["attributes"]["frft_dask"]["format_version"] == 4
    with pytest.raises(fd.InputError, match="names a group of the result"):
        fd.run(flow_on(tmp_path / "in", tmp_path / "other.zarr", [{"reduce": {"name": "files", "along": "file"}}]))
