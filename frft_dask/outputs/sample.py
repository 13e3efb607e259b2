"""The bounded part of a result, and of its input, that the page shows."""

import math
from dataclasses import dataclass, field

import numpy as np

from frft_dask.boxes import Box, Grid
from frft_dask.dtypes import Array
from frft_dask.errors import InputError, RunError
from frft_dask.outputs.reading import ChirpGroup, OpenResult, read
from frft_dask.transforms import apply
from frft_dask.transforms.catalogue import choose
from frft_dask.workflow.dataflow.block import Block
from frft_dask.workflow.planning.sizing import Sizing
from frft_dask.workflow.program import check
from frft_dask.workflow.steps.chirp_steps import FindChirps, RemoveChirps
from frft_dask.workflow.steps.filter import Filter
from frft_dask.workflow.steps.save import Save
from frft_dask.workflow.steps.sweep import Sweep

MAX_BOXES = 64
_READ_BYTES = 512 << 20
_ITEM_SAMPLES = 1 << 25
_PLANE_SAMPLES = 1 << 20
_PLANE_COLUMNS = 1024


@dataclass
class Survey:
    """The chirps in chunks that are spread evenly over the batch."""

    chirps: dict[str, Array]
    items_read: int
    items: int
    strongest: tuple[int, ...] | None


def survey(chirps: ChirpGroup) -> Survey:
    grid = chirps.grid
    parts, count, best, strongest = [], 0, -np.inf, None
    for number in np.unique(np.linspace(0, len(grid) - 1, min(MAX_BOXES, len(grid))).astype(np.int64)):
        box = grid.box(int(number))
        found = chirps.read(box, ("rate", "snr_db"))
        snr = np.nan_to_num(found["snr_db"], nan=-np.inf)
        count += math.prod(snr.shape[:-1])
        if snr.max() > best:
            best, at = snr.max(), np.unravel_index(snr.argmax(), snr.shape)
            strongest = tuple(int(part.start + j) for part, j in zip(box, at, strict=False))
        parts.append({name: values[snr > -np.inf] for name, values in found.items()})
    joined = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return Survey(joined, count, math.prod(grid.shape), strongest)


@dataclass
class Example:
    """One item of the input, taken through the steps again. `searched` is what the search saw."""

    index: tuple[int, ...]
    label: str = ""
    searched: Array | None = None
    before: Array | None = None
    after: Array | None = None
    cleaned: bool = False
    notes: list[str] = field(default_factory=list)

    @property
    def box(self) -> Box:
        return tuple(slice(j, j + 1) for j in self.index)


def replay(result: OpenResult, index: tuple[int, ...] | None, group: str | None) -> Example:
    """The item at `index`, or the first. `group` names the step whose input is `searched`."""
    example = Example(index or ())
    try:
        checked = check(result.workflow)
        flow, source = checked.program.flow, checked.bound.source
        example.index = index or (0,) * len(flow.batch)
        example.label = ", ".join(
            f"index {j} along {axis.name}" for axis, j in zip(flow.batch, example.index, strict=True)
        )
        least = checked.program.least_block
        piece = Sizing(checked.program, source).piece(least)[1]
        if len(Grid(piece, source.chunks)) * source.chunk_bytes > _READ_BYTES or math.prod(piece) > _ITEM_SAMPLES:
            example.notes.append("One signal or image of the input is too costly to read, so none is shown.")
            return example
        place = tuple(j % size for j, size in zip(example.index, least, strict=True))
        box = tuple(slice(j - at, j - at + size) for j, at, size in zip(example.index, place, least, strict=True))
        block = Block.read(source.reader(), flow, box, lambda *_: None)

        def item() -> Array:
            return np.array(block.own(flow, block.data)[place])

        example.searched = example.before = item()
        for declared in checked.program.steps:
            if group and getattr(declared.step, "name", None) == group:
                example.searched = item()
            cleans = isinstance(declared.step, RemoveChirps | Filter)
            if cleans and not example.cleaned:
                example.before, example.cleaned = item(), True
            if cleans or not isinstance(declared.step, FindChirps | Save | Sweep):
                block.data = declared.step.apply(block, declared.flow)
                if cleans or not example.cleaned:
                    example.after = item()
    except (InputError, RunError, ValueError, OSError):
        return Example(
            example.index, notes=["The input cannot be read from here, so no signal or image of it is shown."]
        )
    return example


def pooled(plane: Array) -> Array:
    """With at most about a screen's columns, each the largest of those that it stands for."""
    return np.maximum.reduceat(plane, np.arange(0, plane.shape[1], -(-plane.shape[1] // _PLANE_COLUMNS)), axis=1)


def plane(signal: Array, marked: Array) -> tuple[Array, Array] | None:
    """Orders from 0 to 2, those `marked` among them, and the signal's magnitude at each."""
    if len(signal) > _PLANE_SAMPLES:
        return None
    orders = np.unique([*np.linspace(0, 2, 401 if len(signal) <= 1 << 15 else 51), *marked])
    signal, method = np.nan_to_num(signal - np.nan_to_num(signal).mean()), choose("polyphase")
    return orders, np.vstack([pooled(np.abs(apply.transform(signal, [float(a)], [0], method))[None]) for a in orders])


def stored_sweep(result: OpenResult, index: tuple[int, ...]) -> tuple[Array, Array, Array] | None:
    """The orders, peaks and positions that the first sweep stored for one item; for images, along x."""
    if not (names := result.groups("sweep")):
        return None
    group = result.root[names[0]]
    at = (slice(None), *(index or (0,) * (group["peak"].ndim - 1)))
    orders, peak, position = read(group["order"], ()), read(group["peak"], at), read(group["position"], at)
    return orders.reshape(len(peak), -1)[:, -1], peak, position.reshape(len(peak), -1)[:, -1]
