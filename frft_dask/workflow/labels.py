"""The coordinates and attributes that let xarray and OME-Zarr viewers read a result unaided."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from frft_dask.dtypes import Array
from frft_dask.storage.results.result_store import Constant
from frft_dask.storage.sources.source import Packing
from frft_dask.storage.zarr_writing import StoredArray
from frft_dask.workflow.dataflow.flow import Output
from frft_dask.workflow.program import CheckedWorkflow

_CHUNK_ENTRIES = 1 << 18
# Evenly spaced coordinates that are longer than this are left out: the attributes define them.
_LONGEST_RAMP = 1 << 22
_KEPT_ATTRS = ("units", "calendar", "long_name", "standard_name", "description", "axis", "positive")


@dataclass(frozen=True)
class _Copied:
    """A coordinate of the input, read a slab at a time."""

    node: Any

    @property
    def dtype(self) -> np.dtype[Any]:
        kind = self.node.dtype.kind
        return np.dtypes.StringDType() if kind in "OUST" else self._packing().dtype(self.node.dtype)

    def _packing(self) -> Packing:
        return Packing.of(self.node) if self.node.dtype.kind in "iuf" else Packing()

    def __getitem__(self, region: Any) -> Array:
        values = np.asarray(self.node[region])
        return self._packing().unpack(values) if values.dtype.kind in "iuf" else values


def _constant(name: str, dims: tuple[str, ...], shape: tuple[int, ...], values: Any, **attrs: Any) -> Constant:
    chunks = (min(shape[0], max(1, _CHUNK_ENTRIES // math.prod(shape[1:]))), *shape[1:]) if shape else ()
    attrs = {key: value for key, value in attrs.items() if value is not None}
    return Constant(StoredArray(name, shape, values.dtype, dims, chunks, attrs=attrs), values)


def _untransformed(output: Output) -> bool:
    return all(abs(math.remainder(order, 4)) < 1e-12 for order in output.turned or ())


def _coordinates(checked: CheckedWorkflow, group: str, outputs: list[Output]) -> list[Constant]:
    flow = checked.program.flow
    sizes = {axis.name: axis.size for output in outputs for axis in output.axes}
    ramps: dict[str, tuple[str, float, float, str | None]] = {}
    unlabelled = set()
    cores = [
        (flow.axes[at].name, step, unit) for at, step, unit in zip(flow.core, flow.steps, flow.step_units, strict=True)
    ]
    for dim, step, unit in [*cores, (flow.recording, flow.steps[0], flow.step_units[0])]:
        if dim in sizes:
            plain = {_untransformed(output) for output in outputs if dim in (axis.name for axis in output.axes)}
            if plain == {True}:
                ramps[dim] = (dim, 0, step, unit)
            else:
                # The input's coordinates do not hold in a fractional domain.
                unlabelled.add(dim)
                if plain == {False}:
                    ramps[dim] = (dim, sizes[dim] // 2, 1 / math.sqrt(sizes[dim]), "1")
    if flow.framing and (frame := flow.batch[flow.frame_axis].name) in sizes:
        ramps["frame_start"] = (frame, 0, flow.framing.hop * flow.steps[0], flow.step_units[0])
    found = {}
    for name, (dim, origin, step, unit) in ramps.items():
        if sizes[dim] <= _LONGEST_RAMP:
            found[name] = _constant(
                group + name, (dim,), (sizes[dim],), (np.arange(sizes[dim]) - origin) * step, units=unit
            )
    own = {output.name.rpartition("/")[2] for output in outputs}
    for name, (dims, node) in checked.bound.surroundings.coordinates().items():
        if set(dims) <= set(sizes) - unlabelled:
            attrs = {key: node.attrs[key] for key in _KEPT_ATTRS if isinstance(node.attrs.get(key), str)}
            name = f"input_{name}" if name in own else name
            found[name] = _constant(group + name, dims, node.shape, _Copied(node), **attrs)
    if "axis" in sizes:
        names = np.array([dim for dim, _, _ in cores], np.dtypes.StringDType())
        found["axis"] = _constant(f"{group}axis", ("axis",), (2,), names)
    return list(found.values())


def label(checked: CheckedWorkflow, arrays: list[StoredArray]) -> tuple[list[StoredArray], list[Constant]]:
    """The arrays with their coordinates named in their attributes, and those coordinates."""
    groups: dict[str, list[Output]] = {}
    for output in checked.program.outputs:
        groups.setdefault("".join(output.name.rpartition("/")[:2]), []).append(output)
    by_name, constants = {array.name: array for array in arrays}, []
    for group, outputs in groups.items():
        fields = {output.name.removeprefix(group) for output in outputs}

        def renamed(stored: StoredArray, fields: set[str] = fields) -> StoredArray:
            # A batch dimension named like one of the group's arrays, as `time` often is, gets a prefix there.
            return replace(stored, dims=tuple(f"input_{dim}" if dim in fields else dim for dim in stored.dims))

        found = [replace(each, stored=renamed(each.stored)) for each in _coordinates(checked, group, outputs)]
        constants += found
        for output in outputs:
            array = renamed(by_name[output.name])
            names = [each.stored.name.removeprefix(group) for each in found if set(each.stored.dims) <= set(array.dims)]
            extra = " ".join(name for name in names if name not in array.dims)
            by_name[output.name] = replace(array, attrs=array.attrs | ({"coordinates": extra} if extra else {}))
    for declared in checked.program.steps:
        for name, (dims, values) in declared.needs.tables.items():
            constants.append(_constant(name, dims, values.shape, values, units="1"))
    return list(by_name.values()), constants


def group_attributes(checked: CheckedWorkflow) -> dict[str, Any]:
    """OME-Zarr 0.5 metadata for each saved array that is a real image like the input."""
    image, shape = checked.bound.surroundings.image, checked.bound.source.shape
    if image is None or checked.program.flow.framing:
        return {}
    transforms = image["datasets"][0].get("coordinateTransformations", [{"type": "scale", "scale": [1.0] * len(shape)}])
    shared = {key: image[key] for key in ("axes", "coordinateTransformations") if key in image}
    images = [
        {"name": output.name, **shared, "datasets": [{"path": output.name, "coordinateTransformations": transforms}]}
        for output in checked.program.outputs
        if "/" not in output.name and output.shape == shape and output.dtype.kind != "c"
    ]
    return {"ome": {"version": "0.5", "multiscales": images}} if images else {}
