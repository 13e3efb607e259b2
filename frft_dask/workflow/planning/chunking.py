"""Choose the chunks and shards of each output, such that one task owns every file that it writes."""

from math import gcd, lcm, prod
from typing import NamedTuple

from frft_dask.common.boxes import Shape, ceil_div, divide
from frft_dask.common.dtypes import DType
from frft_dask.common.errors import InputError, suggest
from frft_dask.storage.zarr_writing import StoredArray
from frft_dask.workflow.dataflow.flow import Output
from frft_dask.workflow.planning.units import UnitLayout
from frft_dask.workflow.schema import Destination

_LARGEST_CHUNK = 64 << 20
# A scratch array's chunks are large enough to be worth a request, and so small that the twenty which Zarr holds while
# it reads are a sixth of the memory.
_SCRATCH_CHUNK = 1 << 20
_SCRATCH_CHUNKS_IN_THE_MEMORY = 128

Sizes = list[int | None]


class _Request(NamedTuple):
    """A request holds the sizes that the user asks for along one axis. None leaves the choice to the planner."""

    chunk: int | None
    file: int | None  # The shard, or without shards the chunk.


def _asked(option: list[int] | dict[str, int] | None, output: Output) -> Sizes:
    """Return the size that the option `chunks` or `shards` asks for along each axis, or None where it asks for none."""
    rank = len(output.axes)
    least_rank = rank - 1 if output.by_order else rank  # A list may leave out a sweep's orders.
    if isinstance(option, list) and output.bulky and len(option) in (least_rank, rank):
        option = dict(zip([axis.name for axis in output.axes[-len(option) :]], option, strict=True))
    sizes = option if isinstance(option, dict) and output.bulky else {}
    return [axis.size if sizes.get(axis.name) == -1 else sizes.get(axis.name) for axis in output.axes]


def _requests(destination: Destination, output: Output) -> list[_Request]:
    """Return the chunk and the file that the user asks for along each axis."""
    requests = []
    chunks, shards = _asked(destination.chunks, output), _asked(destination.shards, output)
    for chunk, shard, axis in zip(chunks, shards, output.axes, strict=True):
        if chunk and shard and shard % chunk:
            if shard < axis.size:
                raise InputError(
                    f"Along {axis.name}, a shard of {shard} is not whole chunks of {chunk}. "
                    "Change one of the two sizes."
                )
            shard = ceil_div(shard, chunk) * chunk
        requests.append(_Request(chunk or shard, shard or chunk))
    return requests


def check(destination: Destination, outputs: list[Output]) -> None:
    """Raise an InputError if the chunks or shards that the user asks for do not suit the outputs."""
    bulky = [output for output in outputs if output.bulky]
    for key, option in (("chunks", destination.chunks), ("shards", destination.shards)):
        if not option or not bulky:
            continue
        sizes = option.values() if isinstance(option, dict) else option
        if any(size < 1 and size != -1 for size in sizes):
            raise InputError(f"{key} holds a size below 1. Give sizes from 1, or -1 for a whole axis.")
        names = list(dict.fromkeys(axis.name for output in bulky for axis in output.axes))
        unknown = [name for name in option if name not in names] if isinstance(option, dict) else []
        if unknown:
            raise InputError(f"{key}: no saved array has the dimension '{unknown[0]}'. {suggest(unknown[0], names)}")
        if not any(any(_asked(option, output)) for output in bulky):
            dims = ", ".join(axis.name for axis in bulky[0].axes)
            raise InputError(f"{key} has {len(option)} sizes, but {bulky[0].name} has the dimensions ({dims}).")
    for output in bulky:
        requests = _requests(destination, output)
        if not output.by_order:
            continue
        orders, file = output.axes[0], requests[0].file
        if file and orders.scale % file and orders.scale < orders.size:
            raise InputError(
                f"{output.name} is written {orders.scale} orders at a time. "
                "Along order, give a size that divides that, or leave it out."
            )


def grain(destination: Destination, outputs: list[Output], least: Shape) -> Shape:
    """Return the smallest box of items that covers whole files of every output, and whole boxes of shape `least`."""
    box = list(least)
    for output in outputs:
        for axis, (_, file) in zip(output.axes, _requests(destination, output), strict=True):
            if file and axis.batch is not None:
                box[axis.batch] = lcm(box[axis.batch], file // gcd(file, axis.scale))
    return tuple(box)


def largest_file(destination: Destination) -> int | None:
    """Return the most bytes in one file of the result, or None where the user chooses the chunks or shards."""
    return None if destination.chunks or destination.shards else _LARGEST_CHUNK


def with_small_cells(destination: Destination, output: Output, layout: UnitLayout) -> UnitLayout:
    """Return the layout with smaller cells, for the output of a rolling statistic.

    That is computed a window or more at a time, but later read an item at a time.
    """
    least = tuple(map(min, grain(destination, [output], (1,) * len(output.axes)), layout.cell))
    return UnitLayout(layout.unit, divide(layout.cell, output.shape, least, _SCRATCH_CHUNK // output.dtype.itemsize))


def scratch_samples(budget: int, dtype: DType) -> int:
    """Return the most samples in a chunk of a scratch array."""
    return min(_SCRATCH_CHUNK, budget // _SCRATCH_CHUNKS_IN_THE_MEMORY) // dtype.itemsize


def scratch_chunk(output: Output, layout: UnitLayout, budget: int) -> Shape:
    """Return the chunk of a scratch array: a cell, cut along the axes that it spans.

    So a later pass can read a few columns of all rows.
    """
    chunk = [axis.size if axis.batch is None else layout.cell[axis.batch] for axis in output.axes]
    spanned = [index for index, axis in enumerate(output.axes) if chunk[index] >= axis.size]
    most = scratch_samples(budget, output.dtype)
    while prod(chunk) > most and any(chunk[index] > 1 for index in spanned):
        longest = max(spanned, key=chunk.__getitem__)
        chunk[longest] = ceil_div(chunk[longest], 2)
    return tuple(chunk)


def scratch(output: Output, chunk: Shape) -> StoredArray:
    """Describe an output as an uncompressed scratch array with these chunks."""
    dims = tuple(axis.name for axis in output.axes)
    return StoredArray(output.name, output.shape, output.dtype, dims, chunk, compression="none")


def _default_chunk(output: Output, layout: UnitLayout, batch: Shape) -> list[int]:
    """Return the chunk where the user asks for none: a cell, or for a summary a unit, halved while it is too large."""
    box = layout.cell if output.bulky else layout.unit
    chunk = [
        axis.size if axis.batch is None or box[axis.batch] == batch[axis.batch] else box[axis.batch] * axis.scale
        for axis in output.axes
    ]
    divisible = [index for index, axis in enumerate(output.axes) if axis.batch is None]
    if output.by_order:
        chunk[0] = output.axes[0].scale
        divisible = [index for index in divisible if index != 0]
    while divisible and prod(chunk) * output.dtype.itemsize > _LARGEST_CHUNK:
        longest = max(divisible, key=chunk.__getitem__)
        if chunk[longest] == 1:
            break
        chunk[longest] = ceil_div(chunk[longest], 2)
    return chunk


def stored(destination: Destination, output: Output, layout: UnitLayout, batch: Shape) -> StoredArray:
    """Describe an output as an array of the result, with the user's chunks and shards or else the default ones."""
    defaults = _default_chunk(output, layout, batch)
    requests = _requests(destination, output)
    chunks = tuple(request.chunk or default for request, default in zip(requests, defaults, strict=True))
    files = tuple(request.file or default for request, default in zip(requests, defaults, strict=True))
    shards = files if any(_asked(destination.shards, output)) else None
    dims = tuple(axis.name for axis in output.axes)
    options = (destination.compression, output.attrs, output.fill)
    return StoredArray(output.name, output.shape, output.dtype, dims, chunks, shards, *options)
