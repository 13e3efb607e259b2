"""Choose tiles, a background and the number of patterns, by trying the search on a sample of the images."""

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
    most_chirps,
    trial_search,
)
from frft_dask.service.automatic.trial_input import TrialInput
from frft_dask.workflow.dataflow.flow import Flow
from frft_dask.workflow.dataflow.tiling import TileRow
from frft_dask.workflow.planning.placement import Planner
from frft_dask.workflow.program import compile_program
from frft_dask.workflow.schema import Destination
from frft_dask.workflow.steps.chirps import FindChirps, RemoveChirps
from frft_dask.workflow.steps.save import Save

_TRIED_PIXELS, _TRIED_IMAGES, _HIGHEST_CAP = 1 << 21, 4, 256
# A camera's frame has up to 6000 by 4000 pixels, and its fringes may span it. What is larger is a slide or a mosaic.
_LARGEST_WHOLE = 25_000_000
# These are sizes with their overlaps, the best first. A quarter is shared, so the search takes under twice the pixels.
_TILES = ((1024, 256), (512, 128), (256, 64))
# The few tiles of a trial may be emptier than most.
_LOWEST_CAP_IN_A_TILE = 16
_COLOURS, _CHANNELS = ("colour", "color", "rgb"), ("c", "channel")
_STACKS = ("t", "time", "frame", "file")  # The likeliest name comes first.
_FEWEST_IN_A_STACK, FRAMES_OF_A_TRIAL = 3, 15


def _colour_axis(flow: Flow) -> int | None:
    return next((axis for axis, dim in enumerate(flow.dims) if dim.lower() in _COLOURS), None)


def stack_axis(flow: Flow) -> int | None:
    """Return the axis along which the images are frames of one scene, or None if none has enough for a median."""
    axes = [axis for axis in flow.batch if axis.name.lower() not in _COLOURS + _CHANNELS]
    axes = [axis for axis in axes if axis.size >= _FEWEST_IN_A_STACK]
    if not axes:
        return None
    named = [axis for name in _STACKS for axis in axes if axis.name.lower() == name]
    chosen = named[0] if named else max(axes, key=lambda axis: axis.size)
    return flow.dims.index(chosen.name)


def _with_tiles(flow: Flow, size: int, overlap: int) -> Flow:
    rows = (TileRow(dim, f"tile of {dim}", 0, size, overlap) for dim in flow.item_dims)
    return replace(flow, tiles_to_cut=tuple(rows))


def _fits(data: TrialInput, flow: Flow, removing: bool, memory: int) -> bool:
    """Tell whether a search of the images or tiles of `flow` can be planned within that memory."""
    bound = replace(data.bound, flow=flow)
    colour = _colour_axis(flow)
    shared = None if colour is None else flow.dims[colour]
    saving = Save(name="saved image", merge_tiles=bool(flow.tiles_to_cut))  # type: ignore[call-arg]
    steps = [RemoveChirps(shared=shared), saving] if removing else [FindChirps(shared=shared)]
    try:
        program = compile_program(bound, steps, lambda step, _: step, lambda *_: None)
        Planner(bound, program, Destination(path="result")).place_from_scratch(memory)
    except TooLargeError:
        return False
    return True


def _tiles(data: TrialInput, removing: bool, memory: int) -> tuple[int, int] | None:
    """Return the size and overlap of the tiles, or None where images are searched whole.

    Where no tiles fit either, the run says how much memory would do.
    """
    flow = data.bound.flow
    if flow.samples <= _LARGEST_WHOLE and _fits(data, flow, removing, memory):
        return None
    for size, overlap in _TILES:
        if _fits(data, _with_tiles(flow, size, overlap), removing, memory):
            return size, overlap
    return _TILES[0] if flow.samples > _LARGEST_WHOLE else None


def _trial_regions(data: TrialInput, searched: Flow, colour: int | None) -> list[Box]:
    """Return the regions of a trial. They are spread evenly over the images, and tiles also along their diagonal."""
    fewest = 2 if searched.tiles else 1
    most = int(np.clip(_TRIED_PIXELS // searched.samples, fewest, _TRIED_IMAGES))
    places = [list(region) for region in data.item_regions(most, colour)]
    if searched.tiles:
        places = [list(places[index % len(places)]) for index in range(most)]
    for axis, row in zip(data.bound.axes, searched.tiles, strict=False):
        for index, place in enumerate(places):
            start = row.start(row.count * (2 * index + 1) // (2 * most))
            place[axis] = slice(start, start + row.size)
    return list(map(tuple, places))


def _median(data: TrialInput, place: Box, axis: int) -> Array:
    """Return the median of one region over a few frames that are spread along `axis`."""
    size = data.bound.flow.shape[axis]
    frames = np.unique(np.linspace(0, size - 1, FRAMES_OF_A_TRIAL).astype(int)).tolist()
    return np.median([data.read((*place[:axis], slice(j, j + 1), *place[axis + 1 :])) for j in frames], axis=0)


def _over_the_background(data: TrialInput, places: list[Box], images: Array) -> tuple[Array, str]:
    """Return the images divided by their background, and the dimension of the stack."""
    flow = data.bound.flow
    axis = stack_axis(flow)
    if axis is None or flow.dtype.kind == "c":
        raise InputError(
            f"--background takes a stack of at least {_FEWEST_IN_A_STACK} real images of one size. "
            "Leave it out, or give more of them."
        )
    medians = np.stack([_median(data, place, axis) for place in places])
    if not np.median(np.nan_to_num(medians)) > 0:
        raise InputError("The background is mostly 0 or less, so it cannot be divided out. Leave --background out.")
    return np.divide(images, medians, out=np.ones_like(medians), where=medians != 0), flow.dims[axis]


def for_images(data: TrialInput, removing: bool, background: bool, memory: int) -> Choice:
    """Return the search that a trial on some images suggests. `memory` is that of one thread."""
    flow = data.bound.flow
    choice = Choice({})
    tiles = _tiles(data, removing, memory)
    searched = _with_tiles(flow, *tiles).tiled() if tiles else flow
    colour = _colour_axis(flow)
    colours = 1 if colour is None else flow.shape[colour]
    count = data.member_count * math.prod(axis.size for axis in searched.batch) // colours
    places = _trial_regions(data, searched, colour)
    images = np.stack([data.read(region) for region in places])
    if background:
        images, dim = _over_the_background(data, places, images)
        choice.background = (dim, *flow.item_dims)
        on_the_copy = ", and its cleaned copy multiplied by the mean brightness of its stack" if removing else ""
        choice.reasons.append(f"Each image is divided by the median along {dim}{on_the_copy}.")
    options: dict[str, Any] = {"false_alarm": false_alarm_among(count), "shared": 1 if images.shape[1] > 1 else None}
    max_chirps = first_max_chirps(most_chirps(trial_search(find_chirps2, images, _HIGHEST_CAP, **options)))
    if tiles:
        size, overlap = tiles
        max_chirps = max(max_chirps, _LOWEST_CAP_IN_A_TILE)
        choice.tiles = {"size": size, "overlap": overlap}
        choice.reasons.append(f"An image is large, so it is cut into tiles of {size} pixels that overlap by {overlap}.")
    choice.search = {"max_chirps": max_chirps, **ANY_CHIRP, "false_alarm": options["false_alarm"]}
    choice.reasons.append("Rings may be tilted. Evenly spaced fringes are ignored.")
    if colour is not None and flow.shape[colour] > 1:
        choice.search["shared"] = flow.dims[colour]
        choice.reasons.append("The colours of an image share their rings.")
    return choice
