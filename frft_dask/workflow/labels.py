"""The coordinates and attributes that let xarray and OME-Zarr viewers read a result unaided."""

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
    dim: str
    origin: float
    step: float
    unit: str | None


@dataclass(frozen=True)
class EvenSteps:
    """The values of an evenly spaced coordinate, made when they are asked for."""

    size: int
    origin: float
    step: float
    dtype = np.dtype(np.float64)

    def __getitem__(self, region: Box) -> Array:
        return (np.arange(*region[0].indices(self.size)) - self.origin) * self.step


@dataclass(frozen=True)
class _Copied:
    """A coordinate of the input, read a slab at a time."""

    node: Any
    start: Shape  # Of the part that a crop has left.
    shape: Shape
    masked: bool

    @property
    def dtype(self) -> np.dtype[Any]:
        kind = self.node.dtype.kind
        return np.dtypes.StringDType() if kind in "OUST" else self._packing().dtype(self.node.dtype)

    def _stated(self) -> Packing:
        packing = Packing.of(self.node) if self.node.dtype.kind in "iuf" else Packing()
        return packing if self.masked else packing.unmasked()

    def _stays_packed(self) -> bool:
        """No float holds every 64-bit integer, such as a time in nanoseconds. So those keep their marks."""
        packing, dtype = self._stated(), self.node.dtype
        return dtype.kind in "iu" and dtype.itemsize == 8 and (packing.scale, packing.offset) == (1, 0)

    def _packing(self) -> Packing:
        return Packing() if self._stays_packed() else self._stated()

    @property
    def attrs(self) -> dict[str, Any]:
        kept = {key: self.node.attrs[key] for key in _KEPT_ATTRS if isinstance(self.node.attrs.get(key), str)}
        return kept | (self._stated().marking(self.node.dtype) if self._stays_packed() else {})

    def __getitem__(self, region: Any) -> Array:
        region = () if region is ... else region
        spans = (range(at, at + size)[part] for at, size, part in zip(self.start, self.shape, region, strict=True))
        try:
            values = np.asarray(self.node[tuple(slice(span.start, span.stop) for span in spans) or ...])
        except (ValueError, RuntimeError) as error:
            raise RunError(f"The input's coordinate '{self.node.path}' is damaged: {error}. Restore it.") from None
        return self._packing().unpack(values) if values.dtype.kind in "iuf" else values


def _constant(name: str, dims: tuple[str, ...], shape: tuple[int, ...], values: Any, **attrs: Any) -> Constant:
    chunks = (min(shape[0], max(1, _CHUNK_ENTRIES // math.prod(shape[1:]))), *shape[1:]) if shape else ()
    attrs = {key: value for key, value in attrs.items() if value is not None}
    return Constant(StoredArray(name, shape, values.dtype, dims, chunks, attrs=attrs), values)


def _ramps(flow: Flow, outputs: list[Output], sizes: dict[str, int]) -> tuple[dict[str, _Ramp], set[str]]:
    """The evenly spaced coordinates by name; and the dimensions along which the input's own do not hold."""
    ramps, foreign = {}, set()
    names = [flow.axes[at].name for at in flow.core]
    cores = map(_Ramp, names, (0.0, 0.0) if flow.tiles else flow.origin, flow.steps, flow.step_units)
    for ramp in [*cores, _Ramp(flow.recording, 0, flow.steps[0], flow.step_units[0])]:
        if (dim := ramp.dim) in sizes:
            plain = {
                is_untransformed(output.turned) for output in outputs if dim in (axis.name for axis in output.axes)
            }
            is_placed = math.isfinite(ramp.origin)
            if plain != {True} or flow.resampled or flow.tiles or not is_placed:
                foreign.add(dim)
            if is_placed and len(plain) == 1:
                ramps[dim] = ramp if plain == {True} else _Ramp(dim, sizes[dim] // 2, 1 / math.sqrt(sizes[dim]), "1")
    if flow.framing and (frame := flow.batch[flow.frame_axis].name) in sizes:
        ramps["frame_start"] = _Ramp(frame, 0, flow.framing.hop * flow.steps[0], flow.step_units[0])
    return ramps, foreign


def _coordinates(bound: BoundInput, flow: Flow, outputs: list[Output], taken: set[str]) -> list[Constant]:
    """For outputs whose samples lie as those of `flow` do. `taken` holds the names of their group's arrays."""
    sizes = {axis.name: axis.size for output in outputs for axis in output.axes}
    (ramps, foreign), found = _ramps(flow, outputs, sizes), {}
    for name, (dim, origin, step, unit) in ramps.items():
        if sizes[dim] <= _LONGEST_RAMP:
            found[name] = _constant(name, (dim,), (sizes[dim],), EvenSteps(sizes[dim], origin, step), units=unit)
    origins = {flow.axes[at].name: origin for at, origin in zip(flow.core, flow.origin, strict=False)}
    masked = bound.given.missing_values == "nan"
    for name, (dims, node) in bound.surroundings.coordinates().items():
        if set(dims) <= set(sizes) - foreign:
            name = f"input_{name}" if name in taken else name
            shape = tuple(sizes[dim] if dim in origins else size for dim, size in zip(dims, node.shape, strict=True))
            values = _Copied(node, tuple(-int(origins.get(dim, 0)) for dim in dims), shape, masked)
            found[name] = _constant(name, dims, shape, values, **values.attrs)
    for row, step, unit in zip(flow.tiles, flow.steps, flow.step_units, strict=False):
        if row.tile_dim in sizes:
            name, starts = f"{row.tile_dim}_start", row.starts(slice(0, row.count)) * float(step)
            found[name] = _constant(name, (row.tile_dim,), starts.shape, starts, units=unit)
    if "axis" in sizes:
        names = np.array([flow.axes[at].name for at in flow.core], np.dtypes.StringDType())
        found["axis"] = _constant("axis", ("axis",), (2,), names)
    return list(found.values())


def _label_group(
    bound: BoundInput, group: str, members: list[tuple[Flow, Output]], arrays: dict[str, StoredArray]
) -> list[Constant]:
    """Changes `arrays`. A name has one size in a group, so after the first grid of samples `y` is `y_2`, and so on."""
    fields, constants = {output.name.removeprefix(group) for _, output in members}, dict[str, Constant]()
    for number, (grid, flow) in enumerate({flow.grid: flow for flow, _ in members}.items(), 1):
        outputs = [output for own, output in members if own.grid == grid]
        cores, suffix = {flow.axes[at].name for at in flow.core}, f"_{number}" * (number > 1)
        # A batch dimension named like one of the group's arrays, as `time` often is, gets a prefix there.
        new = {dim: f"input_{dim}" for dim in fields} | {dim: dim + suffix for dim in cores - fields}
        own = {}
        for each in _coordinates(bound, flow, outputs, fields):
            name = each.stored.name + suffix * bool(cores & set(each.stored.dims))
            own[name] = dims = tuple(new.get(dim, dim) for dim in each.stored.dims)
            constants[name] = replace(each, stored=replace(each.stored, name=group + name, dims=dims))
        for output in outputs:
            array = arrays[output.name]
            dims = tuple(new.get(dim, dim) for dim in array.dims)
            extra = " ".join(name for name, along in own.items() if set(along) <= set(dims) and name not in dims)
            arrays[output.name] = replace(
                array, dims=dims, attrs=array.attrs | ({"coordinates": extra} if extra else {})
            )
    return list(constants.values())


def _clock_attrs(
    bound: BoundInput, step: DeclaredStep, times: StoredArray, constants: list[Constant]
) -> dict[str, Any]:
    """Return the attributes that turn a table's `times` into dates, if its samples still lie as the input's do."""
    flow, group = step.flow, times.name.removesuffix("time")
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
    clock, rate = bound.clock or Clock(), getattr(step.step, "sample_rate", None) or 1 / flow.steps[0]
    jumps = [[(sample + flow.origin[0]) / rate, passed] for sample, passed in [(0, 0), *clock.jumps]]
    return clock._replace(jumps=jumps).as_attrs() | ({} if bound.clock else {DATED_BY: dated[0]})


def label(bound: BoundInput, program: Program, arrays: list[StoredArray]) -> tuple[list[StoredArray], list[Constant]]:
    """The arrays with their coordinates named in their attributes, and those coordinates."""
    groups: dict[str, list[tuple[Flow, Output]]] = {}
    for declared in program.steps:
        for output in (each for each in declared.needs.outputs if not is_scratch(each.name)):
            flow = declared.needs.written_as or declared.flow
            groups.setdefault("".join(output.name.rpartition("/")[:2]), []).append((flow, output))
    if images := ome_images(bound, program):  # The grid of the image that a viewer opens keeps the input's names.
        groups[""].sort(key=lambda member: member[0].grid != images[0].flow.grid)
    by_name = {array.name: array for array in arrays}
    constants = [each for group, members in groups.items() for each in _label_group(bound, group, members, by_name)]
    tables = {name: table for declared in program.steps for name, table in declared.needs.tables.items()}
    constants += [_constant(name, dims, each.shape, each, units=units) for name, (dims, each, units) in tables.items()]
    for name in [name for name in by_name if name.endswith("/snr_db")]:
        by_name[name] = replace(by_name[name], attrs=by_name[name].attrs | {INPUT_SIZES: bound.flow.input_axes.sizes})
    for declared in program.steps:
        names = {output.name.rpartition("/")[2]: output.name for output in declared.needs.outputs}
        if {"time", "snr_db"} <= names.keys() and by_name.get(names["time"]):
            timing = _clock_attrs(bound, declared, by_name[names["time"]], constants)
            by_name[names["snr_db"]] = replace(by_name[names["snr_db"]], attrs=by_name[names["snr_db"]].attrs | timing)
    return list(by_name.values()), constants
