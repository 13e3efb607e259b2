"""Test workflows as Dask arrays, and runs on Dask's local schedulers."""

import dask
import numpy as np
import pytest
import xarray as xr
from dask.diagnostics import Profiler
from distributed import Client

import frft_dask as fd
from frft_dask.engine.executors import pools
from frft_dask.engine.work.evaluation import Evaluator
from tests.oracles import error, noise
from tests.support import TRANSFORM, snapshot, store, workflow

pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")
SWEEP = {"sweep": {"orders": [0.3, 0.8, 1.2], "keep": "magnitude"}}
FLOWS = {
    "signals": ([SWEEP, {"transform": {"order": 0.6, "method": "candan"}}, {"save": "y"}], {}),
    "frames": (
        ["remove_chirps", {"save": "cut"}, {"save": {"name": "y", "merge_frames": True}}],
        {"frames": {"length": 64, "hop": 32, "window": "hann"}},
    ),
    "staged": (TRANSFORM, {"axes": ["run"]}),
    "images": ([SWEEP, {"crop": [[2, 40], [0, 50]]}, {"save": "y"}], {"axes": [2, 1]}),
}


@pytest.fixture
def evaluated(monkeypatch):
    numbers, evaluate = [], Evaluator.evaluate
    monkeypatch.setattr(Evaluator, "evaluate", lambda self, n, *rest: numbers.append(n) or evaluate(self, n, *rest))
    return numbers


@pytest.mark.parametrize("name", FLOWS)
def test_it_is_what_a_run_stores(tmp_path, name):
    sites = np.array([f"s{j}" for j in range(70)], object)
    coords = {"run": np.datetime64("2024-03-01") + np.arange(9), "site": sites}
    given = xr.DataArray(noise((9, 70, 210)), coords, ("run", "site", "t"), "iq", {"units": "V", "sample_rate": 50})
    given.to_zarr(tmp_path / "in.zarr", encoding={"iq": {"chunks": (2, 30, 210)}})
    flow, before = workflow(tmp_path, FLOWS[name][0], **FLOWS[name][1]), snapshot(tmp_path)
    tree = fd.lazy({key: flow[key] for key in ("input", "steps")})
    assert tree.y.data.npartitions == fd.plan(flow).units_total > 1
    tree = tree.compute()
    assert snapshot(tmp_path) == before
    groups = xr.open_groups(fd.run(flow).output, engine="zarr", chunks=None)
    assert set(groups) == set(tree.groups)
    for path, stored in groups.items():
        own = tree[path].to_dataset()
        for variable in stored.variables:
            renamed = f"sweep_{variable}" if f"sweep_{variable}" in own.dims else variable
            np.testing.assert_array_equal(own[renamed], stored[variable], variable)
            assert (own[renamed].attrs, renamed in own.coords) == (stored[variable].attrs, variable in stored.coords)


def test_one_signal(tmp_path):
    store(tmp_path / "in.zarr", x := noise(100))
    assert error(fd.lazy(workflow(tmp_path, TRANSFORM)).y.values, fd.frft(x, 0.4)) < 1e-12


def test_a_slice_takes_its_own_units_and_arrays_share_them(tmp_path, evaluated):
    store(tmp_path / "in.zarr", noise((2048, 256)), (256, 256))
    tree = fd.lazy(workflow(tmp_path, [SWEEP, *TRANSFORM]))
    assert not evaluated
    dask.compute(tree.y[300:600], tree["sweep/peak"][:, 256:300], tree["sweep/values"][1, 700])
    assert sorted(evaluated) == [1, 2]
    evaluated.clear()
    tree.compute()
    assert sorted(evaluated) == list(range(8))


def test_on_a_cluster_a_basis_is_one_task(tmp_path, processes):
    store(tmp_path / "in.zarr", x := noise((1024, 256)), (256, 256))
    y = fd.lazy(workflow(tmp_path, [{"transform": {"order": 0.6, "method": "pei"}}, {"save": "y"}])).y
    assert sum(str(key).startswith("_basis") for key in y.data.dask) == 1
    address, _ = processes.scheduler()
    processes.worker(address)
    with Client(address, set_as_default=False) as client:
        assert error(y.compute(scheduler=client).values, fd.frft(x, 0.6, method="pei")) < 1e-12


@pytest.mark.parametrize("scheduler", ["sync", "threads"])
def test_dasks_profiler_sees_each_unit_of_a_run_in_bounded_graphs(tmp_path, scheduler, evaluated, monkeypatch):
    monkeypatch.setattr(pools, "_UNITS_FOR_EACH_THREAD", 5)
    store(tmp_path / "in.zarr", noise((3072, 256)), (256, 256))
    sizes = []
    with Profiler() as profiler, dask.callbacks.Callback(start=lambda graph: sizes.append(len(graph))):
        summary = fd.run(workflow(tmp_path, TRANSFORM), scheduler=scheduler, workers=1)
    assert len(profiler.results) == summary.units_computed == 12
    assert sizes == [5, 5, 2]
    assert scheduler == "threads" or evaluated == list(range(12))
