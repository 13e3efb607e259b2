"""Tell signals from their padding, which is the samples at either end that are NaN or infinite."""

from collections.abc import Iterator

import numpy as np

from frft_dask.common.dtypes import Array


def is_padded(rows: Array) -> bool:
    """Tell whether any row begins or ends with a sample that is not finite."""
    return not np.isfinite(rows[:, [0, -1]]).all()


def spans(rows: Array, together: bool = False) -> Iterator[tuple[Array, slice]]:
    """Yield the numbers of the rows that have the same padding, and the span that lies within it.

    Rows that are all padding are left out. `together` gives all rows one span, which holds the samples of each.
    """
    is_present = np.isfinite(rows)
    if together:
        is_present[:] = is_present.any(axis=0)
    numbers = np.flatnonzero(is_present.any(axis=1))
    ends = np.column_stack([is_present.argmax(axis=1), rows.shape[1] - is_present[:, ::-1].argmax(axis=1)])[numbers]
    for start, stop in np.unique(ends, axis=0).tolist():
        yield numbers[(ends == (start, stop)).all(axis=1)], slice(start, stop)
