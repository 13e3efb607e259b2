"""Read and write a designed filter as a NumPy .npz file that states its format version."""

from pathlib import Path
from typing import Any

import numpy as np

from frft_dask.common.errors import InputError
from frft_dask.formats.recording import as_bad_file_error
from frft_dask.storage.own_folder import replacing

_VERSION_KEY = "frft_dask_filter_format_version"
_VERSION = 1
_ARRAY_FIELDS = ("response", "orders", "errors")
_PLAIN_FIELDS = ("order", "method", "axes")


def read(path: Path) -> dict[str, Any]:
    """Return the fields of the `FractionalFilter` that the file holds."""
    if not path.is_file():
        raise InputError(f"The design {path} is not a file on this machine. Check the path.")
    with as_bad_file_error(path), path.open("rb") as file:
        archive: Any = np.load(file) if file.peek(2)[:2] == b"PK" else {}
        if _VERSION_KEY not in archive:
            raise InputError("It holds no filter. Write one with optimal_filter(clean, noisy).save(path).")
        if archive[_VERSION_KEY] > _VERSION:
            raise InputError("A later release wrote this filter. Upgrade frft-dask.")
        order, method, axes = (archive[name].tolist() for name in _PLAIN_FIELDS)
        return {name: archive[name] for name in _ARRAY_FIELDS} | {
            "order": tuple(order) if isinstance(order, list) else order,
            "method": method,
            "axes": tuple(int(axis) if axis.lstrip("-").isdecimal() else axis for axis in axes),
        }


def write(path: Path, fields: dict[str, Any], overwrite: bool) -> None:
    """Write a filter's fields to a file.

    This replaces an earlier filter, but any other content only with `overwrite`.
    """
    if path.is_file() and path.stat().st_size and not overwrite:
        try:
            read(path)
        except InputError:
            raise InputError(
                f"{path} exists, and is not a filter file. Choose another name, or give overwrite=True."
            ) from None
    stored = {_VERSION_KEY: _VERSION, **fields, "axes": [str(axis) for axis in fields["axes"]]}
    with replacing(path) as draft, draft.open("wb") as file:
        np.savez(file, **stored)
