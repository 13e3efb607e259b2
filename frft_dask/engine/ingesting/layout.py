"""Lay out the array in which `ingest` stacks its files, and that array's coordinates."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from frft_dask.common.boxes import Shape, ceil_div, grow
from frft_dask.common.clocks import CLOCK, DATES
from frft_dask.common.dtypes import Array
from frft_dask.formats.recording import ReaderOptions, Recording, label_array
from frft_dask.results.names import as_shown
from frft_dask.storage.zarr_writing import Constant, StoredArray
from frft_dask.workflow.collection.stacking import ExaminedMember, StackOfFiles
from frft_dask.workflow.planning.units import FEWEST_UNITS

_CHUNK_BYTES = 2 << 20
# Formats decode an image whole, so up to this size it is also copied whole.
_IMAGE_BYTES = 256 << 20
# A unit is large beside the cost of its record, and small beside what a killed job should lose.
_UNIT_BYTES = 32 << 20
# The coordinates that hold each file's size before it was padded, for signals and for images.
_OWN_SIZES = {1: ("length",), 2: ("height", "width")}
START_DATE = "start_date"
_ATTRS = {START_DATE: {"units": "microseconds since 1970-01-01", "calendar": "proleptic_gregorian"}}


def contiguous_chunk(file: Recording, memory: float = math.inf) -> Shape:
    """Return a chunk shape whose samples lie together in the file. An image is one chunk if `memory` allows."""
    samples_left = _CHUNK_BYTES // file.dtype.itemsize
    if len(file.core) == 2:
        largest = int(min(_IMAGE_BYTES, memory / 8)) // file.dtype.itemsize
        samples_left = max(samples_left, min(math.prod(file.shape[min(file.core) :]), largest))
    sizes = []
    for size in reversed(file.shape):
        sizes.append(max(1, min(size, samples_left)))
        samples_left //= size
    return tuple(reversed(sizes))


def _by_file(first: Recording, stack: StackOfFiles, files: Sequence[ExaminedMember]) -> dict[str, Array]:
    """Return the coordinates along `file`, beside its names."""
    centres = np.array([file.center_frequency for file in files])
    sizes = stack.shapes[:, -len(first.core) :]
    coordinates = {"center_frequency": centres} if len(np.unique(centres)) > 1 else {}
    if np.ptp(sizes, axis=0).any():
        coordinates |= dict(zip(_OWN_SIZES[len(first.core)], sizes.T, strict=True))
    if len(files) > 1 and any(file.clock for file in files):
        # One date cannot tell the times of a file that has pauses.
        starts = [file.clock.start if file.clock and not file.clock.jumps else None for file in files]
        coordinates[START_DATE] = np.array([start or "NaT" for start in starts], DATES).astype(np.int64)
    return coordinates


def _attrs(first: Recording, options: ReaderOptions, by_file: dict[str, Array]) -> dict[str, Any]:
    """Return the array's attributes: those of the first file, overridden by the options."""
    attrs = {key: value for key, value in first.attrs.items() if key not in by_file}
    if START_DATE in by_file:
        attrs.pop(CLOCK, None)
    if options.sample_rate:
        attrs["sample_rate"] = options.sample_rate
    if options.spacing:
        attrs["spacing"] = list(options.spacing)
    if options.spacing or (options.sample_rate and len(first.core) == 1):
        attrs.pop("spacing_unit", None)
    if by_file:
        attrs["coordinates"] = " ".join(by_file)
    return attrs


def lay_out(
    first: Recording, stack: StackOfFiles, files: Sequence[ExaminedMember], options: ReaderOptions
) -> tuple[StoredArray, list[Constant], Shape]:
    """Return the array, its coordinates, and the shape of a unit. One file alone gets no axis `file`."""
    order = first.order
    dims = ("file", *first.stored_dims())
    text = np.dtypes.StringDType()
    count = len(files)
    largest_shape = tuple(stack.shape[1 + order.index(axis)] for axis in range(len(order)))  # In the files' axis order.
    largest = Recording(largest_shape, stack.dtype, first.read, first.core)
    chunks = (1, *(contiguous_chunk(largest, options.memory)[axis] for axis in order))
    least_unit = chunks if all(file.is_seekable for file in files) else (1, *stack.shape[1:])
    unit = grow(least_unit, (ceil_div(count, FEWEST_UNITS), *stack.shape[1:]), _UNIT_BYTES // stack.dtype.itemsize)
    by_file = _by_file(first, stack, files)
    kept_axes = slice(1 if count == 1 else 0, None)
    array = StoredArray(
        "data",
        stack.shape[kept_axes],
        stack.dtype,
        dims[kept_axes],
        chunks[kept_axes],
        attrs=_attrs(first, options, by_file),
    )
    coordinates = {dim: (dim, label_array(labels)) for dim, labels in files[0].facts.labels.items()}
    if count > 1:
        names = np.array([as_shown(file.member.path) for file in files], text)
        coordinates |= {name: ("file", values) for name, values in ({"file": names} | by_file).items()}
    constants = [
        Constant(
            StoredArray(name, values.shape, values.dtype, (dim,), values.shape, attrs=_ATTRS.get(name, {})), values
        )
        for name, (dim, values) in coordinates.items()
    ]
    return array, constants, unit[kept_axes]
