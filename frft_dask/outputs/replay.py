"""Examples for the page: items of the input, taken through the steps again."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace

import numpy as np

from frft_dask.common.boxes import Box, Grid, Shape
from frft_dask.common.dtypes import Array
from frft_dask.common.errors import InputError, RunError
from frft_dask.outputs.focus_sections import Focusing
from frft_dask.outputs.plots import Shown, ShownScale
from frft_dask.outputs.spectrogram import Spectrogram, spectrogram_of
from frft_dask.results.member import MemberResult
from frft_dask.results.table_group import read
from frft_dask.storage.locations import as_text
from frft_dask.workflow.any_input import check_any
from frft_dask.workflow.binding import BoundInput
from frft_dask.workflow.collection.checking import CheckedCollection
from frft_dask.workflow.dataflow.block import Block
from frft_dask.workflow.dataflow.flow import Flow, is_untransformed
from frft_dask.workflow.passes.routing import as_one_pass
from frft_dask.workflow.program import Program, check
from frft_dask.workflow.steps.best_order import FindBestOrder
from frft_dask.workflow.steps.chirps import FindChirps, RemoveChirps
from frft_dask.workflow.steps.filter import Filter
from frft_dask.workflow.steps.optics import Autofocus
from frft_dask.workflow.steps.sweep import Sweep
from frft_dask.workflow.steps.tables import sample_spacing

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
    focusing: Focusing | None = None
    cleaned: bool = False

    @property
    def box(self) -> Box:
        return tuple(slice(j, j + 1) for j in self.index)


def _opened(result: MemberResult, stack: ExitStack) -> tuple[BoundInput, Program]:
    """Open a member's input again, and return it with the program for it."""
    if not result.name:
        checked = check(result.workflow)
        return checked.bound, checked.program
    (url, member), workflow = result.origin, result.description["as_run"]
    given = workflow["input"]
    select = {dim: at for dim, at in (given.get("select") or {}).items() if dim != "file"}
    alone = check_any(workflow | {"input": given | {"files": [as_text(url)], "select": select}}, writes=False)
    assert isinstance(alone, CheckedCollection)
    if (now := alone.tried[0].member).size != member.size:
        raise InputError(f"{url} has changed.")
    return stack.enter_context(alone.opener.opened(now)).bound, alone.program


@contextmanager
def replaying(result: MemberResult) -> Iterator["Replayer"]:
    """Give a replayer for a member, whose file stays open meanwhile."""
    with ExitStack() as stack:
        yield Replayer(result, stack)


class Replayer:
    """Takes items of the input through the steps again. `problem` says why there are no examples."""

    def __init__(self, result: MemberResult, stack: ExitStack) -> None:
        self._result, self._unit, self.problem = result, result.length_unit(), ""
        try:
            self.bound, whole = _opened(result, stack)
        except _FAILURES:
            self.problem = _OUT_OF_REACH
            return
        # The run has accounted for any chunks that the input lacks, such as blank ones.
        self._source = source = self.bound.source.with_whole(replace(self.bound.source.whole, complete=False))
        self._work, self._given = as_one_pass(whole), whole.given_arrays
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
        group = next(iter(self._result.table_names("chirps", "peaks", "best_order", "sweep")), None)
        taken = {declared.step.takes_orders() for declared in program.steps} - {None}
        place = tuple(j % size for j, size in zip(index, program.least_block, strict=True))
        box = tuple(slice(j - at, j - at + n) for j, at, n in zip(index, place, program.least_block, strict=True))
        block = self._work.block(self._source.reader(), self._fetch, box, lambda *_: None)

        def item(flow: Flow, steps: tuple[float, ...] = ()) -> Shown:
            return Shown(np.array(block.own(flow, block.data)[place]), self._scale(flow, index, steps or flow.steps))

        example.searched = example.before = item(program.flow)
        for declared in program.steps:
            step, flow = declared.step, declared.flow
            steps: tuple[float, ...] = ()
            if isinstance(step, FindChirps | FindBestOrder | Sweep):
                steps = sample_spacing(flow, step.sample_rate, step.spacing)
            if group and group in (getattr(step, "name", None), step.gives_orders()):
                example.searched = item(flow, steps)
            if isinstance(step, FindBestOrder | Sweep) and step.gives_orders() and not example.focusing:
                example.focusing = self._focusing(step, flow, block, item(flow, steps), index, place)
            if step.keeps_data and step.gives_orders() in taken:
                step.apply(block, flow)
            cleans = isinstance(step, RemoveChirps | Filter)
            if cleans and not example.cleaned:
                example.before, example.cleaned = item(flow, steps), True
            if not step.keeps_data:
                with np.errstate(invalid="ignore", over="ignore"):
                    block.data = step.apply(block, flow)
                if isinstance(step, Autofocus):
                    example.focused = example.focused or self._focused(item(declared.needs.after), step.name, index)
                elif cleans or not example.cleaned:
                    example.after = item(declared.needs.after, steps)
        return example

    def _focusing(
        self, step: FindBestOrder | Sweep, flow: Flow, block: Block, item: Shown, index: Shape, place: Shape
    ) -> Focusing:
        """`index` is the item's place in the input, and `place` that in the block."""
        found = self._result.table(step.gives_orders()).read(tuple(slice(j, j + 1) for j in index))
        shared = step.shared_axis(flow) if isinstance(step, FindBestOrder) else None
        looks = block.own(flow, block.windowed(flow))[
            tuple(slice(None) if at == shared else j for at, j in enumerate(place))
        ]
        distance = float(found["distance"].flat[0]) if "distance" in found else None
        order = found["order"].ravel()[: len(flow.core)]
        return Focusing(step, flow, item, looks.reshape(-1, *flow.item_shape), order, distance)

    def _focused(self, shown: Shown, name: str, index: tuple[int, ...]) -> Shown:
        if "spacing" not in (group := self._result.root[name]):
            return shown
        steps = tuple(np.abs(read(group["spacing"], index)).tolist())
        return (
            Shown(shown.values, ShownScale(steps, self._unit)) if all(0 < step < math.inf for step in steps) else shown
        )

    def recording(
        self, index: tuple[int, ...], duration: float | None, times: tuple[float, float] | None = None
    ) -> tuple[Spectrogram, ShownScale] | None:
        """Return the signal that holds the item, whole or between two `times`. Its chirps last about `duration`."""
        if self.problem == _OUT_OF_REACH:
            return None
        flow, source, (axis,) = self.program.flow, self._source, self.bound.axes
        others = [slice(j, j + 1) for at, j in enumerate(index) if not (flow.framing and at == flow.frame_axis)]
        reader, first, length = source.reader(), 0, source.shape[axis]
        if times:
            first, stop = np.clip(np.divide(times, flow.steps[0]), 0, length).astype(int).tolist()
            if not (length := stop - first):
                return None
        if source.chunk_bytes * min(_OVERVIEW_COLUMNS, -(-length // source.chunks[axis])) > _OVERVIEW_BYTES:
            return None

        def part(span: slice) -> Array:
            return reader((*others[:axis], slice(first + span.start, first + span.stop), *others[axis:])).ravel()

        try:
            found = spectrogram_of(part, length, _OVERVIEW_COLUMNS, duration and 4 * duration / flow.steps[0])
        except _FAILURES:
            return None
        return found, ShownScale(flow.steps, self._unit, first * flow.steps[0])
