"""Estimate the field of a weak object from the contrast transfer function (Guigay, Optik 49, 1977).

Where a field is ``exp(a + i p)``, each frequency of its magnitude after a distance is ``cos(chi) a - sin(chi) p``, with
chi the phase that this distance gives that frequency. Projections take thousands of rounds to find a broad phase, for
which chi is tiny; least squares find it at once. That holds only to first order, so it is repeated on what is left.
"""

from collections.abc import Sequence

import numpy as np
import scipy  # It loads a part on first use.

from frft_dask.common import stopping
from frft_dask.common.dtypes import Array, complex_dtype
from frft_dask.optics.propagation import AngularSpectrum, Optics

_MOST_ROUNDS = 30
_LEAST_DAMPING = 1e-12  # No plane shows a constant phase, so frequency 0 always needs some.


def weak_object(magnitudes: Array, distances: Sequence[float], optics: Optics) -> tuple[Array, float]:
    """Return the field at distance 0 that fits ``(plane, height, width)`` best, and the norm of its misfit.

    It stops at the first round that fits no better, which for a strong object is an early one.
    """
    # The level is that of the lit part, where a beam does not fill the image.
    level = float(np.average(magnitudes, weights=np.square(magnitudes)))
    shape = magnitudes.shape[1:]
    field = magnitudes.mean(axis=0).astype(complex_dtype(magnitudes.dtype))
    waves = AngularSpectrum(field, optics)
    transfers = [transfer * transfer[0, 0].conj() for transfer in map(waves.transfer_function, distances)]
    halves = [transfer[:, : shape[1] // 2 + 1] for transfer in transfers]
    cos_cos = sum(np.square(half.real, dtype=float) for half in halves)
    sin_sin = sum(np.square(half.imag, dtype=float) for half in halves)
    cos_sin = sum(np.multiply(half.real, half.imag, dtype=float) for half in halves)
    best, least_misfit = field, np.inf
    for _ in range(_MOST_ROUNDS):
        spectrum = scipy.fft.fft2(field)
        squared_misfit, by_cos, by_sin = 0.0, 0.0, 0.0
        for measured, transfer, half in zip(magnitudes, transfers, halves, strict=True):
            stopping.check()
            residual = measured - np.abs(scipy.fft.ifft2(spectrum * transfer))
            squared_misfit += float(np.square(residual).sum(dtype=float))
            transformed = scipy.fft.rfft2(residual / level)
            by_cos, by_sin = by_cos + half.real * transformed, by_sin + half.imag * transformed
        if not squared_misfit < least_misfit:
            break
        best, least_misfit = field, squared_misfit
        # As in Levenberg's method, the misfit damps the frequencies that the planes hardly show.
        damping = squared_misfit / (level**2 * magnitudes.size) + _LEAST_DAMPING
        determinant = (cos_cos + damping) * (sin_sin + damping) - cos_sin**2
        absorption = scipy.fft.irfft2(((sin_sin + damping) * by_cos - cos_sin * by_sin) / determinant, shape)
        phase = scipy.fft.irfft2((cos_sin * by_cos - (cos_cos + damping) * by_sin) / determinant, shape)
        field = field * np.exp(absorption + 1j * phase).astype(field.dtype)
    return best, least_misfit**0.5
