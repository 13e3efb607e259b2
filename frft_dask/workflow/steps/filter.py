"""The step `filter`."""

from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator

from frft_dask.common.boxes import checked_range, overlap, relative_to, sizes_of
from frft_dask.common.dtypes import Array
from frft_dask.common.errors import InputError
from frft_dask.transforms import apply
from frft_dask.workflow.dataflow.block import Block
from frft_dask.workflow.dataflow.flow import Flow, Needs
from frft_dask.workflow.dataflow.tiling import arranged
from frft_dask.workflow.language.validation import Whole
from frft_dask.workflow.steps.step import Step
from frft_dask.workflow.steps.transform import Transform
from frft_dask.workflow.steps.with_method import MethodStep, Order, per_axis, transformed_needs


def _depth(value: Any) -> int:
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


class Mask(Step):
    """Zeroes some boxes of each item, or all else. It takes any part of an item."""

    is_pointwise: ClassVar[bool] = True

    dims: tuple[str, ...]
    boxes: tuple[Any, ...]
    keeps: bool

    def declare(self, flow: Flow) -> Needs:
        return Needs(flow, item_bytes=flow.samples)

    def apply(self, block: Block, flow: Flow) -> Array:
        """In place, since the data comes from a transform."""
        part = [flow.spans(block.box)[dim] for dim in self.dims]
        mask = np.full(sizes_of(part), not self.keeps)
        for within in (overlap(box, part) for box in self.boxes):
            if min(sizes_of(within)) > 0:
                mask[relative_to(within, part)] = self.keeps
        block.data *= arranged(mask, self.dims, [*(axis.name for axis in flow.batch), *flow.item_dims])
        return block.data


class Filter(MethodStep):
    """Transforms, keeps or zeroes ranges of indices, and transforms back."""

    order: Order
    keep: Spans | None = None
    """Ranges [start, stop], stop excluded; for images, boxes [[y0, y1], [x0, x1]]. The rest is zeroed."""
    remove: Spans | None = None
    """Ranges or boxes to zero."""

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if (self.keep is None) == (self.remove is None):
            raise ValueError("Give the ranges to keep or those to remove, and not both.")
        return self

    def _boxes(self, flow: Flow) -> list[tuple[slice, ...]]:
        given: Any = self.keep or self.remove
        if flow.images and _depth(given) == 2 and len(given) == 2:
            given = [given]
        boxes = []
        for entry in given:
            if _depth(entry) != len(flow.core):
                form = "[[y0, y1], [x0, x1]] for images" if flow.images else "[start, stop] for signals"
                raise InputError(f"{list(entry)} is no range here. Write each as {form}.")
            ranges = zip(entry if flow.images else [entry], flow.item_shape, strict=True)
            boxes.append(tuple(checked_range(start, stop, n) for (start, stop), n in ranges))
        return boxes

    def declare(self, flow: Flow) -> Needs:
        self._boxes(flow)
        per_axis(self.order, flow)
        return transformed_needs(self, flow, 2)

    def _mask(self, flow: Flow) -> Mask:
        return Mask(dims=flow.item_dims, boxes=tuple(self._boxes(flow)), keeps=self.keep is not None)

    def by_axis(self, flow: Flow) -> list[tuple[str, list[Step]]]:
        """For images: the steps that do the same to the rows, to the columns, and to the rows again."""
        (y, x), (down, across) = flow.item_dims, per_axis(self.order, flow)

        def turn(order: float) -> Step:
            return Transform(order=order, method=self.method, approx_order=self.approx_order)

        return [(x, [turn(across)]), (y, [turn(down), self._mask(flow), turn(-down)]), (x, [turn(-across)])]

    def apply(self, block: Block, flow: Flow) -> Array:
        orders, axes = per_axis(self.order, flow), flow.item_axes
        block.data = apply.transform(block.windowed(flow), orders, axes, self.chosen())
        data = self._mask(flow).apply(block, flow)
        return apply.transform(data, [-order for order in orders], axes, self.chosen(), out=data)
