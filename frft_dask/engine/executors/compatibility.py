"""Decide which workers can take part in a job."""

import re

# These are pyproject.toml's bounds. Tasks carry no object of Zarr's, so within them the versions may differ.
ZARR_BOUNDS = ((3, 1, 6), (4,))


def version_fault(expected: str, installed: object, zarr: object) -> str:
    """Return what is wrong with a worker that has these versions of frft-dask and of Zarr, or "" if nothing is."""
    if not isinstance(installed, str):
        return f"lacks frft-dask. Install version {expected} there."
    if installed != expected:
        return f"has frft-dask {installed}, not {expected}. Install the same version everywhere."
    least, beyond = ZARR_BOUNDS
    zarr_numbers = tuple(map(int, re.findall(r"\d+", zarr))) if isinstance(zarr, str) else ()
    if not least <= zarr_numbers < beyond:
        problem = f"has zarr {zarr}" if isinstance(zarr, str) else "lacks zarr"
        return f"{problem}. Install a version from {'.'.join(map(str, least))} and below {beyond[0]} there."
    return ""
