"""The step `sweep`."""

import itertools
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Discriminator, Field, Tag, model_validator

from frft_dask.common.boxes import tiles
from frft_dask.common.dtypes import Array, complex_dtype, real_dtype
from frft_dask.common.errors import InputError
from frft_dask.transforms import many_orders
from frft_dask.transforms.fft import footprint
from frft_dask.transforms.ties import highest
from frft_dask.workflow.dataflow.block import Block
from frft_dask.workflow.dataflow.flow import Axis, EarlierSweep, Flow, KnownArray, Needs, Output
from frft_dask.workflow.language.validation import AnyCase, Model, Name, Number, Whole, by_form
from frft_dask.workflow.steps.forms import converted, converted_dtype, converted_units
from frft_dask.workflow.steps.method import MAX_ORDERS, MethodStep, Order, per_axis

# The transformed samples that a sweep holds at once, unless one item at one order is more.
_HELD_SAMPLES = 1 << 17
_HELD_WITH_BASIS = 1 << 20
_FEWEST_ITEMS = 8
# A peak and its place, as each of the lanes gives them and as they are put together.
_PEAK_BYTES = 512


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

    keeps_data: ClassVar[bool] = True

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
        """How many orders are computed, and stored, at once. It sets the chunks of `values`, so it must not change."""
        items = min(_FEWEST_ITEMS, int(np.prod([axis.size for axis in flow.batch])))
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
        orders = KnownArray(("order", "axis"), table) if pairs else KnownArray(("order",), table[:, 0])
        after = replace(flow, sweeps=flow.sweeps | {self.name: EarlierSweep(flow, orders)})
        tables = {f"{self.name}/order": orders}
        return Needs(after, tuple(outputs), tables, item_bytes=item_bytes, **self._sweep_effort(flow, len(table)))

    def _stores(self, flow: Flow) -> bool:
        """Whether the transforms are held in memory, not only their peaks."""
        return bool(self.keep or self.chosen().basis_key(flow.item_shape[-1]))

    def _sweep_effort(self, flow: Flow, count: int) -> dict[str, Any]:
        effort, size = self.effort(flow, count, swept=True), flow.samples * complex_dtype(flow.dtype).itemsize
        if bases := effort.get("bases"):
            # The orders of signals share one projection, and none has a plan of its own.
            effort["plan_bytes"] = effort["plan_bytes"] * flow.images + 2 * sum(key.nbytes for key in bases)
            # The transforms, their magnitudes, and the halves of a folded sweep.
            held = 3 * self.together(flow) * size + effort["tile_bytes"]
            return effort | {"tile_bytes": held, "tile_items": self._rows(flow), "scipy_ffts": True}
        if self.keep:
            # The transforms, their magnitudes, and the form that is kept.
            return effort | {"tile_bytes": 2 * self.together(flow) * size, "tile_items": self._rows(flow)}
        # A piece as complex numbers, one transform of it with its magnitudes, and the peaks of a plan's orders.
        rows = footprint.piece_rows(flow.item_shape[0], footprint.PEAK_PIECE_SAMPLES)
        lines = min(count, footprint.orders_together(flow.item_shape[0])) * flow.samples // flow.item_shape[0]
        items = -(-rows * flow.item_shape[0] // flow.samples)
        return effort | {"tile_bytes": 4 * size + _PEAK_BYTES * lines, "tile_items": items}

    def _rows(self, flow: Flow) -> int:
        """The items that are transformed at once. For the kernels, twice `_FEWEST_ITEMS` fill the widest vectors."""
        rows = max(1, self._held(flow) // (self.together(flow) * flow.samples))
        return rows if flow.images or self._held(flow) == _HELD_WITH_BASIS else 2 * rows

    def _stored_peaks(self, data: Array, block: Block, flow: Flow) -> tuple[Array, Array]:
        table, shape, dtype = self._table(flow), data.shape[: -len(flow.core)], complex_dtype(flow.dtype)
        peak = np.empty((len(table), *shape), real_dtype(dtype))
        position = np.empty(peak.shape, np.int64)
        together, rows = self.together(flow), self._rows(flow)
        for first in range(0, len(table), together):
            some = slice(first, first + together)
            kept = np.empty((len(table[some]), *data.shape), converted_dtype(dtype, self.keep)) if self.keep else None
            for tile in tiles(shape, rows):
                part, at = data[tile], (some, *tile)
                values = many_orders.sweep(part, table[some], [axis % part.ndim for axis in flow.last], self.chosen())
                sizes = np.abs(values)
                peak[at], position[at] = highest(sizes.reshape(*values.shape[: -len(flow.core)], -1))
                if kept is not None:
                    kept[(slice(None), *tile)] = sizes if self.keep == "magnitude" else converted(values, self.keep)
                del values, sizes
            if kept is not None:
                block.sink(f"{self.name}/values", flow.as_stored(kept), first)
        return peak, position

    def transforms(self, data: Array, flow: Flow, orders: slice) -> Array:
        """Of a block, at some of its orders, which make a first axis."""
        return many_orders.sweep(data, self._table(flow)[orders], flow.item_axes, self.chosen())

    def apply(self, block: Block, flow: Flow) -> Array:
        data = block.own(flow, block.windowed(flow))
        if self._stores(flow):
            peak, position = self._stored_peaks(data, block, flow)
        else:
            peak, position = many_orders.peaks(data, self._table(flow), self.chosen())
        places = np.stack(np.divmod(position, flow.item_shape[1]), axis=-1) if flow.images else position
        places[~np.isfinite(peak)] = -1
        block.sink(f"{self.name}/peak", peak, 0)
        block.sink(f"{self.name}/position", places, 0)
        return block.data
