"""Least-squares fits of a chirp's amplitude, phase, frequency and rate, together with a constant offset."""

import numpy as np

from frft_dask.chirps.leastsquares import solve
from frft_dask.chirps.signals.component import Component
from frft_dask.chirps.signals.noise import Noise
from frft_dask.chirps.waves import energy, rounding_floor, seen
from frft_dask.dtypes import Array

_MAX_STEPS = 12
# A step that gains less than this share of one sample's noise is the last; it is still taken.
_SETTLED = 0.5
# The unknowns of a complex signal: which column of the Jacobian each uses, and times what.
_COLUMN = np.array([0, 0, 1, 2, 3, 3])
_FACTOR = np.array([1, 1j, 1j, 1j, 1, 1j])


def _normal_equations(wave: Array, t: Array, residual: Array, noise: Noise | None) -> tuple[Array, Array]:
    real = int(residual.dtype.kind != "c")
    columns = np.empty((len(wave), 5 + real, wave.shape[1]), residual.dtype)
    if real:
        columns[:, 0] = wave.real
        np.negative(wave.imag, out=columns[:, 1])
    else:
        columns[:, 0] = wave
        t = t.astype(wave.dtype)
    for j in (real, real + 1):
        np.multiply(columns[:, j], t, out=columns[:, j + 1])
    columns[:, -2], columns[:, -1] = 1, residual
    if noise is not None:
        columns = noise.whiten(columns)
    gram = np.vecdot(columns[:, :-1, None], columns[:, None])
    if real:
        return gram[..., :-1].astype(float), gram[..., -1].astype(float)
    gram = gram[:, _COLUMN] * _FACTOR.conj()[:, None]
    return (gram[..., _COLUMN] * _FACTOR).real, gram[..., -1].real


def scale_to(chirp: Component, residual: Array) -> None:
    """Give unit chirps their amplitudes, and subtract them from `residual`."""
    factor = np.vecdot(chirp.wave, residual) / chirp.length * (1 if residual.dtype.kind == "c" else 2)
    chirp.amplitude *= factor
    chirp.wave *= factor[:, None].astype(chirp.wave.dtype)
    residual -= seen(chirp.wave, residual)


def polish(chirp: Component, residual: Array, rows: Array, noise: Noise | None = None) -> None:
    """Gauss-Newton steps on `rows` until each has settled; with `noise`, on the whitened signals."""
    n, dtype = residual.shape[1], residual.real.dtype
    for _ in range(_MAX_STEPS):
        if not len(rows):
            return
        lead, half = chirp.lead[rows], chirp.length[rows] / 2
        t = np.arange(n, dtype=dtype) - (lead + (n - 1) / 2).astype(dtype)[:, None]
        t *= (1 / half).astype(dtype)[:, None]
        old, left = chirp.wave[rows], residual[rows]
        matrix, gradient = _normal_equations(old, t, left, None if noise is None else noise[rows])
        step = solve(matrix, gradient, 1e3 * np.finfo(dtype).eps)
        gain = np.vecdot(step, gradient)
        # The linear model holds for about a radian at the chirp's ends.
        step /= np.maximum(1, np.abs(step[:, 2:4]).sum(axis=1) / 2)[:, None]
        linear, square = step[:, 2] / half, step[:, 3] / half**2
        change = 1 + step[:, 0] + 1j * step[:, 1]
        change = np.where(np.abs(step[:, 1]) < 1, np.exp(1j * step[:, 1]) * (1 + step[:, 0].clip(-0.9, 9)), change)
        chirp.rate[rows] += square / np.pi
        chirp.frequency[rows] += (linear - 2 * square * lead) / (2 * np.pi)
        chirp.amplitude[rows] *= change * np.exp(1j * (square * lead - linear) * lead)
        new = chirp.endless(rows)
        if (chirp.length[rows] < n).any() or chirp.terms[rows].any():
            new *= chirp.envelope[rows]
        left += seen(old, left)
        left -= seen(new, left)
        left -= (step[:, 4] + (1j * step[:, 5] if step.shape[1] > 5 else 0)).astype(left.dtype)[:, None]
        chirp.wave[rows], residual[rows] = new, left
        rows = rows[gain > _SETTLED * (energy(left) / n + rounding_floor(left))]
