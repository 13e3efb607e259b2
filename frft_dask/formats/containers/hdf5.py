"""Read HDF5 files, including those that MATLAB and NetCDF write."""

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
from frft_dask.formats.recording import ReaderOptions, Recording, import_optional

SIGNATURE = b"\x89HDF\r\n\x1a\n"
_NETCDF_FLOAT_FILL = 15 * 2.0**119  # NetCDF leaves this value, 9.97e36, where nothing was written.
_COMPLEX_FIELDS = (("real", "imag"), ("r", "i"), ("re", "im"))
_DEEPEST_CELL = 32  # References can lead round in a circle.
_BARE_DIMENSION = b"This is a netCDF dimension but not a netCDF variable"


def _attributes(node: Any) -> dict[str, Any]:
    attrs = {}
    for name in node.attrs:
        with contextlib.suppress(OSError, TypeError):  # Some types have no counterpart in NumPy.
            attrs[name] = node.attrs[name]
    return attrs


def _variable(dataset: Any, matlab: bool) -> Variable:
    complex_fields = dataset.dtype.names
    dtype = complex_dtype(dataset.dtype[0]) if complex_fields else dataset.dtype

    def read_box(region: Box) -> Array:
        # MATLAB writes its axes in reverse.
        values = dataset[region[::-1]].T if matlab else dataset[region]
        return (values[complex_fields[0]] + 1j * values[complex_fields[1]]).astype(dtype) if complex_fields else values

    scales = {
        axis: dim[0].name.lstrip("/") for axis, dim in enumerate(dataset.dims) if not dataset.is_scale and len(dim)
    }
    dims = tuple(name.rpartition("/")[2] for name in scales.values()) if len(scales) == dataset.ndim else ()
    attrs = _attributes(dataset)
    if dtype.kind == "f" and float(dataset.fillvalue) == _NETCDF_FLOAT_FILL:
        attrs = {"_FillValue": dataset.fillvalue} | attrs
    chunk_bytes = math.prod(dataset.chunks) * dataset.dtype.itemsize if dataset.compression else 0
    shape = dataset.shape[::-1] if matlab else dataset.shape
    return Variable(shape, dtype, read_box, attrs, scales, dims, 2 * chunk_bytes)


def _holds_numbers(dataset: Any) -> bool:
    """Tell whether a dataset holds numbers that are data, and not MATLAB's text or objects or a bare dimension."""
    if not dataset.size or not (dataset.dtype.kind in "biufc" or dataset.dtype.names in _COMPLEX_FIELDS):
        return False
    is_text = dataset.attrs.get("MATLAB_class") == b"char" or "MATLAB_empty" in dataset.attrs
    is_object = "MATLAB_object_decode" in dataset.attrs
    if is_text or is_object:
        return False
    return not (dataset.is_scale and _BARE_DIMENSION in bytes(dataset.attrs.get("NAME", b"")))


def contents_of(path: Path, stack: ExitStack, matlab: bool = False) -> Contents:
    """Open an HDF5 file and list its contents. With `matlab`, axes are reversed and cell arrays are followed."""
    h5py = import_optional("h5py")
    file = stack.enter_context(h5py.File(path, "r"))
    contents = Contents(group_attrs={"": _attributes(file)}, seekable=True)

    def add_node(name: str, node: Any) -> None:
        if "MATLAB_sparse" in node.attrs:
            contents.sparse.append(name)
        elif name.startswith("#") or "MATLAB_sparse" in node.parent.attrs:
            return
        elif isinstance(node, h5py.Group):
            contents.group_attrs[name] = _attributes(node)
        elif isinstance(node, h5py.Dataset) and h5py.check_string_dtype(node.dtype) and node.size:
            contents.text_readers[name] = lambda: node.asstr("utf-8", "backslashreplace")[()]
            if node.size <= MOST_NAMES:
                contents.texts[name] = node[()]
        elif matlab and isinstance(node, h5py.Dataset) and h5py.check_ref_dtype(node.dtype):
            add_elements(name, node)
        elif isinstance(node, h5py.Dataset) and _holds_numbers(node):
            contents.variables[name] = _variable(node, matlab)

    def add_elements(name: str, references: Any) -> None:
        """Add each element of a cell array, or of one field of a struct array, which has no class of its own."""
        depth = name.count("{") + name.count("(")
        if depth >= _DEEPEST_CELL:
            return
        holder, _, field = name.rpartition("/")
        for number, reference in enumerate(references[()].ravel(), 1):
            element_name = (
                f"{name}{{{number}}}" if "MATLAB_class" in references.attrs else f"{holder}({number})/{field}"
            )
            element = file[reference]
            add_node(element_name, element)
            if isinstance(element, h5py.Group):
                element.visititems(partial(add_nested, element_name))

    def add_nested(outer: str, name: str, node: Any) -> None:
        add_node(f"{outer}/{name}", node)

    file.visititems(add_node)
    return contents


def read(path: Path, options: ReaderOptions, stack: ExitStack) -> Recording:
    """Open one array of an HDF5 file as a recording."""
    return recording_in(contents_of(path, stack), options)
