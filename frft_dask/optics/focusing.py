"""Finds the distance at which a field is sharpest."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy  # It loads a part on first use. Every run imports this module, and few use it.

from frft_dask.boxes import Box, Tile, tiles
from frft_dask.dtypes import Array, complex_dtype
from frft_dask.errors import InputError
from frft_dask.optics.propagation import AngularSpectrum, FresnelMagnitudes, Optics, propagated
from frft_dask.threads import share
from frft_dask.transforms.fft import backend

MEASURES = ("edges", "flat")
MOST_PROPAGATIONS, COARSE = 40, 27
_FINE = MOST_PROPAGATIONS - COARSE - 1  # The last gives the field in focus.
RECORD = np.dtype([("distance", "f8"), ("sharpness", "f8", (COARSE,))])
# Blurs, each followed by keeping every so many pixels, that add up to 0, 1, 2 and 4 pixels of the image.
# Last come their weights in a geometric mean. The first holds most of the noise and the speckle, so it counts least.
_SCALES = ((0, 1, 0.1), (1, 1, 0.3), (3**0.5, 2, 0.3), (3**0.5, 2, 0.3))
_SMALLEST_REGION = 3


@dataclass(frozen=True, eq=False)
class Focus:
    """Where each image is sharpest. NaN marks one that is blank, or holds NaN or infinity."""

    distance: Any
    """One for each image."""
    distances: Any
    """Those of the coarse search, which are the same for all."""
    sharpness: Any
    """For each image, at each of `distances`. Higher is sharper."""


@dataclass(frozen=True)
class FocusSearch:
    optics: Optics
    low: float
    high: float
    measure: str
    region: Box

    @classmethod
    def checked(cls, optics: Optics, shape: Sequence[int], distances: Any, measure: str, region: Any) -> "FocusSearch":
        try:
            low, high = map(float, distances)
        except (TypeError, ValueError):
            low = high = math.nan
        if not -math.inf < low < high < math.inf:
            raise InputError(f"distances is {distances!r}. Give (low, high), both finite, with low below high.")
        return cls(optics, low, high, measure, _box(region, shape))

    def coarse(self, shape: Sequence[int]) -> Array:
        """Evenly spread in how far they blur: in the distance itself, or for `fresnel` in the order."""
        if self.optics.method == "angular":
            return np.linspace(self.low, self.high, COARSE)
        per_length = self.optics.tangents(shape, 1.0).mean()
        angles = np.linspace(math.atan(per_length * self.low), math.atan(per_length * self.high), COARSE)
        found = np.tan(angles) / per_length
        found[[0, -1]] = self.low, self.high
        return found


def _box(region: Any, shape: Sequence[int]) -> Box:
    try:
        parts = [slice(None)] * 2 if region is None else [p if isinstance(p, slice) else slice(*p) for p in region]
        spans = [range(n)[part] for part, n in zip(parts, shape, strict=True)]
        is_inside = all(abs(end or 0) <= n for p, n in zip(parts, shape, strict=True) for end in (p.start, p.stop))
    except (TypeError, ValueError):
        raise InputError(f"region is {region!r}. Give whole numbers, as [[y0, y1], [x0, x1]].") from None
    if not is_inside or any(len(span) < _SMALLEST_REGION or span.step != 1 for span in spans):
        what = "The image" if region is None else f"The region {region!r}"
        raise InputError(
            f"{what} must have at least {_SMALLEST_REGION} pixels each way, within the {shape[0]} by {shape[1]}. "
            "Give a region as [[y0, y1], [x0, x1]], the ends excluded, and check axes."
        )
    return tuple(slice(span.start, span.stop) for span in spans)


def _squared_gradient(size: Array) -> Array:
    return np.square(size[1:, :-1] - size[:-1, :-1]) + np.square(size[:-1, 1:] - size[:-1, :-1])


def sharpness(field: Array, measure: str) -> float:
    size = np.abs(field)
    size /= max(float(size.mean(dtype=np.float64)), float(np.finfo(size.dtype).tiny))
    if measure == "flat":
        # An object that only delays the light shows least in focus.
        return -float(_squared_gradient(size).mean(dtype=np.float64))
    # In focus, a few steep edges hold all of the gradient, so its kurtosis is high. The finest scale pins the focus
    # down; the coarser ones show it from afar, and through speckle.
    found = 1.0
    for blur, step, weight in _SCALES:
        size = scipy.ndimage.gaussian_filter(size, blur, truncate=3)[::step, ::step]
        if (squares := _squared_gradient(size)).any():
            squares /= squares.mean(dtype=np.float64)
            found *= float(np.square(squares).mean(dtype=np.float64)) ** weight
    return found


def _focus(image: Array, search: FocusSearch) -> tuple[float, Array, Any]:
    """The distance, the coarse curve, and what gave the fields."""
    fields = (AngularSpectrum if search.optics.method == "angular" else FresnelMagnitudes)(image, search.optics)

    def blur(distance: float) -> float:
        return -sharpness(fields.at(distance)[search.region], search.measure)

    distances = search.coarse(image.shape)
    curve = np.array([blur(distance) for distance in distances])
    best = int(curve.argmin())
    low, high = distances[max(best - 1, 0)], distances[min(best + 1, COARSE - 1)]
    options = {"maxiter": _FINE, "xatol": 1e-3 * (high - low)}
    fine = scipy.optimize.minimize_scalar(blur, bounds=(low, high), method="bounded", options=options)
    return float(fine.x if fine.fun < curve[best] else distances[best]), -curve, fields


def autofocus(
    x: Array, axes: Sequence[int], search: FocusSearch, refocus: bool = False, threads: int = 1
) -> tuple[Array | None, Array]:
    """The fields in focus, if they are asked for, and a record for each image."""
    src = np.moveaxis(x, axes, (-2, -1))
    records, out = (
        np.full(src.shape[:-2], np.nan, RECORD),
        np.empty(x.shape, complex_dtype(x.dtype)) if refocus else None,
    )

    def work(tile: Tile) -> None:
        image = field = src[tile].reshape(src.shape[-2:])
        if np.isfinite(image).all() and (image != image.flat[0]).any():
            with backend.for_work(2 * image.size):
                distance, curve, fields = _focus(image, search)
                records[tile] = (distance, curve)
                if refocus:
                    is_exact = isinstance(fields, AngularSpectrum)
                    field = fields.at(distance) if is_exact else propagated(image, distance, search.optics)
        if out is not None:
            np.moveaxis(out, axes, (-2, -1))[tile] = field

    share(work, list(tiles(src.shape[:-2], 1)) if x.size else [], threads)
    return out, records
