"""Check that an order for each item gives what a loop over the items does, for every method and library."""

import array_api_strict as strict
import dask.array as da
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import torch
import xarray as xr

import frft_dask as fd
from tests.arrays.gradients import FORWARD_MODE, METHODS, on_the_portable_path, slope
from tests.oracles import error, noise, packets

ALL_METHODS = ["shear", "polyphase", "fresnel", "weighted", "candan", "pei", "krawtchouk"]
ORDERS = np.array([0, 1, 2, -1, 0.5, 1.5, -0.5, 0.3, 0.77, 0.77, 1.7, -0.2, -1.3, -1.9, 6.4, 0.31, 0.9, 1.2, 1.4])
jax.config.update("jax_enable_x64", True)


@pytest.mark.usefixtures("either_fft")
@pytest.mark.parametrize("method", ALL_METHODS)
@pytest.mark.parametrize(
    ("n", "dtype", "within"), [(1, "c8", 1e-6), (45, "f4", 1e-6), (64, "c16", 1e-13), (37, "i2", 1e-6)]
)
def test_it_equals_a_loop(method, n, dtype, within):
    x = 100 * noise((16, n, len(ORDERS)))
    x = (x if dtype[0] == "c" else x.real).astype(dtype)
    expected = np.stack([fd.frft(x[..., j], order, method=method) for j, order in enumerate(ORDERS)], axis=-1)
    got = fd.frft(x, ORDERS, axis=1, method=method, workers=2)
    assert got.dtype == expected.dtype and error(got, expected) < within
    np.testing.assert_array_equal(got[..., 0], x[..., 0])


@pytest.mark.parametrize(("dtype", "within"), [("c8", 1e-6), ("c16", 1e-9)])
def test_a_large_batch_matches_the_closed_form(dtype, within):
    orders = np.random.default_rng(0).uniform(-4, 4, (50, 1))
    got = fd.frft(np.broadcast_to(packets(1024, 0).astype(dtype), (50, 7, 1024)), orders)
    assert error(got, np.array([packets(1024, (order + 2) % 4 - 2) for order in orders[:, 0]])) < within


@pytest.mark.parametrize("shape", [(12, 10), (256, 270)])
def test_images_take_a_pair_each_and_nan_spoils_only_its_own(shape):
    x, pairs = noise((shape[0], 3, shape[1])), np.array([[0.3, 1.2], [np.nan, 1], [-0.8, 2]])
    got = fd.frft2(x, pairs, (0, 2))
    assert np.isnan(got[:, 1]).all()
    for j in (0, 2):
        assert error(got[:, j], fd.frft2(x[:, j], pairs[j])) < 1e-13
    assert error(fd.ifrft2(got, pairs, (0, 2))[:, ::2], x[:, ::2]) < 1e-13


def test_complex_orders_on_an_eigenbasis():
    x, orders = noise((3, 16)), [0.5 - 0.01j, 0.2, 1 + 0.02j]
    expected = [fd.frft(row, order, method="candan") for row, order in zip(x, orders, strict=True)]
    assert error(fd.frft(x, orders, method="candan"), np.array(expected)) < 1e-13
    with pytest.raises(fd.InputError, match="overflow"):
        fd.frft(x, [0, 1, 1000j], method="candan")


@pytest.mark.parametrize("method", ["shear", "candan"])
def test_lazy_and_labelled_orders_are_matched_by_name(method):
    x, orders, response = noise((3, 32, 3)), np.arange(9).reshape(3, 3) / 7, np.hanning(32)
    data = xr.DataArray(da.from_array(x, (2, 16, 1)), {"a": [5, 6, 7]}, ("a", "t", "b"))
    given = xr.DataArray(da.from_array(orders.T, 2), {"a": [5, 6, 7]}, ("b", "a"))
    got = fd.frfilter(data, given, response, "t", method=method)
    assert isinstance(got.data, da.Array)
    for a, b in np.ndindex(3, 3):
        assert error(got.values[a, :, b], fd.frfilter(x[a, :, b], orders[a, b], response, method=method)) < 1e-13
    with pytest.raises(fd.InputError, match="other labels along 'a'"):
        fd.frft(data, given.assign_coords(a=[7, 6, 5]), "t")
    with pytest.raises(fd.InputError, match="dimensions"):
        fd.frft(data, given.rename(b="c"), "t")


@pytest.mark.parametrize("kind", [np.asarray, torch.tensor, jnp.asarray, strict.asarray])
def test_refusals(kind):
    x = kind(noise((3, 4, 8)))
    for function, orders, words in [
        (fd.frft, np.ones(3), r"one for each signal: \(3, 4\)"),
        (fd.frft, np.ones((2, 3, 4)), "one for each signal"),
        (fd.frft2, np.ones(3), r"a pair for each image: \(3, 2\)"),
        (fd.frft, np.full(4, np.inf), "infinite"),
        (fd.frft2, [0.5, np.nan], "NaN"),
    ]:
        with pytest.raises(fd.InputError, match=words):
            function(x, orders)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@METHODS
def test_the_array_api_takes_them_too(method):
    x, orders = noise((len(ORDERS) + 1, 2, 20)), np.append(ORDERS, np.nan)[:, None]
    got = np.asarray(fd.frft(strict.asarray(x), strict.asarray(orders), method=method))
    np.testing.assert_allclose(got, fd.frft(x, orders, method=method), atol=1e-12)


def _by_torch(weights, x, orders, method):
    given = torch.tensor(orders, requires_grad=True)
    (torch.tensor(weights) * fd.frft(torch.tensor(x), given, method=method)).sum().real.backward()
    return given.grad.numpy()


def _by_torch_alone(*arguments):
    with on_the_portable_path():
        return _by_torch(*arguments)


def _by_torch_forward(weights, x, orders, method):
    def loss(given):
        return (torch.tensor(weights) * fd.frft(torch.tensor(x), given, method=method)).sum().real

    return torch.func.jacfwd(loss)(torch.tensor(orders)).numpy()


def _by_jax(weights, x, orders, method):
    return jax.jit(jax.grad(lambda given: (weights * fd.frft(jnp.asarray(x), given, method=method)).sum().real))(orders)


@FORWARD_MODE
@METHODS
@pytest.mark.parametrize("gradient", [_by_torch, _by_torch_alone, _by_torch_forward, _by_jax])
def test_gradients_to_the_orders_match_the_closed_form(method, gradient):
    orders, weights = np.array([[0.4], [1.4], [-1.8], [0.4]]), packets(256, 0.5).conj()
    got = gradient(weights, np.array([packets(256, 0)] * 4), orders, method)
    assert error(np.asarray(got), np.array([[slope(weights, order, 256)] for order in orders[:, 0]])) < 1e-6


def test_gradients_to_the_data_under_vmap():
    x, weights, orders = noise((5, 3, 16)), noise((3, 16), 1), [0.3, 1.7, -0.9]
    expected = np.broadcast_to(fd.ifrft(weights, orders), x.shape)
    by_torch = torch.func.grad(lambda row: (torch.tensor(weights).conj() * fd.frft(row, orders)).sum().real)
    by_jax = jax.grad(lambda row: (weights.conj() * fd.frft(row, orders)).sum().real)
    assert error(torch.func.vmap(by_torch)(torch.tensor(x)).numpy(), expected) < 1e-12
    assert error(np.conj(jax.vmap(by_jax)(jnp.asarray(x))), expected) < 1e-12


def test_a_layer_learns_an_order_for_each_channel():
    truth, layer = [0.25, 0.85], fd.nn.FrFT([0.2, 0.9]).double()
    x = torch.tensor(np.stack([packets(64, 0)] * 2, axis=1))
    target = torch.tensor(np.stack([packets(64, order) for order in truth], axis=1))
    optimiser = torch.optim.LBFGS(layer.parameters(), line_search_fn="strong_wolfe")

    def loss():
        optimiser.zero_grad()
        value = (layer(x).abs() - target.abs()).square().sum()
        value.backward()
        return value

    optimiser.step(loss)
    np.testing.assert_allclose(layer.order.detach(), truth, atol=1e-4)
    assert fd.nn.FrFT2([[0.2, 0.3], [0.9, 1], [1, 2]])(torch.zeros(4, 3, 6, 8)).shape == (4, 3, 6, 8)
