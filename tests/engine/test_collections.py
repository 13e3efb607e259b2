"""Check that a collection reads unequal files where they lie, and that a rerun computes only what is new."""

import os

import numpy as np
import pandas as pd
import pytest
import soundfile
import tifffile
import xarray as xr
import zarr
from PIL import Image

import frft_dask as fd
from tests.gateway import s3_error
from tests.oracles import noise, rings
from tests.support import TRANSFORM, cli, flip, interrupted, members_of, snapshot, store, written

pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")


def sound(path, length, rate=8000, channels=(), **options):
    """Write a sound file of noise, whose seed is its length."""
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, 0.2 * noise((length, *channels), length).real, rate, **options)


def flow_on(files, out, steps=TRANSFORM, **given):
    """Return a workflow from the collection `files` to `out`. `given` adds keys to its input."""
    return {"input": {"files": str(files), **given}, "steps": steps, "output": {"path": str(out)}}


def counts(summary):
    """Return a run's numbers of files: all, those computed, and those that failed."""
    return summary.files_total, summary.files_computed, summary.files_failed


def assert_as_fresh(flow, folder):
    fresh = fd.run(flow | {"output": {"path": str(folder / "fresh.zarr")}}, overwrite=True).output
    got, wanted = members_of(flow["output"]["path"]), members_of(fresh)
    assert wanted and list(got) == list(wanted)
    for name in wanted:
        xr.testing.assert_identical(got[name], wanted[name])
    assert fd.verify(flow["output"]["path"]).sound


@pytest.fixture
def folder(tmp_path):
    sound(tmp_path / "in/a/take10.wav", 900)
    sound(tmp_path / "in/a/take2.flac", 1500, 44100, (2,))
    sound(tmp_path / "in/b.wav", 700, 16000, subtype="DOUBLE")
    return tmp_path / "in"


def test_each_member_has_its_own_length_channels_rate_and_type(tmp_path, folder):
    np.save(folder / "iq.npy", iq := noise((3, 200), dtype=np.complex64))
    np.savetxt(folder / "scope.csv", column := noise((64,)).real)
    store(folder / "a/deep/pings.zarr", pings := noise((5, 128)), (2, 128), attributes={"sample_rate": 100})
    (folder / "README.txt").write_text("About these.")
    (folder / "calls.csv").write_text("file,start\n" + "b.wav,0.1\n" * 50)
    Image.new("L", (40, 40)).save(folder / "screenshot.png")
    summary = fd.run(flow_on(folder, folder / "out.zarr", [{"save": "x"}, *TRANSFORM]))
    result = fd.open_result(summary.output)
    names = ["a/deep/pings.zarr", "a/take2.flac", "a/take10.wav", "b.wav", "iq.npy", "scope.csv"]
    assert (list(result.files.file), counts(summary)) == (names, (6, 6, 0))
    assert "Skipped 1 file of images, since this collection is of signals: screenshot.png" in str(summary)
    heard = [soundfile.read(folder / name, dtype="f8" if name == "b.wav" else "f4")[0].T for name in names[1:4]]
    for name, values in zip(names, [pings, *heard, iq, column], strict=True):
        np.testing.assert_array_equal(result.array("x", name), values, strict=True)
        np.testing.assert_allclose(result.array("y", name), fd.frft(values, 0.4), atol=1e-5)
    whole = result.array("x")
    assert whole.dims[0] == "file" and list(whole.file) == names
    assert list(whole.sample_rate) == [100, 44100, 8000, 16000, 1, 1]
    assert list(whole.time_size) == [128, 1500, 900, 700, 200, 64]
    assert whole.sel(file="b.wav").count() == 700
    np.testing.assert_array_equal(whole.sel(file="a/take2.flac").dropna("dim_0", how="all").squeeze(), heard[0])
    assert counts(fd.run(flow_on(folder, folder / "out.zarr", [{"save": "x"}, *TRANSFORM]))) == (6, 0, 0)


def test_a_member_is_as_it_is_alone(tmp_path, folder):
    """Frames follow each file's rate. The long one is cut into units, and the lossy one is read in sequence."""
    sound(folder / "long.wav", 400_000)
    sound(folder / "lossy.mp3", 30_000, 32000)
    steps = [
        {"sweep": {"orders": [0.2, 1]}},
        {"transform": {"order": 0.4}},
        {"save": {"name": "y", "merge_frames": True}},
    ]
    frames = {"length": "16ms", "hop": "8 ms", "window": "hann"}
    summary = fd.run(flow_on(folder, tmp_path / "out.zarr", steps, frames=frames))
    assert summary.units_total == 1 + 13  # The small ones share one.
    result = fd.open_result(summary.output)
    fd.run(flow_on(folder / "long.wav", tmp_path / "one.zarr", steps, frames=frames))
    for array in ("y", "sweep/peak", "sweep/position"):
        xr.testing.assert_identical(
            result.array(array, "long.wav"), fd.open_result(tmp_path / "one.zarr").array(array, "long.wav")
        )
    for name in ("long.wav", "lossy.mp3", "a/take2.flac"):
        given = {"path": fd.ingest(folder / name, tmp_path / "in.zarr", overwrite=True).store, "frames": frames}
        alone = fd.run(
            {"input": given, "steps": steps, "output": {"path": str(tmp_path / "alone.zarr")}}, overwrite=True
        )
        for array in ("y", "sweep/peak"):
            xr.testing.assert_allclose(
                result.array(array, name).drop_vars("file"), fd.open_result(alone.output).array(array), atol=1e-5
            )
    assert float(result.array("sweep/peak", "long.wav").frame_start[1]) == pytest.approx(0.008)


def test_a_rerun_computes_what_is_new_or_changed_and_marks_what_is_gone(tmp_path, folder):
    flow = flow_on(folder / "**/*.[wf]*[vc]", tmp_path / "out.zarr")
    (folder / "b.wav").rename(tmp_path / "b.wav")
    assert list(fd.open_result(fd.run(flow).output).files.file) == ["a/take2.flac", "a/take10.wav"]
    (tmp_path / "b.wav").rename(folder / "b.wav")
    assert counts(fd.run(flow)) == (3, 1, 0)
    sound(folder / "a/take10.wav", 901)
    kept = fd.open_result(tmp_path / "out.zarr").array("y", "a/take2.flac").values
    (folder / "a/take2.flac").rename(tmp_path / "away.flac")
    summary = fd.run(flow)
    assert counts(summary) == (2, 1, 0)
    result = fd.open_result(summary.output)
    assert list(result.files.state) == ["gone", "done", "done"]
    np.testing.assert_array_equal(result.array("y", "a/take2.flac"), kept)
    assert_as_fresh(flow, tmp_path)
    (tmp_path / "away.flac").rename(folder / "a/take2.flac")
    assert counts(fd.run(flow)) == (3, 0, 0)
    assert counts(fd.run(flow_on(folder.rename(tmp_path / "moved"), summary.output))) == (3, 0, 0)


def test_what_has_been_replaced_takes_no_room(tmp_path, folder):
    flow, sizes = flow_on(folder, tmp_path / "out.zarr"), []
    for stamp in range(3):
        for path in folder.rglob("*.*"):
            os.utime(path, (stamp, stamp))
        assert fd.run(flow).files_computed == 3
        sizes.append(
            len([path for path in (tmp_path / "out.zarr").rglob("*") if path.is_file() and "leases" not in path.parts])
        )
    assert len(set(sizes)) == 1


def test_an_interrupted_long_member_resumes_with_its_parts(tmp_path, folder):
    sound(folder / "long.wav", 1_200_000)
    flow = flow_on(folder, tmp_path / "out.zarr", frames={"length": 256})
    interrupted(flow, 4)
    result = fd.open_result(tmp_path / "out.zarr")
    assert (
        list(result.files.state) == ["done"] * 3 + ["pending"]
        and fd.status(tmp_path / "out.zarr").state == "interrupted"
    )
    assert np.isnan(result.array("y").sel(file="long.wav")).all()
    summary = fd.run(flow, memory="64MiB")
    assert (summary.units_skipped, summary.files_computed, summary.failures) == (4, 1, {})
    assert_as_fresh(flow, tmp_path)


def test_a_member_that_cannot_be_read_is_marked_failed_and_tried_again(tmp_path, folder):
    sound(folder / "cut.flac", 300_000)
    (folder / "cut.flac").write_bytes((folder / "cut.flac").read_bytes()[:400_000])
    (folder / "junk.wav").write_text("no sound")
    sound(folder / "short.wav", 30)
    flow = flow_on(folder, out := tmp_path / "out.zarr", [{"crop": [[-500, None]]}, *TRANSFORM])
    said = cli("run", file := written(tmp_path / "w.yaml", flow), status=3)
    for text in (said, cli("status", out)):
        assert "junk.wav: It cannot be read" in text and "short.wav: steps[0]: The range" in text and "cut.flac" in text
    files = fd.open_result(out).files.set_index("file")
    assert sorted(files.index[files.state == "failed"]) == ["cut.flac", "junk.wav", "short.wav"]
    with pytest.raises(fd.InputError, match="its state is failed"):
        fd.open_result(out).array("y", "junk.wav")
    assert cli("run", file, "--json", status=3)["files_failed"] == 3
    for name in ("cut.flac", "junk.wav", "short.wav"):
        sound(folder / name, 600)
    assert cli("run", file, "--json")["files_computed"] == 3
    assert_as_fresh(flow, tmp_path)


@pytest.mark.parametrize(
    "damaged", ["files/b.wav/y/c/0", "_frft_dask/units/*/*forms.json", "files.jsonl.gz", "_frft_dask/done/*/*/*"]
)
def test_damage_is_found_and_repaired(tmp_path, folder, damaged):
    flow = flow_on(folder, out := tmp_path / "out.zarr")
    fd.run(flow)
    flip(next(out.glob(damaged)))
    if "done" not in damaged:
        with pytest.raises(fd.InputError, match="damaged"):
            members_of(out)
    assert not fd.verify(out).sound and fd.status(out).state == "interrupted"
    assert fd.run(flow).files_computed == (0 if damaged.endswith(".gz") else 3)
    assert_as_fresh(flow, tmp_path)


def test_another_workflow_is_refused(tmp_path, folder):
    fd.run(flow := flow_on(folder, out := tmp_path / "out.zarr"))
    before = snapshot(out)
    of_an_array = flow | {"input": {"path": store(tmp_path / "in.zarr", noise((4, 8)))}}
    for other, words in (
        (flow_on(folder, out, [{"transform": {"order": 0.5}}, {"save": "y"}]), "order was 0.4"),
        (flow_on(folder, out, iq=True), "input.iq"),
        (of_an_array, "was a collection"),
    ):
        with pytest.raises(fd.InputError, match=words):
            fd.run(other)
    assert snapshot(out) == before
    fd.run(of_an_array, overwrite=True)
    assert not (out / "files").exists()
    with pytest.raises(fd.InputError, match="was one array"):
        fd.run(flow)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"files": "nowhere/*.wav"}, "no recording, image or Zarr store"),
        ({"files": "nowhere.wav"}, "does not exist"),
        ({"path": "in.zarr"}, "not both"),
        ({"frames": {"length": "5 parsecs"}}, "like 1024, 5ms"),
        ({"frames": {"length": "1us"}}, "less than a sample"),
        ({"axes": ["y", "x"]}, "It holds signals"),
        ({"select": {"receiver": 0}}, "not a batch dimension"),
        ({"select": {"file": -99}}, "no index -99 along file"),
    ],
)
def test_refusals(tmp_path, folder, given, words):
    flow = flow_on(folder, tmp_path / "out.zarr")
    with pytest.raises(fd.InputError, match=words):
        fd.run(flow | {"input": flow["input"] | given})
    assert not (tmp_path / "out.zarr").exists()


def test_grey_beside_colour_with_their_own_pixel_sizes(tmp_path):
    (tmp_path / "in").mkdir()
    grey, colour = (
        128 + rings(shape, (0.4, 0.5), amplitude=40).real + noise(shape).real for shape in ((64, 80), (72, 60))
    )
    tifffile.imwrite(
        tmp_path / "in/grey.tif", grey.astype("f4"), imagej=True, resolution=(2, 2), metadata={"unit": "um"}
    )
    Image.fromarray(np.dstack([colour] * 3).astype("u1")).save(tmp_path / "in/colour.png")
    flow = flow_on(
        tmp_path / "in", out := tmp_path / "out.zarr", [{"remove_chirps": {"shared": "colour"}}, {"save": "out"}]
    )
    result = fd.open_result(fd.run(flow).output)
    rows = result.table()
    assert list(zip(rows.file, rows.colour, strict=True)) == [*(("colour.png", j) for j in range(3)), ("grey.tif", 0)]
    np.testing.assert_allclose(rows.rate_x, [0.5 / 60] * 3 + [0.5 / 80 / 0.5**2], rtol=0.01)
    assert result.array("out", "grey.tif").x[1] == 0.5 and result.array("out").shape == (2, 3, 72, 80)
    fd.export(out, tmp_path / "rows.parquet")
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "rows.parquet"), rows)
    fd.export(out, tmp_path / "cleaned", format="tif")
    assert tifffile.imread(tmp_path / "cleaned/grey.tif").std() < 1
    with pytest.raises(fd.InputError, match="is an input"):
        fd.export(out, tmp_path / "in", format="tif")


def test_a_plate_is_the_collection_of_its_fields(tmp_path):
    plate = zarr.create_group(tmp_path / "plate.zarr")
    plate.attrs["ome"] = {"version": "0.5", "plate": {"wells": [{"path": "A/1"}, {"path": "A/2"}, {"path": "A/3"}]}}
    axes = [{"name": "c", "type": "channel"}, *({"name": name, "type": "space", "unit": "micrometer"} for name in "yx")]
    levels = [{"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [1, 0.5, 0.5]}]}]
    images = {"A/1/0": noise((2, 16, 20)).real, "A/1/1": noise((2, 16, 20), 1).real, "A/2/0": noise((3, 12, 12)).real}
    for name, values in images.items():
        well = plate.require_group(name[:3])
        well.attrs["ome"] = {"well": {"images": [{"path": each[4:]} for each in images if each[:3] == name[:3]]}}
        field = well.create_group(name[4:], attributes={"ome": {"multiscales": [{"axes": axes, "datasets": levels}]}})
        field.create_array("0", data=values)
    flow = {
        "input": {"path": str(tmp_path / "plate.zarr"), "select": {"c": 1}},
        "steps": [TRANSFORM[0], {"save": "out"}],
    }
    result = fd.open_result(fd.run(flow := flow | {"output": {"path": str(tmp_path / "out.zarr")}}).output)
    assert list(result.files.file) == list(images)
    for name, values in images.items():
        np.testing.assert_allclose(result.array("out", name), fd.frft2(values[1], 0.4), atol=1e-12)
    plate["A/2/0/0"][1, 0, 0] = 5
    assert counts(fd.run(flow)) == (3, 1, 0)


def test_the_options_of_ingest_and_a_choice_of_files_and_channels(tmp_path, folder):
    for number in (1, 2, 10):
        noise((64 * number,), dtype=np.complex64).tofile(tmp_path / f"capture{number}.iq")
    flow = flow_on(
        tmp_path / "*.iq", tmp_path / "out.zarr", dtype="cf32_le", sample_rate=1e6, select={"file": [1, None]}
    )
    assert list(fd.open_result(fd.run(flow).output).array("y").time_size) == [128, 640]
    result = fd.open_result(
        fd.run(flow_on(folder, tmp_path / "left.zarr", [{"save": "x"}], select={"channel": 0})).output
    )
    np.testing.assert_array_equal(result.array("x", "a/take2.flac"), soundfile.read(folder / "a/take2.flac")[0][:, 0])
    assert result.array("x").shape == (3, 1500)


def test_a_users_step_and_lazy(tmp_path, folder, own_steps):
    @fd.step
    def doubled(x):
        return 2 * x, {"peak": np.abs(x).max(axis=-1)}

    flow = flow_on(folder, tmp_path / "out.zarr", ["doubled", *TRANSFORM])
    result, tree = fd.open_result(fd.run(flow).output), fd.lazy(flow)
    assert result.array("doubled/peak", "b.wav") == np.abs(soundfile.read(folder / "b.wav")[0]).max()
    np.testing.assert_array_equal(tree["y"], result.array("y"))
    np.testing.assert_array_equal(tree["doubled/peak"], result.array("doubled/peak"))
    for number in range(8):  # Others come to be sampled first.
        sound(folder / f"more{number}.wav", 100 + number)
    assert counts(fd.run(flow)) == (11, 8, 0)


def test_in_an_object_store(tmp_path, folder, s3):
    sound(folder / "long.wav", 300_000)
    store(folder / "a/pings.zarr", noise((4, 256)), (2, 256))
    s3.fs.put(str(folder), f"{s3.bucket}/in", recursive=True)
    flow = flow_on(f"s3://{s3.bucket}/in", f"s3://{s3.bucket}/out.zarr", frames={"length": 128})
    assert counts(fd.run(flow)) == (5, 5, 0)
    fetched = [each for each in s3.log if each.method == "GET" and each.path.endswith("long.wav")]
    assert fetched and all("range" in map(str.lower, each.headers) for each in fetched)
    on_a_disk = members_of(fd.run(flow_on(folder, tmp_path / "out.zarr", frames={"length": 128})).output)
    for name, values in members_of(flow["output"]["path"]).items():
        xr.testing.assert_identical(values, on_a_disk.pop(name))
    assert not on_a_disk
    s3.fs.put(str(folder / "b.wav"), f"{s3.bucket}/in/a/take10.wav")
    assert counts(fd.run(flow, overrides=[f"input.files=s3://{s3.bucket}/in/**/*.wav"])) == (3, 1, 0)


def test_a_download_that_breaks_off_gives_no_values(tmp_path, folder, s3, short_waits):
    """libsndfile would take the rest for silence, or for the end."""
    sound(folder / "long.wav", 300_000)
    s3.fs.put(str(folder), f"{s3.bucket}/in", recursive=True)

    def rule(request):
        span = {name.lower(): value for name, value in request.headers.items()}.get("range", "bytes=0-")
        return s3_error(403, "AccessDenied") if request.path.endswith("long.wav") and span[6] != "0" else None

    s3.rule = rule
    summary = fd.run(flow := flow_on(f"s3://{s3.bucket}/in", tmp_path / "out.zarr"))
    assert list(summary.failures) == ["long.wav"] and "cannot be fetched" in summary.failures["long.wav"]
    s3.rule = None
    assert counts(fd.run(flow)) == (4, 1, 0)
