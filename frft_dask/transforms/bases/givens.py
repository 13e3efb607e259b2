"""Build an eigenbasis of the DFT as a product of plane rotations.

One stage of butterflies, the fold, parts even from odd. Where 4 divides the length, a second stage
parts each half by the symmetry ``x[j] -> (-1)^j x[j + n/2]``. The DFT has two eigenvalues on each
block that is left, and a block of size m with r of one of them takes r (m - r) rotations.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import drot

from frft_dask.common import stopping
from frft_dask.common.dtypes import Array
from frft_dask.transforms.bases.basis import Basis, Fold
from frft_dask.transforms.convention import turns

# A pivot is the first entry within this fraction of the largest. The DFT's symmetries make exact
# ties, which rounding would break differently on each machine; no ratio meets this irregular value.
_PIVOT_FRACTION = 0.9173


class Rotation(NamedTuple):
    """A rotation replaces the coordinates (a, b) by (cos a + sin b, cos b - sin a)."""

    a: int
    b: int
    cos: float
    sin: float


def _rotate(matrix: Array, rotations: list[Rotation]) -> None:
    for a, b, cos, sin in rotations:
        stopping.check()
        drot(matrix[a], matrix[b], cos, sin, overwrite_x=True, overwrite_y=True)


def _half_dft(n: int, parity: int) -> Array:
    """Return the DFT on one half, without the odd half's factor -i. It is a symmetric matrix whose square is 1."""
    fold = Fold(n)
    index = np.arange(fold.sizes[parity]) + parity
    waves = turns(np.outer(index, index) % n / n) / np.sqrt(n)
    return 2 * waves.imag if parity else waves.real * np.outer(fold.norms(), fold.norms())


def _butterflies(n: int, parity: int) -> tuple[list[Rotation], list[list[int]]]:
    """Return the rotations of the second stage, and the coordinates of each block that it leaves."""
    size = Fold(n).sizes[parity]
    if n % 4:
        return [], [list(range(size))]
    rotations = [Rotation(a, size - 1 - a, math.sqrt(0.5), math.sqrt(0.5)) for a in range(size // 2)]
    # The symmetry maps coordinate a to its opposite with the sign (-1)^a, in both halves.
    signs = [a % 2 if a <= size - 1 - a else (size - a) % 2 for a in range(size)]
    return rotations, [[a for a in range(size) if signs[a] == sign] for sign in (0, 1)]


def _separate(dft: Array, block: list[int]) -> tuple[list[Rotation], list[int]]:
    """Return the rotations that make `dft` diagonal on `block`, and the coordinates that get the eigenvalue 1."""
    projector = (dft[np.ix_(block, block)] + np.eye(len(block))) / 2
    rank = round(np.trace(projector))
    # The pivoted Cholesky factor of a projector has orthonormal columns, each zero at the earlier pivots.
    factor = np.zeros((len(block), rank))
    remaining_diagonal = np.diag(projector).copy()
    pivots = []
    for j in range(rank):
        stopping.check()
        pivot = int(np.argmax(remaining_diagonal >= _PIVOT_FRACTION * remaining_diagonal.max()))
        column = projector[pivot] - factor @ factor[pivot]
        factor[:, j] = column / np.sqrt(column[pivot])
        remaining_diagonal -= factor[:, j] ** 2
        pivots.append(pivot)
    others = sorted(set(range(len(block))) - set(pivots))
    rotations = []
    for j, pivot in reversed(list(enumerate(pivots))):
        for other in others:
            length = math.hypot(factor[pivot, j], factor[other, j])
            cos, sin = factor[pivot, j] / length, factor[other, j] / length
            _rotate(factor, [Rotation(pivot, other, cos, sin)])
            rotations.append(Rotation(block[pivot], block[other], cos, sin))
    return rotations, [block[pivot] for pivot in pivots]


def half_rotations(n: int, parity: int) -> tuple[list[Rotation], Array]:
    """Return the rotations that follow the fold on one half, and the index k that each coordinate ends with."""
    dft = _half_dft(n, parity)
    rotations, blocks = _butterflies(n, parity)
    for _ in range(2):
        _rotate(dft, rotations)
        dft = dft.T.copy()
    indices = np.full(len(dft), parity + 2)
    for block in blocks:
        block_rotations, unchanged = _separate(dft, block)
        rotations += block_rotations
        indices[unchanged] = parity
    return rotations, indices


def build(n: int) -> Basis:
    """Return the basis of length `n`, by multiplying out its rotations."""
    blocks, indices = [], []
    for parity in (0, 1):
        rotations, k = half_rotations(n, parity)
        product = np.eye(len(k))
        _rotate(product, rotations)
        blocks.append(product.T)
        indices.append(k)
    return Basis.from_blocks(Fold(n), blocks[0], blocks[1], (indices[0], indices[1]))
