"""Divides a program into passes. Steps are fused wherever they can be, and cheap ones are repeated, not stored."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import prod
from typing import Any, NamedTuple

from frft_dask.workflow.dataflow.flow import Flow
from frft_dask.workflow.dataflow.statistics import merging
from frft_dask.workflow.passes.computed import Computed
from frft_dask.workflow.passes.one_pass import INPUT, SCRATCH, Pass, fused, is_scratch, keeping, of_samples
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
    """How the data at some point is come by: the array `reads`, through `views`, is `flow`, and then takes `steps`."""

    reads: str
    views: tuple[View, ...]
    flow: Flow
    steps: tuple[Step, ...] = ()
    core: tuple[str, ...] | None = None  # The dimensions that those steps need whole; None if they take any part.

    def program(self, core: tuple[str, ...], steps: tuple[Step, ...]) -> Program:
        return fused(self.flow if self.flow.framing else self.flow.with_core(core), steps)

    @property
    def changing(self) -> tuple[Step, ...]:
        """The steps that shape the data: those that change it, and those whose orders they take."""
        taken = {step.takes_orders() for step in self.steps} - {None}
        return tuple(step for step in self.steps if not step.keeps_data or step.gives_orders() in taken)

    @property
    def is_pointwise(self) -> bool:
        return not self.flow.framing and all(step.is_pointwise for step in self.changing)

    def as_views(self, form: str | None = None, sweep: Sweep | None = None) -> tuple[View, ...]:
        """Those that give the data after the steps."""
        if self.is_pointwise and not (self.changing or form or sweep):
            return self.views
        core = () if self.is_pointwise and not sweep else self.core or self.flow.item_dims
        program = self.program(core, self.changing)
        return (*self.views, Computed(program.after, program, form, sweep))


class Circumstances(NamedTuple):
    chunks: Mapping[str, int]  # The input's, by dimension.
    budget: int  # The memory of one thread. It has no say in the passes, only in how much a view reads at a time.
    cut_from: int | None  # Images of so many pixels or more are never held whole.


class _Router:
    def __init__(self, program: Program, given: Circumstances, stores: bool) -> None:
        self._written = {output.name for output in program.outputs}
        (self._chunks, self._budget, self._cut_from), self._stores = given, stores
        self.stream, self.passes = _Stream(INPUT, (), program.flow), list[Pass]()
        self._waiting: list[Pass] = []  # For the stream's own pass.
        self._sweeps: dict[str, tuple[_Stream, Sweep]] = {}
        self._scratch_arrays = 0
        self._orders_to_take = [name for declared in program.steps if (name := declared.step.takes_orders())]

    @property
    def _holds_orders(self) -> bool:
        """Whether a later step takes orders that one in the stream gives. Blocks carry those, so no pass may end."""
        return any(step.gives_orders() in self._orders_to_take for step in self.stream.steps)

    def _scratch(self) -> str:
        self._scratch_arrays += 1
        return f"{SCRATCH}{self._scratch_arrays}"

    def _is_cut(self, flow: Flow) -> bool:
        """Whether its images are too large to be held whole."""
        is_large = self._cut_from is not None and flow.samples >= self._cut_from and not flow.tiles
        return (is_large and not self._holds_orders) or bool(flow.tiles_to_cut)

    def _add(self, *steps: Step, core: tuple[str, ...] | None = None) -> None:
        self.stream = replace(self.stream, steps=self.stream.steps + steps, core=core or self.stream.core)

    def write_out(self, is_read_across: bool = False) -> None:
        """The pass for what the stream's steps write, if they write anything."""
        stream, items = self.stream, self.stream.flow.item_dims
        program = stream.program(stream.core or (() if self._is_cut(stream.flow) else items), stream.steps)
        program = program.writing_only(lambda name: name in self._written or is_scratch(name))
        writing = [at for at, declared in enumerate(program.steps) if declared.needs.outputs]
        if writing:
            program, core = replace(program, steps=program.steps[: writing[-1] + 1]), program.flow.item_dims
            is_first = stream.reads == INPUT and core == items and not any(each.counts_nan for each in self.passes)
            name = _in_words(program, items)
            self.passes.append(Pass(name, stream.reads, stream.views, program, is_first, is_read_across))
        self.passes, self._waiting = self.passes + self._waiting, []

    def _store(self, flow: Flow, is_read_across: bool) -> None:
        """From here on the data, which is `flow`, is read from a scratch array."""
        self._add(keeping(name := self._scratch()))
        self.write_out(is_read_across)
        self.stream = _Stream(name, (), flow)

    def _look_through(self, view: View, flow: Flow, after: Flow) -> None:
        if not self.stream.is_pointwise:
            self._store(flow, is_read_across=False)
        if self._stores:
            self.write_out()
        self.stream = _Stream(self.stream.reads, (*self.stream.as_views(), view), after)

    def _along(self, core: tuple[str, ...], flow: Flow, *steps: Step) -> None:
        """Steps that need those dimensions whole."""
        if self.stream.core not in (None, core):
            self._store(flow, is_read_across=True)
        self._add(*steps, core=core)

    def take(self, declared: DeclaredStep) -> None:
        step, flow, after = declared.step.without_arrays(), declared.flow, declared.needs.after
        if flow.tiles and not self.stream.flow.tiles:
            self._look_through(Tiled(flow), flow.untiled(), flow)
        is_read_whole = any(each.keeps_data for each in self.stream.steps) or not self.stream.is_pointwise
        if isinstance(step, Reduce):
            if self._stores and declared.needs.outputs:
                self._reduce(step, flow)
        elif isinstance(step, Crop) and (self._is_cut(flow) or not is_read_whole):
            self._look_through(Window(flow, step.box(flow)), flow, after)
        elif isinstance(step, Save) and step.merge_tiles and flow.tiles:
            if self._stores and declared.needs.outputs:
                self._merge(step, flow)
        elif isinstance(step, Transform | Filter) and self._is_cut(flow):
            for at, (dim, steps) in enumerate(step.by_axis(flow)):
                self._along((dim,), after if at else flow, *steps)
        elif step.is_pointwise:
            self._add(step)
        else:
            self._along(flow.item_dims, flow, step)
            if isinstance(step, Sweep):
                self._sweeps[step.name] = self.stream, step
            if name := step.takes_orders():
                self._orders_to_take.remove(name)

    def _merge(self, step: Save, flow: Flow) -> None:
        self._add(keeping(tiles := self._scratch()))
        program = fused(flow.untiled().with_core(()), [step.model_copy(update={"merge_tiles": False})])
        self._waiting.append(Pass(f"merge the tiles of {step.name}", tiles, (Merged(flow),), program))

    def _keep(self, what: str, reads: str, views: tuple[View, ...], flow: Flow, name: str, **more: Any) -> None:
        self.passes.append(Pass(what, reads, views, fused(flow, [keeping(name)]), **more))

    def _is_worth_storing(self) -> bool:
        stream = self.stream
        if stream.is_pointwise or stream.flow.framing or self._holds_orders:
            return False
        is_slow = stream.program(stream.core or (), stream.changing).cost > _WORTH_STORING
        return is_slow or stream.core != stream.flow.item_dims or any(step.is_a_users for step in stream.changing)

    def _reduce(self, step: Reduce, flow: Flow) -> None:
        takes_all_at_once = step.statistic == "median" or bool(step.window)
        if not step.of and self._is_worth_storing():
            self._store(flow, is_read_across=takes_all_at_once)
        stream, sweep = self._sweeps[step.of] if step.of else (self.stream, None)
        subject, (output,) = step.subject(flow), step.declare(flow).outputs
        orders = output.axes[: bool(sweep)]
        dims, shape = zip(*(axis[:2] for axis in (*orders, *subject.axes)), strict=True)
        data, reads, views = of_samples(dims, shape, subject.dtype), stream.reads, stream.as_views(step.form, sweep)
        if takes_all_at_once and (sweep or not stream.is_pointwise):
            self._keep(f"the data for {step.name}", reads, views, data, name := self._scratch(), is_read_across=True)
            reads, views = name, ()
        if step.window != 1 and (unpadded := without_padding(data, subject, step.dims(flow))):
            views, data = (*views, unpadded), replace(data, dtype=unpadded.dtype)
        axes, what = tuple(map(dims.index, step.dims(flow))), f"{step.name}, the {step.statistic}"
        statistic = None if step.statistic == "median" else merging(step.statistic, data.dtype)
        last: View
        if step.window or not axes:  # A member may lack the dimension, and then has one item along it.
            last = Rolling(data, axes[0] if axes else 0, step.window or 1 if axes else 1, statistic, output.dtype)
        elif statistic is None:
            last = Median(data, axes, output.dtype)
        else:
            reads, views, states = self._fold(step, reads, views, data, axes)
            gone = (0, *(at + 1 for at in axes))
            last = Finished(states, gone, output.dtype, statistic, prod(shape[at] for at in axes))
        written = of_samples((axis.name for axis in output.axes), output.shape, output.dtype)
        self._keep(f"{what} along {', '.join(step.dims(flow))}", reads, (*views, last), written, step.name)

    def _fold(
        self, step: Reduce, reads: str, views: tuple[View, ...], flow: Flow, axes: tuple[int, ...]
    ) -> tuple[str, tuple[View, ...], Flow]:
        """Passes that merge ever larger groups. Returns how the last of them, which is left to do, has its states."""
        statistic, dims = merging(step.statistic, flow.dtype), [flow.dims[at] for at in axes]
        for level in itertools.count(1):
            dim = max(dims, key=lambda dim: flow.shape[flow.dims.index(dim)])
            chunk = self._chunks.get(dim, 1) if reads == INPUT else 1
            folded = Folded(
                flow, statistic, flow.dims.index(dim), group_size(chunk), chunk, self._budget, merges=level > 1
            )
            flow = of_samples(flow.dims if level > 1 else (_PARTS, *flow.dims), folded.shape, statistic.dtype)
            if all(flow.shape[flow.dims.index(dim)] == 1 for dim in dims):
                break
            self._keep(
                f"partial results {level} for {step.name}", reads, (*views, folded), flow, name := self._scratch()
            )
            reads, views = name, ()
        return reads, (*views, folded), flow


def _in_words(program: Program, items: tuple[str, ...]) -> str:
    kinds = ", ".join(filter(None, (declared.step.label() for declared in program.steps))) or "copy"
    core = program.flow.item_dims
    return f"{kinds}, along {core[0]}" if len(core) == 1 and core != items else kinds


def passes_of(program: Program, given: Circumstances) -> list[Pass]:
    router = _Router(program, given, stores=True)
    for declared in program.steps:
        router.take(declared)
    router.write_out()
    found: list[Pass] = []
    for each in router.passes:
        alike = sum(other.name.partition(" (")[0] == each.name for other in found)
        found.append(replace(each, name=each.name + f" ({alike + 1})" * bool(alike)))
    return found


def as_one_pass(program: Program) -> Pass:
    """For looking at single items, once the reductions have been stored."""
    router = _Router(program, Circumstances({}, 0, None), stores=False)
    for declared in program.steps:
        router.take(declared)
    stream = router.stream
    return Pass("", INPUT, stream.views, stream.program(stream.flow.item_dims, stream.steps))
