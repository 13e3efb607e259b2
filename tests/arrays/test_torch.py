"""Test the transforms in PyTorch: their gradients, its transformations and compilers, and the layers."""

import io
import subprocess
import sys

import numpy as np
import pytest
import torch
from torch.func import grad, jacfwd, jacrev, vmap
from torch.fx.experimental.proxy_tensor import make_fx

import frft_dask as fd
from frft_dask.arrays.foreign.with_torch import operator
from frft_dask.nn import FrFT, FrFT2
from frft_dask.transforms import portable
from tests.arrays.gradients import FORWARD_MODE, JIT_TRACE, METHODS, assert_gradient, on_the_portable_path, slope
from tests.oracles import error, noise, packets


def tensor(values, requires_grad=False):
    return torch.tensor(np.asarray(values), requires_grad=requires_grad)


@METHODS
def test_gradients_match_the_closed_form(method, either_fft, monkeypatch):
    monkeypatch.delattr(portable, "Rotator")
    orders = [0.0, 0.4, 1.0, 1.4, -1.8]
    weights, given, x = packets(256, 0.5).conj(), tensor(orders, True), tensor(packets(256, 0), True)
    (tensor(weights) * fd.sweep(x, given, method=method)).sum().real.backward()
    np.testing.assert_allclose(given.grad, [slope(weights, a, 256) for a in orders], rtol=1e-6, atol=1e-7)
    assert_gradient(x.grad.numpy().conj(), sum(packets(256, 0.5 - a) for a in orders).conj(), method)


@FORWARD_MODE
@METHODS
@pytest.mark.parametrize("order", [0.3, -0.8, 1.7])
@pytest.mark.parametrize("shape", [(5, 6), (1, 37)])
def test_gradcheck(method, order, shape):
    def transform(x, order):
        return fd.ifrft2(x, (0.2, order), method=method)

    inputs = (tensor(noise(shape).real if order > 0 else noise(shape), True), tensor(order, True))
    options = {"check_batched_grad": True, "fast_mode": True}
    assert torch.autograd.gradcheck(transform, inputs, check_forward_ad=True, **options)
    assert torch.autograd.gradgradcheck(transform, inputs, check_fwd_over_rev=True, **options)


@pytest.mark.parametrize(("dtype", "method"), [("c8", "shear"), ("f8", "polyphase")])
def test_opcheck(dtype, method):
    x = tensor((noise((3, 16)) if dtype == "c8" else noise((3, 16)).real).astype(dtype), True)
    found = torch.library.opcheck(operator, (x, tensor([0.3, 1.2], True), [0], 1, method, None, False, 0))
    assert set(found.values()) == {"SUCCESS"}


@FORWARD_MODE
@METHODS
def test_transformations_agree_with_the_portable_path(method):
    x, weights = tensor(noise((3, 14)).real), tensor(noise(14, seed=1))

    def loss(x, order):
        return ((fd.frft(x, order, method=method) + weights).abs() ** 3).sum()

    def everything():
        pairs = [(outer, inner) for outer in (jacfwd, jacrev) for inner in (jacfwd, jacrev)]
        second = [outer(inner(loss, j), 1)(x, tensor(1.2)) for outer, inner in pairs for j in (0, 1)]
        return [
            *second,
            *vmap(grad(loss, (0, 1)), (0, None))(x, tensor(0.3)),
            grad(grad(grad(loss, 1), 1), 1)(x, x[0, 0]),
        ]

    ours = everything()
    with on_the_portable_path():
        for got, expected in zip(ours, everything(), strict=True):
            assert error(got.numpy(), expected.numpy()) < 1e-10


@pytest.mark.parametrize("method", ["shear", "candan"])
def test_vmap(method):
    x, orders = noise((16, 3)), [0.3, 1.2, -1.7]
    each = fd.sweep(x, orders, 0, method=method)

    def mapped(in_dims, *inputs):
        return vmap(lambda x, order: fd.frft(x, order, 0, method=method), in_dims)(*map(tensor, inputs)).numpy()

    assert error(mapped((1, None), x, 0.3), each[0].T) < 1e-14
    assert error(mapped((None, 0), x, orders), each) < 1e-14
    assert error(mapped((1, 0), x, orders), np.einsum("knk->kn", each)) < 1e-14


TRACERS = {
    "trace": lambda layer, x: torch.jit.trace(layer, x),
    "make_fx": lambda layer, x: make_fx(layer)(x),
    "export": lambda layer, x: torch.export.export(layer, (x,)).module(),
    "compile": lambda layer, x: torch.compile(layer, fullgraph=True, backend="aot_eager"),
}


@JIT_TRACE
@pytest.mark.parametrize("tracer", TRACERS)
def test_a_traced_layer_takes_new_data_in_double_precision(tracer):
    layer = FrFT(0.75).double()
    traced, x = TRACERS[tracer](layer, tensor(noise((7, 256)))), tensor(packets(256, 0), True)
    y = traced(x)
    assert error(y.detach().numpy(), packets(256, 0.75)) < 1e-12
    (tensor(weights := packets(256, 0.5).conj()) * y).sum().real.backward()
    assert layer.order.grad == pytest.approx(slope(weights, 0.75, 256), rel=1e-6)


def test_a_compiled_sweep_takes_numpy_orders():
    x, orders = noise((2, 16)), np.linspace(0, 2, 5)
    compiled = torch.compile(fd.sweep, fullgraph=True, backend="eager")
    assert error(compiled(tensor(x), orders).numpy(), fd.sweep(x, orders)) < 1e-14


def test_a_first_call_may_be_compiled_and_nothing_else_loads_torch():
    script = """
import sys, frft_dask as fd
fd.frft([1.0, 2.0], 0.5), fd.run
assert "torch" not in sys.modules
import torch
x = torch.randn(4, 32, dtype=torch.float64)
compiled = torch.compile(lambda x, a: fd.ifrft2(fd.frft2(x, a), a).real, fullgraph=True, backend="aot_eager")
assert (compiled(x, torch.tensor(0.3)) - x).abs().max() < 1e-13 and fd.nn.FrFT
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_views_types_and_devices():
    x = noise((4, 16))
    assert torch.equal(fd.frft(tensor(x).conj(), 0.3), tensor(fd.frft(x.conj(), 0.3)))
    assert fd.frft(tensor(x.real).bfloat16(), 0.3).dtype == torch.complex64
    assert fd.frft(torch.empty((2, 8), device="meta"), 0.3).device.type == "meta"
    assert error(fd.frft(tensor(x), 0.5 - 0.1j, method="pei").numpy(), fd.frft(x, 0.5 - 0.1j, method="pei")) == 0
    y = fd.frft(given := tensor(x, True), 0.3)
    y[:, ::2] = 0
    y.abs().square().sum().backward()
    assert error(given.grad.numpy(), 2 * fd.ifrft(y.detach().numpy(), 0.3)) < 1e-14


def test_a_layer_learns_the_order():
    x, layer = tensor(packets(64, 0)), FrFT2((0.6, 0.6))
    target, optimiser = fd.frft2(x, (0.7, 0.55)), torch.optim.LBFGS(layer.parameters(), line_search_fn="strong_wolfe")

    def loss():
        optimiser.zero_grad()
        (found := (layer(x) - target).abs().square().sum()).backward()
        return found

    optimiser.step(loss)
    torch.save(layer.state_dict(), saved := io.BytesIO())
    (fresh := FrFT2((0, 0), trainable=False)).load_state_dict(torch.load(io.BytesIO(saved.getvalue())))
    assert fresh.order.tolist() == pytest.approx([0.7, 0.55], abs=1e-4) and not fresh(x).requires_grad


CASTS = {
    "half": lambda model: model.half(),
    "bfloat16": lambda model: model.bfloat16(),
    "to": lambda model: model.to("cpu", torch.bfloat16),
    "type": lambda model: model.type(torch.float16),
    "there and back": lambda model: model.half().float(),
}


@pytest.mark.parametrize("cast", CASTS)
def test_a_cast_of_the_model_keeps_the_orders(cast):
    model = CASTS[cast](torch.nn.ModuleList([FrFT(0.7716), FrFT2((0.7716, 1.2345), trainable=False)]))
    copy = CASTS[cast](torch.nn.ModuleList([FrFT(), FrFT2((1, 1))]))
    copy.load_state_dict(model.state_dict())
    for layers in (model, copy):
        assert error(layers[0](tensor(packets(256, 0))).detach().numpy(), packets(256, 0.7716)) < 1e-4
        assert layers[1].order.tolist() == pytest.approx([0.7716, 1.2345], abs=1e-7)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("autocast", [False, True])
def test_a_model_in_half_precision_learns_in_steps_that_half_precision_would_lose(dtype, autocast):
    x, model = tensor(packets(64, 0).real).float(), torch.nn.Sequential(torch.nn.Linear(64, 64, False), FrFT(0.77))
    torch.nn.init.eye_(model[0].weight)
    target, optimiser = fd.frft(x, 0.7716), torch.optim.Adam(model[1].parameters(), lr=1e-4)
    if not autocast:
        model, x = model.to(dtype), x.to(dtype)
    for _ in range(60):
        optimiser.zero_grad()
        with torch.autocast("cpu", dtype, enabled=autocast):
            loss = (model(x) - target).abs().square().sum()
        loss.backward()
        optimiser.step()
    assert model[1].order.item() == pytest.approx(0.7716, abs=2e-4) and model[0].weight.grad.isfinite().all()


def test_an_order_is_never_made_or_loaded_in_half_precision():
    torch.set_default_dtype(torch.bfloat16)
    try:
        layer = FrFT(0.7716)
    finally:
        torch.set_default_dtype(torch.float32)
    assert layer.order.item() == pytest.approx(0.7716, abs=1e-7)
    layer.load_state_dict({"order": torch.tensor(0.5).half()}, assign=True)
    assert (layer.order.dtype, layer.order.item(), layer.order.requires_grad) == (torch.float32, 0.5, True)
    assert layer.to("meta", torch.float16).order.is_meta and layer.double().order.dtype == torch.float64


def test_refusals():
    x = tensor(noise((2, 8)), True)
    for call, words in [
        (lambda: fd.frft(x, 0.5, method="candan"), "Use shear or polyphase"),
        (lambda: FrFT(method="candan"), "Use shear or polyphase"),
        (lambda: FrFT2((0.5, 0.6, 0.7)), "one number"),
        (lambda: fd.frft(x, torch.tensor(np.nan)), "NaN"),
        (lambda: fd.frft(x, 0.5j), "real number"),
        (lambda: fd.frft(x, "half"), "real number"),
    ]:
        with pytest.raises(fd.InputError, match=words):
            call()
