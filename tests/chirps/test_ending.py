"""Check that every search ends: by itself, at Ctrl-C, and when its job is cancelled."""

import ast
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import frft_dask as fd
from tests.endurance.families import IMAGES, SIGNALS
from tests.oracles import noise
from tests.scenes import radar_ramps
from tests.support import PROGRAM, ROOT, cli, store, until, workflow, written

# Each of the searches here would take from many minutes to hours, so this tells an end from none on any machine.
PROMPTLY = 30


@pytest.fixture(scope="module", autouse=True)
def _compiled():
    fd.find_chirps(noise(64))
    fd.find_chirps2(noise((256, 256), dtype=np.complex64).real)


@pytest.mark.parametrize("seed", [2033, 5277, 10346])
def test_a_piece_in_a_quiet_stretch_is_not_joined_for_ever(seed):
    targets, bursts, hiss = radar_ramps(1, seed)
    cleaned, _ = fd.remove_chirps(targets + bursts + hiss, max_chirps=6, curved=True)
    assert np.linalg.norm(cleaned - targets - hiss) < 0.2 * np.linalg.norm(bursts)


def test_compiled_code_has_only_counted_loops():
    compiled = [
        node
        for path in (ROOT / "frft_dask").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.FunctionDef)
        and (
            {"allocating", "helper", "inlined"} & set(map(ast.unparse, node.decorator_list))
            or node.name in ("search_signals", "execute")
        )
    ]
    assert len(compiled) > 100
    assert [each.name for each in compiled if any(isinstance(node, ast.While) for node in ast.walk(each))] == []


def test_a_slice_of_the_campaign_of_searches():
    words = [sys.executable, "-m", "tests.endurance", "--signals", "2000", "--images", "10"]
    outcome = subprocess.run(words, cwd=ROOT, capture_output=True, text=True)
    assert outcome.returncode == 0, outcome.stdout + outcome.stderr
    assert all(f"| {family} |" in outcome.stdout for family in (*SIGNALS, *IMAGES))


@pytest.mark.parametrize(
    "call",
    [
        "fd.find_chirps(x, search='exhaustive')",
        "fd.find_chirps(x, search='exhaustive', workers=2)",
        "fd.find_chirps(da.from_array(x, (1, -1)), search='exhaustive').rate.compute()",
        "fd.find_chirps2(np.broadcast_to(x.reshape(1024, -1), (2000, 1024, 1024)), search='exhaustive', workers=2)",
    ],
)
def test_ctrl_c_ends_a_call(call, processes):
    code = f"""
import signal, dask.array as da, numpy as np, frft_dask as fd
signal.signal(signal.SIGINT, signal.default_int_handler)
x = np.random.default_rng(0).normal(size=(2, 1 << 19))
fd.find_chirps(x[0, :64]), fd.find_chirps2(x[:, :512].reshape(32, 32)), print("ready", flush=True)
{call}
"""
    process, log = processes.start(sys.executable, "-c", code), processes.folder / "process-0.log"
    until(lambda: "ready" in log.read_text())
    time.sleep(1.5)
    process.send_signal(signal.SIGINT)
    assert process.wait(PROMPTLY) == -signal.SIGINT
    assert "KeyboardInterrupt" in log.read_text()


def endless_job(folder, processes, *flags):
    store(folder / "in.zarr", noise((1, 1 << 19), dtype=np.complex64))
    path = written(folder / "w.yaml", workflow(folder, [{"find_chirps": {"search": "exhaustive"}}]))
    process, log = processes.start(*PROGRAM, "run", path, *flags), f"process-{len(processes.started) - 1}.log"
    until(lambda: "computing" in (processes.folder / log).read_text())
    time.sleep(4)
    return process


@pytest.mark.parametrize("scheduler", ["threads", "sync"])
@pytest.mark.parametrize(("how", "state"), [("cancel", "cancelled"), ("signal", "interrupted")])
def test_a_job_is_stopped_within_a_search(tmp_path, processes, scheduler, how, state):
    process = endless_job(tmp_path, processes, "--scheduler", scheduler)
    if how == "cancel":
        cli("cancel", tmp_path / "out.zarr")
    else:
        process.terminate()
    assert process.wait(PROMPTLY) == 1
    found = fd.status(tmp_path / "out.zarr")
    assert (found.state, found.units_done) == (state, 0)


def test_cancel_frees_a_worker_that_is_within_a_search(tmp_path, processes):
    from distributed import Client

    address, _ = processes.scheduler()
    processes.worker(address)
    endless_job(tmp_path, processes, "--scheduler", address)
    assert fd.cancel(tmp_path / "out.zarr").state == "cancelled"
    with Client(address) as client:
        assert client.submit(abs, -1).result(PROMPTLY) == 1  # On its only thread.
