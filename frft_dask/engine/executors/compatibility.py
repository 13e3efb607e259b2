"""Which workers can take part in a job."""

import re

# As in pyproject.toml. Tasks carry no object of Zarr's, so within these bounds the versions may differ.
ZARR_BOUNDS = ((3, 1, 6), (4,))


def version_fault(expected: str, own: object, zarr: object) -> str:
    """What is wrong with a worker that has these versions of frft-dask and of Zarr, if anything."""
    if not isinstance(own, str):
        return f"lacks frft-dask. Install version {expected} there."
    if own != expected:
        return f"has frft-dask {own}, not {expected}. Install the same version everywhere."
    least, beyond = ZARR_BOUNDS
    if not least <= tuple(map(int, re.findall(r"\d+", zarr if isinstance(zarr, str) else ""))) < beyond:
        found = f"has zarr {zarr}" if isinstance(zarr, str) else "lacks zarr"
        return f"{found}. Install a version from {'.'.join(map(str, least))} and below {beyond[0]} there."
    return ""
