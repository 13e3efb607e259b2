"""Provide a job of many units and its right result, for the tests that disturb a run."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

import frft_dask as fd
from tests.oracles import noise, pulse
from tests.support import assert_same_result, store, workflow, written


@dataclass
class Case:
    """This is a workflow of many units, as a mapping and as a file, and the result of an undisturbed run."""

    flow: dict
    path: str
    output: Path
    expected: str
    units: int

    def assert_right(self):
        """Check that the output equals the undisturbed result, bit for bit."""
        assert_same_result(self.output, self.expected)


@pytest.fixture(scope="session")
def reference(tmp_path_factory):
    """Run the workflow once without disturbance. Return it and the run's summary."""
    folder = tmp_path_factory.mktemp("reference")
    x = (noise((4100, 512)) + pulse(512, 6e-4, 0.1)).astype(np.complex64)
    x[77, 5] = np.nan
    store(folder / "in.zarr", x, (50, 200))
    steps = [{"find_chirps": {"max_chirps": 2}}, {"transform": {"order": 0.6, "method": "candan"}}, {"save": "y"}]
    flow = workflow(folder, steps)
    return flow, fd.run(flow)


@pytest.fixture
def case(reference, tmp_path):
    """Return the reference's workflow with an output of this test's own."""
    flow, summary = reference
    flow = {**flow, "output": {"path": str(tmp_path / "out.zarr")}}
    return Case(flow, written(tmp_path / "w.yaml", flow), tmp_path / "out.zarr", summary.output, summary.units_total)
