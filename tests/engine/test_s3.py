"""Test input, output and job state on moto's S3 server, and the ways to reach a bucket."""

import json
import pickle
import random
import shutil

import numpy as np
import pytest
import zarr

import frft_dask as fd
from frft_dask.engine.executors import pools
from tests.gateway import SECRET, s3_error
from tests.oracles import error, noise, pulse
from tests.support import arrays_of, assert_same_result, cli, command, store, until, workflow, written


def test_a_job_on_s3_with_errors(s3, tmp_path, processes):
    fs, rng, failures = s3.fs, random.Random(1), []

    def flaky(request):
        """Fail a share of the requests: some before they take effect, and some after."""
        if (draw := rng.random()) < 0.08:
            failures.append(draw < 0.04 and s3.deliver(request))
            return s3_error(500, "InternalError")

    x = (noise((900, 256)) + pulse(256, 1e-3, 0.1)).astype(np.complex64)
    steps = ["find_chirps", {"transform": {"order": 0.6, "method": "candan"}}, {"save": "y"}]
    store(tmp_path / "in.zarr", x, (100, 128))
    expected = fd.run(workflow(tmp_path, steps)).output
    fs.put(str(tmp_path / "in.zarr"), "bucket/in.zarr", recursive=True)
    output = "s3://bucket/out.zarr"
    path = written(tmp_path / "w.yaml", workflow(tmp_path, steps, {"path": output}, path="s3://bucket/in.zarr"))
    address, _ = processes.scheduler()
    processes.worker(address)
    s3.rule = flaky
    printed = command("submit", path, "--scheduler", address)
    until(lambda: cli("status", output, "--json")["state"] in ("done", "failed"))
    assert cli("status", output, "--json")["error"] is None
    fs.pipe("bucket/out.zarr/y/c/1/0", b"rubbish")
    cli("verify", output, status=1)
    assert cli("run", path, "--json")["units_computed"] == 1
    s3.rule = None
    assert len(failures) > 10
    assert_same_result(output, expected)
    assert cli("export", output, tmp_path / "t.csv", "--json")["rows"] == 900
    logs = [each.read_bytes() for each in processes.folder.iterdir()]
    assert not any(
        SECRET.encode() in content for content in (printed.encode(), *logs, *fs.cat(fs.find("bucket")).values())
    )

    fs.pipe("bucket/out.zarr-and-more/file", b"mine")
    cli("run", path, "--overwrite", "--set", "steps.1.transform.order=1")
    assert fs.cat("bucket/out.zarr-and-more/file") == b"mine"
    zarr.open_array("s3://bucket/in.zarr")[0, 0] = 9
    assert "altered" in cli("run", path, "--set", "steps.1.transform.order=1", status=2)


def test_no_secret_travels_in_a_task_and_missing_buckets_are_named(s3, tmp_path, monkeypatch):
    np.save(tmp_path / "a.npy", np.ones((2, 8)))
    cli("ingest", tmp_path / "a.npy", "s3://bucket/in.zarr")
    tasks, run = [], pools.Threads.run
    monkeypatch.setattr(
        pools.Threads, "run", lambda self, phase: tasks.append(pickle.dumps(phase.task)) or run(self, phase)
    )
    flow = workflow(tmp_path, [{"save": "y"}], {"path": "s3://bucket/out.zarr"}, path="s3://bucket/in.zarr")
    fd.run(flow)
    assert any(b"s3://bucket/in.zarr" in task for task in tasks)
    assert not any(SECRET.encode() in task for task in tasks)
    with pytest.raises(fd.InputError, match=r"s3://absent/in\.zarr"):
        fd.run(flow, overrides=["input.path=s3://absent/in.zarr"])
    with pytest.raises(fd.RunError, match=r"s3://absent/out\.zarr cannot be written"):
        fd.run(flow, overrides=["output.path=s3://absent/out.zarr"])


def on_s3(s3, tmp_path, x, chunks=None, **options):
    s3.fs.put(store(tmp_path / "local.zarr", x, chunks, **options), "bucket/in.zarr", recursive=True)
    return workflow(tmp_path, [{"save": "y"}], path="s3://bucket/in.zarr")


@pytest.fixture
def no_credentials(s3, monkeypatch, tmp_path):
    for name in ("ACCESS_KEY_ID", "SECRET_ACCESS_KEY", "ENDPOINT_URL", "DEFAULT_REGION"):
        monkeypatch.delenv(f"AWS_{name}")
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(tmp_path / "credentials"))
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    # Should a setting be ignored, the request must still go nowhere but to loopback.
    monkeypatch.setenv("AWS_ENDPOINT_URL_S3", "http://127.0.0.1:9")


def make_public(s3):
    statement = {"Effect": "Allow", "Principal": "*", "Action": "s3:GetObject", "Resource": "arn:aws:s3:::bucket/*"}
    s3.fs.call_s3("put_bucket_policy", Bucket="bucket", Policy=json.dumps({"Statement": [statement]}))


@pytest.mark.parametrize("may_list", [True, False])
@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_public_bucket_needs_no_credentials(s3, no_credentials, tmp_path, may_list, zarr_format):
    flow = on_s3(s3, tmp_path, x := noise((6, 16)), (2, 16), zarr_format=zarr_format)
    config = {"storage": {"s3://": {"endpoint": s3.url}}}
    s3.rule = lambda request: s3_error(403, "AccessDenied")
    with pytest.raises(fd.InputError, match="was anonymous"):
        fd.run(flow, config=config)
    make_public(s3)

    def unlisted(request):
        """Without the right to list, S3 says of a missing key that it is forbidden."""
        if "list-type" in request.query or s3.deliver(request).status == 404:
            return s3_error(403, "AccessDenied")

    s3.rule = None if may_list else unlisted
    summary = fd.run(flow, config=config)
    np.testing.assert_array_equal(arrays_of(summary.output)["y"], x)
    assert summary.missing_chunks == (0 if may_list else None)
    assert not any("Authorization" in request.headers for request in s3.log)


def test_settings_say_how_each_url_is_reached(s3, no_credentials, tmp_path, processes):
    flow = on_s3(s3, tmp_path, x := noise((6, 16))) | {"output": {"path": "s3://bucket/out.zarr"}}
    make_public(s3)
    (tmp_path / "credentials").write_text(f"[lab]\naws_access_key_id=labkey\naws_secret_access_key={SECRET}\n")
    own, public = (
        {"endpoint": s3.url, "profile": "lab", "region": "eu-north-1"},
        {"endpoint": s3.url, "anonymous": True},
    )
    rules = {"s3://bucket": own, "s3://bucket/in.zarr": public, "s3://bucket/out": {"profile": "no part of it"}}
    config = ["--config", written(tmp_path / "settings.yaml", {"storage": rules})]
    address, _ = processes.scheduler()
    processes.worker(address)
    cli("submit", written(tmp_path / "w.yaml", flow), "--scheduler", address, *config)
    until(lambda: cli("status", "s3://bucket/out.zarr", *config, "--json")["state"] == "done")
    cli("verify", "s3://bucket/out.zarr", *config)
    cli("report", "s3://bucket/out.zarr", tmp_path / "page.html", *config)
    for request in s3.log:
        signature = request.headers.get("Authorization", "")
        if "in.zarr" in request.target:
            assert signature == ""
        else:
            assert "labkey/" in signature and "/eu-north-1/" in signature
    s3.fs.get("bucket/out.zarr", str(tmp_path / "copy.zarr"), recursive=True)
    np.testing.assert_array_equal(arrays_of(tmp_path / "copy.zarr")["y"], x)
    with pytest.raises(fd.InputError, match=r"absent.*could not be found"):
        fd.run(flow, config={"storage": {"s3://": {"endpoint": s3.url, "profile": "absent"}}})


@pytest.mark.parametrize(
    ("rules", "words"),
    [
        ({"s3://": {"secret": SECRET}}, "no secrets"),
        ({"s3://": {"endpoint": f"https://me:{SECRET}@127.0.0.1"}}, "no password"),
        ({"s3://": {"endpoint": "127.0.0.1:9000"}}, "not a valid endpoint"),
        ({"secret": SECRET}, "beginning of a URL"),
    ],
)
def test_settings_hold_no_secret(tmp_path, rules, words):
    with pytest.raises(fd.InputError, match=words) as refusal:
        fd.run(workflow(tmp_path, [{"save": "y"}]), config={"storage": rules})
    assert SECRET not in str(refusal.value)


def test_each_part_of_a_shard_is_tried_again(s3, tmp_path, short_waits):
    flow = on_s3(s3, tmp_path, x := noise((512, 512), dtype=np.complex64), (16, 512), shards=(512, 512))
    tried = set()

    def fail_once(request):
        if "Range" in request.headers and (part := request.headers["Range"]) not in tried:
            tried.add(part)
            return s3_error(500, "InternalError")

    s3.rule = fail_once
    assert error(arrays_of(fd.run(flow).output)["y"], x) == 0
    assert len(tried) > 4


def test_a_zip_file_in_a_bucket(s3, tmp_path):
    packed = shutil.make_archive(tmp_path / "in", "zip", store(tmp_path / "in.zarr", x := noise((6, 16)), (2, 16)))
    s3.fs.put(packed, "bucket/in.zip")
    assert error(arrays_of(fd.run(workflow(tmp_path, [{"save": "y"}], path="s3://bucket/in.zip")).output)["y"], x) == 0


@pytest.mark.parametrize(
    ("given", "expected"),
    [("a[1].npy", [1]), ("a[12].npy", [2]), ("night[1]/a.npy", [3]), ("night[1]/*.npy", [3]), ("night[12]/*.npy", [4])],
)
def test_a_name_that_exists_is_not_a_pattern(s3, tmp_path, given, expected):
    for value, key in enumerate(["a[1].npy", "a1.npy", "night[1]/a.npy", "night1/a.npy"], 1):
        np.save(tmp_path / "a.npy", np.full(20, value))
        s3.fs.pipe_file(f"bucket/{key}", (tmp_path / "a.npy").read_bytes())
    flow = {"input": {"files": f"s3://bucket/{given}"}, "steps": [{"save": "y"}]}
    result = fd.open_result(fd.run(flow | {"output": {"path": str(tmp_path / "out.zarr")}}).output)
    assert [int(result.array("y", name)[0]) for name in result.files["file"]] == expected
