"""Test an input that is a Python object, and one with I and Q in two arrays."""

import fsspec
import h5py
import numpy as np
import pytest
import xarray as xr
import zarr
from zarr.storage import FsspecStore, LocalStore, MemoryStore

import frft_dask as fd
from tests.oracles import noise
from tests.support import TRANSFORM, arrays_of, cli, snapshot

VALUES = noise((6, 64), dtype=np.complex64)
pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")


def filled(store):
    parts = {"i": VALUES.real, "q": VALUES.imag, "both": VALUES}
    dataset = xr.Dataset(
        {name: (("ping", "time"), values) for name, values in parts.items()}, {"time": np.arange(64) / 8}
    )
    dataset.chunk(ping=2).to_zarr(store, group="beam")
    return store


def flow_with(given, folder):
    return {"input": given, "steps": TRANSFORM, "output": {"path": str(folder / "out.zarr")}}


def assert_right(output):
    np.testing.assert_allclose(arrays_of(output)["y"], fd.frft(VALUES, 0.4), atol=1e-5)


@pytest.mark.parametrize(
    "given",
    [
        lambda store: {"path": store, "array": "beam/both"},
        lambda store: zarr.open_array(store, path="beam/both"),
        lambda store: {"path": zarr.open_group(store, path="beam"), "iq": ["i", "q"]},
    ],
    ids=["store", "array", "group"],
)
@pytest.mark.parametrize("on_a_disk", [False, True])
def test_an_object_is_an_input_that_resumes_until_it_changes(tmp_path, given, on_a_disk):
    store = filled(LocalStore(tmp_path / "in.zarr") if on_a_disk else MemoryStore())
    flow = flow_with(given(store), tmp_path)
    assert_right((summary := fd.run(flow)).output)
    assert "Spacing 0.125" in str(summary) and fd.run(flow).units_computed == 0
    np.testing.assert_array_equal(fd.lazy(flow)["y"], arrays_of(summary.output)["y"])
    for name in ("both", "q"):
        zarr.open_array(store, path=f"beam/{name}")[0, 0] = 7
    with pytest.raises(fd.InputError, match="written again or altered"):
        fd.run(flow)


def test_references_into_another_file_on_a_cluster_leave_no_secret(tmp_path, processes):
    (tmp_path / "raw.bin").write_bytes(b"header" + VALUES.tobytes())
    zarr.create_array(metadata := {}, shape=VALUES.shape, dtype="c8", chunks=(1, 64), compressors=None, zarr_format=2)
    references = {key: content.to_bytes().decode() for key, content in metadata.items()}
    references |= {f"{row}.0": [str(tmp_path / "raw.bin"), 6 + 512 * row, 512] for row in range(6)}
    references["ballast"] = "hunter2" * 5000  # With it the task is so large that it goes through the output.
    store = FsspecStore(fsspec.filesystem("reference", fo=references, asynchronous=True), read_only=True, path="")
    address, _ = processes.scheduler()
    processes.worker(address)
    seen = {}
    summary = fd.run(
        flow_with(store, tmp_path),
        scheduler=address,
        progress=lambda *_: seen.update(snapshot(tmp_path / "out.zarr/_frft_dask/tasks")),
    )
    assert_right(summary.output)
    assert seen and not any(b"hunter2" in content for content in seen.values())


def test_iq_names_two_arrays_of_a_store_or_of_a_file(tmp_path):
    filled(str(tmp_path / "in/a.zarr"))
    with h5py.File(tmp_path / "in/b.h5", "w") as file:
        file["beam/i"], file["beam/q"] = VALUES.real, VALUES.imag
    flow = flow_with({"files": str(tmp_path / "in"), "iq": ["beam/i", "beam/q"], "axes": [1]}, tmp_path)
    both = fd.open_result(fd.run(flow).output)
    for name in ("a.zarr", "b.h5"):
        np.testing.assert_allclose(both.array("y", name), fd.frft(VALUES, 0.4), atol=1e-5)
    cli("ingest", tmp_path / "in/b.h5", tmp_path / "b.zarr", "--iq-arrays", "beam/i,beam/q", "--axes", 1)
    np.testing.assert_array_equal(arrays_of(tmp_path / "b.zarr")["data"], VALUES)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"iq": ["beam/i", "beam/both"]}, "two real arrays of one shape"),
        ({"iq": ["beam/i", "beam/time"]}, "two real arrays of one shape"),
        ({"iq": ["beam/i", "beam/Q"]}, "no array 'beam/Q'"),
        ({"iq": ["beam/i", "beam/i"]}, "two different arrays"),
        ({"iq": True}, "names of its two arrays"),
    ],
)
def test_refusals(tmp_path, given, words):
    with pytest.raises(fd.InputError, match=words):
        fd.run(flow_with({"path": filled(str(tmp_path / "in.zarr"))} | given, tmp_path))
