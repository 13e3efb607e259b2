"""Read FITS, the format of astronomy."""

import math
import re
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from frft_dask.common.quantities import seconds_in
from frft_dask.formats.rates import rounded
from frft_dask.formats.recording import ReaderOptions, Recording, choose_array, import_optional


def _step(header: Any, axis: int, rank: int) -> float:
    """Return the length of one pixel's step along an axis, or 0 if the header does not give it.

    This follows Greisen and Calabretta (2002), A&A 395, 1061, section 2.1. A matrix PC turns a step before CDELT scales
    it. A matrix CD does both at once.
    """
    rows = range(1, min(rank, 2) + 1)
    if any(f"CD{i}_{j}" in header for i in rows for j in rows):
        return math.hypot(*(header.get(f"CD{i}_{axis}") or 0 for i in rows))
    pc_column = {i: header.get(f"PC{i}_{axis}", header.get(f"PC{i:03}{axis:03}")) for i in rows}
    if all(entry is None for entry in pc_column.values()):
        return abs(header.get(f"CDELT{axis}") or 0)
    components = []
    for i, pc in pc_column.items():
        if pc is None:
            pc = 1 if i == axis else 0  # PC defaults to the identity matrix.
        components.append(header.get(f"CDELT{i}", 1) * pc)
    return math.hypot(*components)


def _unit(header: Any, axis: int) -> str:
    """Return an axis's unit. An axis on the sky is in degrees unless the header says otherwise."""
    is_on_the_sky = re.match(r"RA--|DEC-|.LON|.LAT", str(header.get(f"CTYPE{axis}", "")))
    return str(header.get(f"CUNIT{axis}", "")).strip() or ("deg" if is_on_the_sky else "")


def _sampling(header: Any, rank: int) -> dict[str, Any]:
    """Return the attributes for the sample rate or the pixel size, if the header gives either."""
    # FITS counts its axes from the fastest, so y is axis 2 and x is axis 1.
    steps = [float(f"{_step(header, axis, rank):.12g}") for axis in (2, 1)]
    units = [_unit(header, axis) for axis in (2, 1)]
    if rank == 1 and steps[1] and (factor := seconds_in(units[1])):
        return {"sample_rate": rounded(1 / (steps[1] * factor))}
    if rank > 1 and all(steps) and units[0] and units[0] == units[1]:
        return {"spacing": steps, "spacing_unit": units[0]}
    if rank > 1 and header.get("YPIXSZ") and header.get("XPIXSZ"):  # Cameras state their pixels' size in microns.
        return {"spacing": [float(header[key]) for key in ("YPIXSZ", "XPIXSZ")], "spacing_unit": "\u00b5m"}
    return {}


def read(path: Path, options: ReaderOptions, stack: ExitStack) -> Recording:
    """Open one image of a FITS file as a recording. `--variable` gives its name or its number."""
    with warnings.catch_warnings(action="ignore"):
        hdus = stack.enter_context(import_optional("astropy.io.fits").open(path, memmap=False))
        images = {str(j): hdu for j, hdu in enumerate(hdus) if hdu.is_image and hdu.shape}
    names = [hdu.name for hdu in images.values()]
    if all(names) and len(set(names)) == len(names) and options.variable not in images:
        images = dict(zip(names, images.values(), strict=True))
    image = images[choose_array(list(images), options.variable)]
    rank = len(image.shape)
    # Its type is known only once BSCALE and BZERO have been applied.
    dtype = np.asarray(image.section[(slice(0, 1),) * rank]).dtype
    core = tuple(range(rank))[-2:]
    attrs = _sampling(image.header, rank)
    return Recording(
        tuple(image.shape), dtype, image.section.__getitem__, core, {0: "page"}, attrs=attrs, seekable=True
    )
