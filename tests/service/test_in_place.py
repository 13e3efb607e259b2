"""Test `find`, `clean`, `export` and the report on collections, whose files are read where they lie."""

import shutil

import crowsetta
import numpy as np
import pandas as pd
import pytest
import soundfile
import tifffile
from PIL import Image

import frft_dask as fd
from frft_dask.outputs import plots
from tests.oracles import noise, pulse, rings
from tests.support import cli, free_port, in_a_browser, store


def calls(path, count, rate, channels=1, length=6000):
    """Write `count` calls into a sound file's last channel. Each sweeps from 0.1 to 0.3 of the rate in 400 samples."""
    samples = 0.01 * noise((length, channels), count).real
    for number in range(count):
        samples[:, -1] += 0.3 * pulse(length, 5e-4, 0.2, start=500 + 1500 * number, length=400).real
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, samples, rate)


@pytest.fixture
def night(tmp_path):
    for name, *facts in (
        ("a.wav", 1, 8000),
        ("b.wav", 3, 16000, 2),
        ("site 2/a.flac", 2, 8000),
        ("quiet.wav", 0, 8000),
    ):
        calls(tmp_path / "night" / name, *facts)
    return tmp_path / "night"


def test_the_bats_with_their_different_rates(data, tmp_path, undrawn):
    for name in (names := ("XC823144.flac", "XC826196.flac", "XC820302.flac")):
        shutil.copy(data / "bats" / name, tmp_path)
    found = fd.find(tmp_path, tmp_path / "out", band=(15e3, None))
    assert found.files_computed == 3 and not (tmp_path / "out/input.zarr").exists()
    rows, marked = pd.read_csv(tmp_path / "out/chirps.csv"), pd.read_csv(data / "bat_calls.csv")
    for name in names:
        times, own = rows.time[rows.file == name].to_numpy()[:, None], marked[marked.file == name]
        assert ((times > own.start_time.values - 2e-3) & (times < own.end_time.values + 2e-3)).any(axis=0).mean() > 0.75


def test_clean_mirrors_the_folders_and_then_does_only_what_is_new(night, undrawn):
    (night / "<b>junk.wav").write_text("no sound")
    said = cli("clean", night, "--out", out := night / "out", status=3)
    assert "<b>junk.wav: It cannot be read" in said and "4 files in" in said
    cleaned = {path.relative_to(out / "cleaned").as_posix(): path for path in (out / "cleaned").rglob("*.*")}
    assert sorted(cleaned) == ["a.wav", "b.wav", "quiet.wav", "site 2/a.flac"]
    for name, path in cleaned.items():
        (samples, rate), before = soundfile.read(path), soundfile.info(night / name)
        assert (len(samples), rate) == (before.frames, before.samplerate) and samples.std() < 0.008
    assert cleaned["quiet.wav"].read_bytes() == (night / "quiet.wav").read_bytes()
    stamps = {path: path.stat().st_mtime_ns for path in cleaned.values()}
    (night / "<b>junk.wav").unlink()
    (night / "a.wav").unlink()
    calls(night / "site 2/new.wav", 2, 44100)
    assert cli("clean", night, "--out", out, "--json")["files_computed"] == 1
    assert {path: path.stat().st_mtime_ns for path in stamps} == stamps and (out / "cleaned/site 2/new.wav").exists()
    rows = pd.read_csv(out / "chirps.csv")
    assert rows.file.value_counts().to_dict() == {"b.wav": 3, "site 2/a.flac": 2, "site 2/new.wav": 2}
    stored = fd.open_result(out / "result.zarr").table(distinct=True)
    pd.testing.assert_frame_equal(stored, rows.drop(columns="file_change"), check_dtype=False)
    changes = pd.read_csv(out / "cleaned.csv").set_index("file").file_change
    assert list(changes.index) == ["b.wav", "quiet.wav", "site 2/a.flac", "site 2/new.wav"]
    for name, change in changes.items():
        before, after = (soundfile.read(folder / name)[0] for folder in (night, out / "cleaned"))
        assert change == pytest.approx(np.sqrt(np.mean((after - before) ** 2)) / before.std(), rel=0.01)
    assert list(rows.file_change) == list(changes[rows.file])


def test_files_that_agree_are_read_where_they_lie_too(tmp_path, undrawn):
    for name, count, length in (("one.wav", 1, 3000), ("two.wav", 2, 4000)):
        calls(tmp_path / "in" / name, count, 8000, length=length)
    for names in (["one.wav"], ["one.wav", "two.wav"]):  # As a shell's pattern would grow.
        found = fd.clean([tmp_path / "in" / name for name in names], out := tmp_path / "out")
        assert (found.files_total, found.files_computed) == (len(names), 1)
        if len(names) == 1:  # Its array and its boxes need no folder.
            fd.export(out / "result.zarr", tmp_path / "cleaned.wav")
            assert soundfile.info(tmp_path / "cleaned.wav").frames == 3000
            assert fd.export(out / "result.zarr", tmp_path / "boxes.txt", format="audacity").rows == 1
            assert (tmp_path / "boxes.txt").is_file()
    assert not (out / "input.zarr").exists()
    assert fd.open_result(out / "result.zarr").files.values.tolist() == [
        ["one.wav", "done", ""],
        ["two.wav", "done", ""],
    ]
    assert fd.export(out / "result.zarr", tmp_path / "tables", format="audacity").rows == 3
    assert sorted(path.name for path in (tmp_path / "tables").glob("[!.]*")) == ["one.txt", "two.txt"]


def test_pictures_arrays_and_stores_are_cleaned_together(tmp_path):
    scene = 128 + noise((96, 110)).real
    image = scene + rings(scene.shape, (0.4, 0.5), amplitude=40).real
    (tmp_path / "in/deep").mkdir(parents=True)
    Image.fromarray(image.round().astype("u1")).save(tmp_path / "in/grey.png")
    Image.fromarray(np.dstack([image[:80]] * 3).round().astype("u1")).save(tmp_path / "in/colour.png")
    np.save(tmp_path / "in/deep/stack.npy", np.array([image] * 2))
    store(tmp_path / "in/deep/slide.zarr", image)
    assert fd.clean(tmp_path / "in", tmp_path / "out").cleaned_files == 4
    cleaned = tmp_path / "out/cleaned"
    colour = np.moveaxis(np.array(Image.open(cleaned / "colour.png")), -1, 0)
    others = np.load(cleaned / "deep/stack.npy"), tifffile.imread(cleaned / "deep/slide.zarr.tif")
    for values in (np.array(Image.open(cleaned / "grey.png")), colour, *others):
        assert (values - scene[: values.shape[-2]]).std() < 0.6


@pytest.mark.filterwarnings("ignore:The inplace keyword in DataFrame.rename::crowsetta")
def test_selection_tables_and_the_page(night, tmp_path, monkeypatch):
    histograms, spread = [], plots.plot_histograms
    monkeypatch.setattr(plots, "plot_histograms", lambda *given: histograms.append(given[1]) or spread(*given))
    (night / "<b>junk.wav").write_text("no sound")
    fd.find(night, out := tmp_path / "out")
    rows = pd.read_csv(out / "chirps.csv")
    np.testing.assert_allclose(histograms, [rows.snr_db])

    for kind in ("raven", "audacity"):
        assert "Wrote 6 chirps" in cli("export", out / "result.zarr", tmp_path / kind, "--format", kind, "--distinct")
    raven = crowsetta.formats.bbox.Raven.from_file(tmp_path / "raven/b.Table.1.selections.txt")
    audacity = crowsetta.formats.bbox.AudBBox.from_file(tmp_path / "audacity/b.txt")
    true = [((500 + 1500 * j) / 16000, (900 + 1500 * j) / 16000, 1600, 4800) for j in range(3)]
    for table in (raven, audacity):
        boxes = [(box.onset, box.offset, box.low_freq, box.high_freq) for box in table.to_bbox()]
        np.testing.assert_allclose(boxes, true, rtol=0.02)
    assert list(raven.df["Channel"]) == [2] * 3 and list(raven.df["Selection"]) == [1, 2, 3]
    assert (tmp_path / "raven/site 2/a.Table.1.selections.txt").exists()
    assert (tmp_path / "audacity/quiet.txt").read_text() == ""

    seen = in_a_browser(
        out / "report.html",
        """[page.title, page.querySelectorAll('b').length, page.querySelector('h2').textContent,
        [...page.images].filter(image => image.naturalWidth > 500).length, ...[2, 2, 0].map(column => (
        page.querySelectorAll('#files button')[column].click(),
        [...page.querySelectorAll('#files tbody tr')].map(row => row.cells[0].textContent.at(-5)).join('')))]""",
    )
    assert "night · frft-dask report,0,b.wav · 3 chirps,4,b.atk,kta.b,kabt." in seen


def test_clean_reads_an_object_store_by_its_settings(night, tmp_path, s3, monkeypatch, short_waits, undrawn):
    s3.fs.put(str(night), f"{s3.bucket}/night", recursive=True)
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{free_port()}")  # Nothing listens there.
    config = {"storage": {f"s3://{s3.bucket}": {"endpoint": s3.url}}}
    assert fd.clean(f"s3://{s3.bucket}/night", tmp_path / "out", config=config).rows == 6
    assert soundfile.read(tmp_path / "out/cleaned/site 2/a.flac")[0].std() < 0.008
    assert "cannot be read from here" not in (tmp_path / "out/report.html").read_text("utf-8")
