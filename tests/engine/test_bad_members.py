"""Check that no member stops a job or exhausts its memory, and that no member is blamed for a fault of the store."""

import os
import signal
import tracemalloc

import numpy as np
import pytest
import s3fs
import scipy.io
import soundfile
import tifffile
import zarr
from distributed import Client, LocalCluster
from PIL import Image

import frft_dask as fd
from tests.engine.test_collections import counts, flow_on, sound
from tests.gateway import s3_error
from tests.oracles import noise, pulse
from tests.support import TRANSFORM, store

pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")
MEAN = [{"reduce": {"name": "mean", "along": "file"}}, {"subtract": "mean"}, {"save": "out"}]


@pytest.mark.parametrize("extension", ["tif", "jpg"])
def test_a_truncated_picture_is_left_out_of_the_stack(tmp_path, extension):
    (folder := tmp_path / "in").mkdir()
    for number in range(6):
        Image.fromarray((128 + 30 * noise((64, 64), number).real).astype("u1")).save(folder / f"{number}.{extension}")
    for number in (1, 4):
        (path := folder / f"{number}.{extension}").write_bytes(path.read_bytes()[:-600])
    summary = fd.run(flow := flow_on(folder, out := tmp_path / "out.zarr", MEAN))
    assert counts(summary) == (6, 4, 2) and list(summary.failures) == [f"1.{extension}", f"4.{extension}"]
    whole = [np.asarray(Image.open(folder / f"{number}.{extension}")) for number in (0, 2, 3, 5)]
    np.testing.assert_allclose(fd.open_result(out).array("mean"), np.mean(whole, axis=0), rtol=1e-6)
    assert counts(fd.run(flow)) == (6, 0, 2)


@pytest.mark.parametrize("steps", [MEAN, TRANSFORM], ids=["stacked", "alone"])
def test_an_archived_chunk_fails_only_its_own_store(tmp_path, s3, short_waits, steps):
    for name in "abc":
        store(tmp_path / f"in/{name}.zarr", noise((4, 64), ord(name)), (1, 64))
    s3.fs.put(str(tmp_path / "in"), f"{s3.bucket}/in", recursive=True)
    s3.rule = lambda request: s3_error(403, "InvalidObjectState") if request.path.endswith("b.zarr/c/2/0") else None
    summary = fd.run(flow_on(f"s3://{s3.bucket}/in", tmp_path / "out.zarr", steps))
    assert counts(summary) == (3, 2, 1) and "may not be read" in summary.failures["b.zarr"]


@pytest.mark.parametrize(("status", "code"), [(503, "SlowDown"), (400, "ExpiredToken"), (403, "InvalidAccessKeyId")])
@pytest.mark.parametrize("length", [500, 200_000, None], ids=["copied", "by ranges", "store"])
def test_a_fault_of_the_store_ends_the_run_with_its_cause(tmp_path, s3, short_waits, monkeypatch, status, code, length):
    monkeypatch.setattr(s3fs.S3FileSystem, "retries", 1)
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
    for number in range(3):
        if length:
            sound(tmp_path / f"in/{number}.wav", length)
        else:
            store(tmp_path / f"in/{number}.zarr", noise((4, 8)))
    s3.fs.put(str(tmp_path / "in"), f"{s3.bucket}/in", recursive=True)
    flow = flow_on(f"s3://{s3.bucket}/in", out := tmp_path / "out.zarr")

    def fail(*_):
        s3.rule = lambda request: s3_error(status, code) if request.method == "GET" and "/in/" in request.path else None

    with pytest.raises(fd.RunError, match="The storage failed"):
        fd.run(flow, progress=fail)
    assert set(fd.open_result(out).files.state) == {"pending"}
    with pytest.raises(fd.InputError, match="their storage failed"):
        fd.run(flow)
    s3.rule = None
    assert counts(fd.run(flow)) == (3, 3, 0)


@pytest.mark.timeout(300)
def test_a_member_that_kills_its_worker_is_named_and_marked_failed(tmp_path, own_steps):
    driver = os.getpid()

    @fd.step
    def fragile(x):
        if x.max() > 0.99 and os.getpid() != driver:
            os.kill(os.getpid(), signal.SIGKILL)
        return x

    for number in range(20):
        sound(tmp_path / f"in/{number}.wav", 500 + number)
    soundfile.write(tmp_path / "in/7.wav", np.r_[np.zeros(600), 1.0], 8000)
    flow = flow_on(tmp_path / "in", tmp_path / "out.zarr", ["fragile", {"save": "out"}])
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"allowed_failures": 0}}
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, silence_logs=50, **options) as cluster,
        Client(cluster) as client,
    ):
        summary = fd.run(flow, client=client)
    assert counts(summary) == (20, 19, 1) and "Every worker that took it died" in summary.failures["7.wav"]


BLANK = np.zeros((6000, 6000), np.uint8)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("big.png", lambda path: Image.fromarray(BLANK).save(path, compress_level=1)),
        ("big.tif", lambda path: tifffile.imwrite(path, BLANK, compression="zlib", rowsperstrip=6000)),
        ("big.npz", lambda path: np.savez_compressed(path, BLANK)),
        ("big.mat", lambda path: scipy.io.savemat(path, {"x": BLANK})),
    ],
)
def test_a_file_that_cannot_fit_is_refused_before_it_is_decoded(tmp_path, name, write):
    (tmp_path / "in").mkdir()
    write(tmp_path / "in" / name)
    Image.fromarray(BLANK[:40, :40]).save(tmp_path / "in/small.png")
    flow = flow_on(tmp_path / "in", tmp_path / "out.zarr", [{"save": "out"}], axes=[-2, -1], tiles={"size": 256})
    tracemalloc.start()
    summary = fd.run(flow, memory="32MB")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert counts(summary) == (2, 1, 1) and "Decoding it needs" in summary.failures[name]
    assert peak < BLANK.nbytes / 2
    with pytest.raises(fd.InputError, match="Decoding it needs"):
        fd.ingest(tmp_path / "in" / name, tmp_path / "copy.zarr", axes=(0, 1), memory="32MB")


def test_an_uncompressed_tiff_of_one_strip_is_read_in_parts(tmp_path):
    values = np.arange(3000 * 3000, dtype=">u4").reshape(3000, 3000)
    tifffile.imwrite(tmp_path / "big.tif", values, rowsperstrip=3000)
    flow = flow_on(tmp_path / "big.tif", tmp_path / "out.zarr", [{"save": "out"}])
    np.testing.assert_array_equal(fd.open_result(fd.run(flow, memory="16MB").output).array("out", "big.tif"), values)


def test_links_neither_refuse_the_collection_nor_count_twice(tmp_path):
    sound(tmp_path / "in/night3/a.wav", 500)
    sound(tmp_path / "elsewhere/b.wav", 500)
    links = {"latest": "night3", "loop": "loop", "loop.wav": "loop.wav", "last.wav": "night3/a.wav"}
    for name, target in (links | {"more": "../elsewhere", "more_again": "../elsewhere"}).items():
        (tmp_path / "in" / name).symlink_to(target)
    summary = fd.run(flow_on(tmp_path / "in", tmp_path / "out.zarr"))
    names = [name.replace("_again", "") for name in fd.open_result(summary.output).files.file]
    assert names == ["loop.wav", "more/b.wav", "night3/a.wav"] and list(summary.failures) == ["loop.wav"]
    assert "1 file linked to an input that is already included: last.wav" in str(summary) and "latest" in str(summary)
    assert fd.run(flow_on(tmp_path / "in/latest", tmp_path / "latest.zarr")).files_computed == 1


def test_the_longest_names_get_their_raven_tables(tmp_path):
    (tmp_path / "in").mkdir()
    for last in "ab":
        soundfile.write(tmp_path / f"in/{'n' * 250}{last}.wav", 0.5 * pulse(512, 4e-4, 0.2).real, 8000)
    output = fd.run(flow_on(tmp_path / "in", tmp_path / "out.zarr", ["find_chirps", {"save": "out"}])).output
    assert fd.export(output, tmp_path / "tables", format="raven").rows == 2
    assert len(list((tmp_path / "tables").glob("n*.selections.txt"))) == 2


@pytest.mark.parametrize("given", ["in", "in/day.wav"])
def test_a_folder_marker_without_a_slash_is_not_a_file(tmp_path, s3, given):
    sound(tmp_path / "a.wav", 500)
    for marker in ("in", "in/day.wav"):
        s3.fs.call_s3("put_object", Bucket=s3.bucket, Key=marker, Body=b"")
    s3.fs.put(str(tmp_path / "a.wav"), f"{s3.bucket}/in/day.wav/a.wav")
    summary = fd.run(flow_on(f"s3://{s3.bucket}/{given}", tmp_path / "out.zarr"))
    assert counts(summary) == (1, 1, 0) and "Skipped" not in str(summary)


@pytest.mark.parametrize(("statistic", "oracle"), [("mean", np.mean), ("median", np.median), ("min", np.min)])
def test_a_plates_fields_may_differ_along_what_is_reduced(tmp_path, statistic, oracle):
    plate = zarr.create_group(tmp_path / "plate.zarr")
    plate.attrs["ome"] = {"version": "0.5", "plate": {"wells": [{"path": f"A/{well}"} for well in range(4)]}}
    axes = [{"name": name, "type": "space"} for name in "zyx"]
    image = {
        "axes": axes,
        "datasets": [{"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [1, 1, 1]}]}],
    }
    fields = [(100 + 9 * noise((depth, 8, 10), depth).real).astype("u2") for depth in (2, 5, 3)]
    for number, values in enumerate(fields):
        well = plate.create_group(f"A/{number}", attributes={"ome": {"well": {"images": [{"path": "0"}]}}})
        well.create_group("0", attributes={"ome": {"multiscales": [image]}}).create_array("0", data=values)
    steps = [
        {"reduce": {"name": "flat", "along": ["file", "z"], "statistic": statistic}},
        {"divide": "flat"},
        {"save": "even"},
    ]
    summary = fd.run(flow_on(tmp_path / "plate.zarr", tmp_path / "out.zarr", steps))
    assert counts(summary) == (3, 3, 0) and "1 well listed by the plate, but missing: A/3" in str(summary)
    result, flat = fd.open_result(summary.output), oracle(np.concatenate(fields), axis=0)
    np.testing.assert_allclose(result.array("flat"), flat, rtol=1e-6)
    np.testing.assert_allclose(result.array("even", "A/2/0"), fields[2] / flat, rtol=1e-6)


@pytest.mark.parametrize("axes", [[1], [0, 1]])
def test_no_memory_is_so_small_that_the_input_is_read_hundreds_of_times(tmp_path, axes):
    given = {"path": store(tmp_path / "in.zarr", np.ones((1200, 640), "f4"), (600, 640)), "axes": axes}
    flow, plans = {"input": given, "steps": TRANSFORM, "output": {"path": str(tmp_path / "out.zarr")}}, []
    for memory in range(4 << 20, 16 << 20, 100 << 10):
        try:
            plans.append(fd.plan(flow, memory=memory))
        except fd.InputError as error:
            assert "would fit" in str(error)
    assert plans and max(plan.bytes_read for plan in plans) < 40 * 1200 * 640 * 4
