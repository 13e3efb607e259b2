"""Add the coordinates and attributes that let xarray and OME-Zarr viewers read a result unaided."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from frft_dask.common.boxes import Box, Shape
from frft_dask.common.clocks import Clock
from frft_dask.common.dtypes import Array
from frft_dask.common.errors import RunError
from frft_dask.storage.sources.dates import holds_dates
from frft_dask.storage.sources.packing import Packing
from frft_dask.storage.zarr_writing import Constant, StoredArray
from frft_dask.workflow.binding import BoundInput
from frft_dask.workflow.dataflow.flow import Flow, Output, is_untransformed
from frft_dask.workflow.passes.levels import ome_images
from frft_dask.workflow.passes.one_pass import is_scratch
from frft_dask.workflow.program import DeclaredStep, Program

# The attribute of a search's `snr_db` that holds the input's size along each dimension, before `select` and `crop`.
INPUT_SIZES = "input_sizes"
# The attribute of a table's `snr_db` that names the coordinate with the date at which each signal starts.
DATED_BY = "dated_by"
_CHUNK_ENTRIES = 1 << 18
# Evenly spaced coordinates that are longer than this are left out: the attributes define them.
_LONGEST_RAMP = 1 << 22
_KEPT_ATTRS = ("units", "calendar", "long_name", "standard_name", "description", "axis", "positive", "dtype")


class _Ramp(NamedTuple):
    """A ramp is an evenly spaced coordinate along `dim`, which is 0 at the index `origin`."""

    dim: str
    origin: float
    step: float
    unit: str | None


@dataclass(frozen=True)
class EvenSteps:
    """This gives the values of an evenly spaced coordinate, and computes only those that are asked for."""

    size: int
    origin: float
    step: float
    dtype = np.dtype(np.float64)

    def __getitem__(self, region: Box) -> Array:
        return (np.arange(*region[0].indices(self.size)) - self.origin) * self.step


@dataclass(frozen=True)
class _InputCoordinate:
    """This gives the values of one of the input's coordinates, and reads only those that are asked for."""

    node: Any
    start: Shape  # The corner of the part that a crop has left.
    shape: Shape
    masked: bool  # Whether values that are marked as missing become NaN.

    @property
    def dtype(self) -> np.dtype[Any]:
        kind = self.node.dtype.kind
        return np.dtypes.StringDType() if kind in "OUST" else self._packing().dtype(self.node.dtype)

    def _stored_packing(self) -> Packing:
        packing = Packing.from_array(self.node) if self.node.dtype.kind in "iuf" else Packing()
        return packing if self.masked else packing.unmasked()

    def _stays_packed(self) -> bool:
        """Tell whether the values are copied as they are, with the attributes that mark the missing ones.

        That is so for plain 64-bit integers, such as times in nanoseconds, since no float holds them all.
        """
        packing, dtype = self._stored_packing(), self.node.dtype
        return dtype.kind in "iu" and dtype.itemsize == 8 and (packing.scale, packing.offset) == (1, 0)

    def _packing(self) -> Packing:
        return Packing() if self._stays_packed() else self._stored_packing()

    @property
    def attrs(self) -> dict[str, Any]:
        kept = {key: self.node.attrs[key] for key in _KEPT_ATTRS if isinstance(self.node.attrs.get(key), str)}
        if self._stays_packed():
            return kept | self._stored_packing().marking(self.node.dtype)
        return kept

    def __getitem__(self, region: Any) -> Array:
        region = () if region is ... else region
        held = (range(start, start + size) for start, size in zip(self.start, self.shape, strict=True))
        spans = (indices[part] for indices, part in zip(held, region, strict=True))
        try:
            values = np.asarray(self.node[tuple(slice(span.start, span.stop) for span in spans) or ...])
        except (ValueError, RuntimeError) as error:
            raise RunError(f"The input's coordinate '{self.node.path}' is damaged: {error}. Restore it.") from None
        return self._packing().unpack(values) if values.dtype.kind in "iuf" else values


def _constant(name: str, dims: tuple[str, ...], shape: tuple[int, ...], values: Any, **attrs: Any) -> Constant:
    chunks: Shape = ()
    if shape:
        rows = max(1, _CHUNK_ENTRIES // math.prod(shape[1:]))
        chunks = (min(shape[0], rows), *shape[1:])
    attrs = {key: value for key, value in attrs.items() if value is not None}
    return Constant(StoredArray(name, shape, values.dtype, dims, chunks, attrs=attrs), values)


def _ramps(flow: Flow, outputs: list[Output], sizes: dict[str, int]) -> tuple[dict[str, _Ramp], set[str]]:
    """Return the evenly spaced coordinates by name, and the dimensions along which the input's no longer hold."""
    origins = (0.0, 0.0) if flow.tiles else flow.origin
    candidates = list(map(_Ramp, flow.item_dims, origins, flow.steps, flow.step_units))
    candidates.append(_Ramp(flow.recording, 0, flow.steps[0], flow.step_units[0]))
    ramps, changed_dims = {}, set()
    for ramp in candidates:
        dim = ramp.dim
        if dim not in sizes:
            continue
        outputs_along = [output for output in outputs if any(axis.name == dim for axis in output.axes)]
        untransformed = [is_untransformed(output.turned) for output in outputs_along]
        is_placed = math.isfinite(ramp.origin)
        if not all(untransformed) or flow.resampled or flow.tiles or not is_placed:
            changed_dims.add(dim)
        if is_placed and all(untransformed):
            ramps[dim] = ramp
        elif is_placed and not any(untransformed):  # A fractional domain has the transform's dimensionless grid.
            ramps[dim] = _Ramp(dim, sizes[dim] // 2, 1 / math.sqrt(sizes[dim]), "1")
    if flow.framing:
        frame_dim = flow.batch[flow.frame_axis].name
        if frame_dim in sizes:
            ramps["frame_start"] = _Ramp(frame_dim, 0, flow.framing.hop * flow.steps[0], flow.step_units[0])
    return ramps, changed_dims


def _coordinates(bound: BoundInput, flow: Flow, outputs: list[Output], taken: set[str]) -> list[Constant]:
    """Return the coordinates of outputs whose samples lie as those of `flow` do.

    `taken` holds the names of their group's arrays.
    """
    sizes = {axis.name: axis.size for output in outputs for axis in output.axes}
    ramps, changed_dims = _ramps(flow, outputs, sizes)
    coordinates = {}
    for name, (dim, origin, step, unit) in ramps.items():
        if sizes[dim] <= _LONGEST_RAMP:
            coordinates[name] = _constant(name, (dim,), (sizes[dim],), EvenSteps(sizes[dim], origin, step), units=unit)
    origins = dict(zip(flow.item_dims, flow.origin, strict=False))
    masked = bound.options.missing_values == "nan"
    for name, (dims, node) in bound.surroundings.coordinates().items():
        if set(dims) <= set(sizes) - changed_dims:
            name = f"input_{name}" if name in taken else name
            shape = tuple(sizes[dim] if dim in origins else size for dim, size in zip(dims, node.shape, strict=True))
            start = tuple(-int(origins.get(dim, 0)) for dim in dims)
            values = _InputCoordinate(node, start, shape, masked)
            coordinates[name] = _constant(name, dims, shape, values, **values.attrs)
    for row, step, unit in zip(flow.tiles, flow.steps, flow.step_units, strict=False):
        if row.tile_dim in sizes:
            name = f"{row.tile_dim}_start"
            starts = row.starts(slice(0, row.count)) * float(step)
            coordinates[name] = _constant(name, (row.tile_dim,), starts.shape, starts, units=unit)
    if "axis" in sizes:
        names = np.array(flow.item_dims, np.dtypes.StringDType())
        coordinates["axis"] = _constant("axis", ("axis",), (2,), names)
    return list(coordinates.values())


def _label_group(
    bound: BoundInput, group: str, written: list[tuple[Flow, Output]], arrays: dict[str, StoredArray]
) -> list[Constant]:
    """Return the coordinates of the outputs that are `written` to one group, and name them in `arrays`, in place.

    A dimension has one size in a group. So on the second grid of samples `y` becomes `y_2`, and so on.
    """
    fields = {output.name.removeprefix(group) for _, output in written}
    flows_by_grid = {flow.grid: flow for flow, _ in written}
    constants = {}
    for number, (grid, flow) in enumerate(flows_by_grid.items(), 1):
        outputs = [output for output_flow, output in written if output_flow.grid == grid]
        item_dims = set(flow.item_dims)
        suffix = f"_{number}" if number > 1 else ""
        # A batch dimension named like one of the group's arrays, as `time` often is, gets a prefix there.
        renamed = {dim: f"input_{dim}" for dim in fields} | {dim: dim + suffix for dim in item_dims - fields}
        coordinate_dims = {}
        for coordinate in _coordinates(bound, flow, outputs, fields):
            stored = coordinate.stored
            name = stored.name if item_dims.isdisjoint(stored.dims) else stored.name + suffix
            dims = tuple(renamed.get(dim, dim) for dim in stored.dims)
            coordinate_dims[name] = dims
            constants[name] = replace(coordinate, stored=replace(stored, name=group + name, dims=dims))
        for output in outputs:
            array = arrays[output.name]
            dims = tuple(renamed.get(dim, dim) for dim in array.dims)
            auxiliary = " ".join(
                name for name, along in coordinate_dims.items() if set(along) <= set(dims) and name not in dims
            )
            added_attrs = {"coordinates": auxiliary} if auxiliary else {}
            arrays[output.name] = replace(array, dims=dims, attrs=array.attrs | added_attrs)
    return list(constants.values())


def _clock_attrs(
    bound: BoundInput, step: DeclaredStep, times: StoredArray, constants: list[Constant]
) -> dict[str, Any]:
    """Return the attributes that turn a table's `times` into dates, if its samples still lie as the input's do."""
    flow = step.flow
    group = times.name.removesuffix("time")
    if (
        times.attrs.get("units") != "s"
        or flow.resampled
        or not is_untransformed(flow.turned)
        or math.isnan(flow.origin[0])
    ):
        return {}
    dated = [
        constant.stored.name.removeprefix(group)
        for constant in constants
        if constant.stored.name.startswith(group) and holds_dates(constant.stored.dtype, constant.stored.attrs)
    ]
    if bound.clock is None and len(dated) != 1:
        return {}
    clock = bound.clock or Clock()
    rate = getattr(step.step, "sample_rate", None) or 1 / flow.steps[0]
    jumps = [[(sample + flow.origin[0]) / rate, passed] for sample, passed in [(0, 0), *clock.jumps]]
    return clock._replace(jumps=jumps).as_attrs() | ({} if bound.clock else {DATED_BY: dated[0]})


def add_coordinates(
    bound: BoundInput, program: Program, arrays: list[StoredArray]
) -> tuple[list[StoredArray], list[Constant]]:
    """Return the arrays with their coordinates named in their attributes, and those coordinates.

    The second list also holds the other arrays that are known before the run, such as a sweep's orders.
    """
    groups: dict[str, list[tuple[Flow, Output]]] = {}
    for declared in program.steps:
        flow = declared.needs.written_as or declared.flow
        for output in declared.needs.outputs:
            if not is_scratch(output.name):
                parent, slash, _ = output.name.rpartition("/")
                groups.setdefault(parent + slash, []).append((flow, output))
    if images := ome_images(bound, program):  # The grid of the image that a viewer opens keeps the input's names.
        groups[""].sort(key=lambda written: written[0].grid != images[0].flow.grid)
    by_name = {array.name: array for array in arrays}
    constants = []
    for group, written in groups.items():
        constants += _label_group(bound, group, written, by_name)
    tables = {name: table for declared in program.steps for name, table in declared.needs.tables.items()}
    for name, (dims, values, units) in tables.items():
        constants.append(_constant(name, dims, values.shape, values, units=units))

    def add_attrs(name: str, attrs: dict[str, Any]) -> None:
        by_name[name] = replace(by_name[name], attrs=by_name[name].attrs | attrs)

    for name in list(by_name):
        if name.endswith("/snr_db"):
            add_attrs(name, {INPUT_SIZES: bound.flow.input_axes.sizes})
    for declared in program.steps:
        paths = {output.name.rpartition("/")[2]: output.name for output in declared.needs.outputs}
        if {"time", "snr_db"} <= paths.keys() and by_name.get(paths["time"]):
            add_attrs(paths["snr_db"], _clock_attrs(bound, declared, by_name[paths["time"]], constants))
    return list(by_name.values()), constants
