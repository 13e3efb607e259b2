"""Check that nothing of an earlier job gets into a later result: no late write, and nothing that a delete left."""

import base64
import builtins
import hashlib
import ntpath
import os
import re
import shutil

import numpy as np
import pytest

import frft_dask as fd
from frft_dask.storage import disk, locations
from frft_dask.storage.results import lease
from frft_dask.storage.results.result_store import ResultStore
from tests.gateway import SECRET, Answer, s3_error
from tests.oracles import error, noise
from tests.support import TRANSFORM, arrays_of, cli, interrupted, snapshot, store, workflow, written

OUTPUT = "s3://bucket/out.zarr"
OTHER = ["steps.0.transform.order=1.3"]


@pytest.fixture
def job(tmp_path):
    store(tmp_path / "in.zarr", x := noise((768, 256), dtype=np.complex64), (256, 256))
    return workflow(tmp_path, TRANSFORM, {"path": OUTPUT}), x


def assert_right(output, x, order=0.4, axis=-1):
    assert error(arrays_of(output)["y"], fd.frft(x, order, axis)) < 1e-6
    cli("verify", output)
    assert cli("status", output, "--json")["state"] == "done"


def refusing_deletes(code):
    """Return a rule that answers deletes with 200, and deletes nothing.

    With `code` it lists that error for each key, as S3 does for a role that may not delete.
    """

    def rule(request):
        if request.deletes:
            keys = re.findall(r"<Key>(.*?)</Key>", request.body.decode()) if code else []
            errors = "".join(f"<Error><Key>{key}</Key><Code>{code}</Code></Error>" for key in keys)
            return Answer(200, f"<DeleteResult>{errors}</DeleteResult>".encode())

    return rule


@pytest.mark.parametrize("code", ["AccessDenied", "InternalError", None])
def test_a_delete_that_failed_is_an_error(s3, tmp_path, short_waits, code):
    stacks = [noise((48, 60, 80), seed=seed).real.astype("f4") for seed in (1, 2)]
    flow = workflow(tmp_path, TRANSFORM, {"path": OUTPUT}, axes=[0])
    store(tmp_path / "in.zarr", stacks[0], (2, 60, 80))
    interrupted(flow, 1, memory="4MiB")
    assert s3.fs.find("bucket/out.zarr/_frft_dask/stage")
    store(tmp_path / "in.zarr", stacks[1], (2, 60, 80))
    s3.rule = refusing_deletes(code)
    with pytest.raises(fd.RunError, match="deleted"):
        fd.run(flow, memory="4MiB", overwrite=True)
    s3.rule = None
    fd.run(flow, memory="4MiB")
    assert_right(OUTPUT, stacks[1], axis=0)
    s3.fs.pipe("bucket/out.zarr/y/c/0/0/0", b"rubbish")
    s3.rule = refusing_deletes(code)
    assert "deleted" in cli("verify", OUTPUT, status=1)


def test_a_staging_copy_and_records_serve_only_the_job_that_made_them(tmp_path):
    stacks = [noise((48, 60, 80), seed=seed).real.astype("f4") for seed in (1, 2)]
    flow, own = workflow(tmp_path, TRANSFORM, axes=[0]), tmp_path / "out.zarr/_frft_dask"
    store(tmp_path / "in.zarr", stacks[0], (2, 60, 80))
    interrupted(flow, 2, memory="4MiB")
    shutil.copytree(own, tmp_path / "kept")
    store(tmp_path / "in.zarr", stacks[1], (2, 60, 80))
    interrupted(flow, 0, "staging", memory="4MiB", overwrite=True)
    for name in ("stage", "done"):
        shutil.copytree(tmp_path / "kept" / name, own / name, dirs_exist_ok=True)
    assert fd.run(flow, memory="4MiB").units_skipped == 0
    assert_right(tmp_path / "out.zarr", stacks[1], axis=0)


def test_units_of_an_input_that_changed_stay_void_though_they_cannot_be_deleted(s3, job, tmp_path):
    flow, x = job

    def listener(phase, done, total):
        if done == 0:
            store(tmp_path / "in.zarr", -x, (256, 256))
            s3.rule = refusing_deletes("AccessDenied")

    with pytest.raises(fd.RunError, match="deleted"):
        fd.run(flow, progress=listener)
    store(tmp_path / "in.zarr", x, (256, 256))
    with pytest.raises(fd.InputError, match="--overwrite"):
        fd.run(flow)


@pytest.mark.parametrize("moment", ["before its units", "after its end"])
def test_every_write_of_an_earlier_job_may_arrive_again(s3, job, moment):
    flow, x = job
    fd.run(flow, overrides=OTHER)
    late = [request for request in s3.log if request.method == "PUT"]
    assert len(late) > 10

    def arrive(phase, done, total):
        if moment == "before its units" and done == 0:
            assert 200 in [s3.deliver(request).status for request in late]

    fd.run(flow, overwrite=True, progress=arrive)
    for request in late:
        s3.deliver(request)
    assert_right(OUTPUT, x)


def test_the_retry_of_a_cancelled_job_does_not_land(s3, job, short_waits):
    flow, x = job

    def hold_up(request):
        if request.method == "PUT" and "/y/c/" in request.path:
            s3.rule, files = None, ResultStore.at(OUTPUT).files
            lease.Lease.take(files, lease.current(files), "cancelled")
            fd.run(flow, overwrite=True)
            return s3_error(503, "SlowDown")

    s3.rule = hold_up
    with pytest.raises(fd.RunError, match="taken over"):
        fd.run(flow, overrides=OTHER, scheduler="sync")
    assert_right(OUTPUT, x)


def test_a_late_delete_spares_a_file_with_other_content(s3, job):
    flow, x = job
    fd.run(flow, overrides=OTHER)
    fd.run(flow, overwrite=True)
    late = [request for request in s3.log if request.deletes and b"/y/c/" in request.body]
    assert [s3.deliver(request).status for request in late] == [200]
    assert error(arrays_of(OUTPUT)["y"], fd.frft(x, 0.4)) < 1e-6


def without_conditions(request):
    request.headers = {name: value for name, value in request.headers.items() if not name.startswith("If-")}


UNFENCED = ["no conditions", "no If-Match", "501 to every condition"]


def as_ceph_compares(request):
    """Treat If-Match as Ceph does, which takes an ETag as it stands, and whose own have no quotes."""
    if (tag := request.headers.get("If-Match", "")).startswith('"'):
        return s3_error(412, "PreconditionFailed")
    request.headers |= {"If-Match": f'"{tag}"'} if tag else {}


@pytest.mark.parametrize("dialect", ["bare 412", "no conditional delete", "bare ETags", "MD5 to delete", *UNFENCED])
def test_services_that_are_not_quite_aws(s3, job, dialect):
    def rule(request):
        conditions = {"If-Match", "If-None-Match"} & set(request.headers) if request.method == "PUT" else ()
        md5 = base64.b64encode(hashlib.md5(request.body).digest()).decode()
        if dialect == "no conditions":
            return without_conditions(request)
        if (dialect == "no If-Match" and "If-Match" in conditions) or (dialect.startswith("501") and conditions):
            return s3_error(501, "NotImplemented")
        if dialect == "bare ETags" and conditions:
            return as_ceph_compares(request)
        if dialect == "MD5 to delete" and "delete" in request.query and request.headers.get("Content-MD5") != md5:
            return s3_error(400, "MissingContentMD5")
        if dialect == "no conditional delete" and request.deletes and b"ETag" in request.body:
            return s3_error(400, "MalformedXML")
        return s3_error(412, "PreconditionFailed") if (answer := s3.deliver(request)).status == 412 else answer

    s3.rule, (flow, x) = rule, job
    interrupted(flow, 1, overrides=OTHER)
    assert fd.run(flow, overrides=OTHER).units_skipped
    notes = fd.run(flow, overwrite=True).notes
    assert_right(OUTPUT, x)
    assert any("does not enforce" in note for note in notes) == (dialect in UNFENCED)
    if dialect not in UNFENCED:
        files = ResultStore.at(OUTPUT).files
        lease.Lease.take(files, holder := lease.current(files))
        with pytest.raises(fd.InputError, match="just started"):
            lease.Lease.take(files, holder)


@pytest.mark.parametrize("call", ["replace", "rename"], ids=["writing", "deleting"])
def test_a_writer_that_sleeps_between_its_check_and_its_change(job, tmp_path, monkeypatch, call):
    flow, x = job[0] | {"output": {"path": str(tmp_path / "out.zarr")}}, job[1]
    fd.run(flow)
    move, after = getattr(os, call), {}

    def sleep_first(source, target):
        if "out.zarr/y/c/" in target or source.endswith("out.zarr/y"):
            monkeypatch.undo()
            files = ResultStore.at(str(tmp_path / "out.zarr")).files
            lease.Lease.take(files, lease.current(files), "cancelled")
            fd.run(flow, overwrite=True)
            after.update(snapshot(tmp_path / "out.zarr"))
            # An earlier job's other threads may make the folder of drafts again.
            os.makedirs(tmp_path / "out.zarr/_frft_dask/drafts", exist_ok=True)
        move(source, target)

    monkeypatch.setattr(os, call, sleep_first)
    with pytest.raises(fd.RunError, match="taken over"):
        fd.run(flow, overrides=OTHER, overwrite=True, scheduler="sync")
    assert snapshot(tmp_path / "out.zarr") == after
    assert_right(tmp_path / "out.zarr", x)


def test_a_disk_that_remembers_absent_files_as_nfs_does(tmp_path, monkeypatch):
    absent, scandir = set(), os.scandir

    def forgetful_open(path, mode="r"):
        if "r" in mode and (path in absent or not os.path.exists(path)):
            absent.add(path)
            raise FileNotFoundError(path)
        return builtins.open(path, mode)

    def revalidate(folder):
        absent.difference_update([path for path in absent if os.path.dirname(path) == folder])
        return scandir(folder)

    monkeypatch.setattr(disk, "open", forgetful_open, raising=False)
    monkeypatch.setattr(os, "scandir", revalidate)
    held = lease.Lease.take(files := ResultStore.at(str(tmp_path)).files, None)
    held.beat()
    assert not lease.cancel_requested(files, held.holder.job)
    assert absent, "The product no longer reads through the `open` that this test replaces."
    for name in (f"{held.holder.job}.cancel", "2.json"):  # From another host.
        (tmp_path / lease.FOLDER / name).write_text("{}")
    assert lease.cancel_requested(files, held.holder.job)
    with pytest.raises(fd.RunError, match="taken over"):
        held.beat()


def test_paths_are_split_as_their_system_does(monkeypatch):
    assert locations.split("s3://bucket/a/b") == ("s3://bucket/a", "b")
    assert locations.split("s3://bucket") == ("s3://bucket", "")
    with monkeypatch.context() as patch:
        patch.setattr(os, "path", ntpath)
        found = locations.split("C:\\data\\in.zarr\\result")
    assert found == ("C:\\data\\in.zarr", "result")


def test_credentials_are_looked_for_again(s3, job, monkeypatch):
    def without_a_signature(request):
        if "Authorization" not in request.headers:
            monkeypatch.setenv("AWS_ACCESS_KEY_ID", "test")  # By now they can be found.
            monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", SECRET)
            return s3_error(403, "AccessDenied")

    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", os.devnull)
    s3.rule, (flow, x) = without_a_signature, job
    fd.run(flow)
    assert "Authorization" not in s3.log[0].headers
    assert_right(OUTPUT, x)


@pytest.mark.usefixtures("short_waits")
def test_a_scanner_that_holds_each_new_file_for_a_moment(job, tmp_path, monkeypatch):
    """Windows denies renaming a file while a scanner holds it."""
    held = set()

    def denying(call):
        def once_denied(source, *arguments, **options):
            if str(source).startswith(str(tmp_path)) and source not in held:
                held.add(source)
                raise PermissionError(13, "The file is being used by another process", source)
            return call(source, *arguments, **options)

        return once_denied

    for name in ("replace", "rename"):
        monkeypatch.setattr(os, name, denying(getattr(os, name)))
    (flow, x), output = job, str(tmp_path / "out.zarr")
    flow["output"]["path"] = output
    fd.run(flow, overrides=OTHER)
    fd.run(flow, overwrite=True)
    assert_right(output, x)
    np.save(tmp_path / "a.npy", x[0])
    cli("clean", tmp_path / "a.npy", "--out", tmp_path / "found")
    cli("export", output, tmp_path / "y.npy")
    assert error(np.load(tmp_path / "y.npy"), fd.frft(x, 0.4)) < 1e-6 and len(held) > 20


def test_a_drive_that_does_not_exist(job, tmp_path, monkeypatch):
    """As on Windows, a folder that is missing is its own parent."""
    drive, dirname = str(tmp_path / "Q:"), os.path.dirname
    monkeypatch.setattr(os.path, "dirname", lambda path: drive if str(path) == drive else dirname(path))
    np.save(tmp_path / "a.npy", job[1][0])
    flow = written(tmp_path / "w.yaml", job[0] | {"output": {"path": f"{drive}/out/a.zarr"}})
    for words in (
        ["run", flow],
        ["ingest", tmp_path / "a.npy", f"{drive}/a.zarr"],
        ["find", tmp_path / "a.npy", "--out", f"{drive}/a"],
    ):
        assert f"{drive} does not exist" in cli(*words, status=2)
