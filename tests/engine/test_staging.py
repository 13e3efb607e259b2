"""Test the staging copies of inputs whose chunks do not line up with the units."""

import contextlib
from math import prod

import numpy as np
import pytest
import zarr

import frft_dask as fd
from frft_dask.workflow.planning import staging
from tests.oracles import error, noise
from tests.support import TRANSFORM, arrays_of, cli, flip, interrupted, store, workflow, written


def test_a_stack_of_frames_is_staged_and_the_copy_resumes(tmp_path):
    x = noise((200, 90, 110)).real.astype(np.float32)
    store(tmp_path / "in.zarr", x, (1, 90, 110))
    flow = workflow(tmp_path, TRANSFORM, axes=[0])
    plan = cli("plan", written(tmp_path / "w.yaml", flow), "--memory", "12MiB", "--json")
    assert plan["staged"]
    assert plan["units_total"] > 8
    assert plan["bytes_read"] <= 2.1 * x.nbytes
    interrupted(flow, 2, "staging", memory="12MiB")
    seen = []
    with pytest.raises(fd.RunError, match="staging copy was damaged"):

        def listener(phase, done, total):
            seen.append((phase, done))
            if (phase, done) == ("computing", 0):
                staged = (tmp_path / "out.zarr/_frft_dask/stage").glob("*/1/data/c/**/*")
                flip(next(path for path in staged if path.is_file()))

        fd.run(flow, memory="12MiB", progress=listener)
    assert seen[0][1] >= 2
    assert error(arrays_of(fd.run(flow, memory="12MiB").output)["y"], fd.frft(x, 0.4, 0)) < 1e-6
    assert not (tmp_path / "out.zarr/_frft_dask/stage").exists()


@pytest.mark.parametrize("memory", ["512MiB", "2GiB"])
@pytest.mark.parametrize(
    ("shape", "dtype"),
    [
        ((500_000, 2048, 2048), "f4"),
        ((10**6, 2048, 2048), "u2"),
        ((50_000, 2048, 2048), "f4"),
        ((10**6, 250, 333), "f4"),
    ],
    ids=str,
)
def test_terabytes_of_frames_are_staged_in_large_files(tmp_path, shape, dtype, memory):
    zarr.create_array(tmp_path / "in.zarr", shape=shape, chunks=(1, *shape[1:]), dtype=dtype)
    path = written(tmp_path / "w.yaml", workflow(tmp_path, TRANSFORM, axes=[0]))
    size = prod(shape) * np.dtype(dtype).itemsize
    plan = cli("plan", path, "--memory", memory, "--json")
    assert plan["memory_per_task"] <= {"512MiB": 1 << 29, "2GiB": 1 << 31}[memory]
    assert plan["bytes_read"] < 8 * size
    assert plan["staging"]
    for copy in plan["staging"]:
        assert prod(copy["chunks"]) * np.dtype(dtype).itemsize >= 1 << 20
        assert copy["files"] == prod(-(-length // chunk) for length, chunk in zip(shape, copy["chunks"], strict=True))
    assert f"{sum(each['files'] for each in plan['staging']):,} files of" in cli("plan", path, "--memory", memory)


def test_a_plan_says_when_there_is_no_room_to_stage(tmp_path):
    zarr.create_array(tmp_path / "in.zarr", shape=(50_000, 2048, 2048), chunks=(1, 2048, 2048), dtype="f4")
    path = written(tmp_path / "w.yaml", workflow(tmp_path, TRANSFORM, axes=[0]))
    assert "More --memory" in cli("plan", path, "--memory", "120MiB")


def test_several_passes_resume_from_any_point_and_keep_two_copies_at_most(tmp_path, monkeypatch):
    monkeypatch.setattr(staging, "_FEW_FILES", 1)
    x = noise((1000, 37, 61)).real.astype(np.float32)
    store(tmp_path / "in.zarr", x, (1, 37, 61), compressors=None)
    flow, stage = workflow(tmp_path, TRANSFORM, axes=[0]), tmp_path / "out.zarr/_frft_dask/stage"
    assert len(cli("plan", written(tmp_path / "w.yaml", flow), "--memory", "3MiB", "--json")["staging"]) >= 2
    reached = [0]

    def listener(phase, done, total):
        assert len(list(stage.glob("*/*"))) <= (2 if phase == "staging" else 1)
        if phase == "staging" and done >= reached[-1] + 9:
            reached.append(done)
            raise KeyboardInterrupt

    for _ in range(100):
        with contextlib.suppress(KeyboardInterrupt):
            fd.run(flow, memory="3MiB", scheduler="sync", progress=listener)
            break
    assert len(reached) > 4
    assert error(arrays_of(tmp_path / "out.zarr")["y"], fd.frft(x, 0.4, 0)) < 1e-6
    assert not stage.exists()
