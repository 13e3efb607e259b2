"""The chunks and shards of each output, such that one task owns every file that it writes."""

from math import gcd, lcm, prod

from frft_dask.common.boxes import Shape, ceil_div, divide
from frft_dask.common.dtypes import DType
from frft_dask.common.errors import InputError, suggest
from frft_dask.storage.zarr_writing import StoredArray
from frft_dask.workflow.dataflow.flow import Output
from frft_dask.workflow.planning.units import UnitLayout
from frft_dask.workflow.schema import Destination

_LARGEST_CHUNK = 64 << 20
# A scratch array's chunks: large enough for a request, and so small that the twenty which Zarr holds while it reads
# are a sixth of the memory.
_SCRATCH_CHUNK, _SCRATCH_CHUNKS_IN_THE_MEMORY = 1 << 20, 128

Sizes = list[int | None]


def _asked(given: list[int] | dict[str, int] | None, output: Output) -> Sizes:
    """The user's size along each axis, or None where the choice is ours."""
    axes = output.axes[output.by_order :]
    if isinstance(given, list) and output.bulky and len(given) in (len(axes), len(output.axes)):
        given = dict(zip([axis.name for axis in output.axes[-len(given) :]], given, strict=True))
    sizes = given if isinstance(given, dict) and output.bulky else {}
    return [axis.size if sizes.get(axis.name) == -1 else sizes.get(axis.name) for axis in output.axes]


def _requests(destination: Destination, output: Output) -> list[tuple[int | None, int | None]]:
    """Along each axis, the chunk and the file that the user asks for."""
    found = []
    pairs = zip(_asked(destination.chunks, output), _asked(destination.shards, output), output.axes, strict=True)
    for chunk, shard, axis in pairs:
        if chunk and shard and shard % chunk:
            if shard < axis.size:
                raise InputError(f"Along {axis.name}, a shard of {shard} is not whole chunks of {chunk}. Make it so.")
            shard = ceil_div(shard, chunk) * chunk
        found.append((chunk or shard, shard or chunk))
    return found


def check(destination: Destination, outputs: list[Output]) -> None:
    bulky = [output for output in outputs if output.bulky]
    for key, given in (("chunks", destination.chunks), ("shards", destination.shards)):
        if not given or not bulky:
            continue
        if any(size < 1 and size != -1 for size in (given.values() if isinstance(given, dict) else given)):
            raise InputError(f"{key} holds a size below 1. Give sizes from 1, or -1 for a whole axis.")
        names = list(dict.fromkeys(axis.name for output in bulky for axis in output.axes))
        if isinstance(given, dict) and (unknown := [name for name in given if name not in names]):
            raise InputError(f"{key}: no saved array has the dimension '{unknown[0]}'. {suggest(unknown[0], names)}")
        if not any(any(_asked(given, output)) for output in bulky):
            dims = ", ".join(axis.name for axis in bulky[0].axes)
            raise InputError(f"{key} has {len(given)} sizes, but {bulky[0].name} has the dimensions ({dims}).")
    for output in bulky:
        requests = _requests(destination, output)
        file = requests[0][1] if output.by_order else None
        if file and output.axes[0].scale % file and output.axes[0].scale < output.axes[0].size:
            raise InputError(
                f"{output.name} is written {output.axes[0].scale} orders at a time. "
                "Along order, give a size that divides that, or leave it out."
            )


def grain(destination: Destination, outputs: list[Output], least: Shape) -> Shape:
    """The least box of items that covers whole files of every output, and whole boxes of the shape `least`."""
    found = list(least)
    for output in outputs:
        for axis, (_, file) in zip(output.axes, _requests(destination, output), strict=True):
            if file and axis.batch is not None:
                found[axis.batch] = lcm(found[axis.batch], file // gcd(file, axis.scale))
    return tuple(found)


def largest_file(destination: Destination) -> int | None:
    """In bytes, unless the user chooses."""
    return None if destination.chunks or destination.shards else _LARGEST_CHUNK


def with_small_cells(destination: Destination, output: Output, layout: UnitLayout) -> UnitLayout:
    """For a rolling statistic. It is computed a window or more at a time, and later read an item at a time."""
    least = tuple(map(min, grain(destination, [output], (1,) * len(output.axes)), layout.cell))
    return UnitLayout(layout.unit, divide(layout.cell, output.shape, least, _SCRATCH_CHUNK // output.dtype.itemsize))


def scratch_samples(budget: int, dtype: DType) -> int:
    """Return the most samples in a chunk of a scratch array."""
    return min(_SCRATCH_CHUNK, budget // _SCRATCH_CHUNKS_IN_THE_MEMORY) // dtype.itemsize


def scratch_chunk(output: Output, layout: UnitLayout, budget: int) -> Shape:
    """A cell, cut along the axes that it spans. So a later pass can read a few columns of all rows."""
    chunk = [axis.size if axis.batch is None else layout.cell[axis.batch] for axis in output.axes]
    spanned = [at for at, axis in enumerate(output.axes) if chunk[at] >= axis.size]
    most = scratch_samples(budget, output.dtype)
    while prod(chunk) > most and any(chunk[at] > 1 for at in spanned):
        longest = max(spanned, key=chunk.__getitem__)
        chunk[longest] = ceil_div(chunk[longest], 2)
    return tuple(chunk)


def scratch(output: Output, chunk: Shape) -> StoredArray:
    dims = tuple(axis.name for axis in output.axes)
    return StoredArray(output.name, output.shape, output.dtype, dims, chunk, compression="none")


def stored(destination: Destination, output: Output, layout: UnitLayout, batch: Shape) -> StoredArray:
    box = layout.cell if output.bulky else layout.unit
    natural = [
        axis.size if axis.batch is None or box[axis.batch] == batch[axis.batch] else box[axis.batch] * axis.scale
        for axis in output.axes
    ]
    if output.by_order:
        natural[0] = output.axes[0].scale
    free = [at for at, axis in enumerate(output.axes) if axis.batch is None and not (at == 0 and output.by_order)]
    while free and prod(natural) * output.dtype.itemsize > _LARGEST_CHUNK:
        if natural[longest := max(free, key=natural.__getitem__)] == 1:
            break
        natural[longest] = ceil_div(natural[longest], 2)
    requests = _requests(destination, output)
    chunks = tuple(chunk or ours for (chunk, _), ours in zip(requests, natural, strict=True))
    files = tuple(file or ours for (_, file), ours in zip(requests, natural, strict=True))
    shards = files if any(_asked(destination.shards, output)) else None
    dims = tuple(axis.name for axis in output.axes)
    options = (destination.compression, output.attrs, output.fill)
    return StoredArray(output.name, output.shape, output.dtype, dims, chunks, shards, *options)
