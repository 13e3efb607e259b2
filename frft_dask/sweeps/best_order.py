"""Find the order at which a whole signal or image is sharpest.

A grid of orders is tried, and the best of them refined. The transform is separable, so each axis of an image is
searched by itself.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from frft_dask.chirps.results import all_nan
from frft_dask.common import stopping
from frft_dask.common.boxes import Tile, tiles
from frft_dask.common.dtypes import Array
from frft_dask.common.errors import InputError
from frft_dask.common.threads import share
from frft_dask.sweeps import dechirping, sharpness
from frft_dask.sweeps.results import record_dtype
from frft_dask.transforms.fft import backend

FIELDS = ("order", "rate", "gain_db")
PIECE_SAMPLES = 1 << 18
# The steps of a signal's grid are about so many cells, within the limits below. Far from focus the sharpness still
# rises toward it, so an image, whose lines average the noise out, needs only so many steps in a unit of the order.
_CELLS_OF_A_STEP = 8
_FEWEST_STEPS, _MOST_STEPS = 20, 128
_STEPS_IN_AN_IMAGE = 20
_GOLDEN = (3 - math.sqrt(5)) / 2
# The search ends when it has the top within so many cells. The sharpness has fallen by a thousandth there.
_NEAR_CELLS = 0.1


@dataclass(frozen=True)
class OrderSearch:
    """An order search has, for each axis of an item, the range of orders, the number of samples and their spacing."""

    ranges: tuple[tuple[float, float], ...]
    shape: tuple[int, ...]
    steps: tuple[float, ...]

    @classmethod
    def checked(cls, orders: Any, shape: tuple[int, ...], steps: tuple[float, ...]) -> "OrderSearch":
        """Return the search, or raise `InputError` unless `orders` is a range of at most 2, or one for each axis."""
        try:
            ranges = np.broadcast_to(np.array(orders, float), (len(shape), 2))
        except (TypeError, ValueError):
            ranges = np.full((1, 2), np.nan)
        if not (np.isfinite(ranges).all() and (ranges[:, 0] < ranges[:, 1]).all()):
            pair = ", or one such for each axis" if len(shape) == 2 else ""
            raise InputError(f"orders is {orders!r:.80}. Give the range to search, (low, high){pair}.")
        if np.ptp(ranges, axis=1).max() > 2:
            raise InputError(
                f"orders is {orders!r:.80}. The sharpness repeats every 2 orders, so give a range no wider than 2."
            )
        return cls(tuple(map(tuple, ranges.tolist())), shape, steps)

    @property
    def record(self) -> np.dtype[Any]:
        """Return the type of one item's result."""
        return record_dtype(FIELDS, len(self.shape) == 2)

    def grid(self, axis: int, is_real: bool = False) -> Array:
        """Return the orders that are tried first along one axis. Half of a real image's are mirror images."""
        low, high = self.ranges[axis]
        n = self.shape[axis]
        steps = np.clip((high - low) * n * np.pi / 2 / _CELLS_OF_A_STEP, _FEWEST_STEPS, _MOST_STEPS)
        if len(self.shape) == 2:
            mirrored = max(0, min(1 - low, high - 1)) if is_real else 0
            steps = _STEPS_IN_AN_IMAGE * max(1, (high - low) / (min(1, high - low) - min(mirrored, 0.5)))
        return np.linspace(low, high, round(steps / 2) * 2 + 1)


class Curve(NamedTuple):
    """A curve holds each item's sharpness along one axis at each of `orders`, and its best order and sharpness."""

    orders: Array
    sharpness: Array
    best: Array
    highest: Array


def _refine_by_brent(lines: sharpness.Lines, grid: Array, values: Array) -> tuple[Array, Array]:
    """Return the top beside each item's sharpest order of the grid, and its sharpness.

    This is Brent's method: a step to the top of a parabola where that is sure to narrow the bracket, and else a golden
    section. The parabola goes through the sharpness to the power -2, which is one both near the top and far from it.
    """
    best = values.argmax(axis=1)
    around = np.clip(best[:, None] + [-1, 0, 1], 0, len(grid) - 1)
    orders, heights = grid[around], np.take_along_axis(values, around, 1)
    tolerance = _NEAR_CELLS / (np.pi * lines.n)
    earlier = np.full((len(values), 2), np.inf)  # The sizes of each item's last two steps.
    while True:
        is_wide = np.diff(orders, axis=1).max(axis=1) > 2 * tolerance
        active = np.flatnonzero(is_wide & (heights[:, 1] > 0))
        if not len(active):
            break
        stopping.check()
        low, middle, high = orders[active].T
        step = _vertex(orders[active], heights[active])
        wider = np.where(high - middle > middle - low, high, low) - middle
        is_sure = np.abs(step) < earlier[active, 0] / 2
        parabolic = np.where(np.abs(step) < tolerance, np.copysign(tolerance, wider), step)
        step = np.where(is_sure, parabolic, _GOLDEN * wider)
        earlier[active] = np.column_stack([earlier[active, 1], np.abs(np.where(is_sure, step, wider))])
        height = lines.at(middle + step, active)
        # Columns 0 to 2 are the bracket, and 3 is the new point. The next bracket has the highest in its middle.
        is_right = (step > 0)[:, None]
        if_higher = np.where(is_right, [1, 3, 2], [0, 3, 1])
        if_lower = np.where(is_right, [0, 1, 3], [3, 1, 2])
        kept = np.where((height > heights[active, 1])[:, None], if_higher, if_lower)
        orders[active] = np.take_along_axis(np.column_stack([orders[active], middle + step]), kept, 1)
        heights[active] = np.take_along_axis(np.column_stack([heights[active], height]), kept, 1)
    is_inside = (orders[:, 1] > grid[0]) & (orders[:, 1] < grid[-1]) & (heights[:, 1] > 0)
    return np.where(is_inside, orders[:, 1] + np.nan_to_num(_vertex(orders, heights)), np.nan), heights[:, 1]


def _vertex(orders: Array, heights: Array) -> Array:
    """Return the step from the middle of three points to the top of their curve, or NaN where they have none."""
    left, right = (orders[:, ::2] - orders[:, 1:2]).T
    with np.errstate(divide="ignore", invalid="ignore"):
        rise_left, rise_right = ((heights[:, 1:2] / heights[:, ::2]) ** 2 - 1).T
        return (rise_left * right**2 - rise_right * left**2) / (2 * (rise_left * right - rise_right * left))


def curve(items: Array, axis: int, search: OrderSearch) -> Curve:
    """Search along one `axis` of normalised items, of the shape ``(item, look, *search.shape)``."""
    lines = sharpness.Lines(items, axis)
    grid = search.grid(axis, lines.are_real)
    # Real lines are as sharp at 2 - a as at a.
    from_one = np.abs(grid - 1) if lines.are_real else grid - 1
    distinct, places = np.unique(np.round(from_one, 12), return_inverse=True)
    values = np.column_stack([lines.at(np.full(len(items), 1 + away)) for away in distinct])[:, places]
    return Curve(grid, values, *_refine_by_brent(lines, grid, values))


def _choose_mirror_images(items: Array, orders: Array, search: OrderSearch) -> Array:
    """Choose for real items between each order and its mirror image, where both lie in the range.

    A signal gets the one that focuses its positive frequencies. An image gets a first rate that is not negative, and
    the second that is sharper beside it.
    """
    low, high = np.transpose(search.ranges)
    mirrored = 2 * np.rint((low + high) / 4 + orders / 2) - orders
    mirrored = np.where((low < mirrored) & (mirrored < high), mirrored, orders)
    is_falling = dechirping.rate_of(orders, 1) < 0
    rising, falling = np.where(is_falling, mirrored, orders), np.where(is_falling, orders, mirrored)
    # The alternative is mirrored along the axis that has a choice, or of two such along the last.
    is_free = rising != falling
    is_last_free = is_free & (np.cumsum(is_free[:, ::-1], axis=1)[:, ::-1] == 1)
    alternatives = np.where(is_last_free, falling, rising)
    for item in np.flatnonzero(is_free.any(axis=1) & np.isfinite(orders).all(axis=1)):
        if sharpness.is_sharper_at(items[item], alternatives[item], rising[item]):
            rising[item] = alternatives[item]
    return rising


def _records(items: Array, search: OrderSearch) -> Array:
    """Search along each axis of normalised items, and return a record for each item."""
    curves = [curve(items, axis, search) for axis in range(len(search.shape))]
    orders = np.column_stack([axis_curve.best for axis_curve in curves])
    if items.dtype.kind != "c":
        orders = _choose_mirror_images(items, orders, search)
    is_found = np.isfinite(orders).all(axis=1)
    records = all_nan((len(items),), search.record)
    rates = dechirping.rate_of(orders, np.array(search.shape)) / np.square(search.steps)
    with np.errstate(divide="ignore", invalid="ignore"):
        gains = sum(
            10 * np.log10(axis_curve.highest / np.median(axis_curve.sharpness, axis=1)) for axis_curve in curves
        )
    for name, values in zip(FIELDS, (orders, rates, gains), strict=True):
        records[name][is_found] = np.reshape(values, records[name].shape)[is_found]
    return records


def normalise_looks(items: Array, rank: int) -> Array:
    """Return normalised items, of the shape ``(item, look, *samples)``. Each look keeps its weight among the others."""
    values, scales = dechirping.normalised(items, rank, keeps_mean=items.dtype.kind == "c")
    if scales.shape[1] > 1:
        values *= (scales / scales.max(axis=1, keepdims=True).clip(1e-300))[(..., *[None] * rank)]
    return values


def best_orders(x: Array, axes: tuple[int, ...], search: OrderSearch, shared: int | None, threads: int = 1) -> Array:
    """Return a record for each item of `x`. Those along the axis `shared` are searched together."""
    rank = len(axes)
    if shared is None:
        with_looks, look_axis = x[..., None], x.ndim
    else:
        with_looks, look_axis = x, shared
    looks = np.moveaxis(with_looks, (look_axis, *axes), range(-rank - 1, 0))
    records = all_nan(looks.shape[: -rank - 1], search.record)

    def work(tile: Tile) -> None:
        items = normalise_looks(looks[tile].reshape(-1, *looks.shape[-rank - 1 :]), rank)
        records[tile] = _records(items, search).reshape(records[tile].shape)

    if x.size:
        items_at_once = min(PIECE_SAMPLES // (x.size // records.size), -(-records.size // threads))
        with backend.for_work(x.size * len(search.grid(0))):
            share(work, list(tiles(records.shape, max(1, items_at_once))), threads)
    if shared is None:
        return records
    place = shared - sum(axis < shared for axis in axes)
    return np.repeat(np.expand_dims(records, place), x.shape[shared], place)
