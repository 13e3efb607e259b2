"""The order of `transform` and `filter`: a number, or the name of an earlier step's table with one for each item."""

import re
from typing import Any

import numpy as np

from frft_dask.common.dtypes import Array, complex_dtype
from frft_dask.common.errors import InputError, suggest
from frft_dask.transforms import apply, own_orders
from frft_dask.transforms.catalogue import Method
from frft_dask.workflow.dataflow.block import Block
from frft_dask.workflow.dataflow.flow import Flow
from frft_dask.workflow.language.validation import by_form


def is_a_name(order: Any) -> bool:
    """Tell the name of a table from a number, which may be written as text."""
    return isinstance(order, str) and not re.match(r"[-+.\d(\s]", order)


def form_of_an_order(order: Any) -> str:
    """Return the tag by which an order is validated."""
    return "<name>" if is_a_name(order) else by_form(order)


def require_orders(name: str, flow: Flow) -> None:
    """Refuse a name unless an earlier step has written orders under it, for items of this shape."""
    if name not in flow.order_tables:
        cure = "Put best_order, find_chirps or a sweep with peaks before this step."
        cure = suggest(name, flow.order_tables) if flow.order_tables else cure
        raise InputError(f"The order '{name}' is no number, and no earlier step writes orders of that name. {cure}")
    if flow.order_tables[name] != flow.item_shape:
        raise InputError(
            f"The orders in '{name}' are for items of the shape {flow.order_tables[name]}, and here they have "
            f"{flow.item_shape}. An order focuses only that length, so crop before both steps."
        )


def own_orders_bytes(flow: Flow) -> dict[str, Any]:
    """Return the fields of `Needs` for the copies that items with their own orders take on their way."""
    size = flow.samples * complex_dtype(flow.dtype).itemsize
    return {"tile_bytes": 6 * size, "tile_items": max(1, own_orders.SORTED_SAMPLES // flow.samples)}


def transformed(
    data: Array, orders: list[Any] | str, sign: int, method: Method, block: Block, flow: Flow, out: Array | None = None
) -> Array:
    """Return a block's `data` transformed at the order for each axis, or at the items' own from the table of that name.

    With the `sign` -1 it is the inverse.
    """
    if not isinstance(orders, str):
        return apply.transform(data, [sign * order for order in orders], flow.item_axes, method, out=out)
    own = block.orders[orders]
    block.mark_unfocused(flow, np.isnan(own.sum(axis=-1)))
    along = [sign * own[(..., at, *[None] * len(flow.core))] for at in range(len(flow.core))]
    return own_orders.transform(data, along, flow.item_axes, method, out=out)
