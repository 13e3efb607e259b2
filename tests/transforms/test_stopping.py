"""Test that long loops end soon after their job is cancelled."""

import time

import numpy as np
import pytest

import frft_dask as fd
from frft_dask.common import stopping
from frft_dask.transforms import many_orders
from frft_dask.transforms.bases.library import BasisKey
from frft_dask.transforms.catalogue import METHODS, choose
from tests.oracles import noise

ORDERS = np.random.default_rng(0).uniform(0.1, 1.9, 4001)
LIGHT = {"wavelength": 0.5, "spacing": 2}


def longest_share_unchecked(call):
    """Return the longest processor time between two checks, as a share of the whole call's."""
    call()  # The first may compile kernels, or build a basis.
    times = [time.thread_time()]
    with stopping.checking_with(lambda: times.append(time.thread_time())):
        call()
    gaps = np.diff([*times, time.thread_time()])
    return gaps.max() / gaps.sum()


@pytest.mark.usefixtures("either_fft")
@pytest.mark.parametrize("shape", [(1 << 15,), (2, 1 << 15), (256, 256)])
def test_the_peaks_of_a_sweep(shape):
    x = noise(shape, dtype=np.complex64)
    orders = np.tile(ORDERS[:40, None], 2 if shape == (256, 256) else 1)
    assert longest_share_unchecked(lambda: many_orders.peaks(x, orders, choose("shear"))) < 0.4


@pytest.mark.parametrize("method", METHODS)
def test_a_sweep_by_each_method(method):
    x = noise((8, 256), dtype=np.complex64)
    assert longest_share_unchecked(lambda: fd.sweep(x, ORDERS[:400], method=method)) < 0.5


CALLS = {
    "an even sweep on a basis": lambda: fd.sweep(noise((40, 256)), np.arange(256) / 64, method="candan"),
    "a sweep of images": lambda: fd.sweep2(noise((64, 64)), ORDERS[:50]),
    "autofocus": lambda: fd.autofocus(10 + noise((128, 128)).real, (400, 4000), **LIGHT),
    "optimal_filter": lambda: fd.optimal_filter(noise((16, 4096)), noise((16, 4096), 1), orders=ORDERS[:80]),
    "the givens basis": BasisKey("givens", 256).build,
    "the pei basis": BasisKey("pei", 512).build,
}


@pytest.mark.parametrize("name", CALLS)
def test_other_long_work(name):
    assert longest_share_unchecked(CALLS[name]) < 0.5


def test_a_phase_retrieval():
    planes = np.abs(noise((3, 64, 64)))
    with pytest.warns(RuntimeWarning, match="not converged"):
        assert longest_share_unchecked(lambda: fd.retrieve_phase(planes, distances=[10, 90, 400], **LIGHT)) < 0.5
