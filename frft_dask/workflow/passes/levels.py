"""The smaller levels of the images that are saved from an OME-Zarr input. Each is a pass over the one before."""

import itertools
from collections.abc import Container
from dataclasses import replace

from frft_dask.common.boxes import ceil_div
from frft_dask.workflow.binding import BoundInput
from frft_dask.workflow.dataflow.flow import Flow, Output
from frft_dask.workflow.passes.one_pass import Pass, fused, keeping, of_samples
from frft_dask.workflow.passes.views import Halved, replaced
from frft_dask.workflow.program import Program

# The last level fits one of a viewer's tiles.
_SMALLEST_SIDE = 256


def level_name(name: str, level: int) -> str:
    """Each level has a group, since xarray allows a dimension only one size in each."""
    return f"level_{level}/{name}" if level else name


def levels_of(name: str, arrays: Container[str]) -> list[str]:
    """Those that are among `arrays`, from the array itself on."""
    return list(itertools.takewhile(arrays.__contains__, (level_name(name, level) for level in itertools.count())))


def ome_images(bound: BoundInput, program: Program) -> list[tuple[Flow, Output]]:
    """The outputs that are real images with the input's dimensions, or fewer of them; and where their pixels lie."""
    if bound.surroundings.image is None or bound.flow.framing:
        return []
    return [
        (flow, output)
        for declared in program.steps
        for output in declared.needs.outputs
        if "/" not in output.name and output.dtype.kind != "c"
        if not (flow := declared.needs.written_as or declared.flow).resampled
        if {axis.name for axis in output.axes} <= set(bound.flow.dims) and len(output.axes) > 1
    ]


def pyramid_passes(bound: BoundInput, program: Program) -> list[Pass]:
    found = list[Pass]()
    if not bound.flow.images or any(output.name.startswith("level_") for output in program.outputs):
        return found
    for flow, output in ome_images(bound, program):
        dims, level = [axis.name for axis in output.axes], 0
        below = of_samples(dims, output.shape, output.dtype).with_core(flow.item_dims)
        while max(below.item_shape) > _SMALLEST_SIDE:
            shape = replaced(below.shape, {at: ceil_div(below.shape[at], 2) for at in below.core})
            own, level = of_samples(dims, shape, output.dtype), level + 1
            saving = fused(replace(own, units=output.attrs.get("units")), [keeping(level_name(output.name, level))])
            reads = level_name(output.name, level - 1)
            found.append(Pass(f"level {level} of {output.name}", reads, (Halved(below),), saving))
            below = own.with_core(flow.item_dims)
    return found
