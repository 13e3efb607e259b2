"""The steps `transform` and `filter`."""

import math
from dataclasses import replace
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator

from frft_dask.dtypes import Array, complex_dtype
from frft_dask.errors import InputError
from frft_dask.transforms import apply
from frft_dask.workflow.block import Block
from frft_dask.workflow.flow import Flow, Needs
from frft_dask.workflow.models import AnyCase, Number, Whole
from frft_dask.workflow.steps.base import MAX_ORDERS, Order, Transforming, per_axis


def _needs(step: Transforming, flow: Flow, transforms: int, **changes: Any) -> Needs:
    after = replace(flow.with_window(), dtype=complex_dtype(flow.dtype), **changes)
    copies = 1 if flow.with_window() is flow else 3
    return Needs(after, item_bytes=copies * flow.samples * after.dtype.itemsize, **step.effort(flow, transforms))


def _positive(axes: tuple[int, ...], data: Array) -> list[int]:
    return [axis % data.ndim for axis in axes]


class Transform(Transforming):
    """Passes on the transform."""

    order: Order | None = None
    """One number, or for images one for each axis."""
    orders: Annotated[list[Number], Field(max_length=MAX_ORDERS)] | None = None
    """For the multi-parametric transform of signals: an order for each eigenvector."""
    kind: Annotated[Literal["fourier", "cosine", "sine"], AnyCase] = "fourier"

    def _kind(self) -> str:
        return "multi" if self.orders is not None else self.kind

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if (self.order is None) == (self.orders is None):
            raise ValueError("Give order, or for the multi-parametric transform orders, and not both.")
        if self.orders is not None and self.kind != "fourier":
            raise ValueError(f"The {self.kind} transform takes one order. Give order, not orders.")
        return self

    def _orders(self, flow: Flow) -> list[Any]:
        if self.order is not None:
            return per_axis(self.order, flow)
        if set(flow.item_shape) != {len(self.orders or ())}:
            raise InputError(
                f"orders has {len(self.orders or ())} entries, and takes one for each eigenvector: "
                f"{' and '.join(map(str, flow.item_shape))}. For several orders of one transform, use sweep."
            )
        return [np.array(self.orders)] * len(flow.core)

    def declare(self, flow: Flow) -> Needs:
        added = self._orders(flow)
        added = added if self._kind() == "fourier" else [math.nan] * len(added)
        return _needs(self, flow, 1, turned=tuple(a + b for a, b in zip(flow.turned, added, strict=False)))

    def apply(self, block: Block, flow: Flow) -> Array:
        return apply.transform(
            block.windowed(flow), self._orders(flow), _positive(flow.last, block.data), self.chosen()
        )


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


class Filter(Transforming):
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
            box = []
            for (start, stop), n in zip(entry if flow.images else [entry], flow.item_shape, strict=True):
                box.append(slice(start + n * (start < 0), stop + n * (stop < 0)))
                if not 0 <= box[-1].start < box[-1].stop <= n:
                    raise InputError(f"The range [{start}, {stop}] is empty or lies outside the {n} samples.")
            boxes.append(tuple(box))
        return boxes

    def declare(self, flow: Flow) -> Needs:
        self._boxes(flow)
        per_axis(self.order, flow)
        return _needs(self, flow, 2)

    def apply(self, block: Block, flow: Flow) -> Array:
        orders, axes = per_axis(self.order, flow), _positive(flow.last, block.data)
        mask = np.full(flow.item_shape, self.keep is None)
        for box in self._boxes(flow):
            mask[box] = self.keep is not None
        data = apply.transform(block.windowed(flow), orders, axes, self.chosen())
        data *= mask
        return apply.transform(data, [-order for order in orders], axes, self.chosen(), out=data)
