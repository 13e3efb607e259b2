"""Compute the tests' expected values, from formulas that share no code with the product."""

import numpy as np
from scipy.ndimage import map_coordinates
from scipy.special import eval_hermite, factorial


def grid(n):
    """Return the coordinates of `n` samples, centred and in steps of 1 / sqrt(n), which time and frequency share."""
    return (np.arange(n) - n // 2) / np.sqrt(n)


def error(got, expected):
    """Return the norm of the difference over the norm of the truth. This is the tests' one measure of error."""
    assert np.shape(got) == np.shape(expected)
    return np.linalg.norm(np.ravel(got - expected)) / np.linalg.norm(np.ravel(expected))


def noise(shape, seed=0, dtype=np.complex128):
    """Return complex white noise of unit power."""
    rng = np.random.default_rng(seed)
    return ((rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)).astype(dtype)


def packets(n, order, reach=0.5, p=1.0 + 0.2j):
    """Return seven Gaussian packets as rows, after the continuous transform of `order`.

    They lie on a circle in the plane of time and frequency, at `reach` times the grid's radius. Each has the envelope
    exp(-pi p t^2).
    """
    angle = 0.3 + np.arange(7)[:, None] * 2 * np.pi / 7
    radius = reach * np.sqrt(n) / 2
    x0, f0 = radius * np.cos(angle), radius * np.sin(angle)
    u = grid(n)
    if order % 2 == 0:
        u = u if order % 4 == 0 else -u
        return np.exp(-np.pi * p * (u - x0) ** 2 + 2j * np.pi * f0 * u)
    cot, csc = 1 / np.tan(order * np.pi / 2), 1 / np.sin(order * np.pi / 2)
    # The defining integral is that of exp(-pi (a t^2 - 2 b t)), which completing the square solves.
    a = p - 1j * cot
    b = p * x0 + 1j * f0 - 1j * u * csc
    return np.sqrt(1 - 1j * cot) / np.sqrt(a) * np.exp(1j * np.pi * u**2 * cot + np.pi * (b**2 / a - p * x0**2))


def hermite_gauss(k, n):
    """Return the Hermite-Gauss function of index `k` on the grid of `n` samples, with unit norm."""
    x = grid(n)
    scale = 2**0.25 / np.sqrt(2.0**k * factorial(k)) / n**0.25
    return scale * eval_hermite(k, np.sqrt(2 * np.pi) * x) * np.exp(-np.pi * x**2)


def dft_power(x, power):
    """Apply the centred, unitary DFT `power` times along the last axis."""
    for _ in range(power % 4):
        x = np.fft.fftshift(np.fft.fft(np.fft.ifftshift(x, axes=-1), norm="ortho"), axes=-1)
    return x


def method_two(x, order):
    """Return the transform by Ozaktas's second method: the defining integral, as a sum over twice the samples.

    An order near 0 or 2 first takes a quarter turn, which keeps the kernel gentle.
    """
    n = x.shape[-1]
    if abs(order) < 0.5:
        quarters = -np.sign(order)
    elif abs(order) > 1.5:
        quarters = np.sign(order)
    else:
        quarters = 0
    u = grid(n)
    halves = (np.arange(2 * n) / 2 - n // 2) / np.sqrt(n)
    waves = np.exp(-2j * np.pi * (quarters or -1) * np.outer(u, halves)) / np.sqrt(n)
    if quarters == 0 and n % 2 == 0:
        waves[0] = waves[0].real  # The highest frequency is shared between its two signs.
    dense = (x if quarters else dft_power(x, 1)) @ waves
    angle = (order - quarters) * np.pi / 2
    cot, csc = 1 / np.tan(angle), 1 / np.sin(angle)
    kernel = np.exp(1j * np.pi * (np.add.outer(halves**2, u**2) * cot - 2 * np.outer(halves, u) * csc))
    return np.sqrt(1 - 1j * cot) / (2 * np.sqrt(n)) * dense @ kernel


def pulse(n, rate, frequency=0.0, amplitude=1.0, phase=0.0, start=0, length=None):
    """Return `n` samples that hold a complex linear chirp of `length` samples from `start` on.

    Rate and frequency are in units of samples. The frequency and the phase are those at the chirp's middle.
    """
    length = n - start if length is None else length
    t = np.arange(n) - (start + (length - 1) / 2)
    wave = amplitude * np.exp(1j * (phase + 2 * np.pi * frequency * t + np.pi * rate * t**2))
    gate = np.abs(t) <= length / 2
    return wave * gate


def rate_bound(n, snr_db):
    """Return the Cramer-Rao bound on the standard deviation of the rate, in cycles per sample squared."""
    return np.sqrt(90 / (np.pi**2 * 10 ** (snr_db / 10) * n * (n**2 - 1.0) * (n**2 - 4.0)))


def rings(shape, k, center=None, amplitude=1.0, phase=0.0):
    """Return a complex 2-D chirp of normalised rates `k`, with its phase stationary at `center`."""
    center = [size // 2 for size in shape] if center is None else center
    along_y = k[0] / shape[0] * (np.arange(shape[0]) - center[0]) ** 2
    along_x = k[1] / shape[1] * (np.arange(shape[1]) - center[1]) ** 2
    return amplitude * np.exp(1j * (phase + np.pi * (along_y[:, None] + along_x)))


def psnr(image, truth):
    """Return the peak signal-to-noise ratio of an 8-bit image, in dB."""
    return 10 * np.log10(255**2 / max(np.mean((image - truth) ** 2.0), 1e-30))


def radon_of_wigner(signal, order):
    """Return the Wigner distribution of a well-confined signal, summed along lines at the order's angle."""
    n, alpha = len(signal), order * np.pi / 2
    padded = np.pad(signal, n)
    times = np.arange(n)[:, None] + n
    lags = np.arange(n) - n // 2
    # Lags of two samples halve the band, so the frequencies lie twice as densely as the times.
    wigner = 2 * dft_power(padded[times + lags] * padded[times - lags].conj(), 1).real
    u, v = grid(n)[:, None], grid(n)
    x = u * np.cos(alpha) - v * np.sin(alpha)
    f = u * np.sin(alpha) + v * np.cos(alpha)
    rotated = map_coordinates(wigner, [x * n**0.5 + n // 2, 2 * f * n**0.5 + n // 2], order=5)
    return rotated.sum(axis=1) / n**0.5
