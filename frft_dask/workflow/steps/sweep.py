"""The step `sweep`."""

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
from frft_dask.workflow.steps.tables import SpacingOption, field_units, sample_steps, table_outputs, write_table

# The transformed samples that a sweep holds at once, unless one item at one order is more.
_HELD_SAMPLES = 1 << 17
_HELD_WITH_BASIS = 1 << 20
_FEWEST_ITEMS = 8
# A peak and its place, as each of the lanes gives them and as they are put together.
_PEAK_BYTES = 512
# The search for peaks: complex copies of a signal; bytes for a pixel of an image; and for a sample of the longest side,
# in the kernels' four tiles.
_SEARCH_COPIES, _SEARCH_BYTES_OF_A_PIXEL, _SEARCH_TILES = 14, 100, 512
_WITHOUT_A_FOCUS = ("weighted", "krawtchouk")
# The attribute of `peak` from which a table gives each order's rate, and each position's frequency or centre.
SAMPLING = "sampling"


class Range(Model):
    """Evenly spaced orders or distances, with both ends included."""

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


Distances = Annotated[
    Annotated[Range, Tag("<mapping>")]
    | Annotated[list[Number], Field(min_length=1, max_length=MAX_ORDERS), Tag("<list>")],
    Discriminator(by_form, custom_error_type="distances", custom_error_message="Give a list, or {start, stop, count}"),
]


class Sweep(MethodStep, PeakStep):
    """Writes the largest magnitude at each order or distance, and any peaks among them. It passes on its input."""

    keeps_data: ClassVar[bool] = True

    orders: Orders | None = None
    """A list or a range. For images an entry may be a pair, and a pair of ranges means their grid."""
    distances: Distances | None = None
    """For holograms, in place of orders: a list or a range, in the unit of the spacing."""
    wavelength: Positive | None = None
    """Within the medium, in the unit of the spacing."""
    keep: Annotated[Literal["magnitude", "power", "complex"], AnyCase] | None = None
    """Also write every transformed sample, in this form."""
    heights: bool = True
    """Write the largest magnitude at each order. Without that, a sweep with peaks takes about half the time."""
    name: Name = "sweep"
    peaks_name: Name = "peaks"
    """That of the table of peaks."""
    sample_rate: Positive | None = None
    """In place of the input's, for this step."""
    spacing: SpacingOption | None = None
    """In place of the input's, for this step."""

    @model_validator(mode="after")
    def _has_one_grid(self) -> Self:
        if (self.orders is None) == (self.distances is None):
            raise ValueError("Give orders, or for holograms distances, and not both.")
        if isinstance(self.orders, tuple) and self.orders[0].count * self.orders[1].count > MAX_ORDERS:
            raise ValueError(f"The grid has over {MAX_ORDERS:,} orders. Lower the counts.")
        if self.distances and self.chosen().name != "shear":
            raise ValueError("A sweep over distances takes the angular spectrum. Leave method out.")
        if not self.heights and (self.keep or not self.peaks):
            raise ValueError("heights: false is for a sweep that writes only its peaks. Give peaks, and no keep.")
        return self

    def gives_orders(self) -> str | None:
        return self.peaks_name if self.peaks else None

    def listed(self) -> list[Any]:
        """Return the orders, or the distances."""
        grid: Any = self.orders or self.distances
        if isinstance(grid, tuple):
            return list(itertools.product(*(each.values() for each in grid)))
        return grid.values() if isinstance(grid, Range) else grid

    def _table(self, flow: Flow) -> Array:
        return np.array([per_axis(order, flow) for order in self.listed()])

    def search(self, flow: Flow) -> SignalSearch | ImageSearch:
        """Return the search for the peaks, which over distances gives the heights too."""
        steps, table = sample_steps(flow, self.sample_rate, self.spacing), self._table(flow)
        if not (flow.images or self.distances or self.wavelength):
            return SignalSearch(table[:, 0], flow.samples, steps[0], self.limits())
        if not flow.images:
            raise InputError("distances and wavelength are for images. Give orders alone, or two axes in input.axes.")
        orders, distances = (None, table[:, 0]) if self.distances else (table, None)
        spacing = pixel_size(self.spacing, flow) if self.wavelength else steps
        return ImageSearch.checked(orders, distances, flow.item_shape, spacing, self.wavelength, self.limits())

    def _held(self, flow: Flow) -> int:
        return _HELD_WITH_BASIS if self.chosen().basis_key(flow.item_shape[-1]) else _HELD_SAMPLES

    def together(self, flow: Flow) -> int:
        """How many orders are computed, and stored, at once. It sets the chunks of `values`, so it must not change."""
        items = min(_FEWEST_ITEMS, int(np.prod([axis.size for axis in flow.batch])))
        return min(len(self.listed()), max(1, self._held(flow) // (flow.samples * items)))

    def declare(self, flow: Flow) -> Needs:
        search, units = self.search(flow), field_units(flow, self.sample_rate, self.spacing)
        table, dim = self._table(flow), "distance" if self.distances else "order"
        if dim in flow.dims and self.heights:
            raise InputError(f"The input already has a dimension named '{dim}'. Rename it, or sweep its source.")
        has_pairs = any(isinstance(order, tuple) for order in self.listed())
        grid = KnownArray((dim, "axis"), table) if has_pairs else KnownArray((dim,), table[:, 0], units[dim] or "1")
        size = flow.samples * complex_dtype(flow.dtype).itemsize
        after = replace(flow, sweeps=flow.sweeps | {self.name: EarlierSweep(flow, grid)})
        needs = Needs(after, item_bytes=0 if flow.with_window() is flow else 2 * size, cost=0)
        if self.heights:
            effort = self._propagating_effort(flow) if self.distances else self._sweep_effort(flow, len(table))
            outputs = self._height_outputs(flow, Axis(dim, len(table)), units)
            needs = replace(needs, outputs=outputs, tables={f"{self.name}/{dim}": grid}, **effort)
        if self.peaks:
            outputs = table_outputs(self.peaks_name, search.record, flow, (Axis("peak", self.peaks),), units)
            needs = replace(needs, after=after.with_orders(self.peaks_name), outputs=needs.outputs + outputs)
        return _with_the_search(needs, flow, len(table)) if self.peaks or self.distances else needs

    def _height_outputs(self, flow: Flow, steps: Axis, units: dict[str, str | None]) -> tuple[Output, ...]:
        dtype, pair = complex_dtype(flow.dtype), (Axis("axis", 2),) if flow.images else ()
        attrs: dict[str, Any] = converted_units(flow.units, None)
        if self.chosen().name not in _WITHOUT_A_FOCUS:
            between = sample_steps(flow, self.sample_rate, self.spacing)
            sampling = {"samples": list(flow.item_shape), "steps": list(between)}
            attrs[SAMPLING] = sampling | {"units": {field: units[field] for field in ("rate", "frequency", "center")}}
        outputs = (
            Output(f"{self.name}/peak", (steps, *flow.batch), real_dtype(dtype), attrs),
            Output(
                f"{self.name}/position", (steps, *flow.batch, *pair), np.dtype(np.int64), {"units": "sample"}, fill=-1
            ),
        )
        if not self.keep:
            return outputs
        kept, kept_units = converted_dtype(dtype, self.keep), converted_units(flow.units, self.keep)
        axes, turned = (
            (steps._replace(scale=self.together(flow)), *flow.axes),
            flow.turned if self.distances else (np.nan,) * 2,
        )
        return (*outputs, Output(f"{self.name}/values", axes, kept, kept_units, True, True, turned))

    def _propagating_effort(self, flow: Flow) -> dict[str, Any]:
        """Return the fields of `Needs` for the fields that are kept. Each takes eight copies of an image on its way."""
        size = flow.samples * complex_dtype(flow.dtype).itemsize
        return {"tile_bytes": (8 + 3 * self.together(flow)) * size, "tile_items": self._rows(flow)} if self.keep else {}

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
                values = self.transforms(part, flow, some)
                sizes = np.abs(values)
                peak[at], position[at] = highest(sizes.reshape(*values.shape[: -len(flow.core)], -1))
                if kept is not None:
                    kept[(slice(None), *tile)] = sizes if self.keep == "magnitude" else converted(values, self.keep)
                del values, sizes
            if kept is not None:
                block.sink(f"{self.name}/values", flow.as_stored(kept), first)
        return peak, position

    def transforms(self, data: Array, flow: Flow, steps: slice) -> Array:
        """Return the transforms, or the fields, of some items at some of the grid's steps, which make a first axis."""
        axes, table = range(data.ndim - len(flow.core), data.ndim), self._table(flow)[steps]
        if not self.distances:
            return many_orders.sweep(data, table, axes, self.chosen())
        optics = propagation.Optics(self.wavelength or 0, pixel_size(self.spacing, flow), "angular")
        return np.stack([propagation.propagate(data, np.array(distance), axes, optics) for distance in table[:, 0]])

    def _write_heights(self, block: Block, flow: Flow, peak: Array, position: Array) -> None:
        places = np.stack(np.divmod(position, flow.item_shape[1]), axis=-1) if flow.images else position
        places[~np.isfinite(peak)] = -1
        block.sink(f"{self.name}/peak", peak, 0)
        block.sink(f"{self.name}/position", places, 0)

    def apply(self, block: Block, flow: Flow) -> Array:
        data, search = block.windowed(flow), self.search(flow)
        if self.heights and self._stores(flow):
            self._write_heights(block, flow, *self._stored_peaks(block.own(flow, data), block, flow))
        elif self.heights and self.orders:
            heights = many_orders.peaks(block.own(flow, data), self._table(flow), self.chosen())
            self._write_heights(block, flow, *heights)
        if not (self.peaks or self.distances):
            return block.data
        if isinstance(search, SignalSearch):
            records = signal_peaks.peaks(data, flow.item_axes, search)
        else:
            records, peak, position = image_peaks.peaks_and_heights(data, flow.item_axes, search, 1, bool(self.peaks))
            if self.distances:  # Its heights are those without the slow light, whatever is kept.
                self._write_heights(block, flow, peak, position)
        if self.peaks:
            write_table(block, flow, self.peaks_name, records, sample_steps(flow, self.sample_rate, self.spacing))
        return block.data


def _with_the_search(needs: Needs, flow: Flow, count: int) -> Needs:
    """Add what a search for peaks over so many steps takes. It runs after the heights, in the same room."""
    if flow.images:
        size, items = _SEARCH_BYTES_OF_A_PIXEL * flow.samples, 1
    else:
        size = _SEARCH_COPIES * complex_dtype(flow.dtype).itemsize * (flow.samples + count)
        items = signal_peaks.signals_at_once(flow.samples, count)
    return replace(
        needs,
        cost=needs.cost + count * len(flow.core) / 2,
        tile_bytes=max(needs.tile_bytes, size),
        tile_items=max(needs.tile_items, items),
        scratch_bytes=max(
            needs.scratch_bytes, (4 << 20) + _SEARCH_TILES * min(max(flow.item_shape), footprint.LONGEST_ABREAST)
        ),
        plan_bytes=needs.plan_bytes + 200 * sum(flow.item_shape),
        fft_work=needs.fft_work + count * len(flow.core) * flow.samples,
        scipy_ffts=True,
    )
