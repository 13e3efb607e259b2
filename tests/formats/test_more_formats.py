"""Test `ingest` on the less common formats. Each file is written by its format's own library."""

import mrcfile
import nptdms
import numpy as np
import pytest
import scipy.io
import segyio
import soundfile
import tifffile
import xarray as xr
from astropy.io import fits
from PIL import Image

X = np.random.default_rng(0).normal(size=(3, 200)).astype(np.float32)
PIXELS = np.random.default_rng(1).integers(0, 60_000, (2, 9, 14)).astype(np.uint16)


def test_a_real_bmp_and_a_real_mrc(data, ingested):
    np.testing.assert_array_equal(ingested(data / "images/die.bmp"), Image.open(data / "images/die.bmp"))
    got = ingested(data / "images/thon.mrc")
    np.testing.assert_array_equal(got, np.fromfile(data / "images/thon.mrc", "<f4", offset=1024).reshape(512, 512))
    assert (got.spacing, got.spacing_unit) == ([1.3995525] * 2, "angstrom")


def test_a_real_strain_has_its_rate(data, ingested, refused):
    assert ingested(data / "signals/gw150914_h1.hdf5", "--variable", "strain/Strain").sample_rate == 4096
    assert "4096 Hz by 'meta/fs'" in refused(data / "signals/gw150914_template.hdf5", "--iq")


def test_images(tmp_path, ingested, refused):
    with mrcfile.new(tmp_path / "a.mrcs", PIXELS) as file:
        file.voxel_size = (2, 3, 9)
    header = fits.Header({"CDELT1": -2, "CDELT2": 3, "CUNIT1": "arcsec", "CUNIT2": "arcsec"})
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(PIXELS, header)]).writeto(tmp_path / "a.fits")
    places = {"y": ("y", -3e-3 * np.arange(9), {"units": "mm"}), "x": ("x", 2 * np.arange(14), {"units": "um"})}
    xr.Dataset({"counts": (("run", "y", "x"), PIXELS)}, places).to_netcdf(tmp_path / "a.nc")
    for name in ("a.mrcs", "a.fits", "a.nc"):
        np.testing.assert_array_equal(got := ingested(tmp_path / name), PIXELS)
        assert (got.spacing, got.dims[1:]) == ([3, 2], ("y", "x"))
    fits.HDUList([fits.PrimaryHDU(X), fits.CompImageHDU(PIXELS, name="SCI")]).writeto(tmp_path / "b.fits")
    assert "PRIMARY, SCI" in refused(tmp_path / "b.fits")
    np.testing.assert_array_equal(ingested(tmp_path / "b.fits", "--variable", "SCI"), PIXELS)
    Image.fromarray(colours := (PIXELS[[0, 1, 0]] >> 8).astype("u1").transpose(1, 2, 0)).save(tmp_path / "a.bmp")
    np.testing.assert_array_equal(ingested(tmp_path / "a.bmp"), colours.transpose(2, 0, 1))


def test_a_palette_of_colours_and_one_for_display(tmp_path, ingested):
    indices, palette = (PIXELS[0] >> 8).astype("u1"), np.random.default_rng(2).integers(0, 256, (3, 256), np.uint16)
    tifffile.imwrite(tmp_path / "a.tif", indices, colormap=palette * 257)
    np.testing.assert_array_equal(ingested(tmp_path / "a.tif"), palette[:, indices])
    tifffile.imwrite(tmp_path / "b.tif", indices, colormap=palette * 257, imagej=True)
    np.testing.assert_array_equal(ingested(tmp_path / "b.tif"), indices)


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_netcdf_as_xarray_reads_it(tmp_path, ingested, kind):
    times = np.datetime64("2024-03-01") + np.arange(200) * np.timedelta64(4, "ms")
    given = xr.Dataset({"p": (("time", "sensor"), np.where(X.T > 2, np.nan, X.T), {"units": "Pa"})}, {"time": times})
    encoding = {"p": {"dtype": "int16", "scale_factor": 1e-3, "add_offset": 1.0, "_FillValue": -32768}}
    given.to_netcdf(tmp_path / "a.nc", format=kind, encoding=encoding)
    got = ingested(tmp_path / "a.nc")
    np.testing.assert_allclose(got, xr.load_dataset(tmp_path / "a.nc").p.T, atol=1e-6)
    assert (got.sample_rate, got.units, got.dims) == (250, "Pa", ("sensor", "time"))


def test_each_array_gets_its_own_rate(tmp_path, ingested):
    np.savez_compressed(tmp_path / "a.npz", x=X, y=X[0], fs_x=8000, fs_y=1000, note="text")
    scipy.io.savemat(tmp_path / "a.mat", {"x": {"values": X, "dt": 1 / 8000}, "y": {"values": X[0], "fs": 1000}})
    for arguments, rate in {"a.npz x": 8000, "a.npz y": 1000, "a.mat x.values": 8000, "a.mat y.values": 1000}.items():
        name, variable = arguments.split()
        got = ingested(tmp_path / name, "--variable", variable, *(["--axes", 1] if rate > 1000 else []))
        np.testing.assert_array_equal(got, X if rate > 1000 else X[0])
        assert got.sample_rate == rate
    np.savez(tmp_path / "b.npz", t=np.arange(200) / 8000, x=X.T)
    np.testing.assert_array_equal(got := ingested(tmp_path / "b.npz"), X)
    assert got.sample_rate == 8000
    np.savez(tmp_path / "c.npz", t=np.arange(200) ** 2, x=X[0])
    assert "sample_rate" not in ingested(tmp_path / "c.npz").attrs
    assert "'t' is uneven" in ingested.said


@pytest.mark.parametrize("name", ["a.mp3", "a.ogg"])
def test_lossy_sound_in_several_chunks(tmp_path, ingested, name):
    with soundfile.SoundFile(tmp_path / name, "w", 44_100, 2) as file:
        for start in range(0, 300_000, 10_000):
            file.write(0.3 * np.sin(1e-6 * np.arange(start, start + 10_000)[:, None] ** 2 * [1, 2]))
    got = ingested(tmp_path / name)
    np.testing.assert_allclose(got, soundfile.read(tmp_path / name)[0].T, atol=1e-6)
    assert got.sample_rate == 44_100


def test_tdms(tmp_path, ingested, refused):
    settings = {"wf_increment": 1 / 25_600, "unit_string": "V"}
    with nptdms.TdmsWriter(tmp_path / "a.tdms") as writer:
        for half in np.split(X, 2, axis=1):
            writer.write_segment([nptdms.ChannelObject("run", f"ai{j}", each, settings) for j, each in enumerate(half)])
    np.testing.assert_array_equal(got := ingested(tmp_path / "a.tdms"), X)
    assert (got.sample_rate, got.units, list(got.channel)) == (25_600, "V", ["ai0", "ai1", "ai2"])
    with nptdms.TdmsWriter(tmp_path / "a.tdms", "a") as writer:
        writer.write_segment([nptdms.ChannelObject("run", "slow", X[0, :20], {"wf_increment": 0.5})])
    assert "run/ai2, run/slow" in refused(tmp_path / "a.tdms")
    assert ingested(tmp_path / "a.tdms", "--variable", "run/slow").sample_rate == 2


def test_labviews_text_in_segments_without_a_time_column(tmp_path, ingested):
    text = "LabVIEW Measurement\t\nSeparator\tTab\nDecimal_Separator\t,\nX_Columns\tNo\n***End_of_Header***\t\n"
    for start in (0, 100):
        text += f"\t\nChannels\t1\t\nSamples\t100\t\nX0\t{start / 500}\t\nDelta_X\t0.002\t\n***End_of_Header***\t\t\n"
        text += "X_Value\tA\tComment\n" + "".join(f"\t{float(each)}\n" for each in X[0, start : start + 100])
    (tmp_path / "a.lvm").write_text(text.replace(".", ","))
    (tmp_path / "a.lvm.pkl").write_text("lvm_read.read would load this")
    np.testing.assert_array_equal(got := ingested(tmp_path / "a.lvm"), X[0])
    assert got.sample_rate == 500


@pytest.mark.parametrize("code", [1, 5], ids=["IBM", "IEEE"])
def test_segy(tmp_path, ingested, code):
    segyio.tools.from_array2D(str(tmp_path / "a.sgy"), X.copy(), format=code, dt=250)
    np.testing.assert_allclose(got := ingested(tmp_path / "a.sgy"), X, rtol=2e-6)
    assert (got.sample_rate, got.dims) == (4000, ("trace", "time"))
