"""Test `ingest` on sound, SigMF, raw samples, arrays and pictures, and check which stores it may replace."""

import json
import struct
import sys
import warnings

import h5py
import imagecodecs
import numpy as np
import pytest
import scipy.io
import scipy.io.wavfile
import soundfile
import tifffile
from PIL import Image

import frft_dask as fd
from tests.oracles import noise
from tests.support import cli, snapshot, workflow


def test_every_wav(data, ingested):
    paths = sorted((data / "containers/wav").iterdir())
    assert len(paths) == 18
    for path in paths:
        if "ulaw" in path.name:
            code = ~np.frombuffer(path.read_bytes().partition(b"data")[2][4:13], np.uint8).astype(int)
            sign, exponent, mantissa = np.where(code & 128, -1, 1), (code >> 4) & 7, code & 15
            rate, values = 8000, sign * (((mantissa * 8 + 132) << exponent) - 132) / 32768
        else:
            with warnings.catch_warnings(action="ignore"):
                rate, values = scipy.io.wavfile.read(path)
            if values.dtype.kind != "f":
                values = values / 2.0 ** (8 * values.itemsize - 1) - (values.dtype.kind == "u")
        got = ingested(path)
        np.testing.assert_array_equal(got, values.T, path.name)
        assert (got.sample_rate, got.dims[-1]) == (rate, "time")


def test_every_matlab_file(data, ingested):
    theta = np.arange(9) * np.pi / 4
    truths = {
        "test3d": np.arange(1, 25).reshape(4, 3, 2).T,
        "testco": np.exp(1j * theta),
        "testdo": theta,
        "testhd": theta,
    }
    paths = list((data / "containers/mat").iterdir())
    assert len(paths) == 5
    for path in paths:
        flags = ["--axes", 2] if "3d" in path.name else []
        np.testing.assert_allclose(ingested(path, *flags), truths[path.name[:6]], atol=1e-15, err_msg=path.name)


def test_every_tiff(data, ingested):
    paths = list((data / "containers/tiff").iterdir())
    assert len(paths) == 4
    for path in paths:
        got = ingested(path)
        np.testing.assert_array_equal(got, tifffile.imread(path), path.name)
        assert got.dims[-2:] == ("y", "x")
        assert "spacing" not in got.attrs


def test_sigmf(data, ingested):
    meta, samples = (next((data / "signals").glob(f"*.sigmf-{part}")) for part in ("meta", "data"))
    expected = (np.fromfile(samples, "<i2") / 32768).view(complex)
    for arguments in ([meta], [samples], [samples, meta], [samples, "--dtype", "ci16_le", "--sample-rate", "640e3"]):
        got = ingested(*arguments)
        np.testing.assert_array_equal(got, expected)
        assert (got.sample_rate, got.dtype) == (640e3, np.complex64)


def test_the_bat(data, ingested):
    np.testing.assert_array_equal(ingested(data / "signals/bat.txt"), np.loadtxt(data / "signals/bat.txt"))


def test_sigmf_with_two_channels_in_an_archive(tmp_path, ingested):
    import sigmf

    x = noise((50, 2))
    x.tofile(tmp_path / "a.sigmf-data")
    meta = {"core:datatype": "cf64_le", "core:num_channels": 2, "core:version": "1.2.0", "core:sample_rate": 5}
    (tmp_path / "a.sigmf-meta").write_text(
        json.dumps({"global": meta, "captures": [{"core:sample_start": 0}], "annotations": []})
    )
    sigmf.fromfile(tmp_path / "a.sigmf-meta").archive(tmp_path / "b.sigmf")
    for name in ("a.sigmf-meta", "b.sigmf"):
        np.testing.assert_array_equal(ingested(tmp_path / name), x.T)


@pytest.mark.parametrize("name", ["a.wav", "é b.FLAC"])
def test_long_audio_and_a_wrong_byte_rate(tmp_path, ingested, name):
    x = np.random.default_rng(0).integers(-30_000, 30_000, (600_001, 2), np.int16)
    soundfile.write(tmp_path / name, x, 22_050, format=name.rpartition(".")[2].upper())
    if name == "a.wav":
        content = (tmp_path / name).read_bytes()
        (tmp_path / name).write_bytes(content[:28] + struct.pack("<I", 12_345) + content[32:])
    np.testing.assert_array_equal(ingested(tmp_path / name), x.T / 32768)
    assert fd.run(workflow(tmp_path, [{"save": "y"}])).notes == (
        "Sample rate 22050 Hz, from the attribute sample_rate.",
    )


def test_raw(tmp_path, ingested, refused):
    (tmp_path / "a.iq").write_bytes(bytes([0, 128, 192, 64, 1, 2]))
    np.testing.assert_array_equal(ingested(tmp_path / "a.iq", "--dtype", "cu8")[:2], [-1, 0.5 - 0.5j])
    np.testing.assert_array_equal(ingested(tmp_path / "a.iq", "--dtype", "ri16_be")[2], 258 / 32768)
    assert "--dtype" in refused(tmp_path / "a.iq")
    assert "whole number" in refused(tmp_path / "a.iq", "--dtype", "ci16")
    assert "ci16_le" in refused(tmp_path / "a.iq", "--dtype", "int16")


def test_arrays(tmp_path, ingested, refused):
    x = noise((3, 200))
    np.save(tmp_path / "a.npy", np.asfortranarray(x.T).astype(">c16"))
    np.testing.assert_array_equal(ingested(tmp_path / "a.npy", "--axes", "0"), x)
    scipy.io.savemat(tmp_path / "a.mat", {"x": x.T, "Fs": 250, "title": "text"})
    got = ingested(tmp_path / "a.mat", "--axes", 0)
    np.testing.assert_array_equal(got, x)
    assert got.sample_rate == 250
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["run/iq"], file["run/gain"] = x, np.ones(3)
        file["run"].attrs["sample_rate"] = 1e6
    assert "run/gain, run/iq. Name one with --variable" in refused(tmp_path / "a.h5")
    got = ingested(tmp_path / "a.h5", "--variable", "run/iq", "--axes", 1)
    np.testing.assert_array_equal(got, x)
    assert got.sample_rate == 1e6
    np.save(tmp_path / "objects.npy", np.array([{}]))
    assert "cannot be read" in refused(tmp_path / "objects.npy")


def test_pictures_in_natural_order_with_colour_first(tmp_path, ingested, refused):
    images = np.random.default_rng(0).integers(0, 255, (3, 5, 7, 3), np.uint8)
    (folder := tmp_path / "frames").mkdir()
    (folder / "notes.txt").write_text("about these")
    for name, image in zip(["f1.png", "F2.png", "f10.png"], images, strict=True):
        Image.fromarray(image).save(folder / name)
    for arguments in ([folder], sorted(folder.glob("*.png"))):
        got = ingested(*arguments)
        np.testing.assert_array_equal(got, images.transpose(0, 3, 1, 2))
        assert (got.dims, list(got.file)) == (("file", "colour", "y", "x"), ["f1.png", "F2.png", "f10.png"])
    Image.fromarray(images[0, :4]).save(folder / "f11.png")
    assert "f11.png: Its size" in refused(folder)
    np.testing.assert_array_equal(ingested(folder, "--pad")[3, 0], np.pad(images[0, :4, :, 0], ((0, 1), (0, 0))))


def test_awkward_pictures(tmp_path, ingested, refused):
    deep = np.random.default_rng(0).integers(0, 65535, (4, 6, 3), np.uint16)
    (tmp_path / "deep.png").write_bytes(content := imagecodecs.png_encode(deep))
    np.testing.assert_array_equal(ingested(tmp_path / "deep.png"), deep.transpose(2, 0, 1))
    palette = Image.fromarray((deep >> 8).astype(np.uint8)).quantize(8)
    palette.save(tmp_path / "palette.png")
    np.testing.assert_array_equal(
        ingested(tmp_path / "palette.png"), np.transpose(np.asarray(palette.convert("RGB")), (2, 0, 1))
    )
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.new("L", (16, 8)).save(tmp_path / "turned.jpg", exif=exif)
    assert ingested(tmp_path / "turned.jpg").shape == (16, 8)
    header = b"IHDR" + struct.pack(">II", 90_000, 90_000) + content[24:29]
    (tmp_path / "huge.png").write_bytes(
        content[:12] + header + struct.pack(">I", imagecodecs.zlib_crc32(header)) + content[33:]
    )
    assert "over the limit" in refused(tmp_path / "huge.png")
    (tmp_path / "cut.png").write_bytes((tmp_path / "palette.png").read_bytes()[:-30])
    assert "damaged" in refused(tmp_path / "cut.png")


def test_tiff_pixel_sizes_and_pages(tmp_path, ingested):
    x = np.arange(120, dtype=np.uint16).reshape(2, 6, 10)
    tifffile.imwrite(
        tmp_path / "a.ome.tif",
        x,
        metadata={"axes": "ZYX", "PhysicalSizeX": 0.2, "PhysicalSizeY": 0.3},
        compression="lzw",
    )
    tifffile.imwrite(tmp_path / "b.tif", x, imagej=True, resolution=(5, 10 / 3), metadata={"unit": "um"})
    for name in ("a.ome.tif", "b.tif"):
        np.testing.assert_allclose(ingested(tmp_path / name).spacing, [0.3, 0.2])
        assert "Spacing 0.3 " in fd.run(workflow(tmp_path, [{"save": "s"}], axes=[-2, -1]), overwrite=True).notes[0]
    for page in x:
        tifffile.imwrite(tmp_path / "c.tif", page, append=True)
    np.testing.assert_array_equal(ingested(tmp_path / "c.tif"), x)


def test_a_missing_extra_gets_the_pip_command(tmp_path, refused, monkeypatch):
    monkeypatch.setitem(sys.modules, "soundfile", None)
    (tmp_path / "a.wav").touch()
    assert "pip install 'frft-dask[formats]'" in refused(tmp_path / "a.wav")


def test_only_a_store_of_its_own_is_replaced(tmp_path):
    np.save(tmp_path / "a.npy", np.ones(5))
    (tmp_path / "bad.npy").write_text("no array")
    cli("ingest", tmp_path / "a.npy", tmp_path / "s.zarr")
    before = snapshot(tmp_path)
    assert "--overwrite" in cli("ingest", tmp_path / "a.npy", tmp_path / "s.zarr", status=2)
    cli("ingest", tmp_path / "bad.npy", tmp_path / "s.zarr", "--overwrite", status=2)
    for target in (tmp_path, tmp_path / "bad.npy", tmp_path / "s.zarr/data"):
        cli("ingest", tmp_path / "a.npy", target, "--overwrite", status=2)
    assert snapshot(tmp_path) == before
