"""Remove a chirp as the papers do: transform, replace the peak by the mean of its neighbours, transform back."""

import math
from collections.abc import Sequence

import numpy as np

from frft_dask.common.dtypes import Array
from frft_dask.transforms import apply
from frft_dask.transforms.catalogue import choose


def notch(x: Array, orders: Sequence[float], positions: Sequence[float], fractions: Sequence[float]) -> Array:
    """Return one signal or image without the peak that it has at `positions` in the domain of `orders`.

    The chirp fills `fractions` of each axis.
    """
    axes = range(x.ndim)
    method = choose("shear")
    # The mean is no part of a chirp, and its edges would spread over the focusing domain.
    focused = apply.transform(x - x.mean(), orders, axes, method)
    box, wider_box = [], []
    for n, order, position, fraction in zip(x.shape, orders, positions, fractions, strict=True):
        lobe = abs(math.sin(order * math.pi / 2)) / fraction
        half = min(math.ceil(3 * lobe), max(0, (n - 3) // 4))
        box.append((round(position) + np.arange(-half, half + 1)) % n)
        wider_box.append((round(position) + np.arange(-half - 1, half + 2)) % n)
    inner, outer = focused[np.ix_(*box)], focused[np.ix_(*wider_box)]
    peak = np.zeros_like(focused)
    peak[np.ix_(*box)] = inner - (outer.sum() - inner.sum()) / (outer.size - inner.size)
    removed = apply.transform(peak, [-order for order in orders], axes, method, out=peak)
    # A real chirp has a second peak, at the mirrored order, which holds the conjugate.
    if x.dtype.kind != "c":
        removed = 2 * removed.real
    # Where the two peaks meet, or the neighbours are louder than the peak, less of it takes out the most energy.
    best_share = np.vdot(removed, x - x.mean()).real / (np.vdot(removed, removed).real + np.finfo(x.dtype).tiny)
    return x - min(max(best_share, 0), 1) * removed
