"""Test jobs on real schedulers and workers, each a process on loopback."""

import os
import re
import shutil
import signal
import subprocess

import pytest
import zarr
from distributed import Client

import frft_dask as fd
from frft_dask.engine.executors.cluster import Cluster
from frft_dask.engine.executors.compatibility import ZARR_BOUNDS
from tests.support import ROOT, cli, command, free_port, records, until


def state(case):
    return cli("status", case.output, "--json")["state"]


def assert_ends_right(case):
    """Wait for a submitted job to end. Check that it is done, and that its result is right."""
    until(lambda: state(case) not in ("queued", "running", "interrupted"))
    status = cli("status", case.output, "--json")
    assert (status["state"], status["error"]) == ("done", None)
    assert (status["units_done"], status["nan_signals"]) == (case.units, 1)
    case.assert_right()


def start_cluster(processes, count=2, **options):
    address, scheduler = processes.scheduler()
    workers = [processes.worker(address, **options) for _ in range(count)]
    with Client(address, set_as_default=False) as client:
        if count:
            client.wait_for_workers(count, timeout=60)
    return address, scheduler, workers


def test_a_local_cluster_builds_the_basis_once(case, cache_with_kernels):
    env = {**os.environ, "FRFT_DASK_CACHE": str(cache_with_kernels())}
    summary = command("run", case.path, "--scheduler", "local", "--workers", 2, "--json", env=env)
    assert (summary["basis_builds"], summary["basis_loads"], summary["units_computed"]) == (1, 2, case.units)
    case.assert_right()


def test_a_worker_is_killed_and_one_with_its_own_disk_is_added(case, processes, cache_with_kernels):
    first_disk, second_disk = cache_with_kernels(), cache_with_kernels()
    address, _, (first,) = start_cluster(processes, 1, env={"FRFT_DASK_CACHE": str(first_disk)})

    def listener(phase, done, total):
        if done == 5:
            first.kill()
            processes.worker(address, env={"FRFT_DASK_CACHE": str(second_disk)})

    with Client(address, set_as_default=False) as client:
        summary = fd.run(case.flow, client=client, progress=listener)
        assert client.status == "running"
    assert summary.basis_builds == 1
    assert summary.basis_loads <= 2
    assert list((second_disk / "bases").iterdir())
    case.assert_right()


def test_a_job_outlives_its_client_and_many_deaths_of_its_driver(case, processes):
    address, _, (worker,) = start_cluster(processes, 1)
    command("submit", case.path, "--scheduler", address)
    # Dask itself gives a task up at the fourth death.
    for _ in range(5):
        done = records(case.output)
        until(lambda: records(case.output) > done)  # noqa: B023
        worker.kill()
        worker.wait()
        assert records(case.output) < case.units
        worker = processes.worker(address)
    assert_ends_right(case)


def test_the_scheduler_is_killed_and_the_job_submitted_again(case, processes):
    address, scheduler, _ = start_cluster(processes, 1)
    cli("submit", case.path, "--scheduler", address)
    until(lambda: records(case.output))
    scheduler.kill()
    until(lambda: state(case) in ("interrupted", "failed"))
    assert cli("submit", case.path, "--scheduler", start_cluster(processes)[0], "--json")["units_done"] > 0
    assert_ends_right(case)


def test_a_run_that_loses_its_scheduler_says_so(case, processes):
    address, scheduler, _ = start_cluster(processes, 1)
    with pytest.raises(fd.RunError, match="scheduler was lost"):
        fd.run(case.flow, scheduler=address, progress=lambda phase, done, total: done and scheduler.kill())
    assert fd.run(case.flow).units_skipped
    case.assert_right()


def test_two_jobs_share_a_cluster_and_one_is_cancelled(case, processes, tmp_path):
    address, _, _ = start_cluster(processes, 1)
    other = [case.path, "--scheduler", address, "--set", f"output.path={tmp_path / 'other.zarr'}"]
    other += ["--set", "steps.0.find_chirps.search=exhaustive"]
    cli("submit", case.path, "--scheduler", address)
    cli("submit", *other)
    assert "Another job" in cli("submit", *other, status=2)
    cancelled = cli("cancel", tmp_path / "other.zarr", "--json")
    assert cancelled["state"] == "cancelled"
    assert cancelled["units_done"] < cancelled["units_total"]
    assert_ends_right(case)
    assert cli("cancel", case.output, "--json")["state"] == "done"


def test_a_failure_on_the_cluster_is_kept_in_the_output(case, processes, tmp_path):
    shutil.copytree(case.flow["input"]["path"], tmp_path / "in.zarr")
    (tmp_path / "in.zarr/c/0/1").write_bytes(b"rubbish")
    address, _, _ = start_cluster(processes, 1)
    cli("submit", case.path, "--scheduler", address, "--set", f"input.path={tmp_path / 'in.zarr'}")
    until(lambda: state(case) == "failed")
    assert "is damaged within [0:" in cli("status", case.output, "--json")["error"]


def test_clusters_that_cannot_do_the_job(case, processes, tmp_path):
    def fails(address, verb="submit"):
        message = cli(verb, case.path, "--scheduler", address, "--timeout", 2, status=1)
        assert not case.output.exists()
        return message

    assert "did not answer" in fails(f"tcp://127.0.0.1:{free_port()}")
    address, scheduler, _ = start_cluster(processes, 0)
    assert "no workers" in fails(address, "run")
    (tmp_path / "older.py").write_text("import frft_dask\nfrft_dask.__version__ = '0.0.1'\n")
    processes.worker(address, "--preload", tmp_path / "older.py")
    with Client(address, set_as_default=False) as client:
        client.wait_for_workers(1, timeout=60)
    assert "has frft-dask 0.0.1" in fails(address)
    scheduler.send_signal(signal.SIGSTOP)
    assert "did not answer" in command(
        "submit", case.path, "--scheduler", address, "--timeout", 2, status=1, timeout=30
    )
    assert "needs a cluster" in cli("submit", case.path, status=2)


@pytest.mark.parametrize("joins", ["before", "during"])
def test_a_worker_with_a_zarr_that_is_too_old_is_named(case, processes, tmp_path, joins):
    (tmp_path / "older.py").write_text("import zarr\nzarr.__version__ = '3.0.8'\n")
    address, _, workers = start_cluster(processes, int(joins == "during"))

    def join(phase=None, done=1, total=None):
        if done == 1:
            processes.worker(address, "--preload", tmp_path / "older.py")
            for each in workers:
                each.kill()

    with pytest.raises(
        fd.RunError, match=r"The worker tcp://127.0.0.1:\d+ has zarr 3.0.8. Install a version from 3.1.6"
    ):
        fd.run(case.flow, scheduler=address, progress=join if workers else join())


def test_the_bounds_on_a_workers_zarr_are_those_of_the_package():
    least, beyond = (".".join(map(str, bound)) for bound in ZARR_BOUNDS)
    assert f'"zarr>={least},<{beyond}"' in (ROOT / "pyproject.toml").read_text()


def test_workers_of_one_slurm_job_share_its_memory(case, processes):
    address, _, _ = start_cluster(processes, 2, env={"SLURM_JOB_ID": "7", "SLURM_MEM_PER_NODE": "400"})
    with Client(address, set_as_default=False) as client:
        assert Cluster(client, 30).memory() == 100 << 20


def test_a_worker_that_cannot_see_the_store(case, processes):
    """A store in this process's memory is out of any worker's sight."""
    zarr.create_array("memory://unseen/in.zarr", shape=(2, 8), dtype="f4", overwrite=True)
    address, _, _ = start_cluster(processes, 1)
    for verb in ("run", "submit"):
        for change in ("input.path=memory://unseen/in.zarr", "output.path=memory://unseen/out.zarr"):
            message = cli(verb, case.path, "--scheduler", address, "--set", change, "--overwrite", status=1)
            assert re.search("cannot (see|be seen)", message), message


def test_mutual_tls_as_the_docs_set_it_up(case, processes, tmp_path):
    (script,) = [block for block in (ROOT / "docs/clusters.md").read_text().split("```") if "openssl req" in block]
    subprocess.run(["bash", "-ec", script.removeprefix("sh")], cwd=tmp_path, check=True, capture_output=True)
    shutil.copytree(ROOT / "configs", tmp_path / "configs")
    ca, cert, key = (tmp_path / "certs" / name for name in ("ca.pem", "node.pem", "node.key"))
    flags = ["--tls-ca-file", ca, "--tls-cert", cert, "--tls-key", key]
    address, _ = processes.scheduler(*flags, protocol="tls")
    processes.worker(address, *flags)
    (stranger := tmp_path / "stranger").mkdir()
    subprocess.run(["bash", "-ec", script.removeprefix("sh")], cwd=stranger, check=True, capture_output=True)
    (stranger / "c.yaml").write_text(f"tls: {{ca_file: {ca}, cert: certs/node.pem, key: certs/node.key}}")
    attempt = ["submit", case.path, "--timeout", 2, "--scheduler"]
    assert "needs a certificate" in cli(*attempt, address, status=2)
    assert "refused" in cli(*attempt, address.replace("tls:", "tcp:"), status=1)
    assert "refused" in cli(*attempt, address, "--config", stranger / "c.yaml", status=1)
    assert not case.output.exists()
    cli("submit", case.path, "--config", tmp_path / "configs/cluster-tls.yaml", "--scheduler", address)
    assert_ends_right(case)
