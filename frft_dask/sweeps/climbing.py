"""Climb to the top of a peak by Newton's method, on the few samples that stand for a patch around it.

The inverse FFT of such a patch is a coarse copy of the dechirped data. A change of the order, of the distance or of the
peak's place multiplies that by a phase, so the peak's value is ``sum(samples * exp(2 pi i shifts @ phases))``.
"""

import numpy as np

from frft_dask.common.dtypes import Array
from frft_dask.transforms.convention import phasors

# The climb is sure from the best step of a grid whose steps are so many cells apart.
FINE_CELLS = 3.0
# The phase of a peak that is one cell out of focus varies by an eighth of a turn. A step that changes it by no more
# than two of those stays within the main lobe.
_LONGEST_STEP = 0.25


def _moments(samples: Array, phases: Array, products: Array, shifts: Array) -> Array:
    """Return the sums of the samples, turned by the phases of `shifts`, times each column of `products`."""
    turned = samples * phasors(shifts @ phases, samples.dtype)
    return turned.real @ products + 1j * (turned.imag @ products)


def climb(samples: Array, phases: Array, steps: int) -> tuple[Array, Array]:
    """Return for each row of `samples` the shifts at which the magnitude is highest, and that magnitude.

    `phases` has a row for each shift, with the cycles that one unit of it adds to each sample.
    """
    count = len(phases)
    spans = np.ptp(phases, axis=1).clip(1e-300)
    phases = phases / spans[:, None]
    diagonal = np.arange(count)
    pairs = (phases[:, None] * phases).reshape(count * count, -1)
    products = np.vstack([np.ones(phases.shape[1]), phases, pairs]).T.astype(samples.real.dtype)
    shifts = np.zeros((len(samples), count))
    trust = np.full((len(samples), 1), _LONGEST_STEP)
    moments = _moments(samples, phases, products, shifts)
    for _ in range(steps):
        # These are the slope and the curvature of the magnitude's logarithm.
        ratios = moments[:, 1:] / np.where(moments[:, :1] == 0, 1, moments[:, :1])
        means = ratios[:, :count]
        curvature = (ratios[:, count:].reshape(-1, count, count) - means[:, None] * means[:, :, None]).real
        curvature = curvature.astype(float)
        curvature[:, diagonal, diagonal] = np.abs(curvature[:, diagonal, diagonal]) * (1 + 1e-9) + 1e-12
        step = np.linalg.solve(curvature, -means.imag[..., None] / (2 * np.pi))[..., 0]
        step *= trust / np.maximum(np.abs(step).max(axis=1, keepdims=True), trust)
        tried = _moments(samples, phases, products, shifts + step)
        # At the very top, rounding alone tells the two apart.
        is_higher = np.abs(tried[:, :1]) >= np.abs(moments[:, :1]) * (1 - 8 * np.finfo(samples.dtype).eps)
        shifts = np.where(is_higher, shifts + step, shifts)
        moments = np.where(is_higher, tried, moments)
        trust = np.where(is_higher, trust, trust / 4)
    return shifts / spans, np.abs(moments[:, 0])
