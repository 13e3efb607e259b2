"""The model of a chirp in an image, and its weighted least-squares fit.

A chirp, and each derivative of it, is an outer product of two vectors. So is its spectrum, and the
whole fit takes only matrix-vector products with the image's spectrum.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.fft

from frft_dask.chirps.images.backdrop import border
from frft_dask.chirps.leastsquares import solve
from frft_dask.dtypes import Array
from frft_dask.transforms.convention import offsets

_MAX_STEPS = 25
_NARROWEST = 3.0
# The powers of y and of x in the derivatives.
_POWERS = np.array([[0, 1, 2, 0, 0], [0, 0, 0, 1, 2]])


@dataclass(frozen=True)
class Rings:
    """The sum over j of ``amplitudes[j] * exp(p(y) + q(x))``, the real parts of p and q times ``widths[j]``.

    ``exponents[axis]`` holds the linear and the square coefficient, in samples from ``n // 2``. Their
    imaginary parts are the phase, and their real parts a Gaussian envelope, which is scaled to a peak of 1.
    """

    shape: tuple[int, ...]
    exponents: Array
    amplitudes: Array
    widths: tuple[float, ...] = (1.0,)

    @classmethod
    def flat(cls, shape: tuple[int, ...], rate: Array, frequency: Array) -> "Rings":
        return cls(shape, 1j * np.pi * np.stack([2 * frequency, rate], axis=1), np.ones(1, complex))

    @property
    def rate(self) -> Array:
        return self.exponents[:, 1].imag / np.pi

    @property
    def frequency(self) -> Array:
        return self.exponents[:, 0].imag / (2 * np.pi)

    @property
    def fades(self) -> bool:
        return bool(self.exponents.real.any())

    def factors(self, axis: int) -> Array:
        """Shape (terms, n)."""
        t = offsets(self.shape[axis])
        exponent = self.exponents[axis, 0] * t + self.exponents[axis, 1] * t**2
        fade = np.outer(self.widths, exponent.real - exponent.real.max())
        return np.exp(np.maximum(fade, -40) + 1j * exponent.imag)

    def extent(self) -> tuple[Array, Array]:
        """Per axis, the middle of its energy from ``n // 2``, and the length of a flat chirp with the same spread."""
        found = []
        for axis, n in enumerate(self.shape):
            power = np.abs(self.factors(axis)[0]) ** 2
            middle = np.average(offsets(n), weights=power)
            found.append((middle, np.sqrt(12 * np.average((offsets(n) - middle) ** 2, weights=power) + 1)))
        middles, lengths = np.array(found).T
        return middles, lengths

    def faded(self, middle: Array, width: Array) -> "Rings":
        envelope = np.stack([middle / width**2, -0.5 / width**2], axis=1)
        return replace(self, exponents=envelope + 1j * self.exponents.imag)

    def wave(self, dtype: np.dtype) -> Array:
        return (self.factors(0).T * self.amplitudes).astype(dtype) @ self.factors(1).astype(dtype)


class RingFit:
    """Fits chirps to one image's spectrum under given weights."""

    def __init__(self, transformed: Array, weights: Array, real: bool) -> None:
        self.weights, self.real = weights, real
        self.weighted = transformed * weights

    def _pairs(self, left: list[Array], right: list[Array], which: Array) -> Array:
        """For each two terms, the weighted sum of their spectra's product."""
        columns = np.ascontiguousarray((left[1][:, None] * right[1]).T)
        summed = (self.weights @ columns.reshape(len(columns), -1).view(float)).view(complex)
        summed = summed.reshape(-1, *columns.shape[1:]).T[which[:, None], which]
        return np.sum(left[0][:, None] * right[0] * summed, axis=-1)

    def equations(self, rows: Array, columns: Array, which: Array) -> tuple[Array, Array]:
        """Normal equations for the real, then the imaginary, amplitudes of ``outer(rows[j], columns[which[j]])``."""
        which = np.append(which, len(columns))
        # One more term, a constant, takes up the image's offset and is eliminated below.
        factors = (np.vstack([each, np.ones(each.shape[1])]) * border(each.shape[1]) for each in (rows, columns))
        spectra = [scipy.fft.fft(each, norm="ortho") for each in factors]
        conjugates = [each.conj() for each in spectra]
        match = np.sum(conjugates[0].T * (self.weighted @ conjugates[1].T)[:, which], axis=0)
        gram = self._pairs(conjugates, spectra, which)
        matrix = np.block([[gram.real, -gram.imag], [gram.imag, gram.real]])
        if self.real:
            cross = self._pairs([np.roll(each[:, ::-1], 1, axis=1) for each in spectra], spectra, which)
            matrix = (matrix + np.block([[cross.real, -cross.imag], [-cross.imag, -cross.real]])) / 2
        system = np.column_stack([matrix, np.concatenate([match.real, match.imag])])
        constants = [len(rows), 2 * len(rows) + 1]
        for j in constants[: 2 - self.real]:
            system -= np.outer(system[:, j], system[j] / max(system[j, j], 1e-300))
        system = np.delete(np.delete(system, constants, 0), constants, 1)
        return system[:, :-1], system[:, -1]

    def scaled(self, rings: Rings) -> tuple[Rings, float]:
        """With the best amplitudes, and the log-likelihood that they gain."""
        matrix, match = self.equations(rings.factors(0), rings.factors(1), np.arange(len(rings.widths)))
        parts = solve(matrix, match, 1e-13 if len(rings.widths) == 1 else 1e-9)
        amplitudes = parts[: len(parts) // 2] + 1j * parts[len(parts) // 2 :]
        return replace(rings, amplitudes=amplitudes), float(parts @ match) / (1 + self.real)

    def refined(self, rings: Rings, fading: bool, least: float = 0) -> tuple[Rings, float]:
        """Gauss-Newton steps on the phase, and if `fading` on the envelope, halved until they gain.

        A fit that creeps along too slowly to reach the gain `least` is given up.
        """
        rings, gain = self.scaled(replace(rings, widths=(1.0,)))
        free = np.arange(10) if fading else np.array([0, 5, 6, 7, 8, 9])
        for _ in range(_MAX_STEPS):
            terms = [rings.factors(axis) * np.vander(offsets(n), 3, True).T for axis, n in enumerate(rings.shape)]
            matrix, match = self.equations(terms[0][_POWERS[0]] * rings.amplitudes, terms[1], _POWERS[1])
            gradient, step = (match - matrix[0])[free], np.zeros(10)
            step[free] = solve(matrix[np.ix_(free, free)], gradient, 1e-12)
            change = (step[1:5] + 1j * step[6:]).reshape(2, 2)
            for halving in range(5):
                exponents = rings.exponents + change / 2**halving
                exponents.real[:, 1] = exponents.real[:, 1].clip(-0.5 / _NARROWEST**2, 0)
                trial, reached = self.scaled(replace(rings, exponents=exponents))
                if reached >= gain * (1 - 1e-13):
                    break
            else:
                break
            rings, gain, before = trial, reached, gain
            if gain - before < max(0.05, 1e-14 * gain, (least - gain) / 4, least / 100):
                break
        return rings, gain
