"""Report the chirps of images in the user's units, and remove them. This is the entry to the search in images."""

from dataclasses import replace
from typing import Any

import numpy as np

from frft_dask.chirps.images.bright_field import bright_field
from frft_dask.chirps.images.growth import Pattern
from frft_dask.chirps.images.pursuit import pursue
from frft_dask.chirps.images.scene import Scene
from frft_dask.chirps.notch import notch
from frft_dask.chirps.options import FFTS_OF_A_SCAN, SHORTEST, Search
from frft_dask.chirps.results import order_and_position
from frft_dask.chirps.waves import searchable, wrapped
from frft_dask.common import stopping
from frft_dask.common.dtypes import Array
from frft_dask.transforms.fft import backend


def _describe(pattern: Pattern, steps: Array) -> dict[str, Array]:
    """Return the fields of a pattern's row in the report. Its amplitudes are still those of the scaled image.

    They describe the quadratic phase that touches the pattern's own at its centre. `steps` is the size of a pixel.
    """
    rings = pattern.rings.within(pattern.rings.everywhere)
    # The phase and the frequency are reported at the middle of the image.
    origin = rings.shape // 2
    cycles, frequency, rates = rings.at(pattern.point)
    to_origin = origin - pattern.point
    cycles = cycles + (frequency + rates @ to_origin / 2) @ to_origin
    frequency = frequency + rates @ to_origin
    # Of its aliases, the one is taken that is slowest where it has its energy.
    at_middle = frequency + rates @ (pattern.middle - origin)
    frequency += wrapped(at_middle) - at_middle
    rate = np.diagonal(rates)
    order, position = order_and_position(rate, frequency, rings.shape)
    centre = origin - np.linalg.solve(rates, frequency) if np.linalg.det(rates) else np.full(2, np.nan)
    principal, directions = np.linalg.eigh(rates / np.outer(steps, steps))
    larger_first = np.argsort(-np.abs(principal))
    along_y, along_x = directions[:, larger_first[0]]
    return {
        "order": order,
        "position": position,
        "rate": rate / steps**2,
        "frequency": frequency / steps,
        "center": centre * steps,
        "amplitude": np.abs(rings.amplitudes),
        "phase": np.angle(rings.amplitudes * np.exp(2j * np.pi * (cycles % 1))),
        "snr_db": 10 * np.log10(np.maximum(pattern.snr, 1e-30)),
        "principal_rates": principal[larger_first],
        "angle": np.arctan2(along_y, along_x) % np.pi,
    }


def within_bright_field(images: Array, masks: Array | None) -> Array | None:
    """Return `masks` without the images' dark surround, or unchanged if there is none."""
    is_finite = np.asarray(np.isfinite(images).all(axis=0))
    field = bright_field(np.where(is_finite, images, 0), is_finite)
    if field is None:
        return masks
    inside = field.light > 0
    return np.broadcast_to(inside, images.shape) if masks is None else masks & inside


def _make_scene(images: Array, masks: Array | None) -> tuple[Scene, Array, Array] | None:
    """Return a scene of the channels that can be searched, their indices, and the peaks by which they were divided.

    Return None if there are no such channels.
    """
    mask = None if masks is None else np.asarray(masks.all(axis=0))
    residual = images.copy() if mask is None else np.where(mask, images, 0)
    usable, peaks = searchable(residual)
    if not len(usable):
        return None
    if len(usable) < len(images):
        residual = residual[usable]
    residual /= peaks[:, None, None]
    return Scene(residual, mask, bright_field(residual, mask)), usable, peaks


def _notch(scene: Scene, pattern: Pattern, image: Array, mask: Any, order: Array, position: Array) -> None:
    """Remove a pattern from one channel in place, by a notch in the domain where it is in focus."""
    filled = np.where(mask, image, image.mean(where=mask))
    change = notch(filled, list(order), list(position), list(pattern.lengths / scene.shape)) - filled
    if scene.field and (pattern.rings.confined or pattern.rings.fades):
        change *= scene.field.light
    np.add(image, change, out=image, where=mask)


def analyse(images: Array, masks: Array | None, search: Search, mode: str | None, report: Array) -> None:
    """Fill `report` for `images`, which are channels with the same rings. With a `mode`, clean them in place."""
    if min(images.shape[1:]) < SHORTEST:
        return
    prepared = _make_scene(images, masks)
    if prepared is None:
        return
    scene, usable, peaks = prepared
    cleaned = images if mode is None or len(usable) == len(images) else images[usable]
    # A pixel is fitted where it counts in every channel, and cleaned in each where it counts.
    to_clean = replace(scene, mask=None if masks is None else masks[usable])
    with backend.for_work(FFTS_OF_A_SCAN * images[0].size):
        sources = pursue(scene, search, subtracts=mode == "subtract")

    row = 0
    for patterns, is_scenery in sources:
        stopping.check()
        strongest = patterns[0]
        fields = _describe(strongest, np.array(search.steps))
        if not search.sought.admits(0, np.max(fields["snr_db"])):
            continue
        fields["amplitude"] *= peaks
        fields["removed"] = np.array(not is_scenery)
        if search.wavelength:
            fields["distance"] = 1 / np.maximum(search.wavelength * abs(fields["principal_rates"][0]), 1e-300)
        for name in report.dtype.names or ():
            report[name][usable, row] = fields[name]
        row += 1
        if is_scenery:
            continue
        if mode == "subtract":
            for pattern in patterns:
                to_clean.add(pattern.rings, -peaks, cleaned)
        elif mode == "notch":
            for channel, image in zip(usable, cleaned, strict=True):
                mask = True if masks is None else masks[channel]
                _notch(scene, strongest, image, mask, fields["order"], fields["position"])
    if cleaned is not images:
        images[usable] = cleaned
