"""Divide a program into passes. Steps are fused wherever they can be, and cheap ones are repeated, not stored."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import prod
from typing import NamedTuple

from frft_dask.workflow.dataflow.flow import Flow
from frft_dask.workflow.dataflow.statistics import mergeable_statistic
from frft_dask.workflow.passes.computed import Computed
from frft_dask.workflow.passes.one_pass import INPUT, SCRATCH, Pass, flow_of_samples, fuse_steps, is_scratch, save_step
from frft_dask.workflow.passes.padding import without_padding
from frft_dask.workflow.passes.reducing_views import Finished, Folded, Median, Rolling, group_size
from frft_dask.workflow.passes.views import Merged, Tiled, View, Window
from frft_dask.workflow.program import DeclaredStep, Program
from frft_dask.workflow.steps.filter import Filter
from frft_dask.workflow.steps.reduce import Reduce
from frft_dask.workflow.steps.save import Save
from frft_dask.workflow.steps.small_steps import Crop
from frft_dask.workflow.steps.step import Step
from frft_dask.workflow.steps.sweep import Sweep
from frft_dask.workflow.steps.transform import Transform

# Writing the data and reading it again takes about as long as so many FFTs of it.
_WORTH_STORING = 20
_PARTS = f"{SCRATCH}part"  # The first dimension of an array of states.


@dataclass(frozen=True)
class _Stream:
    """A stream tells how to get the data at some point of the program.

    The array named by `reads` is read through `views`. That gives `flow`, which then takes `steps`.
    """

    reads: str
    views: tuple[View, ...]
    flow: Flow
    steps: tuple[Step, ...] = ()
    core: tuple[str, ...] | None = None  # The dimensions that those steps need whole; None if they take any part.

    def program(self, core: tuple[str, ...], steps: tuple[Step, ...]) -> Program:
        """Return the program of `steps` on items that span the dimensions `core`. Frames stay as they are."""
        return fuse_steps(self.flow if self.flow.framing else self.flow.with_core(core), steps)

    @property
    def changing(self) -> tuple[Step, ...]:
        """Return the steps that shape the data: those that change it, and those whose orders they take."""
        tables_taken = {step.takes_orders() for step in self.steps} - {None}
        return tuple(step for step in self.steps if not step.keeps_data or step.gives_orders() in tables_taken)

    @property
    def is_pointwise(self) -> bool:
        """Tell whether any region of the data can be computed from the same region of `flow`."""
        return not self.flow.framing and all(step.is_pointwise for step in self.changing)

    def as_views(self, form: str | None = None, sweep: Sweep | None = None) -> tuple[View, ...]:
        """Return the views that give the data after the steps, converted to any `form` and through any `sweep`."""
        if self.is_pointwise and not (self.changing or form or sweep):
            return self.views
        takes_single_samples = self.is_pointwise and not sweep
        core = () if takes_single_samples else (self.core or self.flow.item_dims)
        program = self.program(core, self.changing)
        return (*self.views, Computed(program.after, program, form, sweep))


class RoutingOptions(NamedTuple):
    """These are the facts, beside the program itself, on which its passes depend."""

    chunks: Mapping[str, int]  # The input's chunk size, by dimension.
    budget: int  # The memory of one thread. It has no say in the passes, only in how much a view reads at a time.
    cut_from: int | None  # Images of so many pixels or more are never held whole.


class _Router:
    """A router takes a program's steps in turn.

    It adds each to the current stream, or ends a pass where it must. Without `stores`, it makes no passes for
    reductions, merges or the steps before a view, which are taken to be stored already.
    """

    def __init__(self, program: Program, options: RoutingOptions, stores: bool) -> None:
        self._chunks, self._budget, self._cut_from = options
        self._stores = stores
        self._written = {output.name for output in program.outputs}
        self.stream = _Stream(INPUT, (), program.flow)
        self.passes: list[Pass] = []
        self._waiting: list[Pass] = []  # These must follow the pass of the current stream.
        self._sweeps: dict[str, tuple[_Stream, Sweep]] = {}
        self._scratch_arrays = 0
        self._orders_to_take = [name for declared in program.steps if (name := declared.step.takes_orders())]

    @property
    def _holds_orders(self) -> bool:
        """Tell whether a later step takes orders that a step in the stream gives.

        Blocks carry those orders, so no pass may end until then.
        """
        return any(step.gives_orders() in self._orders_to_take for step in self.stream.steps)

    def _new_scratch_name(self) -> str:
        self._scratch_arrays += 1
        return f"{SCRATCH}{self._scratch_arrays}"

    def _is_cut(self, flow: Flow) -> bool:
        """Tell whether the flow's images are never held whole, since they are too large or will be cut into tiles."""
        is_large = self._cut_from is not None and flow.samples >= self._cut_from and not flow.tiles
        return (is_large and not self._holds_orders) or bool(flow.tiles_to_cut)

    def _add(self, *steps: Step, core: tuple[str, ...] | None = None) -> None:
        self.stream = replace(self.stream, steps=self.stream.steps + steps, core=core or self.stream.core)

    def write_out(self, is_read_across: bool = False) -> None:
        """Add the pass for what the stream's steps write, if they write anything, and the passes that wait for it."""
        stream = self.stream
        item_dims = stream.flow.item_dims
        default_core = () if self._is_cut(stream.flow) else item_dims
        program = stream.program(stream.core or default_core, stream.steps)
        program = program.writing_only(lambda name: name in self._written or is_scratch(name))
        writing = [number for number, declared in enumerate(program.steps) if declared.needs.outputs]
        if writing:
            program = replace(program, steps=program.steps[: writing[-1] + 1])
            reads_whole_items = stream.reads == INPUT and program.flow.item_dims == item_dims
            counts_nan = reads_whole_items and not any(earlier.counts_nan for earlier in self.passes)
            name = _pass_name(program, item_dims)
            self.passes.append(Pass(name, stream.reads, stream.views, program, counts_nan, is_read_across))
        self.passes += self._waiting
        self._waiting = []

    def _store(self, flow: Flow, is_read_across: bool) -> None:
        """Save the data, which `flow` describes, as a scratch array, and start a new stream that reads it."""
        name = self._new_scratch_name()
        self._add(save_step(name))
        self.write_out(is_read_across)
        self.stream = _Stream(name, (), flow)

    def _look_through(self, view: View, flow: Flow, after: Flow) -> None:
        """Start a new stream that reads the data, which is `flow`, through `view`, which makes it `after`."""
        if not self.stream.is_pointwise:
            self._store(flow, is_read_across=False)
        if self._stores:
            self.write_out()
        self.stream = _Stream(self.stream.reads, (*self.stream.as_views(), view), after)

    def _add_along(self, core: tuple[str, ...], flow: Flow, *steps: Step) -> None:
        """Add steps that need the dimensions `core` whole. Store the data first if earlier steps need others."""
        if self.stream.core not in (None, core):
            self._store(flow, is_read_across=True)
        self._add(*steps, core=core)

    def take(self, declared: DeclaredStep) -> None:
        """Route the program's next step."""
        step = declared.step.without_arrays()
        flow, after = declared.flow, declared.needs.after
        if flow.tiles and not self.stream.flow.tiles:
            self._look_through(Tiled(flow), flow.untiled(), flow)
        is_read_whole = any(earlier.keeps_data for earlier in self.stream.steps) or not self.stream.is_pointwise
        if isinstance(step, Reduce):
            if self._stores and declared.needs.outputs:
                self._reduce(step, flow)
        elif isinstance(step, Crop) and (self._is_cut(flow) or not is_read_whole):
            self._look_through(Window(flow, step.box(flow)), flow, after)
        elif isinstance(step, Save) and step.merge_tiles and flow.tiles:
            if self._stores and declared.needs.outputs:
                self._merge(step, flow)
        elif isinstance(step, Transform | Filter) and self._is_cut(flow):
            for number, (dim, steps) in enumerate(step.by_axis(flow)):
                self._add_along((dim,), flow if number == 0 else after, *steps)
        elif step.is_pointwise:
            self._add(step)
        else:
            self._add_along(flow.item_dims, flow, step)
            if isinstance(step, Sweep):
                self._sweeps[step.name] = self.stream, step
            if name := step.takes_orders():
                self._orders_to_take.remove(name)

    def _merge(self, step: Save, flow: Flow) -> None:
        """Save the tiles as a scratch array, and let a later pass merge them."""
        tiles = self._new_scratch_name()
        self._add(save_step(tiles))
        program = fuse_steps(flow.untiled().with_core(()), [step.model_copy(update={"merge_tiles": False})])
        self._waiting.append(Pass(f"merge the tiles of {step.name}", tiles, (Merged(flow),), program))

    def _add_saving_pass(
        self, what: str, reads: str, views: tuple[View, ...], flow: Flow, name: str, is_read_across: bool = False
    ) -> None:
        """Add a pass, called `what`, that saves the array `reads`, as seen through `views`, under `name`."""
        self.passes.append(Pass(what, reads, views, fuse_steps(flow, [save_step(name)]), is_read_across=is_read_across))

    def _is_worth_storing(self) -> bool:
        """Tell whether the data should be stored before a reduction, rather than be computed again for it."""
        stream = self.stream
        if stream.is_pointwise or stream.flow.framing or self._holds_orders:
            return False
        is_slow = stream.program(stream.core or (), stream.changing).cost > _WORTH_STORING
        return is_slow or stream.core != stream.flow.item_dims or any(step.is_user_defined for step in stream.changing)

    def _reduce(self, step: Reduce, flow: Flow) -> None:
        """Add the passes that compute and write a reduction."""
        takes_all_at_once = step.statistic == "median" or bool(step.window)
        if not step.of and self._is_worth_storing():
            self._store(flow, is_read_across=takes_all_at_once)
        stream, sweep = self._sweeps[step.of] if step.of else (self.stream, None)
        subject = step.reduced_flow(flow)
        (output,) = step.declare(flow).outputs
        along = step.dims(flow)

        data_axes = (output.axes[0], *subject.axes) if sweep else subject.axes  # A sweep's orders come first.
        dims = tuple(axis.name for axis in data_axes)
        shape = tuple(axis.size for axis in data_axes)
        data = flow_of_samples(dims, shape, subject.dtype)
        reads, views = stream.reads, stream.as_views(step.form, sweep)
        if takes_all_at_once and (sweep or not stream.is_pointwise):
            name = self._new_scratch_name()
            self._add_saving_pass(f"the data for {step.name}", reads, views, data, name, is_read_across=True)
            reads, views = name, ()
        if step.window != 1 and (unpadded := without_padding(data, subject, along)):
            views = (*views, unpadded)
            data = replace(data, dtype=unpadded.dtype)

        axes = tuple(map(dims.index, along))
        statistic = None if step.statistic == "median" else mergeable_statistic(step.statistic, data.dtype)
        last: View
        if not axes:  # A member may lack the dimension, and then has one item along it.
            last = Rolling(data, axis=0, window=1, statistic=statistic, dtype=output.dtype)
        elif step.window:
            last = Rolling(data, axes[0], step.window, statistic, output.dtype)
        elif statistic is None:
            last = Median(data, axes, output.dtype)
        else:
            reads, views, states = self._fold(step, reads, views, data, axes)
            dropped = (0, *(axis + 1 for axis in axes))  # The states have a first axis for their parts.
            last = Finished(states, dropped, output.dtype, statistic, prod(shape[axis] for axis in axes))
        written = flow_of_samples((axis.name for axis in output.axes), output.shape, output.dtype)
        what = f"{step.name}, the {step.statistic} along {', '.join(along)}"
        self._add_saving_pass(what, reads, (*views, last), written, step.name)

    def _fold(
        self, step: Reduce, reads: str, views: tuple[View, ...], flow: Flow, axes: tuple[int, ...]
    ) -> tuple[str, tuple[View, ...], Flow]:
        """Add passes that merge ever larger groups, until one more fold leaves a single state along `axes`.

        That last fold is left to the caller's pass. Return the array that it reads, its views, and the flow of the
        states that they give.
        """
        statistic = mergeable_statistic(step.statistic, flow.dtype)
        dims = [flow.dims[axis] for axis in axes]
        for level in itertools.count(1):
            longest = max(dims, key=lambda dim: flow.shape[flow.dims.index(dim)])
            chunk = self._chunks.get(longest, 1) if reads == INPUT else 1
            merges = level > 1
            folded = Folded(flow, statistic, flow.dims.index(longest), group_size(chunk), chunk, self._budget, merges)
            flow = flow_of_samples(flow.dims if merges else (_PARTS, *flow.dims), folded.shape, statistic.dtype)
            if all(flow.shape[flow.dims.index(dim)] == 1 for dim in dims):
                break
            name = self._new_scratch_name()
            self._add_saving_pass(f"partial results {level} for {step.name}", reads, (*views, folded), flow, name)
            reads, views = name, ()
        return reads, (*views, folded), flow


def _pass_name(program: Program, item_dims: tuple[str, ...]) -> str:
    """Name a pass by its steps, and by its axis if it takes only one of an image's."""
    labels = [declared.step.label() for declared in program.steps]
    kinds = ", ".join(label for label in labels if label) or "copy"
    core = program.flow.item_dims
    return f"{kinds}, along {core[0]}" if len(core) == 1 and core != item_dims else kinds


def split_into_passes(program: Program, options: RoutingOptions) -> list[Pass]:
    """Return the passes of a program in the order in which they run. Equal names get a number, as in "copy (2)"."""
    router = _Router(program, options, stores=True)
    for declared in program.steps:
        router.take(declared)
    router.write_out()
    passes: list[Pass] = []
    for work in router.passes:
        namesakes = sum(earlier.name.partition(" (")[0] == work.name for earlier in passes)
        name = f"{work.name} ({namesakes + 1})" if namesakes else work.name
        passes.append(replace(work, name=name))
    return passes


def as_one_pass(program: Program) -> Pass:
    """Return the whole program as one pass, for looking at single items once the reductions have been stored."""
    router = _Router(program, RoutingOptions({}, 0, None), stores=False)
    for declared in program.steps:
        router.take(declared)
    stream = router.stream
    return Pass("", INPUT, stream.views, stream.program(stream.flow.item_dims, stream.steps))
