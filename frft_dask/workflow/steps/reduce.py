"""The step `reduce`. Passes of its own compute what it declares."""

import math
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from frft_dask.common.boxes import grow
from frft_dask.common.dtypes import Array, DType, complex_dtype
from frft_dask.common.errors import InputError, suggest
from frft_dask.storage.sources.source import Source
from frft_dask.workflow.dataflow.block import Block
from frft_dask.workflow.dataflow.flow import ITEM_AXES, OPTIONAL_DIMS, Axis, Flow, NamedArray, Needs, Output
from frft_dask.workflow.dataflow.statistics import STATISTICS, reduced_dtype
from frft_dask.workflow.language.validation import AnyCase, AxisName, Count, Name
from frft_dask.workflow.steps.forms import Form, converted_dtype, converted_units
from frft_dask.workflow.steps.step import Step

FILE = "file"
_USUAL_CHUNK_BYTES = 1 << 19


class Reduce(Step):
    """Writes a statistic along batch dimensions, and passes on its input. It passes over NaN."""

    keeps_data: ClassVar[bool] = True

    name: Name
    along: Annotated[
        list[AxisName],
        Field(min_length=1),
        BeforeValidator(lambda value: [value] if isinstance(value, int | str) else value),
    ]
    """One batch dimension, or a list, which may also hold both axes of an image. In a collection, also file."""
    statistic: Annotated[Literal[STATISTICS], AnyCase] = "mean"  # type: ignore[valid-type]
    form: Form | None = Field(None, alias="as")
    """By default the data is taken as it is."""
    window: Count | None = None
    """Makes it a rolling statistic of so many items, centred, and shorter at the ends."""
    of: Name | None = None
    """The name of an earlier sweep, whose transforms are reduced in place of the data."""

    @model_validator(mode="after")
    def _rolls_along_one(self) -> Self:
        if self.window and len(self.along) > 1:
            raise ValueError("A window rolls along one dimension. Give one as along, or leave window out.")
        return self

    def takes_tiles(self) -> bool:
        return False

    def for_member(self, flow: Flow, budget: int) -> "Reduce":
        own = [at for at in self.along if at in flow.dims or at not in (*OPTIONAL_DIMS, FILE)]
        along = self.model_copy(update={"along": own}).dims(flow)
        kind = AcrossFiles if FILE in self.along and FILE not in flow.dims else Reduce
        return kind.model_construct(None, **dict(self) | {"along": along})

    def subject(self, flow: Flow) -> Flow:
        """The data that is reduced. A sweep's has the further axis `order`, which is not among these."""
        if self.of is None:
            return replace(flow, dtype=converted_dtype(flow.dtype, self.form))
        if self.of not in flow.sweeps:
            cure = suggest(self.of, flow.sweeps) if flow.sweeps else "Add one before this step, or leave of out."
            raise InputError(f"No earlier sweep is named '{self.of}'. {cure}")
        swept = flow.sweeps[self.of].flow
        return replace(swept, dtype=converted_dtype(complex_dtype(swept.dtype), self.form), turned=(math.nan,) * 2)

    def dims(self, flow: Flow) -> list[str]:
        """`along`, by name."""
        flow = self.subject(flow)
        names, batch = [axis.name for axis in flow.axes], [axis.name for axis in flow.batch]
        found = [names[at] if isinstance(at, int) and -len(names) <= at < len(names) else at for at in self.along]
        takes_whole_images = flow.images and set(flow.item_dims) <= set(found)
        if takes_whole_images and (flow.tiles or self.of):
            raise InputError("Only whole images of the data can be reduced along y and x. Move this step up.")
        for dim in (each for each in found if each not in (names if takes_whole_images else batch)):
            cure = suggest(dim, batch) if batch else "The input has none."
            cure = "It is an axis of each item. Name another, or change input.axes." if dim in names else cure
            raise InputError(f"'{dim}' is no batch dimension. {cure}")
        return list(map(str, dict.fromkeys(found)))

    def dtype(self, flow: Flow) -> DType:
        dtype = self.subject(flow).dtype
        if dtype.kind == "c" and self.statistic in ("min", "max", "median"):
            raise InputError(f"The data is complex here, and has no {self.statistic}. Add `as: magnitude` or the like.")
        return reduced_dtype(self.statistic, dtype, bool(self.window))

    def declare(self, flow: Flow) -> Needs:
        subject, dropped = self.subject(flow), self.dims(flow) * (not self.window)
        axes, tables = tuple(axis for axis in subject.axes if axis.name not in dropped), {}
        if self.of:
            orders = flow.sweeps[self.of].orders
            dim = orders.dims[0] if len(flow.sweeps) == 1 else f"{self.of}_{orders.dims[0]}"
            axes, tables = (Axis(dim, len(orders.values)), *axes), {dim: orders._replace(dims=(dim, *orders.dims[1:]))}
        dims = tuple(axis.name for axis in axes)
        attrs: dict[str, Any] = {ITEM_AXES: [dims.index(dim) for dim in subject.item_dims if dim in dims]}
        attrs |= converted_units(subject.units, self.form)
        output = Output(self.name, axes, self.dtype(flow), attrs, True, turned=subject.turned)
        written = {self.name: NamedArray(self.name, dims, output.shape, output.dtype)}
        return Needs(replace(flow, reductions=flow.reductions | written), (output,), tables, written_as=subject)

    def apply(self, block: Block, flow: Flow) -> Array:
        return block.data


class AcrossFiles(Reduce):
    """A reduction along `file`, as one member sees it: an array that is there already. `along` has the others."""

    def of_a_stack(self) -> Reduce:
        return Reduce.model_construct(None, **dict(self) | {"along": [FILE, *self.along]})

    def declare(self, flow: Flow) -> Needs:
        return Needs(super().declare(flow).after, cost=0, writes_elsewhere=True)

    def stand_in(self, flow: Flow) -> Source:
        """For a member's plan."""
        array = self.declare(flow).after.reductions[self.name]
        chunks = grow((1,) * len(array.shape), array.shape, _USUAL_CHUNK_BYTES // array.dtype.itemsize)
        return Source("", "", array.shape, array.dtype, chunks, chunks, array.dims)
