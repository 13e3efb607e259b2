"""Plan one member of a collection, and describe its Zarr group. A small member is computed whole, in memory."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from frft_dask.common import stopping
from frft_dask.common.boxes import Box, whole_of
from frft_dask.common.dtypes import Array
from frft_dask.common.errors import InputError
from frft_dask.engine.work.evaluation import Evaluator, Supply
from frft_dask.results import forms
from frft_dask.results.member import MemberResult
from frft_dask.results.table_group import TableGroup
from frft_dask.storage.files import Content
from frft_dask.storage.marks import FORMAT_VERSION, RESULT_MARK
from frft_dask.storage.members.member_list import Member
from frft_dask.storage.results.ledger import ItemCounts
from frft_dask.storage.sources.selection import SelectedSource, Selection
from frft_dask.storage.sources.source import Source
from frft_dask.storage.zarr_writing import Constant, StoredArray, encode, metadata_files
from frft_dask.workflow import labels, ome_metadata
from frft_dask.workflow.collection.members import Opener, OpenMember, cached_by_layout, without_open_file
from frft_dask.workflow.passes.one_pass import INPUT
from frft_dask.workflow.planning.placement import Placement, Planner
from frft_dask.workflow.program import Program
from frft_dask.workflow.schema import Destination
from frft_dask.workflow.steps.chirps import FindChirps
from frft_dask.workflow.steps.reduce import FILE

# This counts samples through one FFT, and makes some 50 ms. Below that, a member's own records would cost more than
# its steps.
_WORK_WORTH_SHARING = 1 << 24


class StackResults(NamedTuple):
    """These are the computed reductions along `file`. Members are known by their names."""

    sources: dict[str, Source]
    places: dict[str, int]  # Each member's index in the stack.
    reasons: dict[str, str]  # Why the others are not in it.

    def for_member(self, member: Member) -> dict[str, Source]:
        """Return the reductions as that member reads them, or refuse one that is not in the stack."""
        if reason := self.reasons.get(member.path):
            raise InputError(reason)

        def select_member(source: Source) -> Source:
            picks = tuple(self.places[member.path] if dim == FILE else slice(0, None) for dim in source.dims)
            return SelectedSource.within(source, Selection(picks))

        return {name: select_member(source) for name, source in self.sources.items()}


def _copy_of(values: Array, region: Box) -> Array:
    return np.array(values[region])


def top_group(array: StoredArray) -> str:
    """Return the first part of an array's name. For a table's field, that is the table."""
    return array.name.partition("/")[0]


def _bytes_of(array: StoredArray) -> int:
    return math.prod(array.shape) * array.dtype.itemsize


@dataclass(frozen=True)
class MemberLayout:
    """A layout holds a member's passes and arrays, as if it were the whole input. Files that are alike share one."""

    program: Program
    placement: Placement
    arrays: list[StoredArray]
    constants: list[Constant]
    attrs: dict[str, Any]  # The attributes of its group.
    form: forms.Form

    @cached_property
    def described(self) -> MemberResult:
        """Return the member's result with its coordinates, and without its values."""
        constants = {constant.stored.name: constant for constant in self.constants}

        def read(name: str, box: Box) -> Array:
            return np.asarray(constants[name].values[box or ...], constants[name].stored.dtype)

        return forms.member_of(self.form, self.attrs[RESULT_MARK]["workflow"], read, "")

    @cached_property
    def tables(self) -> dict[str, TableGroup]:
        """Return the member's tables by name, without their values."""
        return {name: self.described.table(name) for name in self.described.table_names()}

    @cached_property
    def rows_alone(self) -> list[str]:
        """Return the names of the tables whose groups hold nothing but their fields.

        A small member needs no Zarr arrays for those.
        """
        outputs = [output.name.partition("/") for output in self.program.outputs]
        return [
            name
            for name, table in self.tables.items()
            if all(field in table.fields for group, _, field in outputs if group == name)
        ]

    @cached_property
    def small_form(self) -> forms.Form:
        """Return the form of a small member, which keeps the tables of `rows_alone` only as rows."""
        return forms.with_rows_alone(self.form, self.constants, self.rows_alone)

    @cached_property
    def memory_if_whole(self) -> int:
        """Return the bytes that one task needs to compute the whole member.

        It holds each array twice: as values, and as chunks.
        """
        arrays = [
            *(array for placed in self.placement.passes for array in placed.arrays),
            *(constant.stored for constant in self.constants),
        ]
        return max((placed.memory for placed in self.placement.passes), default=0) + 2 * sum(map(_bytes_of, arrays))

    @cached_property
    def can_be_shared(self) -> bool:
        """Tell whether any pass has several units, which different tasks could take."""
        return any(len(placed.grid) > 1 for placed in self.placement.passes)

    @cached_property
    def is_worth_sharing(self) -> bool:
        """Tell whether the member can be shared among tasks, and has enough work for that to pay."""
        work = sum(
            math.prod(placed.work.batch) * placed.work.weight * placed.work.cost + placed.bytes_written
            for placed in self.placement.passes
        )
        return self.can_be_shared and work >= _WORK_WORTH_SHARING

    def description(self, without: list[str]) -> Iterator[dict[str, Content]]:
        """Yield its group's files, except the units' chunks and the tables `without`. zarr.json comes last."""
        constants = [constant for constant in self.constants if top_group(constant.stored) not in without]
        arrays = [array for array in self.arrays if top_group(array) not in without]
        if arrays:
            yield from (chunk for constant in constants for chunk in constant.chunks())
            yield metadata_files([*arrays, *(constant.stored for constant in constants)], self.attrs)

    def compute(
        self, sources: dict[str, Source], supply: Supply, cache: str | None
    ) -> tuple[dict[str, Array], ItemCounts]:
        """Compute every unit of every pass, and return all the arrays by name, and the counts of the items.

        `sources` has the input, and any reductions.
        """
        values: dict[str, Array] = {}
        counts = ItemCounts()
        sources = self.placement.given_sources | sources

        def keep(*parts: tuple[str, Box, Array]) -> None:
            for name, region, part in parts:
                values[name][region] = part

        for placed in self.placement.passes:
            earlier = {name: partial(_copy_of, array) for name, array in values.items()}
            values |= {array.name: np.empty(array.shape, array.dtype) for array in placed.arrays}
            evaluator = Evaluator.for_pass(placed, sources, self.program.fft_work, cache)
            for unit in range(len(placed.grid)):
                stopping.check()
                counts = counts.plus(evaluator.evaluate(unit, keep, supply, earlier))
        return values, counts

    def chunks(self, values: dict[str, Array]) -> dict[str, Content]:
        """Return the chunks of a small member's group."""
        stored = (array for array in self.arrays if top_group(array) not in self.rows_alone)
        return {
            key: content
            for array in stored
            for key, content in encode(array, whole_of(array.shape), values[array.name]).items()
        }


@dataclass(frozen=True)
class MemberWork:
    """This lays members out for one workflow, which is given with every default filled in.

    It travels to the workers.
    """

    opener: Opener
    workflow: dict[str, Any]
    destination: Destination
    stack: StackResults | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_layouts"}

    @cached_property
    def _layouts(self) -> dict[Any, MemberLayout]:
        return {}

    @property
    def budget(self) -> int:
        """Return the memory of one thread, in bytes."""
        return int(self.opener.options.memory)

    @property
    def max_chirps(self) -> tuple[int, ...]:
        """Return the `max_chirps` of each search in the workflow."""
        return tuple(step.max_chirps for step in self.opener.steps if isinstance(step, FindChirps))

    def layout(self, opened: OpenMember, earlier: Any = None) -> MemberLayout:
        """Return a member's layout, or raise an InputError. `earlier` is the plan with which it was begun."""
        return cached_by_layout(
            self._layouts, None if earlier else opened.layout, lambda: self._lay_out(opened, earlier)
        )

    def _lay_out(self, opened: OpenMember, earlier: Any) -> MemberLayout:
        bound = without_open_file(opened.bound)
        budget = self.budget
        program = self.opener.program(bound, budget)
        planner = Planner(bound, program, self.destination)
        if earlier:
            placement = planner.place_as_before(budget, earlier["cut_from"], earlier["passes"])
        else:
            placement = planner.place_from_scratch(budget)
        placement = placement.fitted(budget, [1] * len(placement.passes))
        arrays, constants = labels.add_coordinates(bound, program, list(placement.arrays))
        form = forms.form_of(bound, arrays, constants)
        mark = {"format_version": FORMAT_VERSION, "workflow": forms.workflow_of(form, self.workflow)}
        attrs = {RESULT_MARK: mark, **ome_metadata.group_attributes(bound, program, arrays)}
        return MemberLayout(program, placement, arrays, constants, attrs, form)

    def placement_across_tasks(self, opened: OpenMember, layout: MemberLayout, across: dict[str, Source]) -> Placement:
        """Return the placement for a member whose units go to several tasks. `across` has the reductions."""
        sources = layout.placement.given_sources | across | {INPUT: without_open_file(opened.bound).source}
        placement = replace(layout.placement, given_sources=sources)
        return placement if opened.is_seekable else placement.decoding_once(self.budget)
