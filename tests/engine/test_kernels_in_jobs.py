"""Check which FFT a job runs on, what its result says of that, and the memory that `plan` promises for it."""

import tracemalloc

import numpy as np
import pytest
import zarr

import frft_dask as fd
from frft_dask.transforms.catalogue import PLANS
from frft_dask.transforms.fft.with_kernels import KernelPlan
from tests.oracles import noise
from tests.support import arrays_of, cli, command, store, workflow, written

TRANSFORM = [{"transform": {"order": 0.77}}, {"save": "turned"}]


def description(folder):
    return zarr.open_group(folder / "out.zarr", mode="r").attrs["frft_dask"]


@pytest.mark.parametrize(
    ("asked", "count", "steps", "named"),
    [
        ("", 600, TRANSFORM, "numba"),
        ("scipy", 600, TRANSFORM, "scipy"),
        ("", 8, TRANSFORM, "scipy"),
        ("numba", 8, TRANSFORM, "numba"),
        ("numba", 600, ["whiten", {"save": "white"}], "scipy"),
        ("", 600, ["whiten", *TRANSFORM], "numba+scipy"),
    ],
)
def test_a_result_names_what_ran(tmp_path, monkeypatch, asked, count, steps, named):
    """Each unit alone is too small for the kernels, and the job as a whole decides."""
    monkeypatch.setenv("FRFT_DASK_FFT", asked)
    calls, apply_all = [], KernelPlan.apply_all
    monkeypatch.setattr(KernelPlan, "apply_all", lambda *arguments: calls.append(apply_all(*arguments)))
    store(tmp_path / "in.zarr", noise((count, 256), dtype=np.complex64), (4, 256))
    fd.run(workflow(tmp_path, steps))
    assert description(tmp_path)["fft"] == named
    assert bool(calls) == ("numba" in named) == ("numba" in description(tmp_path)["versions"])


def test_the_search_in_signals_always_runs_on_the_kernels(tmp_path, monkeypatch):
    monkeypatch.setenv("FRFT_DASK_FFT", "scipy")
    store(tmp_path / "in.zarr", noise((2, 64)))
    fd.run(workflow(tmp_path, ["find_chirps"]))
    assert description(tmp_path)["fft"] == "numba"
    assert "numba" in description(tmp_path)["versions"]


def test_a_resumed_result_names_both_and_keeps_the_users_attributes(tmp_path, monkeypatch):
    def stop(phase, done, total):
        if done == 1:
            raise KeyboardInterrupt

    store(tmp_path / "in.zarr", noise((600, 256), dtype=np.complex64), (4, 256))
    flow = workflow(tmp_path, TRANSFORM)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setenv("FRFT_DASK_FFT", "scipy")
        fd.run(flow, scheduler="sync", progress=stop)
    zarr.open_group(tmp_path / "out.zarr", mode="r+").attrs["note"] = "mine"
    assert fd.run(flow).units_computed
    assert description(tmp_path)["fft"] == "numba+scipy"
    assert zarr.open_group(tmp_path / "out.zarr", mode="r").attrs["note"] == "mine"
    cli("verify", tmp_path / "out.zarr")


def test_an_unknown_fft_is_refused_before_anything_is_written(tmp_path, monkeypatch):
    monkeypatch.setenv("FRFT_DASK_FFT", "mkl")
    store(tmp_path / "in.zarr", noise((2, 16)))
    for call in (lambda: fd.frft(noise(16), 0.5), lambda: fd.run(workflow(tmp_path, TRANSFORM))):
        with pytest.raises(fd.InputError, match="Set it to numba or scipy"):
            call()
    assert not (tmp_path / "out.zarr").exists()


def test_workers_that_start_together_compile_once_into_the_settings_folder(tmp_path):
    store(tmp_path / "in.zarr", x := noise((2000, 256), dtype=np.complex64), (50, 256))
    (tmp_path / "settings.yaml").write_text("{cache: kept, scheduler: local, workers: 2}")
    path = written(tmp_path / "w.yaml", workflow(tmp_path, TRANSFORM))
    assert command("run", path, "--config", tmp_path / "settings.yaml").count("Compiling") == 1
    assert len(list((tmp_path / "kept/kernels").rglob("*.nbc"))) == 1
    np.testing.assert_array_equal(arrays_of(tmp_path / "out.zarr")["turned"], fd.frft(x, 0.77))


@pytest.mark.usefixtures("either_fft")
@pytest.mark.parametrize("method", ["shear", "polyphase", "weighted"])
@pytest.mark.parametrize("keep", [False, None, "power"], ids=["transform", "peaks", "kept"])
@pytest.mark.parametrize(
    "shape", [(3000, 7), (40, 1021), (5, 10_000), (16, 16_384), (1, 131_101), (2, 130, 258)], ids=str
)
def test_a_task_stays_within_the_memory_that_plan_states(tmp_path, method, keep, shape):
    store(tmp_path / "in.zarr", np.rint(100 * noise(shape).real).astype(np.int16))
    sweep = {"sweep": {"orders": [0.2, -0.3, 0.8, 0, 1.7, -1.2], "method": method, "keep": keep}}
    steps = [{"transform": {"order": 0.3, "method": method}}, {"save": "turned"}] if keep is False else [sweep]
    flow = workflow(tmp_path, steps, axes=list(range(1, len(shape))))
    promised = cli("plan", written(tmp_path / "w.yaml", flow), "--json")["memory_per_task"]
    fd.frft(noise((2, 16), dtype=np.complex64), 0.5)  # Loading the libraries is no part of a task.
    PLANS.clear()
    tracemalloc.start()
    try:
        fd.run(flow, scheduler="sync")
        assert tracemalloc.get_traced_memory()[1] <= promised
    finally:
        tracemalloc.stop()
