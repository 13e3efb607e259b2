"""Input, output and job state on moto's S3 server, which fails now and then."""

import pickle
import random
import threading

import fsspec
import numpy as np
import pytest
import zarr
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import WSGIRequestHandler, make_server

import frft_dask as fd
from frft_dask.engine import pools
from tests.oracles import noise, pulse
from tests.support import assert_same_result, cli, command, store, until, workflow, written

SECRET = "not-a-real-secret-0451"


class Flaky:
    """Fails a share of the requests: some before they take effect, and some after."""

    def __init__(self):
        self.app, self.share, self.failures = DomainDispatcherApplication(create_backend_app), 0, 0
        self.random, self.lock = random.Random(1), threading.Lock()

    def __call__(self, environ, start_response):
        # moto's conditional writes are atomic only one request at a time.
        with self.lock:
            draw = self.random.random()
            if draw >= self.share:
                return list(self.app(environ, start_response))
            self.failures += 1
            if draw < self.share / 2:
                list(self.app(environ, lambda *_: None))
            else:
                environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0))
        start_response("500 Internal Server Error", [("Content-Type", "application/xml")])
        return [b"<Error><Code>InternalError</Code><Message>injected</Message></Error>"]


class Silent(WSGIRequestHandler):
    def log(self, *args):
        pass


@pytest.fixture
def s3(monkeypatch):
    flaky = Flaky()
    server = make_server("127.0.0.1", 0, flaky, threaded=True, request_handler=Silent)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    settings = {"ENDPOINT_URL": f"http://127.0.0.1:{server.port}", "ACCESS_KEY_ID": "test", "SECRET_ACCESS_KEY": SECRET}
    # botocore's own retries are off, so that ours are what is tested.
    for name, value in {**settings, "DEFAULT_REGION": "us-east-1", "MAX_ATTEMPTS": "1"}.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    fsspec.get_filesystem_class("s3").clear_instance_cache()
    fs = fsspec.filesystem("s3")
    fs.mkdir("bucket")
    yield fs, flaky
    flaky.share = 0
    fs.invalidate_cache()
    fs.rm("bucket", recursive=True)
    server.shutdown()


def test_a_job_on_s3_with_errors(s3, tmp_path, processes):
    fs, flaky = s3
    x = (noise((900, 256)) + pulse(256, 1e-3, 0.1)).astype(np.complex64)
    steps = ["find_chirps", {"transform": {"order": 0.6, "method": "candan"}}, {"save": "y"}]
    store(tmp_path / "in.zarr", x, (100, 128))
    expected = fd.run(workflow(tmp_path, steps)).output
    fs.put(str(tmp_path / "in.zarr"), "bucket/in.zarr", recursive=True)
    output = "s3://bucket/out.zarr"
    path = written(tmp_path / "w.yaml", workflow(tmp_path, steps, {"path": output}, path="s3://bucket/in.zarr"))
    address, _ = processes.scheduler()
    processes.worker(address)
    flaky.share = 0.08
    printed = command("submit", path, "--scheduler", address)
    until(lambda: cli("status", output, "--json")["state"] in ("done", "failed"))
    assert cli("status", output, "--json")["error"] is None
    fs.pipe("bucket/out.zarr/y/c/1/0", b"rubbish")
    cli("verify", output, status=1)
    assert cli("run", path, "--json")["units_computed"] == 1
    flaky.share = 0
    assert flaky.failures > 10
    assert_same_result(output, expected)
    assert cli("export", output, tmp_path / "t.csv", "--json")["rows"] == 900
    logs = [each.read_bytes() for each in processes.folder.iterdir()]
    fs.invalidate_cache()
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
    tasks, starter = [], pools.Threads.starter
    monkeypatch.setattr(
        pools.Threads,
        "starter",
        lambda self, task, files: tasks.append(pickle.dumps(task)) or starter(self, task, files),
    )
    flow = workflow(tmp_path, [{"save": "y"}], {"path": "s3://bucket/out.zarr"}, path="s3://bucket/in.zarr")
    fd.run(flow)
    assert any(b"s3://bucket/in.zarr" in task for task in tasks)
    assert not any(SECRET.encode() in task for task in tasks)
    with pytest.raises(fd.InputError, match=r"s3://absent/in\.zarr"):
        fd.run(flow, overrides=["input.path=s3://absent/in.zarr"])
    with pytest.raises(fd.RunError, match=r"s3://absent/out\.zarr cannot be written"):
        fd.run(flow, overrides=["output.path=s3://absent/out.zarr"])
