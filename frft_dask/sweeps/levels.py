"""Give the levels by which a peak is judged: what noise alone reaches, and what the sidelobes of a higher peak do."""

import math

import numpy as np

from frft_dask.common.dtypes import Array

FALSE_ALARM = 0.01  # The default share of items of white noise that get a row.
# At the threshold, noise moves a peak by 0.7 cells. So one at an end of the grid may lie this far beyond it.
CELLS_BEYOND = 1.5
# A chirp that is out of focus by b cells has Fresnel's ripples, whose highest is 1.34 over the root of b.
_HIGHEST_RIPPLE = 1.35
# A peak of noise that passes the threshold is found from a step of the grid that is up to so many cells from it.
_WIDEST_CATCH = 4.0


def noise_threshold(places: float, rank: int, gaps: Array, freedom: float = math.inf) -> float:
    """Return the power, over the noise's, that one item in a hundred reaches anywhere in a sweep.

    A step has so many `places` along `rank` axes. `gaps` has for each step, and each parameter that is swept, the
    cells to the next step. The noise's power is known from `freedom` complex samples.

    This counts the local maxima of a smooth field of noise above a high level T (Adler, The Geometry of Random Fields,
    1981): ``exp(-T)`` times ``sqrt(T v / pi)`` for each cell along each axis, where v is the variance of the phase's
    slope. That is ``pi^2 / 3`` for a place, and ``pi^2 / 180`` for a rate.
    """
    level = math.log(max(places, 1) / FALSE_ALARM)
    for _ in range(3):
        along_the_grid = np.minimum(gaps, _WIDEST_CATCH) * math.sqrt(level * math.pi / 180)
        planes = max(1.0, float(along_the_grid.prod(axis=1).sum()))
        level = math.log(max(places, 1) * (level * math.pi / 3) ** (rank / 2) * planes / FALSE_ALARM)
    return level if freedom == math.inf else freedom * math.expm1(level / freedom)


def candidate_threshold(points: int, least_snr: float, noise_snr: float) -> float:
    """Return the power, over the noise's, from which one of so many `points` of a grid is worth refining.

    Noise alone nearly always reaches that somewhere. If the user asks for less than `noise_snr`, it is as much lower.
    """
    return max(math.log(points) - 1, 0) * min(1, least_snr / noise_snr)


def sidelobes(cells_out_of_focus: Array, cells_aside: Array) -> Array:
    """Return the most that a chirp has at a distance from its peak, along one axis, as a share of its magnitude."""
    beyond_its_band = np.pi * (cells_aside - cells_out_of_focus / 2)
    return 1 / np.maximum(np.maximum(np.sqrt(cells_out_of_focus) / _HIGHEST_RIPPLE, beyond_its_band), 1)


def gaps_between(values: Array) -> Array:
    """Return each value's distance to the farther of its two distinct neighbours, or 0 if it has none."""
    distinct, places = np.unique(values, return_inverse=True)
    gaps = np.pad(np.diff(distinct), 1)
    return np.maximum(gaps[:-1], gaps[1:])[places]
