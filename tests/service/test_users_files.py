"""Check that no command replaces its input or reads back its output, or replaces a changed file unasked."""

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
    for command, name, folder in (("clean", "a", "out"), ("find", "a", ".")):
        assert "--overwrite" in refused(command, f"{name}.npy", "--out", folder)
    cli("clean", "b.npy", "--out", "out", "--overwrite")
    np.testing.assert_array_equal(np.load("out/cleaned/b.npy"), np.load("b.npy"))


@pytest.mark.parametrize("name", ["chirps.csv", "report.html"])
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


def test_a_cleaned_file_that_was_edited_is_left_as_it_is_until_its_original_changes():
    np.save("a.npy", SIGNAL)
    cli("clean", "a.npy", "--out", "out")
    (path := Path("out/cleaned/a.npy")).write_bytes(b"mine")
    cli("clean", "a.npy", "--out", "out")
    np.save("a.npy", SIGNAL[1:])
    assert "cleaned/a.npy, changed since it was written" in cli("clean", "a.npy", "--out", "out", status=2)
    assert path.read_bytes() == b"mine"


def test_an_input_is_never_replaced():
    np.savetxt("chirps.csv", SIGNAL)
    os.symlink("chirps.csv", "link.csv")
    os.link("chirps.csv", "twin.csv")
    Path("cleaned").mkdir()
    np.save("cleaned/a.npy", SIGNAL)
    store("result.zarr", SIGNAL)
    for name in ("chirps.csv", "link.csv", "twin.csv", "cleaned/a.npy", "cleaned", "result.zarr"):
        assert "would be overwritten" in refused("clean", name, "--out", ".", "--overwrite")


def test_a_command_does_not_read_back_its_own_table():
    for name in ("a.csv", "b.csv"):
        np.savetxt(name, SIGNAL)
    for flags in ([], [], ["--overwrite"]):
        cli("clean", ".", "--out", ".", *flags)
        assert pd.read_csv("chirps.csv").file.tolist() == ["a.csv", "b.csv"]
    assert sorted(os.listdir("cleaned")) == ["a.csv", "b.csv"]


@pytest.mark.parametrize(
    ("name", "target"), [("chirps.csv", None), ("a.npy", "cleaned/a.npy"), ("b.csv", "chirps.csv")]
)
def test_an_input_within_a_folder_or_behind_a_link_is_never_replaced(name, target):
    out, real = ("out", Path("out", target)) if target else ("in", Path("in", name))
    for folder in ("in", real.parent):
        os.makedirs(folder, exist_ok=True)
    (np.save if name.endswith(".npy") else np.savetxt)(real, SIGNAL)
    if target:
        os.symlink(real.resolve(), f"in/{name}")
    assert "would be overwritten" in refused("clean", "in", "--out", out, "--overwrite")


def test_an_input_is_not_replaced_through_a_linked_folder_of_cleaned_files():
    for folder in ("in/night", "out/cleaned"):
        os.makedirs(folder)
    np.save("in/night/a.npy", SIGNAL)
    os.symlink(Path("in/night").resolve(), "out/cleaned/night")
    before = snapshot("in")
    assert "would be overwritten" in cli("clean", "in", "--out", "out", "--overwrite", status=2)
    assert snapshot("in") == before


def test_a_users_folder_named_cleaned_is_an_input_like_any_other():
    os.makedirs("in/cleaned")
    for name in ("a.npy", "cleaned/a.npy"):
        np.save(f"in/{name}", SIGNAL)
    assert "would be overwritten" in refused("clean", "in", "--out", "in", "--overwrite")
    fd.find("in", "out")
    fd.export("out/result.zarr", "in/table.csv")  # The folder now has a journal.
    assert fd.find("in", "out").files_total == 2


def cleaned_contents():
    return set(snapshot("out/cleaned").values())


@pytest.mark.parametrize("then", ["other/b.npy", "other/a.npy", "in/a.npy"])
def test_a_cleaned_file_outlasts_its_original_and_its_result(then):
    for folder in ("in", "other"):
        os.mkdir(folder)
    np.save("in/a.npy", SIGNAL)
    cli("clean", "in", "--out", "out")
    first = cleaned_contents()
    os.remove("in/a.npy")
    np.save(then, -SIGNAL)
    for _ in range(2):  # The second time replaces the new copy, and moves nothing.
        cli("clean", Path(then).parent, "--out", "out", "--overwrite")
        assert first < cleaned_contents() and len(snapshot("out/cleaned")) == 2
    assert np.corrcoef(np.load(f"out/cleaned/{Path(then).name}"), -0.01 * noise(2000).real)[0, 1] > 0.99


def test_a_card_that_is_filled_again_loses_no_days_cleaned_file():
    os.mkdir("card")
    days = []
    for day in range(3):
        np.save("card/0001.npy", SIGNAL + day)
        os.utime("card/0001.npy", (day, day))
        said = cli("clean", "card", "--out", "card/out")
        days.append(Path("card/out/cleaned/0001.npy").read_bytes())
    assert "cleaned/0001.npy to cleaned/earlier-2" in said and "Files: 1 computed, 0 already done" in said
    assert [Path(f"card/out/cleaned/earlier-{day}/0001.npy").read_bytes() for day in (1, 2)] == days[:2]


@pytest.mark.parametrize(("command", "name"), [("export", "t.csv"), ("export", "x.npy"), ("report", "page.html")])
def test_export_and_report_replace_unasked_only_what_is_as_they_wrote_it(command, name):
    np.save("a.npy", SIGNAL)
    cli("clean", "a.npy", "--out", "out")
    Path(name).write_text("mine")
    assert "no record of writing" in refused(command, "out/result.zarr", name)
    for flags in (["--overwrite"], []):
        assert "Replaced" in cli(command, "out/result.zarr", name, *flags)
    Path(name).write_bytes(Path(name).read_bytes() + b"checked")
    assert "changed since" in refused(command, "out/result.zarr", name)


def test_one_edited_table_stops_an_export_of_many_before_it_writes_any():
    os.mkdir("in")
    for name in "ab":
        soundfile.write(f"in/{name}.wav", SIGNAL, 8000)
    fd.find("in", "out")
    fd.export("out/result.zarr", "tables", format="audacity")
    os.remove("tables/a.txt")
    Path("tables/b.txt").write_text("my marks")
    assert "b.txt, changed" in refused("export", "out/result.zarr", "tables", "--format", "audacity")


@pytest.mark.parametrize("count", [1, 101], ids=["listed", "too many to list"])
def test_nothing_is_exported_over_a_recording_that_the_result_came_from(count):
    for folder in ("raw", "sounds"):
        Path("work", folder).mkdir(parents=True)
    for number in range(count):
        soundfile.write(f"work/raw/{number}.wav", SIGNAL[:200], 8000)
        os.symlink(f"../raw/{number}.wav", f"work/sounds/{number}.wav")
    cli("clean", "work/sounds", "--out", "work/out")
    given = {"path": fd.ingest("work/sounds", "work/stack.zarr").store}
    fd.run({"input": given, "steps": [{"save": "same"}], "output": {"path": "work/stack-result.zarr"}})
    for top in ("work", "moved"):
        os.rename("work", top)
        for name in ("sounds", "raw"):
            words = (f"{top}/{name}", "--format", "wav", "--overwrite")
            assert "is an input of" in refused("export", f"{top}/out/result.zarr", *words)
            words = (f"{top}/{name}/0.wav", "--overwrite")
            assert "is an input of" in refused("export", f"{top}/stack-result.zarr", *words)


def test_nothing_is_exported_over_a_file_that_a_step_reads():
    store("in.zarr", SIGNAL)
    np.save("sent.npy", SIGNAL[:100])
    steps = [{"compress": {"replica": "sent.npy"}}, {"save": "echoes"}]
    fd.run(written(Path("w.yaml"), {"input": {"path": "in.zarr"}, "steps": steps, "output": {"path": "out.zarr"}}))
    os.symlink("in.zarr/zarr.json", "page.html")
    for command, name in (("export", "sent.npy"), ("report", "page.html")):
        assert "is an input of" in refused(command, "out.zarr", name, "--overwrite")


def test_the_demo_keeps_an_edited_workflow():
    demo_data.prepare(Path("demo"))
    demo_data.prepare(Path("demo"))
    Path("demo/pings.yaml").write_text("mine")
    assert "pings.yaml, changed" in refused("demo", "demo")
    demo_data.prepare(Path("demo"), overwrite=True)
    assert "steps" in Path("demo/pings.yaml").read_text()
