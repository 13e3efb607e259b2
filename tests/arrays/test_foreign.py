"""Test the transforms on other libraries' arrays: those of the strict array API, and JAX's."""

import os
import subprocess
import sys

import array_api_strict as strict
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import frft_dask as fd
from frft_dask.transforms import portable
from tests.arrays.gradients import METHODS, assert_gradient, on_the_portable_path, slope
from tests.oracles import error, noise, packets
from tests.support import ROOT

ORDERS = [0, 1, 2, -1, 0.5, 1.5, -0.5, 0.3, 0.77, 1.7, -0.2, -1.3, -1.9, 6.4]
QUICKLY = {"xla_backend_optimization_level": 0, "xla_llvm_disable_expensive_passes": True}
ON_A_CPU = pytest.mark.skipif(jax.default_backend() != "cpu", reason="JAX puts its arrays on another device")
jax.config.update("jax_enable_x64", True)


def on_host(y):
    return np.asarray(y.to_device(strict.Device("CPU_DEVICE")))


@METHODS
@pytest.mark.parametrize("n", [1, 2, 37, 64])
def test_the_strict_api_gives_our_numbers_on_its_device(method, n):
    x, device = noise((3, n)), strict.Device("device1")
    for order in ORDERS:
        for given in (order, strict.asarray(order, device=device)):
            y = fd.frft(strict.asarray(x, device=device), given, method=method)
            assert (y.device, y.dtype) == (device, strict.complex128)
            assert error(on_host(y), fd.frft(x, order, method=method)) < 1e-12


@pytest.mark.parametrize("dtype", ["f4", "f8", "i2", "i4", "?", "c8"])
def test_every_function_and_type(dtype):
    x = (10 * noise((12, 3, 10))).real.astype(dtype)
    pairs = [[0.3, 1.2], [0.9, -0.4]]
    calls = [(fd.ifrft, 0.6, 0), (fd.frft2, pairs[0], (0, 2)), (fd.ifrft2, 0.7, (2, 0)), (fd.sweep, pairs[1], 0)]
    for function, orders, axes in [*calls, (fd.sweep2, pairs, (0, 2))]:
        expected, got = function(x, orders, axes), on_host(function(strict.asarray(x), orders, axes))
        assert got.dtype == expected.dtype and error(got, expected) < 1e-6


def test_refusals():
    x = strict.asarray(noise((2, 8)), device=strict.Device("device1"))
    for call, words in [
        (lambda: fd.frft(x, 0.5, method="candan"), "Use shear or polyphase"),
        (lambda: fd.frft(x, np.nan), "NaN"),
        (lambda: fd.frft(x, [0.5, 0.6, 0.7]), "one number"),
        (lambda: fd.sweep(x, 0.5), "a list of orders"),
        (lambda: fd.frft(x, 0.5, 2), "no axis 2"),
        (lambda: jax.grad(lambda a: fd.frft(noise(8), a).real.sum())(0.3), "in the same library"),
    ]:
        with pytest.raises(fd.InputError, match=words):
            call()


@METHODS
@pytest.mark.parametrize("order", [0.0, 0.3, 1.0, 1.4, -1.8])
def test_jax_gradients_match_the_closed_form(method, order):
    x, weights = packets(256, 0), packets(256, order + 0.1).conj()

    def loss(x, order):
        return jnp.sum(weights * fd.frft(x, order, method=method)).real

    gradient = jax.grad(loss, (0, 1))
    to_data, to_order = (jax.jit(gradient) if order in (1.0, 1.4) else gradient)(jnp.asarray(x), order)
    assert to_order == pytest.approx(slope(weights, order, 256), rel=1e-6)
    assert_gradient(to_data, packets(256, 0.1).conj(), method)


@ON_A_CPU
def test_a_plain_jax_array_takes_any_method_on_our_own_code(monkeypatch):
    monkeypatch.delattr(portable, "Rotator")
    y = fd.sweep(jnp.asarray(x := noise((2, 32))), jnp.asarray([0.3, 0.5]), method="candan")
    assert isinstance(y, jax.Array) and error(y, fd.sweep(x, [0.3, 0.5], method="candan")) == 0


def test_jax_transformations_agree_with_the_portable_path():
    x, orders, weights = jnp.asarray(noise((3, 14))), jnp.array([0.3, 1.2, -1.7]), noise(14, seed=1)

    def loss(x, order):
        return jnp.sum(jnp.abs(fd.frft(x, order) + weights) ** 3)

    def everything(x, orders):
        return [
            *jax.vmap(jax.grad(loss, (0, 1)))(x, orders),
            jax.vmap(loss, (None, 0))(x, orders),
            jax.jacfwd(jax.jacfwd(loss, 1), 1)(x, orders[0]),
            jax.jacrev(jax.grad(loss, 0), 1)(x.real, orders[1]),
        ]

    def compiled():
        """Compile all as one program, which is far cheaper than each operation. A new function is traced again."""
        return jax.jit(lambda *inputs: everything(*inputs), compiler_options=QUICKLY)(x, orders)

    ours = compiled()
    with on_the_portable_path():
        for got, expected in zip(ours, compiled(), strict=True):
            assert error(np.asarray(got), np.asarray(expected)) < 1e-10


@METHODS
def test_jax_compiles_every_form_of_order_on_the_portable_path(method):
    """It runs on JAX's default device, and so on a GPU where there is one."""
    x, pairs = noise((len(ORDERS), 5, 8)), np.array([ORDERS, ORDERS[::-1]]).T
    weights = packets(256, 0.5).conj()

    def loss(order):
        return jnp.sum(weights * fd.frft(jnp.asarray(packets(256, 0)), order, method=method)).real

    def everything(x, pairs):
        return [
            fd.ifrft(x, 1.7, method=method),
            fd.frft2(x, pairs, method=method),
            fd.sweep2(x, [(pairs[7, 0], 0.7)], method=method),
        ]

    with on_the_portable_path():
        results = jax.jit(everything, compiler_options=QUICKLY)(x, pairs)
        gradient = np.asarray(jax.jit(jax.grad(loss), compiler_options=QUICKLY)(1.4))
    for got, expected in zip(results, everything(x, pairs), strict=True):
        assert error(np.asarray(got), expected) < 1e-12
    assert gradient == pytest.approx(slope(weights, 1.4, 256), rel=1e-6)


@ON_A_CPU
def test_jax_gradients_on_a_cpu_use_our_own_code(monkeypatch):
    monkeypatch.delattr(portable, "Rotator")
    x = jnp.asarray(noise(32))
    assert error(jax.grad(lambda x: jnp.sum(jnp.abs(fd.frft(x, 0.4)) ** 2))(x), 2 * x.conj()) < 1e-13


def test_jax_on_several_devices():
    environment = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=2", "JAX_PLATFORMS": "cpu"}
    words = [sys.executable, "-m", "tests.arrays.on_two_devices"]
    outcome = subprocess.run(words, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert outcome.returncode == 0, outcome.stderr[-3000:]
