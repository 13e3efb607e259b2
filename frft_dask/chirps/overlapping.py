"""Keep one row for a pattern of rings that several overlapping tiles have detected."""

import numpy as np
import scipy  # It loads a part on first use. Every table imports this module, and few use it.

from frft_dask.common.dtypes import Array

# Two centres within half the first ring's radius give one set of rings.
_SAME_PLACE = 0.5
# A tile that holds only outer rings has to extrapolate to their centre, and may miss it by this fraction of the way.
_ERROR_OF_AN_EXTRAPOLATION = 0.5
# The first rings of two detections differ by less than this factor, which is an octave of their rates.
_SAME_SIZE = 2**0.5


def distinct_detections(centres: Array, rates: Array, removed: Array, corners: Array, size: Array) -> Array:
    """Tell which detections in one image to keep: of each pattern, the one that lies deepest within its tile.

    Each has a centre, rates and its tile's corner, as pairs in pixels. `size` is a tile's. A detection that was left in
    the image never stands for one that was `removed`, so that no change of the image goes without a row.
    """
    kept = np.ones(len(centres), bool)
    with_centre = np.flatnonzero(np.isfinite(centres).all(axis=1))
    if not len(with_centre):
        return kept
    centres = centres[with_centre]
    corners = corners[with_centre]
    removed = removed[with_centre]
    depths = np.minimum(centres - corners, corners + size - 1 - centres).min(axis=1)
    radii = np.minimum(1 / np.sqrt(np.abs(rates[with_centre]).max(axis=1)), size.max())
    reaches = _SAME_PLACE * radii + _ERROR_OF_AN_EXTRAPOLATION * np.maximum(radii - depths, 0)
    neighbours = scipy.spatial.KDTree(centres).query_ball_point(centres, reaches)
    stands_for: dict[int, set[bytes]] = {}  # For each kept detection, the tiles whose detections it replaces.
    for index in np.argsort(-depths, kind="stable").tolist():
        # A row that is kept stands for at most one of each other tile, unless that tile saw only outer rings.
        tile = corners[index].tobytes()
        others = [j for j in neighbours[index] if j in stands_for and (tile not in stands_for[j] or depths[index] < 0)]
        others = [j for j in others if (corners[j] != corners[index]).any() and removed[j] >= removed[index]]
        others = [j for j in others if 1 / _SAME_SIZE < radii[j] / radii[index] < _SAME_SIZE]
        if others:
            nearest = min(others, key=lambda j: float(np.linalg.norm(centres[j] - centres[index])))
            stands_for[nearest].add(tile)
            kept[with_centre[index]] = False
        else:
            stands_for[index] = set()
    return kept
