"""Carry fields over a distance. A wave that travels forward is ``exp(2 pi i z / wavelength)``."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from frft_dask.common.boxes import Tile, tiles
from frft_dask.common.dtypes import Array, complex_dtype
from frft_dask.common.threads import share
from frft_dask.transforms import apply
from frft_dask.transforms.catalogue import choose
from frft_dask.transforms.convention import phasors
from frft_dask.transforms.fft import backend
from frft_dask.transforms.fft.plain import fft_in_place

METHODS = ("angular", "fresnel")


@dataclass(frozen=True)
class Optics:
    """The optics are the wavelength, the pixels' spacing and the method of propagation. All lengths are in one unit."""

    wavelength: float
    spacing: tuple[float, ...]
    method: str

    def tangents(self, shape: Sequence[int], distance: Array | float) -> Array:
        """Return the tangents of the angles by which the distance turns the plane of place and frequency.

        The last axis has y and x.
        """
        return np.multiply.outer(distance, self.wavelength / (np.array(shape) * np.square(self.spacing)))

    def orders(self, shape: Sequence[int], distance: float) -> list[float]:
        """Return the orders along y and x that carry an image of that `shape` over the distance."""
        return (2 / np.pi * np.arctan(self.tangents(shape, distance))).tolist()

    def spacing_at(self, shape: Sequence[int], distance: Array | float) -> Array:
        """Return the pixels' spacing along y and x after the distance.

        Only `fresnel` changes it: the fractional transform magnifies by one over its angle's cosine (Pellat-Finet
        1994).
        """
        tangents = self.tangents(shape, distance)
        if self.method != "fresnel":
            tangents *= 0  # A distance that is not finite still gives NaN.
        return np.array(self.spacing) * np.hypot(1, tangents)


def _folded_bins(shape: Sequence[int]) -> list[Array]:
    """Return for each axis the absolute frequency of each bin of an FFT, as an index from 0 up."""
    return [np.minimum(np.arange(n), n - np.arange(n)) for n in shape]


class AngularSpectrum:
    """An angular spectrum holds a field as plane waves, each of which only changes its phase as it travels."""

    def __init__(self, image: Array, optics: Optics) -> None:
        self._spectrum = fft_in_place(np.array(image, complex_dtype(image.dtype), order="C"), (1, 0))
        # The waves at -f and f travel alike, so a quarter of the frequencies is enough.
        fy, fx = (np.arange(n // 2 + 1) / (n * step) for n, step in zip(image.shape, optics.spacing, strict=True))
        axial_squared = 1 / optics.wavelength**2 - fy[:, None] ** 2 - fx**2
        self._cycles = np.sqrt(axial_squared.clip(0))
        self._decay = 2 * np.pi * np.sqrt((-axial_squared).clip(0))
        self._folded_bins = _folded_bins(image.shape)

    def binned(self, factor: int, blur: float) -> "AngularSpectrum":
        """Return the spectrum of this field with pixels `factor` times as large, and with the phase of its mean at 0.

        The field is also blurred by a Gaussian of `blur` new pixels.
        """
        binned = copy.copy(self)
        mean = self._spectrum[0, 0]
        counts = [-(-n // factor) for n in self._spectrum.shape]
        along_y, along_x = (np.exp(-2 * (np.pi * blur * np.fft.fftfreq(n)) ** 2) for n in counts)
        low_rows, low_columns = (np.r_[: (n + 1) // 2, -(n // 2) : 0] for n in counts)
        binned._spectrum = self._spectrum[np.ix_(low_rows, low_columns)]
        binned._spectrum *= (along_y[:, None] * abs(mean) / mean).astype(mean.dtype)
        binned._spectrum *= along_x.astype(mean.real.dtype)
        quarter = np.s_[: counts[0] // 2 + 1, : counts[1] // 2 + 1]
        binned._cycles = self._cycles[quarter] - self._cycles[0, 0]
        binned._decay = self._decay[quarter]
        binned._folded_bins = _folded_bins(counts)
        return binned

    def transfer_function(self, distance: float) -> Array:
        """Return the factor by which the distance multiplies each plane wave, in the order of the FFT's bins."""
        factor = phasors(self._cycles * distance, self._spectrum.dtype)
        if self._decay[-1, -1]:
            # Detail that is finer than the wavelength dies away. On the way back it would grow, and noise with it.
            factor *= np.exp(-self._decay * abs(distance))
        return factor.take(self._folded_bins[1], 1).take(self._folded_bins[0], 0)

    def at(self, distance: float) -> Array:
        """Return the field after that distance."""
        field = self.transfer_function(distance)
        field *= self._spectrum
        return fft_in_place(field, (0, 1), inverse=True)


def _fractional(image: Array, orders: Sequence[float]) -> Array:
    return apply.transform(image, orders, (0, 1), choose("shear"))


def propagated(image: Array, distance: float, optics: Optics) -> Array:
    """Return one image's field after a distance, or NaN everywhere if the distance is not finite."""
    if not math.isfinite(distance):
        return np.full(image.shape, np.nan, complex_dtype(image.dtype))
    if optics.method == "fresnel":
        return _fractional(image, optics.orders(image.shape, distance))
    return AngularSpectrum(image, optics).at(distance)


class FresnelMagnitudes:
    """This gives the fields of `propagated` up to their phases, for many distances.

    Those that are far share one FFT.
    """

    def __init__(self, image: Array, optics: Optics) -> None:
        self._optics = optics
        self._turned = {(0, 0): image}  # The image after so many whole quarter turns along y and x.

    def at(self, distance: float) -> Array:
        """Return a field that has the magnitudes of the one at that distance."""
        image = self._turned[0, 0]
        orders = np.array(self._optics.orders(image.shape, distance))
        quarters = np.rint(orders)
        key = (int(quarters[0]), int(quarters[1]))
        if key not in self._turned:
            self._turned[key] = _fractional(image, quarters.tolist())
        return _fractional(self._turned[key], (orders - quarters).tolist())


def propagate(x: Array, distances: Array, axes: Sequence[int], optics: Optics, threads: int = 1) -> Array:
    """Return each image of `x` after its distance.

    `distances` has the axes of `x`, and broadcasts to one for each image.
    """
    out = np.empty(x.shape, complex_dtype(x.dtype))
    src, dst = (np.moveaxis(array, axes, (-2, -1)) for array in (x, out))
    image_distances = np.moveaxis(np.broadcast_to(distances, x.shape), axes, (-2, -1))

    def work(tile: Tile) -> None:
        with backend.for_work(2 * math.prod(src.shape[-2:])):
            dst[tile] = propagated(src[tile].reshape(src.shape[-2:]), float(image_distances[tile].flat[0]), optics)

    share(work, list(tiles(src.shape[:-2], 1)) if x.size else [], threads)
    return out
