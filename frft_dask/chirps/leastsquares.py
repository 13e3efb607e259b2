"""Normal equations, solved a few unknowns at a time."""

import numpy as np

from frft_dask.common.dtypes import Array

# Enough to keep a degenerate fit in place. The fits iterate, so it biases nothing.
_DAMPING = 1e-7


def eliminated(system: Array, count: int) -> tuple[Array, Array]:
    """For products of columns with each other: those of the rest once the first `count` are fitted to each.

    Also the coefficients of those fits, shaped (count, rest). Any leading axes are a batch.
    """
    square, cross = system[..., :count, :count], system[..., :count, count:]
    diagonal = np.diagonal(square, axis1=-2, axis2=-1)[..., None]
    # Of a column that earlier ones explain in full, only rounding is left, of either sign. Its coefficient is 0.
    scale = (diagonal > 1e-200) / np.sqrt(diagonal.clip(1e-200))
    balanced = (square * scale * scale.mT).clip(-1, 1) + _DAMPING * np.eye(count)
    solved = np.linalg.solve(balanced, cross * scale) * scale
    return system[..., count:, count:] - cross.mT @ solved, solved


def symmetric(lower: Array) -> Array:
    """From lower triangles, of which the rest is 0."""
    return np.where(np.tri(lower.shape[-1], dtype=bool), lower, lower.mT)
