"""Define the step `reduce`. It only declares its output, which separate passes compute."""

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
    """This step writes a statistic along batch dimensions, and passes on its input. It skips NaN."""

    keeps_data: ClassVar[bool] = True

    name: Name
    """The name of the array that the step writes. Later steps can subtract it, or multiply or divide by it."""
    along: Annotated[
        list[AxisName],
        Field(min_length=1),
        BeforeValidator(lambda value: [value] if isinstance(value, int | str) else value),
    ]
    """The batch dimension to reduce, or a list, which may hold both axes of an image, and in a collection file."""
    statistic: Annotated[Literal[STATISTICS], AnyCase] = "mean"  # type: ignore[valid-type]
    """The statistic to compute."""
    form: Form | None = Field(None, alias="as")
    """The form of the data to reduce, such as its magnitude. By default the data is taken as it is."""
    window: Count | None = None
    """Compute a rolling statistic over this many items. The window is centred, and shorter at the ends."""
    of: Name | None = None
    """The name of an earlier sweep, whose transforms are reduced in place of the data."""

    @model_validator(mode="after")
    def _check_window(self) -> Self:
        if self.window and len(self.along) > 1:
            raise ValueError("A window rolls along one dimension. Give one as along, or leave window out.")
        return self

    def takes_tiles(self) -> bool:
        return False

    def for_member(self, flow: Flow, budget: int) -> "Reduce":
        """Resolve `along` to the dimensions that the member has. A reduction along `file` becomes `AcrossFiles`."""
        present = [dim for dim in self.along if dim in flow.dims or dim not in (*OPTIONAL_DIMS, FILE)]
        along = self.model_copy(update={"along": present}).dims(flow)
        kind = AcrossFiles if FILE in self.along and FILE not in flow.dims else Reduce
        return kind.model_construct(None, **dict(self) | {"along": along})

    def reduced_flow(self, flow: Flow) -> Flow:
        """Return the flow of the data that is reduced: the step's input, or the transforms of the sweep `of`.

        A sweep's transforms have the further axis `order`, which that flow leaves out.
        """
        if self.of is None:
            return replace(flow, dtype=converted_dtype(flow.dtype, self.form))
        if self.of not in flow.sweeps:
            advice = (
                suggest(self.of, flow.sweeps) if flow.sweeps else "Add one before this step, or remove the option `of`."
            )
            raise InputError(f"No earlier sweep is named '{self.of}'. {advice}")
        swept = flow.sweeps[self.of].flow
        return replace(swept, dtype=converted_dtype(complex_dtype(swept.dtype), self.form), turned=(math.nan,) * 2)

    def dims(self, flow: Flow) -> list[str]:
        """Return the names of the dimensions in `along`, each once. Raise InputError if one cannot be reduced."""
        flow = self.reduced_flow(flow)
        names = [axis.name for axis in flow.axes]
        batch = [axis.name for axis in flow.batch]
        along = [names[dim] if isinstance(dim, int) and -len(names) <= dim < len(names) else dim for dim in self.along]
        takes_whole_images = flow.images and set(flow.item_dims) <= set(along)
        if takes_whole_images and (flow.tiles or self.of):
            raise InputError("Only whole images of the data can be reduced along y and x. Move this step earlier.")
        allowed = names if takes_whole_images else batch
        for dim in along:
            if dim in allowed:
                continue
            if dim in names:
                advice = "It is an axis of each item. Name another, or change input.axes."
            elif batch:
                advice = suggest(dim, batch)
            else:
                advice = "The input has none."
            raise InputError(f"'{dim}' is not a batch dimension. {advice}")
        return list(map(str, dict.fromkeys(along)))

    def dtype(self, flow: Flow) -> DType:
        """Return the type of the statistic. Raise InputError if the data is complex and has no such statistic."""
        dtype = self.reduced_flow(flow).dtype
        if dtype.kind == "c" and self.statistic in ("min", "max", "median"):
            raise InputError(f"The data is complex here, and has no {self.statistic}. Add `as: magnitude` or the like.")
        return reduced_dtype(self.statistic, dtype, bool(self.window))

    def declare(self, flow: Flow) -> Needs:
        reduced = self.reduced_flow(flow)
        along = self.dims(flow)
        dropped = [] if self.window else along
        axes = tuple(axis for axis in reduced.axes if axis.name not in dropped)
        tables = {}
        if self.of:
            orders = flow.sweeps[self.of].orders
            order_dim = orders.dims[0] if len(flow.sweeps) == 1 else f"{self.of}_{orders.dims[0]}"
            axes = (Axis(order_dim, len(orders.values)), *axes)
            tables = {order_dim: orders._replace(dims=(order_dim, *orders.dims[1:]))}
        dims = tuple(axis.name for axis in axes)
        attrs: dict[str, Any] = {ITEM_AXES: [dims.index(dim) for dim in reduced.item_dims if dim in dims]}
        attrs |= converted_units(reduced.units, self.form)
        output = Output(self.name, axes, self.dtype(flow), attrs, bulky=True, turned=reduced.turned)
        written = {self.name: NamedArray(self.name, dims, output.shape, output.dtype)}
        return Needs(replace(flow, reductions=flow.reductions | written), (output,), tables, written_as=reduced)

    def apply(self, block: Block, flow: Flow) -> Array:
        """Pass the data on untouched, since other passes compute the statistic."""
        return block.data


class AcrossFiles(Reduce):
    """This is a reduction along `file` as one member sees it: an array that has already been computed.

    Its `along` holds only the other dimensions that are reduced.
    """

    def for_stack(self) -> Reduce:
        """Return the ordinary reduction that computes this array from the stack of all members."""
        return Reduce.model_construct(None, **dict(self) | {"along": [FILE, *self.along]})

    def declare(self, flow: Flow) -> Needs:
        return Needs(super().declare(flow).after, cost=0, writes_elsewhere=True)

    def placeholder_source(self, flow: Flow) -> Source:
        """Return a placeholder with the reduced array's shape and type, with which a member can be planned."""
        array = self.declare(flow).after.reductions[self.name]
        chunks = grow((1,) * len(array.shape), array.shape, _USUAL_CHUNK_BYTES // array.dtype.itemsize)
        return Source("", "", array.shape, array.dtype, chunks, chunks, array.dims)
