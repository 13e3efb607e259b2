"""Test files in instruments' layouts, whose values, axes or rates could be read wrongly without a sign."""

import json
import os
import struct

import h5py
import mrcfile
import netCDF4
import nptdms
import numpy as np
import pytest
import scipy.io
import segyio
import soundfile
import tifffile
import zarr
from astropy.io import fits
from PIL import Image, ImageOps

import frft_dask as fd
from tests.support import TRANSFORM, cli, workflow

pytestmark = pytest.mark.usefixtures("undrawn")

SAMPLES = np.random.default_rng(0).integers(-2000, 2000, (50, 12)).astype(np.int16)
"""These are fifty times by twelve channels."""
PIXELS = np.random.default_rng(1).integers(0, 256, (9, 14)).astype(np.uint8)


def _hdf5(path, members, **attrs):
    with h5py.File(path, "w") as file:
        for name, values in members.items():
            file[name] = values
        for name, values in attrs.items():
            file[name.replace("__", "/")].attrs.update(values)
    return path


_UNIX_TIMES = 1.7e9 + np.arange(50) / 250
_WITH_TIME_FIRST = {
    "names in an attribute": (
        {"Acquisition/Raw/RawData": SAMPLES, "Acquisition/Raw/RawDataTime": (_UNIX_TIMES * 1e6).astype("i8")},
        {"Acquisition__Raw__RawData": {"Dimensions": ["time", "locus"]}, "Acquisition__Raw": {"OutputDataRate": 250}},
    ),
    "a vector of times": ({"raw": SAMPLES, "timestamp": _UNIX_TIMES}, {}),
    "names with spaces": ({"das": SAMPLES}, {"das": {"DasDimensions": ["time step", "locus"], "dt": 0.004}}),
    "names in one text": ({"das": SAMPLES, "fs": 250}, {"das": {"DasDimensions": "time step, locus"}}),
    "a clock in its group": ({"product/data": SAMPLES, "product/posix_time": _UNIX_TIMES, "adc/rate": 1e8}, {}),
}


@pytest.mark.parametrize("layout", _WITH_TIME_FIRST)
def test_a_container_says_which_axis_is_time(tmp_path, ingested, layout):
    members, attrs = _WITH_TIME_FIRST[layout]
    got = ingested(_hdf5(tmp_path / "a.h5", members, **attrs))
    np.testing.assert_array_equal(got, SAMPLES.T)
    assert got.sample_rate == pytest.approx(250, rel=1e-6)


def test_a_vector_of_times_counts_in_every_container(tmp_path, ingested):
    members = {"raw": SAMPLES, "time": np.arange(50) / 250}
    np.savez(tmp_path / "a.npz", **members)
    scipy.io.savemat(tmp_path / "a.mat", members)
    for name in ("a.npz", "a.mat"):
        np.testing.assert_array_equal(got := ingested(tmp_path / name), SAMPLES.T)
        assert got.sample_rate == 250


def test_a_wide_tdms_file_is_read_in_one_pass(tmp_path, ingested, monkeypatch):
    root = nptdms.RootObject({"SamplingFrequency[Hz]": 250.0})
    with nptdms.TdmsWriter(tmp_path / "a.tdms") as writer:
        for part in np.split(SAMPLES, 5):
            writer.write_segment([root, *(nptdms.ChannelObject("Fibre", str(j), part[:, j].copy()) for j in range(12))])
    monkeypatch.delattr(nptdms.reader.TdmsReader, "read_raw_data_for_channel")
    np.testing.assert_array_equal(got := ingested(tmp_path / "a.tdms"), SAMPLES.T)
    assert got.sample_rate == 250 and "SamplingFrequency[Hz]" in ingested.said


def test_a_labview_file_with_an_empty_channel(tmp_path, ingested):
    head = "LabVIEW Measurement\t\nSeparator\tTab\nDecimal_Separator\t.\nX_Columns\tOne\n***End_of_Header***\t\n\t\n"
    segment = "Channels\t2\t\t\nSamples\t0\t50\t\nX0\t0\t0\t\nDelta_X\t1\t0.004\t\n***End_of_Header***\t\t\t\n"
    rows = "".join(f"{j / 250}\t\t{value}\n" for j, value in enumerate(SAMPLES[:, 0]))
    (tmp_path / "a.lvm").write_text(head + segment + "X_Value\tUnused\tVolts\tComment\n" + rows)
    np.testing.assert_array_equal(got := ingested(tmp_path / "a.lvm"), SAMPLES[:, 0])
    assert got.sample_rate == 250 and "'Unused' is empty" in ingested.said


_COS, _SIN = np.cos(0.5), np.sin(0.5)


@pytest.mark.parametrize(
    "cards",
    [
        {"CDELT1": 1, "CDELT2": 1, "PC1_1": -2e-5, "PC2_2": 3e-5},
        {"CD1_1": -2e-5 * _COS, "CD2_1": -2e-5 * _SIN, "CD1_2": -3e-5 * _SIN, "CD2_2": 3e-5 * _COS},
        {"CDELT1": -2e-5, "CDELT2": 3e-5, "PC1_1": 1, "PC2_2": 1},
    ],
    ids=["PC", "CD, turned", "CDELT"],
)
def test_the_pixel_size_of_a_fits_image(tmp_path, ingested, cards):
    fits.writeto(tmp_path / "a.fits", PIXELS, fits.Header(cards | {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"}))
    got = ingested(tmp_path / "a.fits")
    assert (got.spacing, got.spacing_unit) == (pytest.approx([3e-5, 2e-5]), "deg")


def _patch(path, at, content):
    with path.open("r+b") as file:
        file.seek(at)
        file.write(content)


@pytest.mark.parametrize(("stamp", "flags", "dtype"), [(1146047817, 0, "u1"), (1146047817, 1, "i1"), (0, 0, "i1")])
def test_imod_says_whether_bytes_are_signed(tmp_path, ingested, stamp, flags, dtype):
    mrcfile.write(tmp_path / "a.mrc", PIXELS.view("i1"))
    _patch(tmp_path / "a.mrc", 152, struct.pack("<2i", stamp, flags))
    np.testing.assert_array_equal(ingested(tmp_path / "a.mrc"), PIXELS.view(dtype))


@pytest.mark.parametrize("dtype", ["f4", "i2"])
def test_netcdf_samples_that_are_unwritten_or_out_of_range(tmp_path, ingested, dtype):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("time", 50)
        for name in ("short", "bounded"):
            file.createVariable(name, dtype, "time")[:46] = SAMPLES[:46, 0]
        file["bounded"].valid_range = np.array([-1000, 1000], dtype)
    for name in ("short", "bounded"):
        with netCDF4.Dataset(tmp_path / "a.nc") as file:
            expected = file[name][:].astype(float).filled(np.nan)
        assert np.isnan(expected).sum() > 4 if name == "bounded" else np.isnan(expected).sum() == 4
        np.testing.assert_array_equal(ingested(tmp_path / "a.nc", "--variable", name), expected)


def with_chunk(path, name, content):
    """Append a chunk to a WAV file, and correct the length in its header."""
    whole = path.read_bytes() + name + struct.pack("<I", len(content)) + content + b"\0" * (len(content) % 2)
    path.write_bytes(whole[:4] + struct.pack("<I", len(whole) - 8) + whole[8:])


@pytest.mark.parametrize(
    ("fields", "rate"),
    [(b"TE: 10", 250_000), (b"TE: 10\nSamplerate: 250000", 250_000), (b"TE: 1\nSamplerate: 25000", 25_000)],
)
def test_a_sound_that_a_bat_detector_slowed_down(tmp_path, ingested, fields, rate):
    soundfile.write(tmp_path / "a.wav", SAMPLES[:, 0], 25_000)
    with_chunk(tmp_path / "a.wav", b"guan", b"GUANO|Version: 1.0\n" + fields)
    assert ingested(tmp_path / "a.wav").sample_rate == rate
    assert ("slowed down 10 times" in ingested.said) == (rate > 25_000)


@pytest.mark.parametrize("lost", [0, 700])
def test_samples_that_a_radio_lost(tmp_path, ingested, lost):
    SAMPLES.tofile(tmp_path / "a.sigmf-data")
    captures = [
        {"core:sample_start": 0, "core:global_index": 90},
        {"core:sample_start": 100, "core:global_index": 190 + lost},
    ]
    fields = {"core:datatype": "ci16_le", "core:version": "1.2.0"}
    (tmp_path / "a.sigmf-meta").write_text(json.dumps({"global": fields, "captures": captures, "annotations": []}))
    assert ingested(tmp_path / "a.sigmf-meta").size == 300
    assert ("lost 700 samples, in 1 gap from sample 100" in ingested.said) == bool(lost)


def test_the_exact_interval_of_segy_revision_2(tmp_path, ingested):
    segyio.tools.from_array2D(str(path := tmp_path / "a.sgy"), SAMPLES.T.astype("f4", order="C"), dt=23)
    _patch(path, 3272, struct.pack(">d", 1e6 / 44_100))
    assert ingested(path).sample_rate == pytest.approx(1e6 / 23)  # Before revision 2 those bytes mean nothing.
    _patch(path, 3500, b"\2\0")
    assert ingested(path).sample_rate == 44_100


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_tiff_is_turned_as_it_is_shown(tmp_path, ingested, orientation):
    tags = {"extratags": [(274, "H", 1, orientation)], "resolution": (500, 250), "resolutionunit": "centimeter"}
    tifffile.imwrite(tmp_path / "a.tif", PIXELS, **tags)
    (picture := Image.fromarray(PIXELS)).getexif()[274] = orientation
    np.testing.assert_array_equal(got := ingested(tmp_path / "a.tif"), ImageOps.exif_transpose(picture))
    assert got.spacing[0] / got.spacing[1] == (2 if orientation < 5 else 0.5)


@pytest.mark.parametrize("row", ["{t} s,{x}", "{t}s,{x}", "{t} ms;{x} V"])
def test_units_within_cells_are_named(tmp_path, refused, row):
    lines = [row.format(t=j / 4, x=value / 100) for j, value in enumerate(SAMPLES[:, 0])]
    (tmp_path / "a.csv").write_text("\n".join(lines))
    assert "s' " in refused(tmp_path / "a.csv")


def test_matlab_cell_arrays_and_struct_arrays(tmp_path, ingested, refused):
    trials = np.empty(2, object)
    trials[:] = SAMPLES[:, 0].astype(float), SAMPLES[:30, 1].astype(float)
    runs = np.array([(trials[0], 100.0), (trials[1], 200.0)], [("x", object), ("fs", object)])
    scipy.io.savemat(tmp_path / "cells.mat", {"trials": trials, "fs": 50})
    scipy.io.savemat(tmp_path / "structs.mat", {"runs": runs})
    assert "trials{1}, trials{2}" in refused(tmp_path / "cells.mat")
    assert "runs(1)/x, runs(2)/x" in refused(tmp_path / "structs.mat")
    for file, name, rate in (("cells.mat", "trials{2}", 50), ("structs.mat", "runs(2).x", 200)):
        np.testing.assert_array_equal(got := ingested(tmp_path / file, "--variable", name), trials[1])
        assert got.sample_rate == rate


def write_ome_in_parts(folder, planes):
    """Write an OME-TIFF image as one file for each time. Every file has the complete description."""
    names, ids = ([f"{start}{j}" for j in range(len(planes))] for start in ("t", "urn:uuid:part-"))
    places = "".join(
        f'<TiffData FirstT="{j}" IFD="0" PlaneCount="1"><UUID FileName="{name}.ome.tif">{ids[j]}</UUID></TiffData>'
        for j, name in enumerate(names)
    )
    sizes = 'SizeT="{}" SizeY="{}" SizeX="{}" SizeC="1" SizeZ="1"'.format(*planes.shape)
    folder.mkdir()
    for name, own, plane in zip(names, ids, planes, strict=True):
        description = (
            f'<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="{own}">'
            f'<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYCZT" Type="uint8" {sizes}>'
            f'<Channel ID="Channel:0:0" SamplesPerPixel="1"/>{places}</Pixels></Image></OME>'
        )
        tifffile.imwrite(folder / f"{name}.ome.tif", plane, description=description, metadata=None)


def test_a_folder_that_is_one_ome_image(tmp_path, ingested):
    write_ome_in_parts(tmp_path / "movie", planes := np.stack([PIXELS, PIXELS // 2, PIXELS // 3]))
    np.testing.assert_array_equal(got := ingested(tmp_path / "movie"), planes)
    assert got.dims == ("t", "y", "x")


def test_what_is_only_unsupported_is_not_called_damaged(tmp_path, refused):
    mrcfile.write(tmp_path / "a.mrc", PIXELS.view("i1"))
    _patch(tmp_path / "a.mrc", 12, struct.pack("<i", 101))
    segyio.tools.from_array2D(str(tmp_path / "a.sgy"), SAMPLES.T.astype("f4", order="C"))
    _patch(tmp_path / "a.sgy", 3224, struct.pack(">H", 7))
    for name, start in {"a.bin": b"AG10", "a.wfm": b"\x0f\x0f:WFM#003", "a.trc": b"#9000001546WAVEDESC"}.items():
        (tmp_path / name).write_bytes(start + SAMPLES.tobytes())
    (tmp_path / "radio/ch0/2026-01-01T00-00-00").mkdir(parents=True)
    _hdf5(tmp_path / "radio/ch0/drf_properties.h5", {})
    _hdf5(tmp_path / "radio/ch0/2026-01-01T00-00-00/rf@1767225600.000.h5", {"rf_data": SAMPLES})
    causes = {"a.mrc": "4 bits", "a.sgy": "24 bits", "a.bin": "Keysight", "a.wfm": "Tektronix", "a.trc": "LeCroy"}
    causes |= dict.fromkeys(("radio", "radio/ch0", "radio/ch0/2026-01-01T00-00-00"), "Digital RF")
    for name, cause in causes.items():
        message = refused(tmp_path / name)
        assert cause in message and "not supported" in message
        assert "damaged" not in message and "--dtype" not in message


def test_the_scale_of_ome_zarr_0_6(tmp_path):
    group = zarr.open_group(tmp_path / "in.zarr", mode="w")
    group.create_array("s0", data=PIXELS, dimension_names=("y", "x"))
    axes = [{"name": name, "type": "space", "unit": "micrometer"} for name in "yx"]
    steps = [{"type": "scale", "scale": [0.5, 0.25]}, {"type": "translation", "translation": [3, 4]}]
    transform = {"type": "sequence", "transformations": steps, "input": {"path": "s0"}, "output": {"name": "stage"}}
    image = {"coordinateSystems": [{"name": "stage", "axes": axes}]}
    image["datasets"] = [{"path": "s0", "coordinateTransformations": [transform]}]
    group.attrs["ome"] = {"version": "0.6", "multiscales": [image]}
    fd.run(workflow(tmp_path, [{"save": "same"}], axes=["y", "x"]))
    (level,) = zarr.open_group(tmp_path / "out.zarr").attrs["ome"]["multiscales"][0]["datasets"]
    assert level["coordinateTransformations"] == steps


@pytest.mark.parametrize("stem", [os.fsdecode(b"m\xe4rz"), "n" * 246], ids=["Latin-1", "250 bytes"])
def test_odd_names_of_files_and_folders(tmp_path, stem):
    (folder := tmp_path / stem).mkdir()
    signal = SAMPLES[:, 0].astype("f4")
    with (folder / f"{stem}.wav").open("wb") as file:
        soundfile.write(file, SAMPLES[:, 0], 100, format="WAV")
    segyio.tools.from_array2D(str(tmp_path / "a.sgy"), signal[None], format=5)
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("time", 50)
        file.createVariable("x", "f4", "time")[:] = signal
    _hdf5(tmp_path / "a.h5", {"x": signal})
    np.save(tmp_path / "a.npy", signal)
    for extension in (".sgy", ".nc", ".h5", ".npy"):
        (tmp_path / f"a{extension}").rename(folder / f"{stem}{extension}")
    for extension in (".wav", ".sgy", ".nc", ".h5", ".npy"):
        cli("clean", source := folder / f"{stem}{extension}", "--out", out := folder / extension[1:] / stem)
        assert (out / "cleaned" / source.name).read_bytes() == source.read_bytes()
        cli("export", out / "result.zarr", out / f"{stem}.csv")
    cli("ingest", folder / f"{stem}.npy", stored := folder / f"{stem}.zarr")
    flow = {"input": {"path": str(stored)}, "steps": TRANSFORM, "output": {"path": str(folder / f"{stem}.out")}}
    np.testing.assert_allclose(zarr.open_array(f"{fd.run(flow).output}/y")[:], fd.frft(signal, 0.4), atol=0.01)


def test_a_name_that_no_disk_takes(tmp_path):
    np.save(tmp_path / "a.npy", SAMPLES)
    for arguments in (
        ("ingest", "a.npy", "n" * 256),
        ("find", "a.npy", "--out", "n" * 256),
        ("find", "n" * 256, "--out", "o"),
    ):
        named = [each if each in ("ingest", "find", "--out") else tmp_path / each for each in arguments]
        assert "Shorten it" in cli(*named, status=2)
