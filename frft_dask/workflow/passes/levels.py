"""List the images that are saved from an OME-Zarr input, and plan their levels, each a pass over the one before."""

from dataclasses import dataclass, replace

from frft_dask.common.boxes import ceil_div
from frft_dask.workflow.binding import BoundInput
from frft_dask.workflow.dataflow.flow import Flow, Output
from frft_dask.workflow.passes.one_pass import Pass, flow_of_samples, fuse_steps, save_step
from frft_dask.workflow.passes.views import Halved, replaced
from frft_dask.workflow.program import Program

# The last level fits one of a viewer's tiles.
_SMALLEST_SIDE = 256


@dataclass(frozen=True)
class OmeImage:
    """This is an output that is an image, with the flow that tells where its pixels lie and the number of that grid.

    xarray allows a dimension one size in a group, and OME-Zarr's readers know the axes by their names. So each level of
    each grid has a group. Only the first grid has those names in the root, and an image on another is copied.
    """

    flow: Flow
    output: Output
    grid: int

    @property
    def dims(self) -> list[str]:
        """Return the names of the image's axes."""
        return [axis.name for axis in self.output.axes]

    def path(self, level: int) -> str:
        """Return the path, within the result, of one level of the image's pyramid."""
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

    def is_an_image(output: Output) -> bool:
        if "/" in output.name or output.dtype.kind == "c" or any(axis.name not in types for axis in output.axes):
            return False
        return sum(types[axis.name] == "space" for axis in output.axes) in (2, 3)

    images = []
    for declared in program.steps:
        flow = declared.needs.written_as or declared.flow
        images += [(flow, output) for output in declared.needs.outputs if is_an_image(output)]
    images.sort(key=lambda image: image[1].name in program.after.reductions)
    grids = list(dict.fromkeys(flow.grid for flow, _ in images))
    return [OmeImage(flow, output, grids.index(flow.grid) + 1) for flow, output in images]


def _level_passes(image: OmeImage) -> list[Pass]:
    output = image.output
    below = replace(flow_of_samples(image.dims, output.shape, output.dtype), units=output.attrs.get("units"))
    passes = []
    if image.path(0) != output.name:
        passes.append(Pass(f"level 0 of {output.name}", output.name, (), fuse_steps(below, [save_step(image.path(0))])))
    level = 0
    while image.flow.images:
        to_halve = below.with_core(image.flow.item_dims)
        if max(to_halve.item_shape) <= _SMALLEST_SIDE:
            break
        level += 1
        shape = replaced(below.shape, {axis: ceil_div(below.shape[axis], 2) for axis in to_halve.core})
        below = replace(flow_of_samples(image.dims, shape, output.dtype), units=below.units)
        saving = fuse_steps(below, [save_step(image.path(level))])
        passes.append(Pass(f"level {level} of {output.name}", image.path(level - 1), (Halved(to_halve),), saving))
    return passes


def pyramid_passes(bound: BoundInput, program: Program) -> list[Pass]:
    """Return the passes that write the levels of every image, or none if a step writes under a level's name."""
    if any(output.name.startswith("level_") for output in program.outputs):
        return []
    return [level for image in ome_images(bound, program) for level in _level_passes(image)]
