"""Check that the chirp functions take Dask and xarray arrays, and that they refuse bad options by name."""

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr

import frft_dask as fd
from tests.arrays.test_transforms import never
from tests.oracles import noise, pulse, rings


def test_dask_signals():
    x = (pulse(256, 1e-3, 0.1)[:, None] + 0.1 * noise((3, 256, 4))).astype(np.complex64)
    with dask.config.set(scheduler=never):
        cleaned, found = fd.remove_chirps(da.from_array(x, chunks=(2, 100, 3)), axis=1, max_chirps=2)
    assert (found.rate.shape, cleaned.dtype) == ((3, 4, 2), np.complex64)
    eager = fd.remove_chirps(x, axis=1, max_chirps=2, workers=2)
    np.testing.assert_allclose(cleaned.compute(), eager[0], atol=1e-5)
    np.testing.assert_allclose(found.rate.compute(), eager[1].rate, rtol=1e-6)
    assert fd.find_chirps(da.from_array(x[0, :, 0], 50)).rate.compute() == pytest.approx([1e-3], rel=0.01)


def test_xarray_images_on_dask():
    stack = np.stack([rings((40, 50), (0.3, k)).real for k in (0.4, 0.5)])
    x = xr.DataArray(stack, {"t": [5, 6], "y": np.arange(40)}, ("t", "y", "x")).chunk(t=1, y=20)
    cleaned, found = fd.remove_chirps2(x, axes=("y", "x"))
    assert (found.rate.dims, found.phase.dims) == (("t", "chirp", "axis"), ("t", "chirp"))
    np.testing.assert_allclose(found.rate.sel(t=6).values[0], [0.3 / 40, 0.5 / 50])
    assert set(cleaned.coords) == {"t", "y"}
    assert abs(cleaned).max() < 1e-6


@pytest.mark.parametrize(
    "options",
    [
        {"sample_rate": 0},
        {"max_chirps": 0},
        {"search": "quick"},
        {"false_alarm": 1},
        {"rates": (2, 1)},
        {"rates": 3},
        {"min_rate": -1},
        {"mode": "erase"},
    ],
)
def test_refusals_name_the_option(options):
    with pytest.raises(fd.InputError, match=next(iter(options))):
        fd.remove_chirps(np.ones(64), **options)
