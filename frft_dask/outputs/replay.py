"""Make the page's examples, by taking a few items of the input through the steps again."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace

import numpy as np

from frft_dask.common.boxes import Box, Grid, Shape
from frft_dask.common.dtypes import Array
from frft_dask.common.errors import InputError, RunError
from frft_dask.outputs.focus_sections import FocusedItem
from frft_dask.outputs.plots import ItemScale, ScaledItem
from frft_dask.outputs.spectrogram import Spectrogram, compute_spectrogram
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

# An example is skipped if it takes more bytes of chunks, or has more samples, than this.
_READ_BYTES = 512 << 20
_ITEM_SAMPLES = 1 << 25
# The spectrogram of a whole recording is skipped if it takes more bytes of chunks than this.
_OVERVIEW_BYTES = 4 << 30
_OVERVIEW_COLUMNS = 900
_UNREADABLE = "The input, or a step's code, cannot be read from here, so no signal or image is shown."
_FAILURES = (InputError, RunError, ValueError, OSError, KeyError)


@dataclass
class Example:
    """An example holds one item, at `index` in the batch, as it looked at several points of the workflow."""

    index: tuple[int, ...]
    searched: ScaledItem | None = None  # The search saw this.
    before: ScaledItem | None = None  # This is the input, or the data before the first step that cleans it.
    after: ScaledItem | None = None  # This is the data after the last step that cleans it, or else that changes it.
    focused: ScaledItem | None = None  # `autofocus` passed this on.
    focusing: FocusedItem | None = None
    cleaned: bool = False  # True if `remove_chirps` or `filter` was applied.

    @property
    def box(self) -> Box:
        """Return the box of the batch that holds only this item."""
        return tuple(slice(j, j + 1) for j in self.index)


def _reopen(result: MemberResult, stack: ExitStack) -> tuple[BoundInput, Program]:
    """Open a member's input again, and return it with the program for it."""
    if not result.name:
        checked = check(result.workflow)
        return checked.bound, checked.program
    url, member = result.origin
    workflow = result.description["as_run"]
    input_options = workflow["input"]
    select = {dim: pick for dim, pick in (input_options.get("select") or {}).items() if dim != "file"}
    collection_of_one = check_any(
        workflow | {"input": input_options | {"files": [as_text(url)], "select": select}}, writes=False
    )
    assert isinstance(collection_of_one, CheckedCollection)
    current = collection_of_one.tried[0].member
    if current.size != member.size:
        raise InputError(f"{url} has changed.")
    return stack.enter_context(collection_of_one.opener.opened(current)).bound, collection_of_one.program


@contextmanager
def replaying(result: MemberResult) -> Iterator["Replayer"]:
    """Yield a replayer for a member, and keep the member's file open meanwhile."""
    with ExitStack() as stack:
        yield Replayer(result, stack)


class Replayer:
    """A replayer takes items of the input through the steps again. If it cannot, `problem` says why."""

    def __init__(self, result: MemberResult, stack: ExitStack) -> None:
        self._result = result
        self._unit = result.length_unit()
        self.problem = ""
        try:
            self.bound, program = _reopen(result, stack)
        except _FAILURES:
            self.problem = _UNREADABLE
            return
        # The run has accounted for any chunks that the input lacks, such as blank ones.
        source = self.bound.source.with_whole(replace(self.bound.source.whole, complete=False))
        self._source = source
        self._pass = as_one_pass(program)
        self._auxiliary_arrays = program.auxiliary_arrays
        self.program = self._pass.program
        _, read_shape = self._pass.piece(self.program.least_block)
        if (
            len(Grid(read_shape, source.chunks)) * source.chunk_bytes > _READ_BYTES
            or math.prod(read_shape) > _ITEM_SAMPLES
        ):
            self.problem = "One signal or image of the input is too costly to read, so none is shown."

    def _fetch(self, name: str, region: Box) -> Array:
        return (
            self._auxiliary_arrays[name].reader()(region)
            if name in self._auxiliary_arrays
            else read(self._result.root[name], region)
        )

    def _scale(self, flow: Flow, index: tuple[int, ...], steps: tuple[float, ...]) -> ItemScale:
        """Return the scale of the item at `index`. After a transform, its axes count samples."""
        if not is_untransformed(flow.turned):
            return ItemScale((1.0,) * len(flow.core), None)
        if flow.tiles:
            places = dict(zip((axis.name for axis in flow.batch), index, strict=True))
            corner = (row.start(places[row.tile_dim]) * step for row, step in zip(flow.tiles, steps, strict=True))
            return ItemScale(steps, self._unit, corner=tuple(corner))
        start = index[flow.frame_axis] * flow.framing.hop * steps[0] if flow.framing else 0.0
        return ItemScale(steps, self._unit, start)

    def example(self, index: tuple[int, ...]) -> Example:
        """Return the item at `index` as an example. If it cannot be replayed, the example holds only its index."""
        if not self.problem:
            try:
                return self._replay(index)
            except _FAILURES:
                self.problem = _UNREADABLE
        return Example(index)

    def _replay(self, index: tuple[int, ...]) -> Example:
        program = self.program
        example = Example(index)
        table_name = next(iter(self._result.table_names("chirps", "peaks", "best_order", "sweep")), None)
        used_order_tables = {declared.step.takes_orders() for declared in program.steps} - {None}
        # The steps may need several items together, so the smallest such block around the item is read.
        index_in_block = tuple(j % size for j, size in zip(index, program.least_block, strict=True))
        box = tuple(
            slice(j - offset, j - offset + size)
            for j, offset, size in zip(index, index_in_block, program.least_block, strict=True)
        )
        block = self._pass.block(self._source.reader(), self._fetch, box, lambda *_: None)

        def snapshot(flow: Flow, steps: tuple[float, ...] = ()) -> ScaledItem:
            return ScaledItem(
                np.array(block.without_halo(flow, block.data)[index_in_block]),
                self._scale(flow, index, steps or flow.steps),
            )

        example.searched = example.before = snapshot(program.flow)
        for declared in program.steps:
            step = declared.step
            flow = declared.flow
            steps: tuple[float, ...] = ()
            if isinstance(step, FindChirps | FindBestOrder | Sweep):
                steps = sample_spacing(flow, step.sample_rate, step.spacing)
            if table_name and table_name in (getattr(step, "name", None), step.gives_orders()):
                example.searched = snapshot(flow, steps)
            if isinstance(step, FindBestOrder | Sweep) and step.gives_orders() and not example.focusing:
                example.focusing = self._focused_item(step, flow, block, snapshot(flow, steps), index, index_in_block)
            if step.keeps_data and step.gives_orders() in used_order_tables:
                step.apply(block, flow)  # This leaves its orders in the block, for a later step.
            cleans = isinstance(step, RemoveChirps | Filter)
            if cleans and not example.cleaned:
                example.before = snapshot(flow, steps)
                example.cleaned = True
            if not step.keeps_data:
                with np.errstate(invalid="ignore", over="ignore"):
                    block.data = step.apply(block, flow)
                if isinstance(step, Autofocus):
                    example.focused = example.focused or self._with_focused_scale(
                        snapshot(declared.needs.after), step.name, index
                    )
                elif cleans or not example.cleaned:
                    example.after = snapshot(declared.needs.after, steps)
        return example

    def _focused_item(
        self,
        step: FindBestOrder | Sweep,
        flow: Flow,
        block: Block,
        item: ScaledItem,
        index: Shape,
        index_in_block: Shape,
    ) -> FocusedItem:
        """Return the item with what the step found for it. `index` is the item's index in the whole batch."""
        fields = self._result.table(step.gives_orders()).read(tuple(slice(j, j + 1) for j in index))
        shared = step.shared_axis(flow) if isinstance(step, FindBestOrder) else None
        along_shared = tuple(slice(None) if axis == shared else j for axis, j in enumerate(index_in_block))
        shared_items = block.without_halo(flow, block.windowed(flow))[along_shared]
        distance = float(fields["distance"].flat[0]) if "distance" in fields else None
        order = fields["order"].ravel()[: len(flow.core)]
        return FocusedItem(step, flow, item, shared_items.reshape(-1, *flow.item_shape), order, distance)

    def _with_focused_scale(self, shown: ScaledItem, name: str, index: tuple[int, ...]) -> ScaledItem:
        """Return a refocused image with its own pixel size, if the `autofocus` step `name` stored a valid one."""
        group = self._result.root[name]
        if "spacing" not in group:
            return shown
        steps = tuple(np.abs(read(group["spacing"], index)).tolist())
        if not all(0 < step < math.inf for step in steps):
            return shown
        return ScaledItem(shown.values, ItemScale(steps, self._unit))

    def recording(
        self, index: tuple[int, ...], duration: float | None, times: tuple[float, float] | None = None
    ) -> tuple[Spectrogram, ItemScale] | None:
        """Return the spectrogram and the scale of the signal that holds an item, whole or between two `times`.

        The window suits chirps that last about `duration`. Return None if the signal cannot be read, or is too costly
        to read.
        """
        if self.problem == _UNREADABLE:
            return None
        flow = self.program.flow
        source = self._source
        (axis,) = self.bound.axes
        frame_axis = flow.frame_axis if flow.framing else None
        others = [slice(j, j + 1) for batch_axis, j in enumerate(index) if batch_axis != frame_axis]
        reader = source.reader()
        first = 0
        length = source.shape[axis]
        if times:
            first, stop = np.clip(np.divide(times, flow.steps[0]), 0, length).astype(int).tolist()
            length = stop - first
            if not length:
                return None
        chunk_count = -(-length // source.chunks[axis])
        if source.chunk_bytes * min(_OVERVIEW_COLUMNS, chunk_count) > _OVERVIEW_BYTES:
            return None

        def read_span(span: slice) -> Array:
            return reader((*others[:axis], slice(first + span.start, first + span.stop), *others[axis:])).ravel()

        try:
            spectrogram = compute_spectrogram(
                read_span, length, _OVERVIEW_COLUMNS, duration and 4 * duration / flow.steps[0]
            )
        except _FAILURES:
            return None
        return spectrogram, ItemScale(flow.steps, self._unit, first * flow.steps[0])
