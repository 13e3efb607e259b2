"""Solve the normal equations of a least-squares fit, a few unknowns at a time."""

import numpy as np

from frft_dask.common.dtypes import Array

# This is enough to keep a degenerate fit in place. The fits iterate, so it biases nothing.
_DAMPING = 1e-7


def eliminate(system: Array, count: int) -> tuple[Array, Array]:
    """Eliminate the first `count` unknowns from `system`, which holds the inner products of a fit's columns.

    Return the inner products of the other columns once the first `count` are fitted to each (the Schur complement), and
    the coefficients of those fits, shaped (count, rest). Any leading axes are a batch.
    """
    square = system[..., :count, :count]
    cross = system[..., :count, count:]
    diagonal = np.diagonal(square, axis1=-2, axis2=-1)[..., None]
    # A column that earlier ones explain in full has only rounding left, of either sign. Its coefficient is 0.
    has_energy = diagonal > 1e-200
    scale = has_energy / np.sqrt(diagonal.clip(1e-200))
    balanced = (square * scale * scale.mT).clip(-1, 1) + _DAMPING * np.eye(count)
    coefficients = np.linalg.solve(balanced, cross * scale) * scale
    return system[..., count:, count:] - cross.mT @ coefficients, coefficients


def symmetric(lower: Array) -> Array:
    """Return the symmetric matrices that have these lower triangles. The entries above the diagonal are 0."""
    return np.where(np.tri(lower.shape[-1], dtype=bool), lower, lower.mT)
