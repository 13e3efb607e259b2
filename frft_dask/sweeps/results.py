"""Define what the searches along a sweep report."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from frft_dask.chirps.tabulating import Tabular

# In an image, these have an entry for y and one for x.
PAIRED_FIELDS = ("order", "position", "rate", "center")


@dataclass(frozen=True, eq=False)
class BestOrder:
    """This result gives the order at which each signal or image is sharpest. Each field has the batch's shape.

    For images, `order` and `rate` have one more axis, for y and x. All are NaN where the sharpest order is an end of
    the range, and where the item is blank.
    """

    order: Any
    rate: Any
    """The rate of the chirp which this order focuses: in Hz/s, or in cycles per unit of the spacing squared."""
    gain_db: Any
    """The sharpness there, over its median in the range. For images, the gains along the two axes are added."""


@dataclass(frozen=True, eq=False)
class Peaks(Tabular):
    """This result lists the peaks of a sweep, as arrays of the shape ``(*batch, max_peaks)``.

    The highest comes first, and NaN stands for none.

    For images, `order`, `position`, `rate` and `center` have one more axis, for y and x.
    """

    row_name = "peak"

    order: Any
    """The order that focuses it."""
    position: Any
    """Its place in that transform, or in the field at its distance, as a fractional index."""
    height: Any
    """The magnitude there."""
    snr_db: Any
    """Its power, over the mean power of what is no peak."""
    rate: Any
    """The chirp's rate, as in `Chirps` and `Chirps2`."""
    frequency: Any = None
    """For signals, else None: in Hz, where its line passes the middle of the signal."""
    center: Any = None
    """For images, else None: the centre of its rings, from the first pixel, in the unit of the spacing."""
    distance: Any = None
    """With a `wavelength`, else None: the distance at which it is in focus."""


def record_dtype(fields: Sequence[str], images: bool, rows: tuple[int, ...] = ()) -> np.dtype[Any]:
    """Return the type of one item's whole report, with so many `rows` of each field."""
    return np.dtype([(name, "f8", (*rows, 2) if images and name in PAIRED_FIELDS else rows) for name in fields])
