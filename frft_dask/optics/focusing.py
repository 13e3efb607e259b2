"""Finds the distance at which a field is sharpest."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy  # It loads a part on first use. Every run imports this module, and few use it.

from frft_dask.common.boxes import Box, Tile, tiles
from frft_dask.common.dtypes import Array, complex_dtype
from frft_dask.common.errors import InputError
from frft_dask.common.threads import share
from frft_dask.optics.propagation import AngularSpectrum, FresnelMagnitudes, Optics, propagated
from frft_dask.transforms.fft import backend

MEASURES = ("edges", "flat")
MOST_PROPAGATIONS, COARSE = 40, 27
_FINE = MOST_PROPAGATIONS - COARSE - 1  # The last gives the field in focus.
RECORD = np.dtype([("distance", "f8"), ("sharpness", "f8", (COARSE,))])
# Blurs, each followed by keeping every so many pixels, that add up to 0, 1, 2 and 4 pixels of the image.
# Last come their weights in a geometric mean. The first holds most of the noise and the speckle, so it counts least.
_SCALES = ((0, 1, 0.1), (1, 1, 0.3), (3**0.5, 2, 0.3), (3**0.5, 2, 0.3))
_SMALLEST_REGION = 3
# In-line holograms. A smaller region is not binned. The blur, in pixels, keeps the noise of single pixels out.
_SMALLEST_BINNED, _BLUR = 64, 0.5
# Detail of two pixels' period stays sharp over about 5 spacing^2 / wavelength, and so over 20 once it is binned.
_DEPTH_OF_FOCUS = 20
_RIVALS = 3  # So many peaks of the coarse curve get a closer look.
_GRID, _LAST_STEPS = np.linspace(-1, 1, 9), 4  # Each closer look covers the reach of the one before.


@dataclass(frozen=True, eq=False)
class Focus:
    """What `autofocus` gives: where each image is sharpest. NaN marks one that is blank, or holds NaN or infinity."""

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
    down, across = size[1:, :-1] - size[:-1, :-1], size[:-1, 1:] - size[:-1, :-1]
    return np.add(np.square(down, out=down), np.square(across, out=across), out=down)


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


def _skewness_of_edges(field: Array) -> float:
    """The third moment of the magnitude's gradient. The fourth would prefer the bright spot behind a disc."""
    squares = _squared_gradient(np.abs(field)).ravel()
    squares /= max(float(squares.mean()), float(np.finfo(squares.dtype).tiny))
    return float(squares @ np.sqrt(squares)) / len(squares)


def _polished(score: Callable[[float], float], distances: Array, scores: Array, steps: int) -> float:
    """The best distance between the neighbours of the best so far, by Brent's method."""
    best = int(scores.argmax())
    low, high = distances[max(best - 1, 0)], distances[min(best + 1, len(distances) - 1)]
    options = {"maxiter": steps, "xatol": 1e-3 * (high - low)}
    fine = scipy.optimize.minimize_scalar(lambda z: -score(z), bounds=(low, high), method="bounded", options=options)
    return float(fine.x if -fine.fun > scores[best] else distances[best])


def _in_line(fields: AngularSpectrum, distances: Array, search: FocusSearch) -> tuple[float, Array]:
    """First on binned pixels. Then by the part of the field that is in phase with the light that passes by: an object
    that absorbs lies wholly in that part, while the magnitude also holds the square of its twin image, which biases it.
    """
    is_binned = all(part.stop - part.start >= _SMALLEST_BINNED for part in search.region)
    halved = tuple(slice(part.start // 2, part.stop // 2) for part in search.region)
    coarse, region = (fields.binned(), halved) if is_binned else (fields, search.region)
    in_phase = fields.against_its_mean(_BLUR)

    def roughly(some: Array) -> Array:
        return np.array([_skewness_of_edges(coarse.at(distance)[region]) for distance in some])

    def closely(distance: float) -> float:
        squares = _squared_gradient(in_phase.at(distance).real[search.region]).ravel()
        return float(squares @ squares)

    def around(distance: float, reach: float) -> Array:
        return np.unique((distance + reach * _GRID).clip(search.low, search.high))

    def summit(best: float) -> tuple[float, float]:
        """How sharp it gets near there, and where."""
        step, scores = distances[1] - distances[0], roughly(near := np.array([best]))
        while step > depth:
            scores = roughly(near := around(near[scores.argmax()], step))
            step *= _GRID[1] - _GRID[0]
        return scores.max(), near[scores.argmax()]

    curve, depth = roughly(distances), _DEPTH_OF_FOCUS * max(search.optics.spacing) ** 2 / search.optics.wavelength
    # A focus may lie between two distances, and look lower there than a broad rise elsewhere.
    peaks = np.flatnonzero(curve == scipy.ndimage.maximum_filter1d(curve, 3))
    _, best = max(summit(distances[at]) for at in peaks[np.argsort(-curve[peaks])][:_RIVALS])
    near = around(best, depth)
    return _polished(closely, near, np.array([closely(distance) for distance in near]), _LAST_STEPS), curve


def _is_in_line(image: Array) -> bool:
    """Whether most of its light has passed the object by."""
    return bool(2 * abs(image.mean()) ** 2 * image.size > np.vdot(image, image).real)


def _focus(image: Array, search: FocusSearch) -> tuple[float, Array]:
    """The distance, and the coarse curve."""
    # The sharpness does not follow the scale, but its powers could overflow.
    image, distances = image / np.abs(image).max(), search.coarse(image.shape)
    fields = (AngularSpectrum if search.optics.method == "angular" else FresnelMagnitudes)(image, search.optics)
    if isinstance(fields, AngularSpectrum) and search.measure == "edges" and _is_in_line(image):
        return _in_line(fields, distances, search)

    def score(distance: float) -> float:
        return sharpness(fields.at(distance)[search.region], search.measure)

    curve = np.array([score(distance) for distance in distances])
    return _polished(score, distances, curve, _FINE), curve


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
                distance, curve = _focus(image.astype(complex_dtype(image.dtype)), search)
                records[tile] = (distance, curve)
                field = propagated(image, distance, search.optics) if refocus else field
        if out is not None:
            np.moveaxis(out, axes, (-2, -1))[tile] = field

    share(work, list(tiles(src.shape[:-2], 1)) if x.size else [], threads)
    return out, records
