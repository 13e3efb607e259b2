"""Handle the `order` of `transform` and `filter`: a number, or the name of a table with an order for each item."""

import re
from typing import Any

import numpy as np

from frft_dask.common.dtypes import Array, complex_dtype
from frft_dask.common.errors import InputError, suggest
from frft_dask.transforms import apply, per_item_orders
from frft_dask.transforms.catalogue import Method
from frft_dask.workflow.dataflow.block import Block
from frft_dask.workflow.dataflow.flow import Flow
from frft_dask.workflow.language.validation import by_form


def is_a_name(order: Any) -> bool:
    """Tell whether an order is the name of a table rather than a number, which may also be written as text."""
    return isinstance(order, str) and not re.match(r"[-+.\d(\s]", order)


def form_of_an_order(order: Any) -> str:
    """Return the tag by which an order is validated."""
    return "<name>" if is_a_name(order) else by_form(order)


def require_orders(name: str, flow: Flow) -> None:
    """Refuse a name unless an earlier step has written orders under it, for items of this shape."""
    if name not in flow.order_tables:
        if flow.order_tables:
            advice = suggest(name, flow.order_tables)
        else:
            advice = "Put best_order, find_chirps or a sweep with peaks before this step."
        raise InputError(
            f"The order '{name}' is not a number, and no earlier step writes orders of that name. {advice}"
        )
    if flow.order_tables[name] != flow.item_shape:
        raise InputError(
            f"The orders in '{name}' are for items of the shape {flow.order_tables[name]}, and here they have "
            f"{flow.item_shape}. An order focuses only that length, so crop before both steps."
        )


def own_orders_bytes(flow: Flow) -> dict[str, Any]:
    """Return the fields of `Needs` for the temporary copies of a transform with an order for each item."""
    complex_bytes = flow.samples * complex_dtype(flow.dtype).itemsize
    return {"tile_bytes": 6 * complex_bytes, "tile_items": max(1, per_item_orders.SORTED_SAMPLES // flow.samples)}


def transformed(
    data: Array, orders: list[Any] | str, sign: int, method: Method, block: Block, flow: Flow, out: Array | None = None
) -> Array:
    """Return a block's `data` transformed, or with the `sign` -1 transformed back.

    `orders` has an order for each axis, or names the table from which each item takes its own.
    """
    if not isinstance(orders, str):
        return apply.transform(data, [sign * order for order in orders], flow.item_axes, method, out=out)
    item_orders = block.orders[orders]
    block.mark_unfocused(flow, np.isnan(item_orders.sum(axis=-1)))
    rank = len(flow.core)
    new_axes = [None] * rank  # With these, the orders broadcast against the items' samples.
    orders_by_axis = [sign * item_orders[(..., axis, *new_axes)] for axis in range(rank)]
    return per_item_orders.transform(data, orders_by_axis, flow.item_axes, method, out=out)
