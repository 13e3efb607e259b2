"""Formulas that share no code with the product."""

import numpy as np
from scipy.ndimage import map_coordinates
from scipy.special import eval_hermite, factorial


def grid(n):
    return (np.arange(n) - n // 2) / np.sqrt(n)


def error(got, expected):
    """The one error measure: the norm of the difference over the norm of the truth."""
    assert np.shape(got) == np.shape(expected)
    return np.linalg.norm(np.ravel(got - expected)) / np.linalg.norm(np.ravel(expected))


def noise(shape, seed=0, dtype=np.complex128):
    """Complex white noise of unit power."""
    rng = np.random.default_rng(seed)
    return ((rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)).astype(dtype)


def packets(n, order, reach=0.5, p=1.0 + 0.2j):
    """Gaussian packets on a circle at `reach` of the radius, after the continuous transform of `order`."""
    angle = 0.3 + np.arange(7)[:, None] * 2 * np.pi / 7
    x0, f0 = (reach * np.sqrt(n) / 2 * wave(angle) for wave in (np.cos, np.sin))
    u = grid(n)
    if order % 2 == 0:
        u = u if order % 4 == 0 else -u
        return np.exp(-np.pi * p * (u - x0) ** 2 + 2j * np.pi * f0 * u)
    cot, csc = 1 / np.tan(order * np.pi / 2), 1 / np.sin(order * np.pi / 2)
    a, b = p - 1j * cot, p * x0 + 1j * f0 - 1j * u * csc
    return np.sqrt(1 - 1j * cot) / np.sqrt(a) * np.exp(1j * np.pi * u**2 * cot + np.pi * (b**2 / a - p * x0**2))


def hermite_gauss(k, n):
    x = grid(n)
    scale = 2**0.25 / np.sqrt(2.0**k * factorial(k)) / n**0.25
    return scale * eval_hermite(k, np.sqrt(2 * np.pi) * x) * np.exp(-np.pi * x**2)


def dft_power(x, power):
    for _ in range(power % 4):
        x = np.fft.fftshift(np.fft.fft(np.fft.ifftshift(x, axes=-1), norm="ortho"), axes=-1)
    return x


def method_two(x, order):
    """The defining integral as a sum over twice the samples, after the whole turn that keeps its kernel gentle."""
    n, sign = x.shape[-1], np.sign(order)
    quarters = -sign if abs(order) < 0.5 else sign if abs(order) > 1.5 else 0
    u, halves = grid(n), (np.arange(2 * n) / 2 - n // 2) / np.sqrt(n)
    waves = np.exp(-2j * np.pi * (quarters or -1) * np.outer(u, halves)) / np.sqrt(n)
    if quarters == 0 and n % 2 == 0:
        waves[0] = waves[0].real  # The highest frequency is shared between its two signs.
    dense = (x if quarters else dft_power(x, 1)) @ waves
    cot, csc = (1 / wave((order - quarters) * np.pi / 2) for wave in (np.tan, np.sin))
    kernel = np.exp(1j * np.pi * (np.add.outer(halves**2, u**2) * cot - 2 * np.outer(halves, u) * csc))
    return np.sqrt(1 - 1j * cot) / (2 * np.sqrt(n)) * dense @ kernel


def pulse(n, rate, frequency=0.0, amplitude=1.0, phase=0.0, start=0, length=None):
    """A chirp in units of samples, with its frequency and phase taken at its middle."""
    length = n - start if length is None else length
    t = np.arange(n) - (start + (length - 1) / 2)
    wave = amplitude * np.exp(1j * (phase + 2 * np.pi * frequency * t + np.pi * rate * t**2))
    return wave * (np.abs(t) <= length / 2)


def rate_bound(n, snr_db):
    """The Cramer-Rao bound on the standard deviation of the rate, in cycles per sample squared."""
    return np.sqrt(90 / (np.pi**2 * 10 ** (snr_db / 10) * n * (n**2 - 1.0) * (n**2 - 4.0)))


def rings(shape, k, center=None, amplitude=1.0, phase=0.0):
    """A complex 2-D chirp of normalised rates `k`, with its phase stationary at `center`."""
    center = [size // 2 for size in shape] if center is None else center
    y, x = (k[j] / shape[j] * (np.arange(shape[j]) - center[j]) ** 2 for j in (0, 1))
    return amplitude * np.exp(1j * (phase + np.pi * (y[:, None] + x)))


def psnr(image, truth):
    return 10 * np.log10(255**2 / max(np.mean((image - truth) ** 2.0), 1e-30))


def radon_of_wigner(signal, order):
    """The Wigner distribution of a well-confined signal, summed along lines at the order's angle."""
    n, alpha = len(signal), order * np.pi / 2
    padded, at, lags = np.pad(signal, n), np.arange(n)[:, None] + n, np.arange(n) - n // 2
    # Lags of two samples halve the band, so the frequencies lie twice as densely as the times.
    wigner = 2 * dft_power(padded[at + lags] * padded[at - lags].conj(), 1).real
    u, v = grid(n)[:, None], grid(n)
    x, f = u * np.cos(alpha) - v * np.sin(alpha), u * np.sin(alpha) + v * np.cos(alpha)
    return map_coordinates(wigner, [x * n**0.5 + n // 2, 2 * f * n**0.5 + n // 2], order=5).sum(axis=1) / n**0.5
