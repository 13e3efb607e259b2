"""Find the distance at which a field is sharpest."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy  # It loads a part on first use. Every run imports this module, and few use it.

from frft_dask.common import stopping
from frft_dask.common.boxes import Box, Tile, tiles
from frft_dask.common.dtypes import Array, complex_dtype
from frft_dask.common.errors import InputError
from frft_dask.common.threads import share
from frft_dask.optics import sharpness
from frft_dask.optics.propagation import AngularSpectrum, FresnelMagnitudes, Optics, propagated
from frft_dask.transforms.fft import backend

Measure = Callable[[Array], float]

MEASURES = ("edges", "flat")
COARSE = 27  # The number of distances in the coarse search.
PROPAGATIONS = 80  # One search costs about so many.
RECORD = np.dtype([("distance", "f8"), ("sharpness", "f8", (COARSE,))])
_SMALLEST_REGION = 3
_BRENT_STEPS = 12
# An in-line hologram is searched with its pixels binned by each of these, while its region keeps so many each way.
_BINNINGS = (1, 2, 4, 8)
_SMALLEST_BINNED = 24
_BLUR = 0.6  # In binned pixels. It keeps out the noise of single pixels, and the ringing of the band's edge.
_FADED_PART = 1 / 16  # Of each side. The step between opposite sides would otherwise be the sharpest edge.
# The lengths below are in depths of focus, which are pixel^2 / wavelength.
# The peak of a real hologram was 10 to 25 of them wide at half its height.
_PEAK_REACH = 8
_OUT_OF_FOCUS = (16, 32, 64, 128)  # To either side of a peak.
# A focus must score higher than the median of those planes by this much. The faded margins alone give up to 0.01.
_LEAST_CONTRAST = 0.03
_LEAST_SHARE = 2 / 3  # A peak that is not the sharpest must have this share of the sharpest plane's contrast.
# The significance is the contrast times the root of the independent cells. Among 164 images of noise, it reached 1.1,
# 12.8 and 3.6.
_LEAST_SIGNIFICANCE: dict[Measure, float] = {
    sharpness.skewness_of_edges: 1.3,
    sharpness.kurtosis_of_edges: 16.0,
    sharpness.flatness: 5.0,
}


@dataclass(frozen=True, eq=False)
class Focus:
    """This result of `autofocus` says where each image is sharpest."""

    distance: Any
    """Each image has one distance. It is NaN where the range holds no focus, or the image holds NaN or infinity."""
    distances: Any
    """These are the distances of the coarse search, which are the same for all."""
    sharpness: Any
    """Each image has a score at each of `distances`. Higher is sharper."""


@dataclass(frozen=True)
class FocusSearch:
    """A focus search looks from the distance `low` to `high`, and judges a `region` of the image by a `measure`."""

    optics: Optics
    low: float
    high: float
    measure: str
    region: Box

    @classmethod
    def checked(cls, optics: Optics, shape: Sequence[int], distances: Any, measure: str, region: Any) -> "FocusSearch":
        """Return the search for images of that `shape`, or raise `InputError` for a wrong range or region."""
        try:
            low, high = map(float, distances)
        except (TypeError, ValueError):
            low = high = math.nan
        if not -math.inf < low < high < math.inf:
            raise InputError(f"distances is {distances!r}. Give (low, high), both finite, with low below high.")
        return cls(optics, low, high, measure, _box(region, shape))

    def coarse(self, shape: Sequence[int]) -> Array:
        """Return the distances of the coarse search.

        They are evenly spread in how far they blur: in the distance itself, or for `fresnel` in the order.
        """
        if self.optics.method == "angular":
            return np.linspace(self.low, self.high, COARSE)
        per_length = self.optics.tangents(shape, 1.0).mean()
        angles = np.linspace(math.atan(per_length * self.low), math.atan(per_length * self.high), COARSE)
        distances = np.tan(angles) / per_length
        distances[[0, -1]] = self.low, self.high
        return distances


def _box(region: Any, shape: Sequence[int]) -> Box:
    """Return the user's region as slices, or raise `InputError` if it is too small or not within the image."""
    try:
        if region is None:
            parts = [slice(None), slice(None)]
        else:
            parts = [part if isinstance(part, slice) else slice(*part) for part in region]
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


def _depth_of_focus(pixel: float, optics: Optics) -> float:
    """Return the depth of the finest detail, which is a pixel, but no less than half a wavelength."""
    return float(max(pixel, optics.wavelength / 2) ** 2 / optics.wavelength)


@dataclass(frozen=True)
class _Scale:
    """A scale is the region of an image at one size of pixel, with the measure by which it is judged."""

    fields: AngularSpectrum | FresnelMagnitudes
    shape: Sequence[int]
    search: FocusSearch
    measure: Measure
    binning: int = 1

    def field(self, distance: float) -> Array:
        stopping.check()
        region = tuple(slice(part.start // self.binning, part.stop // self.binning) for part in self.search.region)
        return self.fields.at(distance)[region]

    def score(self, distance: float) -> float:
        return self.measure(self.field(distance))

    def scores(self, distances: Array) -> Array:
        return np.array([self.score(distance) for distance in distances])

    def depth_of_focus(self, distance: float) -> float:
        optics = self.search.optics
        is_magnified = isinstance(self.fields, FresnelMagnitudes)
        pixel = max(optics.spacing_at(self.shape, distance) if is_magnified else optics.spacing)
        return _depth_of_focus(self.binning * pixel, optics)

    def refine_peak(self, distances: Array, scores: Array, best: int) -> tuple[float, float]:
        """Return the best distance between the neighbours of the index `best`, by Brent's method, and its score."""
        low, high = distances[max(best - 1, 0)], distances[min(best + 1, len(distances) - 1)]
        options = {"maxiter": _BRENT_STEPS, "xatol": 1e-2 * (high - low)}
        fine = scipy.optimize.minimize_scalar(
            lambda distance: -self.score(distance), bounds=(low, high), method="bounded", options=options
        )
        if -fine.fun > scores[best]:
            return float(fine.x), -fine.fun
        return float(distances[best]), scores[best]


class _Peak(NamedTuple):
    distance: float  # NaN where there is no focus.
    significance: float  # How far it stands out of the noise, or 0 where there is no focus.
    curve: Array  # The scores at the coarse distances.


def _candidates(scale: _Scale, distances: Array, scores: Array) -> list[int]:
    """Return the indices at which to look for a focus, the likeliest first.

    The fringes on the sensor, and the dust on it, can be a little sharper than a distant object. So where the best
    score is near the sensor or at an end, the highest peak elsewhere comes before it.
    """
    best = int(scores.argmax())
    is_elsewhere = np.abs(distances) > _OUT_OF_FOCUS[0] * scale.depth_of_focus(0)
    is_elsewhere[[0, -1]] = False
    peaks = np.flatnonzero(is_elsewhere & (scores == scipy.ndimage.maximum_filter1d(scores, 3)))
    if is_elsewhere[best] or not len(peaks):
        return [best]
    return [int(peaks[scores[peaks].argmax()]), best]


def _significance(scale: _Scale, distance: float, score: float, best_score: float) -> float:
    """Return how far a peak stands out of the noise, or 0 if it is no focus."""
    # These planes may lie outside the range, so a narrow range around a focus is judged as a wide one is.
    around = distance + np.outer([-1, 1], _OUT_OF_FOCUS).ravel() * scale.depth_of_focus(distance)
    level = float(np.median(scale.scores(around)))
    if score - level < max(_LEAST_CONTRAST, _LEAST_SHARE * (best_score - level)):
        return 0.0
    significance = (score - level) * math.sqrt(sharpness.independent_cells(scale.field(distance)))
    return significance if significance > _LEAST_SIGNIFICANCE[scale.measure] else 0.0


def _peak(scale: _Scale) -> _Peak:
    """Find the sharpest plane at one scale. An end of the range is no focus, nor is a peak that noise explains."""
    search = scale.search
    distances = search.coarse(scale.shape)
    # Binned pixels are cheap, so they are also tried between the coarse distances, where a peak could hide.
    gap = (search.high - search.low) / (COARSE - 1)
    density = min(scale.binning**2, math.ceil(gap / (_PEAK_REACH * scale.depth_of_focus(0))))
    distances = np.interp(np.arange((COARSE - 1) * density + 1) / density, np.arange(COARSE), distances)
    scores = scale.scores(distances)
    for index in _candidates(scale, distances, scores):
        distance, score = scale.refine_peak(distances, scores, index)
        if not search.low < distance < search.high:
            continue
        significance = _significance(scale, distance, score, scores.max())
        if significance:
            return _Peak(distance, significance, scores[::density])
    return _Peak(math.nan, 0.0, scores[::density])


def _faded(image: Array) -> Array:
    """Return the image with its margins faded to its mean."""
    mean = image.mean()
    faded = image - mean
    for lines in (faded, faded.T):
        n = lines.shape[1]
        from_the_side = n / 2 - np.abs(np.arange(n) - (n - 1) / 2)
        lines *= np.sin(np.pi / 2 * np.minimum(1, from_the_side / (_FADED_PART * n))) ** 2
    return np.add(faded, mean, out=faded)


def _in_line_peak(image: Array, search: FocusSearch) -> _Peak:
    """Find the peak of an in-line hologram at each scale, and refine the one that the scales support most.

    No one scale will do: small particles show only in the finest, where large or distant objects are lost in the noise
    and outshone by dust.
    """
    spectrum = AngularSpectrum(_faded(image), search.optics)
    side = min(part.stop - part.start for part in search.region)

    def binned(binning: int, measure: Measure) -> _Scale:
        return _Scale(spectrum.binned(binning, _BLUR), image.shape, search, measure, binning)

    binnings = [binning for binning in _BINNINGS if binning == 1 or side >= binning * _SMALLEST_BINNED]
    peaks = {binning: _peak(binned(binning, sharpness.skewness_of_edges)) for binning in binnings}
    finest_reach = _PEAK_REACH * _depth_of_focus(max(search.optics.spacing), search.optics)

    def support(binning: int) -> tuple[float, float]:
        """Return the summed significance of the peaks that agree with this scale's, and then its own."""
        agreeing = [
            peak.significance
            for other, peak in peaks.items()
            if abs(peak.distance - peaks[binning].distance) < finest_reach * min(binning, other) ** 2
        ]
        return sum(agreeing), peaks[binning].significance

    binning = max(peaks, key=support)
    peak = peaks[binning]
    if math.isnan(peak.distance):
        return peak
    finer = binned(max(1, binning // 2), sharpness.steepness_in_phase)
    reach = _PEAK_REACH * finer.depth_of_focus(0) * (binning / finer.binning) ** 2
    near = np.unique((peak.distance + reach * np.linspace(-1, 1, 9)).clip(search.low, search.high))
    scores = finer.scores(near)
    distance, _ = finer.refine_peak(near, scores, int(scores.argmax()))
    return peak._replace(distance=distance if search.low < distance < search.high else math.nan)


def _is_in_line(image: Array) -> bool:
    """Tell whether most of the image's light has passed the object by."""
    return bool(2 * abs(image.mean()) ** 2 * image.size > np.vdot(image, image).real)


def _region_on_the_sensor(search: FocusSearch, shape: Sequence[int]) -> Box | None:
    """Return the region in the image's own pixels, or None if `fresnel` magnifies its middle beyond the image."""
    growths = search.optics.spacing_at(shape, search.coarse(shape)) / search.optics.spacing
    region = []
    for part, n, growth in zip(search.region, shape, growths.T, strict=True):
        starts, stops = (n // 2 + (end - n // 2) * growth for end in (part.start, part.stop))
        if not 0 < np.median(starts + stops) / 2 < n:
            return None
        region.append(slice(max(0, math.floor(starts.min())), min(n, math.ceil(stops.max()))))
    return tuple(region)


def _focus(image: Array, search: FocusSearch) -> _Peak:
    """Find the plane of focus of one image, which is finite and not constant."""
    # The sharpness does not follow the image's scale, but its powers could overflow.
    image = image / np.abs(image).max()
    # Both methods have one focus, but `fresnel` would show the sensor's outline, which is sharper than most objects.
    if search.measure == "edges" and _is_in_line(image):
        region = _region_on_the_sensor(search, image.shape)
        if region:
            return _in_line_peak(image, replace(search, region=region))
    propagator = AngularSpectrum if search.optics.method == "angular" else FresnelMagnitudes
    fields = propagator(image, search.optics)
    measure = sharpness.flatness if search.measure == "flat" else sharpness.kurtosis_of_edges
    return _peak(_Scale(fields, image.shape, search, measure))


def autofocus(
    x: Array, axes: Sequence[int], search: FocusSearch, refocus: bool = False, threads: int = 1
) -> tuple[Array | None, Array]:
    """Return the fields in focus, if they are asked for, and a record for each image.

    An image that has no focus has a field of NaN, as `propagate` gives it for that distance.
    """
    src = np.moveaxis(x, axes, (-2, -1))
    records = np.full(src.shape[:-2], np.nan, RECORD)
    out = np.empty(x.shape, complex_dtype(x.dtype)) if refocus else None

    def work(tile: Tile) -> None:
        image = src[tile].reshape(src.shape[-2:])
        distance = math.nan
        with backend.for_work(2 * image.size):
            if np.isfinite(image).all() and (image != image.flat[0]).any():
                distance, _, curve = _focus(image.astype(complex_dtype(image.dtype)), search)
                records[tile] = (distance, curve)
            if out is not None:
                np.moveaxis(out, axes, (-2, -1))[tile] = propagated(image, distance, search.optics)

    share(work, list(tiles(src.shape[:-2], 1)) if x.size else [], threads)
    return out, records
