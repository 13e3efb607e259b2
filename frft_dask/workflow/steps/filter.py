"""Define the step `filter`, and the two inner steps that it applies between its transforms."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

import numpy as np
import xxhash
from pydantic import BeforeValidator, Discriminator, Field, PrivateAttr, Tag, model_validator

from frft_dask.common.boxes import Box, checked_range, overlap, relative_to, sizes_of
from frft_dask.common.dtypes import Array
from frft_dask.common.errors import InputError
from frft_dask.storage.locations import locate
from frft_dask.storage.sources.source import InMemorySource, Source
from frft_dask.workflow.dataflow.block import Block
from frft_dask.workflow.dataflow.flow import Flow, Needs
from frft_dask.workflow.dataflow.tiling import arrange_dims
from frft_dask.workflow.language.validation import Location, Name, Number, Whole
from frft_dask.workflow.steps import ordering
from frft_dask.workflow.steps.method import MethodStep, per_axis, transformed_needs
from frft_dask.workflow.steps.step import Step
from frft_dask.workflow.steps.transform import Transform


def _depth(value: Any) -> int:
    """Return how deeply lists are nested in a value, judged by their first entries."""
    return 1 + _depth(value[0]) if isinstance(value, list | tuple) and value else 0


Span = tuple[Whole, Whole]

Spans = Annotated[
    list[
        Annotated[
            Annotated[Span, Tag("<span>")] | Annotated[tuple[Span, Span], Tag("<box>")],
            Discriminator(lambda value: "<box>" if _depth(value) > 1 else "<span>"),
        ]
    ],
    Field(min_length=1),
    BeforeValidator(lambda value: [value] if _depth(value) == 1 else value),
]


RealOrder = Annotated[
    Annotated[Number, Tag("<one>")] | Annotated[tuple[Number, Number], Tag("<list>")] | Annotated[Name, Tag("<name>")],
    Discriminator(
        ordering.form_of_an_order,
        custom_error_type="order",
        custom_error_message="Give a number, or for images a pair of numbers",
    ),
]


class Mask(Step):
    """A mask zeroes some boxes of each item, or if it `keeps` them, everything else. It accepts any part of an item."""

    is_pointwise: ClassVar[bool] = True

    dims: tuple[str, ...]
    boxes: tuple[Any, ...]
    keeps: bool

    def declare(self, flow: Flow) -> Needs:
        return Needs(flow, item_bytes=flow.samples)

    def apply(self, block: Block, flow: Flow) -> Array:
        """Mask the block in place, which is safe since the data comes from a transform."""
        part = [flow.spans(block.box)[dim] for dim in self.dims]
        mask = np.full(sizes_of(part), not self.keeps)
        for box in self.boxes:
            within = overlap(box, part)
            if min(sizes_of(within)) > 0:
                mask[relative_to(within, part)] = self.keeps
        block.data *= arrange_dims(mask, self.dims, [*(axis.name for axis in flow.batch), *flow.item_dims])
        return block.data


class Response(Step):
    """A response multiplies each item by the array that it fetches under `name`. It accepts any part of an item."""

    is_pointwise: ClassVar[bool] = True

    dims: tuple[str, ...]
    name: str

    def regions_read(self, flow: Flow, box: Box) -> dict[str, Box]:
        return {self.name: tuple(flow.spans(box)[dim] for dim in self.dims)}

    def declare(self, flow: Flow) -> Needs:
        return Needs(flow, item_bytes=flow.samples * flow.dtype.itemsize)

    def apply(self, block: Block, flow: Flow) -> Array:
        """Multiply the block in place, which is safe since the data comes from a transform."""
        part = block.fetch(self.name, self.regions_read(flow, block.box)[self.name]).astype(block.data.dtype)
        block.data *= arrange_dims(part, self.dims, [*(axis.name for axis in flow.batch), *flow.item_dims])
        return block.data


class Filter(MethodStep):
    """This step transforms the data, keeps or zeroes ranges of indices or applies a design, and transforms back."""

    order: RealOrder | None = None
    """The order to filter at: a number, for images one for each axis, or the name of an earlier step's table."""
    keep: Spans | None = None
    """The ranges [start, stop] to keep, stop excluded; for images, boxes [[y0, y1], [x0, x1]]. The rest is zeroed."""
    remove: Spans | None = None
    """The ranges or boxes to zero, written as for keep."""
    design: Location | None = None
    """A file that FractionalFilter.save wrote, relative to this file. It replaces order, keep and remove."""
    _response: Array | None = PrivateAttr(None)
    _response_shape: tuple[int, ...] = PrivateAttr(())

    @model_validator(mode="after")
    def _check_alternatives(self) -> Self:
        if self.design and (self.keep or self.remove or self.approx_order):
            raise ValueError("A design has a response of its own. Leave out keep, remove and approx_order.")
        if not self.design and (self.keep is None) == (self.remove is None):
            raise ValueError("Give the ranges to keep or those to remove, and not both; or give a design.")
        if not self.design and self.order is None:
            raise ValueError("Give the order at which to filter.")
        return self

    def with_files(self, folder: Path) -> Self:
        """Load the design, if there is one, and take its order and its method."""
        if not self.design:
            return self
        from frft_dask.formats import filter_design  # Most workflows need none of that layer.

        location = locate(self.design, folder)
        design = filter_design.read(Path(location))
        for key in ("order", "method"):
            if getattr(self, key) not in (None, design[key]):
                raise InputError(f"The design has the {key} {design[key]}. Leave {key} out.")
        loaded = self.model_copy(update={"design": location, "order": design["order"], "method": design["method"]})
        loaded._response = np.ascontiguousarray(design["response"])
        loaded._response_shape = design["response"].shape
        return loaded

    def content_digests(self) -> dict[str, Any]:
        return {} if self._response is None else {"design": xxhash.xxh3_64_hexdigest(self._response.data)}

    def auxiliary_arrays(self) -> dict[str, Source]:
        return {} if self._response is None else {str(self.design): InMemorySource.from_values(self._response)}

    def without_arrays(self) -> Self:
        stripped = self.model_copy()
        stripped._response = None
        return stripped

    def regions_read(self, flow: Flow, box: Box) -> dict[str, Box]:
        return self._masking_step(flow).regions_read(flow, box)

    def _boxes(self, flow: Flow) -> list[tuple[slice, ...]]:
        """Return the ranges of `keep` or `remove`, checked against the item's shape, as boxes of slices."""
        entries: Any = self.keep or self.remove
        if flow.images and _depth(entries) == 2 and len(entries) == 2:
            entries = [entries]  # Two ranges are one box.
        boxes = []
        for entry in entries:
            if _depth(entry) != len(flow.core):
                form = "[[y0, y1], [x0, x1]] for images" if flow.images else "[start, stop] for signals"
                raise InputError(f"{list(entry)} is not a valid range for this data. Write each as {form}.")
            ranges = zip(entry if flow.images else [entry], flow.item_shape, strict=True)
            boxes.append(tuple(checked_range(start, stop, n) for (start, stop), n in ranges))
        return boxes

    def declare(self, flow: Flow) -> Needs:
        if self.design and self._response_shape != flow.item_shape:
            raise InputError(
                f"The design is for items of the shape {self._response_shape}, and here they have {flow.item_shape}. "
                "Design it on examples of that shape, or set input.axes, frames or tiles to suit it."
            )
        self._masking_step(flow)  # This checks the ranges.
        if name := self.takes_orders():
            ordering.require_orders(name, flow)
            return replace(transformed_needs(self, flow, 2), **ordering.own_orders_bytes(flow))
        per_axis(self.order, flow)  # This refuses a pair of orders for signals.
        return transformed_needs(self, flow, 2)

    def takes_orders(self) -> str | None:
        return self.order if isinstance(self.order, str) else None

    def _masking_step(self, flow: Flow) -> Step:
        """Return the inner step that is applied between the transform and its inverse."""
        if self.design:
            return Response(dims=flow.item_dims, name=self.design)
        return Mask(dims=flow.item_dims, boxes=tuple(self._boxes(flow)), keeps=self.keep is not None)

    def by_axis(self, flow: Flow) -> list[tuple[str, list[Step]]]:
        """Split the filter of an image into stages along the rows, the columns, and the rows again.

        Each stage is the name of the dimension that it works along, and its steps.
        """
        y, x = flow.item_dims
        order_y, order_x = per_axis(self.order, flow)

        def transform(order: float) -> Step:
            return Transform(order=order, method=self.method, approx_order=self.approx_order)

        return [
            (x, [transform(order_x)]),
            (y, [transform(order_y), self._masking_step(flow), transform(-order_y)]),
            (x, [transform(-order_x)]),
        ]

    def apply(self, block: Block, flow: Flow) -> Array:
        orders = self.takes_orders() or per_axis(self.order, flow)
        method = self.chosen_method()
        block.data = ordering.transformed(block.windowed(flow), orders, 1, method, block, flow)
        data = self._masking_step(flow).apply(block, flow)
        return ordering.transformed(data, orders, -1, method, block, flow, out=data)
