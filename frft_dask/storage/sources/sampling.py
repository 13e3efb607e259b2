"""Read what a store says about its axes: names, coordinates, and the distance between samples."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import zarr

from frft_dask.common.dtypes import Array
from frft_dask.common.errors import InputError
from frft_dask.common.quantities import seconds_in
from frft_dask.storage.sources.discovery import dimension_names, multiscales
from frft_dask.storage.sources.packing import Packing
from frft_dask.storage.zarr_reading import Node, without_zarr_warnings

RATE_KEYS = ("sample_rate", "sampling_rate", "samplerate", "sampling_frequency", "fs")
# A coordinate of over twice this length is checked for evenness only by so many entries at each end, and by its span.
_END_ENTRIES = 1 << 21
_OME_TYPES = {"t": "time", "c": "channel", "z": "space", "y": "space", "x": "space"}


class Spacing(NamedTuple):
    """A spacing is the distance between the samples along one axis, with its unit and where it was found."""

    step: float
    unit: str | None
    origin: str  # Where it was found, in words.
    descending: bool = False


def _is_positive(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < np.inf


def in_seconds(step: float, unit: Any) -> tuple[float, str | None]:
    """Return a step and its unit, converted to seconds if the unit is one of time."""
    factor = seconds_in(unit)
    if factor:
        return step * factor, "s"
    return step, str(unit or "").split(" since ")[0].strip() or None


def _ome_axis(axis: Any) -> dict[str, Any]:
    """Give an axis the type of its name, unless it states one. Before version 0.4 an axis was a bare name."""
    axis = axis if isinstance(axis, dict) else {"name": axis}
    return {"type": _OME_TYPES[axis["name"]]} | axis if axis["name"] in _OME_TYPES else axis


def _channel_rendering(group: Node) -> dict[str, Any]:
    """Return the names and colours of an OME-Zarr image's channels, if it has any."""
    omero = group.attrs.get("ome", group.attrs).get("omero")
    channels = omero.get("channels") if isinstance(omero, dict) else None
    is_valid = isinstance(channels, list) and channels and all(isinstance(channel, dict) for channel in channels)
    return {"omero": {"channels": channels}} if is_valid else {}


@dataclass
class Surroundings:
    """An array's surroundings are its group, and the OME-Zarr image of which it is a level, if there is one."""

    array: Node
    group: Node | None = None
    image: dict[str, Any] | None = None

    @classmethod
    def from_path(cls, root: Node, path: str) -> "Surroundings":
        """Return the surroundings of the array at `path` below `root`."""
        if not path:
            return cls(root)
        parts = path.split("/")
        array = root[path]
        parent = root.get("/".join(parts[:-1])) if parts[:-1] else root
        surroundings = cls(array, parent)
        for depth in range(len(parts)):
            group = root.get("/".join(parts[:depth])) if depth else root
            if group is None:
                continue
            for image in multiscales(group):
                for level in image["datasets"]:
                    axes = [_ome_axis(axis) for axis in image.get("axes", "tczyx")]
                    if level["path"] == "/".join(parts[depth:]) and len(axes) == surroundings.array.ndim:
                        surroundings.image = {**image, "axes": axes, "datasets": [level], **_channel_rendering(group)}
        return surroundings

    def dims(self) -> tuple[str | None, ...]:
        """Return the names of the array's dimensions, with None for one that has no name."""
        return tuple(axis["name"] for axis in self.image["axes"]) if self.image else dimension_names(self.array)

    def is_ome(self) -> bool:
        """Tell whether the array is a level of an OME-Zarr image.

        A level that is opened by its own path is recognised by OME-Zarr's nested keys and its names for the axes.
        """
        nested = getattr(self.array.metadata, "dimension_separator", None) == "/"
        return bool(self.image) or (self.group is None and nested and set(self.dims()) <= set("tczyx"))

    def coordinates(self) -> dict[str, tuple[tuple[str, ...], Node]]:
        """Return the arrays beside this one that label its dimensions, by name: each as its dimensions and its node."""
        sizes = dict(zip(self.dims(), self.array.shape, strict=True))
        coordinates = {}
        for name in (*filter(None, sizes), *str(self.array.attrs.get("coordinates", "")).split()):
            with without_zarr_warnings():
                node = None if self.group is None or "/" in name or name[0] == "." else self.group.get(name)
            if isinstance(node, zarr.Array) and node.path != self.array.path:
                dims = tuple(dim or name for dim in dimension_names(node))
                if tuple(sizes.get(dim) for dim in dims) == node.shape:
                    coordinates[name] = (dims, node)
        return coordinates

    def _attribute(self, key: str) -> Any:
        return self.array.attrs.get(key, None if self.group is None else self.group.attrs.get(key))

    def spacing(self, axis: int) -> Spacing | None:
        """Return the distance between samples along `axis`, in seconds if it is a time; or None if nothing gives it."""
        name = self.dims()[axis]
        from_end = axis - self.array.ndim
        if self.image:
            transforms = self.image["datasets"][0].get("coordinateTransformations", [])
            transforms = [*transforms, *self.image.get("coordinateTransformations", [])]
            scales = [transform["scale"][axis] for transform in transforms if "scale" in transform]
            step = abs(float(np.prod(scales))) or 1.0
            return Spacing(*in_seconds(step, self.image["axes"][axis].get("unit")), "the OME-Zarr scale")
        _, coordinate = self.coordinates().get(name or "", (None, None))
        labelled = _from_coordinate(coordinate, str(name)) if coordinate is not None else None
        # A coordinate without units may only number the samples, so a stated rate comes before it.
        if labelled and labelled.unit:
            return labelled
        if from_end == -1 or name in ("time", "t"):
            for key in RATE_KEYS:
                rate = self._attribute(key)
                if _is_positive(rate):
                    return Spacing(1 / rate, "s", f"the attribute {key}")
        pair = self._attribute("spacing")
        if isinstance(pair, list) and len(pair) >= -from_end and _is_positive(pair[from_end]):
            return Spacing(float(pair[from_end]), self._attribute("spacing_unit"), "the attribute spacing")
        return labelled


def even_step(offsets: Array, indices: Array, share: float, rounding: float = 0) -> float | None:
    """Return the step by which `offsets` are `indices` times that step, or None if they are uneven.

    Each may be off by `share` of a step, plus `rounding`.
    """
    step = float(offsets[-1] / indices[-1])
    return step if step and np.abs(offsets - indices * step).max() <= share * abs(step) + rounding else None


def _from_coordinate(node: Node, name: str) -> Spacing | None:
    count = node.shape[0]
    unit = node.attrs.get("units")
    if count < 2 or node.dtype.kind not in "iufmM":
        return None
    ends = [node[:]] if count <= 2 * _END_ENTRIES else [node[:_END_ENTRIES], node[-_END_ENTRIES:]]
    indices = np.r_[:count] if len(ends) == 1 else np.r_[:_END_ENTRIES, count - _END_ENTRIES : count]
    packing = Packing.from_array(node).unmasked() if node.dtype.kind in "iuf" else Packing()
    values = replace(packing, scale=1.0, offset=0.0).unpack(np.concatenate(ends))
    if values.dtype.kind in "mM":
        offsets = (values - values[0]) / np.timedelta64(1, "s")
        unit = "s"
        rounding = 0.0
    elif values.dtype.kind == "f":
        offsets = values.astype(float) - float(values[0])
        rounding = 2 * float(np.spacing(np.abs(values).max()))
    else:
        # Whole ticks of a clock round each time by up to one.
        offsets = (values.astype(np.int64) - values[:1].astype(np.int64)).astype(float)
        rounding = 1.0 if abs(offsets[-1]) > 10 * count else 0.0
    step = even_step(offsets, indices, 0.01, rounding)
    if step is None:
        gaps = np.diff(offsets[: len(ends[0])])
        raise InputError(
            f"The coordinate '{name}' is uneven: its steps run from {gaps.min():g} to {gaps.max():g}. "
            "Resample the data, or set input.sample_rate or input.spacing to treat it as even."
        )
    step *= packing.scale
    return Spacing(*in_seconds(abs(float(step)), unit), f"the coordinate '{name}'", bool(step < 0))
