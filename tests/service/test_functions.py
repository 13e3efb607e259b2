"""Test the commands as Python functions, and what a notebook shows of their results."""

import dask.array as da
import numpy as np
import xarray as xr
from distributed import Client

import frft_dask as fd
from frft_dask.cli.main import main
from tests.oracles import noise, pulse, rings
from tests.support import TRANSFORM, cli, until, workflow, written


def test_each_command_has_its_function():
    assert set(main.commands) - {"demo", "compile"} <= set(fd.__all__)


def test_a_job_from_a_file_to_a_file(tmp_path, processes):
    np.save(tmp_path / "a.npy", x := noise((4, 64)))
    assert fd.ingest(tmp_path / "a.npy", tmp_path / "in.zarr", sample_rate=100).shape == (4, 64)
    flow = workflow(tmp_path, TRANSFORM, {"path": str(output := tmp_path / "<b>.zarr")})
    plan, path = fd.plan(flow), written(tmp_path / "w.yaml", flow)
    assert str(plan) == cli("plan", path).rstrip() and plan["units_total"] == plan.units_total == 1
    address, _ = processes.scheduler()
    processes.worker(address)
    with Client(address, set_as_default=False) as client:
        assert fd.submit(flow, client=client).units_total == 1
    until(lambda: fd.status(output).state == "done")
    assert fd.verify(output).sound and fd.cancel(output).state == "done"
    fd.export(output, tmp_path / "b.npy")
    np.testing.assert_allclose(np.load(tmp_path / "b.npy"), fd.frft(x, 0.4))
    assert "The whole recording" in (tmp_path / fd.report(output, tmp_path / "r.html").file).read_text("utf-8")
    for shown in (plan, fd.run(flow)):
        assert "&lt;b&gt;.zarr" in shown._repr_html_()


def test_chirps_as_a_table():
    chirps = np.array([pulse(256, 1e-3) + 0.5 * pulse(256, -2e-3), np.zeros(256), pulse(256, -1e-3)])
    x = chirps + 0.01 * noise((3, 256))
    labelled = xr.DataArray(da.from_array(x, (1, 256)), {"site": ["a", "b", "c"]}, ("site", "t"))
    assert "not yet computed" in (lazy := fd.find_chirps(labelled, max_chirps=2))._repr_html_()
    assert lazy.to_pandas()[["site", "chirp"]].values.tolist() == [["a", 0], ["a", 1], ["c", 0]]
    found = fd.find_chirps(x, max_chirps=2, curved=True)
    np.testing.assert_allclose(found.to_pandas()[["dim_0", "rate"]], [[0, 1e-3], [0, -2e-3], [2, -1e-3]], rtol=1e-3)
    assert "<table" in found._repr_html_() and "track_16" in found.to_pandas()
    table = fd.find_chirps2(rings((40, 50), (0.4, 0.5), (10, 30))).to_pandas()
    np.testing.assert_allclose(table[["center_y", "center_x"]], [[10, 30]])
