"""Check that all that an earlier release stored still opens. `record.py` made the stores."""

import json
import os
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import soundfile
import tifffile
import xarray as xr
import zarr

import frft_dask as fd
from tests.released.own_step import shifted
from tests.support import arrays_of, cli, paths_matching, snapshot

ARCHIVES = paths_matching(Path(__file__).parent, "*/stores.zip")
FINISHED = ["signals", "frames", "images"]


@pytest.fixture(params=ARCHIVES, ids=lambda path: path.parent.name, autouse=True)
def _unpacked(request, tmp_path, monkeypatch):
    with zipfile.ZipFile(request.param) as archive:
        archive.extractall(tmp_path)
    monkeypatch.chdir(tmp_path)


def only_with(entry):
    if not Path(entry).exists():
        pytest.skip(f"that release could not make {entry}")


def assert_refused_untouched(*arguments):
    before = snapshot(".")
    message = cli(*arguments, status=2)
    assert "cannot add to it" in message and "--overwrite" in message
    assert snapshot(".") == before


@pytest.mark.parametrize(
    ("name", "axes", "sampling"),
    [
        ("pings", [-1], {"sample_rate": 48e3}),
        ("recording", ["time"], {"sample_rate": 8e3}),
        ("stack", ["y", "x"], {"spacing": [0.2, 0.25]}),
    ],
)
def test_an_ingested_store_is_read_completely(name, axes, sampling):
    original = tifffile.imread("stack.tif") if name == "stack" else np.load(f"{name}.npy")
    given = {"path": f"{name}.zarr", "axes": axes}
    fd.run({"input": given, "steps": [{"save": "same"}], "output": {"path": "copy.zarr"}})
    copy = zarr.open_group("copy.zarr", mode="r")
    np.testing.assert_array_equal(copy["same"][...], original)
    for key, value in sampling.items():
        assert copy.attrs["frft_dask"]["workflow"]["input"][key] == pytest.approx(value)


@pytest.mark.parametrize("name", FINISHED)
def test_open_result_gives_every_array_and_the_table(name):
    result, stored = fd.open_result(output := f"{name}-result.zarr"), arrays_of(output)
    assert stored
    for key, values in stored.items():
        np.testing.assert_array_equal(result.array(key), values, key)
    assert len(result.table()) == fd.export(output, "rows.csv").rows > 0


def test_an_ingested_store_is_known_as_ours():
    cli("ingest", "recording.npy", "pings.zarr", status=2)
    cli("ingest", "recording.npy", "pings.zarr", "--overwrite")
    np.testing.assert_array_equal(arrays_of("pings.zarr")["data"], np.load("recording.npy"))


@pytest.mark.parametrize("name", FINISHED)
def test_a_result_opens_and_every_command_takes_it(name):
    result = f"{name}-result.zarr"
    tree = xr.open_datatree(result, engine="zarr").load()
    assert {"sweep", "chirps", "removed", "cleaned"} <= set(tree)
    assert cli("status", result, "--json")["state"] == "done"
    verdict = cli("verify", result, "--json")
    assert (verdict["units_checked"], verdict["faults"]) == (verdict["units_total"], [])
    cli("export", result, "today.csv")
    exported = pd.read_csv(f"{name}.csv")
    assert len(exported) >= 2
    pd.testing.assert_frame_equal(pd.read_csv("today.csv")[exported.columns], exported)
    assert (
        1 <= cli("export", result, "pulses.csv", "--name", "removed", "--distinct", "--json")["rows"] <= len(exported)
    )
    cli("report", result, "page.html")
    assert "data:image/png" in Path("page.html").read_text("utf-8")


@pytest.mark.parametrize("name", FINISHED)
def test_running_a_finished_result_again_touches_nothing(name):
    result = f"{name}-result.zarr"
    before = snapshot(result)
    own = zarr.open_group(result, mode="r").attrs["frft_dask"]["workflow"]
    moved = [f"input.path={Path(own['input']['path']).name}", f"output.path={result}"]
    for summary in (fd.run(f"{name}.yaml"), fd.run(own, overrides=moved)):
        assert (summary.units_computed, summary.units_skipped) == (0, fd.status(result).units_total)
        assert "was finished by frft-dask 0." in str(summary)
    assert snapshot(result) == before


@pytest.mark.parametrize("damaged", ["chirps/rate/zarr.json", "cleaned/c/0/0"])
def test_damage_is_found_and_not_repaired_with_other_values(damaged):
    Path("signals-result.zarr", damaged).write_bytes(b"torn")
    cli("verify", "signals-result.zarr", status=1)
    assert_refused_untouched("run", "signals.yaml")


@pytest.mark.usefixtures("undrawn")
def test_a_result_that_was_killed_halfway_opens():
    status = cli("status", "halfway-result.zarr", "--json")
    assert status["state"] == "interrupted"
    assert 0 < status["units_done"] < status["units_total"]
    assert cli("verify", "halfway-result.zarr", "--json", status=1)["faults"] == []
    assert "Warning" in cli("export", "halfway-result.zarr", "part.csv")
    assert "Warning" in cli("report", "halfway-result.zarr", "part.html")


@pytest.mark.usefixtures("own_steps")
@pytest.mark.parametrize("name", ["halfway", "staging", "own"])
def test_an_unfinished_result_is_not_added_to(name):
    only_with(f"{name}.yaml")
    fd.step(shifted)
    for command in ("plan", "run"):
        assert_refused_untouched(command, f"{name}.yaml")


def test_an_unfinished_result_can_be_replaced():
    fd.run("staging.yaml", overwrite=True)
    expected = fd.frft(zarr.open_array("series.zarr", mode="r")[...], 0.3, axis=0)
    np.testing.assert_allclose(arrays_of("staging-result.zarr")["y"], expected, atol=1e-4)


@pytest.mark.usefixtures("undrawn")
@pytest.mark.parametrize("name", ["passes", "collection", "across"])
def test_collections_and_jobs_of_several_passes_open_completely(name):
    only_with(output := f"{name}-result.zarr")
    result = fd.open_result(output)
    with np.load(f"{name}-arrays.npz") as expected:
        for array, values in expected.items():
            np.testing.assert_array_equal(result.array(array), values, array)
    assert fd.verify(output).sound and fd.status(output).state == "done"
    cli("report", output, "page.html")
    if name != "across":
        cli("export", output, "today.csv")
        exported = pd.read_csv(f"{name}.csv")
        assert len(exported) >= 2
        pd.testing.assert_frame_equal(pd.read_csv("today.csv")[exported.columns], exported)


def test_a_collection_keeps_its_members_and_is_not_added_to():
    only_with("collection.yaml")
    result = fd.open_result("collection-result.zarr")
    states = {"a.wav": "done", "damaged.wav": "failed", "gone.wav": "gone", "night/b.wav": "done"}
    assert dict(zip(result.files.file, result.files.state, strict=True)) == states
    assert result.array("merged", "gone.wav").shape == (300,)
    np.testing.assert_allclose(
        result.array("merged", "night/b.wav").T, soundfile.read("archive/night/b.wav")[0], atol=1e-6
    )
    fd.export("collection-result.zarr", "tables", format="raven")
    assert Path("tables/night/b.Table.1.selections.txt").exists()
    assert_refused_untouched("run", "collection.yaml")


@pytest.mark.parametrize(
    ("key", "other"),
    [
        ("steps.1.find_chirps.search", "exhaustive"),
        ("steps.2.remove_chirps.false_alarm", 0.01),
        ("steps.3.save.merge_frames", True),
        ("steps.3.save.as", "real"),
        ("steps.5.transform.kind", "sine"),
    ],
)
def test_an_option_that_the_release_lacked_is_a_change_only_once_it_is_set(key, other):
    """The option is struck from the manifest, as if it had been added since."""
    path = Path("frames-result.zarr/_frft_dask/manifest.json")
    manifest, (_, index, kind, option) = json.loads(path.read_text()), key.split(".")
    del manifest["workflow"]["steps"][int(index)][kind][option]
    manifest.pop("xxh3", None)  # The digest of itself.
    path.write_text(json.dumps(manifest))
    assert fd.run("frames.yaml").units_computed == 0
    with pytest.raises(fd.InputError, match=rf"{kind}\.{option} was .* and is now"):
        fd.run("frames.yaml", overrides=[f"{key}={other}"])


def test_nothing_is_exported_unasked_over_the_file_of_an_older_store():
    before = snapshot(".")
    cli("export", "signals-result.zarr", "pings.npy", "--name", "cleaned", status=2)
    assert snapshot(".") == before


@pytest.mark.usefixtures("undrawn")
def test_a_folder_that_clean_left_loses_no_cleaned_file():
    only_with("calls-clean")
    before = snapshot("calls-clean")
    assert "--overwrite" in cli("clean", "calls", "--out", "calls-clean", status=2)  # The files look changed.
    assert fd.run("calls-clean/workflow.yaml").units_computed == 0
    assert snapshot("calls-clean") == before
    cleaned = set(snapshot("calls-clean/cleaned").values())
    assert cleaned
    os.remove("calls/call.wav")
    cli("clean", "calls", "--out", "calls-clean", "--overwrite")
    assert cleaned <= set(snapshot("calls-clean/cleaned").values())
