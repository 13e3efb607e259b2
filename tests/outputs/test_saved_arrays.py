"""Check that `export` writes saved arrays as sound, SigMF, pictures and .npy files that other libraries read."""

import numpy as np
import psutil
import pytest
import sigmf
import soundfile
import tifffile
import xarray as xr
from PIL import Image

import frft_dask as fd
from frft_dask.formats import audio, writing
from frft_dask.formats.recording import Recording
from tests.oracles import noise
from tests.scenes import in_line_hologram
from tests.support import cli, store, workflow

pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")


@pytest.fixture
def exported(tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "_BLOCK_SAMPLES", 700)
    return lambda name, *flags, **options: cli("export", tmp_path / "out.zarr", tmp_path / name, *flags, **options)


@pytest.mark.parametrize(("channels", "subtype"), [(12, "PCM_16"), (2, "FLOAT")], ids=["libsndfile", "soundfile"])
def test_a_sound_that_is_refused_is_closed_once(tmp_path, channels, subtype):
    silence = Recording.from_array(np.zeros((channels, 100)), (1,))
    with pytest.raises(fd.InputError, match="FLAC cannot hold"):
        audio.write(silence, tmp_path / "a.flac", audio.SoundFormat("FLAC", subtype, 8000), writing.Losses())
    assert str(tmp_path / "a.flac") not in [file.path for file in psutil.Process().open_files()]


def test_signals(tmp_path, exported):
    x = noise((3000, 2)).real.astype("f4")
    store(tmp_path / "in.zarr", x, (1000, 1))
    steps = [{"save": {"name": "y", "merge_frames": True}}, {"save": "frames"}]
    fd.run(workflow(tmp_path, steps, axes=[0], sample_rate=8000, frames={"length": 500}))
    assert "y, frames. Give one as --name" in exported("a.wav", status=2)
    assert "Clipped" not in exported("a.wav", "--name", "y")
    assert f"Clipped {(np.abs(x) > 1).sum():,} values" in exported("a.flac", "--name", "y")
    for name, expected in {"a.wav": x, "a.flac": x.clip(-1, 1)}.items():
        values, rate = soundfile.read(tmp_path / name)
        np.testing.assert_allclose(values, expected, atol=2**-22)
        assert rate == 8000
    exported("a.npy", "--name", "frames")
    np.testing.assert_array_equal(np.load(tmp_path / "a.npy"), x.reshape(6, 500, 2))
    assert "FLAC cannot hold 12 channels" in exported("b.flac", "--name", "frames", status=2)
    assert "holds signals" in exported("b.tif", "--name", "y", status=2)
    assert not list(tmp_path.glob("*b.*"))


def test_complex_signals(tmp_path, exported):
    store(tmp_path / "in.zarr", x := noise(3000, dtype=np.complex64), attributes={"center_frequency": 1e8})
    fd.run(workflow(tmp_path, [{"save": "y"}]))
    assert "needs a sample rate" in exported("a.wav", status=2)
    fd.run(workflow(tmp_path, [{"save": "y"}], sample_rate=2.4e6), overwrite=True)
    assert "I and Q" in exported("a.wav")
    np.testing.assert_array_equal(soundfile.read(tmp_path / "a.wav")[0] @ [1, 1j], x)
    exported("a.sigmf")
    (capture := sigmf.fromfile(tmp_path / "a.sigmf")).validate()
    np.testing.assert_array_equal(capture.read_samples(), x)
    assert capture.get_global_field("core:sample_rate") == 2.4e6
    assert capture.get_captures()[0]["core:frequency"] == 1e8


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_images(tmp_path, exported, dtype):
    x = np.random.default_rng(0).uniform(-20, 300, (2, 3, 10, 12)).astype(dtype)
    attrs = {"spacing": [0.2, 0.25], "spacing_unit": "um"}
    coords = {"file": np.array(["a.png", "b.png"], object)}
    xr.DataArray(x, coords, ("file", "colour", "y", "x"), "x", attrs).to_zarr(tmp_path / "in.zarr")
    fd.run(workflow(tmp_path, [{"save": "z"}], axes=["y", "x"]))
    exported("a.tif")
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "a.tif"), np.moveaxis(x, 1, -1))
    assert "Pixel size 0.2 by 0.25 um" in cli("ingest", tmp_path / "a.tif", tmp_path / "again.zarr")
    assert exported("pictures", "--json")["clipped"] == ((x < -0.5) | (x > 255.5)).sum()
    with Image.open(tmp_path / "pictures/b.png") as picture:
        np.testing.assert_array_equal(picture, np.moveaxis(np.rint(x[1]).clip(0, 255), 0, -1))
        np.testing.assert_allclose(picture.info["dpi"], [25_400 / 0.25, 25_400 / 0.2])


def test_a_stack_for_imagej_and_the_page_of_a_focus(tmp_path, exported):
    holograms = [in_line_hologram((64, 80), [(30, 40)], 2, distance, 0.5, 0.5) for distance in (20, 25, 30, 35)]
    store(tmp_path / "in.zarr", x := (20_000 * np.array(holograms)).astype("u2"))
    focusing = {"autofocus": {"distances": [10, 90], "wavelength": 0.5}}
    fd.run(workflow(tmp_path, [{"save": "z"}, focusing], axes=[1, 2], spacing=0.5))
    exported("a.tif")
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        np.testing.assert_array_equal(file.asarray(), x)
        assert file.is_imagej and file.pages[0].resolution == (2, 2)
    exported("b.png")
    np.testing.assert_array_equal(Image.open(tmp_path / "b.png/dim_0_3.png"), x[3])
    cli("report", tmp_path / "out.zarr", tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text("utf-8")
    for title, count in {"The picture": 1, "The focus curve": 3, "The refocused image": 3}.items():
        assert page.count(f'alt="{title}"') == count, title
