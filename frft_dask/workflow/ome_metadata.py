"""Make the OME-Zarr 0.5 metadata for each saved array that is a real image like the input."""

import itertools
import math
from collections.abc import Container, Sequence
from typing import Any, NamedTuple

from frft_dask.common.dtypes import integer_range
from frft_dask.storage.zarr_writing import StoredArray
from frft_dask.workflow.binding import BoundInput
from frft_dask.workflow.dataflow.flow import Flow, is_untransformed
from frft_dask.workflow.passes.display_windows import Window, output_window
from frft_dask.workflow.passes.levels import OmeImage, ome_images
from frft_dask.workflow.program import Program


class _Placement(NamedTuple):
    """This tells where the pixels lie along one axis: how far apart, the centre of the first, and in which unit."""

    scale: float
    translation: float
    unit: str | None


def _input_placement(image: dict[str, Any], axis: int) -> _Placement:
    """Compose the transformations of the input's level with those that all its levels share."""
    scale, translation = 1.0, 0.0
    for holder in (image["datasets"][0], image):
        for transformation in holder.get("coordinateTransformations") or ():
            if "scale" in transformation:
                scale *= transformation["scale"][axis]
                translation *= transformation["scale"][axis]
            elif "translation" in transformation:
                translation += transformation["translation"][axis]
    return _Placement(scale, translation, image["axes"][axis].get("unit"))


def _placement(bound: BoundInput, flow: Flow, dim: str) -> _Placement:
    """Return where an output's pixels lie along `dim`. It agrees with the coordinate that labels.py gives them."""
    axis = bound.flow.dims.index(dim)
    stored = _input_placement(bound.surroundings.image or {}, axis)
    if dim not in flow.item_dims:
        return stored
    core = flow.item_dims.index(dim)
    size, origin, step = flow.item_shape[core], flow.origin[core], flow.steps[core]
    if not math.isfinite(origin):  # After a crop in a fractional domain, or where each image has its own pixel size.
        return _Placement(1.0, 0.0, None)
    if not is_untransformed(flow.turned):
        return _Placement(1 / math.sqrt(size), -(size // 2) / math.sqrt(size), None)
    input_spacing = bound.surroundings.spacing(axis)
    if input_spacing and math.isclose(step, input_spacing.step) and not flow.resampled:
        return stored._replace(translation=stored.translation - origin * stored.scale)
    return _Placement(step, -origin * step, stored.unit if flow.step_units[core] == stored.unit else None)


def _dataset(image: OmeImage, placements: dict[str, _Placement], level: int) -> dict[str, Any]:
    scales, translations = [], []
    for dim, (scale, translation, _) in placements.items():
        zoom = 2**level if dim in image.flow.item_dims else 1
        scales.append(scale * zoom)
        translations.append(translation + scale * (zoom - 1) / 2)  # A pixel's place is that of its centre.
    transformations = [{"type": "scale", "scale": scales}, {"type": "translation", "translation": translations}]
    return {"path": image.path(level), "coordinateTransformations": transformations}


def _input_axes(bound: BoundInput) -> dict[str, dict[str, Any]]:
    return dict(zip(bound.flow.dims, (bound.surroundings.image or {})["axes"], strict=True))


def _multiscale(bound: BoundInput, image: OmeImage, paths: Container[str]) -> dict[str, Any]:
    placements = {dim: _placement(bound, image.flow, dim) for dim in image.dims}
    axes = []
    for dim, placement in placements.items():
        axis = {"name": dim, "type": _input_axes(bound)[dim].get("type"), "unit": placement.unit}
        axes.append({key: value for key, value in axis.items() if value})
    levels = itertools.takewhile(lambda level: image.path(level) in paths, itertools.count())
    datasets = [_dataset(image, placements, level) for level in levels]
    return {"name": image.output.name, "axes": axes, "datasets": datasets}


def _input_window(bound: BoundInput, channel: dict[str, Any], low: str, high: str) -> Window | None:
    """Return the ends `low` and `high` of an input channel's window. For integers they default to the type's."""
    dtype = bound.source.dtype
    ends = dict(zip((low, high), integer_range(dtype), strict=True)) if dtype.kind in "iu" else {}
    ends |= {key: value for key, value in (channel.get("window") or {}).items() if isinstance(value, int | float)}
    return (float(ends[low]), float(ends[high])) if low in ends and high in ends else None


def _rendering(bound: BoundInput, program: Program, image: OmeImage) -> dict[str, Any]:
    """Return the channels' names, colours and windows.

    Return nothing if any window is unknown, since the specification demands them all.
    """
    if any(axis.get("type") == "channel" and dim not in image.dims for dim, axis in _input_axes(bound).items()):
        return {}
    channels = []
    for channel in (bound.surroundings.image or {}).get("omero", {}).get("channels", ()):
        shown = output_window(program, image.output.name, _input_window(bound, channel, "start", "end"))
        if not shown:
            return {}
        limits = output_window(program, image.output.name, _input_window(bound, channel, "min", "max")) or shown
        window = {"min": limits[0], "max": limits[1], "start": shown[0], "end": shown[1]}
        channels.append(channel | {"color": str(channel.get("color") or "FFFFFF").lstrip("#"), "window": window})
    return {"omero": {"channels": channels}} if channels else {}


def group_attributes(bound: BoundInput, program: Program, arrays: Sequence[StoredArray]) -> dict[str, Any]:
    """Return the group's attributes that describe the images among `arrays`.

    A group has one list of channels, which is that of its first image.
    """
    paths = {array.name for array in arrays}
    images = [image for image in ome_images(bound, program) if image.path(0) in paths]
    if not images:
        return {}
    multiscales = [_multiscale(bound, image, paths) for image in images]
    return {"ome": {"version": "0.5", "multiscales": multiscales, **_rendering(bound, program, images[0])}}
