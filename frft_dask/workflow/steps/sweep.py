"""The step `sweep`."""

import itertools
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Discriminator, Field, Tag, model_validator

from frft_dask.boxes import tiles
from frft_dask.dtypes import Array, complex_dtype, real_dtype
from frft_dask.errors import InputError
from frft_dask.transforms import apply
from frft_dask.workflow.dataflow.block import Block
from frft_dask.workflow.dataflow.flow import Axis, Flow, Needs, Output
from frft_dask.workflow.language.validation import AnyCase, Model, Name, Number, Whole, by_form
from frft_dask.workflow.steps.forms import converted, converted_dtype, converted_units
from frft_dask.workflow.steps.with_method import MAX_ORDERS, MethodStep, Order, per_axis

# The transformed samples that a sweep holds at once, unless one item at one order is more.
_HELD_SAMPLES = 1 << 17
_HELD_WITH_BASIS = 1 << 20


class Range(Model):
    """Evenly spaced orders, with both ends included."""

    start: Number
    stop: Number
    count: Annotated[Whole, Field(ge=1, le=MAX_ORDERS)]

    def values(self) -> list[float]:
        return np.linspace(self.start, self.stop, self.count).tolist()


def _form(value: Any) -> str:
    return "<grid>" if by_form(value) == "<list>" and value and by_form(value[0]) == "<mapping>" else by_form(value)


Orders = Annotated[
    Annotated[Range, Tag("<mapping>")]
    | Annotated[list[Order], Field(min_length=1, max_length=MAX_ORDERS), Tag("<list>")]
    | Annotated[tuple[Range, Range], Tag("<grid>")],
    Discriminator(_form, custom_error_type="orders", custom_error_message="Give a list, or {start, stop, count}"),
]


class Sweep(MethodStep):
    """Writes the largest magnitude at each order and its place, and passes on its input."""

    orders: Orders
    """A list or a range. For images an entry may be a pair, and a pair of ranges means their grid."""
    keep: Annotated[Literal["magnitude", "power", "complex"], AnyCase] | None = None
    """Also write every transformed sample, in this form."""
    name: Name = "sweep"

    @model_validator(mode="after")
    def _not_too_many(self) -> Self:
        if isinstance(self.orders, tuple) and self.orders[0].count * self.orders[1].count > MAX_ORDERS:
            raise ValueError(f"The grid has over {MAX_ORDERS:,} orders. Lower the counts.")
        return self

    def listed(self) -> list[Any]:
        if isinstance(self.orders, tuple):
            return list(itertools.product(*(each.values() for each in self.orders)))
        return self.orders.values() if isinstance(self.orders, Range) else self.orders

    def _table(self, flow: Flow) -> Array:
        return np.array([per_axis(order, flow) for order in self.listed()])

    def _held(self, flow: Flow) -> int:
        return _HELD_WITH_BASIS if self.chosen().basis_key(flow.item_shape[-1]) else _HELD_SAMPLES

    def together(self, flow: Flow) -> int:
        """How many orders are computed, and stored, at once."""
        items = min(8, int(np.prod([axis.size for axis in flow.batch])))
        return min(len(self.listed()), max(1, self._held(flow) // (flow.samples * items)))

    def declare(self, flow: Flow) -> Needs:
        table, dtype = self._table(flow), complex_dtype(flow.dtype)
        if "order" in (axis.name for axis in flow.axes):
            raise InputError("The input already has a dimension named 'order'. Rename it, or sweep its source.")
        lead = (Axis("order", len(table), scale=self.together(flow)),)
        pair = (Axis("axis", 2),) if flow.images else ()
        summary = (Axis("order", len(table)), *flow.batch)
        outputs = [
            Output(f"{self.name}/peak", summary, real_dtype(dtype), converted_units(flow.units, None)),
            Output(f"{self.name}/position", (*summary, *pair), np.dtype(np.int64), {"units": "sample"}, fill=-1),
        ]
        item_bytes = 0 if flow.with_window() is flow else 2 * flow.samples * dtype.itemsize
        if self.keep:
            kept, units = converted_dtype(dtype, self.keep), converted_units(flow.units, self.keep)
            values = Output(f"{self.name}/values", (*lead, *flow.axes), kept, units, True, True, (np.nan, np.nan))
            outputs.append(values)
        pairs = any(isinstance(order, tuple) for order in self.listed())
        tables = {f"{self.name}/order": (("order", "axis"), table) if pairs else (("order",), table[:, 0])}
        effort = self.effort(flow, len(table))
        if effort["bases"] and not flow.images:
            # The orders share one projection, and none has a plan of its own.
            effort["plan_bytes"] = self.effort(flow, 0)["plan_bytes"]
        # The transforms, their magnitudes, and the halves of a folded sweep.
        held = 3 * self.together(flow) * flow.samples * dtype.itemsize
        effort["plan_bytes"] += 2 * sum(key.nbytes for key in effort["bases"])
        effort["tile_bytes"], effort["tile_items"] = held + effort["tile_bytes"], self._rows(flow)
        return Needs(flow, tuple(outputs), tables, item_bytes=item_bytes, **effort)

    def _rows(self, flow: Flow) -> int:
        return max(1, self._held(flow) // (self.together(flow) * flow.samples))

    def apply(self, block: Block, flow: Flow) -> Array:
        data, table, method = block.own(flow, block.windowed(flow)), self._table(flow), self.chosen()
        shape, dtype = data.shape[: -len(flow.core)], complex_dtype(flow.dtype)
        peak = np.empty((len(table), *shape), real_dtype(dtype))
        position = np.empty(peak.shape, np.int64)
        together, rows = self.together(flow), self._rows(flow)
        for first in range(0, len(table), together):
            some = slice(first, first + together)
            kept = np.empty((len(table[some]), *data.shape), converted_dtype(dtype, self.keep)) if self.keep else None
            for tile in tiles(shape, rows):
                part, at = data[tile], (some, *tile)
                values = apply.sweep(part, table[some], [axis % part.ndim for axis in flow.last], method)
                sizes = np.abs(values).reshape(*values.shape[: -len(flow.core)], -1)
                position[at] = sizes.argmax(axis=-1)
                peak[at] = np.take_along_axis(sizes, position[at][..., None], axis=-1)[..., 0]
                if kept is not None:
                    reusable = self.keep == "magnitude"
                    kept[(slice(None), *tile)] = (
                        sizes.reshape(values.shape) if reusable else converted(values, self.keep)
                    )
            if kept is not None:
                block.sink(f"{self.name}/values", flow.as_stored(kept), first)
        places = np.stack(np.divmod(position, flow.item_shape[1]), axis=-1) if flow.images else position
        places[~np.isfinite(peak)] = -1
        block.sink(f"{self.name}/peak", peak, 0)
        block.sink(f"{self.name}/position", places, 0)
        return block.data
