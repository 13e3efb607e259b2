"""Test `find` and `clean` from a user's files to the table and the cleaned files."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.io
import sigmf
import soundfile
import tifffile
import xarray as xr
from PIL import Image

import frft_dask as fd
from frft_dask.cli import demo_data
from tests.oracles import noise, pulse, rings
from tests.support import cli, store

pytestmark = [pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning"), pytest.mark.usefixtures("undrawn")]


@pytest.fixture
def table(tmp_path):
    def make(command, *arguments):
        make.said = cli(command, *arguments, "--out", tmp_path / "out")
        return pd.read_csv(tmp_path / "out/chirps.csv")

    return make


def test_a_bat(data, table):
    rows, calls = table("find", data / "signals/myotis.wav"), pd.read_csv(data / "signals/myotis_calls.csv")
    within = [rows[rows.time.between(call.start_s, call.end_s)] for call in calls.itertuples()]
    assert all(1 <= len(each) <= 2 for each in within)
    assert len(rows) <= 1.6 * len(calls)
    for call, each in zip(calls.itertuples(), within, strict=True):
        assert call.low_hz < each.frequency[each.snr_db.idxmax()] < call.high_hz


def test_an_exponential_sweep(data, table):
    (row,) = table("find", data / "signals/sweep_played.wav").to_dict("records")
    times = row["time"] + row["duration"] * np.linspace(-0.5, 0.5, 17)
    np.testing.assert_allclose([row[f"track_{j}"] for j in range(8, 17)], 2.93 * np.exp(times[8:] / 0.6827), rtol=0.01)


def test_two_particles(data, table):
    """The particles come first, and then the camera's faint fringes."""
    rows = table("find", data / "images/two_particles.png")
    centres = rows[:2].sort_values("center_x")[["center_y", "center_x"]]
    np.testing.assert_allclose(centres, [(482, 376.2), (485, 908)], atol=2)
    assert rows.amplitude[2:].max() < rows.amplitude[:2].min() / 4


def test_a_folder_of_images_is_cleaned_and_the_workflow_repeats_the_run(tmp_path, table):
    demo_data.prepare(tmp_path / "demo")
    rows = table("clean", tmp_path / "demo/frames")
    assert list(rows.file) == [f"frame{j}.png" for j in range(1, 7)]
    np.testing.assert_allclose(rows[["rate_y", "rate_x"]], [[1.6e-3, 2.1e-3]] * 6, rtol=1e-3)
    cleaned = np.array([Image.open(tmp_path / "out/cleaned" / name) for name in rows.file])
    assert cleaned.dtype == np.uint8 and np.std(cleaned - demo_data._images()[1]) < 0.5
    assert fd.run(tmp_path / "out/workflow.yaml").units_computed == 0
    (tmp_path / "out").rename(tmp_path / "moved")
    cli("export", fd.run(tmp_path / "moved/workflow.yaml", overwrite=True).output, tmp_path / "t.csv", "--distinct")
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "t.csv"), rows.drop(columns="file_change"))


def test_colours_share_their_rings_and_files_keep_their_sizes(tmp_path, table):
    for name, shape in {"a.tif": (96, 128), "b.bmp": (90, 120)}.items():
        image = 120 + rings(shape, (0.4, 0.5), (40, 60)).real[..., None] * [30, 20, 10] + noise((*shape, 3)).real
        Image.fromarray(np.rint(image).astype("u1")).save(tmp_path / name)
    rows = table("clean", tmp_path / "a.tif", tmp_path / "b.bmp")
    assert rows.groupby("file").center_x.nunique().tolist() == [1, 1]
    assert tifffile.imread(tmp_path / "out/cleaned/a.tif").std() < 1.5
    assert (cleaned := np.asarray(Image.open(tmp_path / "out/cleaned/b.bmp"))).shape == (90, 120, 3)
    assert cleaned.std() < 3


def test_sound_files_of_different_lengths_keep_their_tone_and_their_format(tmp_path, table):
    (folder := tmp_path / "calls").mkdir()
    rest = 0.01 * noise(90_000).real + 0.1 * np.sin(0.3 * np.arange(90_000))
    starts = [5000, 31_000, 70_000]
    sound = rest + 0.4 * sum(pulse(90_000, 2e-4, 0.25, start=at, length=900) for at in starts).real
    soundfile.write(folder / "a.wav", sound, 48_000, "PCM_16")
    soundfile.write(folder / "b.flac", sound[:50_000], 48_000, "PCM_24")
    rows = table("clean", folder)
    np.testing.assert_allclose(rows.time * 48_000, np.add(starts + starts[:2], 449.5), atol=3)
    assert "frames of 4,096" in table.said
    for name, length, subtype in (("a.wav", 90_000, "PCM_16"), ("b.flac", 50_000, "PCM_24")):
        path = tmp_path / "out/cleaned" / name
        assert soundfile.info(path).subtype == subtype
        assert np.std(soundfile.read(path)[0] - rest[:length]) < 0.002


def _write_sigmf(path, x):
    np.rint(x.view(float) * 32768).astype("<i2").tofile(path.with_suffix(".sigmf-data"))
    fields = {"core:datatype": "ci16_le", "core:version": "1.2.0", "core:sample_rate": 100, "core:author": "tests"}
    path.write_text(json.dumps({"global": fields, "captures": [{"core:sample_start": 0}], "annotations": []}))


def _write_table(path, x):
    pd.DataFrame({"t": np.arange(len(x)) / 100, "I": x.real, "Q": x.imag}).to_csv(path, index=False)


@pytest.mark.parametrize(
    ("name", "write", "flags", "made", "read"),
    [
        ("a.sigmf-meta", _write_sigmf, [], "a.sigmf-meta", lambda path: sigmf.fromfile(path).read_samples()),
        ("a.cfile", lambda path, x: x.astype("c8").tofile(path), [], "a.cfile", lambda path: np.fromfile(path, "c8")),
        ("a.csv", _write_table, [], "a.csv", lambda path: pd.read_csv(path)[["I", "Q"]].values @ [1, 1j]),
        ("a.npy", lambda path, x: np.save(path, np.c_[x, x]), ["--axes", 0], "a.npy", lambda path: np.load(path)[:, 1]),
        ("a.mat", lambda path, x: scipy.io.savemat(path, {"x": x}), [], "a.mat.npy", np.load),
        (
            "a.wav",
            lambda path, x: soundfile.write(path, np.c_[x.real, x.imag], 100),
            ["--iq"],
            "a.wav",
            lambda path: soundfile.read(path)[0] @ [1, 1j],
        ),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_each_kind_of_signal_comes_back_clean(tmp_path, table, name, write, flags, made, read):
    write(tmp_path / name, (rest := 0.01 * noise(2000)) + 0.5 * pulse(2000, 2e-4, 0.1))
    table("clean", tmp_path / name, *flags)
    assert np.std(read(tmp_path / "out/cleaned" / made) - rest) < 0.002


def test_arrays_and_stores_are_told_apart_by_their_values_and_names(tmp_path):
    np.save(
        tmp_path / "image.npy", image := rings((96, 128), (0.2, 0.25), (40, 60)).real + 0.05 * noise((96, 128)).real
    )
    np.save(tmp_path / "pings.npy", pulse(128, 1e-3).real + 0.05 * noise((96, 128)).real)
    store(tmp_path / "bare.zarr", image)
    xr.DataArray(image.T[..., None], dims=("x", "y", "run"), name="v").to_zarr(tmp_path / "named.zarr")
    for name, rows in {"image.npy": 1, "pings.npy": 96, "bare.zarr": 1, "named.zarr": 1}.items():
        found = cli("find", tmp_path / name, "--out", tmp_path / f"of {name}", "--json")
        assert (found["rows"], "image" in found["notes"][0]) == (rows, rows == 1)
