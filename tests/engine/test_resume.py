"""Check that a run resumes after an interruption or damage, and that it touches nothing but its own result."""

import errno
import json
import os
import random
import shutil
import signal
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import zarr

import frft_dask as fd
from frft_dask.storage.places import files_at
from frft_dask.storage.results import lease
from frft_dask.storage.sources import fingerprint
from tests.oracles import error, noise
from tests.support import (
    PROGRAM,
    TRANSFORM,
    arrays_of,
    assert_same_result,
    cli,
    command,
    flip,
    interrupted,
    records,
    snapshot,
    store,
    until,
    workflow,
    written,
)


@pytest.fixture
def small(tmp_path):
    x = noise((1000, 256), dtype=np.complex64)
    store(tmp_path / "in.zarr", x, (100, 100))
    return workflow(tmp_path, TRANSFORM), x


def test_kill_9_at_ten_seeded_points(case, processes):
    rng = random.Random(5)
    for target in [0, 0, *sorted(rng.sample(range(1, case.units - 20), 8))]:
        leases = len(list(case.output.glob("_frft_dask/leases/*")))
        process = processes.start(*PROGRAM, "run", case.path, "--workers", rng.choice([1, 2]))
        # The first two fall within the creation of the store.
        until(lambda: len(list(case.output.glob("_frft_dask/leases/*"))) > leases and records(case.output) >= target)  # noqa: B023
        time.sleep(rng.uniform(0, 0.02))
        process.kill()
        assert process.wait() == -signal.SIGKILL
        assert cli("status", case.output, "--json")["state"] == "interrupted"
    done = records(case.output)
    summary = command("run", case.path, "--json")
    assert (summary["units_skipped"], summary["units_computed"], summary["nan_signals"]) == (done, case.units - done, 1)
    case.assert_right()
    assert not list(case.output.rglob("*.draft"))
    cli("verify", case.output)


def test_a_failure_at_every_write_of_a_replacement(tmp_path, monkeypatch):
    store(tmp_path / "in.zarr", noise((4, 16)))
    flow, older = workflow(tmp_path, TRANSFORM), workflow(tmp_path, ["find_chirps"])
    expected = fd.run(workflow(tmp_path, TRANSFORM, {"path": tmp_path / "expected.zarr"})).output
    replace = os.replace
    for allowed in range(100):
        fd.run(older, overwrite=True)
        left = iter(range(allowed))

        def failing(source, target, left=left):
            if next(left, None) is None:
                raise OSError(errno.ENOSPC, "No space left on device")
            replace(source, target)

        with monkeypatch.context() as patch:
            patch.setattr(os, "replace", failing)
            try:
                fd.run(flow, overwrite=True)
                break
            except fd.RunError as failure:
                assert "disk is full" in str(failure)
        fd.run(flow, overwrite=allowed == 0)
        assert_same_result(tmp_path / "out.zarr", expected)
    assert allowed > 5


def program_after(setup):
    """Return the words that run some Python and then the command line. `preexec_fn` is unsafe beside threads."""
    return [sys.executable, "-c", f"{setup}; from frft_dask.cli.main import main; main()"]


@pytest.mark.parametrize("sign", [signal.SIGINT, signal.SIGTERM])
def test_ctrl_c_and_a_second_writer(case, processes, sign):
    # A shell has its background jobs, and so their children, ignore Ctrl-C.
    program = program_after("import signal; signal.signal(signal.SIGINT, signal.default_int_handler)")
    process = processes.start(*program, "run", case.path)
    until(lambda: records(case.output))
    process.send_signal(signal.SIGSTOP)
    assert cli("status", case.output, "--json")["state"] == "running"
    for flags in ([], ["--overwrite"]):
        assert f"process {process.pid}" in cli("run", case.path, *flags, status=2)
    process.send_signal(sign)
    process.send_signal(signal.SIGCONT)
    assert process.wait() == 1
    assert cli("status", case.output, "--json")["state"] == "interrupted"
    assert fd.run(case.flow).units_skipped
    case.assert_right()


def test_a_full_disk(case):
    program = program_after("import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))")
    assert "disk is full" in command("run", case.path, status=1, program=program)
    assert "disk is full" in cli("status", case.output, "--json")["error"]
    fd.run(case.flow)
    case.assert_right()


def test_unfinished_parts_are_nan_and_other_settings_resume(tmp_path):
    x = noise((8192, 1024), dtype=np.complex64)
    store(tmp_path / "in.zarr", x, (64, 1024), compressors=None)
    flow = workflow(tmp_path, TRANSFORM)
    path = written(tmp_path / "w.yaml", flow)
    interrupted(flow, 3)
    roomy, y = cli("plan", path, "--json"), zarr.open_array(tmp_path / "out.zarr/y")
    assert np.isfinite(y[:]).all(axis=1).sum() == roomy["units_done"] * roomy["unit_shape"][0] > 0
    assert np.isnan(y[-1]).all()
    cli("verify", tmp_path / "out.zarr", status=1)
    tight = roomy["memory_per_task"] * 3 // 4
    assert cli("plan", path, "--memory", tight, "--json")["memory_per_task"] <= tight
    assert fd.run(flow, memory=tight, workers=3).units_skipped == roomy["units_done"]
    assert error(y[:], fd.frft(x, 0.4)) < 1e-6
    assert fd.run(flow)["units_computed"] == 0


@pytest.mark.parametrize("output", [{}, {"chunks": [10, 64], "shards": [100, 256], "compression": "zstd"}], ids=str)
@pytest.mark.parametrize(
    "damage",
    [
        Path.unlink,
        flip,
        lambda path: path.write_bytes(path.read_bytes()[:999]),
        lambda path: shutil.copy(path.parent.parent / "0/0", path),
    ],
    ids=["missing", "flipped", "truncated", "swapped"],
)
def test_verify_finds_damage_and_the_next_run_repairs_it(tmp_path, small, output, damage):
    flow = workflow(tmp_path, TRANSFORM, output)
    expected = arrays_of(fd.run(flow).output)["y"]
    damage(tmp_path / "out.zarr/y/c/1/0")
    if damage is flip:
        with pytest.raises(ValueError, match="checksum"):
            arrays_of(tmp_path / "out.zarr")
    assert "y/c/1/0 is" in cli("verify", tmp_path / "out.zarr", status=1)
    assert cli("status", tmp_path / "out.zarr", "--json")["state"] == "interrupted"
    assert fd.run(flow).units_computed == 1
    np.testing.assert_array_equal(arrays_of(tmp_path / "out.zarr")["y"], expected)
    cli("verify", tmp_path / "out.zarr")


@pytest.mark.parametrize("key", ["sweep/order/c/0", "sweep/peak/zarr.json", "sweep/zarr.json"])
def test_damaged_coordinates_and_metadata_are_repaired_too(tmp_path, small, key):
    flow = workflow(tmp_path, [{"sweep": {"orders": [0.1, 0.2]}}])
    before = snapshot(f"{fd.run(flow).output}/sweep")
    (tmp_path / "out.zarr" / key).unlink()
    assert key in cli("verify", tmp_path / "out.zarr", status=1)
    assert fd.run(flow).units_computed == 0
    assert snapshot(tmp_path / "out.zarr/sweep") == before
    cli("verify", tmp_path / "out.zarr")


@pytest.mark.parametrize("key", ["zarr.json", "_frft_dask/manifest.json"])
def test_a_wrong_digit_in_the_json_is_noticed(tmp_path, small, key):
    fd.run(small[0])
    path = tmp_path / "out.zarr" / key
    path.write_text(path.read_text().replace("1000", "1001"))
    if key == "zarr.json":
        assert "zarr.json is" in cli("verify", tmp_path / "out.zarr", status=1)
    else:
        assert "records are lost" in cli("run", written(tmp_path / "w.yaml", small[0]), status=2)
    fd.run(small[0], overwrite=key != "zarr.json")
    assert arrays_of(tmp_path / "out.zarr")["y"].shape == (1000, 256)


def test_changes_are_refused_by_name(tmp_path, small, monkeypatch):
    flow, x = small
    interrupted(flow, 1)
    before = snapshot(tmp_path / "out.zarr")

    def refused(words, *overrides):
        with pytest.raises(fd.InputError, match=words):
            fd.run(flow, overrides=overrides)
        assert snapshot(tmp_path / "out.zarr") == before

    refused(r"steps\[0\].transform.order was 0.4 and is now 0.5", "steps.0.transform.order=0.5")
    refused("input.sample_rate was 1.0 and is now 2.0", "input.sample_rate=2")
    refused("steps were transform, save and are now find_chirps, save", "steps.0=find_chirps")
    zarr.open_array(tmp_path / "in.zarr")[999, 0] = 5
    refused("chunks were written again or altered")
    store(tmp_path / "in.zarr", x[1:], (100, 100))
    refused(r"shape was \[1000, 256\] and is now \[999, 256\]")
    store(tmp_path / "moved.zarr", x, (100, 100))
    assert fd.run(flow, overrides=[f"input.path={tmp_path}/moved.zarr"]).units_skipped
    monkeypatch.setattr(fingerprint, "HASHED_BYTES", 0)
    fd.run(flow, overwrite=True)
    before = snapshot(tmp_path / "out.zarr")
    os.utime(tmp_path / "in.zarr/c/0/0", (0, 0))
    refused("chunks were written again")


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (Path.unlink, "is gone"),
        (lambda path: path.write_bytes(b"x"), "damaged within"),
        (lambda path: shutil.rmtree(path.parents[2]), "cannot be reached"),
    ],
)
def test_an_input_that_decays_during_the_run(tmp_path, small, damage, words):
    def listener(phase, done, total):
        if done == 0:
            damage(tmp_path / "in.zarr/c/9/0")

    with pytest.raises(fd.RunError, match=words):
        fd.run(small[0], progress=listener)
    assert cli("status", tmp_path / "out.zarr", "--json")["state"] == "failed"
    store(tmp_path / "in.zarr", small[1], (100, 100))
    assert error(arrays_of(fd.run(small[0]).output)["y"], fd.frft(small[1], 0.4)) < 1e-6


def test_an_input_that_changes_during_the_run(tmp_path, small):
    def listener(phase, done, total):
        zarr.open_array(tmp_path / "in.zarr")[999, 0] = 7

    with pytest.raises(fd.RunError, match="During the run"):
        fd.run(small[0], progress=listener)
    assert records(tmp_path / "out.zarr") == 0


def test_only_our_own_store_is_ever_deleted(tmp_path, small):
    flow = small[0]
    fd.run(flow)
    (tmp_path / "out.zarr/notes.txt").write_text("mine")
    (tmp_path / "papers").mkdir()
    (tmp_path / "papers/thesis.tex").write_text("mine")
    (tmp_path / "link").symlink_to(tmp_path / "in.zarr")
    store(tmp_path / "other.zarr", np.ones(3))
    before = snapshot(tmp_path)
    for target in ("out.zarr", "papers", "papers/thesis.tex", "other.zarr", "in.zarr", "link", "in.zarr/c", "."):
        with pytest.raises(fd.InputError, match=r"output\.path"):
            fd.run(flow, overwrite=True, overrides=[f"output.path={tmp_path / target}"])
    with pytest.raises(fd.InputError, match="is the input"):
        fd.run(flow, overwrite=True, overrides=[f"input.path={tmp_path}/out.zarr"])
    assert snapshot(tmp_path) == before


@pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")
def test_a_result_beside_its_input(tmp_path):
    x = noise((3, 16))
    zarr.create_group(tmp_path / "in.zarr").create_array("iq", data=x)
    zarr.consolidate_metadata(tmp_path / "in.zarr")
    flow = workflow(tmp_path, [*TRANSFORM, "find_chirps"], {"path": tmp_path / "in.zarr/result"})
    for options in ({}, {}, {"overwrite": True}):
        fd.run(flow, **options)
        got = arrays_of(tmp_path / "in.zarr")
        np.testing.assert_array_equal(got["iq"], x)
        assert error(got["result/y"], fd.frft(x, 0.4)) < 1e-12
        assert got["result/chirps/rate"].shape == (3, 1)


def test_a_later_format_is_refused(tmp_path, small):
    fd.run(small[0])
    path = tmp_path / "out.zarr/_frft_dask/manifest.json"
    path.write_text(json.dumps({**json.loads(path.read_text()), "format_version": 5}))
    with pytest.raises(fd.InputError, match="Upgrade"):
        fd.run(small[0])


def test_a_writer_on_another_host_is_trusted_while_it_beats_and_fenced_after(tmp_path, small):
    flow, place = small[0], files_at(str(tmp_path / "out.zarr"))
    interrupted(flow, 1)
    other = lease.Lease.take(place, lease.current(place))
    key = f"{lease.FOLDER}/{other.holder.generation}.json"
    place.write_json(key, {**place.read_json(key), "host": "elsewhere"})
    with pytest.raises(fd.InputError, match="on elsewhere"):
        fd.run(flow)
    place.write_json(key, {**place.read_json(key), "beat": time.time() - 61})
    assert fd.run(flow).units_computed
    with pytest.raises(fd.RunError, match="taken over"):
        other.beat()
    with pytest.raises(fd.InputError, match="just started"):
        lease.Lease.take(place, other.holder)


def test_ten_terabytes_are_planned_and_begun(tmp_path):
    zarr.create_array(tmp_path / "in.zarr", shape=(305_175_782, 4096), chunks=(256, 4096), dtype="c8")
    flow = workflow(tmp_path, TRANSFORM)
    plan = cli("plan", written(tmp_path / "w.yaml", flow), "--memory", "256MiB", "--json")
    assert plan["bytes_read"] == pytest.approx(1e13, rel=1e-3)
    interrupted(flow, 1)
    assert 1 <= records(tmp_path / "out.zarr") <= 3


def test_a_basis_is_kept_on_disk_and_a_damaged_one_rebuilt(tmp_path, small):
    path = written(
        tmp_path / "w.yaml", workflow(tmp_path, [{"transform": {"order": 0.4, "method": "pei"}}, {"save": "y"}])
    )
    (tmp_path / "settings.yaml").write_text("cache: kept")
    counts = []
    for damage in (None, None, flip):
        if damage:
            damage(*(tmp_path / "kept/bases").iterdir())
        summary = command("run", path, "--overwrite", "--config", tmp_path / "settings.yaml", "--json")
        counts.append((summary["basis_builds"], summary["basis_loads"]))
        assert error(arrays_of(summary["output"])["y"], fd.frft(small[1], 0.4, method="pei")) < 1e-6
    assert counts == [(1, 1), (0, 1), (1, 1)]
