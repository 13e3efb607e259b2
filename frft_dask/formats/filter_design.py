"""The file of a designed filter: NumPy's .npz, with a format version."""

from pathlib import Path
from typing import Any

import numpy as np

from frft_dask.common.errors import InputError
from frft_dask.formats.recording import blamed
from frft_dask.storage.own_folder import replacing

_MARK, _VERSION = "frft_dask_filter_format_version", 1
_ARRAYS, _PLAIN = ("response", "orders", "errors"), ("order", "method", "axes")


def read(path: Path) -> dict[str, Any]:
    """The fields of a `FractionalFilter`."""
    if not path.is_file():
        raise InputError(f"The design {path} is no file on this machine. Check the path.")
    with blamed(path), path.open("rb") as file:
        found: Any = np.load(file) if file.peek(2)[:2] == b"PK" else {}
        if _MARK not in found:
            raise InputError("It holds no filter. Write one with optimal_filter(clean, noisy).save(path).")
        if found[_MARK] > _VERSION:
            raise InputError("A later release wrote this filter. Upgrade frft-dask.")
        order, method, axes = (found[name].tolist() for name in _PLAIN)
        return {name: found[name] for name in _ARRAYS} | {
            "order": tuple(order) if isinstance(order, list) else order,
            "method": method,
            "axes": tuple(int(axis) if axis.lstrip("-").isdecimal() else axis for axis in axes),
        }


def write(path: Path, fields: dict[str, Any], overwrite: bool) -> None:
    """It replaces an earlier design, and nothing else unless told to."""
    if path.is_file() and path.stat().st_size and not overwrite:
        try:
            read(path)
        except InputError:
            raise InputError(f"{path} exists, and is no filter. Choose another name, or give overwrite=True.") from None
    stored = {_MARK: _VERSION, **fields, "axes": [str(axis) for axis in fields["axes"]]}
    with replacing(path) as draft, draft.open("wb") as file:
        np.savez(file, **stored)
