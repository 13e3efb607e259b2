"""OME-Zarr 0.5 metadata for each saved array that is a real image like the input."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from frft_dask.storage.zarr_writing import StoredArray
from frft_dask.workflow.binding import BoundInput
from frft_dask.workflow.dataflow.flow import Flow, Output
from frft_dask.workflow.passes.levels import levels_of, ome_images
from frft_dask.workflow.program import Program
from frft_dask.workflow.steps.arithmetic import Divide, Multiply

# What a quotient of two images of one scene is shown within.
_AROUND_ONE = {"min": 0.0, "max": 2.0, "start": 0.0, "end": 2.0}


def _transforms(
    given: Sequence[dict[str, Any]], kept: list[int], zoom: Any = 1, shift: Any = 0
) -> list[dict[str, Any]]:
    """For pixels that are `zoom` times as large, and of which the first lies at the index `shift` of those `given`."""
    own = {each["type"]: np.take(each[each["type"]], kept) for each in given if each["type"] in each}
    scale = own.get("scale", np.ones(len(kept)))
    found = [{"type": "scale", "scale": (scale * zoom * 1.0).tolist()}]
    translation = own.get("translation", 0.0) + scale * shift * 1.0
    is_moved = "translation" in own or translation.any()
    return found + [{"type": "translation", "translation": translation.tolist()}] * bool(is_moved)


def _multiscale(bound: BoundInput, flow: Flow, output: Output, arrays: dict[str, StoredArray]) -> dict[str, Any]:
    image, dims = bound.surroundings.image or {}, [axis.name for axis in output.axes]
    kept, is_halved = [bound.flow.dims.index(dim) for dim in dims], np.isin(dims, flow.item_dims)
    origins = dict(zip(flow.item_dims, flow.origin, strict=False))
    corner = np.array([-origin if math.isfinite(origin := origins.get(dim, 0)) else 0 for dim in dims])
    given, levels = image["datasets"][0].get("coordinateTransformations") or (), list[dict[str, Any]]()
    for path in levels_of(output.name, arrays):
        zoom = np.where(is_halved, 2 ** len(levels), 1)  # A pixel's place is that of its centre.
        levels.append(
            {"path": path, "coordinateTransformations": _transforms(given, kept, zoom, corner + (zoom - 1) / 2)}
        )
    axes = [image["axes"][at] | {"name": dim} for at, dim in zip(kept, arrays[output.name].dims, strict=True)]
    shared = {key: _transforms(image[key], kept) for key in ("coordinateTransformations",) if image.get(key)}
    return {"name": output.name, "axes": axes, **shared, "datasets": levels}


def _is_a_quotient(program: Program, output: Output) -> bool:
    writer = next(at for at, declared in enumerate(program.steps) if output in declared.needs.outputs)
    scalings = [each.step for each in program.steps[:writer] if isinstance(each.step, Divide | Multiply)]
    return bool(scalings) and isinstance(scalings[-1], Divide)


def _channels(bound: BoundInput, program: Program, output: Output) -> dict[str, Any]:
    """Their names and colours. A group has one such list, so it is that of its first image."""
    image, dims = bound.surroundings.image or {}, [axis.name for axis in output.axes]
    axes = zip(bound.flow.dims, image["axes"], strict=True)
    if "omero" not in image or any(axis.get("type") == "channel" and dim not in dims for dim, axis in axes):
        return {}
    stored = bound.source.dtype
    highest = float(np.iinfo(stored).max) if stored.kind in "iu" else 1.0
    usual, channels = {"min": 0.0, "max": highest, "start": 0.0, "end": highest}, []
    for each in image["omero"]["channels"]:  # The specification demands a colour and a whole window.
        window = _AROUND_ONE if _is_a_quotient(program, output) else usual | (each.get("window") or {})
        channels.append(each | {"color": str(each.get("color") or "FFFFFF").lstrip("#"), "window": window})
    return {"omero": {"channels": channels}}


def group_attributes(bound: BoundInput, program: Program, arrays: Sequence[StoredArray]) -> dict[str, Any]:
    """`arrays` have been labelled. A viewer opens the first image, so saved ones come before reductions."""
    reductions = program.after.reductions
    images = sorted(ome_images(bound, program), key=lambda image: image[1].name in reductions)
    if not images:
        return {}
    multiscales = [_multiscale(bound, *image, {array.name: array for array in arrays}) for image in images]
    return {"ome": {"version": "0.5", "multiscales": multiscales, **_channels(bound, program, images[0][1])}}
