"""One row for a pattern of rings that several tiles see."""

import numpy as np
import scipy  # It loads a part on first use. Every table imports this module, and few use it.

from frft_dask.common.dtypes import Array

# Two centres within half the first ring's radius give one set of rings.
_SAME_PLACE = 0.5
# A tile that holds only outer rings has to extrapolate to their centre, and may miss it by this fraction of the way.
_ERROR_OF_AN_EXTRAPOLATION = 0.5
# The first rings of two sightings differ by less than this factor, which is an octave of their rates.
_SAME_SIZE = 2**0.5


def seen_best(centres: Array, rates: Array, removed: Array, corners: Array, size: Array) -> Array:
    """Which sightings in one image to keep: of each pattern, that which lies deepest within its tile.

    Each has a centre, rates and its tile's corner, as pairs in pixels. `size` is a tile's. One that was left never
    stands for one that was `removed`, so that no change of the image goes without a row.
    """
    kept = np.ones(len(centres), bool)
    if not len(placed := np.flatnonzero(np.isfinite(centres).all(axis=1))):
        return kept
    centres, corners, removed = centres[placed], corners[placed], removed[placed]
    depths = np.minimum(centres - corners, corners + size - 1 - centres).min(axis=1)
    radii = np.minimum(1 / np.sqrt(np.abs(rates[placed]).max(axis=1)), size.max())
    reaches = _SAME_PLACE * radii + _ERROR_OF_AN_EXTRAPOLATION * np.maximum(radii - depths, 0)
    neighbours, stands_for = scipy.spatial.KDTree(centres).query_ball_point(centres, reaches), dict[int, set[bytes]]()
    for at in np.argsort(-depths, kind="stable").tolist():
        # A row that is kept stands for at most one of each other tile, unless that tile saw only outskirts.
        tile = corners[at].tobytes()
        others = [j for j in neighbours[at] if j in stands_for and (tile not in stands_for[j] or depths[at] < 0)]
        others = [j for j in others if (corners[j] != corners[at]).any() and removed[j] >= removed[at]]
        if others := [j for j in others if 1 / _SAME_SIZE < radii[j] / radii[at] < _SAME_SIZE]:
            stands_for[min(others, key=lambda j: float(np.linalg.norm(centres[j] - centres[at])))].add(tile)
            kept[placed[at]] = False
        else:
            stands_for[at] = set()
    return kept
