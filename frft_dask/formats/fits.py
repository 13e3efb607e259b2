"""FITS, the format of astronomy."""

import math
import re
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from frft_dask.common.quantities import seconds_in
from frft_dask.formats.rates import rounded
from frft_dask.formats.recording import Recording, Stated, library, pick


def _step(header: Any, axis: int, rank: int) -> float:
    """The length of one pixel's step along an axis, or 0. By Greisen and Calabretta (2002), A&A 395, 1061, section 2.1.

    A matrix PC turns a step before CDELT scales it. A matrix CD does both at once.
    """
    rows = range(1, min(rank, 2) + 1)
    if any(f"CD{i}_{j}" in header for i in rows for j in rows):
        return math.hypot(*(header.get(f"CD{i}_{axis}") or 0 for i in rows))
    turned = {i: header.get(f"PC{i}_{axis}", header.get(f"PC{i:03}{axis:03}")) for i in rows}
    if all(each is None for each in turned.values()):
        return abs(header.get(f"CDELT{axis}") or 0)
    return math.hypot(*(header.get(f"CDELT{i}", 1) * (i == axis if pc is None else pc) for i, pc in turned.items()))


def _unit(header: Any, axis: int) -> str:
    """An axis on the sky is in degrees unless it says otherwise."""
    is_on_the_sky = re.match(r"RA--|DEC-|.LON|.LAT", str(header.get(f"CTYPE{axis}", "")))
    return str(header.get(f"CUNIT{axis}", "")).strip() or ("deg" if is_on_the_sky else "")


def _sampling(header: Any, rank: int) -> dict[str, Any]:
    """FITS counts its axes from the fastest. Cameras state their pixels' size in microns."""
    steps = [float(f"{_step(header, axis, rank):.12g}") for axis in (2, 1)]
    units = [_unit(header, axis) for axis in (2, 1)]
    if rank == 1 and steps[1] and (factor := seconds_in(units[1])):
        return {"sample_rate": rounded(1 / (steps[1] * factor))}
    if rank > 1 and all(steps) and units[0] and units[0] == units[1]:
        return {"spacing": steps, "spacing_unit": units[0]}
    if rank > 1 and all(sizes := [header.get(key) for key in ("YPIXSZ", "XPIXSZ")]):
        return {"spacing": [float(size) for size in sizes], "spacing_unit": "\u00b5m"}
    return {}


def read(path: Path, options: Stated, stack: ExitStack) -> Recording:
    with warnings.catch_warnings(action="ignore"):
        units = stack.enter_context(library("astropy.io.fits").open(path, memmap=False))
        images = {str(j): each for j, each in enumerate(units) if each.is_image and each.shape}
    names = [each.name for each in images.values()]
    if all(names) and len(set(names)) == len(names) and options.variable not in images:
        images = dict(zip(names, images.values(), strict=True))
    image = images[pick(list(images), options.variable)]
    rank = len(image.shape)
    # Its type is known only once BSCALE and BZERO have been applied.
    dtype = np.asarray(image.section[(slice(0, 1),) * rank]).dtype
    core, attrs = tuple(range(rank))[-2:], _sampling(image.header, rank)
    return Recording(
        tuple(image.shape), dtype, image.section.__getitem__, core, {0: "page"}, attrs=attrs, seekable=True
    )
