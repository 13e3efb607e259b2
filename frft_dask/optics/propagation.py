"""Carries fields over a distance. A wave that travels forward is ``exp(2 pi i z / wavelength)``."""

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
    """All lengths are in one unit."""

    wavelength: float
    spacing: tuple[float, ...]
    method: str

    def tangents(self, shape: Sequence[int], distance: Array | float) -> Array:
        """Of the angles by which the distance turns the plane of place and frequency. The last axis has y and x."""
        return np.multiply.outer(distance, self.wavelength / (np.array(shape) * np.square(self.spacing)))

    def orders(self, shape: Sequence[int], distance: float) -> list[float]:
        return (2 / np.pi * np.arctan(self.tangents(shape, distance))).tolist()

    def spacing_at(self, shape: Sequence[int], distance: Array | float) -> Array:
        """The fractional transform magnifies by one over its angle's cosine (Pellat-Finet 1994)."""
        return np.array(self.spacing) * np.hypot(1, self.tangents(shape, distance) * (self.method == "fresnel"))


def _places(shape: Sequence[int]) -> list[Array]:
    """Of each frequency's size, among those from 0 up."""
    return [np.minimum(np.arange(n), n - np.arange(n)) for n in shape]


class AngularSpectrum:
    """A field as plane waves, each of which only changes its phase on the way."""

    def __init__(self, image: Array, optics: Optics) -> None:
        self._spectrum = fft_in_place(np.array(image, complex_dtype(image.dtype), order="C"), (1, 0))
        # The waves at -f and f travel alike, so a quarter of the frequencies is enough.
        fy, fx = (np.arange(n // 2 + 1) / (n * step) for n, step in zip(image.shape, optics.spacing, strict=True))
        along = 1 / optics.wavelength**2 - fy[:, None] ** 2 - fx**2
        self._cycles, self._decay = np.sqrt(along.clip(0)), 2 * np.pi * np.sqrt((-along).clip(0))
        self._places = _places(image.shape)

    def binned(self, factor: int, blur: float) -> "AngularSpectrum":
        """Return the spectrum of this field with pixels `factor` times as large, and with the phase of its mean at 0.

        The field is also blurred by a Gaussian of `blur` new pixels.
        """
        binned, mean = copy.copy(self), self._spectrum[0, 0]
        counts = [-(-n // factor) for n in self._spectrum.shape]
        along_y, along_x = (np.exp(-2 * (np.pi * blur * np.fft.fftfreq(n)) ** 2) for n in counts)
        binned._spectrum = self._spectrum[np.ix_(*(np.r_[: (n + 1) // 2, -(n // 2) : 0] for n in counts))]
        binned._spectrum *= (along_y[:, None] * abs(mean) / mean).astype(mean.dtype)
        binned._spectrum *= along_x.astype(mean.real.dtype)
        quarter = np.s_[: counts[0] // 2 + 1, : counts[1] // 2 + 1]
        binned._cycles, binned._decay = self._cycles[quarter] - self._cycles[0, 0], self._decay[quarter]
        binned._places = _places(counts)
        return binned

    def transfer_function(self, distance: float) -> Array:
        """What the way multiplies each plane wave by, in the sequence of the FFT."""
        factor = phasors(self._cycles * distance, self._spectrum.dtype)
        if self._decay[-1, -1]:
            # Detail that is finer than the wavelength dies away. On the way back it would grow, and noise with it.
            factor *= np.exp(-self._decay * abs(distance))
        return factor.take(self._places[1], 1).take(self._places[0], 0)

    def at(self, distance: float) -> Array:
        field = self.transfer_function(distance)
        field *= self._spectrum
        return fft_in_place(field, (0, 1), inverse=True)


def _fractional(image: Array, orders: Sequence[float]) -> Array:
    return apply.transform(image, orders, (0, 1), choose("shear"))


def propagated(image: Array, distance: float, optics: Optics) -> Array:
    if not math.isfinite(distance):
        return np.full(image.shape, np.nan, complex_dtype(image.dtype))
    if optics.method == "fresnel":
        return _fractional(image, optics.orders(image.shape, distance))
    return AngularSpectrum(image, optics).at(distance)


class FresnelMagnitudes:
    """The fields of `propagated` up to their phases, for many distances. Those that are far share one FFT."""

    def __init__(self, image: Array, optics: Optics) -> None:
        self._optics, self._turned = optics, {(0, 0): image}

    def at(self, distance: float) -> Array:
        image = self._turned[0, 0]
        orders = np.array(self._optics.orders(image.shape, distance))
        quarters = np.rint(orders)
        if (key := (int(quarters[0]), int(quarters[1]))) not in self._turned:
            self._turned[key] = _fractional(image, quarters.tolist())
        return _fractional(self._turned[key], (orders - quarters).tolist())


def propagate(x: Array, distances: Array, axes: Sequence[int], optics: Optics, threads: int = 1) -> Array:
    """`distances` has the axes of `x`, and broadcasts to one for each image."""
    out = np.empty(x.shape, complex_dtype(x.dtype))
    src, dst, each = (np.moveaxis(array, axes, (-2, -1)) for array in (x, out, np.broadcast_to(distances, x.shape)))

    def work(tile: Tile) -> None:
        with backend.for_work(2 * math.prod(src.shape[-2:])):
            dst[tile] = propagated(src[tile].reshape(src.shape[-2:]), float(each[tile].flat[0]), optics)

    share(work, list(tiles(src.shape[:-2], 1)) if x.size else [], threads)
    return out
