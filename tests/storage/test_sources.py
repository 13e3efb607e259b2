"""Test the reading of Zarr stores as people have them: from xarray, OME-Zarr, zipped, packed, or with gaps."""

import shutil

import numpy as np
import ome_zarr_models.v05
import pandas as pd
import pytest
import xarray as xr
import zarr

import frft_dask as fd
from frft_dask.storage.sources import zero_fill
from tests.oracles import noise, pulse, rings
from tests.support import cli, result_of, store, workflow

# Zarr warns of the strings of fixed length that these tests write, as xarray does by default.
pytestmark = pytest.mark.filterwarnings(
    "ignore::zarr.errors.ZarrUserWarning", "ignore::zarr.errors.UnstableSpecificationWarning"
)
COPY = [{"save": "copy"}]


@pytest.mark.parametrize(
    "options", [{"zarr_format": 2}, {"zarr_format": 2, "order": "F"}, {"shards": (4, 20)}], ids=str
)
@pytest.mark.parametrize("packed", [None, "content", "folder", "url"])
def test_formats_and_zips(tmp_path, options, packed):
    x = noise((9, 33)).real.astype(">f4" if "order" in options else "f4")
    path = store(tmp_path / "in.zarr", x, (2, 10), **options)
    if packed == "url":
        path = f"file://{path}"
    elif packed:
        path = shutil.make_archive(tmp_path / "in", "zip", *((path,) if packed == "content" else (tmp_path, "in.zarr")))
    summary = fd.run(workflow(tmp_path, COPY, path=path))
    np.testing.assert_array_equal(zarr.open_array(f"{summary.output}/copy"), x)
    assert summary.missing_chunks == 0


def test_large_chunks_are_read_one_by_one(tmp_path):
    x = noise((700, 1500)).real
    store(tmp_path / "in.zarr", x, (600, 1000), compressors=None)
    np.testing.assert_array_equal(result_of(workflow(tmp_path, COPY))["copy"], x)


def archive(**coords):
    waves = np.stack([pulse(256, 1e-3, 0.2).real * 7 + 20] * 3)
    waves[1, 9] = np.nan
    days = np.array(["2024-01-01", "2024-03-01", "2024-03-02"], "M8[ns]")
    coords = {
        "ping": days,
        "site": ("ping", ["a", "é", "c"]),
        "t": ("t", np.arange(256) * 2.0, {"units": "ms"}),
        **coords,
    }
    return xr.Dataset({"volts": (("ping", "t"), waves, {"units": "V"})}, coords)


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize(
    "encoding", [{"dtype": "i2", "scale_factor": 0.01, "add_offset": 20, "_FillValue": -999}, {"_FillValue": -1.5}]
)
def test_written_by_xarray(tmp_path, zarr_format, encoding):
    given = archive()
    given.to_zarr(tmp_path / "in.zarr", zarr_format=zarr_format, encoding={"volts": encoding})
    summary = fd.run(workflow(tmp_path, ["find_chirps", *COPY], axes=["t"]))
    assert (summary.nan_signals, summary.notes[0]) == (1, "Sample rate 500 Hz, from the coordinate 't'.")
    assert summary.notes[1].startswith("1 sample is missing")
    xr.testing.assert_allclose(xr.open_zarr(summary.output)["copy"], given.volts, atol=0.006)
    chirps = xr.open_zarr(summary.output, group="chirps")
    np.testing.assert_allclose(chirps.rate[:, 0], 250, rtol=1e-3)
    xr.testing.assert_equal(chirps.ping, given.ping)
    assert chirps.amplitude.units == "V"


def test_a_batch_dimension_named_like_a_field(tmp_path):
    archive().rename(ping="time").to_zarr(tmp_path / "in.zarr")
    chirps = xr.open_zarr(fd.run(workflow(tmp_path, ["find_chirps"])).output, group="chirps")
    assert chirps.time.dims == ("input_time", "chirp")
    np.testing.assert_array_equal(chirps.input_time, archive().ping)


def test_a_fractional_domain_has_its_own_coordinates(tmp_path):
    archive().to_zarr(tmp_path / "in.zarr")
    output = fd.run(workflow(tmp_path, [{"transform": {"order": 0.5}}, *COPY])).output
    np.testing.assert_array_equal(xr.open_zarr(output).t, (np.arange(256) - 128) / 16)


@pytest.mark.parametrize(
    ("t", "words"), [(np.arange(256.0) ** 1.1, "'t' is uneven"), (-np.arange(256), "'t' is descending")]
)
def test_awkward_coordinates_are_refused_by_name(tmp_path, t, words):
    archive(t=t).to_zarr(tmp_path / "in.zarr")
    with pytest.raises(fd.InputError, match=words):
        fd.run(workflow(tmp_path, COPY))
    assert fd.run(workflow(tmp_path, COPY, sample_rate=5)).units_computed == 1


def test_a_descending_image_axis(tmp_path):
    coords = {"y": -0.5 * np.arange(40), "x": 2.0 * np.arange(50)}
    xr.DataArray(rings((40, 50), (0.4, 0.5)), coords, name="a").to_zarr(tmp_path / "in.zarr")
    summary = fd.run(workflow(tmp_path, ["find_chirps"], axes=["y", "x"]))
    assert "'y' is descending" in summary.notes[0]
    np.testing.assert_allclose(zarr.open_array(f"{summary.output}/chirps/rate")[0], [0.04, 0.0025])


@pytest.mark.parametrize("name", ["bcsd_v2.zarr", "bcsd_v3.zarr"])
def test_climate_grids(data, tmp_path, name):
    given = {"path": data / "containers" / name, "axes": ["latitude", "longitude"]}
    with pytest.raises(fd.InputError, match="2 arrays: pr, tas"):
        fd.run(workflow(tmp_path, COPY, **given))
    got = xr.open_zarr(fd.run(workflow(tmp_path, COPY, array="pr", **given)).output)["copy"]
    expected = xr.open_zarr(data / "containers/bcsd_v2.zarr").pr
    assert np.isnan(expected).any()
    xr.testing.assert_equal(got, expected)


@pytest.mark.parametrize(("name", "level"), [("rome_v04", "0"), ("rome_v05", "0"), ("bioformats2raw.zarr", "0/0")])
def test_ome_zarr(data, tmp_path, name, level):
    steps = [*COPY, {"transform": {"order": 1}}, {"save": "complex"}]
    got = result_of(workflow(tmp_path, steps, path=data / "containers" / name, axes=["y", "x"]))
    np.testing.assert_array_equal(got["copy"], zarr.open_array(data / "containers" / name / level, mode="r"))
    image = ome_zarr_models.v05.Image.from_zarr(got)
    assert [each.datasets[0].path for each in image.attributes.ome.multiscales] == ["copy"]


def test_ome_pixel_sizes(tmp_path):
    axes = [{"name": name, "type": "space", "unit": "micrometer"} for name in "yx"]
    levels = [
        {"path": str(j), "coordinateTransformations": [{"type": "scale", "scale": [0.5 * 2**j, 0.25 * 2**j]}]}
        for j in (0, 1)
    ]
    root = zarr.create_group(
        tmp_path / "in.zarr",
        attributes={"ome": {"version": "0.5", "multiscales": [{"axes": axes, "datasets": levels}]}},
    )
    for j in (0, 1):
        root.create_array(str(j), data=rings((64, 64), (0.4, 0.4), (20, 40)).real[:: 2**j, :: 2**j])
    got = result_of(workflow(tmp_path, ["remove_chirps", *COPY], axes=[0, 1]))
    np.testing.assert_allclose(got["removed/center"][0], [10, 10])
    assert got["removed/center"].attrs["units"] == "micrometer"
    assert got.attrs["ome"]["multiscales"][0]["datasets"][0]["coordinateTransformations"][0]["scale"] == [0.5, 0.25]


def test_absent_chunks_are_counted_or_refused(tmp_path):
    store(tmp_path / "in.zarr", np.ones((6, 8)), (2, 4))
    (tmp_path / "in.zarr/c/1/0").unlink()
    with pytest.raises(fd.InputError, match="lacks 1 of its 6 chunks"):
        fd.run(workflow(tmp_path, COPY, missing_chunks="error"))
    assert not (tmp_path / "out.zarr").exists()
    summary = fd.run(workflow(tmp_path, COPY))
    assert (summary.missing_chunks, zarr.open_array(f"{summary.output}/copy")[:].sum()) == (1, 40)


@pytest.mark.filterwarnings("ignore::xarray.SerializationWarning")
@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize(
    ("values", "encoding"),
    [
        ([1, 127, 128, 250, np.nan], {"dtype": "i1", "_Unsigned": "true", "_FillValue": 255}),
        ([1, 3e4, 4e4, 6e4, np.nan], {"dtype": "i2", "_Unsigned": "true", "_FillValue": -1, "scale_factor": 1.5}),
        ([-100, -1, 5, 100, np.nan], {"dtype": "u1", "_Unsigned": "false", "_FillValue": 7}),
        ([1, 2, 3, 4, np.nan], {"dtype": "i2", "_FillValue": 0}),
        ([1, 2, 3, 4, np.nan], {"dtype": "f4", "_FillValue": 0.0}),
        ([0, 2, 3, 4, np.nan], {"dtype": "f4", "_FillValue": -9999.9}),
        ([0, 2, 3, 4, np.nan], {"_FillValue": np.inf}),
        ([0, 2, 3, 4, np.nan], {"dtype": "i4", "_FillValue": None, "missing_value": -5}),
        ([0, 2, 3, 4, 5], {"dtype": "i2"}),
        ([1j, -9, -9j, 0, np.nan], {"_FillValue": -9 - 9j}),
        ([True, False, True, False, True], {}),
    ],
    ids=str,
)
def test_whatever_xarray_wrote_reads_as_xarray_reads_it(tmp_path, zarr_format, values, encoding):
    given = xr.Dataset({"volts": (("ping", "t"), [values])})
    try:
        given.to_zarr(tmp_path / "in.zarr", zarr_format=zarr_format, encoding={"volts": dict(encoding)})
    except ValueError as error:
        if "Failed to encode fill_value" not in str(error):
            raise
        pytest.skip("this xarray cannot write that")
    answer = {"missing_values": "nan"} if zarr_format == 2 and encoding.get("_FillValue") == 0 else {}
    got, expected = result_of(workflow(tmp_path, COPY, **answer))["copy"], xr.open_zarr(tmp_path / "in.zarr").volts
    np.testing.assert_allclose(expected, [values], rtol=0.6)
    np.testing.assert_array_equal(got, expected)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_times_in_nanoseconds_with_a_gap_stay_exact(tmp_path, zarr_format):
    times = np.array(["2024-01-01T00:00:00.000000001", "NaT", "2024-03-02T01:02:03.123456789"], "M8[ns]")
    encoding = {"ping": {"dtype": "i8", "_FillValue": -1, "units": "nanoseconds since 1970-01-01"}}
    archive(ping=times).fillna(20).to_zarr(tmp_path / "in.zarr", zarr_format=zarr_format, encoding=encoding)
    output = fd.run(workflow(tmp_path, ["find_chirps", *COPY])).output
    np.testing.assert_array_equal(xr.open_zarr(output).ping, times)
    cli("export", output, tmp_path / "table.parquet")
    np.testing.assert_array_equal(pd.read_parquet(tmp_path / "table.parquet").ping, times)


COUNTS = np.arange(12, dtype="u2").reshape(3, 4)


def with_a_fill_value_of_zero(path, values=COUNTS, attributes=None, **options):
    attributes = {"_ARRAY_DIMENSIONS": ["y", "x"]} | (attributes or {})
    return store(path, values, attributes=attributes, **{"zarr_format": 2, "fill_value": 0} | options)


def test_zeros_that_may_be_values_or_missing_are_asked_about(tmp_path, monkeypatch):
    path = with_a_fill_value_of_zero(tmp_path / "in.zarr")
    with pytest.raises(fd.InputError, match=r"`missing_values: keep`.*`missing_values: nan`"):
        fd.plan(workflow(tmp_path, COPY))
    with pytest.raises(fd.InputError, match="set fill_value to null"):
        fd.plan(workflow(tmp_path, [{"subtract": path}, *COPY], missing_values="keep"))
    for answer, expected in {"keep": COUNTS, "nan": np.where(COUNTS, COUNTS, np.nan)}.items():
        np.testing.assert_array_equal(fd.lazy(workflow(tmp_path, COPY, missing_values=answer))["copy"], expected)
    with_a_fill_value_of_zero(path, COUNTS + 1)
    np.testing.assert_array_equal(fd.lazy(workflow(tmp_path, COPY))["copy"], COUNTS + 1)
    monkeypatch.setattr(zero_fill, "_SEARCHED_BYTES", COUNTS.nbytes - 1)
    with pytest.raises(fd.InputError, match="fill value 0"):
        fd.plan(workflow(tmp_path, COPY))


@pytest.mark.parametrize(
    ("options", "missing"),
    [
        ({"chunk_key_encoding": {"name": "v2", "separator": "/"}}, None),  # A level of OME-Zarr.
        ({"zarr_format": 3}, None),
        ({"fill_value": None}, None),
        ({"attributes": {"_FillValue": 0}}, 0),
        ({"attributes": {"missing_value": 5}}, 5),
    ],
    ids=str,
)
def test_a_store_that_tells_what_its_zeros_are_is_not_asked_about(tmp_path, options, missing):
    with_a_fill_value_of_zero(tmp_path / "in.zarr", **options)
    expected = np.where(np.equal(COUNTS, missing), np.nan, COUNTS)
    np.testing.assert_array_equal(fd.lazy(workflow(tmp_path, COPY))["copy"], expected)


def test_a_coordinate_keeps_its_zero(tmp_path):
    group = zarr.create_group(tmp_path / "in.zarr", zarr_format=2)
    group.create_array("counts", data=COUNTS + 1, attributes={"_ARRAY_DIMENSIONS": ["y", "x"]})
    group.create_array("y", data=np.arange(3, dtype="i2"), fill_value=0, attributes={"_ARRAY_DIMENSIONS": ["y"]})
    assert fd.lazy(workflow(tmp_path, COPY))["y"].values.tolist() == [0, 1, 2]


@pytest.mark.parametrize("index", ["start", "end"])
@pytest.mark.parametrize("rows", [4, 1024], ids=["read whole", "read in parts"])
@pytest.mark.parametrize("left", [0, 0.5], ids=["empty", "cut short"])
def test_a_shard_without_its_bytes_is_damage(tmp_path, index, rows, left):
    shards = {"shape": (rows, 1024), "index_location": index}
    store(tmp_path / "in.zarr", noise((2 * rows, 1024), dtype="c8"), (2, 1024), shards=shards, compressors=None)
    shard = tmp_path / "in.zarr/c/1/0"

    def damage(phase, done, total):
        if done == 0:
            shard.write_bytes(shard.read_bytes()[: int(left * shard.stat().st_size)])

    with pytest.raises(fd.RunError, match="damaged within"):
        fd.run(workflow(tmp_path, COPY), progress=damage)
    if not left:
        with pytest.raises(fd.InputError, match="c/1/0 is an empty file"):
            fd.run(workflow(tmp_path, COPY), overwrite=True)


def test_in_a_store_with_gaps_a_chunk_that_goes_is_told_from_one_that_never_was(tmp_path):
    store(tmp_path / "in.zarr", np.ones((6, 8)), (2, 4))
    (tmp_path / "in.zarr/c/1/0").unlink()
    with pytest.raises(fd.RunError, match=r"c/2/1 of .* is gone"):
        fd.run(workflow(tmp_path, COPY), progress=lambda *_: (tmp_path / "in.zarr/c/2/1").unlink())
