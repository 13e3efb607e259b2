"""Check that the chunks and the metadata that we encode ourselves equal those that Zarr writes."""

import json

import numpy as np
import pytest
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec

from frft_dask.storage.files import parts
from frft_dask.storage.zarr_writing import StoredArray, encode, metadata_files
from tests.oracles import noise


@pytest.mark.parametrize("rows", [slice(2, 6), slice(4, 7)], ids=["whole chunks", "to the edge"])
@pytest.mark.parametrize("dtype", ["c8", "c16", "f2", "f8"])
def test_our_chunks_are_byte_for_byte_zarrs(tmp_path, rows, dtype):
    values = noise((6, rows.stop - rows.start)).real.astype(dtype).T
    fill = complex(np.nan, np.nan) if dtype[0] == "c" else np.nan
    layout = {"shape": (7, 6), "dtype": dtype, "chunks": (2, 3), "fill_value": fill, "compressors": Crc32cCodec()}
    zarr.create_array(tmp_path, name="a", **layout)[rows] = values
    expected = {str(path.relative_to(tmp_path)): path.read_bytes() for path in tmp_path.glob("a/c/*/*")}
    ours = encode(StoredArray("a", (7, 6), np.dtype(dtype), ("y", "x"), (2, 3)), (rows, slice(0, 6)), values)
    assert {key: b"".join(parts(content)) for key, content in ours.items()} == expected


@pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")
def test_our_metadata_is_zarrs(tmp_path):
    root, codecs = zarr.create_group(tmp_path, attributes={"a": 1}), [ZstdCodec(level=1), Crc32cCodec()]
    layout = {"shape": (8, 6), "chunks": (2, 3), "dimension_names": ("y", "x"), "compressors": codecs}
    root.create_array("plain", dtype="i2", fill_value=-1, attributes={"units": "V"}, **layout)
    root.create_array("group/sharded", dtype="u1", shards=(4, 6), **layout)
    for path in ("group", ""):
        zarr.consolidate_metadata(tmp_path, path)
    arrays = [
        StoredArray("plain", (8, 6), np.dtype("i2"), ("y", "x"), (2, 3), attrs={"units": "V"}, fill=-1),
        StoredArray("group/sharded", (8, 6), np.dtype("u1"), ("y", "x"), (2, 3), (4, 6)),
    ]
    expected = {str(path.relative_to(tmp_path)): json.loads(path.read_text()) for path in tmp_path.rglob("zarr.json")}
    assert {key: json.loads(content) for key, content in metadata_files(arrays, {"a": 1}).items()} == expected


@pytest.mark.parametrize(("rows", "dtype"), [(slice(1, 3), "f4"), (slice(6, 8), "f4"), (slice(0, 2), "c8")])
def test_a_write_that_would_race_or_drop_values_is_stopped(rows, dtype):
    with pytest.raises(AssertionError, match="not whole chunks"):
        encode(StoredArray("a", (7,), np.dtype("f4"), ("y",), (2,)), (rows,), np.zeros(2, dtype))
