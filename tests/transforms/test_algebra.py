"""Test the identities that hold exactly, on white noise."""

import numpy as np
import pytest
import scipy.fft
import scipy.linalg

import frft_dask as fd
from frft_dask.transforms.bases import givens
from frft_dask.transforms.order_plane import OrderPlane
from tests.oracles import dft_power, error, noise

LENGTHS = [*range(1, 71), 127, 256, 509, 1000, 1021]
ADDITIVE = [
    {"method": "candan"},
    *({"method": "candan", "approx_order": p} for p in (2, 4, 16, 400)),
    {"method": "pei"},
    {"method": "krawtchouk"},
    {"method": "weighted"},
]
TOLERANCE = 1e-11


@pytest.mark.usefixtures("either_fft")
@pytest.mark.parametrize("options", [{"method": "shear"}, *ADDITIVE], ids=str)
def test_inverts_and_keeps_the_norm(options):
    long_lengths = [4099, 65536, 2 * 10007] if options["method"] in ("shear", "weighted") else []
    for n in [*LENGTHS, *long_lengths]:
        x = noise((2, n), n)
        for order in (0.3, 0.5, 0.77, 1.5, 1.8, -2.5, 3.3):
            y = fd.frft(x, order, **options)
            assert abs(np.linalg.norm(y) / np.linalg.norm(x) - 1) < TOLERANCE
            assert error(fd.ifrft(y, order, **options), x) < TOLERANCE, (n, order)


@pytest.mark.parametrize("options", ADDITIVE, ids=str)
def test_orders_add_and_reach_the_powers_of_the_dft(options):
    for n in LENGTHS:
        x = noise((2, n), n)
        y = fd.frft(x, 0.37, **options)
        assert error(fd.frft(y, 1.21, **options), fd.frft(x, 1.58, **options)) < TOLERANCE, n
        if options["method"] != "krawtchouk":
            # In two fractional steps, so that no shortcut for whole orders can help.
            for power in (1, 2, 3):
                assert error(fd.frft(y, power - 0.37, **options), dft_power(x, power)) < TOLERANCE, (n, power)


@pytest.mark.parametrize("method", ["shear", "polyphase", "ozaktas", "fresnel", "candan", "pei", "weighted"])
@pytest.mark.usefixtures("either_fft")
def test_whole_orders(method):
    for n in LENGTHS:
        x = noise((2, n), n)
        for power in range(-4, 6):
            assert error(fd.frft(x, power, method=method), dft_power(x, power)) < 1e-14


@pytest.mark.parametrize("n", [5, 8, 37, 74, 101])
@pytest.mark.usefixtures("either_fft")
def test_shear_is_the_literal_product_of_its_factors(n):
    """Lengths with a large prime factor take another route, which must give the same matrix."""
    x, u = noise(n), (np.arange(n) - n // 2) ** 2 / n
    for quarters, rest in ((0, 0.3), (1, -0.23), (1, 0.4), (2, -0.3)):
        alpha = rest * np.pi / 2
        outer = np.exp(-1j * np.pi * np.tan(alpha / 2) * u)
        inner = np.exp(-1j * np.pi * np.sin(alpha) * u)
        expected = np.exp(0.5j * alpha) * outer * dft_power(inner * dft_power(outer * dft_power(x, quarters), 1), -1)
        assert error(fd.frft(x, quarters + rest), expected) < 1e-13


@pytest.mark.parametrize("n", [1, 2, 3, 8, 33, 64])
def test_krawtchouk_is_the_exponential_of_its_matrix(n):
    j = np.arange(1, n)
    matrix = np.diag(np.sqrt(j * (n - j)), 1) + np.diag(np.sqrt(j * (n - j)), -1)
    x = noise(n)
    for order in (0.6, 1):
        expected = scipy.linalg.expm(-0.25j * np.pi * order * ((n - 1) * np.eye(n) - matrix)) @ x
        assert error(fd.frft(x, order, method="krawtchouk"), expected) < TOLERANCE
    assert error(fd.frft(x, 2, method="krawtchouk"), x[::-1]) < TOLERANCE


def test_cosine_and_sine():
    for n in [*range(1, 71), 509]:
        x = noise((2, n), n)
        if n > 1:
            assert error(fd.frct(x, 1), scipy.fft.dct(x, 1, norm="ortho")) < TOLERANCE
        assert error(fd.frst(x, 1), scipy.fft.dst(x, 1, norm="ortho")) < TOLERANCE
        for function in (fd.frct, fd.frst):
            assert error(function(function(x, 0.3), 0.4), function(x, 0.7)) < TOLERANCE
            assert error(function(function(x, 0.3), 1.7), x) < TOLERANCE


@pytest.mark.parametrize("method", ["candan", "pei", "krawtchouk", "givens"])
def test_multi_parametric(method):
    for n in [*range(1, 71), 256]:
        x = noise((2, n), n)
        a, b = np.random.default_rng(n).uniform(-2, 2, (2, n))
        y = fd.mfrft(x, a, method=method)
        vectors, k = fd.eigenbasis(n, method)
        assert error(y, x @ vectors * np.exp(-0.5j * np.pi * k * a) @ vectors.T) < TOLERANCE
        assert error(fd.mfrft(y, b, method=method), fd.mfrft(x, a + b, method=method)) < TOLERANCE
        assert error(fd.imfrft(y, a, method=method), x) < TOLERANCE
        plain = fd.frft(x, 0.7, method="weighted" if method == "givens" else method)
        assert error(fd.mfrft(x, np.full(n, 0.7), method=method), plain) < TOLERANCE, n


@pytest.mark.parametrize("n", [4, 8, 16, 32, 64, 128, 256, 512, 1024])
def test_givens_is_few_plane_rotations(n):
    vectors, k = fd.eigenbasis(n, "givens")
    assert error(dft_power(vectors.T, 1), (-1j) ** k[:, None] * vectors.T) < TOLERANCE
    centre = n // 2
    rows = np.eye(n)
    count = 0
    right, left = rows[centre + 1 :], rows[centre - 1 : 0 : -1]
    halves = [np.vstack([rows[centre], (right + left) / 2**0.5, rows[0]]), (right - left) / 2**0.5]
    for parity, half in enumerate(halves):
        rotations = givens.half_rotations(n, parity)[0]
        count += len(rotations)
        for a, b, cos, sin in rotations:
            half[a], half[b] = cos * half[a] + sin * half[b], cos * half[b] - sin * half[a]
    assert count + len(right) < n**2 / 16 + n
    np.testing.assert_allclose(np.abs(np.vstack(halves) @ vectors).max(axis=0), 1, atol=TOLERANCE)


@pytest.mark.parametrize("method", ["candan", "pei", "krawtchouk"])
@pytest.mark.parametrize("n", [1, 2, 3, 63, 64, 256])
@pytest.mark.parametrize(
    "orders",
    [
        np.linspace(0, 2, 33),
        np.arange(16) / 4,
        np.linspace(3.1, -4.9, 41),
        np.arange(15) * 0.8,
        np.full(9, 0.3),
        np.linspace(0, 2, 33) + np.arange(33) ** 2 * 1e-11,
        [0.1, 0.7, 1],
    ],
    ids=["half", "period", "falling", "odd", "same", "nearly-even", "few"],
)
def test_a_sweep_is_the_transform_at_each_order(method, n, orders):
    x = noise((3, n, 2))
    expected = np.stack([fd.frft(x, order, axis=1, method=method) for order in orders])
    assert error(fd.sweep(x, orders, axis=1, method=method), expected) < TOLERANCE
    assert error(fd.sweep(x[0, :, 0], orders, method=method), expected[:, 0, :, 0]) < TOLERANCE


@pytest.mark.parametrize("method", ["candan", "krawtchouk"])
def test_a_large_batch_equals_its_signals_one_by_one(method):
    """Many signals take a matrix for their order, and few take the basis itself."""
    for n in (1, 2, 3, 4, 5, 6, 31, 32):
        x = noise((2, 40, n), n)
        expected = np.array([[fd.frft(row, 0.7, method=method) for row in rows] for rows in x])
        assert error(fd.frft(x, 0.7, method=method), expected) < TOLERANCE


@pytest.mark.parametrize("method", ["shear", "polyphase"])
def test_one_short_signal_is_as_in_a_batch_with_or_without_scipys_bare_fft(method, monkeypatch):
    for n, order in ((1, 0.4), (33, 0.77), (37, -1.8), (64, 2.0), (256, 0.3)):
        x = noise(n).real.astype("f4")
        alone = fd.frft(x, order, method=method)
        np.testing.assert_array_equal(alone, fd.frft(x[None], order, method=method)[0])
        with monkeypatch.context() as patch:
            patch.setattr("frft_dask.transforms.fft.with_scipy._BARE_FFT", None)
            np.testing.assert_array_equal(fd.frft(x, order, method=method), alone)


def test_a_short_signal_skips_the_checks_of_scipys_public_fft(monkeypatch):
    def public_fft(*args, **kwargs):
        pytest.fail(f"SciPy {scipy.__version__} has moved or changed its bare FFT. Adapt transforms/fft/with_scipy.py.")

    x = noise(256)
    expected = dft_power(x, 1)
    monkeypatch.setenv("FRFT_DASK_FFT", "scipy")
    monkeypatch.setattr(scipy.fft, "fft", public_fft)
    monkeypatch.setattr(scipy.fft, "ifft", public_fft)
    assert error(fd.frft(x, 1), expected) < TOLERANCE
    assert error(fd.ifrft(fd.frft(x, 0.7), 0.7), x) < TOLERANCE


@pytest.mark.parametrize("n", [1, 2, 100, 101])
@pytest.mark.parametrize("scale", [0, 1e-200, 1e200])
def test_the_plane_that_is_drawn_is_the_magnitude_by_polyphase(n, scale):
    x = scale * noise((n,))
    at_order = OrderPlane(x)
    for order in (0, 0.2, 0.5, 0.77, 1, 1.5, 1.7, 2):
        expected = abs(fd.frft(x, order, method="polyphase"))
        np.testing.assert_allclose(at_order(order), expected, atol=1e-6 * expected.max())
