"""A command never replaces or reads back its own input, and replaces unasked only what is still as it wrote it."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import soundfile

import frft_dask as fd
from frft_dask.cli import demo_data
from tests.oracles import noise, pulse
from tests.support import cli, snapshot, store, written

pytestmark = pytest.mark.usefixtures("undrawn")

SIGNAL = (0.01 * noise(2000) + 0.5 * pulse(2000, 1e-4, 0.2)).real


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def refused(*arguments):
    before = snapshot(".")
    message = cli(*arguments, status=2)
    assert snapshot(".") == before
    return message


def test_other_work_is_not_replaced_unasked():
    for name in "ab":
        np.save(f"{name}.npy", noise(500))
    assert "0 chirps" in cli("find", "a.npy", "--out", "out")
    cli("find", "a.npy", "--out", "out")
    Path("chirps.csv").write_text("mine")
    for command, name, folder in (("find", "b", "out"), ("clean", "a", "out"), ("find", "a", ".")):
        assert "--overwrite" in refused(command, f"{name}.npy", "--out", folder)
    cli("clean", "b.npy", "--out", "out", "--overwrite")
    np.testing.assert_array_equal(np.load("out/cleaned/b.npy"), np.load("b.npy"))


@pytest.mark.parametrize("name", ["chirps.csv", "report.html", "workflow.yaml", "cleaned/a.npy"])
def test_what_was_edited_needs_overwrite(name):
    np.save("a.npy", SIGNAL)
    cli("clean", "a.npy", "--out", "out")
    as_written = (path := Path("out", name)).read_bytes()
    path.write_bytes(as_written + b"# my remark\n")
    assert f"{name}, changed since it was written" in refused("clean", "a.npy", "--out", "out")
    cli("clean", "a.npy", "--out", "out", "--overwrite")
    assert b"my remark" not in path.read_bytes()
    path.unlink()
    cli("clean", "a.npy", "--out", "out")
    assert path.exists()


def test_an_input_is_never_replaced():
    np.savetxt("chirps.csv", SIGNAL)
    os.symlink("chirps.csv", "link.csv")
    os.link("chirps.csv", "twin.csv")
    Path("cleaned").mkdir()
    np.save("cleaned/a.npy", SIGNAL)
    store("result.zarr", SIGNAL)
    for name in ("chirps.csv", "link.csv", "twin.csv", "cleaned/a.npy", "cleaned", "result.zarr"):
        assert "lies where this command writes" in refused("clean", name, "--out", ".", "--overwrite")


def test_a_command_does_not_read_back_its_own_table():
    for name in ("a.csv", "b.csv"):
        np.savetxt(name, SIGNAL)
    for flags in ([], [], ["--overwrite"]):
        cli("clean", ".", "--out", ".", *flags)
        assert pd.read_csv("chirps.csv").file.tolist() == ["a.csv", "b.csv"]
    assert sorted(os.listdir("cleaned")) == ["a.csv", "b.csv"]


def test_cleaned_files_of_earlier_inputs_go_unless_they_are_a_users():
    for name in "abc":
        np.save(f"{name}.npy", SIGNAL)
    cli("clean", "a.npy", "b.npy", "--out", "out")
    np.save("out/cleaned/b.npy", [1, 2])
    Path("out/cleaned/notes.txt").write_text("mine")
    assert "cleaned/b.npy, cleaned/notes.txt" in cli("clean", "c.npy", "--out", "out", "--overwrite")
    assert sorted(os.listdir("out/cleaned")) == ["b.npy", "c.npy", "notes.txt"]


def test_export_and_report_say_what_they_replace():
    np.save("a.npy", SIGNAL)
    cli("clean", "a.npy", "--out", "out")
    for command, name in (("export", "t.csv"), ("export", "x.npy"), ("report", "page.html")):
        assert "Replaced" not in cli(command, "out/result.zarr", name)
        Path(name).write_text("old")
        assert "Replaced" in cli(command, "out/result.zarr", name)
        assert Path(name).stat().st_size > 100


@pytest.mark.parametrize("count", [1, 101], ids=["listed", "too many to list"])
def test_nothing_is_exported_over_a_recording_that_the_result_came_from(count):
    Path("work/sounds").mkdir(parents=True)
    for number in range(count):
        soundfile.write(f"work/sounds/{number}.wav", SIGNAL[:200], 8000)
    cli("clean", "work/sounds", "--out", "work/out")
    for top in ("work", "moved"):
        os.rename("work", top)
        assert "is an input of" in refused("export", f"{top}/out/result.zarr", f"{top}/sounds/0.wav")


def test_nothing_is_exported_over_a_file_that_a_step_reads():
    store("in.zarr", SIGNAL)
    np.save("sent.npy", SIGNAL[:100])
    steps = [{"compress": {"replica": "sent.npy"}}, {"save": "echoes"}]
    fd.run(written(Path("w.yaml"), {"input": {"path": "in.zarr"}, "steps": steps, "output": {"path": "out.zarr"}}))
    os.symlink("in.zarr/zarr.json", "page.html")
    for command, name in (("export", "sent.npy"), ("report", "page.html")):
        assert "is an input of" in refused(command, "out.zarr", name)


def test_the_demo_keeps_an_edited_workflow():
    demo_data.prepare(Path("demo"))
    demo_data.prepare(Path("demo"))
    Path("demo/pings.yaml").write_text("mine")
    assert "pings.yaml, changed" in refused("demo", "demo")
    demo_data.prepare(Path("demo"), overwrite=True)
    assert "steps" in Path("demo/pings.yaml").read_text()
