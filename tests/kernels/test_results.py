"""Check the kernels against NumPy's FFT, the closed form, and the same formulas on SciPy.

test_compiling.py also runs this module as other processors would.
"""

import threading

import numpy as np
import pytest

import frft_dask as fd
from frft_dask.kernels.processor import SLOT_BYTES
from frft_dask.transforms import apply, many_orders
from frft_dask.transforms.catalogue import FFT_METHODS, choose
from frft_dask.transforms.fft import footprint
from frft_dask.transforms.fft.backend import KERNELS, Route
from tests.oracles import dft_power, error, noise, packets

TOLERANCES = {np.complex64: 1e-6, np.complex128: 1e-13}
ORDERS = [0.3, 0.77, 1.8, -0.2, -1.4, -1.7, 1, 2, 0, -1]
# One signal lies lengthwise unless it is short, and 19 lie abreast, with lanes left over.
COUNTS = [1, 19]


@pytest.fixture(autouse=True)
def _on_the_kernels(monkeypatch):
    monkeypatch.setenv("FRFT_DASK_FFT", "numba")


def on_scipy(function, x, *arguments, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("FRFT_DASK_FFT", "scipy")
        return function(x.astype(np.complex128), *arguments, **options)


@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize("count", COUNTS)
def test_the_dft_at_every_mix_of_radices(dtype, count):
    for n in [*range(2, 130), 243, 256, 512, 625, 768, 1000, 1021, 1280, 2048, 3600, 4096, 11520, 1 << 15, 70_000]:
        x = noise((count, n), n, dtype)
        for power in (1, -1):
            assert error(fd.frft(x, power), dft_power(x.astype(complex), power)) < TOLERANCES[dtype], n


@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize("count", COUNTS)
@pytest.mark.parametrize("method", FFT_METHODS)
def test_every_method_alone_and_in_a_sweep(dtype, count, method):
    for n in (2, 3, 7, 8, 30, 65, 101, 256, 360, 515):
        x = noise((count, n), n, dtype)
        expected = [on_scipy(fd.frft, x, order, method=method) for order in ORDERS]
        for order, swept, wanted in zip(ORDERS, fd.sweep(x, ORDERS, method=method), expected, strict=True):
            assert error(fd.frft(x, order, method=method), wanted) < TOLERANCES[dtype], (n, order)
            assert error(swept, wanted) < TOLERANCES[dtype], (n, order)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.complex128, 1e-9), (np.complex64, 1e-6)])
@pytest.mark.parametrize("method", ["shear", "polyphase", "fresnel"])
def test_closed_form(dtype, tolerance, method):
    for n in (1000, 1021, 1024):
        x = np.tile(packets(n, 0), (3, 1)).astype(dtype)
        for order in (0.3, 0.77, -1.7):
            assert error(fd.frft(x, order, method=method)[-7:], packets(n, order)) < tolerance


@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize("method", FFT_METHODS)
def test_tiles_of_many_blocks(dtype, method):
    for n in (1536, 2053, 2560):
        x = noise((19, n), n, dtype)
        for order in (0.3, 0.77, -1.7):
            got = fd.frft(x, order, method=method)[-2:]
            assert error(got, on_scipy(fd.frft, x[-2:], order, method=method)) < TOLERANCES[dtype], (n, order)


@pytest.mark.parametrize("dtype", TOLERANCES)
def test_images_whose_columns_would_crowd_the_cache(dtype):
    x = noise((9, 130, 256), dtype=dtype)
    expected = on_scipy(fd.frft, on_scipy(fd.frft, x, 0.3, 1), 1.2, 2)
    assert error(fd.frft2(x, (0.3, 1.2)), expected) < TOLERANCES[dtype]
    assert error(apply.transform(x, (0.3, 1.2), (1, 2), choose("shear"), 2, out=x), expected) < TOLERANCES[dtype]


@pytest.mark.parametrize("method", FFT_METHODS)
@pytest.mark.parametrize("count", COUNTS)
def test_no_plan_outgrows_its_footprint(method, count):
    turning = [order for order in ORDERS if order % 2]
    for n in (1000, 1021, 1024, 1025):
        route = Route.for_batch(n, count, np.dtype(np.complex64))
        assert route.backend == KERNELS
        for orders in (*([order] for order in turning), turning, turning[::-1]):
            plan, most = choose(method).fft_plan(n, orders, route), footprint.for_method(method, n, 8, len(orders))
            assert plan._program[2].nbytes <= most.tables * len(orders), (n, orders)
            room = min(most.workspace, count * most.workspace_per_signal)
            assert plan._workspace_slots * SLOT_BYTES <= room, (n, orders)


def unaligned(x):
    moved = np.ndarray(x.shape, x.dtype, np.empty(x.nbytes + 1, np.uint8), offset=1)
    moved[...] = x
    return moved


def among_nan(x, margin):
    """A reader that strays would meet NaN."""
    return np.pad(x, margin, constant_values=np.nan)[(slice(margin, -margin),) * x.ndim]


def in_records(x):
    records = np.zeros(x.shape, [("sample", x.dtype), ("flag", np.float32)])
    records["sample"] = x
    return records["sample"]


VIEWS = {
    "fortran": np.asfortranarray,
    "backward": lambda x: x[::-1, ::-1, ::-1],
    "every other": lambda x: np.repeat(x, 2, axis=-1)[..., ::2],
    "repeated": lambda x: np.broadcast_to(x[:1, :1], x.shape),
    "unaligned": unaligned,
    "big-endian": lambda x: x.astype(x.dtype.newbyteorder(">")),
    "a field": in_records,
    **{f"margin of {margin}": lambda x, margin=margin: among_nan(x, margin) for margin in (1, 2, 3)},
}


@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize("view", VIEWS)
@pytest.mark.parametrize("shape", [(3, 37, 48), (1, 2, 1030), (1030, 1, 2)], ids=str)
def test_any_strides_along_any_axis(dtype, view, shape):
    x = VIEWS[view](noise(shape, dtype=dtype))
    before = x.copy()
    for axis in range(3):
        assert error(fd.frft(x, 0.77, axis), on_scipy(fd.frft, x, 0.77, axis)) < TOLERANCES[dtype]
    assert error(fd.frft2(x, (0.3, 1.2), (2, 0)), on_scipy(fd.frft2, x, (0.3, 1.2), (2, 0))) < TOLERANCES[dtype]
    np.testing.assert_array_equal(x, before)


@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize("shape", [(1, 1030), (19, 3), (19, 45), (33, 64)], ids=str)
@pytest.mark.parametrize("axis", [0, 1])
def test_nothing_is_written_beside_the_result(dtype, shape, axis):
    x = noise(shape, dtype=dtype)
    out = among_nan(x, 9)
    apply.transform(out, [0.77], [axis], choose("shear"), out=out)
    assert error(out, on_scipy(fd.frft, x, 0.77, axis)) < TOLERANCES[dtype]
    assert np.count_nonzero(~np.isnan(out.base)) == x.size


@pytest.mark.parametrize("dtype", ["?", "i1", "u1", "i2", "u2", "i4", "u8", "f2", "f4", "f8", "g"])
def test_real_and_integer_input(dtype):
    x = np.random.default_rng(0).integers(0, 100, (19, 60)).astype(dtype)
    for function, order in ((fd.frft, 0.77), (fd.frft2, 0.77), (fd.sweep, [0.2, 0.77])):
        got = function(x, order)
        assert error(got, on_scipy(function, x, order)) < TOLERANCES[got.dtype.type]


@pytest.mark.parametrize("method", FFT_METHODS)
@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("shape", [(35, 37), (35, 64), (3, 1030)], ids=str)
def test_nan_stays_in_its_signal(method, bad, shape):
    x = noise(shape, dtype=np.complex64)
    clean, spoiled = fd.sweep(x, [0.3, 0.77], method=method), np.arange(len(x)) % 17 == 0
    x[spoiled, -1] = bad
    got = fd.sweep(x, [0.3, 0.77], method=method)
    assert not np.isfinite(got[:, spoiled]).any()
    np.testing.assert_array_equal(got[:, ~spoiled], clean[:, ~spoiled])


def awkward_items(shape, dtype):
    """Cover noise, silence, NaN, infinity, and values whose squares underflow or overflow."""
    x, extreme = noise((8, *shape), dtype=dtype), np.finfo(dtype).max ** 0.7
    x[1], x[2].flat[3], x[3].flat[0] = 0, np.nan, np.inf
    x[4] *= extreme
    x[5] /= extreme
    return x


@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize("method", ["shear", "polyphase", "weighted"])
@pytest.mark.parametrize(("shape", "copies"), [((45,), 3), ((1030,), 3), ((1024,), 0), ((1030,), 0), ((20, 37), 1)])
def test_peaks_are_those_of_the_stored_transform(dtype, method, shape, copies):
    items = awkward_items(shape, dtype)
    orders = np.array([ORDERS, np.resize([0.4, 1.2], len(ORDERS))]).T[:, : len(shape)]
    for x in [np.stack([items] * copies)] if copies else items:
        stored = on_scipy(fd.sweep2 if len(shape) == 2 else fd.sweep, x, orders.squeeze(), method=method)
        sizes = np.abs(stored).reshape(*stored.shape[: -len(shape)], -1)
        peak, place = many_orders.peaks(x, orders, choose(method))
        finite = np.isfinite(sizes).all(axis=-1)
        np.testing.assert_array_equal(np.isfinite(peak), finite)
        np.testing.assert_allclose(peak[finite], sizes.max(axis=-1)[finite], rtol=2 * TOLERANCES[dtype])
        np.testing.assert_array_equal(place[finite], sizes.argmax(axis=-1)[finite])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(200, 500), (2, 1024), (2, 1030)], ids=str)
def test_of_a_real_signals_two_equal_peaks_the_first_is_given(dtype, shape):
    x = noise(shape).real.astype(dtype)
    first_half = np.abs(dft_power(x.astype(float), 1))[:, : shape[1] // 2 + 1]
    np.testing.assert_array_equal(many_orders.peaks(x, np.ones((1, 1)), choose("shear"))[1][0], first_half.argmax(1))


@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize("method", ["shear", "polyphase", "weighted"])
@pytest.mark.parametrize("shape", [(35, 256), (35, 101), (1, 4096)], ids=str)
def test_no_bit_depends_on_where_the_arrays_lie_in_memory(dtype, method, shape):
    x = noise(shape, dtype=dtype)
    expected = fd.frft(x, 0.4, method=method)
    for shift in range(8):
        moved = np.empty(x.size + 8, dtype)[shift:][: x.size].reshape(shape)
        moved[...] = x
        np.testing.assert_array_equal(apply.transform(moved, [0.4], [1], choose(method), out=moved), expected)


def test_other_threads_run_while_a_kernel_does():
    """The kernel writes its orders in turn. Only another thread can see the first written and the last not."""
    x, orders = noise((16, 1024), dtype=np.complex64), np.linspace(0.1, 1.9, 64).tolist()
    plan = choose("polyphase").fft_plan(1024, orders, Route.for_batch(1024, len(x), x.dtype))
    for _ in range(200):
        out, seen = np.zeros((len(orders), *x.shape), x.dtype), False
        thread = threading.Thread(target=plan.apply_all, args=(x, out))
        thread.start()
        while thread.is_alive() and not seen:
            first, last = out[:: len(orders) - 1, 0, 0].tolist()
            seen = bool(first and not last)
        thread.join()
        if seen:
            break
    assert seen
