"""What a release stored opens, whole, in every later one. `record.py` made the stores."""

import json
import os
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile
import xarray as xr
import zarr

import frft_dask as fd
from tests.released.own_step import shifted
from tests.support import arrays_of, cli, snapshot

ARCHIVES = sorted(Path(__file__).parent.glob("*/stores.zip"))
BOX = ["start_time", "end_time", "low_frequency", "high_frequency"]
FINISHED = ["signals", "frames", "images"]


@pytest.fixture(params=ARCHIVES, ids=lambda path: path.parent.name, autouse=True)
def _unpacked(request, tmp_path, monkeypatch):
    with zipfile.ZipFile(request.param) as archive:
        archive.extractall(tmp_path)
    monkeypatch.chdir(tmp_path)


def data_files(result):
    return {path: content for path, content in snapshot(result).items() if "_frft_dask" not in path}


def assert_like_a_new_run(name):
    """The searches may improve from release to release, so these scenes are plain and the tolerance is wide."""
    fd.run(f"{name}.yaml", overrides=["output.path=new.zarr"])
    got, expected = arrays_of(f"{name}-result.zarr"), arrays_of("new.zarr")
    # Each chirp's box has been added since.
    assert {key.rpartition("/")[2] for key in got.keys() ^ expected.keys()} <= {*BOX, "removed"}
    for key in got:
        values = expected[key]
        if values.dtype.kind in "fc":
            scale = 1 if key.endswith("/phase") else np.nanmax(np.abs(values))  # A phase may lie at 0.
            np.testing.assert_allclose(got[key], values, atol=0.02 * scale, err_msg=key)
        else:
            assert np.mean(got[key] == values) > 0.9, key


@pytest.mark.parametrize(
    ("name", "axes", "sampling"),
    [
        ("pings", [-1], {"sample_rate": 48e3}),
        ("recording", ["time"], {"sample_rate": 8e3}),
        ("stack", ["y", "x"], {"spacing": [0.2, 0.25]}),
    ],
)
def test_an_ingested_store_is_read_whole(name, axes, sampling):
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
def test_running_a_finished_result_again_computes_nothing(name):
    result = f"{name}-result.zarr"
    before = data_files(result)
    own = zarr.open_group(result, mode="r").attrs["frft_dask"]["workflow"]
    moved = [f"input.path={Path(own['input']['path']).name}", f"output.path={result}"]
    for summary in (fd.run(f"{name}.yaml"), fd.run(own, overrides=moved)):
        assert (summary.units_computed, summary.units_skipped) == (0, summary.units_total)
    assert data_files(result) == before


@pytest.mark.parametrize("name", FINISHED)
def test_a_damaged_result_is_mended(name):
    result = Path(f"{name}-result.zarr")
    (result / "chirps/rate/zarr.json").unlink()
    next(path for path in (result / "cleaned/c").rglob("*") if path.is_file()).write_bytes(b"torn")
    cli("verify", result, status=1)
    assert fd.run(f"{name}.yaml").units_computed == 1
    cli("verify", result)
    assert_like_a_new_run(name)


@pytest.mark.usefixtures("undrawn")
@pytest.mark.parametrize("scheduler", ["threads", "local"])
def test_a_run_that_was_killed_halfway_resumes(scheduler):
    found = cli("status", "halfway-result.zarr", "--json")
    assert found["state"] == "interrupted"
    assert 0 < found["units_done"] < found["units_total"]
    assert cli("verify", "halfway-result.zarr", "--json", status=1)["faults"] == []
    assert "Warning" in cli("export", "halfway-result.zarr", "part.csv")
    assert "Warning" in cli("report", "halfway-result.zarr", "part.html")
    before = data_files("halfway-result.zarr")
    del before["halfway-result.zarr/zarr.json"]  # It names the FFTs that ran.
    assert fd.run("halfway.yaml", scheduler=scheduler, workers=1).units_skipped == found["units_done"]
    assert before.items() <= data_files("halfway-result.zarr").items()
    cli("verify", "halfway-result.zarr")
    assert_like_a_new_run("halfway")


def versions_of(result):
    mark = zarr.open_group(result, mode="r").attrs["frft_dask"]
    return [each["frft_dask"] for each in (*mark.get("earlier_versions", ()), mark["versions"])]


@pytest.mark.usefixtures("undrawn")
def test_a_result_of_two_releases_says_so_until_the_older_units_are_redone():
    (release,), older = versions_of("halfway-result.zarr"), fd.status("halfway-result.zarr").units_done
    for command in ("plan", "run", "run"):
        assert f"units of frft-dask {release} and {fd.__version__}" in cli(command, "halfway.yaml")
    assert versions_of("halfway-result.zarr") == [release, fd.__version__]
    cli("report", "halfway-result.zarr", "page.html")
    assert f"some units by frft_dask {release}" in Path("page.html").read_text("utf-8")
    assert cli("run", "halfway.yaml", "--redo-older", "--json")["units_computed"] == older
    assert versions_of("halfway-result.zarr") == [fd.__version__]
    assert "redo-older" not in cli("run", "halfway.yaml")
    assert fd.run("halfway.yaml", redo_older=True).units_computed == 0
    cli("verify", "halfway-result.zarr")
    assert_like_a_new_run("halfway")


def test_a_result_of_one_older_release_stays_its_own():
    release = versions_of("signals-result.zarr")
    assert "redo-older" not in cli("run", "signals.yaml")
    assert versions_of("signals-result.zarr") == release


@pytest.mark.usefixtures("own_steps")
def test_a_run_of_a_users_step_resumes():
    if not Path("own.yaml").exists() or sys.version_info[:2] != (3, 11):
        pytest.skip("that release had no such steps, or this Python compiles them to other code")
    fd.step(shifted)
    assert fd.run("own.yaml").units_skipped
    np.testing.assert_allclose(arrays_of("own-result.zarr")["y"], 3 * np.load("pings.npy") + 0.5, rtol=1e-6)


def test_a_run_that_was_killed_while_staging_resumes():
    assert any(Path("staging-result.zarr/_frft_dask/stage").glob("**/data/c/*"))
    fd.run("staging.yaml")
    expected = fd.frft(zarr.open_array("series.zarr", mode="r")[...], 0.3, axis=0)
    np.testing.assert_allclose(arrays_of("staging-result.zarr")["y"], expected, atol=1e-4)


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


def test_nothing_is_exported_over_the_file_of_an_older_store():
    os.utime("pings.npy", (0, 0))  # It was there before its store, which the archive does not record.
    before = snapshot(".")
    assert "is an input of" in cli("export", "signals-result.zarr", "pings.npy", "--name", "cleaned", status=2)
    assert snapshot(".") == before


@pytest.mark.usefixtures("undrawn")
def test_a_folder_that_clean_left_is_taken_up_again():
    if not Path("calls-clean").exists():
        pytest.skip("that release had no such command")
    Path("calls-clean/chirps.csv").write_text("edited")
    for number, name in enumerate(sorted(os.listdir("calls"))):
        os.utime(Path("calls", name), ns=(number, number))
    before = snapshot("calls-clean")
    assert "--overwrite" in cli("clean", "calls", "--out", "calls-clean", status=2)  # The files look changed.
    assert fd.run("calls-clean/workflow.yaml").units_computed == 0
    assert {
        path: snapshot("calls-clean")[path] for path in before if "_frft_dask" not in path
    }.items() <= before.items()
    cli("clean", "calls", "--out", "calls-clean", "--overwrite")
    assert pd.read_csv("calls-clean/chirps.csv").file.tolist() == ["call.wav"]
    assert Path("calls-clean/cleaned/quiet.wav").read_bytes() == Path("calls/quiet.wav").read_bytes()
