"""Check what only a real GPU can show, with PyTorch, CuPy and JAX. Without one, these tests are skipped."""

import jax
import numpy as np
import pytest
import torch

import frft_dask as fd
from frft_dask.nn import FrFT
from tests.arrays.gradients import JIT_TRACE, METHODS
from tests.oracles import error, noise, packets

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="There is no CUDA device")
jax.config.update("jax_enable_x64", True)

ORDERS = [0.3, 0.77, 1.7, -1.4, 2.0]


def on_cuda(values, **options):
    return torch.tensor(np.asarray(values), device="cuda", **options)


@pytest.fixture(params=["torch", "cupy", "jax"])
def transfers(request):
    """Return a library's functions that put an array on the GPU, and that fetch one which must still be there."""
    if request.param == "torch":
        return on_cuda, lambda tensor: tensor.numpy(force=True) if tensor.is_cuda else None
    if request.param == "cupy":
        cupy = pytest.importorskip("cupy")
        return cupy.asarray, cupy.ndarray.get
    if jax.default_backend() != "gpu":
        pytest.skip("This JAX has no CUDA")
    return jax.numpy.asarray, lambda array: np.asarray(array) if array.device.platform == "gpu" else None


@METHODS
@pytest.mark.parametrize("n", [1021, 1 << 18])
@pytest.mark.parametrize(("dtype", "tolerance"), [("c8", 2e-6), ("c16", 1e-9)])
def test_each_library_matches_the_closed_form(transfers, method, n, dtype, tolerance):
    put, fetch = transfers
    x, expected = put(packets(n, 0)[:5].astype(dtype)), np.array([packets(n, order)[:5] for order in ORDERS])
    for orders in (ORDERS, put(np.array(ORDERS))):
        swept = fetch(fd.sweep(x, orders, method=method))
        assert swept.dtype == dtype and error(swept, expected) < tolerance
        assert error(fetch(fd.frft(x, orders, method=method)), np.einsum("kkn->kn", expected)) < tolerance
        assert error(fetch(fd.frft(x, orders[1], method=method)), expected[1]) < tolerance


@pytest.mark.parametrize("dtype", ["f2", "f4", "f8", "i2", "i4", "?", "c8"])
def test_each_library_takes_every_function_and_type(transfers, dtype):
    put, fetch = transfers
    x, pairs = (10 * noise((12, 3, 10))).real.astype(dtype), [[0.3, 1.2], [0.9, -0.4]]
    for call in (
        lambda x: fd.ifrft(x, 0.6, 0),
        lambda x: fd.frft2(x, pairs[0], (0, 2)),
        lambda x: fd.ifrft2(x, 0.7, (2, 0)),
        lambda x: fd.sweep2(x, pairs, (0, 2)),
        lambda x: fd.frfilter(x, 0.4, np.hanning(10).astype("f4")),
    ):
        got, expected = fetch(call(put(x))), call(x)
        assert got.dtype == expected.dtype and error(got, expected) < 1e-6


def test_each_library_is_refused_what_runs_only_on_a_cpu(transfers):
    put, _ = transfers
    x = put(noise((2, 64)))
    with pytest.raises(fd.InputError, match="Use shear or polyphase"):
        fd.frft(x, 0.5, method="candan")


@METHODS
def test_a_cuda_graph_captures_a_transform_and_follows_new_values(method):
    """A capture fails if anything is copied from the host, or waited for."""
    x, order = on_cuda(noise((3, 100))), on_cuda(0.3)

    def transforms():
        return torch.stack([fd.frft(x, order, method=method), fd.frft(x, 1.2, method=method)])

    transforms()  # This makes cuFFT's plans.
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        result = transforms()
    x.copy_(on_cuda(new := noise((3, 100), seed=1)))
    order.fill_(-1.7)
    graph.replay()
    assert error(result.numpy(force=True), fd.sweep(new, [-1.7, 1.2], method=method)) < 1e-12


@JIT_TRACE
@METHODS
@pytest.mark.filterwarnings("ignore:Torchinductor does not support code generation for complex")
@pytest.mark.parametrize("tracer", ["compile", "trace"])
def test_an_optimised_program_gives_the_same_gradients(method, tracer):
    layer, weights = FrFT(0.7, method=method).cuda(), on_cuda(noise((4, 256), 1, "c8"))
    x = on_cuda(noise((4, 256), dtype="c8"), requires_grad=True)
    program = torch.compile(layer, fullgraph=True) if tracer == "compile" else torch.jit.trace(layer, x)

    def gradients(model):
        return torch.autograd.grad((weights * model(x)).real.sum(), (x, layer.order))

    for _ in range(5):  # TorchScript optimises a program only after it has run a few times.
        for got, expected in zip(gradients(program), gradients(layer), strict=True):
            assert error(got.numpy(force=True), expected.numpy(force=True)) < 1e-4


def test_a_layer_keeps_its_precision_under_autocast():
    x = noise((4, 1000)).real.astype("f2")
    with torch.autocast("cuda"):
        y = FrFT(0.75).cuda().half()(on_cuda(x))
    assert y.dtype == torch.complex64 and error(y.numpy(force=True), fd.frft(x, 0.75)) < 1e-6
