"""The Krawtchouk functions. They are centred on ``(n - 1) / 2`` and are no eigenvectors of the DFT."""

import numpy as np

from frft_dask.transforms.bases.basis import Basis, Fold
from frft_dask.transforms.bases.candan import tridiagonal_vectors


def build(n: int) -> Basis:
    fold = Fold(n, between=True)
    j = np.arange(n // 2 + 1, n, dtype=np.float64)
    # Negated, so that the largest eigenvalue comes first.
    beside = -np.sqrt(j * (n - j))
    even, odd = (np.zeros(size) for size in fold.sizes)
    if n % 2:
        odd_vectors = tridiagonal_vectors(odd, beside[1:])
        beside[:1] *= np.sqrt(2)
    else:
        even[0], odd[0] = -n / 2, n / 2
        odd_vectors = tridiagonal_vectors(odd, beside)
    return Basis.from_blocks(fold, tridiagonal_vectors(even, beside), odd_vectors)
