"""Check that any release with the same revisions of the steps adds to a result, and that no other does."""

import numpy as np
import pytest
import zarr

import frft_dask as fd
from frft_dask.workflow.steps.sweep import Sweep
from frft_dask.workflow.steps.transform import Transform
from tests.oracles import noise
from tests.support import TRANSFORM, snapshot, store


@pytest.fixture(params=["array", "collection"])
def growing(request, tmp_path):
    """Return a workflow that has been run, and a function that adds signals to its input."""
    signals = noise((8, 32))
    if request.param == "array":
        given = {"path": store(tmp_path / "in.zarr", signals, (4, 32))}

        def grow():
            zarr.open_array(tmp_path / "in.zarr").append(signals)
    else:
        np.save(tmp_path / "a.npy", signals)
        given = {"files": str(tmp_path / "*.npy")}

        def grow():
            np.save(tmp_path / "b.npy", signals)

    flow = {"input": given, "steps": TRANSFORM, "output": {"path": str(tmp_path / "out.zarr")}}
    fd.run(flow)
    return flow, grow


def test_another_release_with_the_same_revisions_adds_to_it(growing, monkeypatch):
    flow, grow = growing
    mark = zarr.open_group(flow["output"]["path"], mode="r").attrs["frft_dask"]
    assert mark["revisions"].keys() == {"input", "transform", "save"}
    for module in ("engine.job.claiming", "storage.results.ledger"):
        monkeypatch.setattr(f"frft_dask.{module}.__version__", "99.0.0")
    monkeypatch.setattr(Sweep, "revision", 99)  # The workflow has no such step.
    grow()
    assert fd.run(flow).units_computed
    assert fd.open_result(flow["output"]["path"]).array("y").count() == 16 * 32


@pytest.mark.parametrize("revised", [(Transform, "revision"), ("frft_dask.workflow.identity.INPUT_REVISION",)])
def test_another_revision_leaves_it_untouched(growing, monkeypatch, revised):
    flow, grow = growing
    monkeypatch.setattr(*revised, 99)
    before = snapshot(output := flow["output"]["path"])
    assert fd.run(flow).units_computed == 0
    grow()
    with pytest.raises(fd.InputError, match=r"cannot add to it.*--overwrite"):
        fd.run(flow)
    assert snapshot(output) == before and fd.verify(output).sound
    assert fd.run(flow, overwrite=True).units_computed
