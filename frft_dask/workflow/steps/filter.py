"""The step `filter`."""

from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator

from frft_dask.common.boxes import checked_range
from frft_dask.common.dtypes import Array
from frft_dask.common.errors import InputError
from frft_dask.transforms import apply
from frft_dask.workflow.dataflow.block import Block
from frft_dask.workflow.dataflow.flow import Flow, Needs
from frft_dask.workflow.language.validation import Whole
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

    def apply(self, block: Block, flow: Flow) -> Array:
        orders, axes = per_axis(self.order, flow), flow.item_axes
        mask = np.full(flow.item_shape, self.keep is None)
        for box in self._boxes(flow):
            mask[box] = self.keep is not None
        data = apply.transform(block.windowed(flow), orders, axes, self.chosen())
        data *= mask
        return apply.transform(data, [-order for order in orders], axes, self.chosen(), out=data)
