"""Test complex orders, and the refusal of those that would overflow."""

import numpy as np
import pytest
from scipy.special import eval_hermite

import frft_dask as fd
from tests.oracles import error, noise
from tests.support import arrays_of, store, workflow


@pytest.mark.parametrize("method", ["candan", "pei", "krawtchouk"])
@pytest.mark.parametrize("shape", [(2, 33), (40, 32)])
def test_orders_add(method, shape):
    x = noise(shape)
    first, second = 0.4 - 0.05j, 4.9 + 0.02j
    once = fd.frft(x, first, method=method)
    twice = fd.frft(once, second, method=method)
    assert error(twice, fd.frft(x, first + second, method=method)) < 1e-13
    assert error(fd.ifrft(once, first, method=method), x) < 1e-13
    assert error(fd.sweep(x, [first, 1, first + second], method=method)[::2], np.stack([once, twice])) < 1e-13
    assert error(fd.mfrft(x, [first] * shape[1], method=method), once) < 1e-13


@pytest.mark.parametrize("method", ["candan", "pei"])
@pytest.mark.parametrize("order", [0.6 - 0.2j, -0.3j, 1 + 0.02j])
def test_hermite_gauss_functions_keep_their_shape(method, order):
    t, k = fd.coordinates(128), np.arange(8)[:, None]
    modes = eval_hermite(k, np.sqrt(2 * np.pi) * t) * np.exp(-np.pi * t**2)
    for got, expected in zip(
        fd.frft(modes, order, method=method), modes * np.exp(-0.5j * np.pi * k * order), strict=True
    ):
        assert error(got, expected) < 1e-10


def test_images_halves_and_the_step(tmp_path):
    x, orders = noise((3, 12, 10)), (0.3 - 0.1j, 1.2)
    expected = fd.frft(fd.frft(x, orders[0], 1, method="pei"), orders[1], method="pei")
    assert error(fd.frft2(x, orders, method="pei"), expected) < 1e-13
    assert error(fd.frct(fd.frct(x, 0.3 - 0.1j), 0.7 + 0.1j), fd.frct(x, 1)) < 1e-13
    store(tmp_path / "in.zarr", x)
    steps = [{"transform": {"order": ["0.3-0.1j", 1.2], "method": "pei"}}, {"save": "y"}]
    assert error(arrays_of(fd.run(workflow(tmp_path, steps, axes=[1, 2])).output)["y"], expected) < 1e-13


def test_an_order_that_would_overflow_is_refused():
    x = noise((64, 64))
    for call, words in [
        (lambda: fd.frft(x, 8j, method="candan"), "would overflow.* 1e349"),
        (lambda: fd.ifrft(x.astype("c8"), -1j, method="pei"), "would overflow.*double precision"),
        (lambda: fd.frft2(x, 4j, method="candan"), "would overflow"),
        (lambda: fd.sweep(x, [0, 8j], method="candan"), "would overflow"),
        (lambda: fd.frft(1e200 * x, 4j, method="candan"), "makes this data overflow"),
        (lambda: fd.frft(x, 0.5j), "such as candan"),
    ]:
        with pytest.raises(fd.InputError, match=words):
            call()
    assert np.isfinite(fd.frft(x, -1e6j, method="candan")).all()
