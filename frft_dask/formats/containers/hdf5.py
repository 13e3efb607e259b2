"""HDF5, also as MATLAB and NetCDF write it."""

import contextlib
import math
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from frft_dask.common.boxes import Box
from frft_dask.common.dtypes import Array, complex_dtype
from frft_dask.formats.containers.contents import MOST_NAMES, Contents, Variable
from frft_dask.formats.containers.variables import recording_in
from frft_dask.formats.recording import Recording, Stated, library

SIGNATURE = b"\x89HDF\r\n\x1a\n"
_NETCDF_FLOAT_FILL = 15 * 2.0**119  # What NetCDF leaves where nothing was written: 9.97e36.
_PARTS = (("real", "imag"), ("r", "i"), ("re", "im"))
_DEEPEST_CELL = 32  # References can lead round in a circle.
_BARE_DIMENSION = b"This is a netCDF dimension but not a netCDF variable"


def _attributes(node: Any) -> dict[str, Any]:
    found = {}
    for name in node.attrs:
        with contextlib.suppress(OSError, TypeError):  # Some types have no counterpart in NumPy.
            found[name] = node.attrs[name]
    return found


def _variable(dataset: Any, matlab: bool) -> Variable:
    parts = dataset.dtype.names
    dtype = complex_dtype(dataset.dtype[0]) if parts else dataset.dtype

    def part(region: Box) -> Array:
        # MATLAB writes its axes in reverse.
        values = dataset[region[::-1]].T if matlab else dataset[region]
        return (values[parts[0]] + 1j * values[parts[1]]).astype(dtype) if parts else values

    scales = {
        at: each[0].name.lstrip("/") for at, each in enumerate(dataset.dims) if not dataset.is_scale and len(each)
    }
    dims = tuple(name.rpartition("/")[2] for name in scales.values()) if len(scales) == dataset.ndim else ()
    attrs = _attributes(dataset)
    if dtype.kind == "f" and float(dataset.fillvalue) == _NETCDF_FLOAT_FILL:
        attrs = {"_FillValue": dataset.fillvalue} | attrs
    chunk_bytes = math.prod(dataset.chunks) * dataset.dtype.itemsize if dataset.compression else 0
    return Variable(dataset.shape[:: -1 if matlab else 1], dtype, part, attrs, scales, dims, 2 * chunk_bytes)


def contents_of(path: Path, stack: ExitStack, matlab: bool = False) -> Contents:
    h5py = library("h5py")
    file = stack.enter_context(h5py.File(path, "r"))
    contents = Contents(group_attrs={"": _attributes(file)}, seekable=True)

    def note(name: str, node: Any) -> None:
        if "MATLAB_sparse" in node.attrs:
            contents.sparse.append(name)
        elif name.startswith("#") or "MATLAB_sparse" in node.parent.attrs:
            return
        elif isinstance(node, h5py.Group):
            contents.group_attrs[name] = _attributes(node)
        elif isinstance(node, h5py.Dataset) and h5py.check_string_dtype(node.dtype) and node.size:
            contents.texts |= {name: node[()]} if node.size <= MOST_NAMES else {}
        elif matlab and isinstance(node, h5py.Dataset) and h5py.check_ref_dtype(node.dtype):
            note_elements(name, node)
        elif (
            isinstance(node, h5py.Dataset) and node.size and (node.dtype.kind in "biufc" or node.dtype.names in _PARTS)
        ):
            is_text = node.attrs.get("MATLAB_class") == b"char" or "MATLAB_empty" in node.attrs
            is_object = "MATLAB_object_decode" in node.attrs
            if not (is_text or is_object or (node.is_scale and _BARE_DIMENSION in bytes(node.attrs.get("NAME", b"")))):
                contents.variables[name] = _variable(node, matlab)

    def note_elements(name: str, references: Any) -> None:
        """Of a cell array; or of one field of a struct array, which has no class of its own."""
        holder, _, field = name.rpartition("/")
        for number, reference in enumerate(
            references[()].ravel() if name.count("{") + name.count("(") < _DEEPEST_CELL else (), 1
        ):
            own = f"{name}{{{number}}}" if "MATLAB_class" in references.attrs else f"{holder}({number})/{field}"
            note(own, element := file[reference])
            if isinstance(element, h5py.Group):
                element.visititems(partial(note_within, own))

    def note_within(outer: str, name: str, node: Any) -> None:
        note(f"{outer}/{name}", node)

    file.visititems(note)
    return contents


def read(path: Path, options: Stated, stack: ExitStack) -> Recording:
    return recording_in(contents_of(path, stack), options)
