"""Examples for the page: items of the input, taken through the steps again."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from frft_dask.common.boxes import Box, Grid
from frft_dask.common.dtypes import Array
from frft_dask.common.errors import InputError, RunError
from frft_dask.outputs.plots import Shown, ShownScale
from frft_dask.outputs.reading import OpenResult, read
from frft_dask.outputs.spectrogram import Spectrogram, spectrogram_of
from frft_dask.workflow.binding import BoundInput
from frft_dask.workflow.dataflow.flow import Flow, is_untransformed
from frft_dask.workflow.passes.routing import as_one_pass
from frft_dask.workflow.program import Program, check
from frft_dask.workflow.steps.chirps import FindChirps, RemoveChirps
from frft_dask.workflow.steps.filter import Filter
from frft_dask.workflow.steps.optics import Autofocus
from frft_dask.workflow.steps.save import Save
from frft_dask.workflow.steps.sweep import Sweep

_READ_BYTES, _ITEM_SAMPLES = 512 << 20, 1 << 25
_OVERVIEW_BYTES, _OVERVIEW_COLUMNS = 4 << 30, 900
_OUT_OF_REACH = "The input, or a step's code, cannot be read from here, so no signal or image is shown."
_FAILURES = (InputError, RunError, ValueError, OSError, KeyError)


@dataclass
class Example:
    """`searched` is what the search saw."""

    index: tuple[int, ...]
    searched: Shown | None = None
    before: Shown | None = None
    after: Shown | None = None
    focused: Shown | None = None
    cleaned: bool = False

    @property
    def box(self) -> Box:
        return tuple(slice(j, j + 1) for j in self.index)


def _of_one_array(result: OpenResult) -> tuple[BoundInput, Program]:
    checked = check(result.workflow)
    return checked.bound, checked.program


class Replayer:
    """`problem` says why there are no examples. `opened` opens the input, and gives the program for it."""

    def __init__(self, result: OpenResult, opened: Callable[[], tuple[BoundInput, Program]] | None = None) -> None:
        self._result, self._unit, self.problem = result, result.length_unit(), ""
        try:
            self.bound, whole = opened() if opened else _of_one_array(result)
        except _FAILURES:
            self.problem = _OUT_OF_REACH
            return
        self._work, self._given, source = as_one_pass(whole), whole.given_arrays, self.bound.source
        self.program = self._work.program
        piece = self._work.piece(self.program.least_block)[1]
        if len(Grid(piece, source.chunks)) * source.chunk_bytes > _READ_BYTES or math.prod(piece) > _ITEM_SAMPLES:
            self.problem = "One signal or image of the input is too costly to read, so none is shown."

    def _fetch(self, name: str, region: Box) -> Array:
        return self._given[name].reader()(region) if name in self._given else read(self._result.root[name], region)

    def _scale(self, flow: Flow, index: tuple[int, ...], steps: tuple[float, ...]) -> ShownScale:
        if not is_untransformed(flow.turned):
            return ShownScale((1.0,) * len(flow.core), None)
        if flow.tiles:
            places = dict(zip((axis.name for axis in flow.batch), index, strict=True))
            corner = (row.start(places[row.tile_dim]) * step for row, step in zip(flow.tiles, steps, strict=True))
            return ShownScale(steps, self._unit, corner=tuple(corner))
        return ShownScale(
            steps, self._unit, index[flow.frame_axis] * flow.framing.hop * steps[0] if flow.framing else 0.0
        )

    def example(self, index: tuple[int, ...]) -> Example:
        if not self.problem:
            try:
                return self._replayed(index)
            except _FAILURES:
                self.problem = _OUT_OF_REACH
        return Example(index)

    def _replayed(self, index: tuple[int, ...]) -> Example:
        program, example = self.program, Example(index)
        group = next(iter(self._result.chirp_groups() + self._result.groups("sweep")), None)
        place = tuple(j % size for j, size in zip(index, program.least_block, strict=True))
        box = tuple(slice(j - at, j - at + n) for j, at, n in zip(index, place, program.least_block, strict=True))
        block = self._work.block(self.bound.source.reader(), self._fetch, box, lambda *_: None)

        def item(flow: Flow, steps: tuple[float, ...] = ()) -> Shown:
            return Shown(np.array(block.own(flow, block.data)[place]), self._scale(flow, index, steps or flow.steps))

        example.searched = example.before = item(program.flow)
        for declared in program.steps:
            step, flow = declared.step, declared.flow
            steps = step.options(flow).steps if isinstance(step, FindChirps) else ()
            if group and getattr(step, "name", None) == group:
                example.searched = item(flow, steps)
            cleans = isinstance(step, RemoveChirps | Filter)
            if cleans and not example.cleaned:
                example.before, example.cleaned = item(flow, steps), True
            if cleans or not isinstance(step, FindChirps | Save | Sweep):
                with np.errstate(invalid="ignore", over="ignore"):
                    block.data = step.apply(block, flow)
                if isinstance(step, Autofocus):
                    example.focused = example.focused or self._focused(item(declared.needs.after), step.name, index)
                elif cleans or not example.cleaned:
                    example.after = item(declared.needs.after, steps)
        return example

    def _focused(self, shown: Shown, name: str, index: tuple[int, ...]) -> Shown:
        if "spacing" not in (group := self._result.root[name]):
            return shown
        steps = tuple(np.abs(read(group["spacing"], index)).tolist())
        return (
            Shown(shown.values, ShownScale(steps, self._unit)) if all(0 < step < math.inf for step in steps) else shown
        )

    def recording(self, index: tuple[int, ...], duration: float | None) -> tuple[Spectrogram, ShownScale] | None:
        """The whole signal that holds the item. Its chirps last about `duration`."""
        if self.problem == _OUT_OF_REACH:
            return None
        flow, source, (axis,) = self.program.flow, self.bound.source, self.bound.axes
        others = [slice(j, j + 1) for at, j in enumerate(index) if not (flow.framing and at == flow.frame_axis)]
        reader, length = source.reader(), source.shape[axis]
        if source.chunk_bytes * min(_OVERVIEW_COLUMNS, -(-length // source.chunks[axis])) > _OVERVIEW_BYTES:
            return None

        def part(span: slice) -> Array:
            return reader((*others[:axis], span, *others[axis:])).ravel()

        try:
            found = spectrogram_of(part, length, _OVERVIEW_COLUMNS, duration and 4 * duration / flow.steps[0])
        except _FAILURES:
            return None
        return found, ShownScale(flow.steps, self._unit)
