"""Build the Krawtchouk functions. They are centred on ``(n - 1) / 2`` and are not eigenvectors of the DFT."""

import numpy as np

from frft_dask.transforms.bases.basis import Basis, Fold
from frft_dask.transforms.bases.candan import tridiagonal_vectors


def build(n: int) -> Basis:
    """Return the basis of length `n`, as the eigenvectors of a tridiagonal matrix."""
    fold = Fold(n, between=True)
    j = np.arange(n // 2 + 1, n, dtype=np.float64)
    # The matrix is negated, so that the largest eigenvalue comes first.
    off_diagonal = -np.sqrt(j * (n - j))
    even_diagonal, odd_diagonal = (np.zeros(size) for size in fold.sizes)
    if n % 2:
        odd_vectors = tridiagonal_vectors(odd_diagonal, off_diagonal[1:])
        off_diagonal[:1] *= np.sqrt(2)
    else:
        even_diagonal[0], odd_diagonal[0] = -n / 2, n / 2
        odd_vectors = tridiagonal_vectors(odd_diagonal, off_diagonal)
    return Basis.from_blocks(fold, tridiagonal_vectors(even_diagonal, off_diagonal), odd_vectors)
