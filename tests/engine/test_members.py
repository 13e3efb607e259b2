"""Check which files are members, what they are named, and that no file or value is lost in silence."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
import xarray as xr
import zarr

import frft_dask as fd
from tests.oracles import noise
from tests.support import store

pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def put(path, seed=0, length=300):
    """Write a sound file, and return its samples. All such files have the same time of modification."""
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, values := (0.1 * noise(length, seed).real).astype("f4"), 8000, "FLOAT")
    os.utime(path, (1, 1))
    return values


def flow(files, **given):
    return {"input": {"files": files, **given}, "steps": [{"save": "saved"}], "output": {"path": "out.zarr"}}


def states():
    files = fd.open_result("out.zarr").files
    return dict(zip(files.file, files.state, strict=True))


def saved(name):
    return fd.open_result("out.zarr").array("saved", name).values


def test_no_file_is_skipped_for_its_name():
    names = ["checksums", "info", "license", "metadata", "notes", "possums", "readme_1", "settings"]
    for name in names:
        put(f"in/{name}.wav")
    assert fd.run(flow("in")).files_total == fd.ingest("in", "in.zarr").files == len(names)


def test_raw_files_may_be_named_like_chunks():
    os.mkdir("in")
    for name in ("0001", "2.5", "c"):
        noise(64, dtype=np.complex64).tofile(f"in/{name}")
    Path("in/README").write_text("Three captures.\n")
    store("in/pings.zarr", noise((4, 64)), (1, 64))
    summary = fd.run(flow("in", dtype="cf32_le"))
    assert list(states()) == ["0001", "2.5", "c", "pings.zarr"]
    assert "Skipped 1 file of unknown format: README." in summary.notes


def test_all_that_is_skipped_is_named():
    for name in ("a.wav", ".b.wav", ".trash/c.wav"):
        put(f"in/{name}")
    for name in ("about.txt", "d.xyz", "17", ".DS_Store"):
        Path("in", name).write_text("Some words.\n")
    fd.run(flow("in/a.wav") | {"output": {"path": "in/old.zarr"}})
    assert [note for note in fd.run(flow("in")).notes if note.startswith("Skipped")] == [
        "Skipped 1 file of text that does not look like a signal: about.txt.",
        "Skipped 2 files of unknown format: 17, d.xyz.",
        "Skipped 1 file with a hidden name: .b.wav.",
        "Skipped 1 folder that a job of frft-dask has written: old.zarr.",
        "Skipped 1 folder with a hidden name: .trash.",
    ]
    said = str(fd.ingest("in", "in.zarr"))
    assert all(name in said for name in ("about.txt", "d.xyz", "17", ".b.wav", "old.zarr"))


def test_prose_among_tables_is_told_by_its_content():
    os.mkdir("in")
    for name in ("notes.txt", "run.txt"):
        np.savetxt(f"in/{name}", noise(40).real)
    Path("in/zoo.txt").write_text("These were taken at the zoo.\nMind the door.\n")
    assert (fd.run(flow("in")).files_failed, list(states())) == (0, ["notes.txt", "run.txt"])
    assert fd.ingest("in", "in.zarr").files == 2


def test_a_broken_link_and_samples_without_their_metadata_fail_aloud():
    put("in/a.wav")
    os.symlink("nowhere.wav", "in/b.wav")
    Path("in/c.sigmf-data").write_bytes(bytes(64))
    assert list(fd.run(flow("in")).failures) == ["b.wav", "c.sigmf-meta"]


@pytest.mark.parametrize("given", ["in", "in/**/*.wav"])
def test_a_name_does_not_follow_the_other_members(given):
    first = put("in/day1/rec.wav", 1)
    fd.run(flow(given))
    assert states() == {"day1/rec.wav": "done"}
    shutil.rmtree("in/day1")
    put("in/day2/rec.wav", 2)
    fd.run(flow(given))
    assert states() == {"day1/rec.wav": "gone", "day2/rec.wav": "done"}
    np.testing.assert_array_equal(saved("day1/rec.wav"), first)


def test_a_member_that_fails_keeps_its_last_values_until_it_has_new_ones():
    first = put("in/b.wav", 1)
    fd.run(flow("in"))
    put("in/a.wav")
    for size in (10, 0):
        os.truncate("in/b.wav", size)
        fd.run(flow("in"))
        assert states()["b.wav"] == "failed" and fd.verify("out.zarr").sound
        np.testing.assert_array_equal(saved("b.wav"), first)
    second = put("in/b.wav", 2, length=301)
    fd.run(flow("in"))
    np.testing.assert_array_equal(saved("b.wav"), second)


@pytest.mark.parametrize("first_stays", [True, False])
def test_another_folder_with_the_same_names_sizes_and_times_is_computed(first_stays):
    first, second = put("left/rec.wav", 1), put("right/rec.wav", 2)
    mean = {"steps": [{"reduce": {"name": "mean", "along": "file"}}, {"save": "saved"}]}
    fd.run(flow("left") | mean)
    if not first_stays:
        shutil.rmtree("left")
    assert fd.run(flow("right") | mean).files_computed == 1
    np.testing.assert_array_equal(saved("rec.wav"), second)
    np.testing.assert_array_equal(fd.open_result("out.zarr").array("mean"), second)
    np.testing.assert_array_equal(saved(os.path.realpath("left/rec.wav")), first)


def test_a_folder_that_has_moved_to_another_disk_is_not_computed_again():
    put("here/long.wav", length=100_000)
    store("here/pings.zarr", noise((4, 64)), (1, 64))
    fd.run(flow("here"))
    shutil.copytree("here", "there")
    shutil.rmtree("here")
    assert fd.run(flow("there")).files_computed == 0
    assert states() == {"long.wav": "done", "pings.zarr": "done"}


def test_lazy_names_a_file_that_cannot_be_read():
    put("in/a.wav")
    Path("in/b.wav").write_bytes(b"junk" * 50)
    with pytest.raises(fd.InputError, match=r"b\.wav cannot be computed"):
        fd.lazy(flow("in"))


@pytest.mark.parametrize("change", ["numbers", "names", "unit"])
def test_an_arrays_changed_coordinates_are_refused(change):
    def write(sites=(1, 2), names=("a", "b"), unit="m"):
        coords = {"site": ("site", list(sites), {"units": unit}), "name": ("site", np.array(names, object))}
        xr.DataArray(np.ones((2, 16)), coords, ("site", "time"), "v").to_zarr("in.zarr", mode="w")

    write()
    fd.run(given := flow(None, path="in.zarr"))
    write()
    assert fd.run(given).units_computed == 0
    write(**{"numbers": {"sites": (8, 9)}, "names": {"names": ("b", "a")}, "unit": {"unit": "km"}}[change])
    with pytest.raises(fd.InputError, match=r"the input's coordinate '(site|name)' changed"):
        fd.run(given)
    assert list(zarr.open_group("out.zarr", mode="r")["site"][:]) == [1, 2]
