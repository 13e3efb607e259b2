"""Test Google's and Microsoft's stores on emulators: gcp-storage-emulator, and Azurite where it is on the path."""

import base64
import json
import shutil
from contextlib import contextmanager

import fsspec
import numpy as np
import pytest

import frft_dask as fd
from frft_dask.storage.places import files_at
from frft_dask.storage.services import microsoft
from tests.gateway import Answer, Gateway, to_port
from tests.oracles import error, noise
from tests.support import TRANSFORM, arrays_of, cli, free_port, listening, store, until, workflow, written


@contextmanager
def google(monkeypatch, processes):
    from gcp_storage_emulator.server import create_server

    with create_server("127.0.0.1", port := free_port(), in_memory=True, default_bucket="bucket"):
        emulator = to_port(port)

        def deliver(request):
            """The emulator ignores `ifGenerationMatch`, and has no pages. Here both are as Google's reference says."""
            query = request.query
            if wanted := query.get("ifGenerationMatch"):
                path = f"/storage/v1/b/bucket/o/{query['name']}" if "name" in query else request.path
                found = emulator(type(request)("GET", path, {}, b""))
                if wanted != (str(json.loads(found.body)["generation"]) if found.status == 200 else "0"):
                    return Answer(412)
            answer = emulator(request)
            if request.method == "GET" and request.path.endswith("/o") and answer.status == 200:
                page, start = json.loads(answer.body), query.get("pageToken", "")
                items = sorted(
                    (each for each in page.get("items", []) if each["name"] > start), key=lambda each: each["name"]
                )
                page |= {"items": items[:3], "nextPageToken": items[2]["name"] if items[3:] else None}
                answer.body = json.dumps(page).encode()
            return answer

        with Gateway(deliver) as gateway:
            monkeypatch.setenv("STORAGE_EMULATOR_HOST", gateway.url)
            gateway.root = "gs://bucket"
            yield gateway


@contextmanager
def azure(monkeypatch, processes):
    if not shutil.which("azurite-blob"):
        pytest.skip("Azurite is not on the path")
    from azure.storage.blob import BlobServiceClient

    port, key = free_port(), base64.b64encode(b"not a real key").decode()
    flags = ["--blobHost", "127.0.0.1", "--blobPort", port, "--inMemoryPersistence", "--skipApiVersionCheck"]
    processes.start("azurite-blob", *flags, "--disableTelemetry", env={"AZURITE_ACCOUNTS": f"account:{key}"})
    until(lambda: listening(port))
    with Gateway(to_port(port)) as gateway:
        connection = f"AccountName=account;AccountKey={key};BlobEndpoint={gateway.url}/account"
        monkeypatch.setenv("AZURE_STORAGE_CONNECTION_STRING", connection)
        monkeypatch.setattr(microsoft, "PAGE_KEYS", 3)
        BlobServiceClient.from_connection_string(connection).create_container("bucket", public_access="container")
        gateway.root = "az://bucket"
        yield gateway


@pytest.fixture(params=[google, azure], ids=["gs", "az"])
def cloud(request, monkeypatch, processes, short_waits):
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    for protocol in ("gs", "az"):
        fsspec.get_filesystem_class(protocol).clear_instance_cache()
    from gcsfs.core import GCSFileSystem

    GCSFileSystem.clear_instance_cache()
    # gcsfs's own retries are off, so that ours are what is tested.
    monkeypatch.setattr("gcsfs.retry.is_retriable", lambda error: False)
    with request.param(monkeypatch, processes) as gateway:
        yield gateway


def upload(folder, url):
    files_at(url).write_all(
        {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}
    )


def download(url, folder):
    for each in (files := files_at(url)).walk():
        (folder / each.key).parent.mkdir(parents=True, exist_ok=True)
        (folder / each.key).write_bytes(files.read(each.key))
    return folder


def test_a_job_with_passing_errors(cloud, tmp_path):
    store(tmp_path / "in.zarr", x := noise((1024, 256), dtype=np.complex64), (64, 256), shards=(1024, 256))
    upload(tmp_path / "in.zarr", f"{cloud.root}/in.zarr")
    output, failures = f"{cloud.root}/out.zarr", []
    path = written(tmp_path / "w.yaml", workflow(tmp_path, TRANSFORM, {"path": output}, path=f"{cloud.root}/in.zarr"))

    def flaky(request):
        if len(cloud.log) % 7 == 0:
            failures.append(len(failures) % 2 and cloud.deliver(request))
            return Answer((500, 503, 429)[len(failures) % 3])

    cloud.rule = flaky
    cli("run", path, "--set", "steps.0.transform.order=1")
    assert not any("enforce" in note for note in cli("run", path, "--overwrite", "--json")["notes"])
    files_at(output).write("y/c/1/0", b"rubbish")
    cli("verify", output, status=1)
    assert cli("run", path, "--json")["units_computed"] == 1
    assert cli("status", output, "--json")["state"] == "done"
    assert len(failures) > 20
    assert error(arrays_of(download(output, tmp_path / "copy"))["y"], fd.frft(x, 0.4)) < 1e-6


def test_a_lasting_error_is_not_taken_for_damage(cloud, tmp_path):
    store(tmp_path / "in.zarr", noise((4, 16)))
    upload(tmp_path / "in.zarr", f"{cloud.root}/in.zarr")
    cloud.rule = lambda request: Answer(503) if request.path.endswith("/c/0/0") else None
    with pytest.raises(fd.RunError, match="The storage failed"):
        fd.run(workflow(tmp_path, TRANSFORM, path=f"{cloud.root}/in.zarr"))


def test_late_writes_and_deletes_are_refused(cloud):
    files = files_at(f"{cloud.root}/place")
    files.write("key", b"first")
    files.write("key", b"second")
    files.remove("key")
    late = [
        request for request in cloud.log if request.method in ("PUT", "POST", "DELETE") and "place" in request.target
    ]
    files.write("key", b"second")
    assert [cloud.deliver(request).status in (409, 412) for request in late] == [True] * 3
    assert files.read("key") == b"second"
    assert not files.create("key", b"third")


def test_a_public_store_at_an_endpoint_from_the_settings(cloud, tmp_path, monkeypatch):
    store(tmp_path / "in.zarr", x := noise((4, 16)))
    upload(tmp_path / "in.zarr", f"{cloud.root}/in.zarr")
    # Should the setting be ignored, the request must still go nowhere but to loopback.
    monkeypatch.setenv("STORAGE_EMULATOR_HOST", "http://127.0.0.1:9")
    monkeypatch.delenv("AZURE_STORAGE_CONNECTION_STRING", raising=False)
    cloud.log.clear()
    endpoint = f"{cloud.url}/account" if cloud.root.startswith("az") else cloud.url
    public = {"endpoint": endpoint, "anonymous": True}
    flow = workflow(tmp_path, [{"save": "y"}], path=f"{cloud.root}/in.zarr")
    assert error(arrays_of(fd.run(flow, config={"storage": {cloud.root: public}}).output)["y"], x) == 0
    assert not any("Authorization" in request.headers for request in cloud.log)
