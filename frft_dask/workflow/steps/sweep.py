"""Define the step `sweep`."""

import itertools
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Discriminator, Field, Tag, model_validator

from frft_dask.common.boxes import tiles
from frft_dask.common.dtypes import Array, complex_dtype, real_dtype
from frft_dask.common.errors import InputError
from frft_dask.optics import propagation
from frft_dask.sweeps import image_peaks, signal_peaks
from frft_dask.sweeps.image_peaks import ImageSearch
from frft_dask.sweeps.signal_peaks import SignalSearch
from frft_dask.transforms import many_orders
from frft_dask.transforms.fft import footprint
from frft_dask.transforms.ties import highest
from frft_dask.workflow.dataflow.block import Block
from frft_dask.workflow.dataflow.flow import Axis, EarlierSweep, Flow, KnownArray, Needs, Output
from frft_dask.workflow.language.validation import AnyCase, Model, Name, Number, Positive, Whole, by_form
from frft_dask.workflow.steps.forms import converted, converted_dtype, converted_units
from frft_dask.workflow.steps.method import MAX_ORDERS, MethodStep, Order, per_axis
from frft_dask.workflow.steps.optics import pixel_size
from frft_dask.workflow.steps.peak_options import PeakStep
from frft_dask.workflow.steps.tables import SpacingOption, field_units, sample_spacing, table_outputs, write_table

# A sweep holds this many transformed samples at once, unless one item at one order has more.
_HELD_SAMPLES = 1 << 17
_HELD_WITH_BASIS = 1 << 20
_FEWEST_ITEMS = 8
# A peak and its position take this many bytes, as each vector lane gives them and as they are combined.
_PEAK_BYTES = 512
# The search for peaks takes this many complex copies of a signal, or this many bytes for each pixel of an image.
_SEARCH_COPIES = 14
_SEARCH_BYTES_OF_A_PIXEL = 100
# The kernels' four tiles take this many bytes for each sample of an item's longest side.
_SEARCH_TILE_BYTES = 512
_WITHOUT_A_FOCUS = ("weighted", "krawtchouk")
# From this attribute of `peak`, a table works out each order's rate, and each position's frequency or centre.
SAMPLING = "sampling"


class Range(Model):
    """A range gives evenly spaced orders or distances, with both ends included."""

    start: Number
    """The first value."""
    stop: Number
    """The last value."""
    count: Annotated[Whole, Field(ge=1, le=MAX_ORDERS)]
    """The number of values."""

    def values(self) -> list[float]:
        """Return the orders or the distances as a list."""
        return np.linspace(self.start, self.stop, self.count).tolist()


def _form_of_orders(value: Any) -> str:
    """Return the tag by which `orders` is validated: a range, a list, or a grid of two ranges."""
    form = by_form(value)
    is_a_grid = form == "<list>" and value and by_form(value[0]) == "<mapping>"
    return "<grid>" if is_a_grid else form


Orders = Annotated[
    Annotated[Range, Tag("<mapping>")]
    | Annotated[list[Order], Field(min_length=1, max_length=MAX_ORDERS), Tag("<list>")]
    | Annotated[tuple[Range, Range], Tag("<grid>")],
    Discriminator(
        _form_of_orders, custom_error_type="orders", custom_error_message="Give a list, or {start, stop, count}"
    ),
]


Distances = Annotated[
    Annotated[Range, Tag("<mapping>")]
    | Annotated[list[Number], Field(min_length=1, max_length=MAX_ORDERS), Tag("<list>")],
    Discriminator(by_form, custom_error_type="distances", custom_error_message="Give a list, or {start, stop, count}"),
]


class Sweep(MethodStep, PeakStep):
    """This step writes the largest magnitude at each order or distance, and any peaks. It passes on its input."""

    keeps_data: ClassVar[bool] = True

    orders: Orders | None = None
    """The orders, as a list or a range. For images an entry may be a pair, and a pair of ranges means their grid."""
    distances: Distances | None = None
    """For holograms, in place of orders: the distances, as a list or a range, in the unit of the spacing."""
    wavelength: Positive | None = None
    """For holograms: the wavelength within the medium, in the unit of the spacing."""
    keep: Annotated[Literal["magnitude", "power", "complex"], AnyCase] | None = None
    """Also write every transformed sample, in this form."""
    heights: bool = True
    """Write the largest magnitude at each order. Without that, a sweep with peaks takes about half the time."""
    name: Name = "sweep"
    """The name of the group for the largest magnitudes, and for what keep writes."""
    peaks_name: Name = "peaks"
    """The name of the table of peaks."""
    sample_rate: Positive | None = None
    """The sample rate in Hz, which overrides the input's for this step."""
    spacing: SpacingOption | None = None
    """The size of a pixel, as one number or [dy, dx]. It overrides the input's for this step."""

    @model_validator(mode="after")
    def _check_options(self) -> Self:
        if (self.orders is None) == (self.distances is None):
            raise ValueError("Give orders, or for holograms distances, and not both.")
        if isinstance(self.orders, tuple) and self.orders[0].count * self.orders[1].count > MAX_ORDERS:
            raise ValueError(f"The grid has over {MAX_ORDERS:,} orders. Lower the counts.")
        if self.distances and self.chosen_method().name != "shear":
            raise ValueError("A sweep over distances takes the angular spectrum. Leave method out.")
        if not self.heights and (self.keep or not self.peaks):
            raise ValueError("heights: false is for a sweep that writes only its peaks. Give peaks, and no keep.")
        return self

    def gives_orders(self) -> str | None:
        return self.peaks_name if self.peaks else None

    def grid_values(self) -> list[Any]:
        """Return the orders or the distances as a flat list, with ranges and grids expanded."""
        grid: Any = self.orders or self.distances
        if isinstance(grid, tuple):
            return list(itertools.product(*(axis.values() for axis in grid)))
        return grid.values() if isinstance(grid, Range) else grid

    def _grid(self, flow: Flow) -> Array:
        """Return the orders or the distances with a row for each, and a column for each axis of an item."""
        return np.array([per_axis(order, flow) for order in self.grid_values()])

    def search(self, flow: Flow) -> SignalSearch | ImageSearch:
        """Return the search for the peaks, which over distances gives the heights too."""
        steps = sample_spacing(flow, self.sample_rate, self.spacing)
        table = self._grid(flow)
        if not (flow.images or self.distances or self.wavelength):
            return SignalSearch(table[:, 0], flow.samples, steps[0], self.limits())
        if not flow.images:
            raise InputError("distances and wavelength are for images. Give orders alone, or two axes in input.axes.")
        orders = None if self.distances else table
        distances = table[:, 0] if self.distances else None
        spacing = pixel_size(self.spacing, flow) if self.wavelength else steps
        return ImageSearch.checked(orders, distances, flow.item_shape, spacing, self.wavelength, self.limits())

    def _held_samples(self, flow: Flow) -> int:
        """Return how many transformed samples the sweep may hold at once."""
        return _HELD_WITH_BASIS if self.chosen_method().basis_key(flow.item_shape[-1]) else _HELD_SAMPLES

    def orders_at_once(self, flow: Flow) -> int:
        """Return how many orders are computed, and stored, at once.

        This sets the chunks of the array `values`, so the rule must not change.
        """
        items = min(_FEWEST_ITEMS, int(np.prod([axis.size for axis in flow.batch])))
        return min(len(self.grid_values()), max(1, self._held_samples(flow) // (flow.samples * items)))

    def declare(self, flow: Flow) -> Needs:
        search = self.search(flow)
        units = field_units(flow, self.sample_rate, self.spacing)
        table = self._grid(flow)
        dim = "distance" if self.distances else "order"
        if dim in flow.dims and self.heights:
            raise InputError(f"The input already has a dimension named '{dim}'. Rename it, or sweep its source.")
        has_pairs = any(isinstance(order, tuple) for order in self.grid_values())
        grid = KnownArray((dim, "axis"), table) if has_pairs else KnownArray((dim,), table[:, 0], units[dim] or "1")
        complex_bytes = flow.samples * complex_dtype(flow.dtype).itemsize
        after = replace(flow, sweeps=flow.sweeps | {self.name: EarlierSweep(flow, grid)})
        needs = Needs(after, item_bytes=0 if flow.with_window() is flow else 2 * complex_bytes, cost=0)
        if self.heights:
            effort = self._propagating_effort(flow) if self.distances else self._sweep_effort(flow, len(table))
            outputs = self._height_outputs(flow, Axis(dim, len(table)), units)
            needs = replace(needs, outputs=outputs, tables={f"{self.name}/{dim}": grid}, **effort)
        if self.peaks:
            outputs = table_outputs(self.peaks_name, search.record, flow, (Axis("peak", self.peaks),), units)
            needs = replace(needs, after=after.with_orders(self.peaks_name), outputs=needs.outputs + outputs)
        if self.peaks or self.distances:
            needs = _with_peak_search(needs, flow, len(table))
        return needs

    def _height_outputs(self, flow: Flow, grid_axis: Axis, units: dict[str, str | None]) -> tuple[Output, ...]:
        """Return the outputs `peak` and `position`, and with `keep` also `values`."""
        dtype = complex_dtype(flow.dtype)
        yx_axis = (Axis("axis", 2),) if flow.images else ()
        attrs: dict[str, Any] = converted_units(flow.units, None)
        if self.chosen_method().name not in _WITHOUT_A_FOCUS:
            spacing = sample_spacing(flow, self.sample_rate, self.spacing)
            sampling = {"samples": list(flow.item_shape), "steps": list(spacing)}
            attrs[SAMPLING] = sampling | {"units": {field: units[field] for field in ("rate", "frequency", "center")}}
        outputs = (
            Output(f"{self.name}/peak", (grid_axis, *flow.batch), real_dtype(dtype), attrs),
            Output(
                f"{self.name}/position",
                (grid_axis, *flow.batch, *yx_axis),
                np.dtype(np.int64),
                {"units": "sample"},
                fill=-1,
            ),
        )
        if not self.keep:
            return outputs
        values = Output(
            f"{self.name}/values",
            (grid_axis._replace(scale=self.orders_at_once(flow)), *flow.axes),
            converted_dtype(dtype, self.keep),
            converted_units(flow.units, self.keep),
            bulky=True,
            by_order=True,
            turned=flow.turned if self.distances else (np.nan,) * 2,
        )
        return (*outputs, values)

    def _propagating_effort(self, flow: Flow) -> dict[str, Any]:
        """Return the fields of `Needs` for the propagated fields that are kept.

        Each takes eight temporary copies of an image.
        """
        if not self.keep:
            return {}
        complex_bytes = flow.samples * complex_dtype(flow.dtype).itemsize
        return {
            "tile_bytes": (8 + 3 * self.orders_at_once(flow)) * complex_bytes,
            "tile_items": self._items_at_once(flow),
        }

    def _holds_transforms(self, flow: Flow) -> bool:
        """Tell whether whole transforms are held in memory, rather than only their peaks."""
        return bool(self.keep or self.chosen_method().basis_key(flow.item_shape[-1]))

    def _sweep_effort(self, flow: Flow, count: int) -> dict[str, Any]:
        """Return the fields of `Needs` for a sweep over `count` orders."""
        effort = self.effort(flow, count, swept=True)
        complex_bytes = flow.samples * complex_dtype(flow.dtype).itemsize
        if bases := effort.get("bases"):
            # The orders of signals share one projection, and none has a plan of its own.
            plan_bytes = effort["plan_bytes"] if flow.images else 0
            effort["plan_bytes"] = plan_bytes + 2 * sum(key.nbytes for key in bases)
            # A tile holds the transforms, their magnitudes, and the halves of a folded sweep.
            tile_bytes = 3 * self.orders_at_once(flow) * complex_bytes + effort["tile_bytes"]
            return effort | {"tile_bytes": tile_bytes, "tile_items": self._items_at_once(flow), "scipy_ffts": True}
        if self.keep:
            # A tile holds the transforms, their magnitudes, and the form that is kept.
            return effort | {
                "tile_bytes": 2 * self.orders_at_once(flow) * complex_bytes,
                "tile_items": self._items_at_once(flow),
            }
        # A tile holds a piece as complex numbers, one transform with its magnitudes, and the peaks of a plan's orders.
        rows = footprint.piece_rows(flow.item_shape[0], footprint.PEAK_PIECE_SAMPLES)
        lines = min(count, footprint.orders_together(flow.item_shape[0])) * flow.samples // flow.item_shape[0]
        items = -(-rows * flow.item_shape[0] // flow.samples)
        return effort | {"tile_bytes": 4 * complex_bytes + _PEAK_BYTES * lines, "tile_items": items}

    def _items_at_once(self, flow: Flow) -> int:
        """Return how many items are transformed at once.

        For the kernels it is doubled, since twice `_FEWEST_ITEMS` fill the widest vectors.
        """
        items = max(1, self._held_samples(flow) // (self.orders_at_once(flow) * flow.samples))
        return items if flow.images or self._held_samples(flow) == _HELD_WITH_BASIS else 2 * items

    def _heights_from_transforms(self, data: Array, block: Block, flow: Flow) -> tuple[Array, Array]:
        """Compute whole transforms a tile at a time, and write them if `keep` asks for that.

        Return the largest magnitude of each item at each order, and its index in the flattened item.
        """
        table = self._grid(flow)
        batch_shape = data.shape[: -len(flow.core)]
        dtype = complex_dtype(flow.dtype)
        peak = np.empty((len(table), *batch_shape), real_dtype(dtype))
        position = np.empty(peak.shape, np.int64)
        orders_at_once = self.orders_at_once(flow)
        items_at_once = self._items_at_once(flow)
        for first in range(0, len(table), orders_at_once):
            orders = slice(first, first + orders_at_once)
            kept = np.empty((len(table[orders]), *data.shape), converted_dtype(dtype, self.keep)) if self.keep else None
            for tile in tiles(batch_shape, items_at_once):
                region = (orders, *tile)
                values = self.transforms(data[tile], flow, orders)
                magnitudes = np.abs(values)
                peak[region], position[region] = highest(magnitudes.reshape(*values.shape[: -len(flow.core)], -1))
                if kept is not None:
                    kept[:, *tile] = magnitudes if self.keep == "magnitude" else converted(values, self.keep)
                del values, magnitudes
            if kept is not None:
                block.sink(f"{self.name}/values", flow.as_stored(kept), first)
        return peak, position

    def transforms(self, data: Array, flow: Flow, grid_part: slice) -> Array:
        """Return the transforms of some items at a slice of the orders, or their fields at a slice of the distances.

        The orders or distances make a new first axis.
        """
        axes = range(data.ndim - len(flow.core), data.ndim)
        table = self._grid(flow)[grid_part]
        if not self.distances:
            return many_orders.sweep(data, table, axes, self.chosen_method())
        optics = propagation.Optics(self.wavelength or 0, pixel_size(self.spacing, flow), "angular")
        return np.stack([propagation.propagate(data, np.array(distance), axes, optics) for distance in table[:, 0]])

    def _write_heights(self, block: Block, flow: Flow, peak: Array, position: Array) -> None:
        """Write the largest magnitudes and their positions. The position is -1 where the magnitude is not finite."""
        indices = np.stack(np.divmod(position, flow.item_shape[1]), axis=-1) if flow.images else position
        indices[~np.isfinite(peak)] = -1
        block.sink(f"{self.name}/peak", peak, 0)
        block.sink(f"{self.name}/position", indices, 0)

    def apply(self, block: Block, flow: Flow) -> Array:
        data = block.windowed(flow)
        search = self.search(flow)
        if self.heights and self._holds_transforms(flow):
            self._write_heights(
                block, flow, *self._heights_from_transforms(block.without_halo(flow, data), block, flow)
            )
        elif self.heights and self.orders:
            heights = many_orders.peaks(block.without_halo(flow, data), self._grid(flow), self.chosen_method())
            self._write_heights(block, flow, *heights)
        if not (self.peaks or self.distances):
            return block.data
        if isinstance(search, SignalSearch):
            records = signal_peaks.peaks(data, flow.item_axes, search)
        else:
            records, peak, position = image_peaks.peaks_and_heights(data, flow.item_axes, search, 1, bool(self.peaks))
            if self.distances:  # These heights leave out the slowly varying background, even if the fields are kept.
                self._write_heights(block, flow, peak, position)
        if self.peaks:
            write_table(block, flow, self.peaks_name, records, sample_spacing(flow, self.sample_rate, self.spacing))
        return block.data


def _with_peak_search(needs: Needs, flow: Flow, count: int) -> Needs:
    """Return `needs` with what a search for peaks over `count` orders or distances takes.

    The search runs after the heights are computed, and reuses their memory.
    """
    if flow.images:
        tile_bytes = _SEARCH_BYTES_OF_A_PIXEL * flow.samples
        items = 1
    else:
        tile_bytes = _SEARCH_COPIES * complex_dtype(flow.dtype).itemsize * (flow.samples + count)
        items = signal_peaks.signals_at_once(flow.samples, count)
    return replace(
        needs,
        cost=needs.cost + count * len(flow.core) / 2,
        tile_bytes=max(needs.tile_bytes, tile_bytes),
        tile_items=max(needs.tile_items, items),
        scratch_bytes=max(
            needs.scratch_bytes, (4 << 20) + _SEARCH_TILE_BYTES * min(max(flow.item_shape), footprint.LONGEST_ABREAST)
        ),
        plan_bytes=needs.plan_bytes + 200 * sum(flow.item_shape),
        fft_work=needs.fft_work + count * len(flow.core) * flow.samples,
        scipy_ffts=True,
    )
