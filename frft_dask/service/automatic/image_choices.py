"""Chooses tiles, a background and the number of patterns, by trying the search on a sample of the images."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from frft_dask.arrays.chirps import find_chirps2
from frft_dask.common.boxes import Box
from frft_dask.common.dtypes import Array
from frft_dask.common.errors import InputError, TooLargeError
from frft_dask.service.automatic.choices import (
    ANY_CHIRP,
    Choice,
    false_alarm_among,
    first_max_chirps,
    most_found,
    with_room,
)
from frft_dask.service.automatic.sampled import Sampled
from frft_dask.workflow.dataflow.flow import Flow
from frft_dask.workflow.dataflow.tiling import TileRow
from frft_dask.workflow.planning.placement import Planner
from frft_dask.workflow.program import compiled
from frft_dask.workflow.schema import Destination
from frft_dask.workflow.steps.chirps import FindChirps, RemoveChirps
from frft_dask.workflow.steps.save import Save

_TRIED_PIXELS, _TRIED_IMAGES, _MOST_ROOM = 1 << 21, 4, 256
# A camera's frame has up to 6000 by 4000 pixels, and its fringes may span it. What is larger is a slide or a mosaic.
_LARGEST_WHOLE = 25_000_000
# Sizes with their overlaps, from the best. A quarter is shared, so the search takes under twice the pixels.
_TILES = ((1024, 256), (512, 128), (256, 64))
# The few tiles of a trial may be emptier than most.
_LEAST_ROOM_IN_A_TILE = 16
_COLOURS, _CHANNELS = ("colour", "color", "rgb"), ("c", "channel")
_STACKS = ("t", "time", "frame", "file")  # From the likeliest.
_FEWEST_IN_A_STACK, FRAMES_OF_A_TRIAL = 3, 15


def _colour_axis(flow: Flow) -> int | None:
    return next((at for at, dim in enumerate(flow.dims) if dim.lower() in _COLOURS), None)


def stack_axis(flow: Flow) -> int | None:
    """That along which the images are frames of one scene, if any has enough for a median."""
    axes = [axis for axis in flow.batch if axis.name.lower() not in _COLOURS + _CHANNELS]
    axes = [axis for axis in axes if axis.size >= _FEWEST_IN_A_STACK]
    named = [axis for name in _STACKS for axis in axes if axis.name.lower() == name]
    return flow.dims.index((named[0] if named else max(axes, key=lambda axis: axis.size)).name) if axes else None


def _with_tiles(flow: Flow, size: int, overlap: int) -> Flow:
    rows = (TileRow(dim, f"tile of {dim}", 0, size, overlap) for dim in flow.item_dims)
    return replace(flow, tiles_to_cut=tuple(rows))


def _fits(data: Sampled, flow: Flow, removing: bool, memory: int) -> bool:
    bound, shared = replace(data.bound, flow=flow), None if (at := _colour_axis(flow)) is None else flow.dims[at]
    saving = Save(name="saved image", merge_tiles=bool(flow.tiles_to_cut))  # type: ignore[call-arg]
    steps = [RemoveChirps(shared=shared), saving] if removing else [FindChirps(shared=shared)]
    try:
        program = compiled(bound, steps, lambda step, _: step, lambda *_: None)
        Planner(bound, program, Destination(path="result")).afresh(memory)
    except TooLargeError:
        return False
    return True


def _tiles(data: Sampled, removing: bool, memory: int) -> tuple[int, int] | None:
    """Their size and overlap. Where none fit either, the run says how much memory would do."""
    flow = data.bound.flow
    if flow.samples <= _LARGEST_WHOLE and _fits(data, flow, removing, memory):
        return None
    fitting = (each for each in _TILES if _fits(data, _with_tiles(flow, *each), removing, memory))
    return next(fitting, _TILES[0] if flow.samples > _LARGEST_WHOLE else None)


def _places(data: Sampled, searched: Flow, colour: int | None) -> list[Box]:
    """Spread evenly over the images; and tiles also along their diagonal."""
    most = int(np.clip(_TRIED_PIXELS // searched.samples, 1 + bool(searched.tiles), _TRIED_IMAGES))
    places = [list(each) for each in data.places(most, colour)]
    if searched.tiles:
        places = [list(places[j % len(places)]) for j in range(most)]
    for at, row in zip(data.bound.axes, searched.tiles, strict=False):
        for j, place in enumerate(places):
            start = row.start(row.count * (2 * j + 1) // (2 * most))
            place[at] = slice(start, start + row.size)
    return list(map(tuple, places))


def _median(data: Sampled, place: Box, axis: int) -> Array:
    size = data.bound.flow.shape[axis]
    frames = np.unique(np.linspace(0, size - 1, FRAMES_OF_A_TRIAL).astype(int)).tolist()
    return np.median([data.read((*place[:axis], slice(j, j + 1), *place[axis + 1 :])) for j in frames], axis=0)


def _over_the_background(data: Sampled, places: list[Box], images: Array) -> tuple[Array, str]:
    """Return the images divided by their background, and the dimension of the stack."""
    flow = data.bound.flow
    if (axis := stack_axis(flow)) is None or flow.dtype.kind == "c":
        raise InputError(
            f"--background takes a stack of at least {_FEWEST_IN_A_STACK} real images of one size. "
            "Leave it out, or give more of them."
        )
    medians = np.stack([_median(data, place, axis) for place in places])
    if not np.median(np.nan_to_num(medians)) > 0:
        raise InputError("The background is mostly 0 or less, so it cannot be divided out. Leave --background out.")
    return np.divide(images, medians, out=np.ones_like(medians), where=medians != 0), flow.dims[axis]


def for_images(data: Sampled, removing: bool, background: bool, memory: int) -> Choice:
    """`memory` is that of one thread."""
    flow, choice, tiles = data.bound.flow, Choice({}), _tiles(data, removing, memory)
    searched, colour = _with_tiles(flow, *tiles).tiled() if tiles else flow, _colour_axis(flow)
    count = (
        data.among * math.prod(axis.size for axis in searched.batch) // (1 if colour is None else flow.shape[colour])
    )
    places = _places(data, searched, colour)
    images = np.stack([data.read(region) for region in places])
    if background:
        images, dim = _over_the_background(data, places, images)
        choice.background = (dim, *flow.item_dims)
        kept = ", and its cleaned copy multiplied by the mean brightness of its stack" if removing else ""
        choice.reasons.append(f"Each image is divided by the median along {dim}{kept}.")
    options: dict[str, Any] = {"false_alarm": false_alarm_among(count), "shared": 1 if images.shape[1] > 1 else None}
    room = first_max_chirps(most_found(with_room(find_chirps2, images, _MOST_ROOM, **options)))
    if tiles:
        room, choice.tiles = max(room, _LEAST_ROOM_IN_A_TILE), {"size": tiles[0], "overlap": tiles[1]}
        choice.reasons.append(
            "An image is large, so it is cut into tiles of {} pixels that overlap by {}.".format(*tiles)
        )
    choice.search = {"max_chirps": room, **ANY_CHIRP, "false_alarm": options["false_alarm"]}
    choice.reasons.append("Rings may be tilted. Even fringes do not count.")
    if colour is not None and flow.shape[colour] > 1:
        choice.search["shared"] = flow.dims[colour]
        choice.reasons.append("The colours of an image share their rings.")
    return choice
