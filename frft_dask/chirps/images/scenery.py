"""Test whether a fit has the shape of fringes, or that of something built.

A facade in perspective is as good a chirp as any, so the fit cannot tell. The shape can. Light that interferes makes a
sinusoid about a centre, whose frequency grows in proportion to the distance from there. What is built has straight
lines, whose frequency never passes through 0, or evenly spaced arches.
"""

import numpy as np

from frft_dask.chirps.images.model import Rings
from frft_dask.chirps.images.thresholds import R
from frft_dask.common.dtypes import Array

_POINTS = 24  # The shape is sampled at this many points along each axis.


def has_a_centre(rings: Rings, view: Array) -> bool:
    """Tell whether the rings run about a centre, in the box `view` or beyond it, as fringes do.

    This looks at the wave vectors, weighted by the rings' energy, and at the multiple of the distance from a point that
    fits those best.
    """
    y, x = np.linspace(view[0], view[1] - 1, _POINTS).T
    weights = np.outer(*rings.envelopes(y, x)).ravel() ** 2
    vectors = rings.frequencies(y, x).reshape(2, -1)
    places = np.reshape(np.meshgrid(y, x, indexing="ij"), (2, -1))
    covariance = np.cov(vectors, places, aweights=weights, ddof=0)
    vector_covariance = covariance[:2, :2]
    place_covariance = covariance[2:, 2:]
    # The regression of the vectors on the places gives the best matrix of rates.
    rates = covariance[:2, 2:] @ np.linalg.pinv(place_covariance)
    if np.trace(rates @ place_covariance @ rates.T) < R.in_proportion * np.trace(vector_covariance):
        return False
    # The rings sweep this many resolution cells where those are fewest. A flat chirp is sqrt(12) deviations long.
    cells = np.abs(np.linalg.eigvals(12 * rates @ place_covariance)).min()
    # Around a centre in view, the vectors point every way. Lines have an axis instead, which is believed unless they
    # fade before it: a fit can put one where nothing is seen.
    directions = vectors / np.hypot(*vectors).clip(1e-30)
    mean_direction = np.average(directions, axis=1, weights=weights)
    if np.hypot(*mean_direction) < R.one_way:
        return bool(cells > R.resolved or not rings.fades)
    # Arcs tell of a centre beyond the view, if they are nearly round.
    weaker, stronger = sorted(np.linalg.eigvalsh(rates + rates.T), key=abs)
    is_nearly_round = weaker * np.sign(stronger) > R.nearly_round * abs(stronger)
    fewest_cells = R.resolved_if_fading if rings.fades else R.resolved
    return bool(cells > fewest_cells and is_nearly_round)
