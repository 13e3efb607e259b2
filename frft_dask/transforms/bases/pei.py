"""Project sampled Hermite-Gauss functions on the DFT's eigenspaces, and orthogonalise them (Pei et al., 1999)."""

import numpy as np
import scipy.linalg

from frft_dask.common import stopping
from frft_dask.common.dtypes import Array
from frft_dask.transforms.bases.basis import Basis, Fold
from frft_dask.transforms.bases.candan import block_vectors

# The highest functions overflow the grid, and what each adds to the span of the lower ones shrinks to
# rounding. From the first that adds less than this, the vectors come from the oscillator instead.
_LEAST_NEW_PART = 1e-2


def hermite_gauss(count: int, x: Array) -> Array:
    """Return the first `count` Hermite-Gauss functions at `x`, as rows, up to one common factor."""
    table = np.empty((count, len(x)))
    u = np.sqrt(2 * np.pi) * x
    # exp(-u^2 / 2) underflows at the edges, so it is carried as a logarithm.
    log_scale = -(u**2) / 2
    previous, current = np.zeros(len(x)), np.ones(len(x))
    for k in range(count):
        stopping.check()
        table[k] = current * np.exp(log_scale)
        previous, current = current, np.sqrt(2 / (k + 1)) * u * current - np.sqrt(k / (k + 1)) * previous
        size = np.maximum(np.abs(current), 1)
        previous, current = previous / size, current / size
        log_scale = log_scale + np.log(size)
    return table


def _orthogonalise(space: Array, functions: Array) -> Array:
    """Apply Gram-Schmidt to the rows of `functions`, within the span of the columns of `space`. Return columns."""
    if space.size == 0:
        return space
    stopping.check()
    q, r = scipy.linalg.qr(space.T @ functions.T)
    stopping.check()
    faint = np.abs(np.diag(r)) < _LEAST_NEW_PART * np.linalg.norm(functions, axis=1)
    if faint.any():
        rest = q[:, np.argmax(faint) :]
        rest[...] = rest @ scipy.linalg.eigh((rest.T * np.arange(len(q))) @ rest)[1]
    return space @ q


def build(n: int) -> Basis:
    """Return the basis of length `n`."""
    fold = Fold(n)
    table = hermite_gauss(n + 1, np.arange(fold.sizes[0]) / np.sqrt(n)) * fold.norms()
    blocks = []
    for parity, size in enumerate(fold.sizes):
        # Any eigenbasis of the DFT spans its eigenspaces; this one is the cheapest.
        vectors = block_vectors(n, 2, parity)
        functions = table[parity::2][:size, parity : parity + size]
        for first in (0, 1):
            vectors[:, first::2] = _orthogonalise(vectors[:, first::2], functions[first::2])
        blocks.append(vectors)
    return Basis.from_blocks(fold, blocks[0], blocks[1])
