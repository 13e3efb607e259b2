"""Test the linear canonical transform against its closed form, its inverse and the fractional transform."""

import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import frft_dask as fd
from tests.oracles import noise


def rotation(angle):
    return np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


# Every matrix is a rotation, then a scaling, then a lens.
MATRICES = st.builds(
    lambda angle, scale, lens: np.array([[scale, 0], [lens * scale, 1 / scale]]) @ rotation(angle),
    st.floats(-np.pi, np.pi) | st.sampled_from([0, np.pi / 2, np.pi, np.pi / 4]),
    st.floats(0.4, 2.5) | st.just(1.0),
    st.floats(-1, 1) | st.just(0.0),
)


def packet(t):
    return np.exp(-np.pi * (0.8 - 0.3j) * (t - 0.7) ** 2 + 2j * np.pi * 0.5 * t)


def by_the_integral(matrix, u):
    """Return the transform of `packet`, which is exp(-p t^2 + q t + r), by completing the square.

    It also holds for a small B.
    """
    (a, b), (c, d) = matrix
    p = np.pi * (0.8 - 0.3j)
    q, r = 1.4 * p + 1j * np.pi, -0.49 * p
    spread = a + 1j * b * p / np.pi
    exponent = (1j * np.pi * c - d * p) * u**2 + q * u + 1j * b * q**2 / (4 * np.pi)
    return np.exp(r + exponent / spread) / np.sqrt(spread if abs(b) > 1e-12 else abs(a))


@given(MATRICES, st.sampled_from([512, 601]))
def test_a_wave_packet(matrix, n):
    t = (np.arange(n) - n // 2) / np.sqrt(n)
    np.testing.assert_allclose(fd.lct(packet(t), matrix), by_the_integral(matrix, t), atol=1e-7)


def test_the_closed_form_is_the_kernel_summed():
    t, u = np.linspace(-8, 8, 4001), np.linspace(-2, 2, 9)
    a, b, c, d = -1.5, -0.5, 1, -1 / 3
    kernel = np.exp(1j * np.pi * (d * u[:, None] ** 2 - 2 * u[:, None] * t + a * t**2) / b) / np.sqrt(1j * b)
    np.testing.assert_allclose(kernel @ packet(t) * (t[1] - t[0]), by_the_integral([[a, b], [c, d]], u), atol=1e-10)


@given(MATRICES, st.sampled_from([1, 2, 37, 64]))
def test_the_inverse_matrix_undoes_it_on_noise(matrix, n):
    x = noise((n, 3))
    transformed = fd.lct(x, matrix, 0)
    assert np.linalg.norm(transformed) == pytest.approx(np.linalg.norm(x))
    np.testing.assert_allclose(fd.lct(transformed, np.linalg.inv(matrix), 0), x, atol=1e-8)


@pytest.mark.usefixtures("either_fft")
@pytest.mark.parametrize("order", [0, 0.3, 0.5, 0.77, 1, 1.5, 1.9, -0.5, -1, -1.2, -1.7])
def test_a_rotation_is_the_fractional_transform(order):
    x, angle = noise((20, 120)), order * np.pi / 2
    np.testing.assert_allclose(fd.lct(x, rotation(angle)), fd.frft(x, order) * np.exp(-0.5j * angle), atol=1e-11)


def test_a_lazy_array():
    x = noise((4, 50), dtype=np.complex64)
    lazy = fd.lct(da.from_array(x, (2, 20)), [[1, 0.3], [0, 1]])
    assert lazy.dtype == np.complex64
    np.testing.assert_array_equal(lazy, fd.lct(x, [[1, 0.3], [0, 1]]))


@pytest.mark.parametrize(
    "matrix", [[[1, 1], [1, 1]], [1, 0, 0, 1], [[1, 1j], [0, 1]], [[1, np.nan], [0, 1]], [[1], [0, 1]]]
)
def test_refusals(matrix):
    with pytest.raises(fd.InputError, match="Give"):
        fd.lct(np.ones(8), matrix)
