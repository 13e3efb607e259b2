"""The chirps of images, in the user's units, and the images without them."""

import itertools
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
    """By the quadratic phase that touches the pattern's at its centre. Amplitudes are those of the scaled image."""
    rings, origin = pattern.rings.within(pattern.rings.everywhere), pattern.rings.shape // 2
    cycles, frequency, rates = rings.at(pattern.point)
    way = origin - pattern.point
    cycles, frequency = cycles + (frequency + rates @ way / 2) @ way, frequency + rates @ way
    # Of its aliases, the one that is slowest where it has its energy.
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
    """`masks` without the dark surround, where there is one."""
    known = np.asarray(np.isfinite(images).all(axis=0))
    if field := bright_field(np.where(known, images, 0), known):
        inside = field.light > 0
        return np.broadcast_to(inside, images.shape) if masks is None else masks & inside
    return masks


def _scene(images: Array, masks: Array | None) -> tuple[Scene, Array, Array] | None:
    """Of the channels that can be searched; also their numbers, and the peaks by which they were divided."""
    mask = None if masks is None else np.asarray(masks.all(axis=0))
    residual = images.copy() if mask is None else np.where(mask, images, 0)
    usable, peaks = searchable(residual)
    if not len(usable):
        return None
    residual = residual if len(usable) == len(images) else residual[usable]
    residual /= peaks[:, None, None]
    return Scene(residual, mask, bright_field(residual, mask)), usable, peaks


def _notch(scene: Scene, pattern: Pattern, image: Array, mask: Any, order: Array, position: Array) -> None:
    filled = np.where(mask, image, image.mean(where=mask))
    change = notch(filled, list(order), list(position), list(pattern.lengths / scene.shape)) - filled
    if scene.field and (pattern.rings.confined or pattern.rings.fades):
        change *= scene.field.light
    np.add(image, change, out=image, where=mask)


def analyse(images: Array, masks: Array | None, search: Search, mode: str | None, report: Array) -> None:
    """Fill `report` for `images`, which have the same rings. With a `mode`, clean them in place."""
    if min(images.shape[1:]) < SHORTEST or (made := _scene(images, masks)) is None:
        return
    scene, usable, peaks = made
    cleaned = images if mode is None or len(usable) == len(images) else images[usable]
    # A pixel is fitted where it counts in every channel, and cleaned in each where it counts.
    to_clean = replace(scene, mask=None if masks is None else masks[usable])
    with backend.for_work(FFTS_OF_A_SCAN * images[0].size):
        sources = pursue(scene, search, mode == "subtract")
    slots = itertools.count()
    for patterns, is_scenery in sources:
        stopping.check()
        pattern = patterns[0]
        found = _describe(pattern, np.array(search.steps))
        if not search.sought.admits(0, np.max(found["snr_db"])):
            continue
        j = next(slots)
        found["amplitude"] *= peaks
        found["removed"] = np.array(not is_scenery)
        if search.wavelength:
            found["distance"] = 1 / np.maximum(search.wavelength * abs(found["principal_rates"][0]), 1e-300)
        for name in report.dtype.names or ():
            report[name][usable, j] = found[name]
        if is_scenery:
            continue
        if mode == "subtract":
            for zone in patterns:
                to_clean.add(zone.rings, -peaks, cleaned)
        elif mode == "notch":
            for channel, image in zip(usable, cleaned, strict=True):
                mask = True if masks is None else masks[channel]
                _notch(scene, pattern, image, mask, found["order"], found["position"])
    if cleaned is not images:
        images[usable] = cleaned
