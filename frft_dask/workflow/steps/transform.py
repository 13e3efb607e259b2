"""Define the step `transform`."""

import cmath
import math
from dataclasses import replace
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, Discriminator, Field, Tag, model_validator

from frft_dask.common.dtypes import Array, complex_dtype
from frft_dask.common.errors import InputError
from frft_dask.transforms import gain
from frft_dask.workflow.dataflow.block import Block
from frft_dask.workflow.dataflow.flow import Flow, Needs
from frft_dask.workflow.language.validation import AnyCase, Name, Number
from frft_dask.workflow.steps import ordering
from frft_dask.workflow.steps.method import MAX_ORDERS, MethodStep, per_axis, transformed_needs
from frft_dask.workflow.steps.ordering import form_of_an_order
from frft_dask.workflow.steps.step import Step


def _as_number(order: float | str) -> Any:
    return complex(order.replace(" ", "")) if isinstance(order, str) else order


def _check_complex(text: str) -> str:
    """Return the text if it is a finite complex number, and raise ValueError otherwise."""
    try:
        if cmath.isfinite(_as_number(text)):
            return text
    except ValueError:
        pass
    raise ValueError(f"'{text}' is not a number. Write a complex order like 0.5-0.01j.")


AnyNumber = Annotated[
    Annotated[Number, Tag("<real>")] | Annotated[str, AfterValidator(_check_complex), Tag("<complex>")],
    Discriminator(lambda value: "<complex>" if isinstance(value, str) and value.endswith("j") else "<real>"),
]
AnyOrder = Annotated[
    Annotated[AnyNumber, Tag("<one>")]
    | Annotated[tuple[AnyNumber, AnyNumber], Tag("<list>")]
    | Annotated[Name, Tag("<name>")],
    Discriminator(
        form_of_an_order,
        custom_error_type="order",
        custom_error_message="Give a number, or for images a pair of numbers",
    ),
]


class Transform(MethodStep):
    """This step passes on the fractional transform of each signal or image."""

    order: AnyOrder | None = None
    """The order: one number, or for images one for each axis. With an eigenbasis it may be complex, as 0.5-0.01j.

    It may also name an earlier step's table, such as best_order, peaks or chirps. Each signal or image then takes its
    first order in that table.
    """
    orders: Annotated[list[AnyNumber], Field(max_length=MAX_ORDERS)] | None = None
    """For the multi-parametric transform of signals: an order for each eigenvector."""
    kind: Annotated[Literal["fourier", "cosine", "sine"], AnyCase] = "fourier"
    """The kind of fractional transform: Fourier, cosine or sine."""
    inverse: bool = False
    """Undo the transform of that order."""

    def _kind(self) -> str:
        return "multi" if self.orders is not None else self.kind

    @model_validator(mode="after")
    def _check_alternatives(self) -> Self:
        if (self.order is None) == (self.orders is None):
            raise ValueError("Give order, or for the multi-parametric transform orders, and not both.")
        if self.orders is not None and self.kind != "fourier":
            raise ValueError(f"The {self.kind} transform takes one order. Give order, not orders.")
        return self

    def takes_orders(self) -> str | None:
        return str(self.order) if ordering.is_a_name(self.order) else None

    @property
    def _sign(self) -> int:
        return -1 if self.inverse else 1

    def _orders(self, flow: Flow) -> list[Any]:
        """Return the order for each axis of an item. That of a multi-parametric transform is an array."""
        if self.order is not None:
            return [_as_number(order) for order in per_axis(self.order, flow)]
        orders = self.orders or ()
        if set(flow.item_shape) != {len(orders)}:
            raise InputError(
                f"orders has {len(orders)} entries, and takes one for each eigenvector: "
                f"{' and '.join(map(str, flow.item_shape))}. For several orders of one transform, use sweep."
            )
        return [np.array([_as_number(order) for order in orders])] * len(flow.core)

    def declare(self, flow: Flow) -> Needs:
        if name := self.takes_orders():
            return self._needs_at_own_orders(name, flow)
        orders = [self._sign * order for order in self._orders(flow)]
        is_complex = any(map(np.iscomplexobj, orders))
        if is_complex:
            if not self.chosen_method().has_a_basis:
                raise InputError("Only a method with an eigenbasis takes a complex order. Add `method: candan`.")
            gain.check_orders(self.chosen_method(), flow.item_shape, orders, complex_dtype(flow.dtype))
        added = orders if self._kind() == "fourier" and not is_complex else [math.nan] * len(orders)
        turned = tuple(before + order for before, order in zip(flow.turned, added, strict=False))
        return transformed_needs(self, flow, 1, turned=turned, own_turn=None)

    def _needs_at_own_orders(self, name: str, flow: Flow) -> Needs:
        """Return the needs of a transform that takes each item's order from the table `name`.

        Each item is then in a domain of its own, until the inverse brings all back to where they were.
        """
        ordering.require_orders(name, flow)
        changes: dict[str, Any] = {"turned": (math.nan,) * 2, "own_turn": (name, self._sign, flow.turned)}
        if flow.own_turn:
            earlier_name, earlier_sign, turned_before = flow.own_turn
            if earlier_name == name and earlier_sign == -self._sign:
                changes = {"turned": turned_before, "own_turn": None}
        return replace(transformed_needs(self, flow, 1, **changes), **ordering.own_orders_bytes(flow))

    def by_axis(self, flow: Flow) -> list[tuple[str, list[Step]]]:
        """Split the transform of an image into a stage along the rows and then one along the columns.

        Each stage is the name of the dimension that it works along, and its steps.
        """
        orders = per_axis(self.order, flow) if self.order is not None else [None, None]
        pairs = zip(flow.item_dims, orders, strict=True)
        return [(dim, [self.model_copy(update={"order": order})]) for dim, order in reversed(list(pairs))]

    def apply(self, block: Block, flow: Flow) -> Array:
        # Columns stay columns in memory, and so need not be transposed when they are saved.
        out = None if flow.framing else np.empty_like(block.data, complex_dtype(flow.dtype))
        orders = self.takes_orders() or self._orders(flow)
        return ordering.transformed(block.windowed(flow), orders, self._sign, self.chosen_method(), block, flow, out)
