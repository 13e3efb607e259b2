"""The linear algebra that the fits in signals and in images share."""

import numpy as np

from frft_dask.dtypes import Array


def solve(matrix: Array, vector: Array, damping: float) -> Array:
    """Normal equations, scaled and slightly damped so that a degenerate fit stays put."""
    scale = 1 / np.sqrt(np.diagonal(matrix, axis1=-2, axis2=-1).clip(1e-300))
    balanced = matrix * scale[..., None] * scale[..., None, :] + damping * np.eye(vector.shape[-1])
    return np.linalg.solve(balanced, (vector * scale)[..., None])[..., 0] * scale
