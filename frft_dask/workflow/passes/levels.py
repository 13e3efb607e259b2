"""The images that are saved from an OME-Zarr input, and their levels. Each level is a pass over the one before."""

from dataclasses import dataclass, replace

from frft_dask.common.boxes import ceil_div
from frft_dask.workflow.binding import BoundInput
from frft_dask.workflow.dataflow.flow import Flow, Output
from frft_dask.workflow.passes.one_pass import Pass, fused, keeping, of_samples
from frft_dask.workflow.passes.views import Halved, replaced
from frft_dask.workflow.program import Program

# The last level fits one of a viewer's tiles.
_SMALLEST_SIDE = 256


@dataclass(frozen=True)
class OmeImage:
    """An output that is an image, the flow that tells where its pixels lie, and the number of that grid of pixels.

    xarray allows a dimension one size in a group, and OME-Zarr's readers know the axes by their names. So each level
    of each grid has a group. Only the first grid has those names in the root, and an image on another is copied.
    """

    flow: Flow
    output: Output
    grid: int

    @property
    def dims(self) -> list[str]:
        return [axis.name for axis in self.output.axes]

    def path(self, level: int) -> str:
        if self.grid > 1:
            return f"level_{level}_of_grid_{self.grid}/{self.output.name}"
        return f"level_{level}/{self.output.name}" if level else self.output.name


def ome_images(bound: BoundInput, program: Program) -> list[OmeImage]:
    """List the real outputs that have the input's dimensions or fewer, of which two or three are of space.

    A viewer opens the first, so saved arrays come before reductions.
    """
    if bound.surroundings.image is None or bound.flow.framing:
        return []
    types = {dim: axis.get("type") for dim, axis in zip(bound.flow.dims, bound.surroundings.image["axes"], strict=True)}
    images = [
        (declared.needs.written_as or declared.flow, output)
        for declared in program.steps
        for output in declared.needs.outputs
        if "/" not in output.name and output.dtype.kind != "c"
        if all(axis.name in types for axis in output.axes)
        if sum(types[axis.name] == "space" for axis in output.axes) in (2, 3)
    ]
    images.sort(key=lambda image: image[1].name in program.after.reductions)
    grids = list(dict.fromkeys(flow.grid for flow, _ in images))
    return [OmeImage(flow, output, grids.index(flow.grid) + 1) for flow, output in images]


def _levels(image: OmeImage) -> list[Pass]:
    output, passes = image.output, list[Pass]()
    below = replace(of_samples(image.dims, output.shape, output.dtype), units=output.attrs.get("units"))
    if image.path(0) != output.name:
        passes.append(Pass(f"level 0 of {output.name}", output.name, (), fused(below, [keeping(image.path(0))])))
    level = 0
    while image.flow.images and max((halved := below.with_core(image.flow.item_dims)).item_shape) > _SMALLEST_SIDE:
        shape = replaced(below.shape, {axis: ceil_div(below.shape[axis], 2) for axis in halved.core})
        below, level = replace(of_samples(image.dims, shape, output.dtype), units=below.units), level + 1
        saving = fused(below, [keeping(image.path(level))])
        passes.append(Pass(f"level {level} of {output.name}", image.path(level - 1), (Halved(halved),), saving))
    return passes


def pyramid_passes(bound: BoundInput, program: Program) -> list[Pass]:
    if any(output.name.startswith("level_") for output in program.outputs):
        return []
    return [level for image in ome_images(bound, program) for level in _levels(image)]
