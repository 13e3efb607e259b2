"""Check what a job costs in requests and tasks. `benchmarks/listings.py` has the times."""

import json
import pickletools
import time

import numpy as np
import pytest
import zarr
from distributed import Client, LocalCluster
from PIL import Image

import frft_dask as fd
from frft_dask.engine.executors import activity, worker
from frft_dask.engine.executors.pacing import Pacer
from frft_dask.storage.disk import DiskFiles
from tests.gateway import made_up_listing, s3_error
from tests.oracles import error, noise
from tests.support import TRANSFORM, arrays_of, cli, flip, interrupted, store, workflow, written

OUTPUT = "s3://bucket/out.zarr"


def listings(s3):
    return [request for request in s3.log if "list-type" in request.query]


def test_a_unit_of_one_chunk_costs_few_requests(s3, tmp_path):
    s3.fs.put(store(tmp_path / "in.zarr", noise((8192, 256), dtype="c8"), (256, 256)), "bucket/in", recursive=True)
    summary = fd.run(workflow(tmp_path, TRANSFORM, {"path": OUTPUT}, path="s3://bucket/in"))
    assert summary.units_total == zarr.open_array(f"{OUTPUT}/y", mode="r").nchunks == 32
    # Each is read once and written once, and has one record. All the rest is for the job as a whole.
    for part in ("/in/c/", "/y/c/", "/done/"):
        assert sum(part in request.path and request.path[-1] in "0n" for request in s3.log) == 32, part
    assert len(s3.log) <= 6 * summary.units_total


def test_a_listing_goes_by_the_page_and_a_failed_page_is_asked_for_again(s3, tmp_path, short_waits):
    zarr.create_array("s3://bucket/in", shape=(5000, 1 << 20), chunks=(1, 1 << 20), dtype="f4")
    failed = set()

    def rule(request):
        if (token := request.query.get("continuation-token")) and token not in failed:
            failed.add(token)
            return s3_error(500, "InternalError")
        return made_up_listing(request, "in/", 4500, "c/{}/0".format)

    s3.rule = rule
    path = written(tmp_path / "w.yaml", workflow(tmp_path, TRANSFORM, path="s3://bucket/in"))
    s3.log.clear()
    assert cli("plan", path, "--json")["missing_chunks"] == 500
    assert sum("delimiter" not in request.query for request in listings(s3)) == 5 + 4


def test_status_does_not_list_a_million_records(s3, tmp_path):
    zarr.create_array(tmp_path / "in.zarr", shape=(10**6, 1 << 21), chunks=(1, 1 << 21), dtype="f4")
    interrupted(flow := workflow(tmp_path, TRANSFORM, {"path": OUTPUT}), 0)
    manifest = json.loads(s3.fs.cat("bucket/out.zarr/_frft_dask/manifest.json"))
    prefix = f"out.zarr/_frft_dask/done/{manifest['id']}/"
    s3.rule = lambda request: made_up_listing(request, prefix, 7000, lambda unit: f"{unit // 1000}/{unit}-2.json")
    interrupted(flow, 0)
    s3.log.clear()
    found = cli("status", OUTPUT, "--json")
    assert (found["units_done"], found["units_total"], found["nan_signals"]) == (7000, 10**6, 14_000)
    assert len(listings(s3)) == 2
    assert "at least 7,000 of 1,000,000" in cli("status", OUTPUT)


def test_the_heartbeats_count_follows_verify_and_the_next_run(tmp_path, monkeypatch):
    monkeypatch.setattr(DiskFiles, "quick_listing", 1)
    x = noise((1024, 256), dtype=np.complex64)
    x[300, 0] = np.nan
    store(tmp_path / "in.zarr", x, (256, 256))

    def standing():
        found = cli("status", tmp_path / "out.zarr", "--json")
        return found["state"], found["units_done"], found["nan_signals"]

    fd.run(flow := workflow(tmp_path, TRANSFORM))
    assert standing() == ("done", 4, 1)
    flip(tmp_path / "out.zarr/y/c/1/0")
    cli("verify", tmp_path / "out.zarr", status=1)
    assert standing() == ("interrupted", 3, 0)
    assert fd.run(flow).units_computed == 1
    assert standing() == ("done", 4, 1)
    interrupted(flow, 0, overwrite=True)
    assert standing() == ("interrupted", 0, 0)


@pytest.mark.parametrize("threads", [1, 20, 1000, 5000])
@pytest.mark.parametrize("unit_seconds", [0.002, 0.06, 1])
def test_the_scheduler_gets_few_tasks_a_second_however_many_workers_there_are(threads, unit_seconds):
    pacer = Pacer(10**10)
    pacer.learn([unit_seconds])
    assert threads / (pacer.task_units(threads) * unit_seconds) <= 55


def test_a_task_whose_units_turn_out_slow_gives_the_rest_back():
    done = activity.perform(lambda unit: time.sleep(0.02) or unit, activity.Share("phase", (7, 8, 9), 0.01), "here")
    assert [each.result for each in done] == [7]


@pytest.fixture
def tasks_sent(monkeypatch):
    """Return a list that collects the pickles which go to the scheduler with each task."""
    sent, submit = [], Client.submit

    def noting(self, function, *arguments, **options):
        sent.extend(arguments[1:2] if function is worker.call else ())
        return submit(self, function, *arguments, **options)

    monkeypatch.setattr(Client, "submit", noting)
    return sent


def test_tasks_take_several_units_and_carry_no_image_and_nothing_of_zarrs(tmp_path, processes, tasks_sent, monkeypatch):
    background = np.random.default_rng(0).integers(1, 256, (256, 256), np.uint8)
    Image.fromarray(background).save(tmp_path / "background.png")
    store(tmp_path / "in.zarr", x := noise((300, 256, 256)).real.astype("f4"), (1, 256, 256), compressors=None)
    flow = workflow(tmp_path, [{"divide": str(tmp_path / "background.png")}, {"save": "y"}], axes=[1, 2])
    address, _ = processes.scheduler()
    processes.worker(address)
    parcels, seen = {}, []

    def listener(phase, done, total):
        parcels.update({path: path.read_bytes() for path in (tmp_path / "out.zarr/_frft_dask/tasks").glob("*")})
        seen.append(done)

    # So that some tasks give units back.
    monkeypatch.setattr(Pacer, "task_seconds", lambda self, threads: 0.02)
    monkeypatch.setattr(Pacer, "task_units", lambda self, threads: 20)
    summary = fd.run(flow, scheduler=address, memory="5MiB", progress=listener)
    assert error(arrays_of(summary.output)["y"], x / background) < 1e-6
    assert seen == list(range(summary.units_total + 1))
    assert summary.units_total / 20 < len(tasks_sent) < summary.units_total
    assert max(map(len, tasks_sent)) < 2000
    (parcel,) = parcels.values()
    words = {argument for _, argument, _ in pickletools.genops(parcel) if isinstance(argument, str)}
    assert "frft_dask.engine.work.tasks" in words
    assert not [word for word in words if word.startswith(("zarr.", "numcodecs."))]


def test_a_cluster_grows_from_no_workers_to_its_maximum(tmp_path):
    """Two tasks for each thread would never be work enough for a second worker."""
    zarr.create_array(tmp_path / "in.zarr", shape=(10**8, 4096), chunks=(16, 4096), dtype="f4")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1, "processes": False}
    deadline = time.monotonic() + 60
    with (
        LocalCluster(n_workers=0, protocol="tcp", **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        cluster.adapt(minimum=0, maximum=3, interval="200ms", target_duration="30s")

        def listener(phase, done, total):
            assert time.monotonic() < deadline
            if len(cluster.scheduler.workers) == 3:
                raise KeyboardInterrupt

        with pytest.raises(KeyboardInterrupt):
            fd.run(workflow(tmp_path, [{"sweep": {"orders": [0.5]}}]), client=client, progress=listener)
        cluster.adapt(minimum=0, maximum=2, interval="200ms")
        store(tmp_path / "in.zarr", x := noise((600, 256)), (100, 256))
        output = fd.run(workflow(tmp_path, TRANSFORM, {"path": tmp_path / "other.zarr"}), client=client).output
        assert error(arrays_of(output)["y"], fd.frft(x, 0.4)) < 1e-12
