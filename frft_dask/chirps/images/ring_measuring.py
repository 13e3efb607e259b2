"""The chirps of images, in the user's units, and the images without them."""

import numpy as np

from frft_dask.chirps.images.ring_pursuit import Pattern, pursue
from frft_dask.chirps.notch import notch
from frft_dask.chirps.options import SHORTEST, Search
from frft_dask.chirps.results import focus
from frft_dask.chirps.waves import seen, wrapped
from frft_dask.dtypes import Array, complex_dtype


def _describe(each: Pattern, scale: float, steps: Array) -> dict[str, Array | float]:
    rings, shape = each.rings, np.array(each.rings.shape)
    rate, middle = rings.rate, rings.extent()[0]
    frequency = wrapped(rings.frequency + rate * middle) - rate * middle
    order, position = focus(rate, frequency, shape)
    amplitude = rings.amplitudes.sum()
    return {
        "order": order,
        "position": position,
        "rate": rate / steps**2,
        "frequency": frequency / steps,
        "center": (shape // 2 - frequency / np.where(rate == 0, np.nan, rate)) * steps,
        "amplitude": abs(amplitude) * scale,
        "phase": np.angle(amplitude),
        "snr_db": 10 * np.log10(max(each.snr, 1e-30)),
    }


def analyse(x: Array, scale: Array, search: Search, mode: str | None, report: Array) -> None:
    """Fill `report` for the images `x`, whose peaks are `scale`. With a `mode`, clean `x` in place."""
    if min(x.shape[1:]) < SHORTEST:
        return
    for row, image in enumerate(x):
        for j, each in enumerate(pursue(image / scale[row], search)):
            for name, value in _describe(each, scale[row], np.array(search.steps)).items():
                report[name][row, j] = value
            if mode == "subtract":
                image -= seen(each.rings.wave(complex_dtype(x.dtype)), image) * scale[row]
            elif mode == "notch":
                shares = each.rings.extent()[1] / image.shape
                image[...] = notch(image, report["order"][row, j], report["position"][row, j], shares)
