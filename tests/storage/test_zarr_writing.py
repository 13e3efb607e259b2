import numpy as np
import pytest
import zarr
from zarr.storage import MemoryStore

from frft_dask.storage.files import parts
from frft_dask.storage.zarr_writing import StoredArray, encode
from tests.oracles import noise


@pytest.mark.parametrize("rows", [slice(2, 6), slice(4, 7)], ids=["whole chunks", "to the edge"])
@pytest.mark.parametrize("dtype", ["c8", "c16", "f2", "f8"])
def test_our_chunks_are_byte_for_byte_zarrs(tmp_path, rows, dtype):
    values = noise((6, rows.stop - rows.start)).real.astype(dtype).T
    stored = StoredArray("a", (7, 6), np.dtype(dtype), ("y", "x"), (2, 3))
    stored.create(zarr.storage.LocalStore(tmp_path))[rows] = values
    expected = {str(path.relative_to(tmp_path)): path.read_bytes() for path in tmp_path.glob("a/c/*/*")}
    ours = encode("a", stored.create(MemoryStore()).metadata, (rows, slice(0, 6)), values)
    assert {key: b"".join(parts(content)) for key, content in ours.items()} == expected


@pytest.mark.parametrize(("rows", "dtype"), [(slice(1, 3), "f4"), (slice(6, 8), "f4"), (slice(0, 2), "c8")])
def test_a_write_that_would_race_or_drop_values_is_stopped(rows, dtype):
    metadata = StoredArray("a", (7,), np.dtype("f4"), ("y",), (2,)).create(MemoryStore()).metadata
    with pytest.raises(AssertionError, match="not whole chunks"):
        encode("a", metadata, (rows,), np.zeros(2, dtype))
