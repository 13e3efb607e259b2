"""Describe each plane of a sweep of an image, over orders or over distances, as one FFT of a source times a factor."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.fft

from frft_dask.common.dtypes import Array
from frft_dask.optics.propagation import Optics
from frft_dask.sweeps import dechirping, highest
from frft_dask.transforms.convention import offsets
from frft_dask.transforms.fft.plain import fft_in_place, quick_length

# Light that leaves a hologram would come back in at the other side, and a hard edge would have rings of its own.
# So it is padded by a quarter, and this share of each side is faded.
PADDED = 1.25
_FADED = 1 / 32


@dataclass(frozen=True)
class Planes:
    """These are some steps of a sweep. The plane of each is the FFT of `source` times the factor of its `parameters`.

    For places in the source, as fractions of its sides from index 0, `phases` gives the cycles of one unit of each
    parameter. `rows` and `columns` are the part of a plane that is kept.
    """

    steps: Array
    parameters: Array
    source: Array
    phases: Callable[[Array, Array], list[Array]]
    rows: Array
    columns: Array
    gain: float  # A plane's power, times this, is that of the image's own samples.
    noise: float  # The mean of that power, where nothing is faded.

    def sweep(self) -> highest.ImageSweep:
        """Return a new `ImageSweep` that computes these planes."""
        down, across = (np.arange(n // 2 + 1) / n for n in self.source.shape)
        phases = self.phases(down[:, None], across[None])
        return highest.make_image_sweep(self.source, phases, self.rows, self.columns, len(self.steps))


def without_background(image: Array, widths: Array) -> tuple[Array, float]:
    """Return the image less a Gaussian blur of those `widths` in pixels, and the share of white noise that is left."""
    down, across = (
        np.exp(-0.5 * (np.pi * width * np.arange(n) / n) ** 2) for n, width in zip(image.shape, widths, strict=True)
    )
    # The cosine transform mirrors the image at its edges, so they get no step.
    gains = (1 - down[:, None] * across).astype(image.real.dtype)
    return scipy.fft.idctn(scipy.fft.dctn(image) * gains, overwrite_x=True), float(np.square(gains).mean())


def _chirp_phases(shape: tuple[int, ...], padded: tuple[int, ...], down: Array, across: Array) -> list[Array]:
    return [-((places * size) ** 2) / (2 * n) for places, size, n in zip((down, across), padded, shape, strict=True)]


def over_orders(image: Array, orders: Array, kept: float) -> list[Planes]:
    """Return the planes of pairs of orders, for each pair of domains apart. Their parameters are k along y and x.

    `kept` is the share of its noise that the image still has. The noise is scaled up by it, since a place in a plane
    may gather only frequencies that have lost none.
    """
    noise = float(dechirping.powers(image).mean(dtype=float)) / max(kept, 1e-300)
    quarters, k = dechirping.split_orders(orders)
    padded = tuple(map(quick_length, image.shape))
    rows, columns = (offsets(size) % size for size in padded)
    phases = partial(_chirp_phases, image.shape, padded)
    groups = []
    for domains in np.unique(quarters % 2, axis=0):
        steps = np.flatnonzero((quarters % 2 == domains).all(axis=1))
        source = np.zeros(padded, highest.SINGLE)
        source[np.ix_(*map(offsets, image.shape))] = dechirping.quarter_turned(image, domains)
        groups.append(Planes(steps, k[steps], source, phases, rows, columns, source.size / image.size, noise))
    return groups


def _fade(n: int) -> Array:
    from_the_edge = np.minimum(np.arange(n), np.arange(n)[::-1]) + 0.5
    return np.sin(np.pi / 2 * np.minimum(from_the_edge / (_FADED * n), 1)).astype(np.float32) ** 2


def _squared_axial_frequency(optics: Optics, down: Array, across: Array) -> Array:
    """Return the squared frequency along the axis of plane waves, which is negative for those that decay."""
    return 1 / optics.wavelength**2 - (down / optics.spacing[0]) ** 2 - (across / optics.spacing[1]) ** 2


def _travel_phases(optics: Optics, down: Array, across: Array) -> list[Array]:
    return [1 / optics.wavelength - np.sqrt(_squared_axial_frequency(optics, down, across).clip(0))]


def over_distances(image: Array, distances: Array, optics: Optics) -> Planes:
    """Return the planes of the angular spectrum, without the waves that decay. Each is its field's conjugate."""
    height, width = image.shape
    padded = tuple(quick_length(math.ceil(PADDED * n)) for n in image.shape)
    source = np.zeros(padded, highest.SINGLE)
    source[:height, :width] = image.conj() * _fade(height)[:, None] * _fade(width)
    source = fft_in_place(source, (1, 0), inverse=True)
    if _squared_axial_frequency(optics, np.array(0.5), np.array(0.5)) < 0:
        source[_squared_axial_frequency(optics, np.fft.fftfreq(padded[0])[:, None], np.fft.fftfreq(padded[1])) < 0] = 0
    steps = np.arange(len(distances))
    phases = partial(_travel_phases, optics)
    effective_pixels = math.prod(np.square(_fade(n)).sum() for n in image.shape)
    noise = float(dechirping.powers(source).sum(dtype=float) / effective_pixels)
    return Planes(steps, distances[:, None], source, phases, np.arange(height), np.arange(width), 1.0, noise)
