"""Build the eigenvectors of a discrete harmonic oscillator that commutes with the DFT (Candan, 1998)."""

import numpy as np
import scipy.fft
import scipy.linalg

from frft_dask.common import stopping
from frft_dask.common.dtypes import Array
from frft_dask.transforms.bases.basis import Basis, Fold


def symbol(n: int, approx_order: int | None) -> Array:
    """Return minus the second difference of that order, at each DFT frequency. The order None gives its limit."""
    angle = 2 * np.pi * scipy.fft.fftfreq(n)
    if approx_order is None:
        return angle**2
    base = 2 - 2 * np.cos(angle)
    term, total = base.copy(), base.copy()
    for p in range(1, approx_order // 2):
        term *= base * (p * p / ((2 * p + 1) * (2 * p + 2)))
        total += term
    return total


def tridiagonal_vectors(diagonal: Array, off_diagonal: Array) -> Array:
    """Return the eigenvectors of a symmetric tridiagonal matrix as columns, from the least eigenvalue up."""
    if len(diagonal) < 2:
        return np.eye(len(diagonal))
    stopping.check()
    return scipy.linalg.eigh_tridiagonal(diagonal, off_diagonal, check_finite=False)[1]


def block_vectors(n: int, approx_order: int | None, parity: int) -> Array:
    """Return the eigenvectors of the even (0) or odd (1) block, as columns, from the smoothest up."""
    fold = Fold(n)
    potential = symbol(n, approx_order)
    stencil = scipy.fft.ifft(potential).real
    index = np.arange(fold.sizes[parity]) + parity
    sign = -1 if parity else 1
    scale = np.ones(len(index)) if parity else fold.norms() / np.sqrt(2)
    if approx_order == 2 or len(index) < 2:
        diagonal = (stencil[0] + sign * stencil[2 * index % n]) * scale**2 + potential[index]
        off_diagonal = (stencil[1 % n] + sign * stencil[(2 * index[:-1] + 1) % n]) * scale[:-1] * scale[1:]
        return tridiagonal_vectors(diagonal, off_diagonal)
    block = scipy.linalg.toeplitz(stencil[: len(index)])
    block += scipy.linalg.hankel(sign * stencil[(index[0] + index) % n], sign * stencil[(index[-1] + index) % n])
    block *= scale
    block *= scale[:, None]
    block[np.diag_indices_from(block)] += potential[index]
    stopping.check()  # LAPACK cannot be interrupted.
    return scipy.linalg.eigh(block.T, driver="evd", overwrite_a=True, check_finite=False)[1]


def build(n: int, approx_order: int | None) -> Basis:
    """Return the basis of length `n`, for second differences of `approx_order`, or with None for their limit."""
    return Basis.from_blocks(Fold(n), block_vectors(n, approx_order, 0), block_vectors(n, approx_order, 1))
