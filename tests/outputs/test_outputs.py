"""Test the tables that `export` writes, and the page that `report` writes."""

import csv
import re
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import frft_dask as fd
from frft_dask.outputs import sample
from frft_dask.results import table_group
from frft_dask.storage.zarr_store import FileStore
from tests.oracles import noise, pulse, rings
from tests.support import cli, in_a_browser, store, workflow

pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")
HOSTILE = ["=1+2", "-2+3", 'é, "quoted"']
MARKUP = "<script>document.title='ran'</script>$\\frac{$"


@pytest.fixture
def result(tmp_path):
    chirps = np.stack([pulse(256, 1e-3, 0.1, 2) + pulse(256, -2e-3, 0.2), np.zeros(256), pulse(256, -1e-3)])
    x = chirps + 0.1 * noise((3, 256))
    days = ("site", np.array(["2024-01-01", "2024-03-01", "2024-03-02"], "M8[ns]"))
    coords = {"site": np.array(HOSTILE, object), "@day": days}
    xr.DataArray(x, coords, ("site", "t"), "iq", {"units": MARKUP, "sample_rate": 1000}).to_zarr(tmp_path / "in.zarr")
    steps = [
        {"sweep": {"orders": {"start": 0, "stop": 2, "count": 21}}},
        {"remove_chirps": {"max_chirps": 3}},
        {"save": "y"},
    ]
    return fd.run(workflow(tmp_path, steps, {"path": tmp_path / "<b>out.zarr"})).output


def test_csv_has_a_row_for_each_chirp_and_text_stays_text(result, tmp_path):
    cli("export", result, tmp_path / "t.csv")
    with open(tmp_path / "t.csv", encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [(row["site_index"], row["site"], row["chirp"]) for row in rows] == [
        ("0", "'=1+2", "0"),
        ("0", "'=1+2", "1"),
        ("2", HOSTILE[2], "0"),
    ]
    stored = zarr.open_array(f"{result}/removed/rate")[:]
    assert [float(row["rate"]) for row in rows] == stored[np.isfinite(stored)].tolist()
    assert (rows[2]["'@day"], rows[2]["rate_unit"]) == ("2024-03-02", "Hz/s")


def test_parquet_keeps_text_as_it_is(result, tmp_path):
    cli("export", result, tmp_path / "t.parquet")
    table = pd.read_parquet(tmp_path / "t.parquet")
    assert list(table.site) == [HOSTILE[0], HOSTILE[0], HOSTILE[2]]
    np.testing.assert_allclose(table.rate, [1000, -2000, -1000], rtol=0.01)


@pytest.mark.parametrize("name", ["t.csv", "t.parquet"])
def test_one_row_for_each_pulse_over_many_boxes(tmp_path, monkeypatch, name):
    starts = range(30_000, 89_000, 1499)
    store(
        tmp_path / "in.zarr",
        0.1 * noise(90_000) + sum(pulse(90_000, 3e-3, start=at, length=200) for at in starts),
        (4000,),
    )
    summary = fd.run(workflow(tmp_path, ["find_chirps"], frames={"length": 512, "hop": 128}))
    assert summary.units_total > 3
    monkeypatch.setattr(table_group, "_BOX_ITEMS", 1)
    assert cli("export", summary.output, tmp_path / name, "--json")["rows"] > 3 * len(starts)
    cli("export", summary.output, tmp_path / name, "--distinct")
    table = getattr(pd, f"read_{name[2:]}")(tmp_path / name)
    np.testing.assert_allclose(table.time, np.add(starts, 99.5), atol=1)


def test_images_and_results_without_chirps(tmp_path):
    store(tmp_path / "in.zarr", rings((40, 50), (0.4, 0.5), (10, 30)))
    output = fd.run(workflow(tmp_path, ["find_chirps"], axes=[0, 1])).output
    cli("export", output, tmp_path / "t.csv")
    np.testing.assert_allclose(pd.read_csv(tmp_path / "t.csv")[["center_y", "center_x"]], [[10, 30]])
    assert ".csv or .parquet" in cli("export", output, tmp_path / "t.xlsx", status=2)
    assert "no frft-dask result" in cli("export", tmp_path / "in.zarr", tmp_path / "t.csv", status=2)
    for steps, given in [
        (["find_chirps"], {"axes": [0, 1]}),
        ([{"find_chirps": {"rates": [5, 6]}}], {}),
        ([{"sweep": {"orders": [[0.1, 0.2], [0.3, 0.2]]}}], {"axes": [0, 1]}),
        (
            [{"filter": {"order": 1, "keep": [0, 2]}}, {"save": "y"}],
            {"frames": {"length": 3, "hop": 1, "window": "hann"}},
        ),
    ]:
        fd.run(workflow(tmp_path, steps, **given), overwrite=True)
        cli("report", output, tmp_path / "r.html")
        assert (tmp_path / "r.html").read_text("utf-8").count("<img") >= 3
    assert "holds no table" in cli("export", output, tmp_path / "t.csv", status=2)


def test_the_page_in_a_browser(result, tmp_path):
    cli("report", result, tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text("utf-8")
    assert not re.search(r'(src|href)="(?!data:)', page)
    seen = in_a_browser(
        tmp_path / "r.html",
        """[[...page.images].map(image => image.alt + ':' + (image.naturalWidth > 500)), page.title,
        page.querySelectorAll('script, b').length + ' injected', page.querySelector('table').textContent]""",
    )
    for title in ("over the archive", "order-position plane", "against order", "after cleaning"):
        assert f"{title}:true" in seen
    assert "&lt;b&gt;out.zarr · frft-dask report,0 injected" in seen
    assert "&lt;script&gt;document.title" in seen


def test_a_report_without_its_input(result, tmp_path):
    shutil.rmtree(tmp_path / "in.zarr")
    cli("report", result, tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text("utf-8")
    assert "cannot be read from here" in page
    assert page.count("<img") == 3


def test_a_report_on_a_huge_result_reads_a_sample(tmp_path, monkeypatch):
    zarr.create_array(tmp_path / "in.zarr", shape=(10**9, 256), chunks=(1024, 256), dtype="c8")[0] = pulse(256, 1e-3)

    def stop(phase, done, total):
        if done:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fd.run(workflow(tmp_path, ["find_chirps"]), scheduler="sync", progress=stop)
    reads, get = [], FileStore.get
    monkeypatch.setattr(FileStore, "get", lambda self, key, *a, **k: reads.append(key) or get(self, key, *a, **k))
    assert "Warning: the job is interrupted" in cli("report", tmp_path / "out.zarr", tmp_path / "r.html")
    assert sample.MAX_BOXES < len(reads) < 3 * sample.MAX_BOXES
    page = (tmp_path / "r.html").read_text("utf-8")
    assert "of the 1,000,000,000 signals" in page
    assert "is incomplete" in page
