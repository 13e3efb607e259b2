"""Find a peak's place so that rounding does not choose among equal peaks, such as a real signal has at order 1."""

import numpy as np

from frft_dask.common.dtypes import Array, DType


def tie(dtype: DType) -> float:
    """Return the fraction of the largest magnitude from which another counts as equal to it.

    A transform's rounding is about 2e-7 in single precision, and up to 1e-13 in double.
    """
    return 1 - (1e-6 if np.finfo(dtype).bits == 32 else 1e-12)


def highest(magnitudes: Array, places: Array | None = None) -> tuple[Array, Array]:
    """Return the largest magnitude along the last axis, or NaN if there is one, and the first place that ties with it.

    `places` says where each magnitude lies, if not at its own index.
    """
    largest = magnitudes.max(axis=-1)
    tied = magnitudes >= largest[..., None] * tie(magnitudes.dtype)
    if places is None:
        return largest, tied.argmax(axis=-1)
    return largest, np.where(tied, places, places.max()).min(axis=-1)
