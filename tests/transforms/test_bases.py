"""Test that a basis does not depend on rounding, and that its cache is bounded and safe under threads."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import frft_dask as fd
from frft_dask.common.caching import ByteCache
from frft_dask.transforms.bases import givens, library, pei
from tests.oracles import error, hermite_gauss, noise, packets


@pytest.mark.parametrize(("module", "source"), [(pei, "hermite_gauss"), (givens, "_half_dft")])
@pytest.mark.parametrize("n", [16, 64, 255, 512])
def test_rounding_does_not_change_a_basis(monkeypatch, module, source, n):
    clean = module.build(n).dense()[0]
    exact = getattr(module, source)

    def rounded_otherwise(*args):
        values = exact(*args)
        return values * (1 + 1e-15 * noise(values.shape).real)

    monkeypatch.setattr(module, source, rounded_otherwise)
    assert np.abs(module.build(n).dense()[0] - clean).max() < 1e-10


@pytest.mark.parametrize("method", ["candan", "pei"])
def test_vectors_are_the_hermite_gauss_functions_with_their_signs(method):
    vectors, indices = fd.eigenbasis(256, method)
    assert list(indices) == [*range(255), 256]
    assert error(vectors[:, :30], np.stack([hermite_gauss(k, 256) for k in range(30)], axis=1)) < 1e-10


def test_one_basis_serves_every_order_and_precision():
    built = []

    def build_and_record(key):
        built.append(key)
        return key.build()

    library.CACHE.clear()
    with library.supplied_by(build_and_record):
        for order in (0.1, 0.2):
            for dtype in (np.complex64, np.complex128):
                fd.frft(noise(50, dtype=dtype), order, method="candan")
    assert len(built) == 1


def test_cache_is_bounded_and_drops_the_least_recent():
    cache = ByteCache(30_000)
    first = cache.get(0, lambda: np.zeros(1000))
    for key in range(1, 20):
        cache.get(key, lambda: np.zeros(1000))
        assert cache.get(0, lambda: np.ones(1)) is first
        assert cache.nbytes <= 30_000
    assert cache.get(1, lambda: np.ones(1)).size == 1


def test_cache_builds_once_under_threads():
    cache, builders = ByteCache(1 << 20), []

    def build():
        builders.append(threading.get_ident())
        time.sleep(0.05)
        return np.zeros(3)

    with ThreadPoolExecutor(8) as pool:
        values = list(pool.map(lambda _: cache.get("key", build), range(8)))
    assert len(builders) == 1
    assert all(value is values[0] for value in values)


@pytest.mark.usefixtures("either_fft")
@pytest.mark.parametrize("method", ["shear", "polyphase", "fresnel", "weighted", "candan"])
def test_many_tiles_on_many_threads(method):
    x = np.tile(packets(257, 0), (101, 1))
    expected = np.tile(fd.frft(x[:7], 0.3, method=method), (101, 1))
    with ThreadPoolExecutor(4) as pool:
        for got in pool.map(lambda workers: fd.frft(x, 0.3, method=method, workers=workers), [1, 2, -1, 3]):
            assert error(got, expected) < 1e-13


@pytest.mark.parametrize("method", ["candan", "pei", "krawtchouk"])
def test_no_bit_of_a_basis_follows_the_number_of_threads(method):
    def built(threads):
        with threadpool_limits(threads):
            return library.BasisKey(method, 512).build().dense()[0]

    np.testing.assert_array_equal(built(1), built(2))
