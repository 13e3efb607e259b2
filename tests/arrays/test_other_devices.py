"""Test the path for other devices: forced on PyTorch's CPU tensors, on its meta device, and on CUDA if present."""

import io
from unittest import mock

import numpy as np
import pytest
import torch
from torch.func import grad, jvp, vmap

import frft_dask as fd
from frft_dask.arrays.foreign import dispatch, with_array_api, with_torch
from frft_dask.nn import FrFT, FrFT2
from tests.arrays.gradients import FORWARD_MODE, JIT_TRACE, METHODS, assert_gradient, on_the_portable_path, slope
from tests.oracles import error, noise, packets

pytestmark = pytest.mark.filterwarnings("error::torch.jit.TracerWarning")

ON_OUR_KERNELS = dispatch._on_our_kernels
SHAPE = (2, 5, 8)
# Each range of orders that has its own steps, and both ends of each.
ORDERS = [*np.arange(-2, 2.1, 0.25).tolist(), 6.4, -5.3]
# A function, and orders for data of SHAPE.
CALLS = {
    "frft": (fd.frft, 0.3),
    "ifrft, an order for each item": (fd.ifrft, [[1.7], [-1.0]]),
    "frft2, a pair for each item": (fd.frft2, [[0.2, 2.0], [-1.7, 1.1]]),
    "ifrft2": (fd.ifrft2, [-0.8, 1.2]),
    "sweep": (fd.sweep, [0.2, -1.7]),
    "sweep2": (fd.sweep2, [[1.3, -0.4]]),
}


@pytest.fixture(params=["cpu", "cuda"])
def tensor(request):
    """Yield a function that makes tensors on the device under test."""
    if request.param == "cuda" and not torch.cuda.is_available():
        pytest.skip("There is no CUDA device")
    with on_the_portable_path():
        yield lambda values, **options: torch.tensor(np.asarray(values), device=request.param, **options)


def on_cpu(result):
    return result.numpy(force=True)


class Call(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x, orders):
        return self.function(x, orders)


def compiled(module, inputs, backend="eager", **options):
    torch.compiler.reset()
    return torch.compile(module, fullgraph=True, backend=backend, **options)


TRACERS = {
    "trace": lambda module, inputs: torch.jit.trace(module, inputs, check_trace=False),
    "export": lambda module, inputs: torch.export.export(module, inputs).module(),
    "compile": compiled,
}
EACH_TRACER = pytest.mark.parametrize("tracer", [pytest.param("trace", marks=JIT_TRACE), "export", "compile"])


@METHODS
@pytest.mark.parametrize("n", [1, 2, 37, 64])
def test_each_form_of_order_gives_the_numbers_of_the_cpu(tensor, method, n):
    x = noise((len(ORDERS), n))
    expected = fd.sweep(x, ORDERS, method=method)
    for orders in (ORDERS, tensor(ORDERS)):
        assert error(on_cpu(fd.sweep(tensor(x), orders, method=method)), expected) < 1e-12
        assert error(on_cpu(fd.frft(tensor(x), orders, method=method)), np.einsum("kkn->kn", expected)) < 1e-12


@METHODS
@pytest.mark.parametrize("n", [1, 8])
def test_an_order_that_is_not_finite_spoils_only_its_own_signal(tensor, method, n):
    x = noise((3, n))
    y = on_cpu(fd.frft(tensor(x), tensor([np.nan, 0.3, np.inf]), method=method))
    assert np.isnan(y[::2]).all() and error(y[1], fd.frft(x[1], 0.3, method=method)) < 1e-12


def test_refusals(tensor):
    x = tensor(noise((2, 8)))
    for orders, words in [
        (np.nan, "NaN"),
        ([0.3, np.inf], "infinite"),
        (tensor(True), "real number"),
        (tensor(0.5j), "real number"),
        (tensor([0.1, 0.2, 0.3]), "one for each signal"),
    ]:
        with pytest.raises(fd.InputError, match=words):
            fd.frft(x, orders)


@pytest.mark.parametrize("function", [fd.find_chirps, fd.best_order, fd.frct, fd.whiten], ids=lambda f: f.__name__)
def test_a_function_of_numpy_arrays_says_so(function):
    arguments = (0.5,) if function is fd.frct else ()
    for x in (torch.ones(2, 64, device="meta"), torch.ones(2, 64, requires_grad=True)):
        with pytest.raises(fd.InputError, match="as a NumPy array"):
            function(x, *arguments)


@METHODS
@pytest.mark.parametrize("samples_at_once", [1, 100, 1 << 25])
def test_a_sweep_gives_the_same_in_groups_of_any_size(tensor, method, samples_at_once, monkeypatch):
    monkeypatch.setattr(with_array_api, "_SAMPLES_AT_ONCE", samples_at_once)
    x, orders = noise((11, 3)), np.round(np.r_[-2.3:4.4:0.1, 0.7, 0.2, 0.8], 1)
    for given in (orders, tensor(orders)):
        assert (
            error(on_cpu(fd.sweep(tensor(x), given, 0, method=method)), fd.sweep(x, orders, 0, method=method)) < 1e-12
        )


@pytest.mark.parametrize("shape", [(0, 8), (3, 1)])
def test_with_nothing_to_transform_the_gradient_to_the_order_is_zero(tensor, shape):
    x, order = tensor(noise(shape)), tensor(0.3, requires_grad=True)
    y = fd.frft(x, order)
    y.real.sum().backward()
    assert torch.equal(y, x) and order.grad == 0 and fd.sweep2(x.new_ones(4, 8), []).shape == (0, 4, 8)


@METHODS
def test_without_double_precision_a_number_keeps_its_phase(tensor, method, monkeypatch):
    monkeypatch.setattr(with_torch, "_has_double_precision", lambda device: False)
    x, expected = tensor(packets(4096, 0).astype("c8")), packets(4096, 1.7)
    assert error(on_cpu(fd.frft(x, 1.7, method=method)), expected) < 1e-6
    assert error(on_cpu(fd.frft(x, tensor(1.7), method=method)), expected) < 4096 * 2e-7


@METHODS
@pytest.mark.parametrize("call", CALLS)
def test_nothing_is_taken_to_the_host(method, call):
    """A tensor on the meta device has no values. Orders may lie there too, or on the CPU."""
    function, orders = CALLS[call]
    x = torch.empty(SHAPE, device="meta", dtype=torch.bfloat16, requires_grad=True)
    for given in (orders, torch.tensor(orders), torch.tensor(orders, device="meta", requires_grad=True)):
        y = function(x, given, method=method)
        assert y.is_meta and (y.dtype, y.shape) == (torch.complex64, function(np.ones(SHAPE), orders).shape)
    y.real.sum().backward()
    assert x.grad.is_meta and given.grad.is_meta


@METHODS
def test_gradients_match_the_closed_form(tensor, method):
    orders, weights = [0.0, 0.4, 1.0, 1.4, -1.8], packets(256, 0.5).conj()
    given, x = tensor(orders, requires_grad=True), tensor(packets(256, 0), requires_grad=True)
    (tensor(weights) * fd.sweep(x, given, method=method)).sum().real.backward()
    np.testing.assert_allclose(on_cpu(given.grad), [slope(weights, a, 256) for a in orders], rtol=1e-6, atol=1e-7)
    assert_gradient(on_cpu(x.grad).conj(), sum(packets(256, 0.5 - a) for a in orders).conj(), method)


@FORWARD_MODE
@METHODS
@pytest.mark.parametrize("call", CALLS)
def test_vmap_and_mixed_derivatives(tensor, method, call):
    function, orders = CALLS[call]
    x, all_orders = noise((2, *SHAPE)), np.array([orders, np.add(orders, 0.9)])

    def transform(x, orders):
        return function(x, orders, method=method)

    def gradients(x, orders):
        return grad(lambda x, orders: (transform(x, orders) + 1).abs().pow(3).sum(), (0, 1))(x, orders)

    def everything(tensor):
        return [
            vmap(lambda x: transform(x, orders))(tensor(x)),
            vmap(transform, (None, 0))(tensor(x[0]), tensor(all_orders)),
            *vmap(gradients)(tensor(x), tensor(all_orders)),
            *jvp(gradients, (tensor(x[0]), tensor(orders)), (tensor(x[1]), tensor(all_orders[1])))[1],
        ]

    results = everything(tensor)
    with mock.patch.object(dispatch, "_on_our_kernels", ON_OUR_KERNELS):
        for got, expected in zip(results, everything(lambda values: torch.tensor(np.asarray(values))), strict=True):
            assert error(on_cpu(got), on_cpu(expected)) < 1e-10


@EACH_TRACER
@pytest.mark.parametrize("call", CALLS)
def test_a_traced_function_follows_new_data_and_new_orders(tensor, tracer, call):
    function, orders = CALLS[call]
    module = Call(function)
    traced, x = TRACERS[tracer](module, (tensor(noise(SHAPE)), tensor(orders))), noise(SHAPE, seed=1)
    for step in (0, 0.7, 1.5, 2.9):
        new_orders = np.add(orders, step)
        assert error(on_cpu(traced(tensor(x), tensor(new_orders))), module(x, new_orders)) < 1e-12


@EACH_TRACER
def test_a_traced_function_takes_numbers_as_orders(tensor, tracer):
    module = Call(lambda x, order: fd.ifrft2(x, (order, 1.7)))
    traced, x = TRACERS[tracer](module, (tensor(noise(SHAPE)), tensor(0.3))), noise(SHAPE, seed=1)
    assert error(on_cpu(traced(tensor(x), tensor(1.2))), module(x, 1.2)) < 1e-12


def test_a_compiled_function_takes_changing_numbers_and_numpy_arrays(tensor):
    transform, x = compiled(fd.frft, ()), noise(SHAPE)
    for order in ORDERS:
        assert error(on_cpu(transform(tensor(x), order)), fd.frft(x, order)) < 1e-12
    arrays = np.array([[0.3], [1.7]]), np.hanning(8)
    assert error(on_cpu(compiled(fd.frfilter, ())(tensor(x), *arrays)), fd.frfilter(x, *arrays)) < 1e-12


@EACH_TRACER
def test_a_traced_function_follows_new_lengths(tensor, tracer):
    """With an order that is a tensor, `polyphase` takes every step of both methods."""
    module, inputs = Call(lambda x, order: fd.frft(x, order, method="polyphase")), (tensor(noise((3, 8))), tensor(0.3))
    if tracer == "export":
        any_size = dict.fromkeys((0, 1), torch.export.Dim.AUTO)
        traced = torch.export.export(module, inputs, dynamic_shapes=(any_size, None)).module()
    else:
        traced = compiled(module, inputs, dynamic=True) if tracer == "compile" else TRACERS[tracer](module, inputs)
    for n in range(5, 16):  # More lengths than torch.compile would compile again for.
        for order in (0.2, 1.2, 2.0):
            x = noise((n + 1, n))
            assert error(on_cpu(traced(tensor(x), tensor(order))), module(x, order)) < 1e-12


@JIT_TRACE
@pytest.mark.parametrize("tracer", TRACERS)
def test_a_traced_model_learns(tensor, tracer):
    x, weights = tensor(noise(SHAPE), requires_grad=True), tensor(noise(SHAPE, seed=1))
    layer = FrFT([[0.3], [1.7]]) if tracer == "compile" else FrFT2((0.3, 1.7), method="polyphase")
    layer.to(x.device, torch.float64)
    traced = compiled(layer, (x,), "aot_eager") if tracer == "compile" else TRACERS[tracer](layer, (x,))
    if tracer == "trace":
        torch.jit.save(traced, saved := io.BytesIO())
        traced = torch.jit.load(io.BytesIO(saved.getvalue()))

    def gradients(model):
        (order,) = model.parameters()
        with torch.no_grad():
            order.fill_(-0.8)
        return torch.autograd.grad((weights * model(x)).real.sum(), (x, order))

    for got, expected in zip(gradients(traced), gradients(layer), strict=True):
        assert error(on_cpu(got), on_cpu(expected)) < 1e-12
