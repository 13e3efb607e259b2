"""FITS, the format of astronomy."""

import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from frft_dask.formats.rates import rounded
from frft_dask.formats.recording import Recording, Stated, library, pick
from frft_dask.quantities import seconds_in


def _sampling(header: Any, rank: int) -> dict[str, Any]:
    """FITS counts its axes from the fastest. Cameras state their pixels' size in microns."""
    steps = [abs(header.get(f"CDELT{axis}") or 0) for axis in (2, 1)]
    units = [str(header.get(f"CUNIT{axis}", "")).strip() for axis in (2, 1)]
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
